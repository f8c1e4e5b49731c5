"""Which way to factor a pattern."""

import numpy as np
import scipy.sparse as sparse
from scipy.sparse import csgraph

from ecco_jax._numerics.sparse import band, blocks, fill
from ecco_jax._numerics.sparse.border import Bordered
from ecco_jax._numerics.sparse.entries import Entries, Factoriser
from ecco_jax._numerics.sparse.general import General
from ecco_jax._numerics.sparse.tiles import Tiles

# Each gives a `Factoriser` for the patterns that it suits, and None for others. The first is taken.
_REGULAR = (blocks.fitted, band.fitted)
_WIDEST_BORDER = 32
# qdldl holds a float64 and an int64 for each entry of its factor.
_HOST_BYTES = 16
# A factorisation dearer than this takes qdldl about a minute.
_MOST_FLOPS = 5e10


class TooLarge(Exception):
    """No factor of this pattern is within the limits. The message says which one it passes."""


def choose(
    entries: Entries, auxiliary: int, itemsize: int, memory_limit: int
) -> tuple[Factoriser, np.ndarray]:
    """How to factor `entries`, and for each variable the number of its separate block.

    Args:
        auxiliary: So many variables near the end, and as many multipliers after them, have pivots
            of either sign, and go in a border.
    """
    graph, size = entries.graph(), entries.size
    labels = csgraph.connected_components(graph, directed=False)[1]
    if not auxiliary and (whole := _regular(entries, graph, itemsize, memory_limit)):
        return whole, labels
    degrees, forced = np.diff(graph.indptr), np.arange(size) >= size - 2 * auxiliary
    dense = (degrees > 4 * np.median(degrees)) & (degrees > min(64, size / 4)) & ~forced
    # qdldl deals with dense rows itself. They are taken out only if that leaves blocks or a band.
    if 0 < dense.sum() <= _WIDEST_BORDER:
        edge, places, core = _without(entries, dense | forced)
        if regular := _regular(core, core.graph(), itemsize, memory_limit):
            return Bordered(edge, places, regular, core.size, auxiliary), labels
    if not auxiliary:
        return _general(entries, graph, itemsize, memory_limit), labels
    edge, places, core = _without(entries, forced)
    limits = core.graph(), itemsize, memory_limit
    inner = _regular(core, *limits) or _general(core, *limits)
    return Bordered(edge, places, inner, core.size, auxiliary), labels


def _without(entries: Entries, border: np.ndarray) -> tuple[Entries, np.ndarray, Entries]:
    """With the `border` moved last: its terms, each variable's place, and the other terms."""
    places, size = np.argsort(np.argsort(border, kind="stable")), int(np.sum(~border))
    entries = entries.renumbered(places, entries.size)
    inside = entries.rows < size
    return entries.where(~inside), places, entries.where(inside)._replace(size=size)


def _regular(
    entries: Entries, graph: sparse.csr_array, itemsize: int, memory_limit: int
) -> Factoriser | None:
    """A factoriser that is made for patterns of this kind, if there is one."""
    for fitted in _REGULAR:
        if found := fitted(entries, graph):
            _check_memory(found.stored * itemsize, memory_limit)
            return found
    return None


def _general(
    entries: Entries, graph: sparse.csr_array, itemsize: int, memory_limit: int
) -> Factoriser:
    needed = fill.estimate(graph, fill.Fill(memory_limit / _HOST_BYTES, _MOST_FLOPS))
    _check_memory(needed.entries * _HOST_BYTES, memory_limit)
    if needed.flops > _MOST_FLOPS:
        raise TooLarge(f"a factorisation would take over {_MOST_FLOPS:.0e} multiplications")
    tiles = Tiles(entries, *fill.narrowest(graph))
    if tiles.stored * itemsize > memory_limit:
        return General(entries, needed, None)
    return tiles if tiles.flops < needed.flops else General(entries, needed, tiles)


def _check_memory(needed: float, memory_limit: int) -> None:
    if needed > memory_limit:
        raise TooLarge(
            f"a factor would take {needed:,.0f} bytes or more, and memory_limit is {memory_limit:,}"
        )
