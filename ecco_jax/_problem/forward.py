"""Derivatives of a function that has only forward mode, as one with a `while_loop` does."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from ecco_jax._numerics.tree import PyTree

# This many directions are taken at once. It bounds the memory.
_WIDTH = 64


def _is_inexact(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)


def _real(leaves: Sequence[Array]) -> Array:
    """The real numbers in some arrays, as one vector."""
    parts = [(leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else (leaf,) for leaf in leaves]
    flat = [jnp.ravel(part) for pair in parts for part in pair]
    dtype = max((part.dtype for part in flat), key=lambda each: each.itemsize)
    return jnp.concatenate([part.astype(dtype) for part in flat])


def _shaped(vector: Array, like: Sequence[Array]) -> list[Array]:
    """The inverse of `_real`."""
    leaves, start = [], 0
    for leaf in like:
        part, start = vector[start : start + leaf.size], start + leaf.size
        if jnp.iscomplexobj(leaf):
            part, start = (
                jax.lax.complex(part, vector[start : start + leaf.size]),
                start + leaf.size,
            )
        leaves.append(part.reshape(leaf.shape).astype(leaf.dtype))
    return leaves


def _columns(function: Callable[[list[Array]], PyTree], inputs: list[Array]) -> PyTree:
    """The derivative of each output along each real number of `inputs`, on a new first axis."""
    flat = _real(inputs)
    places = jnp.arange(len(flat), dtype=jnp.int32)

    def column(place: Array) -> PyTree:
        direction = _shaped(jnp.zeros_like(flat) + (places == place).astype(flat.dtype), inputs)
        return jax.jvp(function, (inputs,), (direction,))[1]

    if len(flat) <= _WIDTH:
        return jax.vmap(column)(places)
    groups = -(-len(flat) // _WIDTH)
    numbers = jnp.arange(groups * -(-len(flat) // groups), dtype=jnp.int32).reshape(groups, -1)
    found = jax.lax.map(jax.vmap(column), numbers)
    return jax.tree.map(lambda each: jax.lax.collapse(each, 0, 2)[: len(flat)], found)


def gradient(function: Callable[[PyTree], Array], x: PyTree) -> PyTree:
    """`jax.grad(function)(x)` for a real `x`, from one pass for each of its entries."""
    leaves, structure = jax.tree.flatten(x)
    slopes = _columns(lambda leaves: function(jax.tree.unflatten(structure, leaves)), leaves)
    return jax.tree.unflatten(structure, _shaped(slopes, leaves))


def reversible(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`function`, which closes over no tracer, with derivatives of any order in either mode.

    Its Jacobian is formed in those arguments that move, and a product with that can be transposed.
    """

    @jax.custom_jvp
    def wrapped(*args: PyTree) -> PyTree:
        return function(*args)

    def rule(args: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> tuple[PyTree, PyTree]:
        (leaves, structure), changes = jax.tree.flatten(args), jax.tree.leaves(tangents)
        moving = [
            place
            for place, change in enumerate(changes)
            if not isinstance(change, SymbolicZero) and _is_inexact(leaves[place])
        ]
        result = wrapped(*args)
        if not sum(leaves[place].size for place in moving):
            return result, jax.tree.map(zero_from_primal, result)

        def jacobian(leaves: list[Array]) -> list[Array]:
            def outputs(moved: list[Array]) -> list[Array]:
                given = dict(enumerate(leaves)) | dict(zip(moving, moved, strict=True))
                found = function(*jax.tree.unflatten(structure, given.values()))
                return list(filter(_is_inexact, jax.tree.leaves(found)))

            return _columns(outputs, [jnp.asarray(leaves[place]) for place in moving])

        columns, change = iter(reversible(jacobian)(leaves)), _real([changes[k] for k in moving])

        def tangent(leaf: Array) -> Array:
            if not _is_inexact(leaf):
                return zero_from_primal(leaf)
            matrix = next(columns)
            weights = change.astype(matrix.dtype).reshape(-1, *[1] * (matrix.ndim - 1))
            return jnp.sum(weights * matrix, axis=0)

        return result, jax.tree.map(tangent, result)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
