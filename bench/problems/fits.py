"""Random fits on which a stopping test is easily wrong.

Offsets reach 1e9, amplitudes span 1e-15 to 1e15, and Hessians have condition numbers up to 1e12,
or more through an offset. Some have null directions, parameters that run off, or noisy values.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array
from numpy.random import Generator

from bench.problems.program import Drawn, Program


def _decades(rng: Generator, low: float, high: float, size: int | None = None) -> Any:
    return 10 ** rng.uniform(low, high, size)


def _amplitude(rng: Generator) -> float:
    return _decades(rng, -15, 15)


def _offset(rng: Generator, eps: float) -> tuple[float, float]:
    """An offset, and a unit that is 1 unless the precision could not resolve 1 beside it."""
    offset = _decades(rng, 0, 9)
    return offset, max(1.0, 100 * eps * offset)


def _errors(rng: Generator, size: int) -> np.ndarray:
    """Errors of measurement for a signal of size 1. A quarter of the fits are exact."""
    return (rng.random() > 0.25) * _decades(rng, -4, -1) * rng.normal(size=size)


def _near(rng: Generator, truth: Any, spread: float = 0.3) -> np.ndarray:
    return truth * np.exp(spread * rng.normal(size=np.shape(truth)))


# Linear least squares. The data are a design matrix and a response.


def linear_squares(x: Array, data: Any) -> Array:
    return jnp.sum((data[0] @ x - data[1]) ** 2)


def linear_minimiser(x: np.ndarray, data: Any) -> np.ndarray:
    design, y = data
    norms = np.linalg.norm(design, axis=0)
    for _ in range(2):  # The second pass refines.
        x = x + scipy.linalg.lstsq(design / norms, y - design @ x, cond=1e-14)[0] / norms
    return x


def _line(x: Array, data: Any) -> Array:
    return jnp.mean((x[0] * data[0] + x[1] - data[1]) ** 2)


def _line_minimiser(x: np.ndarray, data: Any) -> np.ndarray:
    t, y = (column - column.mean() for column in data)
    slope = t @ y / (t @ t)
    return np.array([slope, data[1].mean() - slope * data[0].mean()])


def _draw_line_abscissa(rng: Generator, eps: float) -> Drawn:
    (offset, unit), k = _offset(rng, eps), np.arange(30)
    y = rng.uniform(-30, 30) + _near(rng, 0.1) * k + _errors(rng, 30)
    return rng.integers(2) * rng.normal(size=2), (offset + unit * k, y)


def _draw_line_data(rng: Generator, eps: float) -> Drawn:
    (offset, unit), t = _offset(rng, eps), np.linspace(0, 10, 30)
    y = offset + unit * (rng.normal() * t + _errors(rng, 30))
    return rng.integers(2) * np.array([rng.normal(), y[0]]), (t, y)


def _draw_polynomial(rng: Generator, eps: float) -> Drawn:
    t = np.linspace(0, 1, 40)
    y = _amplitude(rng) * (np.polyval(rng.normal(size=5), t) + _errors(rng, 40))
    return np.zeros(5), (np.vander(_decades(rng, -1, 1) * (t + rng.uniform(0, 5)), 5), y)


def _draw_conditioned(n: int, rng: Generator, eps: float) -> Drawn:
    left, right = (np.linalg.qr(rng.normal(size=(rows, n)))[0] for rows in (2 * n, n))
    design = left * np.geomspace(1, _decades(rng, -6, 0), n) @ right
    y = design @ rng.normal(size=n) + _errors(rng, 2 * n)
    amplitude = _decades(rng, -12, 12)
    return rng.normal(size=n), (amplitude * design, amplitude * y)


def _draw_units(rng: Generator, eps: float) -> Drawn:
    design, units, amplitude = rng.normal(size=(30, 6)), _decades(rng, -3, 3, 6), _amplitude(rng)
    y = design @ rng.normal(size=6) + _errors(rng, 30)
    return rng.integers(2) * amplitude * rng.normal(size=6), (design * units, amplitude * y)


def _draw_dummies(rng: Generator, eps: float) -> Drawn:
    """An intercept beside every level of two factors: two null directions."""
    k, (offset, unit) = np.arange(36), _offset(rng, eps)
    design = np.c_[np.ones(36), np.eye(3)[k % 3], np.eye(4)[k % 4]]
    y = offset + unit * (design @ rng.normal(size=8) + _errors(rng, 36))
    return rng.normal(size=8), (design, y)


def _smoother(x: Array, data: Any) -> Array:
    return jnp.sum((x - data[0]) ** 2) + data[1] * jnp.sum(jnp.diff(x) ** 2)


def _smoother_minimiser(x: np.ndarray, data: Any) -> np.ndarray:
    y, weight = data
    neighbours = np.r_[1, np.full(y.size - 2, 2), 1]
    bands = np.stack([np.full(y.size, -weight), 1 + weight * neighbours])
    for _ in range(2):
        pull = weight * np.diff(np.diff(x), prepend=0, append=0)
        x = x + scipy.linalg.solveh_banded(bands, y - x + pull)
    return x


def _draw_smoother(rng: Generator, eps: float) -> Drawn:
    y = np.sin(rng.uniform(3, 30) * np.linspace(0, 1, 2000)) + 0.1 * rng.normal(size=2000)
    y = _decades(rng, -12, 12) * (y + _decades(rng, -1, 3))
    return np.zeros(2000), (y, _decades(rng, 0, 6))


# Nonlinear least squares.


def _peak(x: Array, data: Any) -> Array:
    t, y = data
    background = x[3] if x.size > 3 else 0
    return jnp.sum((x[0] * jnp.exp(-0.5 * ((t - x[1]) / x[2]) ** 2) + background - y) ** 2)


def _standard_peak(rng: Generator) -> Drawn:
    t, width = np.linspace(1, 9, 50), _near(rng, 1.0, 0.2)
    y = np.exp(-0.5 * ((t - 5) / width) ** 2) + _errors(rng, 50)
    return np.array([_near(rng, 1.0), rng.uniform(4.2, 5.8), _near(rng, 1.2)]), (t, y)


def _draw_peak_amplitude(rng: Generator, eps: float) -> Drawn:
    (x0, (t, y)), amplitude = _standard_peak(rng), _amplitude(rng)
    return x0 * [amplitude, 1, 1], (t, amplitude * y)


def _draw_peak_centre(rng: Generator, eps: float) -> Drawn:
    (x0, (t, y)), (offset, unit) = _standard_peak(rng), _offset(rng, eps)
    return x0 * [1, unit, unit] + [0, offset, 0], (offset + unit * t, y)


def _draw_peak_background(rng: Generator, eps: float) -> Drawn:
    (x0, (t, y)), (offset, unit) = _standard_peak(rng), _offset(rng, eps)
    height = 10 * unit
    return np.r_[x0 * [height, 1, 1], offset + unit * rng.normal()], (t, offset + height * y)


def _decays(x: Array, data: Any) -> Array:
    t, y = data
    return jnp.sum((x[0] * jnp.exp(-x[1] * t) + x[2] * jnp.exp(-x[3] * t) - y) ** 2)


def _draw_decays(rng: Generator, eps: float) -> Drawn:
    t, truth = np.linspace(0, 5, 40), _near(rng, np.array([1, 0.5, 1, 3]))
    y = truth[0] * np.exp(-truth[1] * t) + truth[2] * np.exp(-truth[3] * t) + _errors(rng, 40)
    amplitude, time = _amplitude(rng), _decades(rng, -3, 3)
    return _near(rng, truth) * np.tile([amplitude, 1 / time], 2), (time * t, amplitude * y)


def _saturation(x: Array, data: Any) -> Array:
    t, y = data
    return jnp.sum((x[0] * t / (t + jnp.exp(x[1])) + x[2] * jnp.tanh(x[3]) - y) ** 2)


def _draw_saturation(rng: Generator, eps: float) -> Drawn:
    """The last two parameters enter only as a product: a curved null direction."""
    t, amplitude = np.geomspace(0.1, 30, 25), _amplitude(rng)
    y = t / (t + _near(rng, 2.0)) + 0.3 + _errors(rng, 25)
    return _near(rng, np.array([amplitude, 1, amplitude, 0.5])), (t, amplitude * y)


def _factors(x: Array, data: Any) -> Array:
    left, right = x.reshape(2, -1, 2)
    return jnp.sum((left @ right.T - data) ** 2)


def _draw_factors(rng: Generator, eps: float) -> Drawn:
    """Rank 2, with four null directions. Small starts are close to a saddle."""
    left, right = rng.normal(size=(2, 9, 2))
    matrix, root = left @ right.T + _errors(rng, 81).reshape(9, 9), _decades(rng, -6, 6)
    return root * _decades(rng, -6, 0) * rng.normal(size=36), root**2 * matrix


# Test functions, shifted and scaled.


def _valley(x: Array, data: Any) -> Array:
    amplitude, offset = data
    return offset + amplitude * jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def _draw_valley(rng: Generator, eps: float) -> Drawn:
    (offset, unit), amplitude = _offset(rng, eps), _amplitude(rng)
    return rng.uniform(-2, 2, 4), (amplitude * unit, rng.choice([-1, 1]) * amplitude * offset)


def _quartic(x: Array, data: Any) -> Array:
    amplitude, centre, rotation = data
    z = rotation @ (x - centre)
    return amplitude * (z[0] ** 2 + jnp.sum(z[1:] ** 4))


def _draw_quartic(rng: Generator, eps: float) -> Drawn:
    """The Hessian is singular at the minimiser, which is the origin for half of the seeds."""
    centre = rng.integers(2) * _decades(rng, -2, 4, 3)
    rotation = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    return centre + rng.normal(size=3), (_amplitude(rng), centre, rotation)


def _wells(x: Array, data: Any) -> Array:
    amplitude, weights = data
    return amplitude * ((x @ x - 1) ** 2 + weights @ x**2)


def _draw_wells(rng: Generator, eps: float) -> Drawn:
    """An entry that starts at 0 has no gradient, so descent may lead to a saddle."""
    x0 = rng.integers(2, size=3) * rng.normal(size=3)
    return x0, (_amplitude(rng), rng.uniform(0, 1, 3))


# Likelihoods.


def _logistic(x: Array, data: Any) -> Array:
    signed, ridge = data
    return jnp.mean(jax.nn.softplus(-signed @ x)) + ridge * x @ x


def _classes(rng: Generator, rows: int, n: int, blur: float) -> tuple[np.ndarray, np.ndarray]:
    features = np.c_[np.ones(rows), rng.normal(size=(rows, n - 1))]
    scores = features @ rng.normal(size=n) / np.sqrt(n) + blur * rng.logistic(size=rows)
    return features, np.sign(scores)[:, None]


def _draw_logistic(rng: Generator, eps: float) -> Drawn:
    features, signs = _classes(rng, 120, 8, 1.0)
    features[:, 1:] = (features[:, 1:] + _decades(rng, -1, 3, 7)) * _decades(rng, -3, 3, 7)
    return np.zeros(8), (signs * features, 0.0)


def _draw_separable(rng: Generator, eps: float) -> Drawn:
    """The weights run off, and f tends to 0."""
    features, signs = _classes(rng, 30, 4, 0.0)
    return rng.normal(size=4), (signs * features, 0.0)


def _draw_ridge(rng: Generator, eps: float) -> Drawn:
    features, signs = _classes(rng, 400, 300, 0.5)
    return np.zeros(300), (signs * features * _decades(rng, -1, 0, 300), _decades(rng, -4, -1))


def _softmax(x: Array, data: Any) -> Array:
    features, labels = data
    return -jnp.sum(labels * jax.nn.log_softmax(features @ x.reshape(4, 3)))


def _draw_softmax(rng: Generator, eps: float) -> Drawn:
    features = np.c_[np.ones(90), rng.normal(size=(90, 3))]
    scores = features @ rng.normal(size=(4, 3)) + rng.gumbel(size=(90, 3))
    units = np.r_[1, _decades(rng, -2, 2, 3)]
    x0 = (rng.normal(size=(4, 3)) / units[:, None]).ravel()
    return x0, (features * units[None], np.eye(3)[scores.argmax(1)])


def _normal(x: Array, data: Any) -> Array:
    return jnp.sum(0.5 * ((data - x[0]) * jnp.exp(-x[1])) ** 2 + x[1])


def _normal_minimiser(x: np.ndarray, data: Any) -> np.ndarray:
    return np.array([data.mean(), np.log(data.std())])


def _draw_normal(rng: Generator, eps: float) -> Drawn:
    (offset, unit), amplitude = _offset(rng, eps), _amplitude(rng)
    sample = amplitude * (offset / unit + rng.normal(size=50))
    return np.array([sample[0], np.log(amplitude) + rng.normal()]), sample


def _variances(x: Array, data: Any) -> Array:
    loadings, y = data
    variance = loadings @ jnp.exp(x)
    return 0.5 * jnp.sum(jnp.log(variance) + y**2 / variance)


def _draw_variances(rng: Generator, eps: float) -> Drawn:
    """Two of the four components are absent, so their logarithms often run off."""
    loadings, amplitude = np.c_[np.ones(80), rng.exponential(size=(80, 3))], _decades(rng, -6, 6)
    y = amplitude * np.sqrt(loadings @ [1, 1, 0, 0]) * rng.normal(size=80)
    return 2 * np.log(amplitude) + rng.normal(size=4), (loadings, y)


def _poisson(x: Array, data: Any) -> Array:
    log_rate = x[:30, None] + x[None, 30:]
    return jnp.sum(jnp.exp(log_rate) - data * log_rate)


def _draw_poisson(rng: Generator, eps: float) -> Drawn:
    """A table of counts. It has a null direction, and the effects of empty rows run off."""
    rates = _decades(rng, 0, 4) * np.outer(*_near(rng, np.ones((2, 30)), 1.0))
    rates[: rng.integers(3)] = 0
    return 0.1 * rng.normal(size=60), rng.poisson(rates).astype(float)


# Noisy objectives.


@jax.custom_jvp
def _kepler(mean: Array, tolerance: Array) -> Array:
    """The root of E = mean + sin(E) / 2, by an iteration that stops at a tolerance."""

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return (jnp.max(jnp.abs(state[0] - state[1])) > tolerance) & (state[2] < 60)

    def iterate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        return mean + jnp.sin(state[0]) / 2, state[0], state[2] + 1

    return jax.lax.while_loop(unfinished, iterate, (mean, mean + 1, 0))[0]


@_kepler.defjvp
def _kepler_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    root = _kepler(*primals)
    return root, tangents[0] / (1 - jnp.cos(root) / 2)


def _orbit(x: Array, data: Any) -> Array:
    t, y, tolerance = data
    return jnp.sum((x[0] * jnp.cos(_kepler(x[1] * t + x[2], tolerance)) - y) ** 2)


def _orbit_exact(x: Array, data: Any) -> Array:
    return _orbit(x, (*data[:2], 0.0))


def _orbit_level(f: float, data: Any, eps: float) -> float:
    """The change in f if the residuals move by a vector as long as the tolerance."""
    return 2 * np.sqrt(f) * data[2] + data[2] ** 2


def _draw_orbit(rng: Generator, eps: float) -> Drawn:
    t, truth = np.linspace(0, 6, 30), _near(rng, np.ones(3), 0.1)
    root = mean = truth[1] * t + truth[2]
    for _ in range(60):
        root = mean + np.sin(root) / 2
    y = truth[0] * np.cos(root) + _errors(rng, 30)
    return _near(rng, truth, 0.1), (t, y, _decades(rng, np.log10(30 * eps), -3))


def _coarser(dtype: np.dtype) -> np.dtype:
    return np.dtype(f"float{4 * dtype.itemsize}")


def _coarse_peak(x: Array, data: Any) -> Array:
    return _peak(*jax.tree.map(lambda a: a.astype(_coarser(x.dtype)), (x, data))).astype(x.dtype)


def _draw_coarse_peak(rng: Generator, eps: float) -> Drawn:
    x0, (t, y) = _standard_peak(rng)
    return x0, (t, y + 0.03 * rng.normal(size=50))


def _expanded(x: Array, data: Any) -> Array:
    """A sum of squares multiplied out, so that its terms cancel."""
    fitted, y = data[0] @ x, data[1]
    return fitted @ fitted - 2 * fitted @ y + y @ y


def _expanded_level(f: float, data: Any, eps: float) -> float:
    return eps * float(data[1] @ data[1])


def _draw_expanded(rng: Generator, eps: float) -> Drawn:
    design = rng.normal(size=(20, 5)) * _decades(rng, -1, 1, 5)
    truth = rng.normal(size=5) * _decades(rng, 0, -np.log10(eps) / 4)
    return np.zeros(5), (design, design @ truth + rng.normal(size=20))


_linear = functools.partial(Program, linear_squares, minimiser=linear_minimiser)

FITS: dict[str, Program] = {
    "line_abscissa": Program(_line, _draw_line_abscissa, minimiser=_line_minimiser),
    "line_data": Program(_line, _draw_line_data, minimiser=_line_minimiser),
    "polynomial": _linear(_draw_polynomial),
    "conditioned_8": _linear(functools.partial(_draw_conditioned, 8)),
    "conditioned_40": _linear(functools.partial(_draw_conditioned, 40)),
    "units": _linear(_draw_units),
    "dummies": _linear(_draw_dummies),
    "smoother_2000": Program(_smoother, _draw_smoother, minimiser=_smoother_minimiser),
    "peak_amplitude": Program(_peak, _draw_peak_amplitude),
    "peak_centre": Program(_peak, _draw_peak_centre),
    "peak_background": Program(_peak, _draw_peak_background),
    "decays": Program(_decays, _draw_decays),
    "saturation": Program(_saturation, _draw_saturation),
    "factors_36": Program(_factors, _draw_factors),
    "valley": Program(_valley, _draw_valley),
    "quartic": Program(_quartic, _draw_quartic, minimiser=lambda x, data: data[1]),
    "wells": Program(_wells, _draw_wells),
    "logistic": Program(_logistic, _draw_logistic),
    "separable": Program(_logistic, _draw_separable),
    "ridge_300": Program(_logistic, _draw_ridge),
    "softmax": Program(_softmax, _draw_softmax),
    "normal": Program(_normal, _draw_normal, minimiser=_normal_minimiser),
    "variances": Program(_variances, _draw_variances),
    "poisson_60": Program(_poisson, _draw_poisson),
    "inner_tolerance": Program(_orbit, _draw_orbit, _orbit_exact, level=_orbit_level),
    "low_precision": Program(_coarse_peak, _draw_coarse_peak, _peak, inner_dtype=_coarser),
    "cancellation": Program(
        _expanded, _draw_expanded, linear_squares, linear_minimiser, _expanded_level
    ),
}
