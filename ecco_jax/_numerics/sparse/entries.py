"""A sparse symmetric matrix, the interface of its solvers, and indexing by constant arrays."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sparse
from jax import Array

from ecco_jax._numerics.tree import total

# A solver that stores zeros, as a band does, may store this many times the true entries.
MAX_PADDING = 4
# `short_sum` writes out this many additions at most. More would slow compilation.
_UNROLL_LIMIT = 24
# `Summation` pads to a table if that is at most this many times as large as its inputs and outputs.
_MAX_TABLE_PADDING = 3
# `assemble` gathers if the array has at most this many times its nonzeros, and otherwise scatters.
_MAX_GATHER_PADDING = 4


class Entries(NamedTuple):
    """A symmetric matrix with `size` rows, as a list of terms that are each a product.

    Term k adds `left[lefts[k]] * right[rights[k]]` to the entry `(rows[k], columns[k])` and to its
    mirror image. The indices are known at trace time, and the vectors `left` and `right` at run
    time. Leaving JᵀJ as products lets the host form it in float64 from a float32 J.
    """

    size: int
    rows: np.ndarray
    columns: np.ndarray
    lefts: np.ndarray
    rights: np.ndarray

    def where(self, kept: np.ndarray) -> "Entries":
        """The terms that are `kept`."""
        return self._replace(
            rows=self.rows[kept],
            columns=self.columns[kept],
            lefts=self.lefts[kept],
            rights=self.rights[kept],
        )

    def renumbered(self, positions: np.ndarray, size: int) -> "Entries":
        """The matrix with variable i at `positions[i]`, and every term in its lower triangle."""
        rows, columns = positions[self.rows], positions[self.columns]
        return self._replace(
            size=size, rows=np.maximum(rows, columns), columns=np.minimum(rows, columns)
        )

    def times(self, left: Array, right: Array, columns: Array) -> Array:
        """The matrix times `columns`, term by term. That is slow, but only derivatives need it."""
        terms = (take(left, self.lefts) * take(right, self.rights))[:, None]
        mirrored = terms * (self.rows != self.columns)[:, None]
        product = jnp.zeros_like(columns).at[self.rows].add(terms * take(columns, self.columns))
        return product.at[self.columns].add(mirrored * take(columns, self.rows))

    def graph(self) -> sparse.csr_array:
        """The pattern, with both triangles."""
        ones = np.ones(len(self.rows), bool)
        lower = sparse.csr_array((ones, (self.rows, self.columns)), (self.size, self.size))
        return lower + lower.T


def gram_entries(pattern: sparse.csr_array, partners: np.ndarray) -> tuple[np.ndarray, ...]:
    """The rows, columns, lefts and rights of the `Entries` of the lower triangle of JᵀW J.

    Each entry of J is paired with every entry in the partner of its row.
    """
    widths = np.diff(pattern.indptr)
    counts = np.repeat(widths[partners], widths)
    firsts = np.repeat(pattern.indptr[:-1][partners], widths)
    lefts = np.repeat(np.arange(pattern.nnz, dtype=np.int32), counts)
    rights = np.arange(len(lefts)) + np.repeat(firsts - (np.cumsum(counts) - counts), counts)
    rows, columns = pattern.indices[lefts], pattern.indices[rights]
    lower = rows >= columns
    return rows[lower], columns[lower], lefts[lower], rights[lower]


class Factor(NamedTuple):
    """A factorised matrix.

    Attributes:
        solution: The solution for the right-hand side that was given with the matrix.
        positive_definite: For each variable, whether its pivot was positive; or one flag for all.
            A failure spoils the solution only in that variable's independent block.
        solve: Solves for another right-hand side.
    """

    solution: Array
    positive_definite: Array
    solve: Callable[[Array], Array]


class Factoriser(Protocol):
    """A solver for the matrices with one pattern of `Entries`.

    Attributes:
        summary: What it does, for `explain`.
        flops: The rough time of a factorisation, in units of one multiplication of a sparse one.
        stored: About how many numbers the factor holds.
        locates_failures: Whether `Factor.positive_definite` shows where in a block pivots failed.
        iterative: It has no factor, and solves only to a tolerance.
    """

    summary: str
    flops: float
    stored: float
    locates_failures: bool
    iterative: bool

    def factor(self, left: Array, right: Array, rhs: Array) -> Factor:
        """Factor the matrix with these values, and solve for each column of `rhs`."""


def is_positive_pivot(pivot: Array, diagonal: Array) -> Array:
    """Whether a pivot is positive by more than the rounding of the `diagonal` that it came from."""
    return (pivot > float(jnp.finfo(pivot.dtype).eps) * diagonal) & (pivot > 0)


def take(array: Array, indices: np.ndarray) -> Array:
    """`array[indices]`, without the index checks, which XLA would be slow to constant-fold."""
    indices = np.asarray(indices, np.int32)
    if indices.ndim == 1 and np.array_equal(indices, np.arange(len(array))):
        return array
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def scatter_max(array: Array, indices: np.ndarray, values: Array) -> Array:
    """`array.at[indices].max(values)`, without the index checks."""
    target = array.at[np.asarray(indices, np.int32)]
    return target.max(values, mode="promise_in_bounds", wrap_negative_indices=False)


def place_rows(array: Array, indices: np.ndarray, size: int) -> Array:
    """`size` rows of zeros, with the rows of `array` at `indices`. It gathers, for speed."""
    sources = np.full(size, len(indices))
    sources[indices] = np.arange(len(indices))
    return take(array if size == len(indices) else _append_zero(array), sources)


def _append_zero(array: Array) -> Array:
    return jnp.concatenate([array, jnp.zeros_like(array, shape=(1, *array.shape[1:]))])


def short_sum(array: Array, axis: int = 0) -> Array:
    """`jnp.sum`, with a short axis written out as additions. On a CPU that is many times faster."""
    if array.shape[axis] > _UNROLL_LIMIT:
        return jnp.sum(array, axis)
    return total(jnp.unstack(array, axis=axis))


class Summation:
    """`segment_sum` for constant indices: item k is added to entry `targets[k]` of `size` sums."""

    def __init__(self, targets: np.ndarray, size: int) -> None:
        order = np.argsort(targets, kind="stable")
        counts = np.bincount(targets, minlength=size)
        depth = int(counts.max(initial=1))
        self._size = size
        self._targets = targets[order].astype(np.int32)
        self._order = order
        # Gathering a padded table with a row for each sum is several times as fast as a scatter.
        self._use_table = depth * size <= _MAX_TABLE_PADDING * (len(targets) + size)
        if self._use_table:
            ranks = np.arange(len(targets)) - np.repeat(np.cumsum(counts) - counts, counts)
            # The padding points past the last item, where a zero is appended.
            self._order = np.full((size, depth), len(targets))
            self._order[self._targets, ranks] = order

    def __call__(self, items: Array) -> Array:
        return self.of_products((items, np.arange(len(items))))

    def of_products(self, *factors: tuple[Array, np.ndarray]) -> Array:
        """The sums, where item k is the product of `array[indices[k]]` over the `factors`."""
        items, *rest = (
            take(_append_zero(array), np.r_[indices, len(array)][self._order])
            for array, indices in factors
        )
        for other in rest:
            items = items * other
        if self._use_table:
            return short_sum(items, 1)
        sums = jnp.zeros_like(items, shape=(self._size, *items.shape[1:])).at[self._targets]
        return sums.add(
            items, indices_are_sorted=True, mode="promise_in_bounds", wrap_negative_indices=False
        )


def assemble(
    entries: Entries,
    indices: tuple[np.ndarray, ...],
    shape: tuple[int, ...],
    left: Array,
    right: Array,
) -> Array:
    """An array of this `shape`, with each term of `entries` added at its entry of `indices`."""
    slots, targets = np.unique(np.ravel_multi_index(indices, shape), return_inverse=True)
    sums = Summation(targets, len(slots)).of_products(
        (left, entries.lefts), (right, entries.rights)
    )
    if (size := int(np.prod(shape))) <= _MAX_GATHER_PADDING * len(slots):
        return place_rows(sums, slots, size).reshape(shape)
    index = tuple(axis.astype(np.int32) for axis in np.unravel_index(slots, shape))
    settings: dict[str, Any] = {
        "unique_indices": True,
        "indices_are_sorted": True,
        "wrap_negative_indices": False,
    }
    return (
        jnp.zeros_like(sums, shape=shape).at[index].set(sums, mode="promise_in_bounds", **settings)
    )
