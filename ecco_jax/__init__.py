"""Equivalent Circuit Controlled Optimization: a minimiser for JAX."""

from ecco_jax import circuit, controls, integrators, methods, problems, steppers
from ecco_jax._history import Record
from ecco_jax._minimize import minimize
from ecco_jax._plans import source_stepping
from ecco_jax._solution import Solution
from ecco_jax._status import Status
from ecco_jax._stepping import State, init, step
from ecco_jax._types import Method

__all__ = [
    "Method",
    "Record",
    "Solution",
    "State",
    "Status",
    "circuit",
    "controls",
    "init",
    "integrators",
    "methods",
    "minimize",
    "problems",
    "source_stepping",
    "step",
    "steppers",
]
