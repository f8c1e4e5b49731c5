"""Runs the solvers on a workload, each in a worker and under a time cap."""

import contextlib
import os
from collections.abc import Iterator

from bench.harness import solvers
from bench.harness.common import Record
from bench.harness.worker import JobFailed, Worker
from bench.problems.workloads import GROUPS
from bench.speed import jobs

KEY = "workload", "precision", "solver"
# A workload's own record is saved under this name, in place of a solver's.
TERMS = "(terms)"
DENSE_LIMIT = 1000
PATIENCE = 90.0  # CPU seconds for a compile, and for a run that may yet be the fastest.
# In float32, the gradient that these reach sets the tolerance for all.
SCOUTS = "optax_lbfgs", "scipy_bfgs"


def arrived(record: Record | None) -> bool:
    """Whether every start reached the tolerance; or with the defaults, which have none, success."""
    if record is None:
        return False
    return record.get("claimed" if record["solver"] == solvers.DEFAULTS else "share") == 1


class Course:
    """One workload in one precision.

    Args:
        threaded: The worker for solvers in JAX.
        serial: The worker for SciPy. At these sizes BLAS threads only fight with those of XLA.
        cap: CPU seconds before a peer that is already beaten is cut off.
    """

    def __init__(
        self, workload: str, precision: str, threaded: Worker, serial: Worker, cap: float
    ) -> None:
        self._case, self._workers, self._cap = (workload, precision), (threaded, serial), cap

    def records(self, chosen: list[str], terms: Record | None) -> Iterator[Record]:
        """The workload's terms, and then each solver's record. Earlier `terms` keep their gtol."""
        worker, done = self._workers[0], []
        found = worker.call(PATIENCE, jobs.describe, *self._case)
        for job in jobs.gradient_time, jobs.call_time:
            found |= worker.call(PATIENCE, job, *self._case)
        found["gtol"] = terms["gtol"] if terms else self._tolerance(found)
        yield self._named(TERMS, found)
        for solver in (solver for solver in chosen if self._applies(solver, found)):
            record = self._measure(solver, found["gtol"], self._patience(solver, done))
            done.append(self._named(solver, record))
            yield done[-1]

    def _named(self, solver: str, record: Record) -> Record:
        return dict(zip(KEY, (*self._case, solver), strict=True)) | record

    def _applies(self, solver: str, terms: Record) -> bool:
        if solver in solvers.LEAST_SQUARES_PEERS and not terms["squares"]:
            return False
        if solver in solvers.SPARSE_FITTERS:
            return self._case[0] in GROUPS["sparse"]
        dense = solver in (*solvers.DENSE_PEERS, *solvers.DENSE_FITTERS)
        return not dense or terms["n"] <= DENSE_LIMIT

    def _tolerance(self, terms: Record) -> float:
        if self._case[1] == "float64":
            return jobs.GTOL
        runs = (self._measure(s, jobs.GTOL, PATIENCE) for s in SCOUTS if self._applies(s, terms))
        # SciPy sees only a sample of a batch, so it counts only if optax has no answer.
        reached = [(run["sampled"], run["gmax"]) for run in runs if run.get("gmax", -1) >= 0]
        return jobs.tolerance(min(reached, default=(False, 0))[1])

    def _patience(self, solver: str, done: list[Record]) -> float:
        """CPU seconds for a run. A peer is cut off only once it cannot beat an earlier peer."""
        times = [r["run_seconds"] for r in done if r["solver"] in solvers.PEERS and arrived(r)]
        if solver not in solvers.PEERS or not times:
            return max(self._cap, PATIENCE)
        return max(self._cap, min(PATIENCE, min(times) * (os.cpu_count() or 1)))

    def _measure(self, solver: str, gtol: float, cap: float) -> Record:
        worker, record = self._workers[solver.startswith("scipy")], {}
        with _failure_in(record, PATIENCE):
            record |= worker.call(PATIENCE, jobs.compile_time, *self._case, solver, gtol)
            with _failure_in(record, cap):
                record |= worker.call(cap, jobs.run_time, *self._case, solver, gtol)
        return record


@contextlib.contextmanager
def _failure_in(record: Record, cap: float) -> Iterator[None]:
    try:
        yield
    except JobFailed as failure:
        record["failed"] = str(failure).split(":")[0].replace("time cap", f"over {cap:.0f} CPU s")
