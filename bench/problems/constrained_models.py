"""Constrained problems as users write them, with their data in `args`.

Inputs are made by NumPy, so that making them traces nothing.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import Generator

from bench.problems.constrained import Problem

TIME_STEP, HORIZON = 0.1, 20  # Of the pendulum's controller.


def in_dtype(problem: Problem, dtype: Any) -> Problem:
    """With its start, bounds and args in that precision."""
    arrays = {name: getattr(problem, name) for name in ("x0", "bounds", "args")}
    return problem._replace(**jax.tree.map(lambda leaf: np.asarray(leaf, dtype), arrays))


def hs71(rng: Generator) -> Problem:
    """Hock and Schittkowski's problem 71, with its two constants varied."""
    return Problem(
        lambda x, *_: x[0] * x[3] * jnp.sum(x[:3]) + x[2],
        np.array([1.0, 5, 5, 1]),
        lambda x, squares, _: (x @ x - squares)[None],
        lambda x, _, product: (jnp.prod(x) - product)[None],
        (np.ones(4), np.full(4, 5.0)),
        (rng.uniform(35, 45), rng.uniform(20, 30)),
    )


def portfolio(rng: Generator, n: int = 10) -> Problem:
    """The best return, with no short sales and no more variance than equal weights have."""
    covariance = np.cov(rng.normal(size=(n, 4 * n)))
    return Problem(
        lambda w, means, _: -means @ w,
        np.full(n, 1 / n),
        lambda w, *_: (jnp.sum(w) - 1)[None],
        lambda w, _, covariance: (1 - w @ covariance @ w / jnp.mean(covariance))[None],
        (np.zeros(n), np.ones(n)),
        (rng.normal(size=n), covariance),
    )


def path(rng: Generator, points: int = 8) -> Problem:
    """The path of least energy from (0, 0) to (4, 0), with its points outside two discs."""

    def energy(x: Array, *_: Array) -> Array:
        nodes = jnp.vstack([jnp.zeros(2), x.reshape(-1, 2), jnp.array([4.0, 0.0])])
        return jnp.sum(jnp.diff(nodes, axis=0) ** 2)

    def clearance(x: Array, centres: Array, radii: Array) -> Array:
        return (
            jnp.sum((x.reshape(-1, 1, 2) - centres[None]) ** 2, axis=2) - radii[None] ** 2
        ).ravel()

    line = np.c_[np.linspace(0, 4, points + 2)[1:-1], np.zeros(points)]
    centres = np.c_[[1.2, 2.8], rng.choice([-1, 1], 2) * rng.uniform(0.1, 0.4, 2)]
    return Problem(energy, line.ravel(), None, clearance, args=(centres, rng.uniform(0.4, 0.7, 2)))


def swing(state: Array, torque: Array) -> Array:
    """A pendulum's angle from upright and its speed, one time step later."""
    speed = state[..., 1] + TIME_STEP * (jnp.sin(state[..., 0]) + torque)
    return jnp.stack([state[..., 0] + TIME_STEP * speed, speed], axis=-1)


def pendulum(rng: Generator) -> Problem:
    """Raise a pendulum, with limits on its torque and its power.

    For each time step, x holds the angle and the speed after it, and the torque during it.
    """

    def cost(x: Array, _: Array) -> Array:
        return jnp.sum(x.reshape(-1, 3) ** 2 @ jnp.array([1.0, 0.1, 0.05]))

    def dynamics(x: Array, now: Array) -> Array:
        states, torques = x.reshape(-1, 3)[:, :2], x[2::3]
        return (states - swing(jnp.vstack([now, states[:-1]]), torques)).ravel()

    limit = np.tile([np.inf, np.inf, 1.5], HORIZON)
    rows = dynamics, lambda x, _: 0.8 - x[1::3] * x[2::3]
    now = np.array([rng.uniform(2.5, 3.0), 0.0])
    return Problem(cost, np.tile([*now, 0.0], HORIZON), *rows, (-limit, limit), (now,))


def sphere(rng: Generator) -> Problem:
    """Rosenbrock's function of ten variables, on a sphere."""
    return Problem(
        lambda x, _: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2),
        rng.normal(size=10),
        lambda x, radius: (x @ x - radius**2)[None],
        args=(2.0,),
    )


def logistic(rng: Generator) -> Problem:
    """A classifier with 200 weights in a ball, and the same mean score in two groups."""

    def loss(w: Array, features: Array, labels: Array) -> Array:
        scores = features @ w
        return jnp.mean(jax.nn.softplus(scores) - labels * scores)

    def parity(w: Array, features: Array, _: Array) -> Array:
        return jnp.diff((features @ w).reshape(2, -1).mean(axis=1))

    features = rng.normal(size=(1000, 200))
    data = features, 1.0 * (features[:, 0] + rng.logistic(size=1000) > 0)
    return Problem(loss, np.zeros(200), parity, lambda w, *_: (1 - w @ w)[None], args=data)


def chain(rng: Generator, links: int = 1000) -> Problem:
    """A stiff chain of rigid links, which hangs above a floor."""

    def spans(x: Array) -> Array:
        return jnp.diff(jnp.vstack([jnp.zeros(2), x.reshape(-1, 2), jnp.array([1.0, 0.0])]), axis=0)

    return Problem(
        lambda x, _: jnp.mean(x[1::2]) + links * jnp.sum(jnp.diff(spans(x), axis=0) ** 2),
        np.c_[np.arange(1, links) / links, -0.01 * rng.random(links - 1)].ravel(),
        lambda x, length: jnp.sum((links * spans(x)) ** 2, axis=1) - length**2,
        lambda x, _: x[1::2] + 0.3 - 0.1 * x[::2],
        args=(1.4,),
    )


def heating(rng: Generator, side: int = 48) -> Problem:
    """Heat a plate towards a target, under a nonlinear Poisson equation and a budget of heat."""

    def cost(x: Array, target: Array) -> Array:
        temperature, heat = x.reshape(2, side, side)
        return jnp.mean((temperature - target) ** 2 + 1e-3 * heat**2)

    def balance(x: Array, _: Array) -> Array:
        temperature, heat = x.reshape(2, side, side)
        u = jnp.pad(temperature, 1)
        flux = u[2:, 1:-1] + u[:-2, 1:-1] + u[1:-1, 2:] + u[1:-1, :-2] - 4 * temperature
        return (side**2 * flux - temperature**3 + heat).ravel()

    rows = balance, lambda x, _: (5 - jnp.mean(x[side**2 :]))[None]
    return Problem(cost, np.zeros(2 * side**2), *rows, args=(rng.random((side, side)),))
