"""A call to `minimize`, `init` or `step`, checked and split for `jit`."""

import dataclasses
import functools
import types
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ecco_jax._machine.history import Record
from ecco_jax._machine.stopping import Limits
from ecco_jax._numerics.classes import STATIC, pytree_class
from ecco_jax._numerics.tree import PyTree
from ecco_jax._problem.layout import working_dtype
from ecco_jax._problem.modules import Rest
from ecco_jax._problem.partition import Skeleton, is_array, is_numeric, partition
from ecco_jax._problem.reuse import cache
from ecco_jax._problem.tracing import Problem
from ecco_jax._solvers.findings import ALWAYS_DENSE
from ecco_jax._solvers.interface import Solver

_Result = TypeVar("_Result")


def in_dtype(settings: PyTree, dtype: np.dtype) -> PyTree:
    """Floating settings in the working dtype, so that they neither promote x nor recompile."""

    def convert(leaf: Any) -> Any:
        if type(leaf) is float:
            with np.errstate(over="ignore"):
                return np.asarray(leaf, dtype)
        if is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf.astype(dtype)
        return leaf

    return jax.tree.map(convert, settings)


@pytree_class
class Request:
    """Arrays are leaves and all else is static, so one compiled solve serves all like calls."""

    arguments: list[Any]
    settings: list[Any]
    program: cache.Shared = dataclasses.field(metadata=STATIC)
    skeleton: Skeleton = dataclasses.field(metadata=STATIC)

    @property
    def constants(self) -> list[Any]:
        """All that the program reads besides x."""
        rest = iter(self.arguments)
        return [next(rest) if each is None else each for each in self.program.built_in]

    def problem(self, x: PyTree) -> Problem:
        """The user's function, for parameters like `x`."""
        return Problem.of(self.program.for_compiling(), self.constants, x, self.program.inert)

    def method_and_limits(self, settings: list[Any] | None = None) -> tuple[Solver, Limits]:
        """The method and the limits, with `settings` for their arrays if given."""
        return self.skeleton.fill(self.settings if settings is None else settings)


def per_program(*static: int) -> Callable[[Callable[..., _Result]], Callable[..., _Result]]:
    """`jax.jit` for a function of a request, whose compiled code is freed with the program."""

    def decorate(function: Callable[..., _Result]) -> Callable[..., _Result]:
        @functools.wraps(function)
        def call(request: Request, *args: Any) -> _Result:
            jitted = request.program.jitted
            if function not in jitted:
                # JAX keeps what it compiles for as long as the function object lives.
                own = functools.wraps(function)(functools.partial(function))
                jitted[function] = jax.jit(own, static_argnums=static)
            if not (jax.debug_nans.value or jax.debug_infs.value):
                return jitted[function](request, *args)
            # A trial may well be NaN, and is then rejected. That is no fault to stop at.
            with jax.debug_nans(False), jax.debug_infs(False):
                return jax.tree.map(_unmarked, jitted[function](request, *args), is_leaf=_is_record)

        return call

    return decorate


def _is_record(node: object) -> bool:
    return isinstance(node, Record)


def _unmarked(node: Any) -> Any:
    """A record with 0 in place of the NaN that marks what it does not hold."""
    return jax.tree.map(jnp.nan_to_num, node) if _is_record(node) else node


def submit(
    compiled: Callable[[Request], _Result],
    fun: Callable[..., Any],
    x: PyTree,
    args: tuple[Any, ...],
    has_aux: bool,
    method: Solver,
    limits: Limits,
    rest: Rest | None = None,
    alone: bool = False,
) -> _Result:
    """Call `compiled` with the request that these make.

    `fun` gets `x` with the `rest` of its leaves. With `alone`, all that it closes over is built in.
    """
    if not callable(fun):
        raise TypeError(f"fun must be a function fun(x, *args); got {fun!r:.60}.")
    if not isinstance(args, tuple):
        raise TypeError(
            f"args must be a tuple, not a {type(args).__name__}. For one argument, write args=(a,)."
        )
    own, own_skeleton = partition((fun, rest), is_array)
    settings, skeleton = partition(in_dtype((method, limits), working_dtype(x)), is_array)
    leaves = jax.tree.leaves(x)
    patterns = method.reader() is not None and sum(leaf.size for leaf in leaves) > ALWAYS_DENSE

    def prepare(traced: Callable[[object], bool]) -> tuple[Request, cache.Found]:
        arrays, args_skeleton = partition(args, traced)

        def bound(x: PyTree, arrays: list[Any]) -> Any:
            fun, rest = own_skeleton.fill(arrays[: len(own)])
            x = x if rest is None else rest.around(x)
            return fun(x, *args_skeleton.fill(arrays[len(own) :]))

        found = cache.find(
            *(bound, x, own + arrays, bool(has_aux)),
            skeletons=(own_skeleton, args_skeleton),
            owner=_owner(fun),
            patterns=patterns,
            alone=alone,
        )
        return Request(own + arrays + found.closed, settings, found.lease.shared, skeleton), found

    def forward_only(request: Request) -> bool:
        return request.program.traced.needs_forward_mode(leaves, request.constants)

    # What was found is held until the call returns, since the compiled code goes with it.
    numbers = {type(leaf) for leaf in jax.tree.leaves(args) if not is_array(leaf)}
    try:
        request, _held = prepare(is_numeric)
        if int in numbers and forward_only(request):
            # A loop whose length is in args has reverse mode once that is known.
            other, _also_held = prepare(lambda leaf: is_numeric(leaf) and type(leaf) is not int)
            request = request if forward_only(other) else other
        return compiled(request)
    except (TypeError, ValueError, IndexError):
        if numbers.isdisjoint((int, float, complex)):
            raise
    # A Python number in args may be a shape or decide an `if`. Trace with its value instead.
    request, _held = prepare(is_array)
    return compiled(request)


def _owner(fun: Any) -> object:
    """The object that lives for as long as the user can call `fun` again."""
    inner = next((leaf for leaf in jax.tree.leaves(fun) if callable(leaf)), type(fun))
    return inner.__self__ if isinstance(inner, types.MethodType) else inner
