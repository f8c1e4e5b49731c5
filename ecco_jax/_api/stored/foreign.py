"""Names for the arrays of a state that another tool stored, as `save` would have given them."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ecco_jax._api.stored import migration
from ecco_jax._numerics.tree import PyTree


def named(stored: PyTree, like: PyTree) -> dict[str, Any]:
    """The leaves of `stored` by key path. It is a list of them, or nested dictionaries."""
    if not isinstance(stored, Mapping | list | tuple):
        raise ValueError(
            "stored must be what Orbax restores without a target, or a list of leaves; got a "
            f"{type(stored).__name__}. For a file from ecco_jax.save, use load."
        )
    stored = jax.tree.map(lambda a: a if hasattr(a, "dtype") else np.asarray(a), stored)
    last = stored.get("version") if isinstance(stored, Mapping) else next(reversed(stored), None)
    version = np.asarray(last if hasattr(last, "dtype") else None)
    if not np.issubdtype(version.dtype, np.integer):
        raise ValueError("stored has no version, so it is not a State. Pass only that part of it.")
    if isinstance(stored, Mapping):
        return _by_path(stored, [*_first_forms(like), like])
    return _by_order(
        jax.tree.leaves(stored), _first_forms(like) if np.all(version == 1) else [like]
    )


def _words(path: jax.tree_util.KeyPath) -> tuple[str, ...]:
    return tuple(jax.tree_util.keystr((entry,), simple=True) for entry in path)


def _first_forms(like: PyTree) -> list[PyTree]:
    """The structures that a state of version 1 may have had, if its solve now has `like`."""
    relay = migration.relay_in(like)[1]

    def is_relay(node: PyTree) -> bool:
        return node is relay

    def holding(other: PyTree) -> PyTree:
        return jax.tree.map(lambda n: other if is_relay(n) else n, like, is_leaf=is_relay)

    return list(map(holding, migration.first_relays(relay, like.grad)))


def _by_path(stored: PyTree, forms: list[PyTree]) -> dict[str, Any]:
    """Orbax keeps each step of a path, but not whether it was a field, a key or an index."""
    paths = (path for form in forms for path, _ in jax.tree.leaves_with_path(form))
    known = {_words(path): jax.tree_util.keystr(path) for path in paths}

    def name(words: tuple[str, ...]) -> str:
        return known.get(words) or "".join(f"[{w}]" if w.isdigit() else f".{w}" for w in words)

    return {name(_words(key)): leaf for key, leaf in jax.tree.leaves_with_path(stored)}


def _by_order(leaves: list[Any], forms: list[PyTree]) -> dict[str, Any]:
    """The number of leaves tells which of the `forms` they had."""
    for keys in (choices := list(map(migration.key_paths, forms))):
        if len(keys) == len(leaves):
            return dict(zip(keys, leaves, strict=True))
    counts = " or ".join(str(len(keys)) for keys in choices)
    raise ValueError(
        f"stored has {len(leaves)} leaves, and like has {counts} in that format. Pass init the "
        "same shapes, has_aux and method= as then."
    )
