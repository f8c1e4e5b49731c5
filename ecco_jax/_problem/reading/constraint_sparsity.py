"""The sparse Jacobian J of the constraints, and the sparse Hessian H of the Lagrangian."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sparse
from jax import Array

from ecco_jax._numerics.devices import vary, varying_axes
from ecco_jax._numerics.matrices import Pattern, SparseMatrix
from ecco_jax._numerics.sparse import colouring
from ecco_jax._numerics.sparse.entries import take
from ecco_jax._numerics.sparse.kkt import SparseKKT
from ecco_jax._problem.reading.program import NoStructure
from ecco_jax._problem.reading.sparse_jacobian import SparseJacobian
from ecco_jax._problem.reading.survey import max_row_length

# Reverse mode adds to the program, so it is used only if it cuts the products to this fraction.
_REQUIRED_SAVING = 0.5


class ConstraintSparsity:
    """The patterns of `outputs(x, constants)`, which gives f and the vector of constraints c.

    Attributes:
        solve: The solver of their Newton systems.
        jacobian_products: The number of products that give J.
        hessian_products: Likewise for H.

    Raises:
        NoStructure: J or H is dense.
        choice.TooLarge: They are sparse, but their factor would be too large.
    """

    def __init__(
        self,
        outputs: Callable[[Array, Any], tuple[Array, Array]],
        x: Array,
        constants: Any,
        memory_limit: int,
    ) -> None:
        def gradient(x: Array, extras: Any) -> Array:
            constants, weights = extras
            return jax.vjp(lambda x: outputs(x, constants), x)[1](weights)[0]

        self._constraints = lambda x, constants: outputs(x, constants)[1]
        self._first = SparseJacobian(self._constraints, x, constants)
        self._second = SparseJacobian(gradient, x, (constants, outputs(x, constants)))
        jacobian, hessian = self._first.pattern, self._second.pattern + self._second.pattern.T
        long, least_first = _long_rows(jacobian)
        hubs, least_second = colouring.hubs(hessian)
        if (least := max(least_first, least_second)) > max_row_length(len(x)):
            raise NoStructure(f"the derivatives would take {least:,} products or more")

        def rows(kept: np.ndarray) -> sparse.csr_array:
            return sparse.csr_array(sparse.diags_array(kept, dtype=bool) @ jacobian)

        self._forward = forward = colouring.colour_columns(rows(~long))
        self._reverse = reverse = colouring.colour_columns(sparse.csr_array(rows(long).T))
        self._symmetric = half = colouring.colour_symmetric(hessian, hubs)
        self._mirrored = mirrored = np.flatnonzero(half.rows != half.columns)
        self._jacobian = Pattern(
            np.r_[forward.rows, reverse.columns],
            np.r_[forward.columns, reverse.rows],
            jacobian.shape,
        )
        self.hessian_pattern = Pattern(
            np.r_[half.rows, half.columns[mirrored]],
            np.r_[half.columns, half.rows[mirrored]],
            hessian.shape,
        )
        self.solve = SparseKKT(self.hessian_pattern, self._jacobian, memory_limit)
        self.jacobian_products = forward.count + reverse.count
        self.hessian_products = half.count

    def jacobian(self, x: Array, constants: Any) -> SparseMatrix:
        """J at x."""
        values = self._first.raw_entries(self._forward, x, constants)
        if (reverse := self._reverse).count:
            colours = jax.lax.optimization_barrier(jnp.asarray(reverse.colours))
            seeds = colours[None, :] == jnp.arange(reverse.count, dtype=jnp.int32)[:, None]
            vjp = jax.vjp(lambda x: self._constraints(x, constants), x)[1]
            (products,) = jax.vmap(vjp)(vary(seeds.astype(x.dtype), varying_axes(x)))
            offsets = reverse.colours[reverse.columns].astype(np.int64) * len(x)
            values = jnp.concatenate([values, take(products.ravel(), offsets + reverse.rows)])
        return SparseMatrix(values, self._jacobian)

    def hessian(self, x: Array, constants: Any, weights: tuple[Array, Array]) -> SparseMatrix:
        """The Hessian at x of the sum of f and c with these `weights`."""
        half = self._second.raw_entries(self._symmetric, x, (constants, weights))
        return SparseMatrix(
            jnp.concatenate([half, take(half, self._mirrored)]), self.hessian_pattern
        )


def _long_rows(pattern: sparse.csr_array) -> tuple[np.ndarray, int]:
    """The rows to take in reverse mode, and a lower bound on the products that J then needs.

    In forward mode each entry of a row needs its own product, and in reverse each of a column.
    """
    widths = np.diff(pattern.indptr)
    counting = pattern.T.astype(np.int32)
    best, least = np.zeros(len(widths), bool), int(widths.max())
    for threshold in 2 ** np.arange(least.bit_length())[::-1]:
        long = widths > threshold
        products = int((counting @ long.astype(np.int32)).max() + widths[~long].max(initial=0))
        if products < _REQUIRED_SAVING * least:
            best, least = long, products
    return best, least
