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
        return _by_path(stored, like)
    return _by_order(jax.tree.leaves(stored), like, first_format=bool(np.all(version == 1)))


def _words(path: jax.tree_util.KeyPath) -> tuple[str, ...]:
    return tuple(jax.tree_util.keystr((entry,), simple=True) for entry in path)


def _by_path(stored: PyTree, like: PyTree) -> dict[str, Any]:
    """Orbax keeps each step of a path, but not whether it was a field, a key or an index."""
    known = {_words(key): jax.tree_util.keystr(key) for key, _ in jax.tree.leaves_with_path(like)}

    def name(words: tuple[str, ...]) -> str:
        return known.get(words) or "".join(f"[{w}]" if w.isdigit() else f".{w}" for w in words)

    return {name(_words(key)): leaf for key, leaf in jax.tree.leaves_with_path(stored)}


def _by_order(leaves: list[Any], like: PyTree, first_format: bool) -> dict[str, Any]:
    """Of the structures that the state may have had, the number of its leaves tells which."""
    relay = migration.relay_in(like)[1]

    def keys_with(other: PyTree) -> list[str]:
        def swap(node: PyTree) -> PyTree:
            return other if node is relay else node

        return list(migration.key_paths(jax.tree.map(swap, like, is_leaf=lambda n: n is relay)))

    relays = migration.first_relays(relay, like.grad) if first_format else [relay]
    for keys in (choices := list(map(keys_with, relays))):
        if len(keys) == len(leaves):
            return dict(zip(keys, leaves, strict=True))
    counts = " or ".join(str(len(keys)) for keys in choices)
    raise ValueError(
        f"stored has {len(leaves)} leaves, and like has {counts} in that format. Pass init the "
        "same shapes, has_aux and method= as then."
    )
