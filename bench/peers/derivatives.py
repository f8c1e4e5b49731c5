"""Exact, compiled derivatives of a constrained problem, as callbacks for solvers outside JAX."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sparse
from jax import Array

from bench.problems.constrained import Function, Problem
from ecco_jax._numerics.sparse.colouring import colour_columns, colour_symmetric, hubs
from ecco_jax._problem.reading.program import NoStructure
from ecco_jax._problem.reading.sparse_jacobian import SparseJacobian

_REVERSE_COST = 2  # A product in reverse mode costs about this many in forward mode.


class Entries(NamedTuple):
    """A sparse matrix: where its entries are, and a JAX function that gives them."""

    rows: np.ndarray
    columns: np.ndarray
    values: Callable[..., Array]


def _remembered(jitted: Callable[..., Any], *args: Any) -> Callable[[np.ndarray], Any]:
    """With NumPy results. Callbacks that ask at the same point share one evaluation."""
    last: list[Any] = [None, None]

    def call(x: np.ndarray) -> Any:
        if (key := x.tobytes()) != last[0]:
            last[:] = key, tuple(map(np.asarray, jitted(x.copy(), *args)))
        return last[1]

    return call


def _dense_rows(pattern: sparse.csr_array) -> np.ndarray:
    """The rows to take in reverse mode: the longest ones, as many as makes the work least."""
    lengths = np.diff(pattern.indptr)
    order = np.argsort(-lengths, kind="stable")
    work = _REVERSE_COST * np.arange(len(order) + 1) + np.append(lengths[order], 0)
    return order[: work.argmin()]


def coloured_jacobian(function: Function, x0: np.ndarray) -> Entries:
    """By coloured forward products, and a reverse one for each dense row."""
    matrix = SparseJacobian(lambda x, _: function(x), x0, ())
    dense = _dense_rows(matrix.pattern)
    rest = matrix.pattern.copy()
    rest.data[np.repeat(np.isin(np.arange(rest.shape[0]), dense), np.diff(rest.indptr))] = 0
    rest.eliminate_zeros()
    colouring = colour_columns(rest)
    which, columns = matrix.pattern[dense].nonzero()

    def values(x: Array) -> Array:
        forward = matrix.entries(colouring, x, ()) if rest.nnz else x[:0]
        if not dense.size:
            return forward
        return jnp.append(forward, jax.jacrev(lambda x: function(x)[dense])(x)[which, columns])

    rows = np.append(colouring.rows, dense[which])
    return Entries(rows, np.append(colouring.columns, columns), values)


def _coloured_hessian(gradient: Callable[..., Array], x0: np.ndarray, weights: Any) -> Entries:
    matrix = SparseJacobian(gradient, x0, weights)
    pattern = sparse.csr_array(matrix.pattern + matrix.pattern.T)
    if not pattern.nnz:
        return Entries(np.zeros(1, int), np.zeros(1, int), lambda x, _: jnp.zeros(1))
    colouring = colour_symmetric(pattern, hubs(pattern)[0])
    both = colouring.rows, colouring.columns
    values = functools.partial(matrix.entries, colouring)
    return Entries(np.maximum(*both), np.minimum(*both), values)


def _whole(function: Callable[..., Array], x0: np.ndarray, extras: Any, lower: bool) -> Entries:
    """Taken from the dense Jacobian of `function(x, extras)`, or from its lower triangle."""
    try:
        pattern = SparseJacobian(function, x0, extras).pattern.toarray() != 0
    except NoStructure:
        pattern = np.ones((jax.eval_shape(function, x0, extras).size, x0.size), bool)
    pattern[0, 0] = True  # ipyopt needs an entry.
    rows, columns = np.nonzero(np.tril(pattern | pattern.T) if lower else pattern)
    return Entries(rows, columns, lambda x, e=(): jax.jacfwd(function)(x, e)[rows, columns])


class Dense:
    """`values(x)` gives f and the rows, and `slopes(x)` the gradient and the dense Jacobian.

    These are plain JAX, and owe nothing to ecco, so they can also judge its answers.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, (self.equalities, self.inequalities) = problem, problem.counts()
        gradient, jacobian = jax.grad(problem.objective), jax.jacfwd(problem.rows)
        self._values = jax.jit(lambda *inputs: (problem.objective(*inputs), problem.rows(*inputs)))
        self._slopes = jax.jit(lambda *inputs: (gradient(*inputs), jacobian(*inputs)))
        self.bind(*problem.args)

    def bind(self, *args: Any) -> None:
        """Use these args from now on. Nothing is compiled again."""
        self.values = _remembered(self._values, *args)
        self.slopes = _remembered(self._slopes, *args)


class Sparse:
    """The same with sparse matrices, and the lower triangle of the Lagrangian's Hessian.

    With `dense`, its compiled functions are shared, and nothing is coloured. It takes no args.
    """

    def __init__(self, problem: Problem, dense: Dense | None = None) -> None:
        self.problem, (self.equalities, self.inequalities) = problem, problem.counts()
        x0, weights = problem.x0, np.ones(1 + self.equalities + self.inequalities)
        self.values = (dense or Dense(problem)).values

        @jax.grad
        def gradient(x: Array, weights: Array) -> Array:
            return weights[0] * problem.objective(x) + weights[1:] @ problem.rows(x)

        if dense:
            jacobian = _whole(lambda x, _: problem.rows(x), x0, (), lower=False)
            hessian = _whole(gradient, x0, weights, lower=True)
            self.slopes = lambda x: (dense.slopes(x)[0], dense.slopes(x)[1][jacobian[:2]])
        else:
            jacobian = coloured_jacobian(problem.rows, x0)
            hessian = _coloured_hessian(gradient, x0, weights)
            slope = jax.grad(problem.objective)
            self.slopes = _remembered(jax.jit(lambda x: (slope(x), jacobian.values(x))))
        self.jacobian_indices, self.hessian_indices = jacobian[:2], hessian[:2]
        self.hessian = jax.jit(hessian.values)
        self.values(x0), self.slopes(x0), self.hessian(x0, weights)  # Compile them all now.
