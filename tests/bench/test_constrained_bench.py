"""The judge, the reports and the peers of bench.constrained."""

import math
from importlib.util import find_spec

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bench import publish
from bench.constrained import batch, compiling, cutest, grids, infeasible, judge, roots, runner
from bench.constrained.__main__ import main
from bench.constrained.judge import Verdict
from bench.harness.common import Store
from bench.harness.worker import JobFailed
from bench.peers import constrained_peers, derivatives
from bench.problems import constrained_infeasible
from bench.problems.constrained import Problem

# The minimum is at (1, 1, 0), where the equality, the first inequality and a bound all pull.
CORNER = Problem(
    lambda x: (x[0] - 2) ** 2 + (x[1] - 3) ** 2 + x[2],
    np.array([0.0, 0.5, 1.0]),
    lambda x: x[:1] - x[1:2],
    lambda x: jnp.array([2 - x[:2] @ x[:2], x[0] + 5]),
    (np.array([-np.inf, -np.inf, 0]), np.full(3, np.inf)),
)


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def answer(f=1.0, violation=0.0, kkt=0.0, **more):
    measures = {"f": f, "violation": violation, "excess": violation, "kkt": kkt}
    return {**measures, "nit": 10, "success": True, **more}


def cells(sections):
    lines = "\n".join(sections).splitlines()
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]


def test_only_the_minimum_passes_the_measures():
    dense = derivatives.Dense(CORNER)
    at = lambda *x: judge.measure(dense, np.array(x, float))
    assert at(1, 1, 0) == pytest.approx({"f": 5, "violation": 0, "excess": 0, "kkt": 0}, abs=1e-12)
    assert at(1 - 1e-8, 1 - 1e-8, 1e-8)["kkt"] < 1e-7  # As an interior-point method leaves it.
    assert at(0.99, 0.99, 0)["kkt"] > 1e-3
    assert at(-1, -1, 0)["kkt"] > 0.1  # Stationary only with a multiplier of the wrong sign.
    assert at(1, 1, -0.25)["violation"] == at(0, 0.25, 0)["violation"] == 0.25
    assert at(1, math.nan, 0)["violation"] == at(1, math.nan, 0)["kkt"] == math.inf
    rounded = at(1 + 1e-7, 1 + 1e-7, 0)
    assert rounded["excess"] == 0 < rounded["violation"]


def test_a_large_answer_needs_the_right_multipliers():
    x = np.array([1.0, 1, 0])
    assert judge.measure_large(CORNER, x, np.array([1, 1.5, 0]))["kkt"] < 1e-12
    assert judge.measure_large(CORNER, x, np.array([-1, 1.5, 0]))["kkt"] > 0.1


def test_verdicts_rest_on_measures_and_not_on_claims():
    expected = {
        "modest": (answer(success=False), Verdict.BEST),
        "same_f": (answer(1 + 1e-6, kkt=0.1), Verdict.BEST),
        "local": (answer(2.0), Verdict.OTHER),
        "early": (answer(1.5, kkt=0.1), Verdict.NOT_STATIONARY),
        "outside": (answer(0.0, violation=1e-5), Verdict.VIOLATED),
        "rough32": (answer(0.9999, violation=1e-5, kkt=0.1), Verdict.BEST),
        "outside32": (answer(violation=1e-3), Verdict.VIOLATED),
        "nan": (answer(math.nan), Verdict.VIOLATED),
        "slow": ({"failed": "time cap"}, Verdict.FAILED),
    }
    found = judge.verdicts({solver: each for solver, (each, _) in expected.items()})
    assert found == {solver: verdict for solver, (_, verdict) in expected.items()}


def test_the_only_feasible_answer_is_not_solved_for_that_alone():
    assert judge.verdicts({"a": answer(kkt=0.1)}) == {"a": Verdict.NOT_STATIONARY}


def test_the_tables_show_losses_and_survive_publishing(tmp_path):
    results = {
        "HS1": {"ecco": answer(nit=12, x=[0.0]), "ipopt": answer()},
        "BT1": {"ecco": answer(violation=0.1), "ipopt": answer()},
        "BT2": {"ecco": answer(), "ipopt": {"failed": "time cap"}},
    }
    sections = cutest.report(results)
    assert ["All", "ecco", "3", "2", "2", "0", "0", "1", "0", "0"] in cells(sections)
    assert ["All", "ecco", "ipopt", "1", "1", "1", "50.0%", "12", "10", "1.2"] in cells(sections)
    assert "Solved by ipopt, not by ecco: BT1" in sections[-1]
    saved = Store(cutest.SMALL.store, runner.KEY, tmp_path / "saved")
    attempt = lambda _, name, solver: results[name][solver]
    runner.run(cutest.SMALL._replace(attempt=attempt), results, ["ecco", "ipopt"], saved, False)
    publish.publish(tmp_path / "saved", tmp_path)
    packed = Store(cutest.SMALL.store, runner.KEY, tmp_path)
    assert cutest.report(runner.results(packed, results)) == sections


def test_a_run_saves_failures_and_resumes(tmp_path):
    tried, store = [], Store("some", runner.KEY, tmp_path)

    def attempt(_, name, solver):
        tried.append(name)
        raise JobFailed("time cap")

    for names, rerun in (("A", False), ("AB", False), ("A", True)):
        runner.run(cutest.SMALL._replace(attempt=attempt), names, ["ecco"], store, rerun)
    assert tried == ["A", "B", "A"]
    assert store.load()["B", "ecco"]["failed"] == "time cap"


def test_a_crash_is_no_report_of_infeasibility():
    results = {"HS1+box": {"ecco": {"infeasible": True}}, "HS2+box": {"ecco": {"failed": "crash"}}}
    sections = infeasible.report(results)
    assert ["Hock-Schittkowski", "ecco", "2", "1", "50.0%", "0"] in cells(sections)
    assert "HS2+box (crash)" in sections[-1]


def test_roots_count_zeros_within_bounds_and_false_claims(monkeypatch):
    monkeypatch.setattr(roots, "for_tuning", lambda name: name == "A")
    end = lambda r, outside=0: {"residual": r, "outside": outside, "success": True, "dense": True}
    results = {
        "A": {"ecco": end(0), "scipy_lm": end(0.5)},
        "B": {"ecco": {"failed": "time cap"}, "scipy_lm": end(0)},
        "C": {"ecco": end(0), "scipy_lm": end(0, outside=1)},
    }
    sections = roots.report(results)
    assert ["ecco", "3", "2", "1", "1", "0", "0", "0", "1"] in cells(sections)
    assert ["scipy_lm", "3", "1", "0", "1", "0", "0", "1", "0"] in cells(sections)
    assert "Solved by any of SciPy's root, not by ecco: B" in sections[-1]


def test_a_fixed_variable_keeps_its_value():
    bounds = np.array([-np.inf, 2]), np.array([np.inf, 2])
    system = roots.without_fixed(Problem(None, np.zeros(2), lambda x: x, bounds=bounds))
    assert system.bounds is None
    assert system.equalities(system.x0 + 1).tolist() == [1, 2]


def test_a_grid_must_be_feasible_at_five_digits():
    line = "| pglib_opf_case1354__sad | 1354 | 20 | inf. | 2.7768e+03 | 21.48 |"
    assert grids.read_baseline(f"| **Case Name** |\n{line}") == {"case1354__sad": (1354, 2776.8)}
    end = lambda f, seconds=1.0, **more: answer(f, seconds=seconds, compiling=1, status=0, **more)
    peers = {"ipopt": end(2776.8, 4.0), "ipopt_tuned": end(2776.8, 2.0)}
    case = lambda ours: {"buses": 1354, "baseline": 2776.8, "ecco": ours, **peers}
    ends = end(2776.84), end(2776.86), end(2776.7), end(2776.8, violation=1e-5)
    records = [*map(case, ends), {"failed": "time cap"}]
    outcomes = [grids.outcome(record, "ecco") for record in records]
    assert outcomes == ["at", "above", "below", "unsolved", "unsolved"]
    sections = grids.report({f"case{i}": {"both": record} for i, record in enumerate(records)})
    assert ["All", "ecco", "5", "20.0%", "1", "1", "1", "2", "1", "10"] in cells(sections)
    default, faster = sections[-2].splitlines()
    assert "on the 1 that both match: geometric mean 0.25×" in default
    assert "geometric mean 0.5×" in faster


def test_a_batch_is_judged_member_by_member():
    columns = lambda *answers: {field: [a[field] for a in answers] for field in answers[0]}
    records = {
        "ecco": {**columns(answer(), answer(violation=1.0)), "seconds": 0.1},
        "slsqp": {**columns(answer(2.0), answer()), "seconds": 3.0},
    }
    table = cells(batch.report({"path": records}))
    assert ["path", "ecco", "1 of 2", "0", "1", "10", "10", "-", "100 ms", "1"] in table
    assert ["path", "slsqp", "2 of 2", "1", "0", "10", "10", "-", "3 s", "30"] in table


def test_a_failed_compile_is_in_no_ratio():
    pair = lambda ours: {"ecco": ours, "free": {"seconds": 2.0}}
    results = {"a": pair({"seconds": 3.0}), "b": pair({"failed": "time cap"})}
    assert "on 1 of 2 problems: geometric mean 1.5×" in compiling.report(results)[-1]


@pytest.mark.parametrize("wrong", ["--solvers nobody", "--problems (", "--problems ^$", "--cap 0"])
def test_wrong_options_are_refused(wrong, tmp_path, capsys):
    with pytest.raises(SystemExit):
        main(["compile", "--results", str(tmp_path), *wrong.split()])
    assert "error:" in capsys.readouterr().err


@pytest.mark.slow
def test_coloured_derivatives_are_exact_with_a_dense_row():
    rows = lambda x: x[1:] * x[:-1] ** 2, lambda x: (x @ x)[None]
    problem = Problem(lambda x: x[0] * jnp.sum(x**3), np.linspace(1, 2, 30), *rows)
    sparse, x, weights = derivatives.Sparse(problem), problem.x0, np.linspace(2, 3, 31)
    jacobian, hessian = np.zeros((2, 30, 30))
    np.add.at(jacobian, sparse.jacobian_indices, sparse.slopes(x)[1])
    np.add.at(hessian, sparse.hessian_indices, sparse.hessian(x, weights))
    lagrangian = lambda x: weights @ jnp.append(problem.objective(x), problem.rows(x))
    np.testing.assert_allclose(jacobian, jax.jacfwd(problem.rows)(x))
    np.testing.assert_allclose(hessian, np.tril(jax.hessian(lagrangian)(x)))


@pytest.mark.slow
@pytest.mark.parametrize("kind", constrained_infeasible.KINDS)
def test_ipopt_finds_each_kind_of_variant_infeasible(kind):
    pytest.importorskip("ipyopt")
    problem = constrained_infeasible.variant(CORNER, kind)
    assert constrained_peers.ipopt(derivatives.Sparse(problem))["infeasible"]


@pytest.mark.slow
def test_the_peers_solve_a_problem_whose_inequalities_are_reversed(tmp_path, capsys, monkeypatch):
    pytest.importorskip("ipyopt")
    if find_spec("sif2jax") is None:  # Importing it takes minutes.
        pytest.skip("needs sif2jax")
    monkeypatch.setattr(cutest, "names", lambda: ["CHACONN1"])
    main(["cutest", "--solvers", "ipopt", "slsqp", "--results", str(tmp_path)])
    assert ["Others", "ipopt", "1", "1", "1", *"00000"] in cells([capsys.readouterr().out])
    records = Store(cutest.SMALL.store, runner.KEY, tmp_path).load().values()
    assert [record["f"] for record in records] == pytest.approx([1.95222] * 2, abs=1e-5)
