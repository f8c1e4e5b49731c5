"""Time per step, gradient included, as a multiple of Adam's, for steps of a constant cost."""

from functools import partial

import numpy as np

from bench.harness.common import format_seconds, markdown_table, progress, timed
from bench.training.runner import CHUNK, Runner, prepare
from bench.training.tasks import SMALL

_ROUNDS = 100
_OURS = {"minibatch": {}, "minibatch with the loss": {}}
_PAPER = {"fe_gradient": {}, "SGD": {"learning_rate": 0.3}, "RMSProp": {"learning_rate": 1e-3}}


def _seconds(runner: Runner, task: str, entries: dict[str, dict], scan: bool) -> dict[str, float]:
    """Each optimiser's median time per step. They take turns, so that they share any noise."""
    calls = {}
    for name, settings in entries.items():
        training = prepare(task, name, settings, 0, CHUNK * _ROUNDS, runner.folder, scan=scan)
        calls[name] = [partial(training.advance, chunk) for chunk in training.chunks]
    rounds: list[list[float]] = []
    for turn in zip(*calls.values(), strict=True):
        rounds.append([timed(call)[1] for call in turn])
        # The first round compiles.
        if np.sum(rounds[1:]) > (0.5 if runner.quick else 5):
            break
    return dict(zip(calls, np.median(rounds[1:], axis=0) / CHUNK, strict=True))


def table(runner: Runner, scan: bool = False) -> str:
    rows = []
    # XLA's CPU convolutions are much slower inside a scan, which would hide the optimiser's time.
    for task in [task for task in SMALL if not (scan and task == "cnn")]:
        progress(f"timing {task}")
        entries = {"Adam": {"learning_rate": 1e-3}} | _OURS | (_PAPER if task == "mlp-1000" else {})
        seconds = _seconds(runner, task, entries, scan)
        ratios = [
            f"{seconds[name] / seconds['Adam']:.2f}×" if name in seconds else None
            for name in _OURS | _PAPER
        ]
        rows.append([task, format_seconds(seconds["Adam"]), *ratios])
    return markdown_table(["Task", "Adam", *_OURS, *_PAPER], rows)
