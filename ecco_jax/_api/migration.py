"""States whose memory was made for other steps than `auto` takes now.

That is so for a state of format 1, when `auto` chose by size alone, and for one whose objective
shows other structure than it did: say, because an index array has become traced. The point and the
counts are kept. The memory is blanked, and the next `step` starts it afresh from the point.

A state of format 1 also lacks the ledger, whatever its method. It gets a blank one in the same way.
"""

from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np

from ecco_jax._machine.ledger import Ledger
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


def is_structured(keys: Collection[str]) -> bool:
    """Whether a memory with these key paths is for steps that format 1 did not have."""
    return _plan(keys) == "structured"


def replanned(stored: Collection[str], wanted: Collection[str]) -> bool:
    """Whether memories that do not fit each other, with these key paths, are both `auto`'s."""
    plans = {_plan(stored), _plan(wanted)}
    return None not in plans and "structured" in plans


def blank_ledger(state: PyTree) -> dict[str, np.ndarray]:
    """By key path, the arrays of `state`'s ledger when it is blank."""
    return _only(state, Ledger, _zeros)


def blanked(state: PyTree) -> dict[str, np.ndarray]:
    """By key path, the arrays of `state`'s relay when it is blank."""
    return _only(state, RelayMemory, blank)


def _only(tree: PyTree, kind: type, change: Callable[[Any], PyTree]) -> dict[str, np.ndarray]:
    def wanted(node: object) -> bool:
        return isinstance(node, kind)

    return key_paths(jax.tree.map(lambda n: change(n) if wanted(n) else None, tree, is_leaf=wanted))


def with_ledger(memory: PyTree, like: PyTree) -> PyTree:
    """`memory`, with a blank ledger such as `like` has, if it was pickled without one."""
    (relay,) = filter(is_relay, jax.tree.leaves(like, is_leaf=is_relay))

    def complete(node: Any) -> Any:
        if not is_relay(node) or node.monitor.ledger is not None:
            return node
        return node._replace(monitor=node.monitor._replace(ledger=_zeros(relay.monitor.ledger)))

    return jax.tree.map(complete, memory, is_leaf=is_relay)


def _zeros(like: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), like)


def blank(like: RelayMemory) -> RelayMemory:
    """A memory with the shapes of `like` that has yet to be started."""
    zeros = _zeros(like)
    return zeros._replace(stage=zeros.stage + np.int32(UNSTARTED))
