"""The sizes of sif2jax's problems. They are saved, since finding one means importing it."""

from collections.abc import Sequence
from pathlib import Path

from bench.harness.common import Record, Store
from bench.harness.worker import ONE_THREAD, JobFailed, Worker
from bench.problems import constrained

STORE, KEY = "constrained-sizes", ("problem",)
SMALL = 200  # Variables. Dense methods, such as SLSQP, are practical up to about here.

_CAP = 60.0  # CPU seconds to build a problem.


def _size(name: str) -> Record:
    problem = constrained.load(name)
    equalities, inequalities = problem.counts()
    bounded = any((abs(side) < float("inf")).any() for side in problem.box())
    counts = {"n": problem.x0.size, "equalities": equalities, "inequalities": inequalities}
    return {**counts, "bounded": bool(bounded)}


def sizes(names: Sequence[str], folder: Path) -> dict[str, Record]:
    """The size of each problem. One that cannot be built has a field `failed` and an infinite n."""
    store = Store(STORE, KEY, folder)
    known = store.load()
    with Worker(ONE_THREAD) as worker:
        for name in names:
            if (name,) not in known:
                try:
                    store.add({"problem": name, **worker.call(_CAP, _size, name)})
                except JobFailed as failure:
                    store.add({"problem": name, "n": float("inf"), "failed": str(failure)})
    known = store.load()
    return {name: known[name,] for name in names}
