"""The paper's robustness study, and a sweep of each optimiser's main setting."""

from collections.abc import Callable

import numpy as np

from bench.harness.common import Record, markdown_table
from bench.training.paper import TASK
from bench.training.runner import Runner, Settings

_STEPS = 150
_TRIALS = 4
_EPSILONS = (0.01, 0.1, 1.0)

# Each setting's centre and bounds. The peers' bounds are the paper's grids, and their rates are
# tuned; the paper gives no bounds for its own settings.
_RATE = {"learning_rate": (np.nan, 1e-3, 1.0)}
_MINIBATCH = {"tolerance": (0.3, 0.0, 0.999), "initial_time_step": (5e-4, 1e-6, 1.0)}
_SETTINGS = {
    "fe_gradient": {
        "eta": (0.1, 1e-3, np.inf),
        "delta": (1.0, 1e-3, np.inf),
        "alpha": (0.9, 0.01, 0.99),
        "beta": (1.1, 1.01, np.inf),
        "c": (1e-4, 0.0, 0.99),
    },
    "kronecker": _MINIBATCH | {"tolerance": (0.25, 0.0, 0.999)},
    "minibatch": _MINIBATCH,
    "minibatch with the loss": _MINIBATCH,
    "Adam": _RATE | {"b1": (0.9, 0.7, 0.9999), "b2": (0.999, 0.7, 0.9999)},
    "SGD": _RATE,
    "RMSProp": _RATE | {"decay": (0.9, 0.1, 0.9999)},
}
# The paper prints the first radius, and describes the second.
_RADII: dict[str, Callable[[float, float], float]] = {
    "θ ± ε/θ": lambda centre, epsilon: epsilon / centre,
    "θ ± εθ": lambda centre, epsilon: epsilon * centre,
}
_SWEEPS = [
    ("fe_gradient", "eta", 0.1),
    ("kronecker", "initial_time_step", 5e-4),
    ("minibatch", "initial_time_step", 5e-4),
    ("minibatch with the loss", "initial_time_step", 5e-4),
    ("minibatch", "tolerance", 0.009),
    ("Adam", "learning_rate", None),
    ("SGD", "learning_rate", None),
    ("RMSProp", "learning_rate", None),
]


def _best_rate(runner: Runner, name: str) -> float:
    rates = (0.1, 0.3, 1.0) if name == "SGD" else (1e-3, 3e-3, 1e-2, 3e-2)
    grid = [{"learning_rate": rate} for rate in rates]
    return runner.tuned(TASK, name, grid, range(1), runner.steps(TASK, _STEPS))["learning_rate"]


def _draw(
    runner: Runner, name: str, radius: Callable[[float, float], float], epsilon: float, seed: int
) -> Settings:
    rng, settings = np.random.default_rng(seed), {}
    for setting, (centre, low, high) in _SETTINGS[name].items():
        centre = _best_rate(runner, name) if setting == "learning_rate" else centre
        reach = radius(centre, epsilon)
        settings[setting] = float(rng.uniform(max(centre - reach, low), min(centre + reach, high)))
    return settings


def _summary(runs: list[Record]) -> str:
    accuracy, diverged = (np.mean([run[key] for run in runs]) for key in ("test", "diverged"))
    return f"{accuracy:.1f} ({diverged:.0%})"


def table(runner: Runner) -> str:
    """Mean test accuracy, and the share of runs that diverged."""

    def cell(name: str, rule: str, epsilon: float) -> str:
        seeds = range(2 if runner.quick else _TRIALS)
        draws = {seed: _draw(runner, name, _RADII[rule], epsilon, seed) for seed in seeds}
        steps = runner.steps(TASK, _STEPS)
        return _summary([runner.run(TASK, name, draws[seed], seed, steps) for seed in seeds])

    rows = [
        [rule, epsilon, *(cell(name, rule, epsilon) for name in _SETTINGS)]
        for rule in _RADII
        for epsilon in _EPSILONS
    ]
    return markdown_table(["Drawn from", "ε", *_SETTINGS], rows)


def sweep_table(runner: Runner) -> str:
    factors, rows = (0.01, 0.1, 1.0, 10.0, 100.0), []
    seeds, steps = runner.seeds[:1], runner.steps(TASK, _STEPS)
    for name, setting, given in _SWEEPS:
        centre = given or _best_rate(runner, name)
        cells = [
            [runner.run(TASK, name, {setting: centre * k}, seed, steps) for seed in seeds]
            for k in factors
        ]
        rows.append([name, f"`{setting}` = {centre:g}", *map(_summary, cells)])
    return markdown_table(["Optimiser", "Setting", *(f"× {k:g}" for k in factors)], rows)
