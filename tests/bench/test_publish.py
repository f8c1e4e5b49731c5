"""Published results give the same tables as those that they were packed from."""

from bench import cutest, publish
from bench.harness import report
from bench.harness.common import Store

KEY = "problem", "solver"


def run(solver, trace):
    answer = {"f0": 100.0, "f": trace[-1][1], "nfev": 90, "nhev": 0, "in_budget": True, "x": [1.0]}
    polish = {"gmax": 1e-9, "f_polished": answer["f"]}
    return {"problem": "P", "solver": solver, "trace": trace, **answer, **polish}


def costs(folder):
    results = report.by_solver(Store("cutest-small", KEY, folder).load())
    cutest.score(results)
    return {name: each["P"]["solved"] and each["P"]["cost"] for name, each in results.items()}


def test_a_packed_trace_keeps_the_first_passing_value_even_for_a_lower_minimum(tmp_path):
    saved = Store("cutest-small", KEY, tmp_path / "saved")
    saved.add(run("scipy_bfgs", [[1, 100.0], [10, 2.0], [20, 1 + 9e-7], [30, 1 + 1e-7], [40, 1.0]]))
    publish.publish(tmp_path / "saved", tmp_path)
    packed = Store("cutest-small", KEY, tmp_path)
    assert len(packed.load()["P", "scipy_bfgs"]["trace"]) == 3
    assert costs(tmp_path) == costs(tmp_path / "saved") == {"scipy_bfgs": 20}
    packed.add(run("optax_lbfgs", [[50, 1 - 5e-7]]))
    assert costs(tmp_path) == {"optax_lbfgs": 50, "scipy_bfgs": 30}
    packed.forget("P", "scipy_bfgs")
    assert costs(tmp_path) == {"optax_lbfgs": 50}
