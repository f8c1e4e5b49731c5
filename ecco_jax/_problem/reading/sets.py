"""For each entry of an array, the set of variables that it depends on; and a budget on them."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sparse

from ecco_jax._problem.reading.program import Unreadable

# An array with more entries than this for each variable is sampled before it is worked on.
_TALL = 32
# A variable that meets more others than this is not sparse.
_MOST_NEIGHBOURS = 400
# This many such variables still fit in the dense border of a factor.
_MOST_HUBS = 32
# A node of a solid mesh meets about this many variables. Those that meet more, and over this share
# of all, fill much of a factor: a fifth for a matrix factorisation where the busiest meet a tenth.
_MESH_NEIGHBOURS, _CROWDED_SHARE = 100, 1 / 16


@dataclasses.dataclass(frozen=True)
class Sets:
    """Entry k depends on the columns in row `index[k]` of `table`, whose row 0 is empty.

    So moving entries about costs only as much as moving `index`.
    """

    table: sparse.csr_array
    index: np.ndarray

    def at(self, index: np.ndarray) -> "Sets":
        """The same table under another index."""
        return Sets(self.table, np.asarray(index))

    def widths(self) -> np.ndarray:
        """The size of each set."""
        return np.diff(self.table.indptr)[self.index]

    def matrix(self) -> sparse.csr_array:
        """One row for each entry."""
        return self.table[self.index.ravel()]


def incidence(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    """The boolean matrix with these entries."""
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape)


def is_crowded(terms: Sequence[Sets], size: int) -> bool:
    """Whether many of `size` variables each meet very many others, as a network's weights do."""
    matrix = sparse.vstack([each.table[np.unique(each.index)] for each in terms], format="csr")
    busiest = np.argsort(-np.bincount(matrix.indices, minlength=size)[:size])[: _MOST_HUBS + 1]
    met = sparse.csr_array(matrix[:, busiest].T @ matrix)
    many = min(size / 4, max(_MESH_NEIGHBOURS, _CROWDED_SHARE * size), _MOST_NEIGHBOURS)
    return bool(np.diff(met.indptr).min() > many)


def _numbered(matrix: sparse.csr_array, shape: Sequence[int]) -> Sets:
    count, columns = matrix.shape
    starts = np.insert(matrix.indptr, 0, 0)
    table = sparse.csr_array((matrix.data, matrix.indices, starts), (count + 1, columns))
    return Sets(table, np.arange(1, count + 1, dtype=np.int32).reshape(shape))


class Space:
    """Makes sets of `columns` variables, and refuses before any would take too long to make."""

    def __init__(self, columns: int) -> None:
        self.columns = columns
        self._empty = sparse.csr_array((1, columns), dtype=bool)
        self._identity = _numbered(sparse.eye_array(columns, dtype=bool, format="csr"), [columns])

    def variables(self, first: int, shape: Sequence[int]) -> Sets:
        """An array whose entries are the variables from `first` on."""
        index = self._identity.index[first : first + int(np.prod(shape))]
        return self._identity.at(index.reshape(shape))

    def nothing(self, shape: Sequence[int]) -> Sets:
        """An array that depends on no variable."""
        return Sets(self._empty, np.broadcast_to(np.int32(0), shape))

    def afford(self, entries: int, members: float) -> None:
        """Refuse an array of so many `entries` whose sets have so many `members` in all."""
        most = min(2**18 + 128 * self.columns + 16 * entries, 2**25 + 32 * self.columns)
        if members > most or entries > max(2**23, _TALL * self.columns):
            raise Unreadable("couples too many variables")

    def together(self, parts: Sequence[Sets]) -> tuple[sparse.csr_array, list[np.ndarray]]:
        """One table for all the `parts`, and the index of each in it."""
        tables = {id(part.table): part.table for part in parts if part.table.nnz}
        if len(tables) <= 1:
            indices = [part.index if part.table.nnz else part.index * 0 for part in parts]
            return next(iter(tables.values()), self._empty), indices
        # Rows that nothing points to any more would pile up.
        parts = [
            _numbered(p.matrix(), p.index.shape) if p.index.size < p.table.shape[0] // 2 else p
            for p in parts
        ]
        tables = {id(part.table): part.table for part in parts}
        sizes = [table.shape[0] for table in tables.values()]
        offsets = dict(zip(tables, np.cumsum([0, *sizes[:-1]]).tolist(), strict=True))
        indices = [np.asarray(part.index + offsets[id(part.table)]) for part in parts]
        return sparse.vstack(list(tables.values()), format="csr"), indices

    def union(self, parts: Sequence[Sets], shape: Sequence[int]) -> Sets:
        """The union, entry by entry, of arrays that broadcast to `shape`."""
        distinct = {(id(p.table), id(p.index)): p for p in parts if p.table.nnz}.values()
        parts = [part.at(np.broadcast_to(part.index, shape)) for part in distinct]
        if len(parts) <= 1:
            return parts[0] if parts else self.nothing(shape)
        entries = parts[0].index.size
        self.afford(entries, 0)
        if entries > _TALL * self.columns and entries > 2**16:
            self._sample(parts)
        self.afford(entries, max(part.widths().sum() for part in parts))
        return _numbered(sum((part.matrix() for part in parts[1:]), parts[0].matrix()), shape)

    def _sample(self, parts: Sequence[Sets]) -> None:
        """Refuse all pairs of many things: each set is small, but every variable meets all."""
        for share in 0.31, 0.73:
            probe = np.arange(self.columns) == int(share * self.columns)
            holds = np.nonzero(np.logical_or.reduce([(p.table @ probe)[p.index] for p in parts]))
            met = [part.table[np.unique(part.index[holds])].indices for part in parts]
            if len(np.unique(np.concatenate(met))) <= _MOST_NEIGHBOURS:
                return
        raise Unreadable("pairs every variable with very many others")

    def collect(
        self, part: Sets, sources: np.ndarray, targets: np.ndarray, shape: Sequence[int]
    ) -> Sets:
        """Each of the flat `targets` gets the set in that row, among `sources`, of `part.table`."""
        sources, targets = (array.ravel() for array in np.broadcast_arrays(sources, targets))
        entries = int(np.prod(shape))
        self.afford(max(entries, sources.size), np.diff(part.table.indptr)[sources].sum() / 4)
        matrix = incidence(targets, sources, (entries, part.table.shape[0])) @ part.table
        self.afford(entries, matrix.nnz)
        return _numbered(matrix, shape)

    def reduce(self, part: Sets, axes: Sequence[int]) -> Sets:
        """The union along `axes`, which are kept with length 1."""
        shape = [1 if axis in axes else length for axis, length in enumerate(part.index.shape)]
        if not part.table.nnz:
            return self.nothing(shape)
        self.afford(part.index.size, 0)
        return self.collect(
            part, part.index, np.arange(np.prod(shape, dtype=int)).reshape(shape), shape
        )

    def mix(self, pattern: sparse.csr_array, part: Sets, shape: Sequence[int]) -> Sets:
        """`pattern` times `part`, along the last axis of `part`."""
        rows, columns = pattern.nonzero()
        count = int(np.prod(part.index.shape[:-1]))
        self.afford(count * pattern.shape[0], count * len(rows) / 4)
        targets = np.arange(count)[:, None] * pattern.shape[0] + rows
        return self.collect(part, part.index.reshape(count, -1)[:, columns], targets, shape)
