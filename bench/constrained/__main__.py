"""The command line of bench.constrained."""

import argparse
import re
from pathlib import Path

import bench.constrained
from bench.constrained import runner
from bench.constrained.parts import PARTS
from bench.harness.common import RESULTS, Store, hardware


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m bench.constrained",
        description=bench.constrained.__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("part", choices=PARTS)
    add("--solvers", nargs="*", metavar="NAME",
        help="all of the part's by default; with none, print saved results")  # fmt: skip
    add("--problems", default="", metavar="REGEX", help="only those whose names contain a match")
    add("--tuning", action="store_true", help="only the problems that are set aside for tuning")
    add("--rerun", action="store_true", help="replace saved results")
    add("--cap", type=float, help="CPU seconds for one job, in place of the part's own")
    add("--results", type=Path, default=RESULTS, metavar="FOLDER", help="where results are saved")
    return parser


def main(arguments: list[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(arguments)
    part = PARTS[options.part]
    solvers = part.solvers if options.solvers is None else options.solvers
    if not set(solvers) <= set(part.solvers):
        parser.error(f"the solvers of {options.part} are {', '.join(part.solvers)}")
    if options.cap is not None:
        if not options.cap > 0:
            parser.error("--cap must be positive")
        part = part._replace(cap=options.cap)
    try:
        pattern = re.compile(options.problems)
    except re.error as error:
        parser.error(f"--problems is not a regular expression: {error}")
    names = [name for name in part.names(options.results) if pattern.search(name)]
    names = [name for name in names if not options.tuning or part.for_tuning(name)]
    if not names:
        parser.error(f"no problem of {options.part} is chosen")
    store = Store(part.store, runner.KEY, options.results)
    runner.run(part, names, solvers, store, options.rerun)
    results = runner.results(store, names)
    sections = part.report(results) if results else ["There are no saved results."]
    print("\n\n".join(filter(None, [hardware(), *sections])))


if __name__ == "__main__":
    main()
