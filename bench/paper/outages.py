"""Every single-line outage of the stressed grid, as one `vmap` batch."""

from collections import Counter

import jax
import numpy as np

import ecco_jax as ecco
from bench.harness.common import Record, format_seconds, markdown_table
from bench.paper.grid import LOAD, stressed_grid
from bench.paper.runs import Experiment, cpu_timed

MAX_STEPS = 40
# Below this f, every current mismatch is under 1.5e-5 per unit.
FEASIBLE = 1e-10


def measure(quick: bool) -> Record:
    """How each outage ends, and the time of the batch beside that of one solve after another."""
    grid, intact = stressed_grid(quick)
    outages = np.asarray(grid.single_outages())

    def solve(in_service: jax.Array) -> ecco.Solution:
        settings = {"method": "implicit", "gtol": 1e-7, "max_steps": MAX_STEPS}
        return ecco.minimize(grid.objective, intact, (LOAD, in_service), **settings)

    together = jax.jit(jax.vmap(solve)).lower(outages).compile()
    alone = jax.jit(solve).lower(outages[0]).compile()
    batch, batch_seconds = cpu_timed(lambda: together(outages))
    singles, single_seconds = cpu_timed(lambda: [alone(on) for on in outages])
    violations = jax.jit(jax.vmap(lambda x, on: grid.violations(x, LOAD, on)))(batch.x, outages)
    return {
        "splits": np.asarray(grid.splits(outages)).tolist(),
        "status": [ecco.Status(code).name for code in batch.status.tolist()],
        "steps": batch.nit.tolist(),
        "fun": batch.fun.tolist(),
        "worst bus": np.asarray(grid.bus_numbers)[np.argmax(violations, axis=1)].tolist(),
        "single fun": [float(sol.fun) for sol in singles],
        "seconds": [batch_seconds, single_seconds],
    }


def table(experiment: Experiment) -> str:
    """A count of the outcomes, and each outage that is not a whole and feasible grid."""
    record = experiment.record("outages", measure, experiment.quick)
    columns = [record[key] for key in ("splits", "status", "steps", "fun", "worst bus")]
    counts, rows = Counter(), []
    for branch, (splits, status, steps, fun, bus) in enumerate(zip(*columns, strict=True)):
        kind = "splits the grid" if splits else "feasible" if fun < FEASIBLE else "violation left"
        counts[kind, status] += 1
        if kind != "feasible":
            rows.append([branch, kind, status, steps, fun, bus])
    batch, singles = map(format_seconds, record["seconds"])
    whole = ~np.array(record["splits"])
    gap = np.abs(np.subtract(record["fun"], record["single fun"]))[whole].max()
    steps = np.array(record["steps"])[whole]
    return "\n\n".join(
        [
            markdown_table(["Outcome", "Status", "Outages"], [[*k, n] for k, n in counts.items()]),
            markdown_table(["Branch row", "Outcome", "Status", "Steps", "f", "Worst bus"], rows),
            f"The batch took {batch}, and one solve after another {singles}. Where the grid stays "
            f"whole, their f differ by at most {gap:.1g}, and a solve takes a median of "
            f"{np.median(steps):.0f} steps and at most {steps.max()}.",
        ]
    )
