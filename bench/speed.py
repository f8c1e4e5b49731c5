"""Run time to max|g| <= 1e-6, and compile time, beside each peer. Run it on a quiet machine."""

import argparse
import functools
import os
import statistics
from pathlib import Path

import jax
import numpy as np

from bench.harness import common, solvers
from bench.harness.common import Record, format_seconds, markdown_table, progress
from bench.harness.interface import Problem, Runner, Stop, derivative
from bench.harness.worker import ONE_BLAS_THREAD, JobFailed, Worker
from bench.problems.structured import STRUCTURED
from bench.problems.workloads import SMALL, WORKLOADS

GTOL = 1e-6
BUDGET = 20_000
SAMPLE = 32  # SciPy takes a batch one start at a time, so it is timed on this many.
DENSE_LIMIT = 1000
PATIENCE = 90.0  # CPU seconds for a compile, and for a run that may yet be the fastest.

Results = dict[tuple[str, str], Record]


@functools.lru_cache(maxsize=1)
def _prepare(workload: str, solver: str) -> tuple[Problem, Runner]:
    """Compile from cold caches, so that the order of the solvers does not matter."""
    problem = WORKLOADS[workload]()
    if solver.startswith("optimistix"):
        import optimistix  # noqa: F401  (Importing is no part of compiling.)
    for cache in (solvers.prepare, derivative):
        cache.cache_clear()
    jax.clear_caches()
    common.compile_timed(lambda x: x + 1, problem.x0)  # Nor is starting the compiler.
    return problem, solvers.prepare(solver, problem, Stop(BUDGET, False, GTOL))


def _compile(workload: str, solver: str) -> Record:
    return {"compile_seconds": _prepare(workload, solver)[1].compile_seconds}


def _time(workload: str, solver: str) -> Record:
    """Time a compiled solver, and check the gradient at its answers."""
    problem, runner = _prepare(workload, solver)
    sampled = solver in solvers.SCIPY_PEERS and problem.x0.ndim == 2
    starts = list(np.asarray(problem.x0)[:SAMPLE]) if sampled else [problem.x0]
    answers, seconds = common.run_timed(lambda: [runner.run(x0, problem.args) for x0 in starts])
    points = np.concatenate([np.atleast_2d(answer.x) for answer in answers])
    gradient = derivative(problem, "gradient")[0]
    packed = np.array([gradient(x, problem.args) for x in points])
    return {
        "run_seconds": seconds * len(problem.x0) / len(starts) if sampled else seconds,
        "sampled": sampled,
        "share": np.mean(np.abs(packed[:, 1:]).max(axis=1) <= GTOL),
        "f": np.median(packed[:, 0]),
        "nfev": np.mean([answer.nfev for answer in answers]),
        "nhev": np.mean([answer.nhev for answer in answers]),
    }


def _measure(worker: Worker, workload: str, solver: str, cap: float) -> Record:
    if solver in solvers.DENSE_PEERS and WORKLOADS[workload]().n > DENSE_LIMIT:
        return {"failed": "needs n² memory"}
    if solver in solvers.LEAST_SQUARES_PEERS and WORKLOADS[workload]().residual is None:
        return {"failed": "has no residuals"}
    record: Record = {}
    try:
        record |= worker.call(PATIENCE, _compile, workload, solver)
        record |= worker.call(cap, _time, workload, solver)
    except JobFailed as failure:
        record["failed"] = str(failure).replace("time cap", f"over {cap:.0f} CPU s")
    return record


def _arrived(record: Record | None) -> bool:
    return record is not None and record.get("share") == 1


def _cap(solver: str, done: list[Record], least: float) -> float:
    """CPU seconds for a run. A peer is cut off only once it cannot beat an earlier peer."""
    times = [r["run_seconds"] for r in done if r["solver"] in solvers.PEERS and _arrived(r)]
    if solver not in solvers.PEERS or not times:
        return max(least, PATIENCE)
    return max(least, min(PATIENCE, min(times) * (os.cpu_count() or 1)))


def _run_cell(record: Record) -> str:
    if "failed" in record:
        return record["failed"]
    return format_seconds(record["run_seconds"]) + "*" * record["sampled"]


def _detail_row(record: Record) -> list[object]:
    compiled = record.get("compile_seconds")
    row = [WORKLOADS[record["workload"]].__doc__, record["solver"], _run_cell(record)]
    row.append(compiled and format_seconds(compiled))
    if "failed" in record:
        return row + [None] * 4
    counts = (f"{record[field]:.0f}" for field in ("nfev", "nhev"))
    return [*row, f"{100 * record['share']:.4g}%", *counts, record["f"]]


def summary(results: Results, workloads: list[str], method: str) -> str:
    """One ecco method against the fastest peer that got there, and optax's compile time."""
    rows, ratios = [], []
    for workload in workloads:
        if (ours := results.get((workload, method))) is None:
            continue
        peers = filter(_arrived, (results.get((workload, peer)) for peer in solvers.PEERS))
        rival = min(peers, key=lambda record: record["run_seconds"], default=None)
        ratio = rival["run_seconds"] / ours["run_seconds"] if rival and _arrived(ours) else None
        ratios += [ratio] if ratio else []
        compiles = (
            r.get("compile_seconds") for r in (ours, results.get((workload, "optax_lbfgs"), {}))
        )
        rows.append(
            [
                WORKLOADS[workload].__doc__,
                _run_cell(ours) + ("" if _arrived(ours) else " (did not get there)"),
                rival and f"{_run_cell(rival)} ({rival['solver']})",
                ratio and f"{ratio:.3g}×",
                *(seconds and format_seconds(seconds) for seconds in compiles),
            ]
        )
    header = ["Workload", method, "Fastest peer", "Speed-up", "Compile", "optax compile"]
    text = markdown_table(header, rows) + "\n"
    if ratios:
        text += (
            f"\nGeometric mean {statistics.geometric_mean(ratios):.3g}×, over the {len(ratios)} of "
            f"{len(rows)} workloads that both finished; slower on {sum(r < 1 for r in ratios)}.\n"
        )
    return text


def _print(results: Results, workloads: list[str]) -> None:
    methods = sorted({solver for _, solver in results} - set(solvers.PEERS))
    keys = ((workload, solver) for workload in workloads for solver in (*methods, *solvers.PEERS))
    header = ["Workload", "Solver", "Run", "Compile", "Got there", "nfev", "nhev", "f"]
    print(f"Time to max|g| <= {GTOL:g} in float64; {common.hardware()}\n")
    print(markdown_table(header, [_detail_row(results[key]) for key in keys if key in results]))
    print(
        "\nA batch counts only if every start gets there; its counts are means and its f "
        f"a median. * Scaled up from a loop over the first {SAMPLE} starts.\n"
    )
    for method in methods:
        for group in SMALL, STRUCTURED:
            if chosen := [workload for workload in workloads if workload in group]:
                print(summary(results, chosen, method))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    add("--solvers", nargs="*", default=["auto", "peers"], metavar="NAME",
        help="ecco methods, single peers, or 'peers'; others show their saved times")  # fmt: skip
    add("--quick", action="store_true", help="only the first workload")
    add("--cap", type=float, default=10.0, help="CPU seconds before a beaten peer is cut off")
    add("--results", type=Path, default=common.RESULTS, metavar="FOLDER")
    options = parser.parse_args(arguments)
    workloads = options.workloads[:1] if options.quick else options.workloads
    chosen = solvers.select(options.solvers)
    store = common.Store("speed", ("workload", "solver"), options.results)
    with Worker() as threaded, Worker(ONE_BLAS_THREAD) as serial:
        for workload in workloads:
            done: list[Record] = []
            for solver in chosen:
                # At these sizes BLAS threads only fight with those of XLA, and slow SciPy down.
                worker = serial if solver.startswith("scipy") else threaded
                record = _measure(worker, workload, solver, _cap(solver, done, options.cap))
                done.append({"workload": workload, "solver": solver, **record})
                store.add(done[-1])
                progress(f"{workload} {solver}: {_run_cell(record)}")
    _print(store.load(), workloads)


if __name__ == "__main__":
    main()
