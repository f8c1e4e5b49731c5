"""Equivalent Circuit Controlled Optimization: a minimiser for JAX."""

from ecco_jax import circuit, controls, integrators, methods, plot, problems, steppers
from ecco_jax._api.explain import explain
from ecco_jax._api.least_squares import least_squares
from ecco_jax._api.minimize import minimize
from ecco_jax._api.root import root
from ecco_jax._api.solution import Solution
from ecco_jax._api.stepping import State, init, step
from ecco_jax._api.stored.checkpoint import load, migrate, save
from ecco_jax._machine.history import Record
from ecco_jax._machine.status import Status
from ecco_jax._optax.transform import as_optax, averaged_params
from ecco_jax._parts.traits import Feature, Traits
from ecco_jax._renamed import keep_old_names as _keep_old_names
from ecco_jax._scipy.method import scipy_method
from ecco_jax._solvers.solver import Method
from ecco_jax._solvers.source_stepping import source_stepping

_keep_old_names()

__all__ = [
    "Feature",
    "Method",
    "Record",
    "Solution",
    "State",
    "Status",
    "Traits",
    "as_optax",
    "averaged_params",
    "circuit",
    "controls",
    "explain",
    "init",
    "integrators",
    "least_squares",
    "load",
    "methods",
    "migrate",
    "minimize",
    "plot",
    "problems",
    "root",
    "save",
    "scipy_method",
    "source_stepping",
    "step",
    "steppers",
]
