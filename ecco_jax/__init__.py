"""Equivalent Circuit Controlled Optimization: a minimiser for JAX."""

from ecco_jax import circuit, controls, integrators, methods, plot, problems, steppers
from ecco_jax._checkpoint import load, save
from ecco_jax._history import Record
from ecco_jax._minimize import minimize
from ecco_jax._optax import as_optax
from ecco_jax._plans import source_stepping
from ecco_jax._scipy import scipy_method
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
    "as_optax",
    "circuit",
    "controls",
    "init",
    "integrators",
    "load",
    "methods",
    "minimize",
    "plot",
    "problems",
    "save",
    "scipy_method",
    "source_stepping",
    "step",
    "steppers",
]
