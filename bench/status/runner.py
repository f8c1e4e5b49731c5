"""Solves and judges seeds in a child process under a time cap, and saves each record."""

import functools
import time
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from bench.harness.common import Record, Store, progress
from bench.harness.worker import ONE_THREAD, JobFailed, Worker
from bench.status import catalogue, judge, solvers

KEY = ("program", "precision", "solver", "seed")
_JUDGE_SECONDS = 60.0


class Batch(NamedTuple):
    """The solves that share one compilation."""

    program: str
    precision: str
    solver: str
    seeds: range
    folder: Path | None  # Of NIST's files.

    def key(self, seed: int) -> tuple[str, str, str, int]:
        return self.program, self.precision, self.solver, seed


def _solve(batch: Batch, seed: int) -> Record:
    # Set for the whole process, as a user would, since a context does not reach host callbacks.
    jax.config.update("jax_enable_x64", batch.precision == "float64")
    start = time.process_time()
    program = catalogue.load(batch.program, batch.precision, batch.folder)
    _, x0, data = catalogue.instance(batch.program, seed, batch.precision, batch.folder)
    answer = solvers.prepare(batch.solver, program)(x0, data)
    return {**answer, "seconds": time.process_time() - start}


@functools.lru_cache(maxsize=1)
def _judge_of(name: str, precision: str, folder: Path | None) -> judge.Judge:
    solved = catalogue.load(name, precision, folder).fun
    return judge.Judge(catalogue.load(name, "float64", folder), solved, precision)


def _judge(batch: Batch, seed: int, x: np.ndarray) -> Record:
    start = time.process_time()
    x0, data = catalogue.draw(batch.program, seed, batch.precision, batch.folder)
    verdict = _judge_of(batch.program, batch.precision, batch.folder)(x, x0, data)
    return {**verdict, "judge_seconds": time.process_time() - start}


def idle_share(work: np.ndarray, excess: np.ndarray, noise: float, total: int) -> float:
    """The share of the work that came after f was first within `noise` of its final value."""
    settled = work[excess <= noise]
    return 1 - int(settled[0]) / total if settled.size and total else 0.0


def _measure(worker: Worker, batch: Batch, seed: int, seconds: float) -> Record:
    """One record. If it is `lost`, that field says why."""
    try:
        record = worker.call(seconds, _solve, batch, seed)
    except JobFailed as failure:
        reason = str(failure).splitlines()[0]
        # An error is charged a little, so that a program that always raises ends soon.
        return {"lost": reason, "seconds": seconds if reason == "time cap" else seconds / 10}
    x, work, excess = record.pop("x"), record.pop("work", None), record.pop("excess", None)
    try:
        record |= worker.call(_JUDGE_SECONDS, _judge, batch, seed, x)
    except JobFailed as failure:
        return {**record, "lost": f"in the judge: {str(failure).splitlines()[0]}"}
    if work is not None:
        record["idle"] = idle_share(work, excess, record["noise"], record["nfev"] + record["nhev"])
    return record


def _summary(records: list[Record]) -> str:
    judged = [record for record in records if "lost" not in record]
    solving, judging = (sum(r.get(t, 0) for r in records) for t in ("seconds", "judge_seconds"))
    return (
        f"{len(records)} solves, {sum(map(judge.at_answer, judged))} at the answer, "
        f"{sum(map(judge.false_success, judged))} false successes, "
        f"{sum(map(judge.false_failure, judged))} denied, {len(records) - len(judged)} lost; "
        f"{solving:.1f} s and {judging:.1f} s to judge"
    )


def run(batches: list[Batch], store: Store, cap: float, redo: bool) -> None:
    """Run the solves that are not saved yet, or all of them with `redo`.

    A batch has `cap` CPU seconds, compilation included and judging not. No solve gets more than
    half of that, so one that hangs does not take all the others with it.
    """
    saved = store.load()
    for key in (batch.key(seed) for batch in batches for seed in batch.seeds if redo):
        if saved.pop(key, None):
            store.forget(*key)

    def wanted(record: Record | None) -> bool:
        return record is None or ("lost" in record and record["cap"] < cap)

    with Worker(ONE_THREAD, jobs=None) as worker:
        for count, batch in enumerate(batches, 1):
            records, left = [], cap
            for seed in (seed for seed in batch.seeds if wanted(saved.get(batch.key(seed)))):
                record = {"lost": "time cap"}
                if left > 0:
                    record = _measure(worker, batch, seed, min(left, cap / 2))
                left -= record.get("seconds", 0)
                records.append(record)
                store.add({**dict(zip(KEY, batch.key(seed), strict=True)), "cap": cap, **record})
            if records:
                progress(f"[{count}/{len(batches)}] {' '.join(batch[:3])}: {_summary(records)}")
            if count % 20 == 0:  # Compiled programs pile up.
                worker.close()
