"""Stacks of working vectors: pytrees whose leaves have one more, leading axis."""

import jax
import jax.numpy as jnp
from jax import Array

from ecco_jax._numerics.tree import PyTree, explicitly_sharded, total

_FULL = jax.lax.Precision.HIGHEST


def stack_of(vector: PyTree, count: int) -> PyTree:
    """`count` rows that each hold `vector`."""
    return jax.tree.map(lambda leaf: jax.lax.broadcast(leaf, (count,)), vector)


def project(rows: PyTree, vector: PyTree) -> Array:
    """The inner product of each row with `vector`."""

    def leaf(stack: Array, v: Array) -> Array:
        sharding = jax.typeof(v).sharding.update(spec=()) if explicitly_sharded(v) else None
        return jnp.tensordot(stack, v, v.ndim, precision=_FULL, out_sharding=sharding)

    return total(jax.tree.leaves(jax.tree.map(leaf, rows, vector)))


def gram(rows: PyTree, others: PyTree) -> Array:
    """The inner product of each of `others` with each of `rows`."""

    def leaf(a: Array, b: Array) -> Array:
        sharding = jax.typeof(a).sharding.update(spec=()) if explicitly_sharded(a) else None
        axes = [list(range(1, a.ndim))] * 2
        return jnp.tensordot(a, b, axes, precision=_FULL, out_sharding=sharding)

    return total(jax.tree.leaves(jax.tree.map(leaf, others, rows)))


def combine(weights: Array, rows: PyTree) -> PyTree:
    """A weighted sum of the rows."""
    return jax.tree.map(lambda stack: jnp.tensordot(weights, stack, 1, precision=_FULL), rows)


def write_if(wanted: Array, rows: PyTree, slot: Array, vector: PyTree) -> PyTree:
    """`rows` with `vector` in `slot`, if `wanted`. No other row is touched, so none is copied."""

    def write(stack: Array, row: Array) -> Array:
        kept = jax.lax.dynamic_index_in_dim(stack, slot, 0, False, allow_negative_indices=False)
        row = jnp.where(wanted, row, kept)
        return jax.lax.dynamic_update_index_in_dim(
            stack, row, slot, 0, allow_negative_indices=False
        )

    return jax.tree.map(write, rows, vector)
