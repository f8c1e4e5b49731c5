"""Work that JAX users bring to a minimiser. Each function returns `(fun, x0)`.

The dtype is JAX's default, so set `jax_enable_x64` first; both precisions see the same data.
`kalman` needs statsmodels and `ode` diffrax. The batches return `fun(x, y)` and `(starts, ys)`.
"""

import dataclasses
from collections.abc import Callable
from itertools import pairwise
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from sklearn import datasets

Workload = tuple[Callable[..., Array], Any]

ODE_RTOL = 1e-5


@dataclasses.dataclass(frozen=True)
class Squares:
    """A `fun` that is the sum of the squares of `residuals`, for least-squares peers."""

    fun: Callable[..., Array]
    residuals: Callable[..., Any]

    def __call__(self, *operands: Any) -> Array:
        return self.fun(*operands)


def squares(residuals: Callable[..., Array]) -> Squares:
    return Squares(lambda *operands: jnp.sum(residuals(*operands) ** 2), residuals)


def real(tree: Any) -> Any:
    """Arrays in JAX's default float type."""
    return jax.tree.map(lambda a: jnp.asarray(a, float), tree)


def standard(a: np.ndarray) -> np.ndarray:
    return (a - a.mean(0)) / a.std(0)


def gp() -> Workload:
    """ARD Gaussian-process marginal likelihood on 150 diabetes patients. n = 12."""
    X, y = datasets.load_diabetes(return_X_y=True)
    X, y = real((standard(X[:150]), standard(y[:150])))

    def fun(p: dict[str, Array]) -> Array:
        Z = X * jnp.exp(-p["log_length"])
        K = jnp.exp(2 * p["log_amp"] - 0.5 * jnp.sum((Z[:, None] - Z[None]) ** 2, -1))
        L = jnp.linalg.cholesky(K + (jnp.exp(2 * p["log_noise"]) + 1e-6) * jnp.eye(len(y)))
        a = jax.scipy.linalg.solve_triangular(L, y, lower=True)
        return 0.5 * a @ a + jnp.sum(jnp.log(jnp.diag(L))) + 0.5 * len(y) * np.log(2 * np.pi)

    return fun, real({"log_length": np.zeros(10), "log_amp": 0.0, "log_noise": 0.0})


def kalman() -> Workload:
    """Local linear trend on the Nile, by scan. The slope's variance tends to zero. n = 3."""
    import statsmodels.api as sm

    y = real(sm.datasets.nile.load_pandas().data["volume"].to_numpy())
    F = real(np.array([[1.0, 1.0], [0.0, 1.0]]))

    def fun(p: Array) -> Array:
        noise, Q = jnp.exp(p[0]), jnp.diag(jnp.exp(p[1:]))

        def step(carry: tuple[Array, Array], obs: Array) -> tuple[Any, Array]:
            m, P = carry
            v, S = obs - m[0], P[0, 0] + noise
            K = P[:, 0] / S
            m, P = m + K * v, P - jnp.outer(K, K) * S
            return (F @ m, F @ P @ F.T + Q), 0.5 * (jnp.log(2 * np.pi * S) + v**2 / S)

        return jnp.sum(jax.lax.scan(step, (jnp.array([y[0], 0.0]), 1e6 * jnp.eye(2)), y)[1])

    return fun, real(np.array([9.0, 7.0, 2.0]))


def ode() -> Workload:
    """Lotka-Volterra on the Hudson's Bay pelts; adaptive diffrax, default adjoint. n = 6."""
    import diffrax

    hare = [30, 47.2, 70.2, 77.4, 36.3, 20.6, 18.1, 21.4, 22, 25.4, 27.1, 40.3, 57, 76.6, 52.3,
            19.5, 11.2, 7.6, 14.6, 16.2, 24.7]  # fmt: skip
    lynx = [4, 6.1, 9.8, 35.2, 59.4, 41.7, 19, 13, 8.3, 9.1, 7.4, 8, 12.3, 19.5, 45.7, 51.1, 29.7,
            15.8, 9.7, 10.1, 8.6]  # fmt: skip
    data, ts = real((np.log(np.array([hare, lynx]).T), np.arange(21)))

    def field(t: Array, y: Array, k: Array) -> Array:
        return y * jnp.stack([k[0] - k[1] * y[1], k[3] * y[0] - k[2]])

    def residuals(p: Array) -> Array:
        k = jnp.exp(p)
        ys = diffrax.diffeqsolve(
            diffrax.ODETerm(field), diffrax.Tsit5(), 0.0, 20.0, 0.1, k[4:], args=k[:4],
            saveat=diffrax.SaveAt(ts=ts),
            stepsize_controller=diffrax.PIDController(rtol=ODE_RTOL, atol=1e-6),
        ).ys  # fmt: skip
        return jnp.log(ys) - data

    return squares(residuals), real(np.log([0.7, 0.04, 0.7, 0.04, 30, 4]))


def cancer() -> Workload:
    """Logistic regression on unscaled breast_cancer, C = 1. n = 31."""
    X, y = datasets.load_breast_cancer(return_X_y=True)
    X, sign = real((X, 2 * y - 1))

    def fun(p: Array) -> Array:
        return jnp.sum(jax.nn.softplus(-sign * (X @ p[1:] + p[0]))) + 0.5 * p[1:] @ p[1:]

    return fun, real(np.zeros(31))


def gmm() -> Workload:
    """Three full-covariance Gaussians on iris. n = 45, with one null mode."""
    X = datasets.load_iris().data
    means, X, (rows, cols) = X[[10, 60, 110]], real(X), np.tril_indices(4, -1)

    def component(mean: Array, log_diag: Array, lower: Array) -> Array:
        root = jnp.diag(jnp.exp(log_diag)).at[rows, cols].set(lower)
        return (
            jnp.sum(log_diag) - 0.5 * jnp.sum(((X - mean) @ root) ** 2, 1) - 2 * np.log(2 * np.pi)
        )

    def fun(p: dict[str, Array]) -> Array:
        each = jax.vmap(component)(p["mean"], p["log_diag"], p["lower"])
        return -jnp.sum(jax.nn.logsumexp(each + jax.nn.log_softmax(p["logit"])[:, None], 0))

    zeros = {"log_diag": np.zeros((3, 4)), "lower": np.zeros((3, 6)), "logit": np.zeros(3)}
    return fun, real({"mean": means, **zeros})


def pinn() -> Workload:
    """A 1-22-22-1 tanh network for u'' = -pi² sin(pi t) on 64 points. n = 573."""
    rng, sizes = np.random.default_rng(0), [1, 22, 22, 1]
    x0 = [(rng.normal(size=(a, b)) / np.sqrt(a), np.zeros(b)) for a, b in pairwise(sizes)]
    ts = real(np.linspace(-1, 1, 64))

    def u(p: list[tuple[Array, Array]], t: Array) -> Array:
        h = t[None]
        for w, b in p[:-1]:
            h = jnp.tanh(h @ w + b)
        return (h @ p[-1][0] + p[-1][1])[0]

    def interior(p: list[tuple[Array, Array]]) -> Array:
        bend = jax.vmap(jax.grad(jax.grad(u, 1), 1), (None, 0))(p, ts)
        return bend + np.pi**2 * jnp.sin(np.pi * ts)

    def fun(p: list[tuple[Array, Array]]) -> Array:
        return jnp.mean(interior(p) ** 2) + u(p, ts[0]) ** 2 + u(p, ts[-1]) ** 2

    return Squares(fun, lambda p: (interior(p) / 8, u(p, ts[0]), u(p, ts[-1]))), real(x0)


def lj38() -> Workload:
    """38 Lennard-Jones atoms from a shaken cubic lattice. n = 114, six null modes."""
    grid = np.mgrid[-2:3, -2:3, -2:3].reshape(3, -1).T * 1.1
    grid = grid[np.argsort(np.sum(grid**2, 1), kind="stable")[:38]]
    i, j = np.triu_indices(38, 1)

    def fun(x: Array) -> Array:
        six = jnp.sum((x[i] - x[j]) ** 2, 1) ** -3
        return 4 * jnp.sum(six * six - six)

    return fun, real(grid + 0.1 * np.random.default_rng(0).normal(size=grid.shape))


def cartpole() -> Workload:
    """Cart-pole swing-up by single shooting over 100 steps of a scan. n = 100."""

    def step(s: Array, force: Array) -> tuple[Any, Array]:
        sin, cos = jnp.sin(s[1]), jnp.cos(s[1])
        push = (force + 0.3 * sin * (0.5 * s[3] ** 2 + 9.81 * cos)) / (1 + 0.3 * sin**2)
        speed = s[2:] + 0.025 * jnp.stack([push, -(push * cos + 9.81 * sin) / 0.5])
        s = jnp.concatenate([s[:2] + 0.025 * speed, speed])
        return s, s[0] ** 2

    def fun(u: Array) -> Array:
        end, offsets = jax.lax.scan(step, jnp.zeros(4), u)
        miss = end - jnp.array([0, np.pi, 0, 0])
        return 100 * miss @ miss + 0.01 * u @ u + 0.1 * jnp.sum(offsets)

    def residuals(u: Array) -> tuple[Array, ...]:
        end, places = jax.lax.scan(lambda s, force: (s := step(s, force)[0], s[0]), jnp.zeros(4), u)
        return 10 * (end - jnp.array([0, np.pi, 0, 0])), 0.1 * u, 0.1**0.5 * places

    return Squares(fun, residuals), real(0.1 * np.random.default_rng(0).normal(size=100))


def bundle() -> Workload:
    """Bundle adjustment of 6 cameras and 60 points, in pixels. n = 216, seven null modes."""
    rng = np.random.default_rng(0)
    points = rng.uniform(-1, 1, (60, 3))
    cameras = np.c_[0.4 * rng.normal(size=(6, 3)), rng.normal(size=(6, 2)) / 2, np.full(6, 6.0)]

    def project(xp: ModuleType, cameras: Array, points: Array) -> Array:
        angle = xp.sqrt(xp.sum(cameras[:, None, :3] ** 2, -1, keepdims=True))
        axis, cos = cameras[:, None, :3] / angle, xp.cos(angle)
        along = axis * xp.sum(axis * points, -1, keepdims=True)
        q = points * cos + xp.cross(axis, points[None]) * xp.sin(angle) + along * (1 - cos)
        q = q + cameras[:, None, 3:]
        return 800 * q[..., :2] / q[..., 2:]

    seen = real(project(np, cameras, points) + 0.5 * rng.normal(size=(6, 60, 2)))

    def fun(p: tuple[Array, Array]) -> Array:
        return 0.5 * jnp.sum((project(jnp, *p) - seen) ** 2)

    start = real(tuple(a + 0.05 * rng.normal(size=a.shape) for a in (cameras, points)))
    return Squares(fun, lambda p: 0.5**0.5 * (project(jnp, *p) - seen)), start


def curves() -> Workload:
    """2,000 four-parameter logistic dose-response fits of 24 points each, for `vmap`."""
    rng, dose = np.random.default_rng(0), np.linspace(-3, 3, 24)
    true = rng.uniform([0, 80, -1.5, 0.8], [20, 120, 1.5, 3], (2000, 4))

    def curve(sigmoid: Callable[[Array], Array], p: Array, dose: Array) -> Array:
        return p[0] + (p[1] - p[0]) * sigmoid(p[3] * (dose - p[2]))

    ys = curve(lambda z: 1 / (1 + np.exp(-z)), true.T[..., None], dose)
    ys += 4 * rng.normal(size=ys.shape)
    starts, dose = np.c_[ys.min(1), ys.max(1), np.zeros(2000), np.ones(2000)], real(dose)

    return squares(lambda p, y: curve(jax.nn.sigmoid, p, dose) - y), real((starts, ys))


def peaks() -> Workload:
    """4,000 fits of a Gaussian peak on a floor, of 64 points each, for `vmap`."""
    rng, t = np.random.default_rng(0), np.linspace(-4, 4, 64)
    true = rng.uniform([2, -1.5, 0.4, 0], [10, 1.5, 1.2, 2], (4000, 4))

    def peak(xp: ModuleType, p: Array, t: Array) -> Array:
        return p[0] * xp.exp(-0.5 * ((t - p[1]) / p[2]) ** 2) + p[3]

    ys = peak(np, true.T[..., None], t) + 0.2 * rng.normal(size=(4000, 64))
    starts, t = np.c_[np.ptp(ys, 1), t[ys.argmax(1)], np.ones(4000), ys.min(1)], real(t)
    return squares(lambda p, y: peak(jnp, p, t) - y), real((starts, ys))
