"""The command line of bench.compile_time."""

import argparse
from pathlib import Path

import bench.compile_time
from bench.compile_time import jobs, measure, report
from bench.harness.common import RESULTS, Store, hardware, progress


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m bench.compile_time",
        description=bench.compile_time.__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--jobs", nargs="*", choices=jobs.NAMES, default=jobs.NAMES, metavar="NAME",
        help=f"some of {', '.join(jobs.NAMES)}; with none, print saved results")  # fmt: skip
    add("--quick", action="store_true", help="only the first job")
    add("--cap", type=float, default=180.0, help="seconds for one measurement")
    add("--checkout", type=Path, default=Path(bench.__file__).parents[1], metavar="FOLDER",
        help="the folder with the ecco_jax to measure; give it its own --results")  # fmt: skip
    add("--results", type=Path, default=RESULTS, metavar="FOLDER", help="where results are saved")
    return parser


def main(arguments: list[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(arguments)
    if not options.cap > 0:
        parser.error("--cap must be positive")
    if not (options.checkout / "ecco_jax" / "__init__.py").is_file():
        parser.error(f"there is no ecco_jax in {options.checkout}")
    names = options.jobs[:1] if options.quick else options.jobs
    store = Store("compile-time", measure.KEY, options.results)
    for name in names:
        for solver in measure.solvers(name):
            record = measure.measure(name, solver, options.checkout.resolve(), options.cap)
            store.add(record)
            progress(f"{name} {solver}: {report.cell(record)}")
    records = {key: record for key, record in store.load().items() if key[0] in names or not names}
    sections = [f"CPU seconds; {hardware()}", report.table(records), report.summary(records)]
    print("\n\n".join(filter(None, sections)))


if __name__ == "__main__":
    main()
