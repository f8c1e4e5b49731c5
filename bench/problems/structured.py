"""Large problems with structure, written as a user would. Turn x64 on before calling one."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from bench.harness.interface import Problem
from ecco_jax import problems


def _start(size: int) -> jax.Array:
    return jnp.asarray(np.random.default_rng(0).uniform(-2, 2, size))


def _fit(residual: Callable[[jax.Array], jax.Array], x0: np.ndarray) -> Problem:
    return Problem(lambda x: jnp.sum(residual(x) ** 2) / 2, jnp.asarray(x0), residual=residual)


def wood_100k() -> Problem:
    """Extended Wood, n = 100,000"""

    def residual(x: jax.Array) -> jax.Array:
        a, b, c, d = x.reshape(-1, 4).T
        parts = [a**2 - b, a - 1, c**2 - d, c - 1, b + d - 2, b - d]
        return (np.sqrt([200, 2, 180, 2, 20, 0.2])[:, None] * jnp.stack(parts)).ravel()

    return Problem(problems.extended_wood, _start(100_000), residual=residual)


def powell_100k() -> Problem:
    """Extended Powell, n = 100,000"""

    def fun(x: jax.Array) -> jax.Array:
        a, b, c, d = x.reshape(-1, 4).T
        return jnp.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)

    def residual(x: jax.Array) -> jax.Array:
        a, b, c, d = x.reshape(-1, 4).T
        parts = [a + 10 * b, c - d, (b - 2 * c) ** 2, (a - d) ** 2]
        return (np.sqrt([2, 10, 2, 20])[:, None] * jnp.stack(parts)).ravel()

    return Problem(fun, _start(100_000), residual=residual)


def smoother(size: int = 20_000) -> Problem:
    """Stiff 1-D smoother, n = 20,000"""
    rng, t = np.random.default_rng(0), np.linspace(0, 1, size)
    counts = rng.poisson(np.exp(1 + np.sin(40 * t) * t)).astype(float)

    def residual(log_rate: jax.Array) -> jax.Array:
        return jnp.concatenate([jnp.exp(log_rate) - counts, 1e3 * jnp.diff(log_rate, 2)])

    return _fit(residual, np.zeros(size))


def surface(side: int = 200) -> Problem:
    """Minimal surface, 200 × 200 mesh"""
    t = np.linspace(0, 2 * np.pi, side + 2)
    frame = side / 8 * (np.sin(t)[:, None] + np.cos(2 * t)[None, :])

    def area(x: jax.Array) -> jax.Array:
        height = jnp.asarray(frame).at[1:-1, 1:-1].set(x.reshape(side, side))
        across, along = jnp.diff(height, axis=0), jnp.diff(height, axis=1)
        lower = jnp.sqrt(1 + across[:, :-1] ** 2 + along[:-1] ** 2)
        upper = jnp.sqrt(1 + across[:, 1:] ** 2 + along[1:] ** 2)
        return jnp.sum(lower + upper) / 2

    return Problem(area, jnp.zeros(side * side))


def pose_graph(count: int = 2000) -> Problem:
    """Planar pose graph, 2,000 poses"""
    rng = np.random.default_rng(0)
    heading = np.cumsum(rng.choice([-1, 0, 1], count, p=[0.15, 0.7, 0.15])) * np.pi / 2
    places = np.cumsum(np.c_[np.cos(heading), np.sin(heading)], axis=0)
    revisits = np.argwhere(np.triu(np.abs(places[:, None] - places).sum(2) < 1.5, 5))
    first, second = np.r_[np.c_[np.arange(count - 1), np.arange(1, count)], revisits].T

    def relative(poses: jax.Array) -> jax.Array:
        """Where each edge's second pose is, as its first one sees it."""
        east, north, turn = (poses[second] - poses[first]).T
        cos, sin = jnp.cos(poses[first, 2]), jnp.sin(poses[first, 2])
        return jnp.stack([cos * east + sin * north, cos * north - sin * east, turn], axis=1)

    truth, noise = np.c_[places, heading], np.array([[0.05, 0.05, 0.01]])
    seen = np.asarray(relative(jnp.asarray(truth))) + noise * rng.normal(size=(len(first), 3))
    # Dead reckoning, from the edges between one pose and the next.
    turns = truth[0, 2] + np.r_[0, np.cumsum(seen[: count - 1, 2])]
    moves = (seen[: count - 1, 0] + 1j * seen[: count - 1, 1]) * np.exp(1j * turns[:-1])
    track = complex(*truth[0, :2]) + np.r_[0, np.cumsum(moves)]

    def residual(x: jax.Array) -> jax.Array:
        poses = x.reshape(count, 3)
        return jnp.append((relative(poses) - seen) * (0.05 / noise), poses[0] - truth[0])

    return _fit(residual, np.c_[track.real, track.imag, turns].ravel())


STRUCTURED: dict[str, Callable[[], Problem]] = {
    build.__name__: build for build in (wood_100k, powell_100k, smoother, surface, pose_graph)
}
