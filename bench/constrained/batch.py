"""The part `batch`: many small problems under `jit(vmap)`, beside a loop over SciPy's SLSQP."""

import functools
from collections import Counter
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import ecco_jax as ecco
from bench.constrained import judge
from bench.constrained.runner import Part, Results, Workers
from bench.harness.common import Record, compile_timed, format_seconds, markdown_table, run_timed
from bench.peers import constrained_peers as peers
from bench.peers.derivatives import Dense
from bench.problems import constrained_models as models
from bench.problems.constrained import Problem

COUNT = 1000

_FAMILIES = {"hs71": models.hs71, "portfolio": models.portfolio, "path": models.path}
# SciPy has no float32, so `slsqp32` works in float64, and stops at float32's tolerances.
_SOLVERS = "ecco", "slsqp", "slsqp_jax", "ecco32", "slsqp32", "slsqp_jax32"
_SLSQP32_FTOL = 1e-7  # With its default of 1e-6, one path in twenty fails them.


@functools.cache
def _members(name: str) -> tuple[Problem, tuple[np.ndarray, ...]]:
    """One member, and the args of all. They are exact in float32, so all solvers get the same."""
    rng, dtype = np.random.default_rng(0), jnp.result_type(float)
    members = [models.in_dtype(_FAMILIES[name](rng), np.float32) for _ in range(COUNT)]
    stacked = jax.tree.map(lambda *each: np.array(each, dtype), *(m.args for m in members))
    return models.in_dtype(members[0], dtype), stacked


@functools.cache
def _dense(name: str) -> Dense:
    return Dense(_members(name)[0])


def _ecco(problem: Problem, args: Any) -> Record:
    solution = ecco.minimize(problem.objective, problem.x0, args, **problem.keywords())
    return {"x": solution.x, "nit": solution.nit, "success": solution.success}


def _mapped(name: str, solve: Callable[[Problem, Any], Record]) -> Record:
    problem, args = _members(name)
    args = jax.device_put(args)
    compiled, compiling = compile_timed(jax.vmap(functools.partial(solve, problem)), args)
    answers, seconds = run_timed(lambda: compiled(args))
    return {**jax.device_get(answers), "seconds": seconds, "compiling": compiling}


def _looped(name: str, ftol: float) -> Record:
    args, dense = _members(name)[1], _dense(name)
    members = jax.device_put(list(zip(*args, strict=True)))

    def solve(member: tuple[Any, ...]) -> Record:
        dense.bind(*member)
        return peers.slsqp(dense, ftol)

    solve(members[0])  # This compiles the derivatives.
    answers, seconds = run_timed(lambda: [solve(member) for member in members])
    columns = {field: np.array([a[field] for a in answers]) for field in ("x", "nit", "success")}
    return {**columns, "seconds": seconds}


def _measure(name: str, xs: np.ndarray) -> Record:
    dense, measures = _dense(name), []
    for x, *member in zip(xs.astype(float), *_members(name)[1], strict=True):
        dense.bind(*member)
        measures.append(judge.measure(dense, x))
    return {field: [each[field] for each in measures] for field in measures[0]}


def _attempt(workers: Workers, name: str, solver: str) -> Record:
    if solver.removesuffix("32") == "slsqp":
        ftol = _SLSQP32_FTOL if judge.is_float32(solver) else peers.SLSQP_FTOL
        record = workers.call(_looped, name, ftol)
    else:
        solve = _ecco if solver.startswith("ecco") else peers.slsqp_jax
        record = workers.call(_mapped, name, solve, solver=solver)
    measures = workers.call(_measure, name, record.pop("x"))
    return {**record, **measures}


def _verdicts(records: dict[str, Record]) -> list[dict[str, judge.Verdict]]:
    """For each member, by solver."""
    answered = {solver: record for solver, record in records.items() if "failed" not in record}
    fields = "f", "violation", "excess", "kkt"
    count = min((len(record["f"]) for record in answered.values()), default=0)
    return [
        judge.verdicts({s: {k: record[k][i] for k in fields} for s, record in answered.items()})
        for i in range(count)
    ]


def report(results: Results) -> list[str]:
    """For each family and solver, the answers that pass, and the time beside ecco's."""
    rows = []
    for name, records in results.items():
        verdicts = _verdicts(records)
        for solver in (solver for solver in _SOLVERS if solver in records):
            record = records[solver]
            if "failed" in record:
                rows.append([name, solver, *[None] * 6, record["failed"], None])
                continue
            own = [each[solver] for each in verdicts]
            solved = f"{sum(verdict.solved for verdict in own)} of {len(own)}"
            false = sum(s and not v.solved for s, v in zip(record["success"], own, strict=True))
            ours = records.get("ecco32" if judge.is_float32(solver) else "ecco", {})
            ratio = record["seconds"] / ours["seconds"] if "seconds" in ours else None
            compiling = format_seconds(record["compiling"]) if "compiling" in record else None
            counts = solved, Counter(own)[judge.Verdict.OTHER], false
            steps = round(np.median(record["nit"])), max(record["nit"])
            rows.append(
                [name, solver, *counts, *steps, compiling, format_seconds(record["seconds"]), ratio]
            )
    header = ["Family", "Solver", "Solved", "At another KKT point", "Claimed, not solved"]
    header += ["Median steps", "Most", "Compiling", "Solving", "Over ecco's"]
    return ["Elapsed time on one thread.", markdown_table(header, rows)]


PART = Part("constrained-batch", _SOLVERS, 180.0, lambda _: list(_FAMILIES), _attempt, report)
