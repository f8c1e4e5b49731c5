"""What the experiments share: the stopping rules, the result of one run, and saved results."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import ecco_jax as ecco
from bench.harness.common import RESULTS, Record, Store, progress, timed

Objective = Callable[..., jax.Array]


class Rule(NamedTuple):
    """Stop once max|g| ≤ `gtol`, or once a step changes f by less than `ftol`."""

    gtol: float
    ftol: float

    def met(self, grad_norm: Any, change: Any) -> Any:
        """Whether a step that changed f by `change` and ended at `grad_norm` is the last."""
        return (grad_norm <= self.gtol) | (abs(change) < self.ftol)


PAPER, GRADIENT = "the paper's rule", "the gradient test"
RULES = {PAPER: Rule(0.0, 1e-4), GRADIENT: Rule(1e-5, 0.0)}
LEGEND = (
    "The paper's rule is abs(Δf) < 1e-4, and the gradient test is max abs(g) ≤ 1e-5. "
    "* marks a run that ended without meeting its rule."
)


class Result(NamedTuple):
    """One run. `met` says that its rule ended it, and not a limit or a failure."""

    steps: int
    nfev: int
    nhev: int
    fun: float
    grad_norm: float
    met: bool
    seconds: float


Solver = Callable[[jax.Array, tuple[Any, ...], Rule], Result]


def cpu_timed(call: Callable[[], Any], fill: float = 0.02) -> tuple[Any, float]:
    """The result of `call()` and its mean process CPU time, over repeats that fill `fill` s.

    On an accelerator, whose work the process's clock does not see, it is the elapsed time.
    """
    if jax.default_backend() != "cpu":
        return timed(call)
    start, calls = time.process_time(), 0
    while not calls or time.process_time() - start < fill:
        result, calls = jax.block_until_ready(call()), calls + 1
    return result, (time.process_time() - start) / calls


def ecco_solver(fun: Objective, method: Any, max_steps: int) -> Solver:
    """`minimize` with `method`, compiled once for all starts and both rules."""

    @jax.jit
    def solve(x0: jax.Array, args: tuple[Any, ...], rule: Rule, limit: int) -> ecco.Solution:
        return ecco.minimize(fun, x0, args, method=method, max_steps=limit, **rule._asdict())

    def run(x0: jax.Array, args: tuple[Any, ...], rule: Rule) -> Result:
        jax.block_until_ready(solve(x0, args, rule, 0))
        sol, seconds = cpu_timed(lambda: solve(x0, args, rule, max_steps))
        met = int(sol.status) in (ecco.Status.CONVERGED, ecco.Status.SMALL_DECREASE)
        counts = int(sol.nit), int(sol.nfev), int(sol.nhev)
        return Result(*counts, float(sol.fun), float(np.abs(sol.grad).max()), met, seconds)

    return run


class Experiment:
    """One command's size, and the results that it has saved."""

    def __init__(self, name: str, quick: bool, fresh: bool = False, folder: Path = RESULTS) -> None:
        self.quick = quick
        self._store = Store(f"paper_{name}{'_quick' * quick}", ["label"], folder)
        self._saved = {} if fresh else self._store.load()

    def record(self, label: str, measure: Callable[..., Record], *args: Any) -> Record:
        """The saved record of this label, or else `measure(*args)`, which is then saved."""
        if (label,) not in self._saved:
            progress(label)
            self._saved[label,] = {"label": label, "record": measure(*args)}
            self._store.add(self._saved[label,])
        return self._saved[label,]["record"]

    def result(self, label: str, solver: Solver, *args: Any) -> Result:
        """`record` for the run `solver(*args)`."""
        return Result(**self.record(label, lambda: solver(*args)._asdict()))
