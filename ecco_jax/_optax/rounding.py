"""Steps too small for a half-precision leaf, carried in a "remainder" until they add up."""

import jax
import jax.numpy as jnp
from jax import Array

from ecco_jax._numerics.devices import filled_like
from ecco_jax._numerics.tree import PyTree


def is_half(leaf: Array) -> bool:
    """Whether `leaf` has half precision, or less."""
    return jnp.finfo(leaf.dtype).bits < 32


def sharded_like(remainder: tuple[Array, ...], updates: PyTree) -> tuple[Array, ...]:
    """`remainder` plus zeros that depend on the gradients, so that XLA shards it like them."""
    leaves = jax.tree.leaves(updates)
    matches = [leaf for leaf in leaves if is_half(leaf)]
    if [leaf.shape for leaf in matches] != [each.shape for each in remainder]:
        # The gradients have more precision than the parameters, so match them by shape alone.
        matches = [next(leaf for leaf in leaves if leaf.shape == each.shape) for each in remainder]
    pairs = zip(remainder, matches, strict=True)
    return tuple(each + filled_like(leaf, 0, each.dtype) for each, leaf in pairs)


def add(tree: PyTree, amounts: tuple[Array, ...], params: PyTree) -> PyTree:
    """`tree`, with one of `amounts` added wherever `params` has a half-precision leaf."""
    each = iter(amounts)
    return jax.tree.map(lambda x, leaf: x + next(each) if is_half(leaf) else x, tree, params)


def compensate(
    step: PyTree, remainder: tuple[Array, ...], params: PyTree
) -> tuple[PyTree, tuple[Array, ...]]:
    """Round the steps of half-precision leaves, and carry what is lost, as Kahan summation does."""
    if not remainder:
        return step, remainder
    new_remainders = []

    def round_leaf(exact: Array, leaf: Array) -> Array:
        if not is_half(leaf):
            return exact
        info = jnp.finfo(leaf.dtype)
        x = leaf.astype(exact.dtype)
        # XLA may remove a cast to half precision and back, but it must keep reduce_precision.
        rounded = jax.lax.reduce_precision(x + exact, info.nexp, info.nmant) - x
        new_remainders.append(exact - rounded)
        return rounded

    return jax.tree.map(round_leaf, add(step, remainder, params), params), tuple(new_remainders)
