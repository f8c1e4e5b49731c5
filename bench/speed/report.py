"""The tables of times."""

import statistics
from collections.abc import Callable

from bench.harness import solvers
from bench.harness.common import Record, format_seconds, markdown_table
from bench.speed.jobs import SAMPLE
from bench.speed.measure import PATIENCE, TERMS, arrived

Runs = dict[str, Record]  # Of one workload in one precision, by solver.

# A workload that only a peer finishes counts as this speed-up, or as its own if that is less.
LOST = 0.1

LEGEND = (
    "A batch counts only if every start gets there; its counts are means and its f a median. "
    f"* Scaled up from a loop over the first {SAMPLE} starts. † Ends at a higher f than that peer. "
    "'defaults' has no tolerance: it gets there if it claims success, and the peers keep theirs. "
    "'Gradients' is the share of the run that its values and gradients alone would take."
)


def run_cell(record: Record) -> str:
    if "failed" in record:
        return record["failed"]
    text = format_seconds(record["run_seconds"]) + "*" * record["sampled"]
    return text + " (did not get there)" * (not arrived(record))


def details(workloads: dict[str, Runs]) -> str:
    """A row for each run."""

    def row(workload: str, record: Record) -> list[object]:
        seconds = record.get("phases") or [record.get("compile_seconds")]
        cells = [workload, record["solver"], run_cell(record)]
        cells.append(" + ".join(map(format_seconds, filter(None, seconds))))
        if "failed" in record:
            return cells + [None] * 5
        counts = (f"{record[field]:.0f}" for field in ("nfev", "nhev"))
        return [*cells, f"{100 * record['share']:.4g}%", record["gmax"], *counts, record["f"]]

    header = ["Workload", "Solver", "Run", "Trace + lower + XLA", "Within gtol", "max|g|"]
    rows = []
    for workload, runs in workloads.items():
        rows += [row(workload, record) for solver, record in runs.items() if solver != TERMS]
        rows.append([workload, "(an empty call)", format_seconds(runs[TERMS]["call_seconds"])])
        rows[-1] += [None] * 6
    return markdown_table([*header, "nfev", "nhev", "f"], rows)


def summary(workloads: dict[str, Runs], method: str) -> str:
    """One ecco method against the fastest peer that got there, and against optax's compile time."""
    rows, speeds, compiles, lost = [], [], [], 0
    for workload, runs in workloads.items():
        if (ours := runs.get(method)) is None:
            continue
        peers = filter(arrived, map(runs.get, solvers.PEERS))
        rival = min(peers, key=lambda record: record["run_seconds"], default=None)
        speed = share = None
        if rival and arrived(ours):
            speeds.append(rival["run_seconds"] / ours["run_seconds"])
            higher = ours["f"] > rival["f"] + 1e-3 * (abs(rival["f"]) + 1)
            speed = f"{speeds[-1]:.3g}×" + "†" * higher
        elif rival:
            lost += 1
            speeds.append(min(LOST, rival["run_seconds"] / ours.get("run_seconds", PATIENCE)))
            speed = "lost"
        if arrived(ours):
            share = f"{ours['nfev'] * runs[TERMS]['gradient_seconds'] / ours['run_seconds']:.0%}"
        times = [r.get("compile_seconds") for r in (ours, runs.get("optax_lbfgs", {}))]
        if all(times):
            compiles.append(times[0] / times[1])
        rows.append(
            [
                *(workload, runs[TERMS]["gtol"], run_cell(ours)),
                *(rival and f"{run_cell(rival)} ({rival['solver']})", speed, share),
                *(seconds and format_seconds(seconds) for seconds in times),
            ]
        )
    header = ["Workload", "gtol", method, "Fastest peer", "Speed-up", "Gradients"]
    text = markdown_table([*header, "Compile", "optax's"], rows) + "\n\n"
    if speeds:
        text += f"Speed-up on the {len(speeds)} that a peer finished: {_spread(speeds, min)}.\n"
    if lost:
        text += f"Only a peer finished {lost}, counted as at most {LOST}×.\n"
    if compiles:
        text += f"Compile time over optax's: {_spread(compiles, max)}.\n"
    return text


def _spread(ratios: list[float], worst: Callable[[list[float]], float]) -> str:
    mean, median = statistics.geometric_mean(ratios), statistics.median(ratios)
    return f"geometric mean {mean:.3g}×, median {median:.3g}×, worst {worst(ratios):.3g}×"
