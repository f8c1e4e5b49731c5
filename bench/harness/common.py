"""What every benchmark shares: saved results, Markdown tables, the hardware line and timing."""

import gzip
import json
import os
import platform
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax

RESULTS = Path(__file__).parents[1] / "results"

Record = dict[str, Any]


class Store:
    """Results saved as they come, one JSON line each, in `folder/name.jsonl`.

    The fields named in `key` identify a result, and the last line with a given key stands.
    Lines are only ever appended, so a run can be interrupted, and two runs can share a file.
    Those of `name.jsonl.gz`, as `bench.publish` writes it, come before them.
    """

    def __init__(self, name: str, key: Sequence[str], folder: Path = RESULTS) -> None:
        self.path = folder / f"{name}.jsonl"
        self.packed = folder / f"{name}.jsonl.gz"
        self.key = tuple(key)

    def add(self, record: Record) -> None:
        """Save a record. NumPy and JAX values are stored as plain numbers and lists."""
        line = json.dumps(record, default=lambda array: array.tolist())
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("a", encoding="utf-8") as file:
            # The newline goes first, so that a line cut short cannot spoil the next one.
            file.write("\n" + line)

    def forget(self, *key: Any) -> None:
        """Drop the record with this key."""
        self.add({**dict(zip(self.key, key, strict=True)), "forgotten": True})

    def load(self) -> dict[tuple[Any, ...], Record]:
        """The standing records, by the tuple of their key fields."""
        records = {}
        text = gzip.decompress(self.packed.read_bytes()).decode() if self.packed.exists() else ""
        text += "\n" + self.path.read_text(encoding="utf-8") if self.path.exists() else ""
        for line in filter(None, text.splitlines()):
            try:
                record = json.loads(line)
            except json.JSONDecodeError:
                progress(f"{self.path}: skipped a line that was cut short")
                continue
            records[tuple(record[field] for field in self.key)] = record
        return {key: record for key, record in records.items() if "forgotten" not in record}


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table with aligned columns. Floats get three digits, and None a dash."""

    def cell(value: Any) -> str:
        if value is None:
            return "-"
        return f"{value:.3g}" if isinstance(value, float) else str(value).replace("|", "\\|")

    cells = [[cell(value) for value in row] for row in [header, *rows]]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells)


def hardware() -> str:
    """One line that names the processor, any accelerator, and the versions in use."""
    processor = platform.processor() or platform.machine()
    if (cpuinfo := Path("/proc/cpuinfo")).exists():
        lines = cpuinfo.read_text().splitlines()
        names = (line.partition(":")[2] for line in lines if line.startswith("model name"))
        processor = next(names, processor).strip()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    device = jax.devices()[0]
    accelerator = "no GPU" if device.platform == "cpu" else device.device_kind
    versions = f"JAX {jax.__version__}, Python {platform.python_version()}"
    return f"{cores} cores of {processor}, {accelerator}; {versions}"


def progress(message: str) -> None:
    """Report progress on stderr, which leaves stdout to the tables."""
    print(message, file=sys.stderr, flush=True)


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    """The result of `call()`, and the seconds until the device had finished it."""
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return result, time.perf_counter() - start


def compile_in_phases(fun: Callable[..., Any], *args: Any) -> tuple[Any, tuple[float, ...]]:
    """`fun` compiled for `args`, and the seconds that tracing, lowering and XLA each took."""
    traced, tracing = timed(lambda: jax.jit(fun).trace(*args))
    lowered, lowering = timed(traced.lower)
    compiled, compiling = timed(lowered.compile)
    return compiled, (tracing, lowering, compiling)


def compile_timed(fun: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """`fun` compiled for `args`, and the seconds that all of that took."""
    compiled, phases = compile_in_phases(fun, *args)
    return compiled, sum(phases)


def run_timed(call: Callable[[], Any], seconds: float = 0.5) -> tuple[Any, float]:
    """The result of `call()` and its median time, over repeats that fill about `seconds`.

    The first call is a warm-up, unless it alone takes longer than that.
    """
    result, first = timed(call)
    times = []
    deadline = time.perf_counter() + seconds
    while first < seconds and (len(times) < 3 or time.perf_counter() < deadline):
        times.append(timed(call)[1])
    return result, statistics.median(times or [first])


def format_seconds(seconds: float) -> str:
    """A duration to three digits, in µs, ms or s."""
    for unit, size in (("µs", 1e-6), ("ms", 1e-3)):
        if seconds < 999.5 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.3g} s" if seconds < 999.5 else f"{seconds:.0f} s"
