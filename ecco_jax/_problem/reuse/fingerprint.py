"""A key that is equal for two traces only if they compute the same, and so do their derivatives."""

import dataclasses
import functools
import types
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from ecco_jax._numerics.jaxprs import opened
from ecco_jax._problem.reuse.snapshot import cell_contents, content
from ecco_jax._problem.traced import NO_RULE, Traced, is_whole, primitives

# These hold Python functions, which are traced only when a derivative is taken.
_WITH_RULES = frozenset({"custom_jvp_call", "custom_vjp_call"})
_JAXPRS = (core.Jaxpr, core.ClosedJaxpr)
_DEEPEST_CALLBACK = 8


class _Live:
    """An object that a program calls as it runs, so that it is compared as it is now."""

    def __init__(self, item: object) -> None:
        self.item = item

    def __hash__(self) -> int:
        return hash(type(self.item))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Live) and _act_alike(self.item, other.item, _DEEPEST_CALLBACK)


def _act_alike(a: Any, b: Any, depth: int) -> bool:
    """Whether two objects are one, or are the same code around the same objects."""
    if a is b:
        return True
    if type(a) is not type(b) or not depth:
        return False
    if isinstance(a, types.MethodType):
        return a == b
    if (parts := _parts(a)) is not None:
        others = _parts(b) or ()
        alike = functools.partial(_act_alike, depth=depth - 1)
        return len(parts) == len(others) and all(map(alike, parts, others))
    if isinstance(a, float | complex | np.generic):
        return repr(a) == repr(b)
    values = int, str, bytes, jax.tree_util.PyTreeDef, jax.ShapeDtypeStruct
    return isinstance(a, values) and a == b


def _parts(item: Any) -> Sequence[Any] | None:
    if isinstance(item, types.FunctionType):
        cells = cell_contents(item)
        if item.__globals__.get("__name__", "").startswith("jax."):
            # JAX's wrappers keep their settings in containers that nothing changes.
            cells = [tuple(each.items()) if type(each) is dict else each for each in cells]
        keywords = tuple((item.__kwdefaults__ or {}).items())
        return [item.__code__, item.__globals__, item.__defaults__, keywords, *cells]
    if isinstance(item, functools.partial):
        return [item.func, item.args, tuple(item.keywords.items())]
    if dataclasses.is_dataclass(item) and type(item).__module__.startswith("jax."):
        return [getattr(item, field.name) for field in dataclasses.fields(item)]
    return item if type(item) is tuple else None


def _is_hashable(item: object) -> bool:
    try:
        hash(item)
    except TypeError:
        return False
    return True


class _Writer:
    """Writes jaxprs as nested tuples. One that is called many times is written once."""

    def __init__(self) -> None:
        self._numbers: dict[int, tuple[int, object]] = {}
        self.callbacks: list[object] = []

    def value(self, item: Any) -> Any:
        if item is None or type(item) in (bool, int, str):
            return type(item), item
        if isinstance(item, _JAXPRS):
            if id(item) in self._numbers:
                return self._numbers[id(item)][0]
            self._numbers[id(item)] = len(self._numbers), item
            return self.jaxpr(item), self.value(tuple(getattr(item, "consts", ())))
        if isinstance(item, tuple | list):
            return type(item), *map(self.value, item)
        if isinstance(item, dict):
            return dict, self.value(tuple(item.items()))
        if isinstance(item, float | complex | np.generic):
            return type(item), repr(item)
        if isinstance(item, jax.core.Tracer):
            return object()
        if isinstance(item, np.ndarray | jax.Array):
            return content(item)
        if isinstance(item, type) or (not callable(item) and _is_hashable(item)):
            return type(item), item
        self.callbacks.append(_Live(item))
        return _Live

    def jaxpr(self, traced: Any) -> Hashable:
        """Without its constants."""
        jaxpr = opened(traced)
        numbers = {var: k for k, var in enumerate((*jaxpr.constvars, *jaxpr.invars))}
        lines: list[Hashable] = [len(jaxpr.constvars), *(var.aval for var in numbers)]

        def atom(each: Any) -> Hashable:
            if isinstance(each, core.Literal):
                return each.aval, self.value(each.val)
            return numbers[each]

        for equation in jaxpr.eqns:
            params = equation.params.items()
            if equation.primitive.name in _WITH_RULES:
                params = [pair for pair in params if isinstance(pair[1], (int, *_JAXPRS))]
            settings = tuple((name, self.value(value)) for name, value in params)
            results = tuple(var.aval for var in equation.outvars)
            operands = tuple(map(atom, equation.invars))
            lines.append((equation.primitive, equation.ctx, settings, operands, results))
            for var in equation.outvars:
                numbers[var] = len(numbers)
        return *lines, tuple(map(atom, jaxpr.outvars))


class Fingerprint(NamedTuple):
    """The `operations` of a program, and its `callbacks`: those may cease to be equal later."""

    operations: Hashable
    callbacks: tuple[object, ...]


def fingerprint(traced: Traced, x: Sequence[Any], constants: Sequence[Any]) -> Fingerprint:
    """The key of the program, apart from the values of the leaves `x` and of its `constants`."""
    writer = _Writer()
    key = [
        writer.jaxpr(traced.jaxpr),
        traced.given,
        traced.closed,
        traced.outputs,
        str(traced.outputs),
    ]
    if any("custom" in name or "hi_primitive" in name for name in primitives(traced.jaxpr)):
        key += map(writer.value, _derivatives(traced, x, constants))
    return Fingerprint(tuple(key), tuple(writer.callbacks))


def _derivatives(traced: Traced, x: Sequence[Any], constants: Sequence[Any]) -> list[Any]:
    """The programs that custom rules make: the first derivative, and the second if it has any."""
    inputs = [*x, *constants]
    moving = [
        place
        for place, each in enumerate(inputs)
        if place < len(x)
        or (isinstance(each, jax.core.Tracer) and jnp.issubdtype(each.dtype, jnp.inexact))
    ]

    def first(reverse: bool, values: list[Any], inputs: list[Any]) -> Any:
        def outputs(values: list[Any]) -> list[Any]:
            given = dict(enumerate(inputs)) | dict(zip(moving, values, strict=False))
            return traced.run([given[k] for k in range(len(x))], list(given.values())[len(x) :])

        if reverse:
            return jax.grad(lambda values: outputs(values)[0])(values)
        return jax.jvp(outputs, (values,), (values,))

    def second(reverse: bool, values: list[Any], inputs: list[Any]) -> Any:
        return jax.jvp(lambda values: first(reverse, values, inputs), (values,), (values,))

    def attempt(function: Callable[..., Any], reverse: bool, count: int) -> Any:
        values = [inputs[place] for place in moving[:count]]
        try:
            program = jax.make_jaxpr(functools.partial(function, reverse))(values, inputs)
        except Exception as error:
            # A rule need not allow derivatives in the constants, and JAX has many ways to say so.
            if count == len(x) and not isinstance(error, NO_RULE):
                raise
            return None
        return program if is_whole(program) else None

    found: list[Any] = []
    for count in dict.fromkeys((len(moving), len(x))):
        for reverse in True, False:
            found.append(program := attempt(first, reverse, count))
            if program is not None:
                if not _WITH_RULES.isdisjoint(primitives(program)):
                    found.append(attempt(second, reverse, count))
                return found
    return found
