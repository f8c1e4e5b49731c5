"""Models of 20 to 2,000 variables from mechanics, statistics, control and imaging.

Those with more variables than the dense polish takes have a minimiser from linear algebra.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
from jax import Array
from numpy.random import Generator

from bench.problems.program import Bounds, Drawn, Program

_NON_NEGATIVE = 0.0, np.inf
_ACTIVE_SET_STEPS = 10_000  # Far more than BVLS needs; its default is one for each variable.
_NEWTON_STEPS = 12  # From the start that is used, fewer than eight reach rounding.


def _decades(rng: Generator, low: float, high: float, size: int | None = None) -> Any:
    return 10 ** rng.uniform(low, high, size)


def _bvls(design: np.ndarray, y: np.ndarray, bounds: Bounds) -> np.ndarray:
    end = scipy.optimize.lsq_linear(
        design, y, bounds, "bvls", tol=np.finfo(float).eps, max_iter=_ACTIVE_SET_STEPS
    )
    return np.clip(end.x, *bounds)


# Geometry and mechanics, with gauge freedoms and unstable equilibria.


def _localisation(x: Array, data: Any) -> Array:
    """Sensors in a plane, from the ranges between near pairs. Rigid motions are free."""
    linked, squared_ranges = data
    points = x.reshape(-1, 2)
    squares = jnp.sum((points[:, None] - points[None]) ** 2, axis=-1)
    return jnp.sum(linked * (squares - squared_ranges) ** 2)


def _draw_localisation(rng: Generator, eps: float) -> Drawn:
    """Half of the starts lie on a line, which no gradient leaves."""
    points, unit = rng.random((20, 2)), _decades(rng, -1, 3)
    ranges = np.linalg.norm(points[:, None] - points[None], axis=-1)
    measured = unit * ranges * (1 + 0.02 * rng.normal(size=ranges.shape))
    x0 = unit * (points + 0.1 * rng.normal(size=points.shape)) * [1, rng.integers(2)]
    return x0.ravel(), (np.triu(ranges < 0.7, 1), measured**2)


def _charges(x: Array, charges: Array) -> Array:
    """Thomson's problem. The length of each vector is free, and so is a rotation of all."""
    points = x.reshape(-1, 3)
    points = points / jnp.linalg.norm(points, axis=1, keepdims=True)
    i, j = np.triu_indices(len(charges), 1)
    return jnp.sum(charges[i] * charges[j] / jnp.linalg.norm(points[i] - points[j], axis=1))


def _draw_charges(rng: Generator, eps: float) -> Drawn:
    """A third of the starts lie on the equator."""
    x0 = rng.normal(size=(13, 3)) * [1, 1, rng.integers(3) > 0]
    return x0.ravel(), _decades(rng, -3, 3) * rng.uniform(0.9, 1.1, 13)


def _column(angles: Array, data: Any) -> Array:
    """Euler's elastica, clamped at its foot and loaded at its top."""
    stiffness, load = data
    bending = jnp.sum(stiffness * jnp.diff(angles, prepend=0.0) ** 2) * angles.size / 2
    return bending + load * jnp.mean(jnp.cos(angles))


def _draw_column(rng: Generator, eps: float) -> Drawn:
    """It starts straight or nearly so, under a load that is mostly past the critical one."""
    unit, n = _decades(rng, -2, 6), 50
    load = np.pi**2 / 4 * rng.uniform(0.9, 2)
    x0 = rng.integers(2) * 1e-3 * rng.normal(size=n)
    return x0, (unit * rng.uniform(0.9, 1.1, n), unit * load)


def _cable(x: Array, data: Any) -> Array:
    """Masses on stiff springs, hung between two points: a narrow, curved valley."""
    ends, rest, stiffness, weights = data
    points = jnp.concatenate([ends[:1], x.reshape(-1, 2), ends[1:]])
    lengths = jnp.linalg.norm(jnp.diff(points, axis=0), axis=1)
    return stiffness * jnp.sum((lengths - rest) ** 2) / 2 + weights @ points[1:-1, 1]


def _draw_cable(rng: Generator, eps: float) -> Drawn:
    n, ends = 24, np.array([[0, 0], [10, rng.uniform(-3, 3)]]) + _decades(rng, 0, 2)
    x0 = np.linspace(*ends, n + 2)[1:-1]
    rest = rng.uniform(1.1, 1.5) * np.linalg.norm(ends[1] - ends[0]) / (n + 1)
    return x0.ravel(), (ends, rest, _decades(rng, 2, 5), rng.uniform(0.5, 2, n))


def _rayleigh(x: Array, potential: Array) -> Array:
    """The energy of a wave function on a grid. Its norm is free."""
    kinetic = jnp.sum(jnp.diff(x, prepend=0.0, append=0.0) ** 2)
    return (kinetic + potential @ x**2) / (x @ x)


def _ground_state(x: np.ndarray, potential: np.ndarray) -> np.ndarray:
    vectors = scipy.linalg.eigh_tridiagonal(2 + potential, -np.ones(x.size - 1))[1]
    return np.linalg.norm(x) * vectors[:, 0]


def _draw_double_well(rng: Generator, eps: float) -> Drawn:
    """The two lowest levels are close. An odd start leads to the second, which is a saddle."""
    t = (np.arange(300) - 149.5) / 75
    starts = t * np.exp(-(t**2)), np.exp(-4 * (t - 1) ** 2), rng.normal(size=t.size)
    return starts[rng.integers(len(starts))], _decades(rng, -2.7, -1.7) * (t**2 - 1) ** 2


# Likelihoods, in raw units.


def _precision(x: Array, covariance: Array) -> Array:
    """A Gaussian's likelihood, in a Cholesky factor of its precision with a log diagonal."""
    n = len(covariance)
    factor = jnp.diag(jnp.exp(x[:n])).at[np.tril_indices(n, -1)].set(x[n:])
    return jnp.sum(factor * (covariance @ factor)) / 2 - jnp.sum(x[:n])


def _precision_minimiser(x: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    upper = np.linalg.cholesky(covariance[::-1, ::-1])[::-1, ::-1]
    factor = scipy.linalg.solve_triangular(upper, np.eye(len(upper))).T
    return np.r_[np.log(np.diag(factor)), factor[np.tril_indices(len(factor), -1)]]


def _draw_precision(rng: Generator, eps: float) -> Drawn:
    """Ten measurements that three common causes nearly explain."""
    sample = rng.normal(size=(100, 3)) @ rng.normal(size=(3, 10))
    sample += _decades(rng, -1.5, 0) * rng.normal(size=sample.shape)
    return np.zeros(55), np.cov((sample * _decades(rng, -1.5, 1.5, 10)).T)


def _cox(x: Array, data: Any) -> Array:
    """Cox's partial likelihood, with the subjects in order of their times."""
    features, observed = data
    scores = features @ x
    return observed @ (jax.lax.cumlogsumexp(scores, reverse=True) - scores)


def _draw_cox(rng: Generator, eps: float) -> Drawn:
    rows, n = 200, 25
    features = rng.normal(size=(rows, n)) + _decades(rng, -1, 0.7) * rng.normal(size=(rows, 1))
    times = rng.exponential(size=rows) * np.exp(features @ rng.normal(size=n) / n)
    features = (features + rng.uniform(0, 5, n)) * _decades(rng, -2, 2, n)
    return np.zeros(n), (features[np.argsort(times)], rng.random(rows) < 0.7)


def _entropy(x: Array, data: Any) -> Array:
    """The dual of the most even distribution that has given moments."""
    features, moments = data
    return jax.nn.logsumexp(features @ x) - moments @ x


def _draw_entropy(rng: Generator, eps: float) -> Drawn:
    """The moments are the monomials in two variables up to degree 5, on a grid."""
    u, v = (axis.ravel() for axis in np.meshgrid(*2 * [np.linspace(-1, 1, 15)]))
    weights = np.exp(np.sin(rng.uniform(1, 4) * u + rng.uniform(1, 4) * v**2) - 2 * u**2)
    u, v = _decades(rng, -0.3, 0.3) * (np.array([u, v]) + rng.uniform(0, 0.7, (2, 1)))
    features = np.transpose([u**i * v**j for i in range(6) for j in range(6 - i) if i + j])
    return np.zeros(features.shape[1]), (features, weights @ features / weights.sum())


def _tomography(x: Array, data: Any) -> Array:
    """Counts along rays through an image whose pixels cannot be negative."""
    rays, background, counts = data
    expected = rays @ x + background
    return jnp.sum(expected - counts * jnp.log(expected))


def _draw_tomography(rng: Generator, eps: float) -> Drawn:
    pixels = np.reshape(np.meshgrid(*2 * [np.linspace(-1, 1, 6)]), (2, -1))
    angles, shifts = rng.uniform(0, np.pi, 90), rng.uniform(-1.2, 1.2, (90, 1))
    rays = np.exp(-(((np.c_[np.cos(angles), np.sin(angles)] @ pixels - shifts) / 0.4) ** 2))
    dose = _decades(rng, 1, 4)
    image = dose * rng.exponential(size=36) * (rng.random(36) < 0.5)
    return np.ones(36), (rays, 0.05 * dose, rng.poisson(rays @ image + 0.05 * dose))


# Quadratic programs with bounds.

_MARGINS = 0.0, 8.0
_THRUSTS = -1.0, 1.0
_TICK = 0.1  # The time for which each thrust is held.


def _svm(x: Array, gram: Array) -> Array:
    """The dual of a support vector machine with a Gaussian kernel and no intercept."""
    return x @ gram @ x / 2 - jnp.sum(x)


def _svm_minimiser(x: np.ndarray, gram: np.ndarray) -> np.ndarray:
    factor = np.linalg.cholesky(gram)
    y = scipy.linalg.solve_triangular(factor, np.ones(x.size), lower=True)
    return _bvls(factor.T, y, _MARGINS)


def _draw_svm(rng: Generator, eps: float) -> Drawn:
    points = rng.normal(size=(120, 2))
    labels = np.sign(points.prod(axis=1) + 0.3 * rng.normal(size=120))
    kernel = np.exp(-_decades(rng, -0.7, 0.5) * np.sum((points[:, None] - points) ** 2, axis=-1))
    return np.zeros(120), np.outer(labels, labels) * kernel + 1e-4 * np.eye(120)


def _docking(thrusts: Array, data: Any) -> Array:
    """Bring a mass to rest at the origin, by single shooting."""
    start, weights, effort = data

    def advance(state: Array, thrust: Array) -> tuple[Array, Array]:
        state = state + _TICK * jnp.stack([state[1], thrust])
        return state, jnp.sum((weights * state) ** 2)

    return jnp.sum(jax.lax.scan(advance, start, thrusts)[1]) + jnp.sum((effort * thrusts) ** 2)


def _docking_minimiser(x: np.ndarray, data: Any) -> np.ndarray:
    (position, speed), weights, effort = data
    ones = np.ones(x.size)
    speeds, earlier = _TICK * np.tri(x.size), _TICK * np.tri(x.size, k=-1)
    design = np.r_[weights[0] * earlier @ speeds, weights[1] * speeds, effort * np.eye(x.size)]
    drift = position + _TICK * speed * np.cumsum(ones)
    return _bvls(design, -np.r_[weights[0] * drift, weights[1] * speed * ones, 0 * ones], _THRUSTS)


def _draw_docking(rng: Generator, eps: float) -> Drawn:
    start = np.array([rng.uniform(2, 8), rng.normal()])
    return np.zeros(80), (start, np.array([1, _decades(rng, -2, 0)]), _decades(rng, -2.5, -0.5))


def _portfolio(x: Array, data: Any) -> Array:
    """The variance of a long-only portfolio, with its budget as a penalty."""
    loadings, own_risks, penalty = data
    variance = jnp.sum((loadings @ x) ** 2) + jnp.sum((own_risks * x) ** 2)
    return variance + (penalty * (jnp.sum(x) - 1)) ** 2


def _portfolio_minimiser(x: np.ndarray, data: Any) -> np.ndarray:
    loadings, own_risks, penalty = data
    design = np.r_[np.full((1, x.size), penalty), loadings, np.diag(own_risks)]
    y = penalty * np.eye(len(design))[0]
    return scipy.optimize.nnls(design, y, maxiter=_ACTIVE_SET_STEPS)[0]


def _draw_portfolio(rng: Generator, eps: float) -> Drawn:
    n = 150
    loadings = 0.01 * np.r_[rng.uniform(0.5, 1.5, (1, n)), 0.4 * rng.normal(size=(4, n))]
    return np.full(n, 1 / n), (loadings, _decades(rng, -2.5, -1.5, n), _decades(rng, -1, 0.7))


# Large convex problems.


def _levelling(heights: Array, data: Any) -> Array:
    """A survey of differences in height. The datum is free."""
    pairs, weights, rises = data
    first, second = pairs.astype(int)
    return jnp.sum((weights * (heights[second] - heights[first] - rises)) ** 2)


def _levelling_minimiser(x: np.ndarray, data: Any) -> np.ndarray:
    pairs, weights, rises = data
    first, second = pairs.astype(int)
    nodes = scipy.sparse.eye_array(x.size, format="csr")
    design = (scipy.sparse.diags_array(weights) @ (nodes[second] - nodes[first]))[:, 1:]
    solve = scipy.sparse.linalg.factorized((design.T @ design).tocsc())
    for _ in range(3):  # The later passes refine.
        x = x + np.r_[0, solve(design.T @ (weights * (rises - (x[second] - x[first]))))]
    return x


def _draw_levelling(rng: Generator, eps: float) -> Drawn:
    """Four districts, each joined to the next by two poor measurements."""
    size, districts = 150, 4
    ring = np.array([np.arange(size), np.roll(np.arange(size), 1)])
    inside = [
        k * size + rng.permutation(size)[ring] for k in range(districts) for _ in ("out", "back")
    ]
    links = size * (np.repeat(np.arange(districts - 1), 2) + np.array([[0], [1]]))
    pairs = np.hstack([links + rng.integers(size, size=links.shape), *inside])
    weights = _decades(rng, 1.5, 2.5, pairs.shape[1])
    weights[: links.shape[1]] *= eps ** rng.uniform(0.1, 0.3)
    heights = np.repeat(rng.uniform(0, 100, districts), size) + rng.normal(size=size * districts)
    rises = heights[pairs[1]] - heights[pairs[0]] + rng.normal(size=weights.size) / weights
    return np.zeros(heights.size), (pairs, weights, rises)


def _deblur(x: Array, data: Any) -> Array:
    """Tikhonov's deconvolution of a periodic signal."""
    transfer, y, ridge = data
    return jnp.sum((jnp.fft.irfft(transfer * jnp.fft.rfft(x)) - y) ** 2) + ridge * x @ x


def _wiener(x: np.ndarray, data: Any) -> np.ndarray:
    transfer, y, ridge = data
    return np.fft.irfft(transfer * np.fft.rfft(y) / (transfer**2 + ridge))


def _draw_deblur(rng: Generator, eps: float) -> Drawn:
    n = 2000
    transfer = np.exp(-((rng.uniform(5, 20) * np.fft.rfftfreq(n)) ** 2))
    signal = np.repeat(rng.exponential(size=n // 20), 20)
    y = np.fft.irfft(transfer * np.fft.rfft(signal)) + 0.01 * rng.normal(size=n)
    y *= _decades(rng, -2, 4)
    return rng.integers(2) * y, (transfer, y, _decades(rng, -4, -2))


def _electrolyte(x: Array, data: Any) -> Array:
    """The Poisson-Boltzmann energy on a square with insulating walls. Its mean is soft."""
    charge, screening = data
    u = x.reshape(charge.shape)
    field = jnp.sum(jnp.diff(u, axis=0) ** 2) + jnp.sum(jnp.diff(u, axis=1) ** 2)
    return field / 2 + jnp.sum(screening * jnp.cosh(u) - charge * u)


def _electrolyte_minimiser(x: np.ndarray, data: Any) -> np.ndarray:
    charge, screening = data
    steps = scipy.sparse.csr_array(np.diff(np.eye(len(charge))))
    laplacian = scipy.sparse.kronsum(*2 * [steps @ steps.T])
    u = np.full(x.size, np.arcsinh(charge.mean() / screening))
    for _ in range(_NEWTON_STEPS):
        hessian = laplacian + scipy.sparse.diags_array(screening * np.cosh(u))
        gradient = laplacian @ u + screening * np.sinh(u) - charge.ravel()
        u -= scipy.sparse.linalg.spsolve(hessian.tocsc(), gradient)
    return u


def _draw_electrolyte(rng: Generator, eps: float) -> Drawn:
    charge, screening = 0.2 * rng.normal(size=(32, 32)), _decades(rng, -5, -2)
    return np.zeros(charge.size), (charge - charge.mean() + screening * rng.normal(), screening)


_non_negative = partial(Program, bounds=_NON_NEGATIVE)

MODELS: dict[str, Program] = {
    "localisation_40": Program(_localisation, _draw_localisation),
    "charges_39": Program(_charges, _draw_charges),
    "column_50": Program(_column, _draw_column),
    "cable_48": Program(_cable, _draw_cable),
    "double_well_300": Program(_rayleigh, _draw_double_well, minimiser=_ground_state),
    "precision_55": Program(_precision, _draw_precision, minimiser=_precision_minimiser),
    "cox_25": Program(_cox, _draw_cox),
    "entropy_20": Program(_entropy, _draw_entropy),
    "tomography_36": _non_negative(_tomography, _draw_tomography),
    "svm_120": Program(_svm, _draw_svm, minimiser=_svm_minimiser, bounds=_MARGINS),
    "docking_80": Program(_docking, _draw_docking, minimiser=_docking_minimiser, bounds=_THRUSTS),
    "portfolio_150": _non_negative(_portfolio, _draw_portfolio, minimiser=_portfolio_minimiser),
    "levelling_600": Program(_levelling, _draw_levelling, minimiser=_levelling_minimiser),
    "deblur_2000": Program(_deblur, _draw_deblur, minimiser=_wiener),
    "electrolyte_1024": Program(_electrolyte, _draw_electrolyte, minimiser=_electrolyte_minimiser),
}
