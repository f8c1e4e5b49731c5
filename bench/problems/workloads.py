"""The problems that bench.speed times. Each function builds one; turn x64 on before calling it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from bench.harness.interface import Problem
from bench.problems.structured import STRUCTURED
from ecco_jax import problems


def _uniform(*shape: int) -> jax.Array:
    """Starts in [-2, 2]. NumPy draws them, so that every device gets the same ones."""
    return jnp.asarray(np.random.default_rng(0).uniform(-2, 2, shape))


def rosenbrock() -> Problem:
    """Rosenbrock, 2-D"""
    return Problem(problems.rosenbrock, jnp.array([-1.2, 1.0]))


def starts_2d() -> Problem:
    """Rosenbrock, 4,096 2-D starts"""
    return Problem(problems.rosenbrock, _uniform(4096, 2))


def starts_10d() -> Problem:
    """Rosenbrock, 512 10-D starts"""
    return Problem(problems.rosenbrock, _uniform(512, 10))


def wood_256() -> Problem:
    """Extended Wood, n = 256"""
    return Problem(problems.extended_wood, jnp.full(256, 2.0))


def random_wood(n: int) -> Problem:
    """Extended Wood from a random start, so that its blocks do not move in step."""
    return Problem(problems.extended_wood, _uniform(n))


def _logistic_loss(weights: jax.Array, features: jax.Array, signs: jax.Array) -> jax.Array:
    return jnp.mean(jax.nn.softplus(-signs * (features @ weights))) + 0.5e-4 * weights @ weights


def logistic() -> Problem:
    """Logistic regression, 5,000 × 200"""
    rng = np.random.default_rng(0)
    standard = rng.normal(size=(5000, 200))
    scores = standard @ rng.normal(size=200) * 2 / np.sqrt(200)
    signs = np.sign(scores + rng.logistic(size=5000))
    features = standard * np.logspace(-1.5, 1.5, 200)  # Units that span three decades.
    return Problem(_logistic_loss, jnp.zeros(200), (jnp.asarray(features), jnp.asarray(signs)))


def ieee118() -> Problem:
    """IEEE-118 at 1.5× load"""
    grid = problems.power_grid("case118", load_scale=1.5)
    return Problem(grid.objective, grid.flat_start(), residual=grid.residual)


SMALL: dict[str, Callable[[], Problem]] = {
    build.__name__: build
    for build in (rosenbrock, starts_2d, starts_10d, wood_256, logistic, ieee118)
}
WORKLOADS = SMALL | STRUCTURED
