"""The paper's MNIST run: batch 1000, beside tuned Adam, SGD and RMSProp."""

from pathlib import Path

import numpy as np

from bench.harness.common import RESULTS, Record, markdown_table, progress
from bench.training.runner import CHUNK, Runner, Settings
from bench.training.scores import runs_of, summary

TASK = "mlp-1000"
_EPOCH = 50  # steps
_TUNING_STEPS = 1000
# These are run with every seed, and the others with the first.
_REPEATED = ("minibatch", "Adam")
_RATES = {
    "Adam": (1e-3, 3e-3, 1e-2, 3e-2),
    "SGD": (0.3, 1.0, 3.0, 10.0),
    "RMSProp": (1e-3, 3e-3, 1e-2, 3e-2),
}


def _plot(runs: dict[str, Record], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 4), layout="constrained")
    axes = figure.subplots()
    for name, run in runs.items():
        steps = CHUNK * np.arange(1, len(run["curve"]) + 1)
        axes.loglog(steps, run["curve"], label=name, linewidth=1.3)
    axes.set(xlabel="step", ylabel=f"training loss, mean of {CHUNK} batches")
    axes.set_title("MNIST, 784-50-20-10, batch 1000")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower left")
    figure.savefig(path, dpi=110)
    progress(f"wrote {path}")


def table(runner: Runner, epochs: int = 40) -> str:
    chosen: dict[str, Settings] = {"fe_gradient": {}, "minibatch": {}, "kronecker": {}}
    for name, rates in _RATES.items():
        grid = [{"learning_rate": rate} for rate in rates]
        chosen[name] = runner.tuned(TASK, name, grid, range(1), runner.steps(TASK, _TUNING_STEPS))
    steps = runner.steps(TASK, epochs * _EPOCH)
    runs = {name: runner.run(TASK, name, chosen[name], steps=steps) for name in chosen}
    _plot(runs, RESULTS / "training-loss.png")
    rows = [
        [
            name,
            chosen[name].get("learning_rate"),
            f"{run['test']:.2f}",
            summary(runs_of(runner, TASK, name, chosen[name], steps))
            if name in _REPEATED
            else None,
            run["curve"][-1],
            run["trials"],
        ]
        for name, run in runs.items()
    ]
    header = ["Optimiser", "Rate", "Accuracy (%)", "All seeds", "Last loss", "Trials a step"]
    return markdown_table(header, rows)
