"""Objectives to try a minimiser on: classic test functions and AC power flow."""

from ecco_jax.problems._functions import (
    booth,
    extended_wood,
    himmelblau,
    paper_cases,
    rastrigin,
    rosenbrock,
    three_hump,
)
from ecco_jax.problems._grid import PowerGrid, power_grid

__all__ = [
    "PowerGrid",
    "booth",
    "extended_wood",
    "himmelblau",
    "paper_cases",
    "power_grid",
    "rastrigin",
    "rosenbrock",
    "three_hump",
]
