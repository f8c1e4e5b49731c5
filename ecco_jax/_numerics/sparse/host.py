"""General sparse LDLᵀ factorisation by qdldl, in float64, on the host. `general.py` calls it."""

import threading

import numpy as np
import qdldl
import scipy.sparse as sparse

from ecco_jax._numerics.sparse.entries import Entries


class HostSolver:
    """Solves with the matrix of `entries`. Calls behave as a pure function of their arguments.

    The ordering is computed once. The latest factor is reused while the values stay the same.

    Attributes:
        matrix: The upper triangle of the matrix that was last factored.
        positive_pivots: For each variable, whether its pivot was then positive.
    """

    def __init__(self, entries: Entries) -> None:
        size = entries.size
        entries = entries.renumbered(np.arange(size), size)
        # Sort the terms by position, and find the first term of each distinct entry.
        keys = entries.rows.astype(np.int64) * size + entries.columns
        order = np.argsort(keys, kind="stable")
        keys = keys[order]
        starts = np.flatnonzero(np.diff(keys, prepend=-1))
        # The lower triangle by rows is the upper one by columns, which qdldl takes.
        rows, columns = np.divmod(keys[starts], size)
        pointers = np.searchsorted(rows, np.arange(size + 1))
        self.matrix = sparse.csc_matrix(((rows == columns) * 1.0, columns, pointers), (size, size))
        self._diagonal = pointers[1:] - 1
        # Once its data are `right[self._rights]`, this matrix maps `left` to the distinct entries.
        term_pointers = np.r_[starts, len(keys)]
        self._assembly = sparse.csr_array(
            (np.zeros(len(keys)), entries.lefts[order], term_pointers)
        )
        self._rights = entries.rights[order].astype(np.intp)
        self._solver: qdldl.Solver | None = None
        self._factored_values: tuple[bytes, bytes] | None = None
        self.positive_pivots = np.zeros(size, bool)
        # One compiled solve may run on several threads or devices at once.
        self._lock = threading.Lock()

    def __call__(
        self, left: np.ndarray, right: np.ndarray, rhs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The solution and `Factor.positive_definite`. Leading axes are a batch."""
        batch = rhs.shape[:-2]
        left, right = (np.broadcast_to(each, (*batch, each.shape[-1])) for each in (left, right))
        solution = np.zeros(rhs.shape, rhs.dtype)
        positive_definite = np.ones(rhs.shape[:-1], bool)
        with self._lock, np.errstate(all="ignore"):
            # A member of a batch that needs no solve passes a zero right-hand side, and is skipped.
            for member in (index for index in np.ndindex(batch) if rhs[index].any()):
                solver = self.factorise(left[member], right[member])
                positive_definite[member] = self.positive_pivots
                for column in range(rhs.shape[-1]):
                    solution[member][:, column] = solver.solve(rhs[member][:, column])
        return solution, positive_definite

    def diagonal(self) -> np.ndarray:
        """The diagonal of `matrix`."""
        return self.matrix.data[self._diagonal]

    def factorise(self, left: np.ndarray, right: np.ndarray) -> qdldl.Solver:
        """The factor for these values. It changes with the next call, so hold a lock."""
        if self._solver is None:
            # Set up with the identity, since qdldl's constructor raises on a singular matrix.
            self._solver = qdldl.Solver(self.matrix, upper=True)
        if self._factored_values != (values := (left.tobytes(), right.tobytes())):
            self._factored_values = None
            np.take(right.astype(np.float64), self._rights, out=self._assembly.data, mode="clip")
            self.matrix.data = self._assembly @ left[: self._assembly.shape[1]].astype(np.float64)
            self._solver.update(self.matrix, upper=True)
            _, pivots, order = self._solver.factors()
            floor = np.finfo(float).eps * np.abs(self.diagonal()[order])
            # At a zero pivot qdldl stops silently and leaves old values, so none can be trusted.
            self.positive_pivots[order] = (pivots > floor) & pivots.all()
            self._factored_values = values
        return self._solver
