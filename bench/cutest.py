"""Problems solved on CUTEst.

Its unconstrained set is small, n <= 200, and large, 200 < n <= 10,000. Its bounded set has both.
"""

import argparse
import functools
import math
import statistics
from pathlib import Path

import jax

from bench.harness import accuracy, judge, profile_plot, report, solvers
from bench.harness.common import Record, hardware, markdown_table
from bench.harness.interface import Stop
from bench.problems import cutest as cutest_problems

SIZES = {"small": (0, 200), "large": (200, 10_000), "bounded": (0, 10_000)}
STOPS = {"small": Stop(3000, count_products=False), "large": Stop(5000, count_products=True)}
STOPS["bounded"] = STOPS["large"]
# As sif2jax has them, these fall without limit, so that no answer is right.
UNBOUNDED = "10FOLDTRLS", "INDEF"
_TERMS = {
    "small": "Solved: within 3,000 values-and-gradients, with second derivatives free for every "
    "solver. Within work: the same budget on total work.",
    "large": "Solved: within 5,000 of total work. The dense peers "
    f"({', '.join(solvers.DENSE_PEERS)}) are not run: most of these problems have thousands of "
    "variables, and each step would take n² memory and n² to n³ time.",
    "bounded": "Solved: within 5,000 of total work.",
}


def score(results: report.Results) -> None:
    """Give each record its problem's f*, the lowest value that any solver found, and a verdict."""
    answers = [record for records in results.values() for record in report.answered(records)]
    best: dict[str, float] = {}
    for record in answers:
        values = filter(
            math.isfinite, (record["f0"], record["f"], record.get("f_in_work", math.nan))
        )
        best[record["problem"]] = min([best.get(record["problem"], math.inf), *values])
    for record in answers:
        record["best"] = best[record["problem"]]
        good = functools.partial(judge.solved, f0=record["f0"], best=record["best"])
        record["solved"] = _verified(record) and good(record["f"])
        record["solved_in_work"] = _verified(record) and good(record.get("f_in_work", math.inf))
        record["cost"] = report.work_to_reach(record, good)


def _costs(records: dict[str, Record]) -> dict[str, int]:
    return {name: record["cost"] for name, record in records.items() if record.get("solved")}


def _verified(record: Record) -> bool:
    """Whether a run ended within its budget at a point that the polish cannot improve."""
    return record["in_budget"] and "f_polished" in record and judge.stationary(record)


def _table(results: report.Results, size: str) -> str:
    rows, notes = [], ""
    for solver, records in results.items():
        costs, answers = _costs(records), report.answered(records)
        row = {
            "Solver": solver,
            "Solved": f"{len(costs)} of {len(records)} ({len(costs) / len(records):.1%})",
            "Within work": sum(record["solved_in_work"] for record in answers),
            "Verified stationary": sum(map(_verified, answers)),
            "Median work to solve": statistics.median_low(costs.values()) if costs else None,
            "Total work": f"{sum(map(report.work, answers)):,}",
            "Median compile": report.median_time(records, "compile_seconds"),
            "Median run": report.median_time(records, "run_seconds"),
        }
        if STOPS[size].count_products:
            del row["Within work"]
        rows.append(row)
        if solver not in solvers.PEERS:
            misses = [
                f"{r['problem']} (f {r['f']:.8g}, f* {r['best']:.8g}, {r['status']}"
                + (")" if r["in_budget"] else ", over budget)")
                for r in answers
                if not r["solved"]
            ]
            notes += report.listing(f"{solver} misses", misses)
            unverified = [name for name, r in records.items() if "failed" in r or not _verified(r)]
            notes += report.listing(f"{solver} is not at a verified stationary point", unverified)
    return (
        f"{markdown_table(list(rows[0]), [list(row.values()) for row in rows])}\n\n"
        "The test is f - f* <= min(1e-7 (f0 - f*), 1e-6 |f*| + 1e-10), where f* is the lowest "
        "value that any solver found, at a point that the polish verifies. "
        "Work counts values-and-gradients and Hessian-vector "
        f"products, a dense Hessian as n. {_TERMS[size]} Work to solve ends at a peer's first "
        "passing value, but is the whole run for ecco and jax_bfgs. Total work and run time cover "
        f"whole runs, and the peers run until they are stuck.\n\n{notes}"
    )


def _details(results: report.Results, problems: list[str]) -> str:
    costs = [_costs(records) for records in results.values()]
    rows = [[name, *(solved.get(name) for solved in costs)] for name in problems]
    return markdown_table(["Work to solve", *results], rows)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", choices=SIZES, default="small")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="save a performance profile")
    accuracy.add_arguments(parser)
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", True)
    size = options.size
    bounded = size == "bounded"
    names = cutest_problems.names(*SIZES[size], bounded)
    problems = accuracy.choose((name for name in names if name not in UNBOUNDED), options)
    peers = tuple(
        p for p in solvers.MINIMISER_PEERS if size == "small" or p not in solvers.DENSE_PEERS
    )
    load = functools.partial(cutest_problems.load, bounded=bounded)
    peers = solvers.BOUNDED_PEERS if bounded else peers
    suite = accuracy.Suite(f"cutest-{size}", load, problems, STOPS[size], peers)
    saved = accuracy.run(suite, options)
    if not (results := report.by_solver(saved)):
        raise SystemExit(f"No results for these problems.\n{report.omissions(saved)}")
    score(results)
    title = "CUTEst{}, {} < n <= {:,}".format(" with bounds" * bounded, *SIZES[size])
    print(f"{title}, {len(problems)} problems; {hardware()}\n")
    print(_table(results, size) + report.omissions(saved))
    print(report.audit(results, lambda record: record["solved"]))
    if options.details:
        print(_details(results, problems))
    if options.plot:
        costs = {solver: _costs(records) for solver, records in results.items()}
        profile_plot.save(costs, max(map(len, results.values())), title, options.plot)


if __name__ == "__main__":
    main()
