"""Groups of columns that one product can find together, because no row holds two of a group."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse


class Colouring(NamedTuple):
    """Entry k of a matrix is at `(rows[k], columns[k])`. It is entry `rows[k]` of the matrix's
    product with the vector that has ones wherever `colours` equals `colours[columns[k]]`."""

    colours: np.ndarray
    rows: np.ndarray
    columns: np.ndarray

    @property
    def count(self) -> int:  # type: ignore[override]
        """How many products find the whole matrix."""
        return int(self.colours.max(initial=-1)) + 1


def _greedy(pattern: sparse.csr_array) -> np.ndarray:
    """The least colour for each column in turn, or -1 for an empty one."""
    by_column = pattern.tocsc()
    starts, rows = by_column.indptr.tolist(), by_column.indices.tolist()
    colours, used = [-1] * pattern.shape[1], [0] * pattern.shape[0]  # A bit for each colour.
    for column in np.flatnonzero(np.diff(by_column.indptr)).tolist():
        own, taken = rows[starts[column] : starts[column + 1]], 0
        for row in own:
            taken |= used[row]
        free = ~taken & (taken + 1)
        for row in own:
            used[row] |= free
        colours[column] = free.bit_length() - 1
    return np.array(colours, np.int32)


def colour_columns(pattern: sparse.csr_array) -> Colouring:
    """For any matrix. The entries come row by row."""
    return Colouring(_greedy(pattern), *pattern.nonzero())


def hubs(pattern: sparse.csr_array) -> tuple[np.ndarray, int]:
    """The rows of a symmetric matrix to colour apart, and a lower bound on the colours then."""
    degrees, counting = np.diff(pattern.indptr), pattern.astype(np.int32)
    best = np.zeros(len(degrees), bool), int(degrees.max())
    for threshold in 2 ** np.arange(int(degrees.max()).bit_length())[::-1]:
        hub = degrees > threshold
        met = counting @ hub.astype(np.int32)
        if (fewest := int(met.max() + (degrees - met)[~hub].max(initial=0))) < 0.8 * best[1]:
            best = hub, fewest
    return best


def colour_symmetric(pattern: sparse.csr_array, hub: np.ndarray) -> Colouring:
    """For one triangle of a symmetric matrix.

    A dense row would give every column a colour of its own. So the rows of hubs are read from their
    columns instead, and the other columns are coloured as if those rows were not there.
    """
    rest, colours = np.flatnonzero(~hub), np.empty(len(hub), np.int32)
    colours[rest] = _greedy(pattern[rest][:, rest])
    own = _greedy(pattern[:, np.flatnonzero(hub)])
    colours[hub] = np.where(own < 0, -1, own + colours[rest].max(initial=-1) + 1)
    rows, columns = pattern.nonzero()
    kept = np.where(hub[rows] == hub[columns], rows >= columns, hub[columns])
    return Colouring(colours, rows[kept], columns[kept])
