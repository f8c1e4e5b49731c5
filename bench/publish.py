"""Pack saved results into bench/published, which holds those behind docs/benchmarks.md."""

import argparse
import gzip
import json
import math
from collections.abc import Callable
from pathlib import Path

from bench import coverage
from bench.accelerator import measure as accelerator
from bench.compile_time import measure as compile_time
from bench.constrained import catalogue
from bench.constrained import runner as constrained
from bench.constrained.parts import PARTS
from bench.harness import judge
from bench.harness.common import RESULTS, Record, Store, progress
from bench.speed import measure
from bench.status import runner
from bench.training import race
from bench.training import runner as training

PUBLISHED = RESULTS.with_name("published")


def _cutest(record: Record) -> Record:
    """Without x, or the rows of the trace that cannot pass for any lowest f."""
    slim = {field: value for field, value in record.items() if field != "x"}
    if trace := record.get("trace"):
        lowest = trace[-1][1]
        slim["trace"] = [row for row in trace if judge.solved(row[1], record["f0"], lowest)]
    return slim


def _status(record: Record) -> Record:
    """With four digits, and only the largest source of noise."""

    def short(value: object) -> object:
        return float(f"{value:.4g}") if isinstance(value, float) and math.isfinite(value) else value

    slim = {field: short(value) for field, value in record.items() if "seconds" not in field}
    if sources := record.get("sources"):
        slim["sources"] = {max(sources, key=sources.get): slim["noise"]}
    return slim


def _training(record: Record) -> Record:
    """With four digits of the loss curve."""
    return {**record, "curve": [float(f"{loss:.4g}") for loss in record["curve"]]}


def _constrained(record: Record) -> Record:
    """Without x. The verdicts need only its measures."""
    return {field: value for field, value in record.items() if field != "x"}


# For each store, its key and what is kept of a record.
_STORES: dict[str, tuple[tuple[str, ...], Callable[[Record], Record]]] = {
    "cutest-small": (("problem", "solver"), _cutest),
    "cutest-large": (("problem", "solver"), _cutest),
    "cutest-bounded": (("problem", "solver"), _cutest),
    "nist": (("problem", "solver"), lambda record: {**record, "trace": None}),
    "status-held-out": (runner.KEY, _status),
    "speed": (measure.KEY, dict),
    "compile-time": (compile_time.KEY, dict),
    "grids": (("case",), dict),
    "simulated": (("part", "name"), dict),
    "accelerator": (accelerator.KEY, dict),
    "peaks": (("precision", "solver"), dict),
    "nist-errors": (("problem",), dict),
    coverage.STORE: (coverage.KEY, dict),
    "scaling": (("method", "n"), dict),
    "training": (training.KEY, _training),
    "training-race": (race.KEY, dict),
    catalogue.STORE: (catalogue.KEY, dict),
    **{part.store: (constrained.KEY, _constrained) for part in PARTS.values()},
}


def publish(source: Path, target: Path) -> None:
    """Replace each file of `target` for which `source` has results."""
    for name, (key, slim) in _STORES.items():
        if records := Store(name, key, source).load():
            lines = "\n".join(json.dumps(slim(record)) for record in records.values())
            target.mkdir(parents=True, exist_ok=True)
            Store(name, key, target).packed.write_bytes(gzip.compress(lines.encode(), mtime=0))
            progress(f"{name}: {len(records):,} records")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", type=Path, default=RESULTS, metavar="FOLDER")
    publish(parser.parse_args(arguments).results, PUBLISHED)


if __name__ == "__main__":
    main()
