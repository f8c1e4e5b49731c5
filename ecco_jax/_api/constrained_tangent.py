"""The derivative of a constrained solve, as the pytrees that `solve.py` returns."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from ecco_jax._interior import sensitivity
from ecco_jax._interior.plan import InteriorPointPlan
from ecco_jax._interior.state import InteriorState
from ecco_jax._numerics.box import Box
from ecco_jax._problem.constraints import Multipliers
from ecco_jax._problem.lagrangian import flat_rows
from ecco_jax._problem.objective import Point
from ecco_jax._problem.problem import Problem
from ecco_jax._solvers.constrained import InteriorPoint


def constrained_tangent(
    problem: Problem,
    method: InteriorPoint,
    solution: tuple[Point, Multipliers, InteriorState, Array],
    constants: tuple[list[Any], list[Any]],
    box: tuple[Box | None, Box | None],
) -> tuple[Point, Multipliers]:
    """The tangents of the point and of the multipliers.

    Args:
        solution: Those two, the last state, and whether the solve succeeded.
        constants: The problem's constants, and their tangents.
        box: Likewise the bounds.
    """
    point, multipliers, state, success = solution
    x = ravel_pytree(point.x)[0]
    flat = Point(x=x, value=point.value, grad=ravel_pytree(point.grad)[0])
    flat, state, frozen, bounds = jax.lax.stop_gradient((flat, state, constants[0], box[0]))
    plan: InteriorPointPlan = method.plan_for(problem, frozen, bounds, point.x)
    system = sensitivity.ActiveSystem(plan.problem, plan.barrier, flat, state)
    moved = None
    if box[1] is not None:
        moved = jax.tree.map(_instantiated, box[1]).flat(point.x)
        moved = jax.tree.map(lambda side: side.astype(x.dtype), moved)
    at = x, flat_rows(multipliers, x.dtype), success
    change = sensitivity.tangents(plan.problem, system, at, constants, moved)

    def others(x: Any, constants: list[Any]) -> Any:
        return problem.gradient(x, constants), problem.call(x, constants)[1]

    dx = plan.problem.split(change.x)
    grad, aux = jax.jvp(others, (point.x, constants[0]), (dx, constants[1]))[1]
    tangent = Point(x=dx, value=change.value.astype(point.value.dtype), grad=grad, aux=aux)
    return tangent, plan.problem.multipliers(change.y)


def _instantiated(tangent: Any) -> Array:
    return jnp.zeros(tangent.shape, tangent.dtype) if isinstance(tangent, SymbolicZero) else tangent
