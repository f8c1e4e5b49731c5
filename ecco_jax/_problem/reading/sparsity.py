"""The sparse Hessian JᵀW J + S of an objective: its patterns, its entries and its factorisation.

`terms` defines J, W and S. The two parts are kept apart, so that a step can leave the residuals'
own curvature out of S, and be a Gauss-Newton step.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecco_jax import _format
from ecco_jax._numerics.devices import vary, varying_axes, when
from ecco_jax._numerics.sparse import choice, colouring
from ecco_jax._numerics.sparse.entries import Entries, Factor, gram_entries, scatter_max, take
from ecco_jax._numerics.tree import PyTree, total
from ecco_jax._problem.reading.lifting import Lifted, concatenate_flat
from ecco_jax._problem.reading.program import NoStructure
from ecco_jax._problem.reading.sets import Sets
from ecco_jax._problem.reading.sparse_jacobian import ColouredJacobian, SparseJacobian
from ecco_jax._problem.reading.survey import max_row_length, survey
from ecco_jax._problem.reading.terms import TermArrays, Terms

# JᵀW J is a sum over pairs of entries of J, and each pair takes time and memory. With too many, the
# whole Hessian is used instead. This many pairs are always allowed...
_FREE_PAIRS = 2**16
# ...plus this many for each entry of J...
_PAIRS_PER_ENTRY = 32
# ...up to this many in all.
_MAX_PAIRS = 2**25


@_format.stored_as(_format.Curvature)
class Curvature(NamedTuple):
    """The nonzero entries of √|W| J and of S at one point, in the order of their colourings.

    Both factors of JᵀW J get the root of the weight, so that rounding keeps it semidefinite.
    """

    jacobian: Array
    second: Array


class Sparsity:
    """The sparsity patterns of `terms`, whose inputs are the `leaves` of x and then `constants`.

    Attributes:
        jacobian: J; or None if Gauss-Newton is not used, and then S is the whole Hessian.
        second: S, the rest of the Hessian.
        factoriser: The sparse factorisation that suits their sum.
        blocks: If the problem separates into independent blocks, that of each variable; or None.
        term_blocks: Likewise the block of each entry of r, and then of the other terms.

    Raises:
        Unreadable: The objective is dense.
        choice.TooLarge: It is sparse, but its factor would be too large.
    """

    def __init__(
        self, terms: Terms, leaves: Sequence[Array], constants: Sequence[Array], memory_limit: int
    ) -> None:
        self._terms = terms
        cuts, sets = survey(terms, len(leaves))
        self.lifted = lifted = Lifted(terms, len(leaves), cuts)
        z = lifted.padded(concatenate_flat(leaves))
        residual_sizes = [each.index.size for each in sets[: len(terms.residuals)]]
        self._residual_starts = np.cumsum([0, *residual_sizes])
        self.jacobian = self._detect_jacobian(z, constants) if terms.nonlinear else None
        weights = terms.weights([*leaves, *constants])
        self.second = self._detect_second(z, (constants, weights, weights.residuals))
        self.factoriser, blocks = choice.choose(
            self._entries(), lifted.sums, z.itemsize, memory_limit
        )
        self.term_blocks = None if lifted.sums or not blocks.any() else _term_blocks(sets, blocks)
        self.blocks = None if self.term_blocks is None else blocks

    def _detect_jacobian(self, z: Array, constants: Sequence[Array]) -> ColouredJacobian | None:
        matrix = SparseJacobian(self.lifted.residuals, z, constants)
        widths = np.diff(matrix.pattern.indptr).astype(np.int64)
        pairs = widths @ widths[self._partner_rows()] / 2
        if not 0 < pairs <= min(_FREE_PAIRS + _PAIRS_PER_ENTRY * widths.sum(), _MAX_PAIRS):
            return None
        self._check_colours(widths.max())
        colours = colouring.colour_columns(matrix.pattern)
        self._check_colours(colours.count)
        return ColouredJacobian(matrix, colours)

    def _detect_second(self, z: Array, extras: PyTree) -> ColouredJacobian:
        def gradient(z: Array, extras: PyTree) -> Array:
            constants, weights, loads = extras
            function = functools.partial(self._second_function, weights, loads)
            return jax.grad(self.lifted.lagrangian)(z, constants, function)

        matrix = SparseJacobian(gradient, z, extras)
        pattern = matrix.pattern + matrix.pattern.T
        dense_rows, min_colours = colouring.hubs(pattern)
        self._check_colours(min_colours)
        colours = colouring.colour_symmetric(pattern, dense_rows)
        self._check_colours(colours.count)
        return ColouredJacobian(matrix, colours)

    def _check_colours(self, at_least: int) -> None:
        """Refuse too many colours. A lower bound is checked first, since colouring is slow."""
        if at_least > max_row_length(self.lifted.size):
            raise NoStructure(f"its derivatives would take {at_least:,} products or more")

    def _second_function(
        self, weights: TermArrays, loads: Sequence[Array], values: TermArrays
    ) -> Array:
        """The function whose Hessian is S. Without J, that is f up to a constant."""
        if self.jacobian is not None:
            return self._terms.weighted_sum(weights, values, loads)
        return total(map(jnp.sum, jax.tree.leaves(self._terms.shares(weights, values))))

    def _partner_rows(self) -> np.ndarray:
        """For each entry of r, the entry that W pairs it with."""
        starts = self._residual_starts
        partners = [each.partner for each in self._terms.residuals]
        return np.concatenate([np.arange(starts[k], starts[k + 1]) for k in partners])

    def _entries(self) -> Entries:
        """The damped matrix, in terms of the vectors `left` and `right` that `factor` builds."""
        diagonal = np.arange(self.lifted.size)
        rows = np.append(self.second.colouring.rows, diagonal)
        columns = np.append(self.second.colouring.columns, diagonal)
        # In `left`, S and the damping follow J. Each is multiplied by the 1 that ends `right`.
        after_jacobian = 0 if self.jacobian is None else len(self.jacobian.colouring.rows)
        lefts: np.ndarray = after_jacobian + np.arange(len(rows))
        rights: np.ndarray = np.full(len(rows), after_jacobian)
        parts: list[tuple[np.ndarray, ...]] = [(rows, columns, lefts, rights)]
        if self.jacobian is not None:
            parts.append(gram_entries(self.jacobian.matrix.pattern, self._partner_rows()))
        rows, columns, lefts, rights = (
            np.concatenate(each).astype(np.int32) for each in zip(*parts, strict=True)
        )
        size = self.lifted.total_size
        return Entries(size=size, rows=rows, columns=columns, lefts=lefts, rights=rights)

    def _needs_second(self, exact: Array) -> Array | bool:
        return bool(self.jacobian is None or self._terms.others or self.lifted.sums) or exact

    def products(self, exact: Array) -> Array:
        """The number of Jacobian-vector and Hessian-vector products that `curvature` takes."""
        first = 0 if self.jacobian is None else self.jacobian.colouring.count
        return first + jnp.int32(self._needs_second(exact)) * self.second.colouring.count

    def zero_curvature(self, dtype: np.dtype) -> Curvature:
        """A `Curvature` of zeros."""

        def zeros(part: ColouredJacobian | None) -> Array:
            return jnp.zeros(0 if part is None else len(part.colouring.rows), dtype)

        return Curvature(jacobian=zeros(self.jacobian), second=zeros(self.second))

    def curvature(
        self,
        x: Array,
        constants: Sequence[Array],
        weights: TermArrays,
        loads: Sequence[Array],
        exact: Array,
    ) -> Curvature:
        """The entries at the flat vector `x`.

        Args:
            loads: W r for the residuals whose own curvature is to be in S, and zero for the rest.
            exact: Whether there are any such residuals.
        """
        function = functools.partial(self._second_function, weights, loads)
        z = self.lifted.lift(x, constants, function)
        jacobian, second = vary(self.zero_curvature(x.dtype), varying_axes(x))
        if self.jacobian is not None:
            matrix, colours = self.jacobian
            weight = take(concatenate_flat(weights.residuals), colours.rows)
            jacobian = jnp.sqrt(jnp.abs(weight)) * matrix.entries(colours, z, constants)

        def compute_second(_: Array) -> Array:
            return self.second.matrix.entries(self.second.colouring, z, (constants, weights, loads))

        if second.size:
            needed = self._needs_second(exact)
            always = isinstance(needed, bool)
            second = compute_second(second) if always else when(exact, compute_second, second)
        return Curvature(jacobian=jacobian, second=second)

    def diagonal(self, curvature: Curvature) -> Array:
        """The diagonal of Jᵀ|W| J + |S|."""
        rows, columns = self.second.colouring.rows, self.second.colouring.columns
        on_diagonal = np.flatnonzero(rows == columns).astype(np.int32)
        diagonal = jnp.zeros_like(curvature.second, shape=(self.lifted.total_size,))
        diagonal = diagonal.at[rows[on_diagonal]].add(jnp.abs(curvature.second[on_diagonal]))
        if self.jacobian is not None:
            diagonal = diagonal.at[self.jacobian.colouring.columns].add(curvature.jacobian**2)
        return diagonal[: self.lifted.size]

    @property
    def locates_failures(self) -> bool:
        """Whether S can make the matrix indefinite, and the factor reports which pivots failed."""
        return self.factoriser.locates_failures and len(self.second.colouring.rows) > 0

    def neighbourhood_max(self, values: Array) -> Array:
        """For each variable, the maximum of `values`, which are ≥ 0, over it and its neighbours."""
        values = self.lifted.padded(values)
        rows, columns = self.second.colouring.rows, self.second.colouring.columns
        maxima = scatter_max(
            scatter_max(values, rows, take(values, columns)), columns, take(values, rows)
        )
        if self.jacobian is not None:
            residuals, variables = self.jacobian.colouring.rows, self.jacobian.colouring.columns
            by_residual = jnp.zeros_like(values, shape=(int(self._residual_starts[-1]),))
            by_residual = scatter_max(by_residual, residuals, take(values, variables))
            maxima = scatter_max(maxima, variables, take(by_residual, residuals))
        return maxima[: self.lifted.size]

    def indefinite_scale(self, curvature: Curvature) -> Array:
        """For each variable, the scale of the curvature that may be negative there.

        That is the largest |S| in its row. With J it extends to its neighbours' rows, but is capped
        by that of its own row plus its diagonal entry of JᵀW J.
        """
        rows, columns = self.second.colouring.rows, self.second.colouring.columns
        sizes = jnp.abs(curvature.second)
        zeros = jnp.zeros_like(sizes, shape=(self.lifted.total_size,))
        row_max = scatter_max(scatter_max(zeros, rows, sizes), columns, sizes)[: self.lifted.size]
        if self.jacobian is None:
            return row_max
        gauss_newton = zeros.at[self.jacobian.colouring.columns].add(curvature.jacobian**2)
        return jnp.minimum(
            self.neighbourhood_max(row_max), row_max + gauss_newton[: self.lifted.size]
        )

    def factor(
        self, curvature: Curvature, weights: TermArrays, damping: Array, rhs: Array
    ) -> Factor:
        """Factor JᵀW J + S + diag(`damping`), and solve for the vector `rhs`."""
        signed = curvature.jacobian
        if self.jacobian is not None:
            signs = take(
                jnp.sign(concatenate_flat(weights.residuals)), self.jacobian.colouring.rows
            )
            signed = signed * signs
        left = jnp.concatenate([signed, curvature.second, damping])
        right = jnp.concatenate([curvature.jacobian, jnp.ones_like(damping, shape=(1,))])

        def column(vector: Array) -> Array:
            return self.lifted.padded(vector)[:, None]

        factor, size = self.factoriser.factor(left, right, column(rhs)), self.lifted.size
        return Factor(
            solution=factor.solution[:size, 0],
            positive_definite=factor.positive_definite[:size],
            solve=lambda rhs: factor.solve(column(rhs))[:size, 0],
        )


def _term_blocks(sets: Sequence[Sets], blocks: np.ndarray) -> np.ndarray | None:
    """The block of each entry of the terms, or None if some entry depends on several blocks."""
    term_blocks = []
    for each in sets:
        table = each.table
        # The table may have unused rows for auxiliary variables, past the end of `blocks`.
        member_blocks = blocks.take(table.indices, mode="clip")
        nonempty = np.flatnonzero(np.diff(table.indptr))
        lowest, highest = np.zeros((2, table.shape[0]), np.int32)
        if len(nonempty):
            lowest[nonempty] = np.minimum.reduceat(member_blocks, table.indptr[nonempty])
            highest[nonempty] = np.maximum.reduceat(member_blocks, table.indptr[nonempty])
        if np.any((lowest != highest)[each.index]):
            return None
        term_blocks.append(lowest[each.index].ravel())
    return np.concatenate(term_blocks)
