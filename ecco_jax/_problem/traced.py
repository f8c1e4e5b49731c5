"""The user's function as a jaxpr: traced, and checked."""

import dataclasses
import enum
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
from jax import Array

from ecco_jax._numerics.devices import vary, varying_axes
from ecco_jax._numerics.jaxprs import opened
from ecco_jax._numerics.tree import PyTree
from ecco_jax._problem.partition import is_numeric

# What JAX raises when a derivative rule is missing.
NO_RULE = (TypeError, ValueError, NotImplementedError)


class Mode(enum.Enum):
    """How JAX can differentiate a program. `FORWARD` means that it has no reverse mode."""

    REVERSE = enum.auto()
    FORWARD = enum.auto()
    NEITHER = enum.auto()


@dataclasses.dataclass(eq=False)
class Traced:
    """A program from the leaves of x and some constants to the value and the leaves of aux.

    The constants are the arrays that `trace` was given, then those that the function closed over,
    and then any further inputs of `jaxpr`. It holds none of them.

    Attributes:
        given: How many arrays `trace` was given.
        closed: How many the function closed over. They are the first inputs of `jaxpr`.
        outputs: The structure of (value, aux).
        axes: The axes of an enclosing `shard_map` along which the value differs.
        mode: What `find_mode` has found, or None until it is asked.
    """

    jaxpr: Any
    given: int
    closed: int
    outputs: Any
    axes: frozenset[Any]
    mode: Mode | None = None

    @property
    def value_dtype(self) -> Any:
        """The dtype that the function returns."""
        return self.jaxpr.outvars[0].aval.dtype

    def run(self, x: Sequence[Any], constants: Sequence[Any]) -> list[Any]:
        """The flat outputs."""
        start, end = self.given, self.given + self.closed
        inputs = *constants[start:end], *x, *constants[:start], *constants[end:]
        return jax.core.eval_jaxpr(self.jaxpr, [], *inputs)

    def find_mode(self, x: Sequence[Any], constants: Sequence[Any]) -> Mode:
        """How the value can be differentiated in x."""

        def value(x: Sequence[Any], constants: Sequence[Any]) -> Array:
            return self.run(vary(x, self.axes), constants)[0]

        def slope(x: Sequence[Any], constants: Sequence[Any]) -> Array:
            return jax.jvp(functools.partial(value, constants=constants), (x,), (x,))[1]

        if self.mode is None:
            ways = (Mode.REVERSE, jax.grad(value)), (Mode.FORWARD, slope)
            self.mode = next((m for m, way in ways if can_lower(way, x, constants)), Mode.NEITHER)
        return self.mode


def _value_and_aux(output: Any, has_aux: bool) -> tuple[Array, PyTree]:
    """Check what `fun` returned."""
    pair = isinstance(output, tuple | list) and len(output) == 2
    if has_aux and not pair:
        raise TypeError("With has_aux=True, fun must return a pair (value, aux).")
    value, aux = output if has_aux else (output, None)
    if not is_numeric(value):
        advice = " If it returns (value, aux), pass has_aux=True." if pair and not has_aux else ""
        raise TypeError(f"fun must return a real scalar, not a {type(value).__name__}.{advice}")
    value = jnp.asarray(value)
    if value.size != 1:
        raise ValueError(
            f"fun must return a scalar, but it returned shape {value.shape}. Reduce it, for "
            "example with jnp.sum(residuals**2)."
        )
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(
            f"fun must return a real floating-point scalar, but it returned {value.dtype}. An "
            "integer has no gradient; of a complex number, return jnp.real or jnp.abs."
        )
    return value.reshape(()), aux


def trace(
    fun: Callable[[PyTree, list[Any]], Any], x: PyTree, arrays: list[Any], has_aux: bool
) -> tuple[Traced, list[Any]]:
    """The program of `fun(x, arrays)`, and its constants."""
    make = jax.make_jaxpr(lambda *inputs: _value_and_aux(fun(*inputs), has_aux), return_shape=True)
    try:
        closed, shapes = make(x, arrays)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            "JAX cannot trace fun, because it passes x to NumPy. Write it with jax.numpy, or "
            "use scipy.optimize.minimize(fun, x0, method=ecco_jax.scipy_method)."
        ) from error
    # Inside shard_map, a value that differs between devices makes a solve on each. x must then
    # be typed as differing too, or JAX would sum its gradient over the devices.
    axes = closed.out_avals[0].manual_axis_type.varying
    if varying_axes(x) - axes:
        raise ValueError(
            "Inside shard_map, each device must hold all of x, but this x is split and fun "
            "sums over the devices. Shard x with NamedSharding under jit instead."
        )
    if axes:
        closed, shapes = make(vary(x, axes), arrays)
    # In some releases of JAX, a jaxpr keeps the values of its `constvars`.
    inputs = [*closed.jaxpr.constvars, *closed.jaxpr.invars]
    jaxpr = closed.jaxpr.replace(constvars=[], invars=inputs)
    traced = Traced(jaxpr, len(arrays), len(closed.consts), jax.tree.structure(shapes), axes)
    return traced, [*arrays, *closed.consts]


def primitives(program: Any) -> set[str]:
    """The names of the operations in a jaxpr, and in those that it calls."""
    names, seen, waiting = set[str](), set[int](), [opened(program)]
    for jaxpr in waiting:
        if id(jaxpr) not in seen:
            seen.add(id(jaxpr))
            names.update(equation.primitive.name for equation in jaxpr.eqns)
            waiting += jax.extend.core.subjaxprs(jaxpr)
    return names


def is_whole(program: Any) -> bool:
    """Forward mode through a `custom_vjp` traces to `custom_lin`, which fails only when lowered."""
    return "custom_lin" not in primitives(program)


def can_lower(derivative: Callable[..., Any], *inputs: Any) -> bool:
    """Whether JAX has every rule that `derivative` needs."""
    try:
        return is_whole(jax.make_jaxpr(derivative)(*inputs))
    except NO_RULE:
        return False
