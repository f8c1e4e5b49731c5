"""A dense and a sparse matrix with the same few operations, for code that serves both."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ecco_jax._numerics.dense import matmul
from ecco_jax._numerics.sparse.entries import Summation, take


class DenseMatrix(NamedTuple):
    """A matrix whose `values` are all its entries."""

    values: Array

    def times(self, vector: Array) -> Array:
        return matmul(self.values, vector)

    def transposed_times(self, vector: Array) -> Array:
        return matmul(vector, self.values)

    def scaled(self, rows: Array, columns: Array) -> "DenseMatrix":
        """diag(`rows`) times the matrix times diag(`columns`)."""
        return DenseMatrix(rows[:, None] * self.values * columns[None, :])


class Pattern:
    """The positions of the entries of a sparse matrix of this `shape`, known at trace time."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> None:
        self.rows, self.columns, self.shape = rows, columns, shape
        # With `jit`, the many products of a solve share one trace and one copy of the indices.
        self.times = jax.jit(functools.partial(_product, Summation(rows, shape[0]), columns))
        self.transposed_times = jax.jit(
            functools.partial(_product, Summation(columns, shape[1]), rows)
        )


def _product(summation: Summation, sources: np.ndarray, values: Array, vector: Array) -> Array:
    return summation.of_products((values, np.arange(len(values))), (vector, sources))


class SparseMatrix(NamedTuple):
    """A matrix with these `values` at the positions of its `pattern`."""

    values: Array
    pattern: Pattern

    def times(self, vector: Array) -> Array:
        return self.pattern.times(self.values, vector)

    def transposed_times(self, vector: Array) -> Array:
        return self.pattern.transposed_times(self.values, vector)

    def scaled(self, rows: Array, columns: Array) -> "SparseMatrix":
        """diag(`rows`) times the matrix times diag(`columns`)."""
        factors = take(rows, self.pattern.rows) * take(columns, self.pattern.columns)
        return self._replace(values=self.values * factors)


Matrix = DenseMatrix | SparseMatrix


def absolute(matrix: Matrix) -> Matrix:
    """The matrix of the absolute values."""
    return matrix._replace(values=abs(matrix.values))


def squared(matrix: Matrix) -> Matrix:
    """The matrix of the squares of the entries."""
    return matrix._replace(values=matrix.values**2)
