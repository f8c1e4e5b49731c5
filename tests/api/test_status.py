"""Inputs on which a stopping test is easily wrong. In float32 with x64 off, unless stated."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import bench.status
import ecco_jax as ecco
from bench.problems import applications
from ecco_jax import Status
from ecco_jax.problems import rosenbrock

METHODS = ["auto", "quasi_newton", "implicit", "implicit_cg", "fe_hessian", "gradient_flow"]
K = np.arange(30)
GRID = np.linspace(1, 9, 50, dtype=np.float32)


@pytest.fixture(autouse=True)
def single():
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        yield


def line(p, t, y):
    return jnp.mean((p[0] * t + p[1] - y) ** 2)


def bell(p):
    return p[0] * jnp.exp(-0.5 * ((GRID - p[1]) / p[2]) ** 2)


ROWS = {
    "days": lambda p: line(p, 60_000 + K, 20 + K / 10) + p[2] ** 2,
    "faint": lambda p: jnp.sum((bell(p) - bell([1e-13, 5, 1])) ** 2),
    "bright": lambda p: jnp.sum((bell(p) - bell([1e15, 5, 1])) ** 2),
    "top": lambda p: (p @ p - 1) ** 2,
    "saddle": lambda p: (p[0] - 1) ** 2 + (p[0] - p[1] ** 2) ** 2 + p[2] ** 2,
    "pole": lambda p: jnp.sum(p + 1 / p),
    "run-off": lambda p: (p[0] - 1) ** 2 + (p[1] - 2) ** 2 + jnp.exp(p[2]) + 600,
    "null": lambda p: (p[0] - p[1] - 1) ** 2 + (p[2] - 2) ** 2 + 3,
    "funnel": lambda p: ((p[0] - 5.1) * jnp.exp(p[1])) ** 2 / 2 - p[1] + p[2] ** 2,
}


def row(p, index):
    """All the rows in one program, so that each method compiles once."""
    return jax.lax.switch(index, list(ROWS.values()), p)


@pytest.fixture(params=METHODS)
def solve(request):
    def solve(name, x0):
        index = list(ROWS).index(name)
        return ecco.minimize(row, np.float32(x0), (index,), method=request.param)

    return solve


@pytest.mark.parametrize(
    ("name", "x0", "answer"),
    [
        ("days", [0, 0, 0], [0.1, -5980, 0]),
        ("faint", [7e-14, 5.5, 1.5], [1e-13, 5, 1]),
        ("bright", [7e14, 5.5, 1.5], [1e15, 5, 1]),
        ("saddle", [3, 0, 0], [1, 1, 0]),
        ("pole", [3, 3, 3], [1, 1, 1]),
        ("pole", [12, 12, 12], [1, 1, 1]),
    ],
)
def test_success_is_at_the_answer(solve, name, x0, answer):
    sol = solve(name, x0)
    assert sol.success
    error = np.abs(np.abs(sol.x) - np.abs(answer))
    assert np.all(error <= np.where(answer, 2e-3 * np.abs(answer), 1e-5))
    assert np.sign(sol.x[0]) == np.sign(answer[0])


def test_a_start_at_a_maximum_is_left(solve):
    sol = solve("top", [0, 0, 0])
    assert sol.success and sol.fun < 1e-12


def test_a_variable_that_runs_off_leaves_nothing_to_gain(solve):
    sol = solve("run-off", [0, 0, 0])
    assert sol.success and sol.fun < 600.001
    np.testing.assert_allclose(sol.x[:2], [1, 2], atol=1e-3)


def test_x_does_not_wander_along_a_null_direction(solve):
    sol = solve("null", [0.5, 0.5, 0.5])
    assert sol.success and abs(sol.x[0] + sol.x[1]) < 3
    np.testing.assert_allclose([sol.x[0] - sol.x[1], sol.x[2]], [1, 2], atol=1e-3)


def test_a_variance_that_collapses_is_unbounded(solve):
    sol = solve("funnel", [5, 0, 1])
    assert sol.status == Status.UNBOUNDED and "funnel" in sol.message


def test_the_default_fits_day_numbers_promptly():
    sol = ecco.minimize(line, np.zeros(2), (60_000.0 + K, 20 + K / 10))
    assert sol.success and sol.nit < 100
    np.testing.assert_allclose(sol.x, [0.1, -5980], rtol=1e-4)


@pytest.mark.parametrize("method", ["auto", "quasi_newton"])
def test_millisecond_time_stamps_in_float64(method):
    with jax.enable_x64(True):
        sol = ecco.minimize(line, np.zeros(2), (1.7e12 + K, 20 + K / 10), method=method)
        assert sol.success
        np.testing.assert_allclose(sol.x, [0.1, 20 - 1.7e11], rtol=1e-4)


def test_a_valley_far_from_zero_in_float64():
    with jax.enable_x64(True):
        sol = ecco.minimize(lambda x: rosenbrock(1 - (x - 1.7e9)), 1.7e9 + np.array([2, 0.4]))
        assert sol.success
        np.testing.assert_allclose(sol.x - 1.7e9, 0, atol=1e-3)


def level_spot(x, index):
    a, b, c = x
    shapes = (a * b - 1) ** 2 + c**2, (a * b * c + 1) ** 2, a**2 + b**3 + b**4 + c**2
    return jnp.stack([*shapes, a**2 + (b - 1) ** 3 + (b - 1) ** 4 + c**2])[index]


@pytest.mark.parametrize(
    ("index", "x0", "lowest"),
    [(0, [0, 0, 0], 0), (1, [0, 0, 0], 0), (2, [0, 0, 0], -27 / 256), (3, [0, 2, 0], -27 / 256)],
)
def test_a_spot_that_is_level_along_each_axis_is_left(index, x0, lowest):
    sol = ecco.minimize(level_spot, np.float32(x0), (index,))
    assert sol.success and sol.fun == pytest.approx(lowest, abs=1e-6)


def test_a_logarithm_ends_promptly_without_a_claim():
    sol = ecco.minimize(jnp.log, 1.0)
    assert not sol.success and sol.fun < -70 and sol.nfev < 1000


def test_a_ripple_is_not_taken_for_noise():
    def fun(x):
        ripple = 30 * (jnp.sin(7 * x[0]) * jnp.cos(7 * x[1])) ** 2
        bowl = jnp.sqrt(0.01 + (x[0] - x[1]) ** 2) + jnp.sqrt(0.01 + x[0] ** 2)
        return jnp.log(1 + ripple / 100 + bowl)

    sols = [ecco.minimize(fun, np.array([-500.0 + k, -700 - 3 * k])) for k in range(0, 80, 10)]
    assert sum(sol.success and sol.fun < np.log(1.2) + 1e-5 for sol in sols) >= 6


def test_a_flat_minimum_at_zero_is_reached_from_a_great_height():
    turn = np.float32(np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0])
    fun = lambda x: 1e15 * ((turn @ x)[0] ** 2 + jnp.sum((turn @ x)[1:] ** 4))
    for start in np.random.default_rng(1).normal(size=(6, 3)):
        sol = ecco.minimize(fun, start)
        assert sol.success and sol.fun < 1e-12


def test_a_circle_fit_that_runs_off_claims_no_success_short_of_the_line():
    points = np.array([[1, 6], [2, 6.5], [3, 4], [5, 3.5], [7, 1], [6, 0.5]])
    line = np.linalg.svd(points - points.mean(0))[1][-1] ** 2
    fun = lambda p: jnp.sum((jnp.linalg.norm(points - p[:2], axis=1) - p[2]) ** 2)
    with jax.enable_x64(True):
        for start in 100 + 5 * np.random.default_rng(0).normal(size=(12, 3)):
            sol = ecco.minimize(fun, start)
            noise = np.finfo(float).eps * np.abs(sol.x).max()
            assert sol.fun < 1.001 * line
            assert not sol.success or sol.fun < line + 100 * noise


def test_softmax_with_a_free_shift_is_never_unbounded():
    with jax.enable_x64(True):
        for seed in 13, 141, 228, 307:
            fun, x0, data = bench.status.instance("fits/softmax", seed, "float64")
            assert ecco.minimize(fun, x0, (data,)).status != Status.UNBOUNDED


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_collinear_columns_succeed_and_x_keeps_to_the_size_of_the_data(precision):
    with jax.enable_x64(precision == "float64"):
        for seed in 1, 4, 5, 8, 13, 23:
            fun, x0, (design, y) = bench.status.instance("fits/dummies", seed, precision)
            sol = ecco.minimize(fun, x0, ((design, y),))
            design, y = np.float64(design), np.float64(y)
            fitted = design @ np.linalg.lstsq(design, y)[0]
            assert sol.success
            np.testing.assert_allclose(design @ sol.x, fitted, rtol=30 * np.finfo(precision).eps)
            assert np.abs(sol.x).max() < 2 * np.abs(y).max()


def roundings_from_the_best_fit(x, data):
    design, y = map(np.float64, data)
    norms = np.linalg.norm(design, axis=0)
    best = design / norms @ np.linalg.lstsq(design / norms, y)[0]
    rounding = np.finfo("float32").eps * np.abs(design) @ np.abs(x)
    return np.linalg.norm(design @ x - best) / np.linalg.norm(rounding)


def test_a_polynomial_whose_constant_lies_far_from_its_start():
    for seed in 3, 56, 63, 94, 2_000_012:
        fun, x0, data = bench.status.instance("fits/polynomial", seed, "float32")
        sol = ecco.minimize(fun, x0, (data,))
        assert sol.success
        assert roundings_from_the_best_fit(sol.x, data) < 5


def test_a_gain_is_not_lost_in_the_noise_of_a_probe_that_went_far_past_it():
    """Each order of the rows rounds differently, as another processor would."""
    rng, misses = np.random.default_rng(0), 0
    for seed in 56, 63:
        fun, x0, data = bench.status.instance("fits/polynomial", seed, "float32")
        for _ in range(100):
            order = rng.permutation(len(data[1]))
            shuffled = tuple(array[order] for array in data)
            sol = ecco.minimize(fun, x0, (shuffled,))
            misses += not (sol.success and roundings_from_the_best_fit(sol.x, shuffled) < 5)
    assert misses <= 4


def test_rounding_of_a_large_f_is_not_taken_for_a_pole():
    fun = lambda x: jnp.sum((x - 1e6) ** 2) + 1e-3 * jnp.sum(jnp.cos(x))
    sol = ecco.minimize(fun, jnp.arange(1.0, 4.0), history=50)
    steps = sol.history
    assert sol.success
    assert np.all(steps.trials[(steps.step > 0) & (steps.fun > 1e11)] == 1)


def test_a_maximum_of_many_variables_is_left():
    sol = ecco.minimize(lambda x: (x @ x - 1) ** 2, np.zeros(300), method="quasi_newton")
    assert sol.success and sol.fun < 1e-10


def test_separate_blocks_leap_no_pole():
    sol = ecco.minimize(lambda x: jnp.sum(x + 1 / x), np.linspace(2, 9, 40))
    assert sol.success
    np.testing.assert_allclose(sol.x, 1, atol=1e-3)


@pytest.mark.parametrize("name", ["implicit", "implicit_cg"])
def test_the_trapezoid_rule_does_not_ring(name):
    booth = lambda x: (x[0] + 2 * x[1] - 7) ** 2 + (2 * x[0] + x[1] - 5) ** 2
    with jax.enable_x64(True):
        method = getattr(ecco.methods, name)(theta=0.5)
        sol = ecco.minimize(booth, np.array([5.0, 5.0]), method=method, gtol=1e-8)
        assert sol.success and sol.nit < 100
        np.testing.assert_allclose(sol.x, [1, 3], atol=1e-7)


def work(sol):
    return int(sol.nfev + sol.nhev)


def work_until(sol, value):
    history = sol.history
    return (history.nfev + history.nhev)[np.argmax(history.fun <= value)]


@pytest.mark.slow
def test_no_cart_pole_succeeds_above_the_minimum():
    fun, _ = applications.cartpole()
    starts = 0.1 * np.random.default_rng(1).normal(size=(8, 100))
    sols = [ecco.minimize(fun, start) for start in starts]
    assert sum(sol.success for sol in sols) >= 6
    np.testing.assert_allclose([sol.fun for sol in sols if sol.success], 17.207, atol=1e-3)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.slow
def test_a_kalman_filter_succeeds_promptly_and_has_a_derivative(x64):
    with jax.enable_x64(True):
        fun, x0 = applications.kalman()
        lowest = scipy.optimize.minimize(
            jax.jit(jax.value_and_grad(fun)), x0, jac=True, tol=1e-9
        ).fun
    with jax.enable_x64(x64):
        fun, x0 = applications.kalman()

        def solved(weight):
            sol = ecco.minimize(lambda p: weight * fun(p), x0, history=100)
            return sol.fun, sol

        _, slope, sol = jax.jvp(solved, (1.0,), (1.0,), has_aux=True)
        noise = 10 * np.finfo(sol.fun.dtype).eps * lowest
        assert sol.success and sol.fun <= lowest + noise
        assert work(sol) < 2 * work_until(sol, sol.fun + noise)
        np.testing.assert_allclose(slope, lowest, rtol=1e-6)


@jax.custom_vjp
def roughly(x):
    """x, as an inner solver would give it: off by its tolerance, with the true derivative."""
    return x + 1e-6 * jnp.sin(40 * x) + 1e-7 * jnp.floor(1e3 * x % 2)


roughly.defvjp(lambda x: (roughly(x), None), lambda _, ct: (ct,))


@pytest.mark.parametrize("method", ["auto", "gradient_flow"])
def test_an_inner_solver_sets_the_noise_in_float64(method):
    rng = np.random.default_rng(0)
    design, y = rng.normal(size=(20, 4)), rng.normal(size=20)
    with jax.enable_x64(True):
        fun = lambda p: jnp.sum((roughly(design @ p) - y) ** 2)
        sol = ecco.minimize(fun, np.ones(4), method=method)
        assert sol.success and (method != "auto" or sol.nfev < 100)
        np.testing.assert_allclose(sol.x, np.linalg.lstsq(design, y)[0], atol=1e-3)


def test_half_precision_inside_sets_the_noise():
    y = np.float16(bell([1, 5, 1]) + 0.03 * np.sin(50 * GRID))
    fun = lambda p: jnp.sum((bell(p.astype(jnp.float16)).astype(jnp.float16) - y) ** 2)
    sol = ecco.minimize(lambda p: fun(p).astype(jnp.float32), np.array([0.7, 5.5, 1.5]))
    assert sol.success
    np.testing.assert_allclose(sol.x, [1, 5, 1], atol=0.03)


@pytest.mark.slow
def test_a_relu_network_ends_promptly_without_a_claim():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(100, 3))
    y = np.sin(2 * inputs[:, 0]) + inputs[:, 1] * inputs[:, 2]

    def fun(p):
        error = jax.nn.relu(inputs @ p[0] + p[1][None]) @ p[2] - y
        return jnp.mean(error**2) + 1e-3 * sum(jnp.sum(leaf**2) for leaf in p)

    x0 = [0.5 * rng.normal(size=shape) for shape in [(3, 16), 16, 16]]
    sol = ecco.minimize(fun, x0, history=2000)
    assert sol.status == Status.STALLED and sol.fun < fun(x0) / 10
    assert work(sol) - work_until(sol, 1.001 * sol.fun) < 20_000


@pytest.mark.slow
def test_a_gaussian_mixture_is_at_a_minimum_or_unbounded():
    fun, x0 = applications.gmm()
    rng, seen = np.random.default_rng(0), set()
    for _ in range(12):
        start = jax.tree.map(lambda a: a + np.float32(0.2 * rng.normal(size=a.shape)), x0)
        sol = ecco.minimize(fun, start)
        collapsed = sol.x["log_diag"].max() > 7
        assert int(sol.status) in (
            (Status.UNBOUNDED, Status.STALLED) if collapsed else (Status.CONVERGED,)
        )
        seen.add(int(sol.status))
    assert {Status.CONVERGED, Status.UNBOUNDED} <= seen


@pytest.mark.slow
def test_a_steep_wall_is_no_excuse_for_f_to_rise():
    with jax.enable_x64(True):
        fun, x0, data = bench.status.instance("workloads/gmm", 35, "float64")
        sol = ecco.minimize(fun, x0, (data,), history=1000)
        lowest = np.nanmin(sol.history.fun)
        assert sol.status == Status.UNBOUNDED and sol.fun <= lowest + 0.02 * abs(lowest)


def test_an_explicit_gtol_means_only_that():
    sol = ecco.minimize(ROWS["top"], np.zeros(3), gtol=1e-5)
    assert (sol.success, sol.nit, sol.nfev) == (True, 0, 1) and "gtol" in sol.message


@pytest.mark.parametrize("method", ["auto", "quasi_newton"])
def test_a_gtol_is_reached_where_f_and_its_gradient_slightly_disagree(method):
    def fun(x, bias):
        unseen = jax.lax.stop_gradient(bias * jnp.sum(x))
        return jnp.sum(jnp.cosh(jnp.arange(1, 4) * (x - 1))) + unseen

    with jax.enable_x64(True):
        for bias in 1e-5, -1e-5:
            sol = ecco.minimize(fun, np.array([0, 2, 0.5]), (bias,), method=method, gtol=1e-11)
            assert sol.success and sol.nfev < 15
            np.testing.assert_allclose(sol.x, 1, rtol=1e-10)


def test_a_pole_is_not_leapt_for_a_gtol_when_an_offset_hides_it():
    with jax.enable_x64(True):
        sol = ecco.minimize(lambda x: 1e10 + x + 1 / x, 3.0, method="quasi_newton", gtol=1e-8)
        assert sol.success and sol.x == pytest.approx(1, rel=1e-7)


def test_a_solve_with_history_and_its_derivative_pass_debug_nans():
    solve = lambda a: ecco.minimize(lambda x: jnp.cosh(x - a), 0.0, history=100)
    with jax.debug_nans(True):
        assert solve(1.0).success and jax.jit(solve)(1.0).success
        assert jax.grad(lambda a: solve(a).x)(1.0) == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("method", ["auto", "quasi_newton"])
def test_a_solve_without_jit_passes_debug_nans(method):
    with jax.debug_nans(True), jax.disable_jit():
        sol = ecco.minimize(lambda x: (x - 1) ** 2, 0.0, method=method)
    assert sol.success and abs(sol.x - 1) < 1e-5
