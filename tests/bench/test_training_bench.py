"""The arithmetic behind the training tables."""

import pytest

from bench.training import race, scores
from bench.training.tuning import ADAM


def runs(task, *values):
    return [{"task": task, "test": value, "diverged": False} for value in values]


@pytest.mark.parametrize(
    ("mean", "accuracy", "loss"),
    [(50.9, "level", "level"), (51.5, "better", "worse"), (47, "clearly worse", "clearly better")],
)
def test_a_verdict_weighs_the_gap_against_the_larger_spread(mean, accuracy, loss):
    for task, expected in ("cnn", accuracy), ("words", loss):
        assert scores.verdict(runs(task, mean, mean, mean), runs(task, 49, 50, 51)) == expected


def test_steps_in_adams_time_are_rounded_down():
    record = {"done": [50, 100], "seconds": {ADAM: [1, 2], "slow": [1.5, 2.8], "fast": [0.5, 1]}}
    assert [race.steps_in_time(record, name) for name in ("slow", "fast")] == [60, 100]
