"""Run time and compile time, beside each peer. Run it on a quiet machine.

Every solver runs to the same bound on max|g|, which is 1e-6 in float64. In float32 it is the least
power of ten that optax's L-BFGS or SciPy's BFGS passes three times over. The solver 'defaults' is
`minimize` with no settings, and so includes the check of its answer.
"""

import argparse
from pathlib import Path

from bench.harness import common, solvers
from bench.harness.worker import ONE_BLAS_THREAD, Worker
from bench.problems.workloads import GROUPS, WORKLOADS
from bench.speed import report
from bench.speed.measure import KEY, TERMS, Course

PRECISIONS = "float64", "float32"


def _parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m bench.speed", description=__doc__)
    add = parser.add_argument
    add("--workloads", nargs="+", choices=[*GROUPS, *WORKLOADS], metavar="NAME",
        default=[group for group in GROUPS if group != "unseen"],
        help=f"single ones, or the groups {', '.join(GROUPS)}; never tune on unseen")  # fmt: skip
    add("--precision", nargs="+", choices=PRECISIONS, default=PRECISIONS,
        help="the sparse group runs only in float64")  # fmt: skip
    add("--solvers", nargs="*", default=["auto", solvers.DEFAULTS, "peers"], metavar="NAME",
        help="ecco methods, single peers, or 'peers'; others show their saved times")  # fmt: skip
    add("--quick", action="store_true", help="only the first workload")
    add("--cap", type=float, default=4.0, help="CPU seconds before a beaten peer is cut off")
    add("--results", type=Path, default=common.RESULTS, metavar="FOLDER")
    return parser.parse_args(arguments)


def _print(store: common.Store, workloads: list[str], precision: str) -> None:
    runs: dict[str, report.Runs] = {}
    for (workload, own, solver), record in store.load().items():
        if workload in workloads and own == precision:
            runs.setdefault(workload, {})[solver] = record
    if not runs:
        return
    print(f"## {precision}\n\n{report.details(runs)}\n")
    methods = {solver for each in runs.values() for solver in each} - {TERMS, *solvers.PEERS}
    for group, names in GROUPS.items():
        if chosen := {name: runs[name] for name in names if name in runs}:
            print(f"### {group}\n", *(report.summary(chosen, m) for m in sorted(methods)), sep="\n")


def main(arguments: list[str] | None = None) -> None:
    options = _parse(arguments)
    workloads = [name for each in options.workloads for name in GROUPS.get(each, [each])]
    workloads = workloads[:1] if options.quick else workloads
    chosen, store = solvers.select(options.solvers), common.Store("speed", KEY, options.results)
    cases = [(w, p) for p in options.precision for w in workloads if chosen]
    with Worker() as threaded, Worker(ONE_BLAS_THREAD) as serial:
        for case in (c for c in cases if c[1] == "float64" or c[0] not in GROUPS["sparse"]):
            course = Course(*case, threaded, serial, options.cap)
            for record in course.records(chosen, store.load().get((*case, TERMS))):
                store.add(record)
                if (solver := record["solver"]) != TERMS:
                    common.progress(f"{' '.join(case)} {solver}: {report.run_cell(record)}")
    print(f"{common.hardware()}\n\n{report.LEGEND}\n")
    for precision in options.precision:
        _print(store, workloads, precision)


if __name__ == "__main__":
    main()
