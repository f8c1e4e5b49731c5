"""Certified digits on NIST's nonlinear regression problems, from both starts.

The files are at https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml
"""

import argparse
import functools
import statistics
from pathlib import Path

import numpy as np

from bench.harness import accuracy, judge, report, solvers
from bench.harness.common import Record, hardware, markdown_table
from bench.harness.interface import Stop
from bench.problems import nist as nist_problems

BUDGET = 10_000
DIGITS = 6


def _correct(record: Record) -> bool:
    return record["digits"] >= DIGITS and record["in_budget"]


def _table(results: report.Results) -> str:
    rows, notes = [], ""
    for solver, records in results.items():
        good = [record for record in report.answered(records) if _correct(record)]
        rows.append(
            [
                solver,
                f"{len(good)} of {len(records)}",
                sum(record["success"] for record in good),
                statistics.median(record["digits"] for record in records.values()),
                statistics.median_low(map(report.work, good)) if good else None,
                report.median_time(records, "compile_seconds"),
            ]
        )
        if solver not in solvers.PEERS:
            misses = [
                f"{r['problem']} ({r['digits']:.1f} digits, {r['status']})"
                for r in report.answered(records)
                if not (_correct(r) and r["success"])
            ]
            notes += report.listing(f"{solver} misses", misses)
    header = ["Solver", f"{DIGITS} digits", "And success", "Median digits", "Median work"]
    return (
        f"{markdown_table([*header, 'Median compile'], rows)}\n\n"
        f"Digits are those of the worst parameter, within {BUDGET:,} values-and-gradients. Work is "
        "that of whole runs that got there, with Hessian-vector products, and a dense Hessian as n "
        f"of them.\n\n{notes}"
    )


def _details(results: report.Results, problems: list[str]) -> str:
    rows = [[name, *(r.get(name, {}).get("digits") for r in results.values())] for name in problems]
    return markdown_table(["Digits", *results], rows)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, metavar="FOLDER", help="the .dat files")
    accuracy.add_arguments(parser)
    options = parser.parse_args(arguments)
    try:
        datasets = nist_problems.read_folder(options.data)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    problems = accuracy.choose((f"{name}-{k}" for name in datasets for k in (1, 2)), options)
    load = functools.partial(nist_problems.load, datasets)
    saved = accuracy.run(accuracy.Suite("nist", load, problems, Stop(BUDGET, False)), options)
    for (name, _), record in saved.items():
        certified = datasets[name.split("-")[0]].certified
        record["digits"] = judge.digits(np.array(record.get("x", np.nan)), certified)
    results = report.by_solver(saved)
    print(f"NIST StRD, {len(problems)} fits; {hardware()}\n")
    print(_table(results) + report.omissions(saved))
    print(report.audit(results, _correct))
    if options.details:
        print(_details(results, problems))


if __name__ == "__main__":
    main()
