"""Programs for bench.status that are run only when tuning is over. Do not read them before that.

They are of other kinds than the families that are tuned on. The convex ones have a minimiser from
linear algebra, and the others are small enough for the dense polish.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.special
from jax import Array
from jax.scipy.special import gammaln
from numpy.random import Generator
from scipy.sparse.linalg import spsolve

from bench.problems.program import Drawn, Program

_NON_NEGATIVE = 0.0, np.inf
_NEWTON_STEPS = 100  # Fewer than 30 are needed.
_LAST_STEP = 1e-7  # The error after a Newton step of this size is near its square.


def _decades(rng: Generator, low: float, high: float, size: int | None = None) -> Any:
    return 10 ** rng.uniform(low, high, size)


def _newton(step_at: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    """Damped so that it descends if a move by d changes curvatures by at most exp(2 max|d|)."""
    for _ in range(_NEWTON_STEPS):
        step = step_at(x)
        if (size := 2 * np.abs(step).max()) < _LAST_STEP:
            return x - step
        x = x - np.log1p(size) / size * step
    raise ArithmeticError("Newton's method has not converged")


def _roughness(u: Array) -> Array:
    return jnp.sum(jnp.diff(u, axis=-1) ** 2) + jnp.sum(jnp.diff(u, axis=-2) ** 2)


def _laplacian(differences: np.ndarray) -> scipy.sparse.csr_array:
    """On a square grid, from the differences along one side."""
    line = scipy.sparse.csr_array(differences @ differences.T)
    return scipy.sparse.csr_array(scipy.sparse.kronsum(line, line))


# Physics.


def _spins(x: Array, couplings: Array) -> Array:
    """A frustrated XY magnet on a torus. A common rotation is free."""
    angles = x.reshape(couplings.shape[1:])
    twists = jnp.stack([angles - jnp.roll(angles, 1, axis) for axis in (0, 1)])
    return -jnp.sum(couplings * jnp.cos(twists))


def _draw_spins(rng: Generator, eps: float) -> Drawn:
    """Half of the starts are aligned, where the gradient is 0."""
    couplings = _decades(rng, -3, 3) * (rng.uniform(0, 1.2) + rng.normal(size=(2, 8, 8)))
    return rng.integers(2) * rng.uniform(-np.pi, np.pi, 64), couplings


def _wall(x: Array, anisotropy: Array) -> Array:
    """A domain wall in a magnetic wire. It slides almost freely."""
    exchange = jnp.sum(jnp.diff(x, prepend=0.0, append=np.pi) ** 2)
    return exchange + anisotropy @ jnp.sin(x) ** 2


def _draw_wall(rng: Generator, eps: float) -> Drawn:
    """A faint defect attracts or repels it. Half are central, so a repelling one is a saddle."""
    t = np.linspace(-1, 1, 98)[1:-1]
    shape = np.exp(-(((t - rng.integers(2) * rng.uniform(-0.3, 0.3)) / 0.3) ** 2))
    defect = rng.choice([-1, 1]) * _decades(rng, -2.5, -1) * shape
    return np.pi * (t + 1) / 2, (1 + defect) / rng.uniform(3, 6) ** 2


def _membrane(gaps: Array, data: Any) -> Array:
    """A loaded membrane on a square frame, by its height above an obstacle."""
    obstacle, load = data
    heights = gaps.reshape(obstacle.shape) + obstacle
    return _roughness(jnp.pad(heights, 1)) / 2 + load * jnp.sum(heights)


def _membrane_minimiser(x: np.ndarray, data: Any) -> np.ndarray:
    """The set of free points only grows, since the Hessian is an M-matrix."""
    obstacle, load = data
    hessian = _laplacian(np.diff(np.eye(len(obstacle)), prepend=0, append=0))
    slope = hessian @ obstacle.ravel() + load
    gaps, free = np.zeros(x.size), np.zeros(x.size, bool)
    while (lifted := ~free & (hessian @ gaps + slope < 0)).any():
        free |= lifted
        gaps[free] = spsolve(hessian[free][:, free], -slope[free])
    return np.maximum(gaps, 0)


def _draw_membrane(rng: Generator, eps: float) -> Drawn:
    u, v = np.meshgrid(*2 * [np.linspace(-1, 1, 30)])
    hills = np.sin(rng.uniform(2, 6) * u + rng.normal()) * np.cos(rng.uniform(2, 6) * v)
    unit = _decades(rng, -3, 2)
    obstacle, load = unit * (hills - u**2 - v**2), unit * _decades(rng, -3, -1.3)
    return np.full(u.size, rng.integers(2) * unit), (obstacle, load)


# Statistics.

_FLOOR = 1e-3  # Under a squared response, so that a root on the unit circle is not singular.


def _unmixing(x: Array, signals: Array) -> Array:
    """The likelihood of independent components with heavy tails."""
    matrix = x.reshape(len(signals), -1)
    sources = matrix @ signals
    return jnp.sum(jnp.logaddexp(sources, -sources).mean(axis=1)) - jnp.linalg.slogdet(matrix)[1]


def _draw_unmixing(rng: Generator, eps: float) -> Drawn:
    """Two of the six sources are Gaussian, so a rotation of that pair is soft."""
    sources = np.r_[rng.laplace(size=(4, 500)), rng.normal(size=(2, 500))]
    left, _, right = np.linalg.svd(rng.normal(size=(6, 6)))
    mixing = left * _decades(rng, -1, 1, 6) @ right
    return np.eye(6).ravel(), _decades(rng, -1, 2) * mixing @ sources


def _polya(x: Array, counts: Array) -> Array:
    """The Dirichlet-multinomial likelihood in logarithms. The total concentration is soft."""
    alpha = jnp.exp(x)[None]
    totals = gammaln(counts.sum(axis=1) + alpha.sum()) - gammaln(alpha.sum())
    return jnp.sum(totals) - jnp.sum(gammaln(counts + alpha) - gammaln(alpha))


def _draw_polya(rng: Generator, eps: float) -> Drawn:
    shares = _decades(rng, -1.3, 0, 30)
    samples = rng.dirichlet(_decades(rng, 1.5, 3) * shares / shares.sum(), 25)
    return np.zeros(30), rng.multinomial(rng.integers(300, 900, 25), samples)


def _whittle(x: Array, periodogram: Array) -> Array:
    """Whittle's likelihood of an ARMA model, with the variance profiled out."""
    polynomials = jnp.pad(x.reshape(2, -1), ((0, 0), (1, 0)), constant_values=1)
    responses = jnp.fft.rfft(polynomials, 2 * periodogram.size + 2)[:, 1:-1]
    poles, zeros = responses.real**2 + responses.imag**2 + _FLOOR
    ratios = periodogram * poles / zeros
    return jnp.log(jnp.mean(ratios)) - jnp.mean(jnp.log(ratios))


def _draw_whittle(rng: Generator, eps: float) -> Drawn:
    """Ten poles and ten zeros. Some nearly cancel, as all do at the start."""
    angles = np.pi * (np.arange(5) + rng.uniform(0.1, 0.9, (2, 5))) / 5
    roots = rng.uniform(0.7, 0.95, (2, 5)) * np.exp(1j * angles)
    responses = np.fft.rfft([np.poly(np.r_[row, row.conj()]).real for row in roots], 1024)
    poles, zeros = np.abs(responses[:, 1:-1]) ** 2
    return np.zeros(20), _decades(rng, -4, 4) * zeros / poles * rng.exponential(size=poles.size)


def _volatility(x: Array, data: Any) -> Array:
    """The posterior of log variances that revert to a mean, which is the last variable."""
    squares, memory, shock = data
    levels, mean = x[:-1], x[-1]
    shocks = (levels[1:] - memory * levels[:-1] - (1 - memory) * mean) / shock
    return (jnp.sum(levels + squares * jnp.exp(-levels)) + shocks @ shocks) / 2


def _volatility_minimiser(x: np.ndarray, data: Any) -> np.ndarray:
    squares, memory, shock = data
    days = scipy.sparse.eye_array(squares.size, format="csr")
    reversion = scipy.sparse.csr_array(np.full((squares.size - 1, 1), memory - 1))
    design = scipy.sparse.hstack([days[1:] - memory * days[:-1], reversion]) / shock

    def step_at(z: np.ndarray) -> np.ndarray:
        ratios = squares * np.exp(-z[:-1])
        gradient = design.T @ (design @ z) + np.r_[1 - ratios, 0] / 2
        hessian = design.T @ design + scipy.sparse.diags_array(np.r_[ratios, 0] / 2)
        return spsolve(hessian.tocsc(), gradient)

    return _newton(step_at, np.full(x.size, np.log(squares.mean())))


def _draw_volatility(rng: Generator, eps: float) -> Drawn:
    memory, shock, levels = 1 - _decades(rng, -3.3, -1.3), _decades(rng, -1.7, -1), [0.0]
    for change in shock * rng.normal(size=1998):
        levels.append(memory * levels[-1] + change)
    returns = _decades(rng, -2.3, 0) * np.exp(np.array(levels) / 2) * rng.normal(size=1999)
    return np.zeros(2000), (returns**2, memory, shock)


def _transport(x: Array, data: Any) -> Array:
    """The semi-dual of entropic optimal transport. A common shift of the potentials is free."""
    costs, blur = data
    return blur * jnp.mean(jax.nn.logsumexp((x[None] - costs) / blur, axis=1)) - jnp.mean(x)


def _transport_minimiser(x: np.ndarray, data: Any) -> np.ndarray:
    costs, blur = data

    def step_at(z: np.ndarray) -> np.ndarray:
        plan = scipy.special.softmax(z - costs / blur, axis=1)
        hessian = np.diag(plan.sum(axis=0)) - plan.T @ plan
        return np.linalg.solve(hessian + 1 / z.size, plan.sum(axis=0) - len(plan) / z.size)

    return x.mean() + blur * _newton(step_at, np.zeros(x.size))


def _draw_transport(rng: Generator, eps: float) -> Drawn:
    """Both clouds have two equal clusters. Little mass crosses, so their offset is soft."""
    clouds = 0.15 * rng.normal(size=(2, 128, 2))
    clouds[:, 64:, 0] += rng.uniform(1.05, 1.3)
    costs = np.sum((clouds[0, :, None] - clouds[1] - [0.1, 0.2]) ** 2, axis=-1)
    unit = _decades(rng, -2, 3)
    return np.zeros(128), (unit * costs, unit * _decades(rng, -1.4, -1))


# Control and planning.

_DRIVES = -0.25, 0.25  # Radians in one slice of a pulse.
_JOINTS = -0.375, 0.375
_HORIZON = 30


def _pulse(x: Array, data: Any) -> Array:
    """Invert detuned qubits with a pulse in two quadratures, at little power."""
    detunings, price = data

    def turn(a: Array, b: Array, angle: Array) -> tuple[Array, Array]:
        return a * jnp.cos(angle) - b * jnp.sin(angle), a * jnp.sin(angle) + b * jnp.cos(angle)

    def advance(bloch: Any, drive: Array) -> tuple[Any, None]:
        u, v, w = bloch
        v, w = turn(v, w, drive[0])
        w, u = turn(w, u, drive[1])
        return (*turn(u, v, detunings), w), None

    zeros = jnp.zeros_like(detunings)
    (_, _, w), _ = jax.lax.scan(advance, (zeros, zeros, zeros + 1), x.reshape(-1, 2))
    return jnp.mean(1 + w) / 2 + price * x @ x


def _draw_pulse(rng: Generator, eps: float) -> Drawn:
    """No pulse is a maximum, and a pulse in one quadrature stays in it."""
    starts = np.zeros((24, 2)), np.full((24, 2), [0.1, 0]), rng.uniform(-0.1, 0.1, (24, 2))
    detunings = rng.uniform(0.05, 0.25) * np.linspace(-1, 1, 7)
    return starts[rng.integers(len(starts))].ravel(), (detunings, _decades(rng, -3, -1.5))


def _arm(joints: Array, data: Any) -> Array:
    """A planar arm reaches for a point. Only a faint cost of bending decides its pose."""
    links, target, stiffness = data
    headings = jnp.cumsum(joints)
    tip = jnp.stack([jnp.cos(headings), jnp.sin(headings)]) @ links
    return jnp.sum((tip - target) ** 2) + stiffness * joints @ joints


def _draw_arm(rng: Generator, eps: float) -> Drawn:
    """It starts stretched out, which is a saddle for the half of the targets that lie on it."""
    links = _decades(rng, -1.5, 2) * rng.uniform(0.5, 1.5, 18)
    reach, bearing = links.sum(), rng.integers(2) * rng.uniform(-2, 2)
    target = reach * rng.uniform(0.2, 0.7) * np.array([np.cos(bearing), np.sin(bearing)])
    return np.zeros(18), (links, target, reach**2 * _decades(rng, -5, -2.5))


def _regulator(x: Array, data: Any) -> Array:
    """The quadratic cost of a linear feedback, over rollouts from a few states."""
    dynamics, inputs, starts, effort = data
    gains = x.reshape(-1, len(dynamics))

    def advance(states: Array, _: None) -> tuple[Array, Array]:
        controls = -gains @ states
        states = dynamics @ states + inputs @ controls
        return states, jnp.sum(states**2) + effort * jnp.sum(controls**2)

    return jnp.sum(jax.lax.scan(advance, starts, length=_HORIZON)[1])


def _draw_regulator(rng: Generator, eps: float) -> Drawn:
    """Undamped oscillators. Four rollouts excite some of the eight states only faintly."""
    coupling = 0.1 * rng.normal(size=(8, 8))
    dynamics, inputs = scipy.linalg.expm(coupling - coupling.T), 0.2 * rng.normal(size=(8, 3))
    starts = _decades(rng, -2, 2) * rng.normal(size=(8, 4)) * _decades(rng, -1.3, 0, 4)
    return np.zeros(24), (dynamics, inputs, starts, _decades(rng, -1.5, 0.5))


def _savings(x: Array, data: Any) -> Array:
    """The discounted exponential disutility of a household that cannot borrow."""
    incomes, discounts = data
    spending = incomes - jnp.diff(x, prepend=0.0, append=0.0)
    return jnp.sum(jnp.exp(-spending - discounts))


def _savings_minimiser(x: np.ndarray, data: Any) -> np.ndarray:
    """Marginal utility never rises, and it falls only when the savings are 0."""
    unsmoothed = data[0] + data[1]
    smoothed = scipy.optimize.isotonic_regression(unsmoothed)
    savings = np.cumsum(unsmoothed - smoothed.x)
    savings[smoothed.blocks[1:] - 1] = 0
    return np.maximum(savings[:-1], 0)


def _draw_savings(rng: Generator, eps: float) -> Drawn:
    """Monthly pay that rises until retirement."""
    t = np.linspace(0, 1, 361)
    incomes = np.where(t < rng.uniform(0.6, 0.8), 1 + t, 0.4) * rng.lognormal(0, 0.2, t.size)
    return np.zeros(360), (rng.uniform(0.5, 3) * incomes, rng.uniform(0.3, 2) * t)


# Inverse problems.

_TICK = 0.02  # Of Lorenz's system.


def _diffraction(x: Array, data: Any) -> Array:
    """Recover a complex signal from the intensities behind masks. Its phase is free."""
    masks, intensities = data
    fields = jnp.fft.fft(masks * jax.lax.complex(*x.reshape(2, 1, -1)), intensities.shape[1])
    return jnp.sum((fields.real**2 + fields.imag**2 - intensities) ** 2)


def _draw_diffraction(rng: Generator, eps: float) -> Drawn:
    """The starts are 0, which is a maximum, or flat, or random."""
    masks, unit = rng.uniform(-1, 1, (4, 20)), _decades(rng, -2, 2)
    signal = unit * (rng.normal(size=20) + 1j * rng.normal(size=20))
    intensities = np.abs(np.fft.fft(masks * signal, 40)) ** 2
    intensities *= 1 + _decades(rng, -4, -1) * rng.normal(size=intensities.shape)
    starts = np.zeros(40), np.repeat([1.0, 0.0], 20), rng.normal(size=40)
    return unit * starts[rng.integers(len(starts))], (masks, intensities)


def _lorenz(u: Any, v: Any, w: Any) -> tuple[Any, Any, Any]:
    return u + _TICK * 10 * (v - u), v + _TICK * (u * (28 - w) - v), w + _TICK * (u * v - 8 / 3 * w)


def _assimilation(x: Array, data: Any) -> Array:
    """Weak-constraint 4D-Var on Lorenz's system, of which one coordinate is observed."""
    observed, model_error = data
    path = x.reshape(3, -1)
    slips = (path[:, 1:] - jnp.stack(_lorenz(*path[:, :-1]))) / model_error
    return jnp.sum((path[0] - observed) ** 2) + jnp.sum(slips**2)


def _draw_assimilation(rng: Generator, eps: float) -> Drawn:
    states = [np.array([-5, -7, 20]) + rng.normal(size=3)]
    for _ in range(rng.integers(50, 150)):
        states.append(np.array(_lorenz(*states[-1])))
    observed = np.array(states)[-30:, 0] + rng.normal(size=30)
    return np.r_[observed, observed, np.full(30, 25.0)], (observed, _decades(rng, -1.7, -0.5))


def _flow(x: Array, data: Any) -> Array:
    """Horn and Schunck's optical flow."""
    slopes, change, smoothing = data
    flow = x.reshape(slopes.shape)
    return jnp.sum((jnp.sum(slopes * flow, axis=0) + change) ** 2) + smoothing * _roughness(flow)


def _flow_minimiser(x: np.ndarray, data: Any) -> np.ndarray:
    slopes, change, smoothing = data
    design = scipy.sparse.hstack([scipy.sparse.diags_array(slope.ravel()) for slope in slopes])
    prior = smoothing * scipy.sparse.block_diag(2 * [_laplacian(np.diff(np.eye(len(change))))])
    return spsolve((design.T @ design + prior).tocsc(), -design.T @ change.ravel())


def _draw_flow(rng: Generator, eps: float) -> Drawn:
    """Stripes with a faint texture. Motion along them hardly shows."""
    normal, grid = rng.normal(size=2), np.mgrid[:24, :24]
    normal /= np.linalg.norm(normal)
    stripes = np.cos(rng.uniform(0.4, 1) * np.tensordot(normal, grid, 1))
    slopes = normal[:, None, None] * stripes + _decades(rng, -3, -1.5) * rng.normal(size=grid.shape)
    flow = rng.normal(size=(2, 1, 1)) + 0.01 * rng.normal() * grid
    change = 0.02 * rng.normal(size=stripes.shape) - np.sum(slopes * flow, axis=0)
    unit = _decades(rng, -1, 2)
    return np.zeros(grid.size), (unit * slopes, unit * change, unit**2 * _decades(rng, -1, 1))


_non_negative = partial(Program, bounds=_NON_NEGATIVE)

UNSEEN: dict[str, Program] = {
    "spins_64": Program(_spins, _draw_spins),
    "wall_96": Program(_wall, _draw_wall),
    "membrane_900": _non_negative(_membrane, _draw_membrane, minimiser=_membrane_minimiser),
    "unmixing_36": Program(_unmixing, _draw_unmixing),
    "polya_30": Program(_polya, _draw_polya),
    "whittle_20": Program(_whittle, _draw_whittle),
    "volatility_2000": Program(_volatility, _draw_volatility, minimiser=_volatility_minimiser),
    "transport_128": Program(_transport, _draw_transport, minimiser=_transport_minimiser),
    "pulse_48": Program(_pulse, _draw_pulse, bounds=_DRIVES),
    "arm_18": Program(_arm, _draw_arm, bounds=_JOINTS),
    "regulator_24": Program(_regulator, _draw_regulator),
    "savings_360": _non_negative(_savings, _draw_savings, minimiser=_savings_minimiser),
    "diffraction_40": Program(_diffraction, _draw_diffraction),
    "assimilation_90": Program(_assimilation, _draw_assimilation),
    "flow_1152": Program(_flow, _draw_flow, minimiser=_flow_minimiser),
}
