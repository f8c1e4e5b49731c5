"""States whose memory was made for other steps than `auto` takes now.

That is so for a state of format 1, when `auto` chose by size alone, and for one whose objective
shows other structure than it did: say, because an index array has become traced. The point and the
counts are kept, and so are quasi-Newton capacitors if the new steps have any. The rest of the
memory is blanked, and the next `step` starts it afresh from the point.

A state of format 1 also lacks the ledger, whatever its method. It gets a blank one in the same way.
"""

import functools
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import numpy as np

from ecco_jax._api import capacitors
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

    if any(map(has, (".slow", ".parts[1].integrator", ".merit", ".unexplained"))):
        return "structured"
    if has(".parts[0].control.coupling") and not has(".parts[0].stepper"):
        return "ring"
    return "dense" if has(".parts[0].integrator.hessian") else None


def is_structured(keys: Collection[str]) -> bool:
    """Whether a memory with these key paths is for steps that format 1 did not have."""
    return _plan(keys) == "structured"


def replanned(stored: Collection[str], wanted: Collection[str]) -> bool:
    """Whether memories that do not fit each other, with these key paths, are both `auto`'s."""
    old, new = _plan(stored), _plan(wanted)
    # A plain ring is now only that of `quasi_newton`, which the user has named.
    return old is not None and new in ("dense", "structured") and "structured" in (old, new)


def blank_ledger(state: PyTree) -> dict[str, np.ndarray]:
    """By key path, the arrays of `state`'s ledger when it is blank."""
    return _only(state, Ledger, _zeros)


def blanked(state: Any, stored: Mapping[str, Any] = {}) -> dict[str, np.ndarray]:
    """By key path, the arrays of `state`'s relay when it is blank, but for `stored` capacitors."""
    keys = first_capacitors(state)
    old = None
    if all(key in stored for key in keys):
        old = jax.tree.unflatten(
            jax.tree.structure(capacitors.outline(state.x)), [stored[key] for key in keys]
        )
    arrays = _only(state, RelayMemory, functools.partial(blank, control=old))
    return {key: np.asarray(array) for key, array in arrays.items()}


def first_capacitors(state: Any) -> list[str]:
    """The key paths that quasi-Newton capacitors had in format 1, in a state like this."""
    nodes = jax.tree.leaves_with_path(state, is_leaf=is_relay)
    (path,) = (jax.tree_util.keystr(path) for path, node in nodes if is_relay(node))
    return [f"{path}.parts[0].control{key}" for key in key_paths(capacitors.outline(state.x))]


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


def blank(like: RelayMemory, control: PyTree = None) -> RelayMemory:
    """A memory with the shapes of `like` that is yet to be started, but for `control`."""
    zeros = _zeros(like)
    first, *rest = zeros.parts
    first = first._replace(control=capacitors.carried(control, first.control) or first.control)
    return zeros._replace(stage=zeros.stage + np.int32(UNSTARTED), parts=(first, *rest))
