"""The benchmark harness: its counts, verdicts, time cap and file reader."""

import argparse
import hashlib
import math
import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from bench import coverage, cutest, nist_errors, peaks
from bench.harness import accuracy, common, judge, profile_plot, solvers
from bench.harness.interface import Problem, Stop
from bench.harness.worker import JobFailed, Worker
from bench.problems import nist as nist_problems

ROSENBROCK = Problem(
    lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, jnp.array([-1.2, 1.0])
)

# Made up in NIST's layout: y = 2 x³, with residuals of 1, 0 and -2.
DAT = """Dataset Name:  DanWood           (DanWood.dat)
Data:          1 Response Variable  (y = energy)
  b1 =   1         0.7           2.0E+00  1.0E-02
  b2 =   5         4             3.0E+00  1.0E-02
Residual Sum of Squares:                    5.0E+00
Number of Observations:                            3

Data:  y              x
      3.0E0        1.0E0
     16.0E0        2.0E0
     52.0E0        3.0E0
"""


def test_store_keeps_the_last_record_and_survives_a_cut_line(tmp_path):
    store = common.Store("results", ["name"], tmp_path)
    store.add({"name": "a", "x": 1})
    store.add({"name": "b", "x": 2})
    store.path.write_text(store.path.read_text() + '\n{"name": "c", "x')
    store.add({"name": "a", "x": np.array([math.inf])})
    store.forget("b")
    assert store.load() == {("a",): {"name": "a", "x": [math.inf]}}


def test_markdown_table():
    table = common.markdown_table(["|g|", "n"], [[0.12345, None]])
    assert table.splitlines() == ["| \\|g\\| | n   |", "| ----- | --- |", "| 0.123 | -   |"]


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_nist_reader(tmp_path, encoding):
    (tmp_path / "any.DAT").write_bytes(DAT.replace("\n", "\r\n").encode(encoding))
    dataset = nist_problems.read_folder(tmp_path)["DanWood"]
    assert dataset.starts.tolist() == [[1, 5], [0.7, 4]]
    assert dataset.certified.tolist() == [2, 3]
    assert dataset.response.tolist() == [3, 16, 52]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (DAT, "", "Dataset Name"),
        ("16.0E0", "16,0E0", "16,0E0"),
        ("16.0E0", "17.0E0", "not the certified"),
        ("     16.0E0        2.0E0\n", "", "expected 3 observations"),
    ],
    ids=["empty", "comma", "edited", "short"],
)
def test_nist_reader_names_the_fault(tmp_path, old, new, cause):
    (tmp_path / "bad.dat").write_text(DAT.replace(old, new))
    with pytest.raises(ValueError, match=f"bad.dat.*{cause}"):
        nist_problems.read_folder(tmp_path)


@pytest.mark.slow
def test_deviations_are_scored_against_the_certified_ones(tmp_path):
    (tmp_path / "any.dat").write_text(DAT)
    dataset = nist_problems.read_folder(tmp_path)["DanWood"]
    fit = scipy.optimize.curve_fit(lambda x, a, b: a * x**b, [1, 2, 3], [3, 16, 52], [2, 3], ftol=0)
    true = dataset._replace(certified=fit[0], deviations=1.01 * np.diag(fit[1]) ** 0.5)
    record = nist_errors.measure(true, 1)
    for solver in nist_errors.SOLVERS:
        assert record[solver]["parameters"] > 6
        assert record[solver]["deviations"] == pytest.approx(2, abs=0.01)


@pytest.mark.slow
def test_the_peak_fits_agree_with_curve_fit():
    starts, ys = peaks.spectra(12)
    found, errors = jax.vmap(peaks.ecco_fit, (None, 0, 0))(None, starts, ys)
    want, want_errors = peaks.scipy_fits(1e-14, starts, ys)
    inside = np.asarray(found[:, 3] > 0)
    assert 0 < inside.sum() < 12
    np.testing.assert_allclose(found, want, atol=1e-5)
    np.testing.assert_allclose(errors[inside], want_errors[inside], rtol=1e-5)


@pytest.mark.parametrize("solver", ["scipy_lbfgsb", *solvers.SCIPY_BOUNDED])
def test_bounded_peers_are_judged_within_the_bounds(solver):
    problem = Problem(ROSENBROCK.fun, ROSENBROCK.x0, bounds=(np.full(2, -2.0), np.array([0.5, 2])))
    record = accuracy.solve(lambda _: problem, "", solver, Stop(5000, True))
    np.testing.assert_allclose(record["x"], [0.5, 0.25], atol=1e-6)
    assert judge.polish(problem, record["x"])["f_polished"] == pytest.approx(0.25)


def test_digits_are_those_of_the_worst_parameter():
    certified = np.array([1e6, -1e-6])
    assert judge.digits(certified * [1 + 1e-9, 1 + 1e-4], certified) == pytest.approx(4)
    assert judge.digits(np.array([1e6, np.nan]), certified) == 0


SADDLE = Problem(
    lambda x, scale: scale * (1 + x[0] ** 2 + 1e-4 * (x[1] ** 2 - 1) ** 2), jnp.ones(2), (1.0,)
)


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize(
    ("x", "stationary", "convex"),
    [([1e-9, 1.0], True, True), ([0.0, 1e-9], True, False), ([0.0, 1.2], False, True)],
    ids=["minimiser", "saddle", "gentle slope"],
)
def test_audit_ignores_the_scale_of_f(scale, x, stationary, convex):
    problem, x = Problem(SADDLE.fun, SADDLE.x0, (scale,)), np.array(x)
    record = {"f0": 2 * scale, "f": float(problem.fun(x, scale)), "gmax": 0.0}
    record |= judge.polish(problem, x)
    assert (judge.stationary(record), record["convex"]) == (stationary, convex)


def test_matrix_free_polish_finds_the_minimum_of_a_quadratic():
    problem = Problem(lambda x: jnp.sum(jnp.arange(1, 301) * x**2), jnp.ones(300))
    assert judge.polish(problem, np.ones(300))["f_polished"] < 1e-20


def test_scipy_counts_match_its_own():
    record = accuracy.solve(lambda _: ROSENBROCK, "", "scipy_trust_exact", Stop(99, False, 1e-6))
    own = scipy.optimize.minimize(
        scipy.optimize.rosen,
        [-1.2, 1.0],
        jac=scipy.optimize.rosen_der,
        hess=scipy.optimize.rosen_hess,
        method="trust-exact",
        tol=1e-6,
    )
    assert record["success"] and record["gmax"] <= 1e-6
    assert record["nfev"] == own.nfev
    assert 2 * (own.nhev - 1) <= record["nhev"] <= 2 * own.nhev  # The last one is not needed.


@pytest.mark.parametrize("solver", [*solvers.SCIPY_PEERS, "optax_lbfgs"])
def test_peers_keep_to_the_budget(solver):
    record = accuracy.solve(lambda _: ROSENBROCK, "", solver, Stop(20, True))
    assert 19 <= record["nfev"] + record["nhev"] <= 20 + solvers.overrun(solver)
    assert not record["success"]
    assert record["trace"][-1][1] == pytest.approx(record["f"])
    assert record["f"] < record["f0"]


def test_a_lower_value_changes_every_verdict():
    def result(f, in_budget=True):
        fields = {"problem": "P", "f0": 100.0, "nfev": 9, "nhev": 0, "trace": [[4, f]]}
        fields |= {"f_polished": f, "gmax": 0.0}
        return {"P": {**fields, "f": f, "f_in_work": f, "in_budget": in_budget}}

    results = {"a": result(2.0), "b": result(2.000001), "c": result(2.00001), "d": result(math.nan)}
    cutest.score(results)
    assert [r["P"]["solved"] for r in results.values()] == [True, True, False, False]
    assert results["a"]["P"]["cost"] == 4
    results["late"] = result(1.0, in_budget=False)
    cutest.score(results)
    assert not any(r["P"]["solved"] for r in results.values())


def test_the_lowest_value_is_not_solved_if_the_polish_goes_lower():
    record = {"problem": "P", "f0": 100.0, "f": 2.0, "gmax": 1.0, "nfev": 9, "nhev": 0}
    record |= {"f_in_work": 2.0, "f_polished": 1.0, "in_budget": True, "trace": None}
    cutest.score({"a": {"P": record}})
    assert not record["solved"] and not record["solved_in_work"]


def test_profile_ratios():
    costs = {"a": {"P": 10, "Q": 30}, "b": {"Q": 10}}
    assert profile_plot.ratios(costs) == {"a": [1, 3], "b": [1]}


def test_runs_resume_and_redo_only_what_was_asked(tmp_path, monkeypatch):
    class InProcess(Worker):
        def call(self, seconds, job, *args):
            if job is accuracy.solve:
                ran.append(args[2])
            return job(*args)

    def run(*arguments):
        parser = argparse.ArgumentParser()
        accuracy.add_arguments(parser)
        options = parser.parse_args(["--results", str(tmp_path), "--solvers", *arguments])
        suite = accuracy.Suite("toy", lambda _: ROSENBROCK, ["P"], Stop(200, False))
        return accuracy.run(suite, options)

    ran = []
    monkeypatch.setattr(accuracy, "Worker", InProcess)
    run("scipy_bfgs")
    run("scipy_bfgs", "scipy_lbfgsb")
    saved = run("scipy_lbfgsb", "--redo")
    assert ran == ["scipy_bfgs", "scipy_lbfgsb", "scipy_lbfgsb"]
    np.testing.assert_allclose(saved["P", "scipy_bfgs"]["x"], [1, 1])


def test_worker_reports_errors_and_ends_a_job_stuck_in_native_code():
    with Worker() as worker:
        with pytest.raises(JobFailed, match="ZeroDivisionError"):
            worker.call(5, operator.truediv, 1, 0)
        assert worker.call(5, operator.add, 1, 2) == 3
        with pytest.raises(JobFailed, match="time cap"):
            worker.call(0.1, hashlib.pbkdf2_hmac, "sha256", b"", b"", 10**9)


@pytest.mark.slow
def test_masked_fits_hold_the_truth_as_often_as_curve_fits_of_their_real_points():
    record = coverage.measure(coverage.MODELS["decay"], coverage.KINDS["masked"], 200)
    ours, theirs = (record[solver]["held"] for solver in coverage.SOLVERS)
    assert ours == pytest.approx(theirs, abs=0.011) and ours == pytest.approx([0.68] * 3, abs=0.1)
