"""Finds the program of a call: the last one if nothing has changed, else one that is the same.

A function is traced again whenever something that it can read may have changed. Its data then
become arguments, and the rest is looked up by its fingerprint. A program and all that was compiled
for it are kept while a function that gave it lives, or while it is among the latest few.
"""

import collections
import dataclasses
import threading
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ecco_jax._numerics.tree import PyTree
from ecco_jax._problem.partition import Skeleton
from ecco_jax._problem.reuse import data
from ecco_jax._problem.reuse.fingerprint import fingerprint
from ecco_jax._problem.reuse.snapshot import Snapshot, content
from ecco_jax._problem.traced import Traced, trace

_MOST_RECENT = 8
_MOST_MEMOS = 64
# A program is compiled for this many sets of indices in `args`, and then once for all others. That
# serves a few meshes of one size, and bounds the wait of a caller who draws new ones at every call.
_MOST_PINNED = 3


@dataclasses.dataclass(frozen=True)
class Pinned:
    """Arguments that one compiled solve takes as constants, by their places among the constants."""

    key: Hashable = ()
    values: dict[int, np.ndarray] = dataclasses.field(default_factory=dict, compare=False)


@dataclasses.dataclass(eq=False)
class Shared:
    """A program, its built-in constants, and what was made for it.

    Attributes:
        traced: The latest caller's trace. JAX runs custom rules late, and those of an earlier
            caller may have changed by then.
        callbacks: That caller's callbacks.
        compiled_in: The callbacks of each caller that something was compiled for.
        built_in: For each constant, its value, or None if it is an argument.
        inert: For each constant, whether it is an argument that has no derivative.
        kept: What was made for the program, and is to be freed with it.
        alone: It is part of an enclosing program, or only explained, so indices cost nothing.
        worth_pinning: For the places of the concrete index arrays, what the first ones showed.
        pinned: The keys of the indices that have a compiled solve of their own.
    """

    traced: Traced
    built_in: list[Any]
    inert: list[bool]
    callbacks: tuple[object, ...] = ()
    compiled_in: list[tuple[object, ...]] = dataclasses.field(default_factory=list)
    kept: dict[Hashable, Any] = dataclasses.field(default_factory=dict)
    alone: bool = False
    worth_pinning: dict[Hashable, set[int]] = dataclasses.field(default_factory=dict)
    pinned: set[Hashable] = dataclasses.field(default_factory=set)

    def serve(self, traced: Traced, callbacks: tuple[object, ...]) -> bool:
        """Turn to a caller with the same operations, if its callbacks act as those in use do."""
        if any(each != callbacks for each in self.compiled_in):
            return False
        if traced.mode is None:
            traced.mode = self.traced.mode
        self.traced, self.callbacks = traced, callbacks
        return True

    def for_compiling(self) -> Traced:
        """The trace, whose callbacks are in use from now on."""
        if self.callbacks:
            self.compiled_in.append(self.callbacks)
        return self.traced

    def pin(self, x: list[Any], constants: list[Any]) -> Pinned:
        """The integer arrays among the given `constants` that this call's pattern may rest on."""
        given = self.traced.given
        indices = tuple(k for k in range(given) if _may_be_indices(constants[k]))
        if not indices:
            return Pinned()
        if self.alone or indices not in self.worth_pinning:
            known = [k for k in range(given, len(constants)) if _is_at_hand(constants[k])]
            worth = data.worth_pinning(self.traced, x, constants, known, indices)
            self.worth_pinning[indices] = worth
        values = {
            k: np.array(constants[k], jax.typeof(constants[k]).dtype)
            for k in sorted(self.worth_pinning[indices])
            if self.built_in[k] is None and _is_at_hand(constants[k])
        }
        pinned = Pinned(tuple((k, content(each)) for k, each in values.items()), values)
        with _lock:
            if len(self.pinned) < _MOST_PINNED:
                self.pinned.add(pinned.key)
        return pinned if self.alone or pinned.key in self.pinned else Pinned()


def _is_at_hand(constant: Any) -> bool:
    """Whether NumPy can take a constant, without gathering it from several devices."""
    if isinstance(constant, jax.core.Tracer):
        return False
    if isinstance(constant, jax.Array):
        is_key = jax.dtypes.issubdtype(constant.dtype, jax.dtypes.extended)
        return not is_key and constant.is_fully_addressable and len(constant.devices()) == 1
    return isinstance(constant, np.ndarray | np.generic)


def _may_be_indices(constant: Any) -> bool:
    return _is_at_hand(constant) and constant.ndim > 0 and constant.dtype.kind in "iu"


class Lease:
    """Keeps what was compiled for `shared`. JAX's caches hold that, so it cannot free itself."""

    def __init__(self, shared: Shared) -> None:
        self.shared = shared
        weakref.finalize(self, shared.kept.clear)


class Found(NamedTuple):
    """A program, and the values of those of its arguments that the function closed over."""

    lease: Lease
    closed: list[Any]
    traced: Traced
    callbacks: tuple[object, ...]


class _Memo(NamedTuple):
    snapshot: Snapshot
    found: Found
    owner: object


_lock = threading.RLock()
_programs: weakref.WeakValueDictionary[Hashable, Lease] = weakref.WeakValueDictionary()
_recent: collections.deque[Lease] = collections.deque(maxlen=_MOST_RECENT)
_surveyed: dict[Hashable, set[int]] = {}
_memos: dict[Hashable, _Memo] = {}


@jax.tree_util.register_static
class _Context:
    """Stands for the types of some arrays, and for every setting of JAX that bears on a trace."""


@jax.jit
def _context(*_: object) -> _Context:
    return _Context()


def _is_staged() -> bool:
    """Whether the caller is itself being traced into a program, as under `jit`."""
    return isinstance(jax.lax.stop_gradient(np.float32(0)), jax.core.Tracer)


def find(
    fun: Callable[[PyTree, list[Any]], Any],
    x: PyTree,
    arrays: list[Any],
    has_aux: bool,
    *,
    skeletons: Sequence[Skeleton],
    owner: object,
    patterns: bool,
    alone: bool = False,
) -> Found:
    """The program of `fun(x, arrays)`.

    Args:
        skeletons: All that `fun` is made of, besides `arrays`.
        owner: The user's function. Nothing is remembered of it once it is gone.
        patterns: The solve will look for sparsity. One that is differentiated always may.
        alone: Share with no other function, and build in all that `fun` closes over.
    """
    leaves, structure = jax.tree.flatten(x)
    # An enclosing program is compiled whole, so there is nothing to gain by sharing.
    alone = alone or _is_staged()
    moving = tuple(isinstance(each, jax.core.Tracer) for each in arrays)
    key = id(owner), _context.eval_shape(leaves, arrays), has_aux, patterns, alone, moving
    roots = [structure, *(part for each in skeletons for part in (each.structure, each.leaves))]
    if (memo := _memos.get(key)) is not None and memo.snapshot.matches(Snapshot(roots)):
        found = memo.found
        if found.lease.shared.serve(found.traced, found.callbacks):
            return found
    traced, constants = trace(fun, x, arrays, has_aux)
    if alone:
        built_in = [_if_concrete(each) for each in constants[len(arrays) :]]
        inert = [False] * len(constants)
        lease = Lease(Shared(traced, [None] * len(arrays) + built_in, inert, alone=True))
    else:
        traced, constants = data.numbers_as_constants(traced, constants)
        lease = _share(traced, leaves, constants, len(arrays), patterns)
    pairs = list(zip(constants, lease.shared.built_in, strict=True))[len(arrays) :]
    closed = [_as_argument(each) for each, built_in in pairs if built_in is None]
    found = Found(lease, closed, traced, lease.shared.callbacks)
    if not any(isinstance(each, jax.core.Tracer) for each in found.closed):
        # It is taken after the trace, since a function may well note that it has been called.
        _remember(key, Snapshot(roots), found, owner)
    return found


def _if_concrete(constant: Any) -> Any:
    return None if isinstance(constant, jax.core.Tracer) else constant


def own(leaf: Any) -> Any:
    """`leaf`, safe from later changes. JAX may read a NumPy array after the call has returned."""
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


def _as_argument(constant: Any) -> Any:
    return constant if isinstance(constant, jax.Array) else jax.device_put(own(constant))


def _share(traced: Traced, x: list[Any], constants: list[Any], given: int, patterns: bool) -> Lease:
    """The lease of a program like this one. The first `given` constants are always arguments."""
    tracers = tuple(isinstance(each, jax.core.Tracer) for each in constants)
    known = [k for k in range(given, len(constants)) if not tracers[k]]
    outline = fingerprint(traced, x, constants)
    patterns = patterns or (any(tracers) and sum(leaf.size for leaf in x) > 256)
    kept = {k for k in known if not data.can_be_passed(constants[k])}
    if known and patterns:
        values = outline.operations, tuple((k, _identity(constants[k])) for k in known)
        if (relied := _surveyed.get(values)) is None:
            relied = data.relied_on(traced, x, constants, known, True)
            _put(_surveyed, values, relied, _MOST_RECENT)
        kept |= relied
    elif known:
        kept |= data.relied_on(traced, x, constants, known, False)
    key = outline, tuple(known), tuple((k, _identity(constants[k])) for k in sorted(kept))
    with _lock:
        lease = _programs.get(key)
        if lease is None or not lease.shared.serve(traced, outline.callbacks):
            built_in = [own(each) if k in kept else None for k, each in enumerate(constants)]
            inert = [k in known and k not in kept for k in range(len(constants))]
            lease = _programs[key] = Lease(Shared(traced, built_in, inert, outline.callbacks))
        if lease in _recent:
            _recent.remove(lease)
        _recent.append(lease)
    return lease


def _identity(constant: Any) -> Hashable:
    """Equal for constants with the same bits. One that cannot be read is only equal to itself."""
    plain = isinstance(constant, np.ndarray | np.generic)
    readable = plain or (isinstance(constant, jax.Array) and constant.is_fully_addressable)
    return content(constant) if readable else id(constant)


def _put(table: dict[Hashable, Any], key: Hashable, value: object, most: int) -> None:
    with _lock:
        table.pop(key, None)
        table[key] = value
        for old in list(table)[:-most]:
            table.pop(old, None)


def _remember(key: Hashable, snapshot: Snapshot, found: Found, owner: object) -> None:
    if not snapshot.complete:
        return
    try:
        watch: object = weakref.ref(owner, lambda _, memos=_memos: memos.pop(key, None))  # type: ignore[misc]
    except TypeError:
        watch = None
    _put(_memos, key, _Memo(snapshot, found, watch), _MOST_MEMOS)
