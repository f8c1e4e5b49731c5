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


def uniform(tree: _Tree) -> _Tree:
    """`tree` with its constants typed as its other leaves are, as a loop or a branch needs."""
    return vary(_on_one_mesh(tree), varying_axes(tree))


def while_loop(going: Callable[[Any], Array], body: Callable[[Any], Any], carry: Any) -> Any:
    """`lax.while_loop` that also works inside `shard_map` and on a sharded batch."""
    return jax.lax.while_loop(going, lambda carry: uniform(body(carry)), uniform(carry))


def _on_one_mesh(tree: Any) -> Any:
    """`vmap` over an explicit mesh axis fails on a loop that carries a constant with no mesh."""
    for leaf in jax.tree.leaves(tree):
        if (mesh := jax.typeof(leaf).sharding.mesh).explicit_axes:
            whole = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())
            break
    else:
        return tree

    def place(leaf: Array) -> Array:
        return jax.sharding.reshard(leaf, whole) if jax.typeof(leaf).sharding.mesh.empty else leaf

    return jax.tree.map(place, tree)


def filled_like(tree: _Tree, value: float = 0, dtype: Any = None) -> _Tree:
    """Constant arrays that are split and batched as those of `tree` are.

    `jnp.full_like` has no input, so the compiler is free to build all of it on every device. The
    input here is dropped only after the placement is settled.
    """

    def fill(leaf: Array) -> Array:
        leaf = jnp.asarray(leaf, dtype)
        return jax.lax.select(False, leaf, jnp.full_like(leaf, value))

    return jax.tree.map(fill, tree)
