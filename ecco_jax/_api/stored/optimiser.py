"""Brings a stored tree that holds optimiser states up to date.

The states are found by their fields' names, since Flax NNX turns them into dictionaries.
"""

from typing import Any

import jax
import numpy as np

from ecco_jax._api.stored import migration
from ecco_jax._api.stored.training_state import ADDED_FIELDS, first_array_steps
from ecco_jax._format import TRAINING_VERSION
from ecco_jax._numerics.tree import PyTree

# Fields that show a node to be the state of any method of `as_optax`, or of a training method.
_ANY_METHOD = {"version", "steps", "time_step"}
_TRAINING = _ANY_METHOD | {"tracked"}


def _fields(tree: PyTree, required: set[str]) -> dict[str, str]:
    """Map the key path of each leaf in a state to the name of the field that holds it.

    A state is any node that has all the `required` fields.
    """
    paths = [path for path, _ in jax.tree.leaves_with_path(tree)]
    names: dict[Any, set[str]] = {}
    for path in paths:
        for depth, name in enumerate(migration.components(path)):
            names.setdefault(path[:depth], set()).add(name)
    return {
        jax.tree_util.keystr(path): name
        for path in paths
        for depth, name in enumerate(migration.components(path))
        if required <= names[path[:depth]]
    }


def holds_state(tree: PyTree) -> bool:
    return bool(_fields(tree, _ANY_METHOD))


def upgraded_leaves(stored: PyTree, like: PyTree) -> dict[str, Any]:
    """The `stored` leaves, and those that their format lacked, by their key paths in `like`."""
    wanted, fields = migration.key_paths(like), _fields(like, _TRAINING)
    added = [key for key, field in fields.items() if field in ADDED_FIELDS]
    if isinstance(stored, list | tuple) and jax.tree_util.all_leaves(stored):
        version_1 = [key for key in wanted if fields.get(key) not in ADDED_FIELDS]
        leaves = migration.match_by_count(list(stored), [list(wanted), version_1])
    else:
        leaves = migration.match_by_path(stored, [like])
    if not leaves.keys().isdisjoint(added):
        return leaves
    for key, field in fields.items():
        shape, dtype = wanted[key].shape, wanted[key].dtype
        if field == "array_steps":
            leaves[key] = first_array_steps(shape[:-2], shape[-1], dtype)
        elif field in ADDED_FIELDS:
            leaves[key] = np.zeros(shape, dtype)
        elif field == "version" and np.all(leaves.get(key) == 1):
            leaves[key] = np.full(shape, TRAINING_VERSION, dtype)
    return leaves
