"""Constrained problems with known answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ecco_jax as ecco

# Problem 71 of Hock and Schittkowski, with the solution that they print.
HS71 = {
    "equalities": lambda x: x @ x - 40,
    "inequalities": lambda x: jnp.prod(x) - 25,
    "bounds": (1, 5),
}
HS71_START = np.array([1.0, 5, 5, 1])
HS71_X, HS71_F = np.array([1, 4.7429994, 3.8211503, 1.3794082]), 17.0140173

both_precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def hs71(x):
    return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]


def close(actual, expected, dtype=np.float64, slack=1):
    tolerance = slack * (2e-5 if dtype == np.float32 else 1e-9)
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance)


def distance(x, target):
    return jnp.sum((x - target) ** 2) / 2


def onto_simplex(target, **keywords):
    start = jnp.zeros_like(target)
    total = lambda x, _: jnp.sum(x) - 1
    return ecco.minimize(distance, start, (target,), equalities=total, bounds=(0, None), **keywords)


def simplex_projection(target):
    """By sorting."""
    ordered = jnp.sort(target)[::-1]
    levels = (jnp.cumsum(ordered) - 1) / jnp.arange(1, len(target) + 1, dtype=target.dtype)
    return jnp.maximum(target - jnp.max(levels), 0)


def pendulum(steps, dtype=np.float64):
    """Bring a pendulum to rest with a limited torque: (fun, x0, keywords). Its start is an arg."""
    dt = 4 / steps

    def cost(p, start):
        return dt * (jnp.sum(p["state"] ** 2) + 0.1 * jnp.sum(p["torque"] ** 2))

    def dynamics(p, start):
        angle, speed = jnp.concatenate([start[None], p["state"][:-1]]).T
        ahead = jnp.stack([angle + dt * speed, speed + dt * (p["torque"] - jnp.sin(angle))], 1)
        return p["state"] - ahead

    x0 = {"state": np.zeros((steps, 2), dtype), "torque": np.zeros(steps, dtype)}
    bounds = {"state": None, "torque": -0.5}, {"state": None, "torque": 0.5}
    slow = lambda p, start: p["state"][:, 1] + 0.6
    return cost, x0, {"equalities": dynamics, "inequalities": slow, "bounds": bounds}
