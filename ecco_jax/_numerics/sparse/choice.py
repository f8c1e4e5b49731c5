"""Picks the solver for a sparse pattern.

In order of preference: block diagonal, or a narrow band; one of those with a dense border; and then
dense tiles or a general sparse factorisation, whichever is estimated to be faster. On an
accelerator, the general one also takes the place of a band and of tiles.
"""

import numpy as np
import scipy.sparse as sparse
from scipy.sparse import csgraph

from ecco_jax._numerics.sparse import band, blocks, fill
from ecco_jax._numerics.sparse.border import Bordered
from ecco_jax._numerics.sparse.entries import Entries, Factoriser
from ecco_jax._numerics.sparse.general import General
from ecco_jax._numerics.sparse.tiles import Tiles
from ecco_jax._unstable.tracing import for_accelerator

# Each returns a `Factoriser` if the pattern suits it, and otherwise None. The first match is used.
_STRUCTURED = (blocks.if_suitable, band.if_suitable)
# A row counts as dense if it has this many times the entries of the median row,
_DENSE_OVER_MEDIAN = 4
# and also more than this many entries,
_DENSE_ENTRIES = 64
# or more than this fraction of all columns, if that is fewer.
_DENSE_FRACTION = 0.25
# The most dense rows in a border. Each costs a solve with the core.
_MAX_BORDER = 32
# qdldl holds a float64 and an int64 for each entry of its factor.
_HOST_BYTES = 16
# A factorisation with this many multiplications takes qdldl about a minute.
_MAX_FLOPS = 5e10


class TooLarge(Exception):
    """Every factorisation of this pattern exceeds a limit. The message says which."""


def choose(
    entries: Entries, auxiliary: int, itemsize: int, memory_limit: int
) -> tuple[Factoriser, np.ndarray]:
    """The solver for `entries`, and for each variable the number of its independent block.

    Args:
        auxiliary: The matrix ends in this many auxiliary variables, and then a Lagrange multiplier
            for each. Their pivots may have either sign, so they always go in a border.
        itemsize: The bytes of one number.
        memory_limit: The most bytes that the factor may take.
    """
    graph = entries.graph()
    labels = csgraph.connected_components(graph, directed=False)[1]
    if not auxiliary and (solver := _structured(entries, graph, itemsize, memory_limit)):
        return solver, labels
    degrees = np.diff(graph.indptr)
    is_auxiliary = np.arange(entries.size) >= entries.size - 2 * auxiliary
    long_row = min(_DENSE_ENTRIES, _DENSE_FRACTION * entries.size)
    dense = (
        (degrees > _DENSE_OVER_MEDIAN * np.median(degrees)) & (degrees > long_row) & ~is_auxiliary
    )
    # qdldl deals with dense rows itself. They are taken out only if that leaves blocks or a band.
    if 0 < dense.sum() <= _MAX_BORDER:
        border, positions, core = _split_border(entries, dense | is_auxiliary)
        if solver := _structured(core, core.graph(), itemsize, memory_limit):
            return Bordered(border, positions, solver, core.size, auxiliary), labels
    if not auxiliary:
        return _general(entries, graph, itemsize, memory_limit), labels
    border, positions, core = _split_border(entries, is_auxiliary)
    arguments = core, core.graph(), itemsize, memory_limit
    solver = _structured(*arguments) or _general(*arguments)
    return Bordered(border, positions, solver, core.size, auxiliary), labels


def _split_border(entries: Entries, in_border: np.ndarray) -> tuple[Entries, np.ndarray, Entries]:
    """Move the border last. Returns its terms, each variable's position, and the core's terms."""
    positions = np.argsort(np.argsort(in_border, kind="stable"))
    core_size = int(np.sum(~in_border))
    entries = entries.renumbered(positions, entries.size)
    in_core = entries.rows < core_size
    return entries.where(~in_core), positions, entries.where(in_core)._replace(size=core_size)


def _structured(
    entries: Entries, graph: sparse.csr_array, itemsize: int, memory_limit: int
) -> Factoriser | None:
    """The block diagonal or the band solver, if one suits the pattern."""
    for if_suitable in _STRUCTURED:
        if solver := if_suitable(entries, graph):
            check_memory(solver.stored * itemsize, memory_limit)
            return _for_this_device(solver, entries, memory_limit)
    return None


def _general(
    entries: Entries, graph: sparse.csr_array, itemsize: int, memory_limit: int
) -> Factoriser:
    """Dense tiles if they fit in memory and are faster, else the general sparse solver."""
    needed = affordable_fill(graph, memory_limit)
    tiles = Tiles(entries, *fill.band_ordering(graph))
    if tiles.stored * itemsize <= memory_limit and tiles.flops < needed.flops:
        return _for_this_device(tiles, entries, memory_limit)
    return General(entries, needed, memory_limit)


def _for_this_device(solver: Factoriser, entries: Entries, memory_limit: int) -> Factoriser:
    """A band and tiles are factored by long loops, which would leave an accelerator idle."""
    if for_accelerator() and isinstance(solver, band.Band | Tiles):
        return General(entries, fill.Fill(entries=solver.stored, flops=solver.flops), memory_limit)
    return solver


def affordable_fill(graph: sparse.csr_array, memory_limit: int) -> fill.Fill:
    """The size and cost of qdldl's factor. Raises `TooLarge` if either is over its limit."""
    needed = fill.estimate(graph, fill.Fill(entries=memory_limit / _HOST_BYTES, flops=_MAX_FLOPS))
    check_memory(needed.entries * _HOST_BYTES, memory_limit)
    if needed.flops > _MAX_FLOPS:
        raise TooLarge(f"a factorisation would take over {_MAX_FLOPS:.0e} multiplications")
    return needed


def check_memory(needed: float, memory_limit: int) -> None:
    """Raise `TooLarge` if a factor of this many bytes is over the limit."""
    if needed > memory_limit:
        raise TooLarge(
            f"a factor would take {needed:,.0f} bytes or more, and memory_limit is {memory_limit:,}"
        )
