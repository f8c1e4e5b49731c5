"""Tables and lists that the accuracy benchmarks share."""

import statistics
from collections.abc import Callable

from bench.harness import judge, solvers
from bench.harness.accuracy import PROBE
from bench.harness.common import Record, format_seconds, markdown_table

Results = dict[str, dict[str, Record]]  # By solver, then by problem.


def by_solver(saved: dict[tuple[str, str], Record]) -> Results:
    """Saved records grouped by solver, ecco's methods first."""
    names = {solver for _, solver in saved} - {PROBE}
    order = sorted(names - set(solvers.PEERS)) + [name for name in solvers.PEERS if name in names]
    return {name: {key[0]: r for key, r in saved.items() if key[1] == name} for name in order}


def answered(records: dict[str, Record]) -> list[Record]:
    """The runs that ended with an answer."""
    return [record for record in records.values() if "failed" not in record]


def work(record: Record) -> int:
    """Values-and-gradients plus Hessian-vector products, a dense Hessian being n products."""
    return record["nfev"] + record["nhev"]


def work_to_reach(record: Record, good: Callable[[float], bool]) -> int:
    """The work until f was first good enough, or that of the whole run where there is no trace."""
    return next((int(spent) for spent, f in record["trace"] or [] if good(f)), work(record))


def median_time(records: dict[str, Record], field: str) -> str | None:
    times = [record[field] for record in answered(records)]
    return format_seconds(statistics.median(times)) if times else None


def listing(title: str, items: list[str]) -> str:
    """A Markdown list item, or nothing if there are no items."""
    return f"- {title} ({len(items)}): {', '.join(items)}\n" if items else ""


def omissions(saved: dict[tuple[str, str], Record]) -> str:
    """The problems left out for everyone, and the runs that were cut off."""
    left_out = [f"{r['problem']} ({r['left_out']})" for r in saved.values() if "left_out" in r]
    text = listing("Left out for every solver", left_out)
    for solver, records in by_solver(saved).items():
        failed = [f"{name} ({r['failed']})" for name, r in records.items() if "failed" in r]
        capped = [name for name, r in records.items() if r.get("status") == "time cap"]
        text += listing(f"{solver} gave no answer, counted as unsolved", failed)
        text += listing(f"{solver} hit the time cap, judged on its best point", capped)
    return text


def audit(results: Results, correct: Callable[[Record], bool]) -> str:
    """How often `success` is wrong, in each direction, with the problems named for ecco."""
    rows, notes = [], ""
    for solver, records in results.items():
        audited = [record for record in records.values() if "f_polished" in record]
        claims = [r for r in audited if r["success"]]
        wrong = [r for r in claims if not judge.stationary(r)]
        minima = [r for r in audited if judge.stationary(r) and (r["convex"] or correct(r))]
        missed = [r for r in minima if not r["success"]]
        rows.append([solver, len(audited), len(claims), len(wrong), len(minima), len(missed)])
        if solver not in solvers.PEERS:
            drops = [f"{r['problem']} (f {r['f']:.9g} to {r['f_polished']:.9g})" for r in wrong]
            notes += listing(f"{solver} claims success away from a stationary point", drops)
            statuses = [f"{r['problem']} ({r['status']})" for r in missed]
            notes += listing(f"{solver} denies success at a minimiser", statuses)
    header = ["Solver", "Audited", "Claims", "Not stationary", "At a minimiser", "Denied there"]
    return (
        f"{markdown_table(header, rows)}\n\n"
        "An answer is stationary if Newton and gradient steps from it cannot lower f by more than "
        "min(1e-7 (f0 - f), 1e-6 |f| + 1e-10). It is a minimiser if it is also solved or has a "
        "positive definite Hessian. The peers run with a gradient tolerance of 1e-15, so their "
        f"denials do not show what their defaults would do.\n\n{notes}"
    )
