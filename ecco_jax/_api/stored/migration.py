"""Brings a stored state up to date. It is handled as a dictionary of its arrays, by key path.

Version 1 had no progress window, so one of zeros is added. A state of `auto` may also be for other
steps than `auto` chooses now: version 1 chose by size alone, and the detected structure can change,
say because an index array has become traced. Then the solver's memory is reset, except for its
L-BFGS pairs, and the next `step` initialises it again.

This folder's `__init__` says what the stored records (`Relay`, `Ledger`, ...) are.
"""

import enum
from collections.abc import Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ecco_jax import _format
from ecco_jax._api.stored import quasi_newton
from ecco_jax._numerics.tree import PyTree

Arrays = Mapping[str, Any]

# Key paths within a schedule state.
_PROGRESS = ".monitor.ledger"
_FIRST_CONTROL = ".parts[0].control"
# Each of these belongs to a kind of step that `auto` has had only since version 2.
_VERSION_2_KEYS = {
    ".parts[0].control.diagonal.merit",
    ".parts[0].control.unexplained",
    ".parts[0].integrator[0].slow",
    ".parts[0].integrator[0].course.slow",
}


class _AutoChoice(enum.Enum):
    """The kind of step that a state of `auto` takes first."""

    # Dense Newton steps, in either version.
    DENSE = enum.auto()
    # L-BFGS as version 1 had it. Today only `method="quasi_newton"` has such a state.
    OLD_LBFGS = enum.auto()
    # Levenberg-Marquardt, BFGS, or today's L-BFGS.
    SINCE_VERSION_2 = enum.auto()


def key_paths(tree: PyTree, prefix: str = "") -> dict[str, Any]:
    """The leaves of `tree`, by the names that they have in a file."""
    pairs = jax.tree.leaves_with_path(tree)
    return {prefix + jax.tree_util.keystr(key): leaf for key, leaf in pairs}


def upgraded(stored: Arrays, like: PyTree, x: PyTree, auto: bool = True) -> dict[str, Any]:
    """`stored`, migrated to the schedule state in `like` if possible. The caller checks the fit.

    Args:
        like: A state, or its memory, in today's format.
        x: Has the structure of the variables.
        auto: Whether `like` may be for `auto`. A named method's memory is never reset.
    """
    if not any(map(_is_schedule, jax.tree.leaves(like, is_leaf=_is_schedule))):
        return dict(stored)  # A solve with constraints has had only one format.
    prefix, schedule = _find_schedule(like)
    inside = {key for key in stored if key.startswith(f"{prefix}.")}
    arrays = {key.removeprefix(prefix): stored[key] for key in inside}
    wanted = key_paths(schedule)
    if not any(key.startswith(f"{_PROGRESS}.") for key in arrays):
        arrays |= key_paths(_zeros(schedule.monitor.ledger), _PROGRESS)
    if auto and _shapes(arrays) != _shapes(wanted) and _auto_chose_anew(arrays, wanted):
        arrays = key_paths(_reset(schedule, arrays, x))
    outside = {key: array for key, array in stored.items() if key not in inside}
    return outside | {prefix + key: array for key, array in arrays.items()}


def _is_schedule(node: object) -> bool:
    return isinstance(node, _format.Relay)


def _find_schedule(like: PyTree) -> tuple[str, _format.Relay]:
    """The key path of the one schedule state in `like`, and that state."""
    nodes = jax.tree.leaves_with_path(like, is_leaf=_is_schedule)
    ((path, schedule),) = ((path, node) for path, node in nodes if _is_schedule(node))
    return jax.tree_util.keystr(path), schedule


def _auto_choice(keys: Collection[str]) -> _AutoChoice | None:
    """What a schedule state with these keys is for, or None if `auto` cannot have made it."""
    if not _VERSION_2_KEYS.isdisjoint(keys):
        return _AutoChoice.SINCE_VERSION_2
    if ".parts[0].integrator.hessian" in keys:
        return _AutoChoice.DENSE
    # Of the steppers that go with L-BFGS, `auto` used the line search, which has no state.
    line_search = not any(key.startswith(".parts[0].stepper") for key in keys)
    return _AutoChoice.OLD_LBFGS if f"{_FIRST_CONTROL}.pairs" in keys and line_search else None


def _auto_chose_anew(stored: Collection[str], wanted: Collection[str]) -> bool:
    """Whether two schedule states differ by `auto`'s choice, and not by the user's `method`."""
    old, new = _auto_choice(stored), _auto_choice(wanted)
    if old is None or new in (None, _AutoChoice.OLD_LBFGS):
        return False
    return _AutoChoice.SINCE_VERSION_2 in (old, new)


def _shapes(arrays: Arrays) -> dict[str, tuple[int, ...]]:
    return {key: array.shape for key, array in arrays.items()}


def _zeros(like: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), like)


def _reset(like: _format.Relay, old: Arrays, x: PyTree) -> _format.Relay:
    """An uninitialised schedule state like `like`, with the `old` L-BFGS pairs if they fit."""
    blank = _zeros(like)
    blank = blank._replace(stage=np.full_like(blank.stage, _format.BLANK))
    template = quasi_newton.version_1_lbfgs(x)
    keys = key_paths(template, _FIRST_CONTROL)
    if not all(key in old for key in (".stage", *keys)):
        return blank
    lbfgs = jax.tree.unflatten(jax.tree.structure(template), [old[key] for key in keys])
    first, *rest = blank.parts
    if (control := quasi_newton.converted(lbfgs, first.control)) is None:
        return blank
    # A state that was itself still blank has no pairs to keep.
    stage = jnp.where(old[".stage"] == _format.BLANK, blank.stage, np.int32(_format.CARRIED))
    return blank._replace(stage=stage, parts=(first._replace(control=control), *rest))


def recover_key_paths(stored: PyTree, like: PyTree) -> dict[str, Any]:
    """The `key_paths` of a state stored as Orbax's dictionaries, or as a list of leaves."""
    if not isinstance(stored, Mapping | list | tuple):
        raise ValueError(
            "stored must be what Orbax restores without a target, or a list of leaves; got a "
            f"{type(stored).__name__}. For a file from ecco_jax.save, use load."
        )
    stored = jax.tree.map(lambda a: a if hasattr(a, "dtype") else np.asarray(a), stored)
    # The version is the last leaf of a `State`.
    leaf = stored.get("version") if isinstance(stored, Mapping) else next(reversed(stored), None)
    version = np.asarray(leaf if hasattr(leaf, "dtype") else None)
    if not np.issubdtype(version.dtype, np.integer):
        raise ValueError("stored has no version, so it is not a State. Pass only that part of it.")
    if isinstance(stored, Mapping):
        return match_by_path(stored, [*_version_1_templates(like), like])
    templates = _version_1_templates(like) if np.all(version == 1) else [like]
    return match_by_count(jax.tree.leaves(stored), [key_paths(each) for each in templates])


def _version_1_templates(like: PyTree) -> list[PyTree]:
    """Pytrees with each structure that version 1 may have used for the solve of `like`."""
    if like.violation is not None:
        return []
    _, schedule = _find_schedule(like)
    monitor = schedule.monitor._replace(ledger=None)
    schedules = [schedule._replace(monitor=monitor)]
    if _auto_choice(key_paths(schedule)) is _AutoChoice.SINCE_VERSION_2:
        control = quasi_newton.version_1_lbfgs(like.grad)
        lbfgs = _format.Parts(time_step=0, control=control, integrator=(), stepper=())
        dense = _format.Parts(
            time_step=0,
            control=(like.grad, 0),
            integrator=_format.Dense(hessian=0, stale=0, indefinite=0),
            stepper=_format.Caution(shrink=0, growth=0),
        )
        matrix_free = dense._replace(integrator=())
        choices = (dense,), (lbfgs,), (lbfgs, matrix_free)
        schedules = [_format.Relay(stage=0, monitor=monitor, parts=parts) for parts in choices]

    def with_schedule(new: _format.Relay) -> PyTree:
        return jax.tree.map(lambda n: new if _is_schedule(n) else n, like, is_leaf=_is_schedule)

    return list(map(with_schedule, schedules))


def components(path: jax.tree_util.KeyPath) -> tuple[str, ...]:
    return tuple(jax.tree_util.keystr((entry,), simple=True) for entry in path)


def match_by_path(stored: PyTree, templates: list[PyTree]) -> dict[str, Any]:
    """Orbax keeps each component of a path, but not whether it was a field, a key or an index."""
    paths = (path for template in templates for path, _ in jax.tree.leaves_with_path(template))
    known = {components(path): jax.tree_util.keystr(path) for path in paths}

    def name(parts: tuple[str, ...]) -> str:
        return known.get(parts) or "".join(f"[{p}]" if p.isdigit() else f".{p}" for p in parts)

    return {name(components(path)): leaf for path, leaf in jax.tree.leaves_with_path(stored)}


def match_by_count(leaves: list[Any], choices: list[Collection[str]]) -> dict[str, Any]:
    """Name the `leaves` after the first choice of key paths that has as many."""
    for keys in choices:
        if len(keys) == len(leaves):
            return dict(zip(keys, leaves, strict=True))
    counts = " or ".join(str(len(keys)) for keys in choices)
    raise ValueError(
        f"stored has {len(leaves)} leaves, and like has {counts} in that format. Pass init the "
        "same shapes, has_aux and method= as when the state was saved."
    )
