"""Sparse constrained problems, on a CPU and in the program that an accelerator gets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import ecco_jax as ecco
from ecco_jax._unstable.tracing import as_on_accelerator
from tests.constrained.cases import (
    both_precisions,
    close,
    distance,
    onto_simplex,
    pendulum,
    simplex_projection,
)

slow = pytest.mark.slow


@pytest.fixture(params=["cpu", pytest.param("accelerator", marks=slow)])
def program(request):
    with as_on_accelerator(request.param == "accelerator"):
        yield


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=slow)])
def test_a_row_of_every_variable(program, dtype):
    target = np.random.default_rng(4).normal(size=20_000).astype(dtype) / 10
    sol = onto_simplex(target)
    assert sol.success and sol.nhev == sol.nit
    exact = simplex_projection(target.astype(float))
    close(sol.fun, distance(exact, target), dtype)
    # An entry that barely leaves its bound has only the root of the precision of f.
    close(sol.x, exact, dtype, slack=10)


@slow
@both_precisions
def test_isotonic_regression(program, dtype):
    data = (np.linspace(0, 3, 2000) + np.random.default_rng(5).normal(size=2000)).astype(dtype)
    sol = ecco.minimize(distance, data, (data,), inequalities=lambda x, _: jnp.diff(x))
    exact = scipy.optimize.isotonic_regression(data.astype(float)).x
    assert sol.success
    close(sol.fun, distance(exact, data), dtype)
    np.testing.assert_allclose(sol.x, exact, atol=1e-2 if dtype == np.float32 else 1e-7)


@slow
@both_precisions
def test_an_assignment_with_its_redundant_row(program, dtype):
    cost = np.random.default_rng(6).uniform(size=(40, 40)).astype(dtype)
    sums = lambda x: (x.sum(0) - 1, x.sum(1) - 1)
    fun = lambda x: jnp.sum(cost * x)
    assert "Jacobian from 2 products" in ecco.explain(fun, cost, equalities=sums)
    sol = ecco.minimize(fun, np.zeros_like(cost), equalities=sums, bounds=(0, None))
    assert sol.success
    close(sol.fun, cost[scipy.optimize.linear_sum_assignment(cost)].sum(), dtype)


@slow
@both_precisions
def test_a_batch_of_long_trajectories_with_one_infeasible(program, dtype):
    fun, x0, keywords = pendulum(1000, dtype)
    starts = np.array([[1, 0], [0.1, 0], [0, -1]], dtype)
    sol = jax.jit(jax.vmap(lambda start: ecco.minimize(fun, x0, (start,), **keywords)))(starts)
    assert sol.status.tolist() == [0, 0, 7] and "inequalities(x)[0]" in sol.message[2]
    # The torque alone determines the path.
    state = starts[0].astype(float)
    for torque in np.asarray(sol.x["torque"][0]):
        state = state + 0.004 * np.array([state[1], torque - np.sin(state[0])])
    close(sol.x["state"][0, -1], state, dtype, slack=10)


@slow
@pytest.mark.parametrize("in_args", [False, True])
def test_a_pattern_from_index_arrays(in_args):
    rng = np.random.default_rng(7)
    order, data = rng.permutation(3000), rng.normal(size=3000)
    args = (data, order) if in_args else (data,)
    rising = lambda x, _, order=order: x[order[1:]] - x[order[:-1]]
    fun = lambda x, data, *_: distance(x, data)
    sol = ecco.minimize(fun, np.zeros(3000), args, inequalities=rising)
    assert sol.success and sol.nhev == sol.nit
    close(sol.x[order], scipy.optimize.isotonic_regression(data[order]).x, slack=100)


@slow
def test_a_sparse_saddle_is_left(program):
    pairs = lambda x: jnp.sum(x**2, 1) - 1
    sol = ecco.minimize(lambda x: jnp.sum(x[:, 0]), np.tile([1.0, 0.0], (80, 1)), equalities=pairs)
    assert sol.success
    close(sol.fun, -80)


@slow
def test_a_sparse_solve_can_be_exported():
    target = np.random.default_rng(8).normal(size=500)
    exported = jax.export.export(jax.jit(lambda t: onto_simplex(t).x))(target)
    close(exported.call(target), simplex_projection(target))
