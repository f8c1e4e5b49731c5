"""From what a user passes as `method` to what the state machine runs."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ecco_jax._machine.stopping import Limits
from ecco_jax._machine.trial import Plan
from ecco_jax._numerics.checks import check_choice, check_range
from ecco_jax._numerics.tree import PyTree
from ecco_jax._parts import ERROR, Method, Scalar, part_name
from ecco_jax._problem.objective import UNLIMITED, Objective
from ecco_jax._solvers import named
from ecco_jax._solvers.auto import Auto
from ecco_jax._solvers.relay import Relay
from ecco_jax._solvers.source_stepping import SourceStepping

AnyMethod = Method | Auto | SourceStepping


def resolve(method: str | AnyMethod) -> AnyMethod:
    """The method that a name stands for."""
    name = method if isinstance(method, str) else part_name(method)
    if name in named.TRAINING:
        raise ValueError(
            f"{name} is for noisy losses and has no stopping test. Train with "
            f"opt = ecco_jax.as_optax({name!r}), or minimise with method='auto'."
        )
    if isinstance(method, str):
        check_choice("method", method, named.NAMES)
        return named.by_name(method)
    if not isinstance(method, AnyMethod):
        hint = " Call the factory: add ()." if callable(method) else ""
        raise TypeError(
            f"method must be a name ({', '.join(named.NAMES)}), the result of a factory in "
            f"ecco_jax.methods, or an ecco_jax.Method; got {method!r}.{hint}"
        )
    return method


def source_stepping(method: str | AnyMethod = "auto", step: Scalar = 0.1) -> SourceStepping:
    """Wrap `method` in the paper's homotopy.

    For γ = step, 2 step, …, 1 it minimises f(x) - (1 - γ) g(x₀)ᵀx from the last stage's answer.
    Stages before the last stop loosely. Steps and evaluations are counted over all stages.

    Args:
        method: Any method or its name.
        step: Δγ, in [1e-6, 1].

    >>> import ecco_jax as ecco
    >>> method = ecco.source_stepping("fe_hessian", step=0.25)
    >>> print(f"{ecco.minimize(lambda x: 2.5 * x**2 + x, 1.0, method=method).x:.4f}")
    -0.2000
    """
    check_range("step", step, 1e-6, 1, "[]")
    if isinstance(method, SourceStepping):
        raise ValueError("This method is already wrapped in source stepping.")
    return SourceStepping(resolve(method), step)


def auto_of(method: AnyMethod) -> Auto | None:
    """The `auto` that `method` is or wraps, if any."""
    inner = method.method if isinstance(method, SourceStepping) else method
    return inner if isinstance(inner, Auto) else None


def make_plan(method: AnyMethod, objective: Objective, x: PyTree, limits: Limits) -> Plan:
    """Make the choices that depend on the problem."""
    if isinstance(method, SourceStepping):
        return dataclasses.replace(method, method=make_plan(method.method, objective, x, limits))
    return method.plan(objective, x, limits) if isinstance(method, Auto) else Relay((method,))


def make_limits(
    method: AnyMethod, gtol: Any, ftol: Any, max_steps: Any, max_evals: Any = None
) -> Limits:
    """Check the stopping settings, and fill in the default number of steps."""
    given = {"gtol": gtol, "ftol": ftol, "max_steps": max_steps, "max_evals": max_evals}
    for name, value in given.items():
        if value is not None:
            check_range(name, value, 0, ends="[]")
    if max_steps is None:
        max_steps = 100_000 if _first_order(method) else 20_000
    max_evals = None if max_evals is None else _count("max_evals", max_evals)
    return Limits(gtol, ftol, _count("max_steps", max_steps), max_evals)


def _count(name: str, limit: Any) -> Any:
    if isinstance(limit, jax.core.Tracer):
        return jnp.asarray(limit, jnp.int32)
    limit = min(float(limit), UNLIMITED)
    if limit % 1:
        raise ValueError(f"{name} must be a whole number; got {limit}.")
    return np.int32(limit)


def _first_order(method: AnyMethod) -> bool:
    """Whether the method's steps are of the short, cheap kind that gradient descent takes."""
    if isinstance(method, SourceStepping):
        return _first_order(method.method)
    if isinstance(method, Auto):
        return False
    stepper = method.stepper
    return ERROR in getattr(stepper, "needs", ()) or not getattr(stepper, "monotone", True)
