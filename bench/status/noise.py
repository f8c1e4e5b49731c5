"""Measurements of how finely an objective's values can be trusted near a point.

A probe leaves a variable where it is if moving it either way would cross a bound.
"""

import math
from collections.abc import Callable

import numpy as np

from bench.problems.program import NO_BOUNDS, Bounds

Value = Callable[[np.ndarray], float]

_ORDER = 6  # Of the differences.
_POINTS = 11  # On each line.
_SINGLES = 4


def _root_mean_square(samples: list[float]) -> float:
    finite = [sample for sample in samples if math.isfinite(sample)]
    return math.hypot(*finite) / math.sqrt(len(finite)) if finite else 0.0


def _ulps(x: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return np.nan_to_num(np.spacing(np.abs(x).astype(dtype)).astype(float))


def _fits(moves: np.ndarray, x: np.ndarray, bounds: Bounds) -> np.ndarray:
    return np.abs(moves) <= np.minimum(x - bounds[0], bounds[1] - x)


def against(
    noisy: Value, exact: Value, x: np.ndarray, dtype: np.dtype, bounds: Bounds = NO_BOUNDS
) -> float:
    """The typical error of `noisy` within two roundings of x in `dtype`.

    The mean is not taken off: where the values form a staircase, it is all that shows.
    """
    moves = np.random.default_rng(0).integers(-2, 3, (16, x.size)) * _ulps(x, dtype)
    points = (x + moves * _fits(moves, x, bounds)).astype(dtype).astype(float)
    return _root_mean_square([noisy(point) - exact(point) for point in points])


def by_differences(value: Value, x: np.ndarray, bounds: Bounds = NO_BOUNDS) -> float:
    """The scatter of a float64 function, from differences that cancel its smooth part.

    It takes the largest along a line that moves every variable, and along a few that move one. A
    large variable moves by whole roundings of the sums that it enters, and so would hide theirs.
    """
    rng, ulps = np.random.default_rng(0), _ulps(x, np.dtype(float))
    alone = [np.arange(x.size) == index for index in rng.permutation(x.size)[:_SINGLES]]
    return max(_along(value, x, ulps * moved, rng, bounds) for moved in [True, *alone])


def _along(
    value: Value, x: np.ndarray, ulps: np.ndarray, rng: np.random.Generator, bounds: Bounds
) -> float:
    """From three spacings, beginning at the finest at which the values are not mostly the same."""

    def line(spacing: float) -> np.ndarray:
        step = spacing * ulps * rng.choice([-1, 1], x.size)
        step *= _fits(_POINTS // 2 * step, x, bounds)
        return np.array([value(x + k * step) for k in np.arange(_POINTS) - _POINTS // 2])

    # A power of two would be a whole number of every coarser rounding.
    for spacing in 7.0 ** np.arange(15):
        if np.unique(first := line(spacing)).size > _POINTS // 2:
            lines = [first, line(3 * spacing), line(5 * spacing)]
            differences = np.diff(lines, _ORDER).ravel().tolist()
            return _root_mean_square(differences) / math.sqrt(math.comb(2 * _ORDER, _ORDER))
    return 0.0


def rounding(value: Value, x: np.ndarray, dtype: np.dtype, bounds: Bounds = NO_BOUNDS) -> float:
    """The mean rise of f when each entry moves by one rounding. Opposite moves cancel the slope."""
    moves = np.random.default_rng(0).choice([-1, 1], (8, x.size)) * _ulps(x, dtype)
    moves *= _fits(moves, x, bounds)
    f = value(x)
    rises = [(value(x + move) - f + (value(x - move) - f)) / 2 for move in moves]
    finite = [rise for rise in rises if math.isfinite(rise)]
    return max(0.0, sum(finite) / len(finite)) if finite else 0.0
