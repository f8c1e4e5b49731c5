"""Runs a function in float64 where the platform has it, even if the caller's program is float32.

`jax.enable_x64` holds only while a function is traced, and not when `vmap` or the lowering trace
parts of it again. So the call is a primitive, and only its lowering rule sees a float64.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ecco_jax._unstable import Piece, falls_back

_Function = Callable[..., Sequence[Array]]
_NAME = "ecco_float64"


@falls_back(Piece.FLOAT64, to=lambda function, *operands: function(*operands))
def in_float64(function: _Function, *operands: Array) -> Sequence[Array]:
    """`function(*operands)`, with its results rounded to their usual types. It has no derivative.

    A TPU has no float64, and runs `function` as it is.
    """
    if all(operand.dtype == jnp.float64 for operand in operands):
        return function(*operands)
    return _primitive().bind(*operands, function=function)


def programs_in_float64(equation: Any) -> list[Any]:
    """The program of `equation` before it is widened, if that is a call of `in_float64`."""
    if equation.primitive.name != _NAME:
        return []
    types = (atom.aval for atom in equation.invars)
    return [jax.make_jaxpr(equation.params["function"])(*types)]


@functools.cache
def _primitive() -> Any:
    from jax.extend.core import Primitive
    from jax.interpreters import batching, mlir

    def result_types(*types: Any, function: _Function) -> list[Any]:
        return jax.make_jaxpr(function)(*types).out_avals

    def batching_rule(axis: Any, operands: Any, in_axes: Any, *, function: _Function) -> Any:
        batched = any(k is not None for k in in_axes)
        function = jax.vmap(function, tuple(in_axes)) if batched else function
        results = primitive.bind(*operands, function=function)
        return results, [0 if batched else None] * len(results)

    def as_it_is(*operands: Array, function: _Function) -> Sequence[Array]:
        return function(*operands)

    def lower_widened(context: Any, *operands: Any, function: _Function) -> Any:
        def widened(*operands: Array) -> list[Array]:
            results = function(*(operand.astype(jnp.float64) for operand in operands))
            return [a.astype(b.dtype) for a, b in zip(results, context.avals_out, strict=True)]

        with jax.enable_x64(True):
            return mlir.lower_fun(widened)(context, *operands)

    primitive = Primitive(_NAME)
    primitive.multiple_results = True
    primitive.def_abstract_eval(result_types)
    primitive.def_impl(
        lambda *a, **params: jax.jit(functools.partial(primitive.bind, **params))(*a)
    )
    batching.fancy_primitive_batchers[primitive] = batching_rule
    mlir.register_lowering(primitive, lower_widened)
    mlir.register_lowering(primitive, mlir.lower_fun(as_it_is), platform="tpu")
    return primitive
