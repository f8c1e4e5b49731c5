"""The tables of bench.compile_time."""

import statistics

from bench.compile_time import jobs
from bench.compile_time.measure import ECCO, OPTAX
from bench.harness.common import Record, markdown_table

Records = dict[tuple[str, str], Record]  # By job and solver.

_FIRST_ANSWERS = {jobs.FIT: "a bounded fit with errors", jobs.COMMAND: "the command on IEEE-118"}


def cell(record: Record) -> str | None:
    """A record's time, or why it has none."""
    if "seconds" not in record:
        return record.get("failed")
    return f"{record['seconds']:.3g} s" + " (no success)" * (not record.get("success", True))


def _ratio(above: Record, below: Record) -> float | None:
    timed = "seconds" in above and "seconds" in below
    return above["seconds"] / below["seconds"] if timed else None


def table(records: Records) -> str:
    """A row for each job that is compiled under `jit`."""
    rows = []
    for name in (*jobs.COMPARED, *jobs.FORMS):
        if ours := records.get((name, ECCO)):
            peer = records.get((name, OPTAX), {})
            phases = " + ".join(f"{seconds:.2f}" for seconds in ours.get("phases", ())) or None
            times = phases, cell(ours), cell(peer), _ratio(ours, peer)
            counts = ours.get("equations"), peer.get("equations")
            rows.append([name, ours.get("n"), ours.get("leaves"), *times, *counts])
    header = ["Job", "n", "Leaves", "Trace + lower + XLA", "ecco", "optax", "Ratio"]
    return markdown_table([*header, "Equations", "optax's"], rows) if rows else ""


def summary(records: Records) -> str:
    """The headline figures, for those jobs that have records."""
    lines = []
    pairs = {
        name: _ratio(records[name, ECCO], records.get((name, OPTAX), {}))
        for name in jobs.COMPARED
        if (name, ECCO) in records
    }
    if ratios := {name: ratio for name, ratio in pairs.items() if ratio is not None}:
        mean, worst = statistics.geometric_mean(ratios.values()), max(ratios, key=ratios.get)
        lines.append(
            f"Compile time over optax's, on {len(ratios)} of {len(jobs.COMPARED)} jobs: "
            f"geometric mean {mean:.3g}×, worst {ratios[worst]:.3g}× ({worst})."
        )
    if failed := [name for name in pairs if name not in ratios]:
        lines.append(f"Failed, and so in neither figure: {', '.join(failed)}.")
    whole, split = (records.get((name, ECCO), {}) for name in jobs.FORMS)
    if ratio := _ratio(split, whole):
        lines.append(f"Twelve leaves over one array: {ratio:.3g}×.")
    for name, title in _FIRST_ANSWERS.items():
        if record := records.get((name, ECCO)):
            lines.append(f"First answer of {title}: {cell(record)}.")
    return "\n".join(lines)
