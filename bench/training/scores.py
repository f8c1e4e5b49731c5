"""Test scores over the seeds: how they are printed, and when one set beats another."""

import numpy as np

from bench.harness.common import Record
from bench.training.runner import Runner, Settings
from bench.training.tasks import TASKS

# The decimals that are printed for scores up to each size.
_DIGITS = {0.01: 5, 1: 4, 10: 3, 100: 2}


def runs_of(
    runner: Runner,
    task: str,
    name: str,
    settings: Settings | None = None,
    steps: int | None = None,
    scale: float = 1.0,
) -> list[Record]:
    """One run for each seed."""
    return [runner.run(task, name, settings, seed, steps, scale) for seed in runner.seeds]


def averaged(runs: list[Record]) -> list[Record]:
    """The same runs, scored on `averaged_params`."""
    return [run | {"test": run["averaged"]} for run in runs]


def _mean_and_spread(runs: list[Record]) -> tuple[float, float]:
    scores = [run["test"] for run in runs]
    return float(np.mean(scores)), float(np.std(scores, ddof=1)) if len(scores) > 1 else 0.0


def label(task: str) -> str:
    """The task's name, with the kind of its score, and a dagger if nothing was tuned on it."""
    name = f"{task}†" if TASKS[task].unseen else task
    return f"{name} ({'%' if TASKS[task].metric == 'accuracy' else 'loss'})"


def summary(runs: list[Record]) -> str:
    """The mean test score, its standard deviation, and any divergence."""
    (mean, spread), diverged = _mean_and_spread(runs), sum(run["diverged"] for run in runs)
    digits = next((n for top, n in _DIGITS.items() if mean <= top), 0)
    text = f"{mean:.{digits}f}" + (f" ± {spread:.{digits}f}" if len(runs) > 1 else "")
    return text + (f", {diverged} diverged" if diverged else "")


def verdict(ours: list[Record], theirs: list[Record]) -> str:
    """Level if the means differ by at most the larger standard deviation; clear beyond twice it."""
    (own, own_spread), (other, other_spread) = map(_mean_and_spread, (ours, theirs))
    gain, spread = TASKS[ours[0]["task"]].sign * (other - own), max(own_spread, other_spread)
    if abs(gain) <= spread:
        return "level"
    return ("" if abs(gain) <= 2 * spread else "clearly ") + ("better" if gain > 0 else "worse")
