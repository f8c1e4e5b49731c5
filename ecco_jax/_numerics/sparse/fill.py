"""What a sparse Cholesky factor will hold and cost, found before any is formed.

qdldl orders, allocates and factors in one call, which on the wrong pattern takes hours. SuperLU's
minimum-degree order is close to its own, and the counts follow from the elimination tree, as in
Gilbert, Ng and Peyton (1994).
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spilu


class Fill(NamedTuple):
    """The entries of a factor, and the multiplications that make it."""

    entries: float
    flops: float


def estimate(graph: sparse.csr_array, most: Fill) -> Fill:
    """The fill of a symmetric pattern; if that is past `most`, perhaps only a lower bound."""
    size = graph.shape[0]
    # Like qdldl, leave dense rows to the end. Each then fills at most a whole row.
    kept = np.flatnonzero(np.diff(graph.indptr) <= max(16, 10 * math.sqrt(size)))
    graph, dense = graph[kept][:, kept], size - len(kept)
    if not len(kept):
        return Fill(size**2 / 2, size**3 / 6)
    order = csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)[::-1]
    # Ordering a graph with no small separators takes quadratic time, so growing parts of a wide
    # one are tried first. No part of a graph needs more fill than the whole.
    parts = [len(kept)]
    if bandwidth(graph, np.argsort(order)) > 5000:
        parts = (
            np.geomspace(4000, len(kept), int(math.log(len(kept) / 4000, 1.3)) + 2).round().tolist()
        )
    for part in parts:
        chosen = np.sort(order[: int(part)])
        counts = _column_counts(_reordered(graph[chosen][:, chosen])) + float(dense)
        fill = Fill(counts.sum() + dense**2 / 2, counts @ counts / 2 + dense**3 / 6)
        if fill.entries > most.entries or fill.flops > most.flops:
            break
    return fill


def bandwidth(graph: sparse.csr_array, places: np.ndarray) -> int:
    """The half-width of the band, once variable i is moved to `places[i]`."""
    rows, columns = graph.nonzero()
    return int(np.abs(places[rows] - places[columns]).max(initial=0))


def narrowest(graph: sparse.csr_array) -> tuple[np.ndarray, int]:
    """Places for the variables that make a narrow band, and its half-width."""
    orders = np.arange(graph.shape[0]), csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)
    bands = [(places, bandwidth(graph, places)) for places in map(np.argsort, orders)]
    return min(bands, key=lambda band: band[1])


def _reordered(graph: sparse.csr_array) -> sparse.csr_array:
    # An incomplete factorisation that drops everything costs no more than its ordering.
    faint = sparse.csc_array(graph * 1e-12 + sparse.eye_array(graph.shape[0]))
    faint.indices, faint.indptr = faint.indices.astype(np.intc), faint.indptr.astype(np.intc)
    settings = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "relax": 1, "panel_size": 1}
    order = np.argsort(spilu(faint, 0.5, 1, options={"SymmetricMode": True}, **settings).perm_c)
    return graph[order][:, order]


def _parents(lower: sparse.csr_array) -> np.ndarray:
    """The elimination tree, under one more node that is the parent of every root."""
    size = lower.shape[0]
    # A spanning forest that prefers early rows has the same tree, and far fewer edges to walk.
    weights = np.repeat(np.arange(1.0, size + 1), np.diff(lower.indptr))
    indices, starts = lower.indices.astype(np.intc), lower.indptr.astype(np.intc)
    forest = csgraph.minimum_spanning_tree(
        sparse.csr_array((weights, indices, starts), lower.shape)
    )
    edges = np.sort(forest.nonzero(), axis=0)
    parents, ancestors = [size] * (size + 1), list(range(size))
    for node, row in edges[:, np.argsort(edges[1], kind="stable")].T.tolist():
        while ancestors[node] != node:
            ancestors[node], node = row, ancestors[node]
        parents[node] = ancestors[node] = row
    return np.array(parents)


def _column_counts(graph: sparse.csr_array) -> np.ndarray:
    """The entries in each column of the factor, in the order given.

    Row i of the factor is the union of the paths from its entries up to i. Marks of +1 at those
    entries, and of -1 where paths meet and above i, sum over a subtree to 1 exactly on that union.
    """
    size, lower = graph.shape[0], sparse.tril(graph, -1, "csr")
    parents = _parents(lower)
    spans, first, above = [1] * (size + 1), [0] * (size + 1), parents.tolist()
    for node in range(size):
        first[node] = spans[above[node]]
        spans[above[node]] += spans[node]
    for node in reversed(range(size)):
        first[node] += first[above[node]]
    begin, end = np.array(first), np.add(first, spans)  # Each subtree's range in a preorder.

    rows, columns = (lower + sparse.eye_array(size, dtype=bool)).nonzero()
    order = np.argsort(rows.astype(np.int64) * (size + 1) + begin[columns])
    rows, columns = rows[order], columns[order]
    same_row = rows[1:] == rows[:-1]
    meeting, later = columns[:-1][same_row], begin[columns[1:][same_row]]
    jumps, apart = [parents], end[meeting] <= later
    while (jumps[-1] < size).any():
        jumps.append(jumps[-1][jumps[-1]])
    climbing, later = meeting[apart], later[apart]
    for jump in reversed(jumps):
        climbing = np.where(end[jump[climbing]] <= later, jump[climbing], climbing)
    meeting[apart] = parents[climbing]

    def marks(nodes: np.ndarray) -> np.ndarray:
        return np.bincount(begin[nodes] + 1, minlength=size + 2)

    sums = np.cumsum(marks(columns) - marks(meeting) - marks(parents[:size]))
    return (sums[end] - sums[begin])[:size]
