"""Objectives as users write them. Inputs are made by NumPy, so that making them traces nothing."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import Generator


class Job(NamedTuple):
    """Minimise `fun(x, *args)` from the pytree `x0`. For a fit, `fun` gives residuals."""

    fun: Callable[..., Array]
    x0: Any
    args: tuple[Any, ...] = ()


def _rosenbrock(rng: Generator) -> Job:
    def fun(x: Array) -> Array:
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    return Job(fun, np.zeros(10))


def _decay_residuals(p: Any, t: Array, y: Array) -> Array:
    return p["height"] * jnp.exp(-p["rate"] * t) + p["offset"] - y


def _decay(rng: Generator) -> Job:
    def fun(p: Any, t: Array, y: Array) -> Array:
        return jnp.sum(_decay_residuals(p, t, y) ** 2)

    t = np.linspace(0, 4, 200)
    y = 3 * np.exp(-1.3 * t) + 0.5 + 0.05 * rng.normal(size=t.size)
    return Job(fun, {"height": 1.0, "rate": 1.0, "offset": 0.0}, (t, y))


def _spectrum(rng: Generator) -> Job:
    def fun(p: Any, t: Array, y: Array) -> Array:
        shapes = 1 / (1 + ((t[:, None] - p["centres"][None]) / p["widths"][None]) ** 2)
        return jnp.mean((shapes @ p["heights"] - y) ** 2)

    t, centres = np.linspace(0, 10, 500), np.arange(1.0, 10, 2)
    y = np.sum(1 / (1 + ((t[:, None] - centres) / 0.3) ** 2), axis=1)
    x0 = {"centres": centres + 0.1, "widths": np.full(5, 0.5), "heights": np.ones(5)}
    return Job(fun, x0, (t, y + 0.02 * rng.normal(size=t.size)))


def _logistic(rng: Generator) -> Job:
    def fun(p: Any, features: Array, labels: Array) -> Array:
        scores = features @ p["w"] + p["b"]
        return jnp.mean(jax.nn.softplus(scores) - labels * scores) + 1e-3 * p["w"] @ p["w"]

    features = rng.normal(size=(500, 20))
    labels = (features[:, 0] + rng.logistic(size=500) > 0).astype(float)
    return Job(fun, {"w": np.zeros(20), "b": 0.0}, (features, labels))


def _softmax(rng: Generator) -> Job:
    def fun(p: Any, features: Array, labels: Array) -> Array:
        logs = jax.nn.log_softmax(features @ p["w"] + p["b"][None])
        return 1e-3 * jnp.sum(p["w"] ** 2) - jnp.take_along_axis(logs, labels[:, None], 1).mean()

    data = rng.normal(size=(2000, 200)), rng.integers(10, size=2000)
    return Job(fun, {"w": np.zeros((200, 10)), "b": np.zeros(10)}, data)


def _network(rng: Generator) -> Job:
    def fun(layers: Any, inputs: Array, targets: Array) -> Array:
        for layer in layers[:-1]:
            inputs = jnp.tanh(inputs @ layer["w"] + layer["b"][None])
        return jnp.mean((inputs @ layers[-1]["w"] + layers[-1]["b"][None] - targets) ** 2)

    shapes = (2, 16), (16, 16), (16, 1)
    layers = [{"w": rng.normal(size=(m, n)) / m**0.5, "b": np.zeros(n)} for m, n in shapes]
    inputs = rng.normal(size=(256, 2))
    return Job(fun, layers, (inputs, np.sin(inputs.prod(axis=1, keepdims=True))))


def _volatility(rng: Generator) -> Job:
    """The likelihood of GARCH(1, 1), by a scan."""

    def fun(p: Any, returns: Array) -> Array:
        floor, (_, shock, memory) = jnp.exp(p["log_floor"]), jax.nn.softmax(p["logits"])

        def advance(variance: Array, r: Array) -> tuple[Array, Array]:
            return floor + shock * r**2 + memory * variance, jnp.log(variance) + r**2 / variance

        return jnp.mean(jax.lax.scan(advance, jnp.var(returns), returns)[1])

    return Job(fun, {"log_floor": -1.0, "logits": np.zeros(3)}, (rng.standard_t(5, 1000),))


def _predators(rng: Generator) -> Job:
    """A fit of Lotka and Volterra's equations, by a scan of midpoint steps."""

    def fun(p: Any, observed: Array) -> Array:
        def slope(y: Array) -> Array:
            return y * (p["growth"] + p["coupling"] * y[::-1])

        def advance(y: Array, _: None) -> tuple[Array, Array]:
            return y + 0.05 * slope(y + 0.025 * slope(y)), y

        return jnp.sum((jax.lax.scan(advance, p["start"], length=len(observed))[1] - observed) ** 2)

    t = 0.05 * np.arange(100)
    observed = 1 + 0.2 * np.c_[np.cos(t), np.sin(t)] + 0.01 * rng.normal(size=(100, 2))
    signs = np.array([1.0, -1.0])
    return Job(fun, {"start": observed[0], "growth": signs, "coupling": -signs}, (observed,))


def _gaussian_process(rng: Generator) -> Job:
    def fun(p: Any, points: Array, y: Array) -> Array:
        scaled = points * jnp.exp(-p["log_lengths"])[None]
        squares = jnp.sum((scaled[:, None] - scaled[None]) ** 2, axis=-1)
        kernel = jnp.exp(p["log_signal"] - squares / 2) + jnp.exp(p["log_noise"]) * jnp.eye(len(y))
        factor = jnp.linalg.cholesky(kernel)
        fit = y @ jax.scipy.linalg.cho_solve((factor, True), y)
        return fit / 2 + jnp.sum(jnp.log(jnp.diag(factor)))

    points = rng.normal(size=(80, 3))
    y = np.sin(points[:, 0]) + 0.1 * rng.normal(size=80)
    return Job(fun, {"log_lengths": np.zeros(3), "log_signal": 0.0, "log_noise": -2.0}, (points, y))


def _mixture(rng: Generator) -> Job:
    def fun(p: Any, sample: Array) -> Array:
        parts = jax.scipy.stats.norm.logpdf(
            sample[:, None], p["means"][None], jnp.exp(p["log_widths"])[None]
        )
        logs = parts.sum(axis=-1) + jax.nn.log_softmax(p["logits"])[None]
        return -jnp.mean(jax.nn.logsumexp(logs, axis=1))

    sample = rng.normal(size=(600, 2)) + 4 * rng.integers(3, size=(600, 1))
    x0 = {"means": sample[:3], "log_widths": np.zeros((3, 2)), "logits": np.zeros(3)}
    return Job(fun, x0, (sample,))


def _ratings(rng: Generator) -> Job:
    """Matrix completion, with the indices of the known entries in `args`."""

    def fun(p: Any, users: Array, items: Array, ratings: Array) -> Array:
        errors = jnp.sum(p["users"][users] * p["items"][items], axis=1) - ratings
        return jnp.sum(errors**2) + 0.1 * (jnp.sum(p["users"] ** 2) + jnp.sum(p["items"] ** 2))

    x0 = {"users": rng.normal(size=(200, 5)), "items": rng.normal(size=(100, 5))}
    known = rng.integers(200, size=4000), rng.integers(100, size=4000)
    return Job(fun, x0, (*known, rng.normal(size=4000)))


def _denoise(rng: Generator) -> Job:
    def fun(u: Array, image: Array) -> Array:
        variation = sum(jnp.sum(jnp.sqrt(jnp.diff(u, axis=k) ** 2 + 1e-3)) for k in (0, 1))
        return jnp.sum((u - image) ** 2) + 0.2 * variation

    image = np.tri(128) + 0.1 * rng.normal(size=(128, 128))
    return Job(fun, image, (image,))


def _cluster(rng: Generator) -> Job:
    """Atoms with Lennard-Jones forces."""

    def fun(positions: Array) -> Array:
        i, j = jnp.triu_indices(len(positions), 1)
        attraction = jnp.sum((positions[i] - positions[j]) ** 2, axis=1) ** -3
        return 4 * jnp.sum(attraction**2 - attraction)

    return Job(fun, 1.1 * np.argwhere(np.ones((3, 3, 3))) + 0.05 * rng.normal(size=(27, 3)))


def _portfolio(rng: Generator) -> Job:
    def fun(logits: Array, market: Any) -> Array:
        weights = jax.nn.softmax(logits)
        return weights @ market["covariance"] @ weights - 0.1 * market["means"] @ weights

    returns = rng.normal(size=(50, 250))
    return Job(fun, np.zeros(50), ({"covariance": np.cov(returns), "means": returns.mean(axis=1)},))


def _one_array(rng: Generator) -> Job:
    def fun(w: Array, features: Array, counts: Array) -> Array:
        scores = features @ w
        return jnp.mean(jnp.exp(scores) - counts * scores)

    return Job(fun, np.zeros(120), (0.1 * rng.normal(size=(600, 120)), rng.poisson(1.0, 600) * 1.0))


def _twelve_leaves(rng: Generator) -> Job:
    whole = _one_array(rng)

    def fun(leaves: list[Array], *args: Array) -> Array:
        return whole.fun(jnp.concatenate(leaves), *args)

    return Job(fun, np.split(whole.x0, 12), whole.args)


def _bounded_fit(rng: Generator) -> Job:
    return _decay(rng)._replace(fun=_decay_residuals)


COMPARED: dict[str, Callable[[Generator], Job]] = {
    "rosenbrock": _rosenbrock,
    "decay": _decay,
    "spectrum": _spectrum,
    "logistic": _logistic,
    "softmax": _softmax,
    "network": _network,
    "volatility": _volatility,
    "predators": _predators,
    "gaussian_process": _gaussian_process,
    "mixture": _mixture,
    "ratings": _ratings,
    "denoise": _denoise,
    "cluster": _cluster,
    "portfolio": _portfolio,
}
FORMS = {"one_array": _one_array, "twelve_leaves": _twelve_leaves}
FIT, COMMAND = "bounded_fit", "command"
FIT_BOUNDS = 0.0, 10.0
NAMES = *COMPARED, *FORMS, FIT, COMMAND


def load(name: str) -> Job:
    """A job in 32 bits, as NumPy arrays."""

    def narrow(leaf: Any) -> np.ndarray:
        return np.asarray(leaf, np.int32 if np.asarray(leaf).dtype.kind == "i" else np.float32)

    job = {**COMPARED, **FORMS, FIT: _bounded_fit}[name](np.random.default_rng(0))
    return Job(job.fun, *jax.tree.map(narrow, (job.x0, job.args)))
