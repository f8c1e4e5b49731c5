"""Constrained solves against closed forms, published values and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.flatten_util import ravel_pytree

import ecco_jax as ecco
from tests.constrained.cases import (
    HS71,
    HS71_F,
    HS71_START,
    HS71_X,
    both_precisions,
    close,
    distance,
    hs71,
    onto_simplex,
    pendulum,
    simplex_projection,
)

slow = pytest.mark.slow


def test_hs71_with_its_multipliers_and_history():
    sol = ecco.minimize(hs71, HS71_START, history=30, record_x=True, **HS71)
    assert sol.success and sol.violation < 1e-12 and "constraints are met" in sol.message
    close((sol.x, sol.fun), (HS71_X, HS71_F), slack=200)
    weights = sol.multipliers
    pull = weights.equalities * 2 * sol.x + weights.inequalities * jnp.prod(sol.x) / sol.x
    close(sol.grad, jax.grad(hs71)(sol.x))
    close(pull[1:], sol.grad[1:])
    assert weights.inequalities > 0

    history, rows = sol.history, slice(0, int(sol.nit) + 1)
    assert isinstance(history, ecco.Record) and history.step[rows].tolist() == [*range(rows.stop)]
    xs = np.asarray(history.x[rows])
    close(history.fun[rows], jax.vmap(hs71)(xs))
    close(history.violation[rows], np.maximum(abs((xs**2).sum(1) - 40), 25 - xs.prod(1)))
    assert history.grad_norm[sol.nit] < 1e-10 and xs.min() >= 1 and xs.max() <= 5


def test_a_float32_batch_with_its_data_in_args():
    targets = np.random.default_rng(0).normal(size=(50, 6)).astype(np.float32)
    with jax.enable_x64(False):
        sol = jax.jit(jax.vmap(onto_simplex))(targets)
        assert sol.success.all() and sol.x.dtype == sol.violation.dtype == np.float32
        close(sol.x, jax.vmap(simplex_projection)(targets), np.float32, slack=10)


@slow
@both_precisions
def test_pytrees_aux_and_complex_values(dtype):
    def fun(p, a):
        return jnp.abs(p["z"] - a) ** 2 + jnp.sum(p["w"] ** 2), {"twice": 2 * p["w"]}

    x0 = {"z": dtype(1) + np.complex64(0), "w": np.ones((2, 2), dtype)}
    sol = ecco.minimize(
        fun,
        x0,
        (dtype(3),),
        has_aux=True,
        equalities=lambda p, a: {"fixed": p["z"] - (1 + 2j), "none": p["w"][:0]},
        inequalities=lambda p, a: (p["w"][0] - 1, [jnp.sum(p["w"][1]) + 1]),
    )
    assert sol.success and sol.multipliers.equalities["none"].shape == (0, 2)
    close(sol.x, {"z": 1 + 2j, "w": np.array([[1, 1], [0, 0]])}, dtype)
    close(sol.aux["twice"], 2 * sol.x["w"], dtype)
    close(sol.multipliers.equalities["fixed"], -4 + 4j, dtype)
    close(sol.multipliers.inequalities, (np.array([2, 2]), [0]), dtype)
    assert jax.tree.map(lambda a: a.dtype, sol.x) == jax.tree.map(lambda a: a.dtype, x0)


@slow
@both_precisions
def test_the_scales_of_f_and_c_do_not_matter(dtype):
    def solve(a, b, offset):
        return ecco.minimize(
            lambda x: a * (hs71(x) + offset),
            HS71_START.astype(dtype),
            equalities=lambda x: b * (x @ x - 40),
            inequalities=lambda x: (jnp.prod(x) - 25) / b,
            bounds=(1, 5),
        )

    grid = np.meshgrid([1e-9, 1, 1e9], [1e-7, 1, 1e7], [0, 1e4])
    sol = jax.vmap(solve)(*(each.ravel().astype(dtype) for each in grid))
    assert sol.success.all()
    np.testing.assert_allclose(sol.x, np.broadcast_to(HS71_X, sol.x.shape), atol=3e-4)


@slow
@both_precisions
def test_redundant_rows_and_more_equalities_than_variables(dtype):
    rows = lambda x: jnp.stack([x[0] + x[1] - 3, 2 * (x[0] + x[1]) - 6, x[0] * x[1] - 2] * 2)
    sol = ecco.minimize(lambda x: x[0], np.array([0.5, 4], dtype), equalities=rows)
    assert sol.success
    close(sol.x, np.array([1, 2]), dtype)
    close(sol.multipliers.equalities @ jax.jacobian(rows)(sol.x), sol.grad, dtype, slack=10)


def test_rounding_in_the_redundant_balances_of_a_network_is_no_conflict():
    rng, ring = np.random.default_rng(0), np.eye(15, dtype=np.float32)
    network = np.hstack([np.roll(ring, shift, 0) - ring for shift in (1, 4)])
    demands = rng.integers(50, size=(20, 30)).astype(np.float32) @ network.T
    weights = np.geomspace(1e-3, 1, 30, dtype=np.float32)
    cost = lambda x, _: jnp.sum(weights * x**2)
    rows = {"equalities": lambda x, demand: network @ x - demand, "bounds": (-500, 500)}
    sol = jax.vmap(lambda d: ecco.minimize(cost, np.full(30, 150, np.float32), (d,), **rows))(
        demands
    )
    least = np.linalg.lstsq(network / np.sqrt(weights, dtype=float), demands.T.astype(float))[0]
    assert sol.success.all()
    np.testing.assert_allclose(sol.fun, np.sum(least**2, 0), rtol=1e-5)


@slow
@both_precisions
def test_a_transport_problem_whose_empty_depots_leave_no_interior(dtype):
    supply, demand = np.array([200, 0, 300, 0], dtype), np.array([100, 0, 200, 100, 100], dtype)
    costs = np.random.default_rng(0).uniform(1, 50, (30, 4, 5)).astype(dtype)
    rows = {"equalities": lambda x, _: (x.sum(1) - supply, x.sum(0) - demand), "bounds": (0, None)}
    sol = jax.vmap(lambda c: ecco.minimize(jnp.vdot, jnp.ones_like(c), (c,), **rows))(costs)
    sums = np.vstack([np.repeat(np.eye(4), 5, 1), np.tile(np.eye(5), 4)])
    highs = [scipy.optimize.linprog(c.ravel(), A_eq=sums, b_eq=[*supply, *demand]) for c in costs]
    assert sol.success.all() and sol.nit.max() < 30
    close(sol.fun, np.array([each.fun for each in highs]), dtype)


@slow
@both_precisions
def test_an_arm_reaches_from_a_straight_pose_where_its_jacobian_is_singular(dtype):
    tip = lambda angles: jnp.sum(jnp.exp(1j * jnp.cumsum(angles)))
    rows = {"equalities": lambda q, at: tip(q) - (at[0] + 1j * at[1]), "bounds": (-2, 2)}
    reach = lambda at: ecco.minimize(lambda q, _: q @ q, np.zeros(5, dtype), (at,), **rows)
    targets = np.random.default_rng(0).uniform(1, 3, (50, 2)).astype(dtype)
    sol = jax.vmap(reach)(targets)
    assert sol.success.all()
    np.testing.assert_allclose(jax.vmap(tip)(sol.x), targets @ [1, 1j], atol=1e-4)


@slow
@both_precisions
def test_a_trial_at_which_a_constraint_is_nan(dtype):
    sol = ecco.minimize(lambda x: x, dtype(50), inequalities=lambda x: jnp.log(x) + 2)
    assert sol.success and sol.nfev > sol.nit + 1
    close(sol.x, np.exp(-2), dtype)


@slow
def test_least_squares_with_a_robust_loss_agrees_with_slsqp():
    rng = np.random.default_rng(1)
    a, b = rng.normal(size=(30, 5)), rng.normal(size=30)
    rising = lambda x, *_: jnp.diff(x)
    sol = ecco.least_squares(
        lambda x, a, b: a @ x - b, np.zeros(5), (a, b), loss="soft_l1", inequalities=rising
    )
    theirs = scipy.optimize.minimize(
        lambda x: np.sum(np.sqrt(1 + (a @ x - b) ** 2) - 1),
        np.zeros(5),
        constraints={"type": "ineq", "fun": np.diff},
        tol=1e-14,
    )
    assert sol.success
    np.testing.assert_allclose(sol.x, theirs.x, atol=1e-6)


@slow
@both_precisions
def test_a_linear_programme_agrees_with_highs(dtype):
    rng = np.random.default_rng(2)
    a, b, cost = (rng.uniform(size=shape).astype(dtype) for shape in ((20, 40), 20, 40))
    sol = ecco.minimize(
        lambda x: cost @ x, np.zeros(40, dtype), inequalities=lambda x: a @ x - b, bounds=(0, None)
    )
    theirs = scipy.optimize.linprog(cost, A_ub=-a, b_ub=-b)
    assert sol.success
    close((sol.fun, sol.x), (theirs.fun, theirs.x), dtype, slack=10)
    close(sol.multipliers.inequalities, -theirs.ineqlin.marginals, dtype, slack=10)


@slow
@both_precisions
def test_fixed_variables_and_flat_directions(dtype):
    bounds = np.array([2, -np.inf, 0, -np.inf]), np.array([2, np.inf, np.inf, np.inf])
    sol = ecco.minimize(
        lambda x: x[1] ** 2, np.ones(4, dtype), inequalities=lambda x: x[1] - x[0], bounds=bounds
    )
    assert sol.success and sol.x[0] == 2 and sol.x[3] == 1 and 0 <= sol.x[2] < 100
    close(sol.x[1], 2, dtype)


@slow
def test_constraints_with_no_entries():
    sol = ecco.minimize(distance, np.zeros(2), (1.0,), equalities=lambda x, _: {})
    assert sol.success and sol.violation == 0 and sol.multipliers == ({}, None)
    close(sol.x, np.ones(2))


@slow
def test_a_constraint_with_only_forward_mode():
    def cube(x):
        return jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * x), (0, x))[1]

    solve = lambda a: ecco.minimize(lambda x: x, 3.0, inequalities=lambda x: cube(x) - a).x
    close(jax.value_and_grad(solve)(8.0), (2, 1 / 12))


@slow
@both_precisions
def test_a_warm_start_takes_fewer_steps(dtype):
    fun, x0, keywords = pendulum(20, dtype)
    solve = jax.jit(lambda x0, start: ecco.minimize(fun, x0, (start,), **keywords))
    start = np.array([1, 0], dtype)
    before = solve(x0, start)
    cold, warm = (solve(x, start + dtype(0.01)) for x in (x0, before.x))
    assert cold.success and warm.success and warm.nit <= 0.7 * cold.nit
    close(warm.x, cold.x, dtype, slack=50)
    assert solve(before.x, start).nit <= cold.nit / 2


@slow
@both_precisions
@pytest.mark.parametrize("steps", [33, 34])
def test_a_trajectory_agrees_with_slsqp_on_both_sides_of_the_sparse_threshold(steps, dtype):
    fun, x0, keywords = pendulum(steps, dtype)
    start = np.array([1, 0], dtype)
    assert ("taken as dense" in ecco.explain(fun, x0, (start,), **keywords)) == (steps == 33)
    sol = ecco.minimize(fun, x0, (start,), **keywords)

    flat, split = ravel_pytree(pendulum(steps)[1])

    def of_vector(function):
        value = jax.jit(lambda x: jnp.ravel(function(split(x), start)).squeeze())
        return {"fun": value, "jac": jax.jit(jax.jacobian(value))}

    theirs = scipy.optimize.minimize(
        x0=flat,
        bounds=[(None, None)] * (2 * steps) + [(-0.5, 0.5)] * steps,
        constraints=[
            {"type": "eq", **of_vector(keywords["equalities"])},
            {"type": "ineq", **of_vector(keywords["inequalities"])},
        ],
        tol=1e-14,
        options={"maxiter": 500},
        **of_vector(fun),
    )
    assert sol.success
    close(sol.fun, theirs.fun, dtype)
    np.testing.assert_allclose(ravel_pytree(sol.x)[0], theirs.x, atol=1e-3)
