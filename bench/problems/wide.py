"""Programs of up to 2,000 variables with soft directions, saddles and bounds.

A few probes from the gradient do not span their spaces. Each has a minimiser that is known from
its construction or comes from dense linear algebra, so that no polish is needed to judge it.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special
from jax import Array
from jax.scipy.special import xlogy
from numpy.random import Generator

from bench.problems.fits import linear_minimiser, linear_squares
from bench.problems.program import Drawn, Program

_SOFT = 2  # Isolated soft directions in each quadratic.
_SOFT_POWER = 0.7  # Their eigenvalues are near eps to this power: faint, but above rounding.
_GAP_POWERS = 0.35, 0.45  # Two columns differ by eps to such a power; at 0.5, XᵀX is singular.
_REFLECTIONS = 4  # Enough to mix the soft directions into every variable.
_ROWS = 200  # Of a design matrix, or three for each column if that is more.
_GRID = 2.0**-10  # Sums of multiples of this are exact in float32.
_RANK_TOLERANCE = 1e-13  # Singular values below this share of the largest are exact zeros.
_NEWTON_STEPS = 20  # Logistic regression on overlapping classes needs fewer than ten.
_NNLS_STEPS = 10_000  # SciPy's default, three for each column, is too few for overlapping ones.


def _draw_collinear(n: int, rng: Generator, eps: float) -> Drawn:
    rows = max(_ROWS, 3 * n)
    design = rng.normal(size=(rows, n))
    design[:, 1] = design[:, 0] + eps ** rng.uniform(*_GAP_POWERS) * rng.normal(size=rows)
    return np.zeros(n), (design, design @ rng.normal(size=n) + rng.normal(size=rows))


# Quadratics whose minimum is 1, at a centre that is the first item of the data.


def _centre(x: np.ndarray, data: Any) -> np.ndarray:
    return data[0]


def _spectrum(n: int, rng: Generator, eps: float) -> np.ndarray:
    """The soft eigenvalues, and then the others, from 0.1 to 1."""
    soft = eps**_SOFT_POWER * 10 ** rng.uniform(-0.3, 0.3, _SOFT)
    return np.r_[soft, np.geomspace(0.1, 1, n - _SOFT)]


def _hessian(free: np.ndarray, rng: Generator, eps: float) -> np.ndarray:
    """A rotated Hessian whose soft directions move only the `free` variables."""
    columns = rng.normal(size=(free.size, free.size))
    columns[~free, :_SOFT] = 0
    rotation = np.linalg.qr(columns)[0]
    hessian = rotation * _spectrum(free.size, rng, eps) @ rotation.T
    return (hessian + hessian.T) / 2


def _quadratic(x: Array, data: Any) -> Array:
    centre, hessian = data
    return 1 + (x - centre) @ hessian @ (x - centre) / 2


def _draw_quadratic(n: int, rng: Generator, eps: float) -> Drawn:
    centre = 10 ** rng.uniform(0, 2) * rng.normal(size=n)
    return rng.integers(2) * rng.normal(size=n), (centre, _hessian(np.ones(n, bool), rng, eps))


def _reflected(x: Array, data: Any) -> Array:
    centre, spectrum, normals = data
    z = x - centre
    for normal in normals:
        z = z - 2 * (normal @ z) * normal
    return 1 + spectrum @ z**2 / 2


def _draw_reflected(n: int, rng: Generator, eps: float) -> Drawn:
    normals = rng.normal(size=(_REFLECTIONS, n))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    # A random reflection hardly moves an axis. These send each soft one to a random direction.
    normals[-_SOFT:] -= np.eye(_SOFT, n)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    centre = 10 ** rng.uniform(0, 2) * rng.normal(size=n)
    return rng.integers(2) * rng.normal(size=n), (centre, _spectrum(n, rng, eps), normals)


_BOX = 32.0  # Wide enough that a soft direction can gain far more than the noise.


def _tilted(x: Array, data: Any) -> Array:
    centre, hessian, slope = data
    return _quadratic(x, (centre, hessian)) + slope @ (x - centre)


def _draw_boxed(n: int, rng: Generator, eps: float) -> Drawn:
    """A third of the variables end on a bound, held there by multipliers from 1e-3 to 1."""
    free, side = rng.permutation(n) >= n // 3, rng.choice([-1, 1], n)
    centre = _BOX * np.where(free, rng.uniform(-0.9, 0.9, n), side)
    slope = np.where(free, 0, -side * 10 ** rng.uniform(-3, 0, n))
    return rng.integers(2) * rng.uniform(-_BOX, _BOX, n), (centre, _hessian(free, rng, eps), slope)


# Low-rank factorisations. Every local minimum is global, and the starts lead to saddles.


def _factors(x: Array, matrix: Array) -> Array:
    left, right = jnp.split(x.reshape(sum(matrix.shape), -1), [len(matrix)])
    return jnp.sum((left @ right.T - matrix) ** 2)


def _truncated_svd(x: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    rank = x.size // sum(matrix.shape)
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    return (np.r_[left, right.T] * np.sqrt(values))[:, :rank].ravel()


def _draw_factors(rows: int, columns: int, rank: int, rng: Generator, eps: float) -> Drawn:
    """From zeros, from ones, or with a last column of zeros. Half of the matrices are exact."""
    matrix = rng.normal(size=(rows, rank)) @ rng.normal(size=(rank, columns))
    matrix += rng.integers(2) * 0.01 * rng.normal(size=matrix.shape)
    generic = rng.normal(size=(rows + columns, rank))
    starts = np.zeros_like(generic), np.ones_like(generic), generic * (np.arange(rank) < rank - 1)
    return starts[rng.integers(len(starts))].ravel(), matrix


# Logistic regression, on features that are multiplied by the signs of their labels.


def _logistic(x: Array, signed: Array) -> Array:
    return jnp.sum(jax.nn.softplus(-signed @ x))


def _logistic_minimiser(x: np.ndarray, signed: np.ndarray) -> np.ndarray:
    """By Newton's method in an orthonormal basis of the columns, which is well conditioned."""
    left, values, right = np.linalg.svd(signed, full_matrices=False)
    kept = values > _RANK_TOLERANCE * values[0]
    basis, z = left[:, kept], np.zeros(kept.sum())
    for _ in range(_NEWTON_STEPS):
        miss = scipy.special.expit(-basis @ z)
        z += np.linalg.solve(basis.T * (miss * (1 - miss)) @ basis, basis.T @ miss)
    return right[kept].T @ (z / values[kept])


def _draw_dependent(rounded: bool, n: int, rng: Generator, eps: float) -> Drawn:
    """The last column is the sum of two others: exactly, or rounded to half of the digits."""
    features = rng.normal(size=(2 * _ROWS, n))
    if rounded:
        features[:, -1] = np.round(features[:, 0] + features[:, 1], round(-np.log10(eps) / 2))
    else:
        features = _GRID * np.round(features / _GRID)
        features[:, -1] = features[:, 0] + features[:, 1]
    scores = features @ rng.normal(size=n) / np.sqrt(n) + rng.logistic(size=len(features))
    return np.zeros(n), np.sign(scores)[:, None] * features


# Variables that must not be negative.


def _nnls(x: np.ndarray, data: Any) -> np.ndarray:
    return scipy.optimize.nnls(*data, maxiter=_NNLS_STEPS)[0]


def _draw_gaussians(n: int, rng: Generator, eps: float) -> Drawn:
    """Each Gaussian is 1 to 4 spacings wide, and about a fifth of them are present."""
    distances = np.linspace(0, 1, 2 * n)[:, None] - np.linspace(0, 1, n)
    design = np.exp(-0.5 * (distances * n / rng.uniform(1, 4)) ** 2)
    truth = rng.exponential(size=n) * (rng.random(n) < 0.2)
    y = design @ truth + 10 ** rng.uniform(-4, -1.5) * rng.normal(size=2 * n)
    return np.full(n, rng.choice([0.0, 1.0])), (design, y)


def _rates(x: Array, counts: Array) -> Array:
    """Poisson's likelihood. It is undefined below 0, and its gradient is NaN at 0."""
    return jnp.sum(x - xlogy(counts, x))


def _draw_rates(n: int, rng: Generator, eps: float) -> Drawn:
    counts = rng.poisson(10 ** rng.uniform(-1, 2.5, n))
    return np.full(n, 10 ** rng.uniform(0, 2.5)), counts.astype(float)


_regression = partial(Program, linear_squares, minimiser=linear_minimiser)
_factorisation = partial(Program, _factors, minimiser=_truncated_svd)
_classifier = partial(Program, _logistic, minimiser=_logistic_minimiser)
_NON_NEGATIVE = 0.0, np.inf

WIDE: dict[str, Program] = {
    "collinear_17": _regression(partial(_draw_collinear, 17)),
    "collinear_20": _regression(partial(_draw_collinear, 20)),
    "collinear_100": _regression(partial(_draw_collinear, 100)),
    "soft_20": Program(_quadratic, partial(_draw_quadratic, 20), minimiser=_centre),
    "soft_200": Program(_quadratic, partial(_draw_quadratic, 200), minimiser=_centre),
    "soft_2000": Program(_reflected, partial(_draw_reflected, 2000), minimiser=_centre),
    "factors_14": _factorisation(partial(_draw_factors, 4, 3, 2)),
    "factors_150": _factorisation(partial(_draw_factors, 30, 20, 3)),
    "factors_800": _factorisation(partial(_draw_factors, 120, 80, 4)),
    "dependent_20": _classifier(partial(_draw_dependent, False, 20)),
    "rounded_20": _classifier(partial(_draw_dependent, True, 20)),
    "gaussians_40": Program(
        linear_squares, partial(_draw_gaussians, 40), minimiser=_nnls, bounds=_NON_NEGATIVE
    ),
    "boxed_60": Program(_tilted, partial(_draw_boxed, 60), minimiser=_centre, bounds=(-_BOX, _BOX)),
    "rates_30": Program(
        _rates, partial(_draw_rates, 30), minimiser=lambda x, counts: counts, bounds=_NON_NEGATIVE
    ),
}
