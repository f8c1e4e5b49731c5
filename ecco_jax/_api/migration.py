"""States whose memory was made for other steps than `auto` takes now.

That is so for a state of format 1, when `auto` chose by size alone, and for one whose objective
shows other structure than it did: say, because an index array has become traced. The point and the
counts are kept. The memory is blanked, and the next `step` starts it afresh from the point.
"""

from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from ecco_jax._numerics.tree import PyTree
from ecco_jax._solvers.relay import UNSTARTED, RelayMemory


def key_paths(tree: PyTree) -> dict[str, Any]:
    """The leaves, by the names that they have in a file."""
    return {jax.tree_util.keystr(key): leaf for key, leaf in jax.tree.leaves_with_path(tree)}


def is_relay(node: object) -> bool:
    """Whether `node` is the memory that `auto` keeps, alone or inside source stepping."""
    return isinstance(node, RelayMemory)


def _plan(keys: Collection[str]) -> str | None:
    """Which of `auto`'s kinds of plan keeps arrays of these names, if any does."""

    def has(name: str) -> bool:
        return any(name in key for key in keys)

    if has(".slow") or has(".parts[1].integrator"):
        return "structured"
    quasi_newton = has(".parts[0].control.coupling") and not has(".parts[0].stepper")
    return "plain" if quasi_newton or has(".parts[0].integrator.hessian") else None


def replanned(stored: Collection[str], wanted: Collection[str]) -> bool:
    """Whether memories that do not fit each other, with these key paths, are both `auto`'s."""
    plans = {_plan(stored), _plan(wanted)}
    return None not in plans and "structured" in plans


def blanked(state: PyTree) -> dict[str, np.ndarray]:
    """By key path, the arrays of `state`'s relay when it is blank."""
    return key_paths(
        jax.tree.map(lambda n: blank(n) if is_relay(n) else None, state, is_leaf=is_relay)
    )


def blank(like: RelayMemory) -> RelayMemory:
    """A memory with the shapes of `like` that has yet to be started."""
    zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), like)
    return zeros._replace(stage=zeros.stage + np.int32(UNSTARTED))
