"""The paper's MNIST run: batch 1000, beside tuned Adam, SGD and RMSProp."""

from bench.harness.common import markdown_table
from bench.training.runner import Runner, Settings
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


def table(runner: Runner, epochs: int = 40) -> str:
    chosen: dict[str, Settings] = {"fe_gradient": {}, "minibatch": {}, "kronecker": {}}
    for name, rates in _RATES.items():
        grid = [{"learning_rate": rate} for rate in rates]
        chosen[name] = runner.tuned(TASK, name, grid, range(1), runner.steps(TASK, _TUNING_STEPS))
    steps = runner.steps(TASK, epochs * _EPOCH)
    runs = {name: runner.run(TASK, name, chosen[name], steps=steps) for name in chosen}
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
