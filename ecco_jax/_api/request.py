"""A call to `minimize`, `init` or `step`, checked and split for `jit`."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ecco_jax._machine.stopping import Limits
from ecco_jax._numerics.classes import STATIC, pytree_class
from ecco_jax._numerics.tree import PyTree
from ecco_jax._problem.layout import working_dtype
from ecco_jax._problem.partition import Skeleton, is_array, is_numeric, partition
from ecco_jax._problem.tracing import Problem
from ecco_jax._solvers.plans import AnyMethod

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

    function: list[Any]
    args: list[Any]
    settings: list[Any]
    skeletons: tuple[Skeleton, Skeleton, Skeleton] = dataclasses.field(metadata=STATIC)
    has_aux: bool = dataclasses.field(metadata=STATIC)

    def problem(self, x: PyTree) -> Problem:
        """Trace the user's function at `x`."""
        fun, args = self.skeletons[0].fill(self.function), self.skeletons[1].fill(self.args)
        return Problem(lambda x: fun(x, *args), x, self.has_aux)

    def method_and_limits(self, settings: list[Any] | None = None) -> tuple[AnyMethod, Limits]:
        """The method and the limits, with `settings` for their arrays if given."""
        return self.skeletons[2].fill(self.settings if settings is None else settings)


def submit(
    compiled: Callable[[Request], _Result],
    fun: Callable[..., Any],
    x: PyTree,
    args: tuple[Any, ...],
    has_aux: bool,
    method: AnyMethod,
    limits: Limits,
) -> _Result:
    """Call `compiled` with the request that these make."""
    if not callable(fun):
        raise TypeError(f"fun must be a function fun(x, *args); got {fun!r:.60}.")
    if not isinstance(args, tuple):
        raise TypeError(
            f"args must be a tuple, not a {type(args).__name__}. For one argument, write args=(a,)."
        )
    function, function_rest = partition(fun, is_array)
    settings, settings_rest = partition(in_dtype((method, limits), working_dtype(x)), is_array)

    def call(traced: Callable[[object], bool]) -> _Result:
        arrays, rest = partition(args, traced)
        skeletons = function_rest, rest, settings_rest
        return compiled(Request(function, arrays, settings, skeletons, bool(has_aux)))

    try:
        return call(is_numeric)
    except (TypeError, ValueError, IndexError):
        if all(is_array(leaf) or not is_numeric(leaf) for leaf in jax.tree.leaves(args)):
            raise
    # A Python number in args may be a shape or decide an `if`. Compile for its value instead.
    return call(is_array)
