"""Whole solves: the paper's cases, the grid, batches, counts, history and stepping."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from pypower.api import case118, ppoption, runpf

import ecco_jax as ecco
from ecco_jax import Status, methods, problems
from ecco_jax.__main__ import main
from ecco_jax.problems import extended_wood, rosenbrock

START = np.array([-1.2, 1.0])
PLANAR = [case for case in problems.paper_cases() if len(case.x0) == 2]
FUNCTIONS = list(dict.fromkeys(case.fun for case in PLANAR))


def planar(x, index):
    return jax.lax.switch(index, FUNCTIONS, x)


@pytest.mark.parametrize(
    "method",
    [
        "fe_hessian",
        "fe_gradient",
        "rk4_hessian",
        "rk4_gradient",
        methods.rk4_hessian(error="history"),
    ],
)
@pytest.mark.slow
def test_the_papers_methods_solve_its_planar_cases(method):
    assert len(PLANAR) == 13
    for _, fun, x0 in PLANAR:
        index = FUNCTIONS.index(fun)
        sol = ecco.minimize(planar, x0, (index,), method=method, gtol=1e-5, history=100_001)
        assert sol.success
        assert np.abs(jax.grad(fun)(sol.x)).max() <= 1e-5
        values = np.asarray(sol.history.fun)[: int(sol.nit) + 1]
        assert (np.diff(values) <= 1e-14 * np.abs(values[:-1])).all()


@pytest.mark.filterwarnings("ignore:::pypower", "ignore::PendingDeprecationWarning")
def test_ieee_118_matches_pypower_and_locates_an_overload():
    grid = problems.power_grid("case118")
    solve = jax.jit(
        lambda scale: ecco.minimize(grid.objective, grid.flat_start(), (scale,), method="implicit")
    )
    sol = solve(1.5)
    assert sol.success and sol.x.size == 291
    assert sol.fun < 1e-16 and sol.nit <= 40

    case = case118()
    case["bus"][:, 2:4] *= 1.5
    case["gen"][:, 1] *= 1.5
    flow, converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-11))
    assert converged
    voltages = flow["bus"][:, 7] * np.exp(1j * np.radians(flow["bus"][:, 8]))
    np.testing.assert_allclose(grid.voltages(sol.x), voltages, atol=1e-6, rtol=0)

    default = ecco.minimize(grid.objective, grid.flat_start(), (1.5,))
    assert default.success and default.fun < 1e-16
    np.testing.assert_allclose(grid.voltages(default.x), voltages, atol=1e-6, rtol=0)

    sol = solve(3.5)
    assert sol.success and sol.fun > 0.01
    assert np.abs(sol.grad).max() < 1e-8
    worst = grid.worst_buses(sol.x, load_scale=3.5)
    assert worst[0][1] == pytest.approx(grid.violations(sol.x, 3.5).max())


@pytest.mark.parametrize(
    ("size", "method"), [(2, "auto"), (8, "auto"), (20, "auto"), (3, "implicit_cg")]
)
def test_a_batch_matches_single_solves(size, method):
    starts = np.random.default_rng(0).uniform(0, 2, (3, size))
    solve = lambda x0: ecco.minimize(rosenbrock, x0, method=method, gtol=1e-8)
    batch = jax.jit(jax.vmap(solve))(starts)
    for index, x0 in enumerate(starts):
        single = solve(x0)
        assert single.success and batch.success[index]
        assert abs(batch.nit[index] - single.nit) <= single.nit // 20
        np.testing.assert_allclose(batch.x[index], single.x, atol=1e-7)


def test_vmap_sweeps_a_setting():
    def steps(eta):
        method = methods.gradient_flow(eta=eta)
        return ecco.minimize(problems.booth, START, method=method, gtol=1e-3).nit

    etas = np.array([1e-1, 1e-4])
    assert jax.vmap(steps)(etas).tolist() == [steps(eta) for eta in etas]


@pytest.mark.parametrize("method", ["auto", "implicit_cg", "rk4_gradient", ecco.source_stepping()])
def test_the_counts_are_true(method):
    calls = {"gradients": 0, "products": 0}

    def tally(kind, vector):
        def seen(vector):
            calls[kind] += 1
            return vector

        return jax.pure_callback(seen, jax.typeof(vector), vector, vmap_method="sequential")

    @jax.custom_jvp
    def gradient(x):
        return tally("gradients", jax.grad(rosenbrock)(x))

    fun = jax.custom_jvp(rosenbrock)
    fun.defjvps(lambda dx, _, x: gradient(x) @ dx)
    gradient.defjvps(lambda dx, _, x: tally("products", jax.hessian(rosenbrock)(x) @ dx))
    sol = ecco.minimize(fun, np.float32(START), method=method, max_steps=60)
    assert (sol.nfev, sol.nhev) == (calls["gradients"], calls["products"])


@pytest.mark.parametrize("method", ["auto", "implicit_cg"])
def test_max_evals_is_kept(method):
    sol = ecco.minimize(rosenbrock, np.zeros(50), method=method, max_evals=100)
    assert sol.status == Status.MAX_STEPS
    assert sol.nfev + sol.nhev == 100


def test_ftol_is_not_success():
    sol = ecco.minimize(rosenbrock, START, method="fe_gradient", ftol=1e-4, history=10_000)
    assert (sol.status, sol.success) == (Status.SMALL_DECREASE, False)
    drops = -np.diff(sol.history.fun[: sol.nit + 1])
    assert drops[-1] < 1e-4 <= drops[:-1].min()
    assert "ftol" in sol.message


def test_a_gtol_below_rounding_stalls_at_the_minimiser():
    data = np.random.default_rng(0).normal(size=(40, 4))
    fun = lambda w: jnp.sum((data[:, :3] @ w - data[:, 3]) ** 2)
    sol = ecco.minimize(fun, np.ones(3), gtol=1e-30)
    assert sol.status == Status.STALLED and sol.nit < 40
    np.testing.assert_allclose(sol.x, np.linalg.lstsq(data[:, :3], data[:, 3])[0])


def test_a_warm_start_at_the_answer_succeeds_at_once():
    data = np.float32(np.random.default_rng(0).normal(size=(200, 31)))
    fun = lambda w: jnp.sum(jnp.log(jnp.cosh(data[:, :30] @ w - data[:, 30])))
    first = ecco.minimize(fun, np.zeros(30, np.float32))
    again = ecco.minimize(fun, first.x)
    assert first.success and again.success
    assert again.nit <= 10 and again.nhev <= 30  # The one Hessian of the check.


def test_the_history_keeps_the_latest_steps():
    whole, ring = (ecco.minimize(rosenbrock, START, history=size) for size in (True, 5))
    end = int(whole.nit) + 1
    assert whole.history.fun[0] == pytest.approx(24.2, rel=1e-15)
    assert whole.history.fun[end - 1] == whole.fun
    assert (whole.history.step[end:] == -1).all() and np.isnan(whole.history.fun[end:]).all()
    for full, latest in zip(
        jax.tree.leaves(whole.history), jax.tree.leaves(ring.history), strict=True
    ):
        np.testing.assert_allclose(full[end - 5 : end], latest)


@pytest.mark.parametrize(
    ("method", "size"), [("auto", 40), ("heavy_ball", 2), (ecco.source_stepping("implicit"), 2)]
)
@pytest.mark.slow
def test_stepping_retraces_minimize(method, size):
    x0, limits = np.zeros(size), {"method": method, "max_steps": 150}
    sol = ecco.minimize(rosenbrock, x0, history=151, **limits)
    state = ecco.init(rosenbrock, x0, method=method)
    while not state.done:
        state, info = ecco.step(rosenbrock, state, **limits)
        if info.trials and info.step < 20:
            assert info.fun == pytest.approx(sol.history.fun[info.step])
    assert state.status == sol.status
    np.testing.assert_allclose(state.x, sol.x, atol=1e-6)
    after, info = ecco.step(rosenbrock, state, **limits)
    assert info.trials == 0
    jax.tree.map(np.testing.assert_array_equal, after, state)


def test_a_state_at_its_limit_goes_on_when_that_is_raised():
    state, _ = ecco.step(rosenbrock, ecco.init(rosenbrock, START), max_steps=1)
    assert state.status == Status.MAX_STEPS
    state, _ = ecco.step(rosenbrock, state, max_steps=9)
    assert (state.status, state.nit) == (Status.RUNNING, 2)


@pytest.mark.parametrize(
    "method", ["implicit_cg", "rk4_gradient", "newton_flow", "nesterov", ecco.source_stepping()]
)
def test_no_dtype_is_promoted_implicitly(method):
    def solve(x0, a):
        fun = lambda x: (a * rosenbrock(x)).astype(jnp.float64)
        return ecco.minimize(fun, x0, method=method, ftol=1e-9, max_evals=999, history=2).x

    x0 = np.ones(20, np.float32)
    with jax.numpy_dtype_promotion("strict"):
        slope = jax.eval_shape(jax.jacfwd(solve, 1), x0, np.float32(1))
    assert (slope.shape, slope.dtype) == (x0.shape, x0.dtype)


def test_step_refuses_the_state_of_another_method():
    with pytest.raises(ValueError, match="another method"):
        ecco.step(rosenbrock, ecco.init(rosenbrock, START), method="quasi_newton")


def test_source_stepping_follows_the_homotopy():
    # On x² from 1, the stage with factor γ settles at 1 - γ.
    method = ecco.source_stepping(methods.newton_flow(eta=1), step=0.3)
    sol = ecco.minimize(jnp.square, 1.0, method=method, history=9, record_x=True)
    np.testing.assert_allclose(sol.history.x[:5], [1, 0.7, 0.4, 0.1, 0], atol=1e-12)
    np.testing.assert_allclose(sol.history.fun[:5], sol.history.x[:5] ** 2, atol=1e-12)
    assert sol.success


@pytest.mark.parametrize("method", ["auto", "fe_gradient"])
def test_source_stepping_survives_an_unbounded_stage(method):
    # The source at (2, 2) is longer than any gradient along its own direction can be.
    fun = lambda x: jnp.sqrt(1 + x[0] ** 2) + jnp.log1p(x[1] ** 2)
    sol = ecco.minimize(fun, jnp.array([2.0, 3.0]), method=ecco.source_stepping(method))
    assert sol.success
    np.testing.assert_allclose(sol.x, 0, atol=1e-6)


def test_badly_scaled_variables_cost_the_default_few_gradients():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(600, 60)) * np.logspace(-3, 3, 60)
    target = rng.normal(size=600)
    sol = ecco.minimize(lambda w: jnp.sum((features @ w - target) ** 2), np.zeros(60))
    assert sol.success and sol.nfev < 150
    np.testing.assert_allclose(sol.x, np.linalg.lstsq(features, target)[0], rtol=1e-5)


@pytest.mark.parametrize("method", ["auto", "implicit_cg"])
def test_many_variables_take_at_most_forty_vectors(method):
    x0 = jax.ShapeDtypeStruct((200_000,), np.float32)
    used = lambda f: jax.jit(f).lower(x0).compile().memory_analysis().temp_size_in_bytes
    extra = used(lambda x: ecco.minimize(extended_wood, x, method=method))
    assert extra - used(jax.value_and_grad(extended_wood)) <= 40 * 4 * 200_000


def test_the_default_agrees_with_scipy_on_a_long_valley():
    sol = ecco.minimize(rosenbrock, np.zeros(30))
    peer = scipy.optimize.minimize(
        scipy.optimize.rosen, np.zeros(30), jac=scipy.optimize.rosen_der, tol=1e-10
    )
    assert sol.success
    np.testing.assert_allclose(sol.x, peer.x, atol=1e-7)


def test_the_command_line(capsys):
    assert main(["--problem", "case9", "--load-scale", "5", "--method", "implicit"]) == 0
    assert "violations left at bus" in capsys.readouterr().out
    assert main(["--problem", "booth", "--method", "nesterov", "--max-steps", "3"]) == 1
    assert "MAX_STEPS" in capsys.readouterr().out
    for wrong in ["--problem", "nothing"], ["--problem", "case0"], ["--gtol", "-1"]:
        with pytest.raises(SystemExit, match="2"):
            main(wrong)
