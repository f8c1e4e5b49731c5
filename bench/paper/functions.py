"""The 15 test-function cases, under the paper's stopping rule and under a gradient test."""

import functools
from collections.abc import Callable
from statistics import geometric_mean

from bench.harness.common import format_seconds, markdown_table
from bench.paper import first_order, second_order
from bench.paper.runs import LEGEND, RULES, Experiment, Objective, Result, Solver, ecco_solver
from ecco_jax.problems import paper_cases

MAX_STEPS = 100_000
_HOST_ITERATIONS = 5000
_PAPER_METHODS = ("fe_hessian", "fe_gradient", "rk4_hessian", "rk4_gradient", "gradient_flow")
_CELLS: dict[str, Callable[[Result], str]] = {
    "Steps": lambda run: f"{run.steps:,}",
    "Evaluations and Hessian products": lambda run: f"{run.nfev + run.nhev:,}",
    "Time": lambda run: format_seconds(run.seconds),
    "Final f": lambda run: f"{run.fun:.2g}",
}

Results = dict[str, list[Result]]


@functools.cache
def _solvers(fun: Objective, quick: bool) -> dict[str, Solver]:
    return {
        **{name: ecco_solver(fun, name, MAX_STEPS) for name in _PAPER_METHODS[: 1 if quick else 5]},
        "Armijo": first_order.tuned_solver(fun, first_order.ARMIJO, MAX_STEPS),
        "Adam": first_order.tuned_solver(fun, first_order.ADAM, MAX_STEPS),
        "BFGS": second_order.host_solver(fun, second_order.bfgs, _HOST_ITERATIONS),
        "SR1": second_order.host_solver(fun, second_order.sr1, _HOST_ITERATIONS),
        "auto": ecco_solver(fun, "auto", MAX_STEPS),
    }


def table(experiment: Experiment) -> str:
    """For each rule, each measure by case and method, and then a summary."""
    cases = [case for case in paper_cases() if not experiment.quick or "booth" in case.name]
    sections = []
    for title, rule in RULES.items():
        results: Results = {}
        for name, fun, x0 in cases:
            for method, solver in _solvers(fun, experiment.quick).items():
                run = experiment.result(f"{title}: {name}, {method}", solver, x0, (), rule)
                results.setdefault(method, []).append(run)
        for measure, cell in _CELLS.items():
            rows = [
                [case.name, *(cell(run) + "*" * (not run.met) for run in runs)]
                for case, *runs in zip(cases, *results.values(), strict=True)
            ]
            sections += [f"{measure} under {title}", markdown_table(["Case", *results], rows)]
        sections += [f"Summary under {title}, in geometric means", summary(results)]
    return "\n\n".join([*sections, LEGEND])


def summary(results: Results) -> str:
    """One row for each method. A run that did not meet its rule counts with what it spent."""
    unit = geometric_mean(run.seconds for run in results["fe_hessian"])
    header = ["Method", "Met the rule", f"f ≤ {first_order.SOLVED}", "Steps", "Evaluations"]
    rows = [
        [
            method,
            sum(run.met for run in runs),
            sum(run.fun <= first_order.SOLVED for run in runs),
            f"{geometric_mean(max(run.steps, 1) for run in runs):,.0f}",
            f"{geometric_mean(run.nfev + run.nhev for run in runs):,.0f}",
            f"{geometric_mean(run.seconds for run in runs) / unit:.2g}",
        ]
        for method, runs in results.items()
    ]
    return markdown_table([*header, "Time / fe_hessian's"], rows)
