"""The sparse solver of `_numerics.kkt`: by qdldl on a CPU, and inside XLA everywhere else.

qdldl factors the whole matrix as L D Lᵀ, and the signs of D give the inertia. `Dissection` has only
Cholesky's factorisation, so it takes the condensed matrix H + diag(a) + JᵀJ/b.
"""

import functools
import threading

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sparse
from jax import Array

from ecco_jax._numerics import dense
from ecco_jax._numerics.devices import vary, varying_axes
from ecco_jax._numerics.kkt import KKT, MAX_SOLVES, REFINED, REGULARISATION_POWER, STAGNATION
from ecco_jax._numerics.matrices import Pattern, SparseMatrix
from ecco_jax._numerics.sparse import choice
from ecco_jax._numerics.sparse.dissection import Dissection
from ecco_jax._numerics.sparse.entries import Entries, gram_entries, take
from ecco_jax._numerics.sparse.host import HostSolver
from ecco_jax._unstable import host_solve
from ecco_jax._unstable.float64 import in_float64
from ecco_jax._unstable.tracing import for_accelerator

# A row of J with more entries than this would put a large dense block into JᵀJ.
_LONG_ROW = 256
# Up to this many such rows are added by the Woodbury identity. Each costs a solve.
_MAX_LONG_ROWS = 32


class SparseKKT:
    """Solves the systems whose H, with both triangles, and J have these patterns.

    It is also the `LinearSystem` that `host_solve` runs. There `left` holds the entries of H and J,
    then a and -b; and `right` holds the stiffness and the compliance.

    Raises:
        choice.TooLarge: The factor would not fit in `memory_limit`, or would take too long.
    """

    def __init__(self, hessian: Pattern, jacobian: Pattern, memory_limit: int) -> None:
        self._hessian, self._jacobian, self._memory_limit = hessian, jacobian, memory_limit
        m, n = self._m, self._n = jacobian.shape
        diagonal = np.arange(n + m)
        rows = np.r_[hessian.rows, n + jacobian.rows, diagonal]
        columns = np.r_[hessian.columns, jacobian.columns, diagonal]
        terms = np.arange(len(rows))
        whole = Entries(n + m, rows, columns, lefts=terms, rights=np.zeros_like(terms))
        self._whole = whole.where(rows >= columns)
        self.fill = choice.affordable_fill(self._whole.graph(), memory_limit)
        self._lock = threading.Lock()
        self._in_float64 = jax.jit(self._solve_condensed)

    @property
    def summary(self) -> str:
        """What it does, for `explain`."""
        if for_accelerator():
            return f"the condensed matrix, by {self._condensed[0].summary}"
        return f"a sparse factor of about {self.fill.entries:,.0f} entries, by qdldl on a CPU"

    def __call__(self, system: KKT, rhs: Array) -> tuple[Array, Array]:
        """[u; v] for `rhs` = [p; q], and whether the inertia is right."""
        values = system.hessian.values, system.jacobian.values, system.primal, -system.dual
        scales = system.stiffness, system.compliance
        operands = jnp.concatenate(values), jnp.concatenate(scales), rhs[:, None]
        if for_accelerator():
            solution, flags = self.solve_in_xla(*operands)
        else:
            solution, flags = host_solve.solve(*vary(operands, varying_axes(operands)), system=self)
        return solution[:, 0], flags[0]

    def _system(self, left: Array, right: Array) -> KKT:
        ends = np.cumsum([len(self._hessian.rows), len(self._jacobian.rows), self._n])
        hessian, jacobian, primal, negative_dual = jnp.split(left, ends)
        return KKT(
            hessian=SparseMatrix(hessian, self._hessian),
            jacobian=SparseMatrix(jacobian, self._jacobian),
            primal=primal,
            dual=-negative_dual,
            stiffness=right[: self._n],
            compliance=right[self._n :],
        )

    def multiply(self, left: Array, right: Array, columns: Array) -> Array:
        return jax.vmap(self._system(left, right).times, 1, 1)(columns)

    @functools.cached_property
    def _qdldl(self) -> HostSolver:
        return HostSolver(self._whole)

    def solve_on_host(
        self, left: np.ndarray, right: np.ndarray, rhs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        batch = rhs.shape[:-2]
        left, right = (np.broadcast_to(each, (*batch, each.shape[-1])) for each in (left, right))
        solution, flags = np.zeros(rhs.shape, rhs.dtype), np.zeros(rhs.shape[:-1], bool)
        with self._lock, np.errstate(all="ignore"):
            for k in np.ndindex(batch):
                operands = (each.astype(float) for each in (left[k], right[k], rhs[k][:, 0]))
                solution[k][:, 0], flags[k] = self._solve_whole(*operands)
        return solution, flags

    def _solve_whole(
        self, values: np.ndarray, scales: np.ndarray, rhs: np.ndarray
    ) -> tuple[np.ndarray, bool]:
        n, diagonal = self._n, values[-len(rhs) :]
        # A variable that enters only linearly may be eliminated first, so a is regularised too.
        shift = np.finfo(float).eps ** REGULARISATION_POWER * scales
        shift[n:] = np.minimum(-shift[n:] - diagonal[n:], 0)
        diagonal += shift
        factor = self._qdldl.factorise(values, np.ones(1))
        solution, residual, size = np.zeros_like(rhs), rhs, np.inf
        if np.count_nonzero(self._qdldl.positive_pivots) != n:
            return solution, False
        upper, lower, enough = self._qdldl.matrix, self._qdldl.matrix.T, REFINED * np.abs(rhs).max()
        # The triangle and its transpose count the diagonal twice.
        excess = shift + self._qdldl.diagonal()
        for _ in range(MAX_SOLVES):
            solution += factor.solve(residual)
            residual = rhs - (upper @ solution + lower @ solution - excess * solution)
            before, size = size, np.abs(residual).max()
            if not enough < size < STAGNATION * before:
                break
        return solution, True

    @functools.cached_property
    def _condensed(self) -> tuple[Dissection, np.ndarray]:
        """The solver for the condensed matrix without the long rows of J; and those rows."""
        hessian, jacobian = self._hessian, self._jacobian
        widths = np.bincount(jacobian.rows, minlength=self._m).astype(np.int64)
        longest = np.argsort(-widths, kind="stable")[:_MAX_LONG_ROWS]
        long = longest[widths[longest] > _LONG_ROW]
        widths[long] = 0
        choice.check_memory(4 * float(widths @ widths), self._memory_limit)
        kept = np.flatnonzero(widths[jacobian.rows])
        kept = kept[np.argsort(jacobian.rows[kept], kind="stable")]
        starts = np.r_[0, np.cumsum(widths)]
        short = sparse.csr_array((kept, jacobian.columns[kept], starts), jacobian.shape)
        rows, columns, lefts, rights = gram_entries(short, np.arange(self._m))
        # In `left`, H and a follow J/b. Each is multiplied by the 1 that follows J in `right`.
        own, after = np.arange(len(hessian.rows) + self._n), len(jacobian.rows)
        entries = Entries(
            size=self._n,
            rows=np.r_[rows, hessian.rows, np.arange(self._n)],
            columns=np.r_[columns, hessian.columns, np.arange(self._n)],
            lefts=np.r_[kept[lefts], after + own],
            rights=np.r_[kept[rights], np.full_like(own, after)],
        )
        solver = Dissection(entries.where(entries.rows >= entries.columns))
        choice.check_memory(8 * solver.stored, self._memory_limit)
        return solver, long

    def solve_in_xla(self, left: Array, right: Array, rhs: Array) -> tuple[Array, Array]:
        solution, definite = in_float64(self._in_float64, left, right, rhs[:, 0])
        return solution[:, None], jnp.broadcast_to(definite, solution.shape)

    def _solve_condensed(self, left: Array, right: Array, rhs: Array) -> list[Array]:
        solver, long = self._condensed
        system = self._system(left, right)
        dual, jacobian = system.regularised_dual(), system.jacobian
        weighted = jacobian.values / take(dual, self._jacobian.rows)
        left = jnp.concatenate([weighted, system.hessian.values, system.primal])
        right = jnp.concatenate([jacobian.values, jnp.ones_like(dual[:1])])
        # With no long row this is one column that nothing reads, so XLA drops its solve.
        units = np.arange(self._m) == (long if len(long) else np.zeros(1))[:, None]
        border = jax.vmap(jacobian.transposed_times, 0, 1)(jnp.asarray(units, dual.dtype))
        factor = solver.factor(left, right, border)

        def solve(rhs: Array) -> Array:
            u = factor.solve(rhs[:, None])[:, 0]
            if not len(long):
                return u
            schur = dense.matmul(border.T, factor.solution) + dense.diagonal(take(dual, long))
            v = dense.solve_definite(schur, dense.matmul(u, border))
            return u - dense.matmul(factor.solution, v)

        return [system.solve_condensed(solve, rhs), jnp.all(factor.positive_definite)]
