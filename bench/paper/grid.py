"""IEEE-118 under stress: planning from a flat start, and operation after a line trips."""

from typing import Any

import jax
import numpy as np

import ecco_jax as ecco
from bench.harness.common import format_seconds, markdown_table
from bench.paper import second_order
from bench.paper.runs import LEGEND, RULES, Experiment, Solver, ecco_solver
from ecco_jax.problems import power_grid

LOAD = 1.5


def stressed_grid(quick: bool) -> tuple[Any, jax.Array]:
    """The grid at 1.5 times its load and generation, and its power flow with no line out."""
    grid = power_grid("case9" if quick else "case118", load_scale=LOAD)
    sol = ecco.minimize(grid.objective, grid.flat_start(), method="implicit", gtol=1e-9)
    if not sol.success:
        raise RuntimeError(f"The intact grid was not solved. {sol.message}")
    return grid, sol.x


def typical_outage(grid: Any, intact: jax.Array) -> int:
    """Of the branches whose loss leaves the grid whole, the one with the median mismatch."""
    outages = grid.single_outages()
    mismatch = np.asarray(jax.jit(jax.vmap(lambda on: grid.objective(intact, LOAD, on)))(outages))
    whole = np.flatnonzero(~grid.splits(outages))
    return int(whole[np.argsort(mismatch[whole])[len(whole) // 2]])


def _solvers(grid: Any, quick: bool) -> dict[str, Solver]:
    fun, steps = grid.objective, 500 if quick else 20_000
    solvers = {}
    for name in ["auto"] if quick else ["fe_hessian", "auto"]:
        solvers[name] = ecco_solver(fun, name, steps)
        solvers[f"{name}, source stepping"] = ecco_solver(fun, ecco.source_stepping(name), steps)
    return solvers | {
        "BFGS": second_order.host_solver(fun, second_order.bfgs, steps // 4),
        "SR1": second_order.host_solver(fun, second_order.sr1, steps // 20),
        "Newton-Raphson": second_order.host_solver(fun, second_order.newton, 200),
        "Newton, trust region": second_order.host_solver(fun, second_order.trust_newton, 200),
    }


def table(experiment: Experiment) -> str:
    """Both scenarios, each under both rules."""
    grid, intact = stressed_grid(experiment.quick)
    branch, solvers = typical_outage(grid, intact), _solvers(grid, experiment.quick)
    scenarios = {
        "Planning": (grid.flat_start(), np.asarray(grid.in_service)),
        f"Operation, branch row {branch} out": (intact, np.asarray(grid.single_outages()[branch])),
    }
    header = ["Method", "Paper's rule: steps", "f", "Gradient test: steps"]
    sections = []
    for scenario, (x0, in_service) in scenarios.items():
        args, rows = (LOAD, jax.device_put(in_service)), []
        for method, solver in solvers.items():
            loose, tight = (
                experiment.result(f"{scenario}, {title}: {method}", solver, x0, args, rule)
                for title, rule in RULES.items()
            )
            rows.append(
                [
                    method,
                    *(f"{loose.steps:,}" + "*" * (not loose.met), f"{loose.fun:.2g}"),
                    *(f"{tight.steps:,}" + "*" * (not tight.met), f"{tight.fun:.2g}"),
                    *(f"{tight.nfev + tight.nhev:,}", format_seconds(tight.seconds)),
                ]
            )
        sections.append(f"{scenario}: f starts at {jax.jit(grid.objective)(x0, *args):.3g}")
        sections.append(markdown_table([*header, "f", "Evaluations", "Time"], rows))
    return "\n\n".join([*sections, LEGEND])
