"""Derivatives of constrained solves, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ecco_jax as ecco
from tests.constrained.cases import (
    HS71_START,
    both_precisions,
    close,
    distance,
    hs71,
    onto_simplex,
    pendulum,
    simplex_projection,
)

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("dtype", "size"),
    [(np.float32, 5), *(pytest.param(d, 150, marks=slow) for d in (np.float32, np.float64))],
)
def test_the_jacobian_of_a_projection(dtype, size):
    target = np.random.default_rng(3).normal(size=size).astype(dtype) / 3
    jacobian = jax.jit(jax.jacrev(lambda t: onto_simplex(t).x))(target)
    close(jacobian, jax.jacobian(simplex_projection)(target), dtype)


@slow
@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_every_output_in_args_closures_and_bounds(jacobian):
    def outputs(p):
        sol = ecco.minimize(
            lambda x, a: (hs71(x) + a * x[1], x[2] * a),
            HS71_START,
            (p[0],),
            has_aux=True,
            equalities=lambda x, a: 1e3 * (x @ x - 40 * p[1]),
            inequalities=lambda x, a: jnp.stack([jnp.prod(x) - 25 * a, 20 - x[0] * a]),
            bounds=(p[2], 5 * p[3]),
        )
        return jnp.hstack([sol.x, sol.fun, sol.grad, sol.aux, *sol.multipliers])

    p, solve = np.ones(4), jax.jit(outputs)
    differences = [(solve(p + step) - solve(p - step)) / 2e-5 for step in 1e-5 * np.eye(4)]
    close(jax.jit(jacobian(outputs))(p), np.transpose(differences), slack=1e3)


@slow
def test_second_derivatives():
    def outputs(a):
        sol = ecco.minimize(lambda x: -jnp.sum(x), np.zeros(2), inequalities=lambda x: a - x @ x)
        return jnp.stack([sol.x[0], sol.fun, sol.multipliers.inequalities])

    exact = lambda a: jnp.stack([jnp.sqrt(a / 2), -jnp.sqrt(2 * a), 1 / jnp.sqrt(2 * a)])
    close(jax.jit(jax.hessian(outputs))(3.0), jax.hessian(exact)(3.0), slack=10)


@slow
@both_precisions
def test_redundant_rows_leave_the_derivative_of_x(dtype):
    def first(a):
        rows = lambda x, _: jnp.stack([jnp.sum(x) - a, 2 * jnp.sum(x) - 2 * a])
        return ecco.minimize(distance, np.zeros(2, dtype), (dtype(1),), equalities=rows).x[0]

    close((jax.grad(first)(dtype(3)), jax.jacfwd(first)(dtype(3))), (0.5, 0.5), dtype)


@slow
@both_precisions
def test_only_what_is_determined_has_a_derivative(dtype):
    def outputs(a):
        sol = ecco.minimize(
            lambda x: x[0] ** 2, np.ones(3, dtype), equalities=lambda x: (x[0] - a, x[1] + x[2] - a)
        )
        return jnp.stack([sol.fun, sol.x[0], sol.x[1] + sol.x[2], sol.x[1]])

    close(
        jax.jacrev(outputs)(dtype(3)),
        np.array([6, 1, 1, np.nan]),
        dtype,
        slack=1 if dtype == np.float32 else 100,
    )


@slow
def test_only_the_member_that_failed_has_a_nan():
    def outputs(a):
        sol = ecco.minimize(jnp.sum, np.ones(2), inequalities=lambda x: a - x @ x)
        return jnp.stack([sol.fun, sol.x[0]])

    rates = jax.vmap(jax.jacrev(outputs))(np.array([2.0, -1.0]))
    close(rates, np.array([[-0.5, -0.25], [np.nan, np.nan]]))


@slow
@both_precisions
def test_a_sparse_control_problem(dtype):
    def outputs(start, dtype):
        fun, x0, keywords = pendulum(200, dtype)
        sol = ecco.minimize(fun, x0, (start,), **keywords)
        return jnp.stack([sol.fun, sol.x["torque"][100]])

    start, solve = np.array([1.0, 0.0]), jax.jit(outputs, static_argnums=1)
    steps = 1e-6 * np.eye(2)
    differences = [(solve(start + s, float) - solve(start - s, float)) / 2e-6 for s in steps]
    rates = jax.jit(jax.jacrev(outputs), static_argnums=1)(start.astype(dtype), dtype)
    np.testing.assert_allclose(rates, np.transpose(differences), atol=5e-3)
