"""What a constrained solve reports when it cannot succeed, or has no right to."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import ecco_jax as ecco
from ecco_jax import Status
from tests.constrained.cases import HS71, HS71_START, both_precisions, close, hs71

slow = pytest.mark.slow
square = lambda x, *_: jnp.sum(x**2)


def test_an_infeasible_problem_names_its_conflict():
    def limits(x):
        return {"disc": 1 - x @ x, "far": 9 - x, "line": jnp.stack([x[0] + 5, x[0] + x[1] - 3])}

    sol = ecco.minimize(lambda x: x[0], np.array([0.3, -0.2], np.float32), inequalities=limits)
    assert sol.status == Status.INFEASIBLE == 7 and not sol.success
    assert ": inequalities(x)['disc'], inequalities(x)['line'][1]. " in sol.message
    # (2t² - 1)² + (2t - 3)² is least at this t.
    t = 0.75 ** (1 / 3)
    np.testing.assert_allclose([*sol.x, sol.violation], [t, t, 3 - 2 * t], rtol=1e-3)


@slow
@both_precisions
def test_a_small_conflict_is_not_a_success_and_a_narrow_set_is(dtype):
    def solve(gap, scale):
        rows = lambda x: scale * jnp.stack([x[0] + x[1] - 1 - gap, 1 - x[0] - x[1]])
        return ecco.minimize(square, np.array([3, -1], dtype), inequalities=rows)

    gaps, scales = np.meshgrid([1, 1e-3, 0, -1e-3], [1e-6, 1, 1e6])
    sol = jax.vmap(solve)(gaps.ravel().astype(dtype), scales.ravel().astype(dtype))
    assert sol.status.tolist() == [7, 7, 0, 0] * 3
    assert ["cannot all be met" in text for text in sol.message] == [True, True, False, False] * 3


@slow
@both_precisions
def test_a_curve_through_more_noisy_points_than_it_can_meet(dtype):
    times = np.linspace(0, 5, 8, dtype=dtype)
    misfit = lambda x, data: x[0] * (1 - jnp.exp(-x[1] * times)) - data
    data = np.random.default_rng(1).normal(200 * -np.expm1(-times / 2), 10, (300, 8)).astype(dtype)
    solve = lambda d: ecco.minimize(
        lambda x, _: 0 * x[0], np.ones(2, dtype), (d,), equalities=misfit
    )
    sol = jax.vmap(solve)(data)
    assert (sol.status == Status.INFEASIBLE).all()
    least = scipy.optimize.least_squares(misfit, [200, 0.5], args=(data[0],)).x
    np.testing.assert_allclose(sol.x[0], least, rtol=1e-2)


@slow
def test_a_conflict_with_the_bounds_or_with_a_constant():
    sol = ecco.minimize(square, np.zeros(2), equalities=lambda x: jnp.sum(x) - 3, bounds=(0, 1))
    assert sol.status == Status.INFEASIBLE and "bounds" in sol.message
    close((sol.x, sol.violation), (np.ones(2), 1), slack=100)
    sol = ecco.minimize(square, np.ones(2), equalities=lambda x: 1.0)
    assert sol.status == Status.INFEASIBLE and sol.violation == 1


@slow
@both_precisions
def test_maxima_and_saddles_on_the_constraint_are_left(dtype):
    weights = np.array([3, 2, 1], dtype)
    solve = lambda x0: ecco.minimize(lambda x: weights @ x**2, x0, equalities=lambda x: x @ x - 1)
    # A maximum, a saddle, a point at which no gradient shows, and a plane of symmetry.
    sol = jax.vmap(solve)(np.array([[1, 0, 0], [0, 1, 0], [0, 0, 0], [1, 1, 0]], dtype))
    assert sol.success.all()
    close(sol.fun, np.ones(4), dtype)


@slow
@both_precisions
def test_a_huge_multiplier_does_not_hide_a_maximum_in_another_variable(dtype):
    # The equality puts x on its bound. That leaves no interior, so the multipliers grow.
    fun = lambda x, target: jnp.sum((x[:2] - target) ** 2) + 0.01 * (x[2] ** 2 - 1) ** 2
    rows = {"equalities": lambda x, _: x[:2] - 1, "bounds": (None, np.array([1, 1, np.inf], dtype))}
    solve = lambda target: ecco.minimize(fun, np.zeros(3, dtype), (target,), **rows)
    sol = jax.vmap(solve)(np.random.default_rng(0).normal(size=(30, 2)).astype(dtype))
    assert sol.success.all()
    np.testing.assert_allclose(abs(sol.x), 1, atol=0.01)


@slow
@both_precisions
def test_a_symmetric_maximum_inside_the_feasible_set_is_left(dtype):
    sol = ecco.minimize(lambda x: -square(x), np.zeros(3, dtype), inequalities=lambda x: 1 - x**2)
    assert sol.success
    close(sol.fun, -3, dtype)


@slow
@both_precisions
def test_a_valley_of_minima_is_a_success(dtype):
    x0 = np.array([0.3, 2, -1], dtype)
    assert ecco.minimize(square, x0, equalities=lambda x: x @ x - 1).success
    sol = ecco.minimize(lambda x: 0 * x[0], x0, equalities=lambda x: x @ x - 1)
    assert sol.success and sol.violation < 1e-5


@slow
@both_precisions
def test_an_unbounded_problem(dtype):
    sol = ecco.minimize(lambda x: -x[0], np.ones(2, dtype), equalities=lambda x: x[0] - x[1])
    assert sol.status == Status.UNBOUNDED and sol.fun < -1e10 and np.isfinite(sol.x).all()


@slow
def test_a_kink_is_no_false_success():
    fun = lambda x: jnp.abs(x[0] - 2 * x[1]) + 0.1 * x[0]
    sol = ecco.minimize(fun, np.array([3.0, 0.1]), equalities=lambda x: x[0] + x[1] - 3)
    assert sol.status == Status.STALLED and "kink" in sol.message
    close(sol.fun, 0.2, slack=1e4)


@slow
def test_noisy_constraints_in_float32():
    def landing(x):
        def advance(state, _):
            return state + 0.002 * jnp.stack([state[1], -jnp.sin(state[0])]), None

        return 300 * jax.lax.scan(advance, x[:2], length=1000)[0] + 1e3 - 1e3 - 300 * x[2:]

    sol = ecco.minimize(lambda x: square(x - 1), np.zeros(4, np.float32), equalities=landing)
    exact = ecco.minimize(lambda x: square(x - 1), np.zeros(4), equalities=landing)
    assert sol.success and exact.success
    np.testing.assert_allclose(sol.x, exact.x, atol=1e-4)


@slow
@pytest.mark.parametrize(
    ("fun", "rows", "text"),
    [
        (square, lambda x: jnp.log(x - 1), "A constraint is NaN"),
        (square, lambda x: 1 - jnp.linalg.norm(x), "derivative of a constraint"),
        (lambda x: jnp.log(x[0] - 1), lambda x: x, "f is nan"),
    ],
)
def test_a_start_that_is_not_finite(fun, rows, text):
    sol = ecco.minimize(fun, np.zeros(2), inequalities=rows)
    assert sol.status == Status.NONFINITE and text in sol.message and (sol.x == 0).all()


@slow
def test_limits_return_the_best_point():
    sol = ecco.minimize(hs71, HS71_START, max_steps=4, history=9, record_x=True, **HS71)
    assert sol.status == Status.MAX_STEPS and sol.nit == 4 and "violation" in sol.message
    best = np.nanargmin(sol.history.violation)
    close((sol.x, sol.violation), (sol.history.x[best], sol.history.violation[best]))
    assert "max_evals" in ecco.minimize(hs71, HS71_START, max_evals=10, **HS71).message


@slow
def test_gtol_bounds_the_gradient_of_the_lagrangian_and_never_loosens_feasibility():
    solve = jax.jit(lambda gtol: ecco.minimize(hs71, HS71_START, gtol=gtol, history=99, **HS71))
    loose, tight, impossible = solve(0.1), solve(1e-10), solve(0.0)
    assert loose.success and tight.success and loose.nit < tight.nit and loose.violation < 1e-7
    assert tight.history.grad_norm[tight.nit] <= 1e-10
    assert impossible.status == Status.STALLED and impossible.nit < 60
    close(impossible.x, tight.x, slack=10)


@slow
def test_traced_bounds_that_cross():
    solve = lambda low: ecco.minimize(square, np.ones(2), equalities=jnp.diff, bounds=(low, 2))
    assert jax.vmap(solve)(np.array([0.0, 3.0])).status.tolist() == [0, Status.INVALID_BOUNDS]


def _no_second_derivative(x):
    result = jax.ShapeDtypeStruct(x.shape, x.dtype)
    return jax.pure_callback(np.sin, result, x)


@pytest.mark.parametrize(
    ("keywords", "error", "text"),
    [
        ({"equalities": [square]}, TypeError, "one function"),
        ({"equalities": {"type": "eq", "fun": square}}, TypeError, "one function"),
        ({"inequalities": lambda x: x > 0}, TypeError, r"inequalities\(x\) has dtype bool"),
        ({"inequalities": lambda x: {"a": 1j * x}}, TypeError, r"\['a'\] has dtype complex"),
        ({"equalities": lambda x: None}, TypeError, "returned None"),
        ({"equalities": np.sin}, TypeError, "cannot trace equalities"),
        ({"equalities": lambda x: x, "args": (1.0,)}, TypeError, "same x and args"),
        ({"equalities": _no_second_derivative}, TypeError, "second derivatives"),
        ({"equalities": square, "method": "quasi_newton"}, ValueError, "Only method='auto'"),
        ({"equalities": square, "ftol": 1e-3}, ValueError, "ftol is not supported"),
        ({"equalities": square, "covariance": True}, ValueError, "covariance is not supported"),
        ({"constraints": [{"type": "eq"}]}, TypeError, "equalities=h .* inequalities=c"),
        (
            {"equalities": jnp.fft.fft, "method": ecco.methods.auto(memory_limit=1000)},
            ValueError,
            "memory_limit of 1,000",
        ),
    ],
)
def test_bad_input(keywords, error, text):
    with pytest.raises(error, match=text):
        ecco.minimize(square, np.ones(40), **keywords)
