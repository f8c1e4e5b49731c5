import jax
import numpy as np
import pytest

from bench.harness import solvers
from bench.harness.interface import Stop
from bench.problems.workloads import WORKLOADS
from bench.speed import jobs, measure, report


def runs(**timings):
    def record(solver, seconds, share):
        counts = {"sampled": False, "nfev": 10, "f": 0.0, "claimed": 1}
        return {"solver": solver, "run_seconds": seconds, "share": share, **counts}

    terms = {measure.TERMS: {"gtol": 1e-6, "gradient_seconds": 0.03}}
    return terms | {solver: record(solver, *timing) for solver, timing in timings.items()}


def test_speed_up_is_against_the_fastest_peer_that_got_there():
    one = runs(auto=(1.0, 1), jax_bfgs=(0.1, 0.9), optax_lbfgs=(4.0, 1), scipy_bfgs=(9.0, 1))
    text = report.summary({"a": one}, "auto")
    assert "geometric mean 4×" in text and "30%" in text


def test_the_summary_counts_what_only_a_peer_finished():
    workloads = {
        name: runs(auto=ours, optax_lbfgs=(4.0, 1))
        for name, ours in zip("abcd", [(8, 1), (2, 1), (0.5, 1), (0.1, 0)], strict=True)
    }
    text = report.summary(workloads, "auto")
    assert f"geometric mean {0.8**0.25:.3g}×, median 1.25×, worst 0.1×" in text
    assert "Only a peer finished 1," in text


@pytest.mark.parametrize(("reached", "gtol"), [(0, 1e-6), (3e-5, 1e-4), (4e-5, 1e-3)])
def test_the_tolerance_leaves_a_margin(reached, gtol):
    assert jobs.tolerance(reached) == pytest.approx(gtol)


@pytest.mark.parametrize("name", ["starts_10d", "pinn", "cartpole", "bundle"])
def test_least_squares_peers_get_the_same_problem(name):
    problem = WORKLOADS[name]()
    x0, args = problem.member(0)
    with jax.numpy_rank_promotion("allow"):
        value, residual = jax.jit(lambda x: (problem.fun(x, *args), problem.residual(x, *args)))(x0)
    np.testing.assert_allclose(residual @ residual / 2, value, rtol=1e-12)


def test_minpack_stops_on_the_gradient():
    problem = WORKLOADS["peaks"]()
    runner = solvers.prepare("scipy_lm", problem, Stop(200, False, 1e-4))
    x0, args = problem.member(7)
    answer = runner.run(x0, args)
    assert answer.success
    assert 1e-10 < np.abs(jax.grad(problem.fun)(answer.x, *args)).max() <= 1e-4
