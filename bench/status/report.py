"""The tables of bench.status."""

import collections
from collections.abc import Sequence
from typing import Any

import numpy as np

from bench.harness.common import Record, markdown_table
from bench.status import judge

LEGEND = (
    f"False success: claimed although f could fall by more than {judge.FALSE_ABOVE} times its "
    f"noise. Matter in f: those where it could also fall by more than {judge.MATTERS_ABOVE:g} of "
    f"max(|f|, 1). At the answer: it could fall by at most {judge.ANSWER_WITHIN} times its noise. "
    "Denied: no success there. The rates of wrong statuses are shares of the judged solves; a "
    "lost solve counts as not at the answer. Idle: the share of a solve's work that came after f "
    "was within its noise of its final value."
)


def _share(count: int, total: int) -> str | None:
    return f"{count} ({100 * count / total:.1f}%)" if total else None


def _row(records: list[Record]) -> list[Any]:
    judged = [record for record in records if "lost" not in record]
    idle = [record["idle"] for record in judged if "idle" in record]
    return [
        len(records),
        len(records) - len(judged),
        _share(sum(map(judge.false_success, judged)), len(judged)),
        _share(sum(map(judge.matters, judged)), len(judged)),
        _share(sum(map(judge.false_failure, judged)), len(judged)),
        _share(sum(map(judge.at_answer, judged)), len(records)),
        *(f"{100 * np.percentile(idle, q):.0f}%" if idle else None for q in (50, 90)),
    ]


def rates(records: list[Record], fields: Sequence[str]) -> str:
    """A row of rates for each combination of `fields`, among which may be "family"."""
    groups = collections.defaultdict(list)
    for record in records:
        labels = {**record, "family": record["program"].partition("/")[0]}
        groups[tuple(labels[field] for field in fields)].append(record)
    header = ["Solves", "Lost", "False success", "Matter in f", "Denied", "At the answer"]
    header += ["Idle, median", "90th"]
    rows = [[*key, *_row(groups[key])] for key in sorted(groups)]
    return markdown_table([*map(str.capitalize, fields), *header], rows)


def losses(records: list[Record]) -> str:
    """A list of the solves that have no verdict, by program and reason."""
    counts = collections.Counter(
        f"{r['solver']}, {r['precision']}, {r['program']} ({r['lost']})"
        for r in records
        if "lost" in r
    )
    return "\n".join(f"- Lost: {count} of {what}" for what, count in sorted(counts.items()))


def mistakes(records: list[Record]) -> str:
    """A row for each solve whose status is wrong."""
    rows = []
    for r in records:
        if "lost" not in r and (judge.false_success(r) or judge.false_failure(r)):
            fault = "denied" if not r["success"] else "false" if r["bounded"] else "unbounded"
            source = max(r["sources"], key=r["sources"].get, default=None)
            labels = [r["solver"], r["precision"], r["program"], r["seed"], fault, r["status"][:30]]
            values = [f"{r['f']:.9g}", r["gain"], r["noise"], source]
            rows.append([*labels, *values, r["nit"], r["nfev"], r["nhev"]])
    header = ["Solver", "Precision", "Program", "Seed", "Fault", "Status", "f", "Gain", "Noise"]
    header += ["From", "nit", "nfev", "nhev"]
    return markdown_table(header, sorted(rows, key=lambda row: row[:4]))
