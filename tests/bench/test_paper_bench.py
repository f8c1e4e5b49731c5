"""The paper's benchmarks measure what they say: peers against plain loops, and tables by hand."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
from numpy.testing import assert_allclose

from bench.paper import first_order, flow, functions, outages, searches, second_order
from bench.paper.runs import GRADIENT, PAPER, RULES, Experiment, Result
from ecco_jax.problems import booth, paper_cases, rosenbrock

START = np.array([5.0, 5.0])


def booth_gradient(x):
    return np.array([[10, 8], [8, 10]]) @ x - [34, 38]


def plain_armijo(rate, c, rule):
    x, steps, nfev = START, 0, 1
    value = lambda x: (x - [1, 3]) @ booth_gradient(x) / 2
    while True:
        grad, length = booth_gradient(x), 2 * rate
        while length > rate or value(x - length * grad) > value(x) - c * length * grad @ grad:
            length, nfev = length / 2, nfev + 1
        before, x, steps = value(x), x - length * grad, steps + 1
        if rule.met(abs(booth_gradient(x)).max(), value(x) - before):
            return nfev, steps, value(x)


def test_tuning_finds_the_best_armijo_run_that_really_descends():
    # The first rate meets the paper's rule at once, by hardly moving.
    grid = np.array([[1e-9, 1e-4], [0.01, 1e-4], [0.3, 1e-2], [1.0, 1e-4]])
    solver = first_order.tuned_solver(booth, first_order.ARMIJO._replace(grid=grid), 5000)
    for rule in RULES.values():
        run = solver(jnp.asarray(START), (), rule)
        best = min(plain_armijo(*settings, rule) for settings in grid[1:])
        assert run.met
        assert_allclose((run.nfev, run.steps, run.fun), best, rtol=1e-6)


def test_adam_steps_by_its_rate_and_a_limit_is_not_success():
    adam = first_order.ADAM._replace(grid=np.array([[0.5, 0.9, 0.999], [0.1, 0.9, 0.999]]))
    run = first_order.tuned_solver(booth, adam, 1)(jnp.asarray(START), (), RULES[GRADIENT])
    assert (run.steps, run.nfev, run.met) == (1, 2, False)
    assert_allclose(run.fun, 6.5**2 + 8.5**2)


def test_the_meter_agrees_with_scipy_itself():
    x0, rule = np.array([-2.0, -2.0]), RULES[GRADIENT]
    run = second_order.host_solver(rosenbrock, second_order.bfgs, 500)(x0, (), rule)
    direct = scipy.optimize.minimize(scipy.optimize.rosen, x0, jac=scipy.optimize.rosen_der)
    assert (run.steps, run.nfev, run.met) == (direct.nit, direct.nfev, True)


def test_second_order_peers_solve_a_quadratic():
    newton, trust, sr1 = (
        second_order.host_solver(booth, method, 50)(START, (), RULES[GRADIENT])
        for method in (second_order.newton, second_order.trust_newton, second_order.sr1)
    )
    assert (newton.steps, newton.nfev, newton.nhev) == (1, 2, 2)
    assert all(run.met and run.fun < 1e-10 for run in (newton, trust, sr1))


def test_short_searches_are_counted_as_a_plain_eatss_counts_them():
    def velocity(x):
        grad = booth_gradient(x)
        z = np.maximum(grad * (booth_gradient(grad) + [34, 38]), 1)
        return -z / z.max() * grad

    def passes(x, dt):
        end, value = x + dt * velocity(x), lambda x: (x - [1, 3]) @ booth_gradient(x) / 2
        stable = value(end) <= value(x) + 1e-4 * booth_gradient(x) @ (end - x)
        return stable and dt / 2 * abs(velocity(x) - velocity(end)).max() <= 0.1

    case = next(case for case in paper_cases() if case.name == "booth(5, 5)")
    record = searches.measure([case], "previous", 0.1)
    x, dt, logs = START, -2 * START @ booth_gradient(START), []
    dt /= booth_gradient(x) @ velocity(x)
    for _ in range(record["steps"][0]):
        log = [passes(x, dt)]
        while all(log) or not log[-1]:
            dt *= 1.1 if all(log) else 0.9
            log.append(passes(x, dt))
        x, logs = x + dt * velocity(x), [*logs, log]
    assert record["trials"] == [sum(map(len, logs))]
    assert record["ended"] == [sum(len(log) <= 2 for log in logs)]
    assert record["passed"] == [sum(any(log[:2]) for log in logs)]


def test_rk23_follows_the_flow_while_it_is_far_from_the_minimum():
    record = flow.rk23(1e-6, 1e-9, 0.2)
    velocity = lambda _, x: -scipy.optimize.rosen_der(x)
    exact = scipy.integrate.solve_ivp(velocity, (0, 0.2), flow.START, "LSODA", rtol=1e-9, atol=1e-9)
    assert_allclose(record["Final f"], scipy.optimize.rosen(exact.y[:, -1]), rtol=1e-4)
    assert (record["Steps that raise f"], record["Reached 1e-5"]) == (0, "no")


def test_the_summary_takes_geometric_means_and_counts_failures():
    results = {
        "fe_hessian": [Result(2, 1, 3, 0.0, 0.0, True, 1.0), Result(8, 9, 0, 1.0, 1.0, False, 4.0)],
        "other": [Result(1, 1, 0, 0.0, 0.0, True, 6.0)] * 2,
    }
    rows = [line.replace("|", " ").split() for line in functions.summary(results).splitlines()]
    assert rows[2:] == [["fe_hessian", "1", "1", "4", "6", "1"], ["other", "2", "2", "1", "1", "3"]]


def test_saved_results_are_reused_unless_fresh(tmp_path):
    first = Result(1, 2, 3, 0.5, 0.25, True, 1.0)
    Experiment("test", True, folder=tmp_path).result(PAPER, lambda: first)
    second = lambda: first._replace(steps=9)
    assert Experiment("test", True, folder=tmp_path).result(PAPER, second) == first
    assert Experiment("test", False, folder=tmp_path).result(PAPER, second).steps == 9
    assert Experiment("test", True, True, tmp_path).result(PAPER, second).steps == 9


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")  # PYPOWER uses numpy.matrix.
@pytest.mark.slow
def test_the_outage_batch_flags_splits_and_agrees_with_pypower(tmp_path):
    api = pytest.importorskip("pypower.api")
    experiment = Experiment("outages", True, folder=tmp_path)
    assert "splits the grid" in outages.table(experiment)
    record = experiment.record("outages", None)
    # Each of this grid's three generators hangs on one branch.
    assert np.flatnonzero(record["splits"]).tolist() == [0, 3, 6]
    for branch in np.flatnonzero(~np.array(record["splits"])):
        case = api.case9()
        case["gen"] = case["gen"].astype(float)
        case["bus"][:, 2:4] *= 1.5
        case["gen"][:, 1:3] *= 1.5
        case["branch"][branch, 10] = 0
        _, solved = api.runpf(case, api.ppoption(VERBOSE=0, OUT_ALL=0))
        assert bool(solved) == (record["fun"][branch] < outages.FEASIBLE)
