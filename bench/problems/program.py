"""An objective that is compiled once and solved for many seeds."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

Objective = Callable[[jax.Array, Any], jax.Array]
Drawn = tuple[np.ndarray, Any]  # A start, and a pytree of data.
Bounds = tuple[Any, Any]  # Lower and upper, each a number or a vector.

NO_BOUNDS: Bounds = -np.inf, np.inf


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """Minimise `fun(x, data)` over a vector.

    Attributes:
        fun: The objective. It computes in the dtype of x.
        draw: Maps a generator and the precision's eps to a start and data, in float64.
        exact: `fun` without the noise that was put in on purpose.
        minimiser: Maps x and data to the nearest minimiser, where that has a closed form.
        level: Maps f, data and eps to a level of noise that is known beforehand.
        inner_dtype: Maps the dtype of x to the coarser one in which `fun` computes.
        bounded: Whether f is bounded below near x, where that depends on x.
        forward: Whether forward mode can differentiate the gradient.
        bounds: Those on x, if any. They are exact in float32, and every start is within them.
    """

    fun: Objective
    draw: Callable[[np.random.Generator, float], Drawn]
    exact: Objective | None = None
    minimiser: Callable[[np.ndarray, Any], np.ndarray] | None = None
    level: Callable[[float, Any, float], float] | None = None
    inner_dtype: Callable[[np.dtype], np.dtype] | None = None
    bounded: Callable[[np.ndarray], bool] | None = None
    forward: bool = True
    bounds: Bounds | None = None
