"""`minibatch` at its defaults beside its peers, and under a rescaled loss."""

import numpy as np

from bench.harness.common import markdown_table
from bench.training.runner import Runner, Settings
from bench.training.tasks import TASKS

_OURS = ("minibatch", "minibatch with the loss")
_RATES = (1e-3, 3e-3, 1e-2, 3e-2, 1e-1, 3e-1, 1.0, 3.0)


def _scores(
    runner: Runner, task: str, name: str, settings: Settings | None = None, scale: float = 1.0
) -> str:
    """The mean test score over the seeds, its standard deviation, and any divergence."""
    runs = [runner.run(task, name, settings, seed, scale=scale) for seed in runner.seeds]
    scores, diverged = [run["test"] for run in runs], sum(run["diverged"] for run in runs)
    digits = 2 if TASKS[task].metric == "accuracy" else 3 if np.mean(scores) < 100 else 0
    spread = f" ± {np.std(scores, ddof=1):.{digits}f}" if len(scores) > 1 else ""
    return f"{np.mean(scores):.{digits}f}{spread}" + (f", {diverged} diverged" if diverged else "")


def _best_rate(runner: Runner, task: str, name: str, fixed: Settings) -> str:
    """Walk along the grid of rates until the best one has a worse one on each side."""
    grid, best = [{"learning_rate": rate} | fixed for rate in _RATES], 2
    # The regression's loss has more than one dip along the grid, so all of it is tried.
    reach = len(grid) if task == "regression" else 1
    while True:
        found = grid.index(runner.tuned(task, name, grid[max(best - reach, 0) : best + reach + 1]))
        if found == best:
            break
        best = found
    return f"{_scores(runner, task, name, grid[best])} ({_RATES[best]:g})"


def _header() -> list[str]:
    return [
        f"{name} ({'%' if task.metric == 'accuracy' else 'loss'})" for name, task in TASKS.items()
    ]


def table(runner: Runner) -> str:
    def column(task: str) -> dict[str, str]:
        cosine = {"steps": float(runner.steps(task))}
        return {
            **{name: _scores(runner, task, name) for name in _OURS},
            "Adam at 0.001": _scores(runner, task, "Adam", {"learning_rate": 1e-3}),
            **{name: _scores(runner, task, name) for name in ("Prodigy", "schedule-free AdamW")},
            "Adam, best rate": _best_rate(runner, task, "Adam", {}),
            "Adam with cosine decay, best rate": _best_rate(
                runner, task, "Adam with cosine decay", cosine
            ),
        }

    columns = [column(task) for task in TASKS]
    rows = [[name, *(cells[name] for cells in columns)] for name in columns[0]]
    return markdown_table(["Optimiser", *_header()], rows)


def scale_table(runner: Runner) -> str:
    rows = [
        [name, f"{scale:g}", *(_scores(runner, task, name, scale=scale) for task in TASKS)]
        for name in _OURS
        for scale in (1e-3, 1.0, 1e3)
    ]
    return markdown_table(["Optimiser", "Loss ×", *_header()], rows)
