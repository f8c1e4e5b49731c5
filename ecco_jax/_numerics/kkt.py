"""The linear system of a Newton step under constraints, and its dense solver.

    [ H + diag(a)   Jᵀ       ] [u]   [p]
    [ J             -diag(b) ] [v] = [q]

Its *inertia* is right if it has as many positive eigenvalues as H has rows, and the rest negative.
H + diag(a) is then positive definite along the constraints. No solver here pivots. Each factors a
regularised matrix, in float64 where the platform has it, and refines against the true one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ecco_jax._numerics import dense
from ecco_jax._numerics.devices import while_loop
from ecco_jax._numerics.matrices import DenseMatrix, Matrix
from ecco_jax._numerics.tree import max_abs, total
from ecco_jax._unstable.eligible import SMALL
from ecco_jax._unstable.float64 import in_float64

# The regularisation is eps to this power, or 1e-9 in float64. More would slow the refinement, and
# with less the rounding of JᵀJ/b would hide more of H.
REGULARISATION_POWER = 0.575
# Refinement ends after this many solves,
MAX_SOLVES = 6
# or when one leaves this share of the residual,
STAGNATION = 0.9
# or when the residual is this small beside the right-hand side.
REFINED = 1e-10
# JᵀJ/b is summed entry by entry, which a CPU kernel can hold, if it has at most this many parts
# of a size that suits one. Beyond that, a matrix product repays leaving the kernel.
_MAX_GRAM_PARTS = 4


class KKT(NamedTuple):
    """The matrix above.

    Attributes:
        primal: a.
        dual: b, which is not negative.
        stiffness: The typical size of each variable's row of H, which scales the regularisation.
        compliance: Likewise for each constraint: J² over the stiffness, summed along its row.
    """

    hessian: Matrix
    jacobian: Matrix
    primal: Array
    dual: Array
    stiffness: Array
    compliance: Array

    def times(self, vector: Array) -> Array:
        """The matrix times [u; v]."""
        u, v = jnp.split(vector, [len(self.primal)])
        top = self.hessian.times(u) + self.primal * u + self.jacobian.transposed_times(v)
        return jnp.concatenate([top, self.jacobian.times(u) - self.dual * v])

    def regularised_dual(self) -> Array:
        """The b of the matrix that is factored."""
        share = float(jnp.finfo(self.dual.dtype).eps) ** REGULARISATION_POWER
        return jnp.maximum(self.dual, share * self.compliance)

    def solve_condensed(self, solve: Callable[[Array], Array], rhs: Array) -> Array:
        """[u; v], from a `solve` with H + diag(a) + JᵀJ/b, where b is regularised.

        That matrix is positive definite exactly if the inertia is right.
        """
        dual = self.regularised_dual()

        def refine(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            solution, residual, size, solves, _ = carry
            p, q = jnp.split(residual, [len(self.primal)])
            u = solve(p + self.jacobian.transposed_times(q / dual))
            solution += jnp.concatenate([u, (self.jacobian.times(u) - q) / dual])
            residual = rhs - self.times(solution)
            left = max_abs(residual)
            # The first solve of an ill-conditioned system may raise the residual.
            shrank = (left < STAGNATION * size) | (solves == 0)
            more = shrank & (left > REFINED * max_abs(rhs)) & (solves + 1 < MAX_SOLVES)
            return solution, residual, left, solves + 1, more

        start = jnp.zeros_like(rhs), rhs, max_abs(rhs), jnp.int32(0), jnp.array(True)
        return while_loop(lambda carry: carry[-1], refine, start)[0]


def solve_dense(system: KKT, rhs: Array) -> tuple[Array, Array]:
    """[u; v] for `rhs` = [p; q], and whether the inertia is right."""
    arrays = system.hessian.values, system.jacobian.values, *system[2:]
    solution, right_inertia = in_float64(_solve_dense, rhs, *arrays)
    return solution, right_inertia


@jax.jit
def _solve_dense(rhs: Array, hessian: Array, jacobian: Array, *diagonals: Array) -> list[Array]:
    system = KKT(DenseMatrix(hessian), DenseMatrix(jacobian), *diagonals)
    weighted = jacobian / system.regularised_dual()[:, None]
    rows = (SMALL - 1) // hessian.size
    if len(jacobian) <= _MAX_GRAM_PARTS * rows:
        parts = (slice(first, first + rows) for first in range(0, len(jacobian), rows))
        gram = total(jnp.sum(weighted[k, :, None] * jacobian[k, None, :], 0) for k in parts)
    else:
        gram = dense.matmul(weighted.T, jacobian)
    solve, definite = dense.factor_definite(hessian + dense.diagonal(system.primal) + gram)
    return [system.solve_condensed(solve, rhs), definite]
