"""The command line of bench.status."""

import argparse
import itertools
from pathlib import Path

import bench.status
from bench.harness.common import RESULTS, Store, hardware, progress
from bench.status import catalogue, report, runner, solvers


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m bench.status",
        description=bench.status.__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--seeds", choices=catalogue.SEEDS, default="tuning", help="tune only on 'tuning'")
    add("--precision", nargs="+", choices=catalogue.PRECISIONS, default=catalogue.PRECISIONS)
    add("--families", nargs="+", choices=catalogue.FAMILIES,
        help="only these; unseen runs only if named here, and is never to be tuned on")  # fmt: skip
    add("--problems", nargs="+", metavar="NAME", help="only these, as family/problem or problem")
    add("--solvers", nargs="*", default=["auto", "peers"], metavar="NAME",
        help="ecco methods, single peers, or 'peers'; with none, print saved results")  # fmt: skip
    add("--data", type=Path, metavar="FOLDER", help="NIST's .dat files")
    add("--count", type=float, default=1.0, help="a factor on the seeds for each program")
    add("--cap", type=float, default=180.0, help="CPU seconds for one solver on one program")
    add("--redo", action="store_true", help="run the chosen solves again")
    add("--quick", action="store_true", help="only three programs, with a fifth of the seeds")
    add("--list", action="store_true", help="print each solve whose status is wrong")
    add("--details", action="store_true", help="also print a row for each program")
    add("--results", type=Path, default=RESULTS, metavar="FOLDER", help="where results are saved")
    return parser


def _programs(options: argparse.Namespace) -> list[str]:
    families = options.families or list(catalogue.DEFAULT_FAMILIES)
    if options.problems and all("/" in name for name in options.problems):
        families = [f for f in families if any(n.startswith(f"{f}/") for n in options.problems)]
    elif not options.families and not options.data:
        progress("Without --data, NIST's problems are left out.")
        families.remove("nist")
    names = [name for family in families for name in catalogue.names(family, options.data)]
    if options.problems:
        known = {name.partition("/")[2]: name for name in names} | {name: name for name in names}
        if unknown := [name for name in options.problems if name not in known]:
            raise ValueError(f"unknown problem {', '.join(unknown)}; there are {', '.join(names)}")
        names = list(dict.fromkeys(known[name] for name in options.problems))
    return names[:: max(1, len(names) // 3)][:3] if options.quick else names


def main(arguments: list[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(arguments)
    if not (options.count > 0 and options.cap > 0):
        parser.error("--count and --cap must be positive")
    try:
        programs, chosen = _programs(options), solvers.select(options.solvers)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    scale = options.count / (5 if options.quick else 1)
    seeds = {name: catalogue.seeds(name, options.seeds, scale) for name in programs}
    batches = [
        runner.Batch(name, precision, solver, seeds[name], options.data)
        for precision, name, solver in itertools.product(options.precision, programs, chosen)
        if solvers.applies(solver, catalogue.bounds(name))
    ]
    store = Store(f"status-{options.seeds}", runner.KEY, options.results)
    runner.run(batches, store, options.cap, options.redo)
    records = [
        record
        for (name, precision, solver, seed), record in store.load().items()
        if seed in seeds.get(name, ())
        and precision in options.precision
        and (solver in chosen or not chosen)
    ]
    sections = [
        f"Whether success is true: {len(programs)} programs, {options.seeds} seeds; {hardware()}",
        report.rates(records, ("precision", "solver")),
        report.LEGEND,
        report.rates(records, ("precision", "program" if options.details else "family", "solver")),
        report.losses(records),
        report.mistakes(records) if options.list else "",
    ]
    print("\n\n".join(filter(None, sections)))


if __name__ == "__main__":
    main()
