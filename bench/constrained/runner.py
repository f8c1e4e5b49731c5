"""What the parts share: their description, the child processes, and the loop that saves results."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax

from bench.constrained.judge import is_float32
from bench.harness.common import Record, Store, progress
from bench.harness.worker import ONE_THREAD, JobFailed, Worker

KEY = "problem", "solver"

Results = dict[str, dict[str, Record]]  # By problem, and then by solver.

_JOBS = 100  # For each process. A compiled solver is large.


def _in_precision(x64: bool, job: Callable[..., Any], *args: Any) -> Any:
    jax.config.update("jax_enable_x64", x64)
    return job(*args)


class Workers:
    """A child process with x64 on, and one with it off. Only one is busy at a time."""

    def __init__(self, cap: float) -> None:
        self._cap = cap
        self._workers = {x64: Worker(ONE_THREAD, _JOBS) for x64 in (True, False)}

    def call(self, job: Callable[..., Any], *args: Any, solver: str = "") -> Any:
        """`job(*args)` under the cap, in the precision of `solver`, or else in float64."""
        x64 = not is_float32(solver)
        return self._workers[x64].call(self._cap, _in_precision, x64, job, *args)

    def close(self) -> None:
        """End both. The next job starts a new one."""
        for worker in self._workers.values():
            worker.close()


class Part(NamedTuple):
    """A benchmark. `attempt` gives the record of a problem and a solver, or None to skip them."""

    store: str
    solvers: tuple[str, ...]
    cap: float  # CPU seconds for a job, compilation included.
    names: Callable[[Path], list[str]]
    attempt: Callable[[Workers, str, str], Record | None]
    report: Callable[[Results], list[str]]
    for_tuning: Callable[[str], bool] = lambda name: True


def run(
    part: Part, names: Sequence[str], solvers: Sequence[str], store: Store, rerun: bool
) -> None:
    """Save a record for each problem and solver that has none. If it `failed`, that says why."""
    done, workers = {} if rerun else store.load(), Workers(part.cap)
    try:
        for name, solver in ((name, solver) for name in names for solver in solvers):
            if (name, solver) in done:
                continue
            try:
                record = part.attempt(workers, name, solver)
            except JobFailed as failure:
                record = {"failed": str(failure).splitlines()[0]}
                if re.match("ModuleNotFoundError|ImportError", record["failed"]):
                    raise SystemExit(f"{solver}: {failure}; pip install '.[bench]'") from None
            if record is not None:
                store.add({"problem": name, "solver": solver, **record})
                progress(f"{name} {solver}: {_summary(record)}")
    finally:
        workers.close()


def _summary(record: Record) -> str:
    scalars = {k: v for k, v in record.items() if isinstance(v, str | int | float)}
    return " ".join(
        f"{k}={v:.6g}" if isinstance(v, float) else f"{k}={v}" for k, v in scalars.items()
    )


def results(store: Store, names: Sequence[str]) -> Results:
    """The saved records of these problems. One with none is left out."""
    found: Results = {name: {} for name in names}
    for (name, solver), record in store.load().items():
        if name in found:
            found[name][solver] = record
    return {name: records for name, records in found.items() if records}
