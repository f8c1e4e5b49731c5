"""Runs solvers over a set of problems, and saves one record for each (problem, solver)."""

import argparse
import contextlib
import statistics
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bench.harness import judge, solvers
from bench.harness.common import RESULTS, Record, Store, progress, timed
from bench.harness.interface import Problem, Stop, derivative
from bench.harness.worker import ONE_THREAD, JobFailed, Worker

# A problem's own record is saved under this name, in place of a solver's.
PROBE = "(problem)"

Loader = Callable[[str], Problem]  # Must pickle, since it is called in the worker.


class Suite(NamedTuple):
    """A set of problems and the terms on which it is run."""

    name: str
    load: Loader
    problems: list[str]
    stop: Stop
    peers: tuple[str, ...] = solvers.MINIMISER_PEERS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The options that the accuracy benchmarks share."""
    add = parser.add_argument
    add("--solvers", nargs="*", default=["auto", "peers"], metavar="NAME",
        help="ecco methods, single peers, or 'peers'; with none, print saved results")  # fmt: skip
    add("--problems", nargs="+", metavar="NAME", help="only these problems")
    add("--redo", action="store_true", help="run the chosen solvers again on the chosen problems")
    add("--quick", action="store_true", help="only three problems")
    add("--cap", type=float, default=40.0, help="CPU seconds for one solver on one problem")
    add("--details", action="store_true", help="also print a row for each problem")
    add("--results", type=Path, default=RESULTS, metavar="FOLDER", help="where results are saved")


def choose(available: Iterable[str], options: argparse.Namespace) -> list[str]:
    """The problems that --problems and --quick select."""
    names = list(available)
    if unknown := [name for name in options.problems or [] if name not in names]:
        raise SystemExit(f"Unknown problem {', '.join(unknown)}. Choose from {', '.join(names)}.")
    names = options.problems or names
    return names[:: max(1, len(names) // 3)][:3] if options.quick else names


def _evaluate(problem: Problem, x: np.ndarray) -> tuple[float, float]:
    packed = np.asarray(derivative(problem, "gradient")[0](x, problem.args))
    projected = np.where(problem.free(np.asarray(x), packed[1:]), packed[1:], 0)
    return float(packed[0]), float(np.abs(projected).max())


def _probe(load: Loader, name: str, stop: Stop) -> Record:
    """Decide, before any solver has run, whether a problem fits the time cap at all."""
    problem = load(name)
    f0, gmax = _evaluate(problem, problem.x0)
    costs = []
    for _ in range(9):
        start = time.process_time()
        _evaluate(problem, problem.x0)
        costs.append(time.process_time() - start)
    record = {"n": problem.n, "f0": f0}
    if not np.isfinite(f0 + gmax):
        record["left_out"] = "not finite at its start"
    elif (seconds := statistics.median(costs) * stop.budget) > stop.seconds:
        record["left_out"] = f"its gradients alone would take {seconds:.0f} s"
    return record


def _improvements(trace: np.ndarray) -> list[list[float]]:
    """The rows of a trace at which f fell to a new low."""
    lows = np.fmin.accumulate(np.append(np.inf, trace[:, 1]))
    return trace[lows[1:] < lows[:-1]].tolist()


def solve(load: Loader, name: str, solver: str, stop: Stop) -> Record:
    """Run one solver, and evaluate its answer afresh."""
    problem = load(name)
    runner = solvers.prepare(solver, problem, stop)
    answer, seconds = timed(lambda: runner.run(problem.x0, problem.args))
    x, nfev, nhev = problem.clip(np.asarray(answer.x)), int(answer.nfev), int(answer.nhev)
    f, gmax = _evaluate(problem, x)
    return {
        "x": x,
        "f": f,
        "gmax": gmax,
        "f0": _evaluate(problem, problem.x0)[0],
        "success": bool(answer.success),
        "status": solvers.status_name(solver, answer),
        "nfev": nfev,
        "nhev": nhev,
        "in_budget": stop.spent(nfev, nhev) <= stop.budget + solvers.overrun(solver),
        "compile_seconds": runner.compile_seconds,
        "run_seconds": seconds,
        "trace": None if answer.trace is None else _improvements(np.asarray(answer.trace)),
    }


def _polish(load: Loader, name: str, x: np.ndarray) -> Record:
    return judge.polish(load(name), x)


def _measure(worker: Worker, suite: Suite, name: str, solver: str, cap: float) -> Record:
    """Solve, polish, and find the value that the budget would have bought in total work."""
    stop = suite.stop
    # SciPy stops itself at the cap, and then needs time to finish its step and hand in its point.
    patience = 2 * cap if solver in solvers.SCIPY_METHODS else cap
    try:
        record = worker.call(patience, solve, suite.load, name, solver, stop)
    except JobFailed as failure:
        return {"failed": str(failure)}
    with contextlib.suppress(JobFailed):  # The table counts answers that could not be audited.
        record |= worker.call(cap, _polish, suite.load, name, record["x"])
    limit = stop.budget + solvers.overrun(solver)
    if record["nfev"] + record["nhev"] <= limit:
        record["f_in_work"] = record["f"]
    elif record["trace"] is not None:
        affordable = [f for work, f in record["trace"] if work <= limit]
        record["f_in_work"] = min(affordable, default=record["f0"])
    elif not stop.count_products:
        with contextlib.suppress(JobFailed):
            strict = stop._replace(count_products=True)
            again = worker.call(cap, solve, suite.load, name, solver, strict)
            record["f_in_work"] = again["f"] if again["in_budget"] else np.inf
    if record["x"].size > 200:
        del record["x"]
    return record


def _summary(record: Record) -> str:
    if "failed" in record:
        return record["failed"]
    template = "f = {f:.9g}, max|g| = {gmax:.1e}, nfev {nfev}, nhev {nhev}, success {success}"
    return f"{template.format(**record)} {record['status']}"


def run(suite: Suite, options: argparse.Namespace) -> dict[tuple[str, str], Record]:
    """Run whatever is not saved yet. Returns every saved record of the suite's problems."""
    chosen = solvers.select(options.solvers, suite.peers)
    suite = suite._replace(stop=suite.stop._replace(seconds=options.cap))
    store = Store(suite.name, ("problem", "solver"), options.results)
    for (name, solver), record in store.load().items():
        retry = "left_out" in record and record["cap"] < options.cap
        if name in suite.problems and (retry or (options.redo and solver in chosen)):
            store.forget(name, solver)
    saved = store.load()
    with Worker(ONE_THREAD) as worker:
        for count, name in enumerate(suite.problems if chosen else [], 1):
            if (probe := saved.get((name, PROBE))) is None:
                try:
                    probe = worker.call(options.cap / 2, _probe, suite.load, name, suite.stop)
                except JobFailed as failure:
                    probe = {"left_out": f"compiling its gradient: {failure}"}
                store.add({"problem": name, "solver": PROBE, "cap": options.cap, **probe})
            for solver in chosen:
                if "left_out" not in probe and (name, solver) not in saved:
                    record = _measure(worker, suite, name, solver, options.cap)
                    store.add({"problem": name, "solver": solver, **record})
                    progress(f"[{count}/{len(suite.problems)}] {name} {solver}: {_summary(record)}")
    return {key: record for key, record in store.load().items() if key[0] in suite.problems}
