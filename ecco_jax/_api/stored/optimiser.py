"""Matches a stored tree that holds optimiser states with the format that it was stored in."""

from typing import Any

import jax

from ecco_jax._api.stored import migration, training_state
from ecco_jax._numerics.tree import PyTree


def _is_state(node: object) -> bool:
    return {"version", "time_step"} <= set(getattr(node, "_fields", ()))


def states_in(tree: PyTree) -> list[Any]:
    """The states of `as_optax` in `tree`, for any method."""
    return list(filter(_is_state, jax.tree.leaves(tree, is_leaf=_is_state)))


def match(stored: PyTree, like: PyTree) -> tuple[PyTree, dict[str, Any]]:
    """`like` in the format of `stored`, and the stored leaves by their key paths in it."""
    templates = [like, training_state.map_states(training_state.as_version_1, like)]
    if isinstance(stored, list | tuple) and jax.tree_util.all_leaves(stored):
        leaves = migration.match_by_count(list(stored), templates)
    else:
        leaves = migration.match_by_path(stored, templates)
    nearest = min(templates, key=lambda each: len(migration.key_paths(each).keys() ^ leaves.keys()))
    return nearest, leaves
