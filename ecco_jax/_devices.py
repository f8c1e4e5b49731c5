"""What keeps a solve well typed and well placed on a mesh. On one device it all does nothing."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

_Tree = TypeVar("_Tree")


def varying_axes(tree: Any) -> frozenset[Any]:
    """The axes of an enclosing `shard_map` along which some leaf differs between devices."""
    types = map(jax.typeof, jax.tree.leaves(tree))
    return frozenset().union(*(each.manual_axis_type.varying for each in types))


def vary(tree: _Tree, axes: frozenset[Any]) -> _Tree:
    """`tree`, with every leaf typed as differing along `axes`."""

    def cast(leaf: Array) -> Array:
        missing = tuple(sorted(axes - varying_axes(leaf), key=str))
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def while_loop(going: Callable[[Any], Array], body: Callable[[Any], Any], carry: Any) -> Any:
    """`lax.while_loop`, in which counters differ between devices if anything in the carry does."""
    axes = varying_axes(carry)
    return jax.lax.while_loop(going, lambda carry: vary(body(carry), axes), vary(carry, axes))


def filled_like(tree: _Tree, value: float = 0, dtype: Any = None) -> _Tree:
    """Constant arrays that are split and batched as those of `tree` are.

    `jnp.full_like` has no input, so the compiler is free to build all of it on every device. The
    input here is dropped only after the placement is settled.
    """

    def fill(leaf: Array) -> Array:
        leaf = jnp.asarray(leaf, dtype)
        return jax.lax.select(False, leaf, jnp.full_like(leaf, value))

    return jax.tree.map(fill, tree)
