"""Brings a stored memory up to date. It is given as its arrays, by their key paths.

A memory of version 1 lacks the ledger, whatever its method, and gets a blank one. A memory of
`auto` may also be for other steps than it takes now: version 1 chose by size alone, and an
objective can come to show other structure, say because an index array has become traced. That
memory is blanked, but for quasi-Newton capacitors. The next `step` starts what is blank afresh.
"""

from collections.abc import Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ecco_jax import _format
from ecco_jax._api.stored import capacitors
from ecco_jax._numerics.tree import PyTree

Arrays = Mapping[str, Any]
_LEDGER, _CONTROL = ".monitor.ledger", ".parts[0].control"
# A relay with one of these arrays is for steps that version 1 did not have.
_NEWER_STEPS = {
    ".parts[0].control.diagonal.merit",
    ".parts[0].control.unexplained",
    ".parts[0].integrator[0].slow",
    ".parts[0].integrator[0].course.slow",
}


def key_paths(tree: PyTree, prefix: str = "") -> dict[str, Any]:
    """The leaves, by the names that they have in a file."""
    pairs = jax.tree.leaves_with_path(tree)
    return {prefix + jax.tree_util.keystr(key): leaf for key, leaf in pairs}


def relay_in(like: PyTree) -> tuple[str, _format.Relay]:
    """The key path of the relay in a state or a memory, and that relay."""
    nodes = jax.tree.leaves_with_path(like, is_leaf=lambda node: isinstance(node, _format.Relay))
    ((path, relay),) = (pair for pair in nodes if isinstance(pair[1], _format.Relay))
    return jax.tree_util.keystr(path), relay


def upgraded(stored: Arrays, like: PyTree, vector: PyTree, auto: bool = True) -> dict[str, Any]:
    """`stored`, with the relay that `like` has if it can be given that. The caller checks the fit.

    Args:
        vector: Has the structure of the variables.
        auto: Whether `like` may be for `auto`.
    """
    place, relay = relay_in(like)
    inside = {key for key in stored if key.startswith(f"{place}.")}
    old, wanted = {key.removeprefix(place): stored[key] for key in inside}, key_paths(relay)
    if not any(key.startswith(f"{_LEDGER}.") for key in old):
        old |= key_paths(_zeros(relay.monitor.ledger), _LEDGER)
    if auto and _shapes(old) != _shapes(wanted) and _replanned(old, wanted):
        old = key_paths(_blank(relay, old, vector))
    around = {key: array for key, array in stored.items() if key not in inside}
    return around | {place + key: array for key, array in old.items()}


def first_relays(like: _format.Relay, vector: PyTree) -> list[_format.Relay]:
    """The structures that a relay of version 1 may have had, if its method now keeps `like`."""
    monitor = like.monitor._replace(ledger=None)
    if _steps_of(key_paths(like)) != "newer":
        return [like._replace(monitor=monitor)]
    cheap = _format.Parts(0, capacitors.outline(vector), (), ())
    dense = _format.Parts(0, (vector, 0), _format.Dense(0, 0, 0), _format.Caution(0, 0))
    plans = (dense,), (cheap,), (cheap, dense._replace(integrator=()))
    return [_format.Relay(0, monitor, parts) for parts in plans]


def _steps_of(keys: Collection[str]) -> str | None:
    """Which kind of steps a relay with these arrays takes first, if it is a kind of `auto`'s."""
    if not _NEWER_STEPS.isdisjoint(keys):
        return "newer"
    if ".parts[0].integrator.hessian" in keys:
        return "dense"
    searches = not any(key.startswith(".parts[0].stepper") for key in keys)
    return "ring" if f"{_CONTROL}.pairs" in keys and searches else None


def _replanned(stored: Collection[str], wanted: Collection[str]) -> bool:
    """Whether two relays that do not fit each other are both `auto`'s."""
    old, new = _steps_of(stored), _steps_of(wanted)
    # A plain ring is now only that of `quasi_newton`, which the user has named.
    return old is not None and new in ("dense", "newer") and "newer" in (old, new)


def _shapes(arrays: Arrays) -> dict[str, tuple[int, ...]]:
    return {key: array.shape for key, array in arrays.items()}


def _zeros(like: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), like)


def _blank(like: _format.Relay, old: Arrays, vector: PyTree) -> _format.Relay:
    """A relay like this that is yet to be started, with the `old` one's capacitors if they fit."""
    blank, outline = _zeros(like), capacitors.outline(vector)
    blank = blank._replace(stage=np.full_like(blank.stage, _format.BLANK))
    (first, *rest), keys = blank.parts, key_paths(outline, _CONTROL)
    if not all(key in old for key in (".stage", *keys)):
        return blank
    ring = jax.tree.unflatten(jax.tree.structure(outline), [old[key] for key in keys])
    if (control := capacitors.carried(ring, first.control)) is None:
        return blank
    stage = jnp.where(old[".stage"] == _format.BLANK, blank.stage, np.int32(_format.CARRIED))
    return blank._replace(stage=stage, parts=(first._replace(control=control), *rest))
