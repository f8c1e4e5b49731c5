"""The part `compile`: CPU time to trace, lower and compile `minimize`, with and without its rows.

The solve without them, `free`, keeps any bounds. Every measurement has a new process.
"""

import functools
import statistics
import time

import jax
import jax.numpy as jnp
import numpy as np

import ecco_jax as ecco
from bench.compile_time.measure import equations
from bench.constrained.runner import Part, Results, Workers
from bench.harness.common import Record, markdown_table
from bench.problems import constrained_models as models

_PROBLEMS = {
    "hs71": models.hs71,
    "sphere": models.sphere,
    "path": models.path,
    "portfolio": functools.partial(models.portfolio, n=50),
    "pendulum": models.pendulum,
    "logistic": models.logistic,
    "chain": models.chain,
    "heating": models.heating,
}
_PRECISIONS = {"float64": ("ecco", "free"), "float32": ("ecco32", "free32")}


def _compile(name: str, constrained: bool) -> Record:
    problem = models.in_dtype(_PROBLEMS[name](np.random.default_rng(0)), jnp.result_type(float))
    keywords = problem.keywords() if constrained else {"bounds": problem.bounds}
    solve = jax.jit(lambda x0, args: ecco.minimize(problem.objective, x0, args, **keywords))
    jax.jit(lambda x: x + 1).lower(1.0).compile()  # Starting the compiler is no part of a job.
    start = time.process_time()
    traced = solve.trace(problem.x0, problem.args)
    traced.lower().compile()
    record = {"seconds": time.process_time() - start, "equations": equations(traced.jaxpr)}
    return {
        **record,
        "n": problem.x0.size,
        "rows": sum(problem.counts()),
        "bounded": bool(problem.bounds),
    }


def _attempt(workers: Workers, name: str, solver: str) -> Record:
    workers.close()
    return workers.call(_compile, name, solver.startswith("ecco"), solver=solver)


def report(results: Results) -> list[str]:
    """Both times for each problem and precision, and the mean and the worst of their ratios."""
    rows, lines = [], []
    for precision, pair in _PRECISIONS.items():
        ratios = {}
        for name, records in results.items():
            ours, free = both = [records.get(solver, {}) for solver in pair]
            if "seconds" in ours and "seconds" in free:
                ratios[name] = ours["seconds"] / free["seconds"]
            if ours or free:
                size = [(ours | free).get(field) for field in ("n", "rows", "bounded")]
                times = [each.get("seconds", each.get("failed")) for each in both]
                counts = [each.get("equations") for each in both]
                rows.append([name, precision, *size, *times, ratios.get(name), *counts])
        if ratios:
            mean, worst = statistics.geometric_mean(ratios.values()), max(ratios, key=ratios.get)
            lines.append(
                f"In {precision}, on {len(ratios)} of {len(results)} problems: geometric mean "
                f"{mean:.3g}×, worst {ratios[worst]:.3g}× ({worst})."
            )
    header = [
        "Problem",
        "Precision",
        "n",
        "Rows",
        "Bounds",
        "Seconds with rows",
        "Without",
        "Ratio",
    ]
    return [markdown_table([*header, "Equations", "Without"], rows), "\n".join(lines)]


_SOLVERS = tuple(solver for pair in _PRECISIONS.values() for solver in pair)
PART = Part("constrained-compile", _SOLVERS, 120.0, lambda _: list(_PROBLEMS), _attempt, report)
