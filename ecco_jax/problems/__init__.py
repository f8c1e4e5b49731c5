"""Objectives to try a minimiser on: classic test functions, power flow and optimal power flow."""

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
from ecco_jax.problems._optimal import OptimalPowerFlow, optimal_power_flow

__all__ = [
    "OptimalPowerFlow",
    "PowerGrid",
    "booth",
    "extended_wood",
    "himmelblau",
    "optimal_power_flow",
    "paper_cases",
    "power_grid",
    "rastrigin",
    "rosenbrock",
    "three_hump",
]
