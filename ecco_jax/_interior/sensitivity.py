"""Implicit differentiation of a constrained solve, in the parameters θ of its functions and bounds.

At the solution ∇L = 0 in the free variables, and c = 0 in the active rows. Differentiating those
gives the matrix of a Newton step, with no barrier and no damping.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ecco_jax._interior.barrier import Barrier
from ecco_jax._interior.direction import compliance
from ecco_jax._interior.model import curvature_tolerance, linearise
from ecco_jax._interior.state import InteriorState
from ecco_jax._numerics.box import Box
from ecco_jax._numerics.devices import scan
from ecco_jax._numerics.kkt import KKT
from ecco_jax._numerics.tree import max_abs, where
from ecco_jax._problem.lagrangian import Lagrangian
from ecco_jax._problem.objective import Point

# Solves for each right-hand side. The later ones remove the damping that a singular matrix needs.
_SOLVES = 3
# A relative residual above eps to this power shows that the system has no solution.
_RESIDUAL_POWER = 0.25


class Tangents(NamedTuple):
    """Those of the flat x, of f, and of the multipliers y in the user's units."""

    x: Array
    value: Array
    y: Array


class ActiveSystem:
    """The active set at a solution, and the scaled system for it. No derivative passes through it.

    A gap is active if it conducts more than the curvature that it acts on. At the last μ the
    conductances z/t lie many orders of magnitude to either side of that.

    Attributes:
        unknown: 1 for each free variable and then each active row; else 0.
        on_lower: For each variable, whether the lower bound is the one that may hold it.
    """

    def __init__(
        self, problem: Lagrangian, barrier: Barrier, point: Point, state: InteriorState
    ) -> None:
        self._problem, self.scales = problem, state.scales
        model = linearise(problem, barrier, point, state)
        conductance = barrier.masked(state.duals / state.gaps)
        lower, upper = barrier.sides(conductance)
        free = barrier.free * (lower + upper <= model.stiffness)
        yielding = compliance(model.jacobian, model.stiffness)
        active = ~barrier.is_inequality | (barrier.rows(conductance) * yielding > 1)
        active = active.astype(free.dtype)
        self.unknown = jnp.concatenate([free, active])
        self.on_lower = lower >= upper
        self._system = KKT(
            hessian=model.hessian.scaled(free, free),
            jacobian=model.jacobian.scaled(active, free),
            primal=1 - free,
            dual=1 - active,
            stiffness=model.stiffness,
            compliance=yielding,
        )
        definite = problem.solve(self._system, self.unknown)[1]
        damping = where(definite, 0.0, curvature_tolerance(problem.eps) * model.stiffness)
        self._damped = self._system._replace(primal=self._system.primal + damping)
        self._weights = jax.lax.rsqrt(jnp.concatenate([model.stiffness, yielding]))

    def solve(self, success: Array, rhs: Array) -> Array:
        """The solution; or NaN if there is none, or no `success`. A zero `rhs` gives zero."""
        size = max_abs(self.unknown * rhs)
        rhs = self.unknown * rhs / where(size > 0, size, 1.0)

        def refine(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            solution = carry[0] + self._problem.solve(self._damped, carry[1])[0]
            return (solution, rhs - self._system.times(solution)), None

        (solution, residual), _ = scan(refine, (0 * rhs, rhs), jnp.arange(_SOLVES))
        allowed = self._problem.eps**_RESIDUAL_POWER * max_abs(self._weights * rhs)
        good = success & (max_abs(self._weights * residual) <= allowed)
        return where(size == 0, 0.0, where(good, size * solution, jnp.nan))


def tangents(
    problem: Lagrangian,
    system: ActiveSystem,
    solution: tuple[Array, Array, Array],
    constants: tuple[list[Any], list[Any]],
    box_tangent: Box | None,
) -> Tangents:
    """For the `solution` (x, y, success), and the `constants` with their tangents."""
    (x, y, success), scales, n = solution, system.scales, problem.size
    held = jnp.zeros_like(x)
    if box_tangent is not None:
        held = (1 - system.unknown[:n]) * jnp.where(system.on_lower, *box_tangent)

    def conditions(x: Array, v: Array, constants: list[Any]) -> Array:
        """Scaled, and with v = -y, so that their Jacobian is symmetric."""
        gradient = problem.gradient(x, scales.objective, -scales.rows * v, constants)
        rows = scales.rows * problem.outputs(x, constants)[1]
        return where(system.unknown > 0, jnp.concatenate([gradient, rows]), 0.0)

    # These use x, y and the constants as they are, so that higher derivatives see them vary.
    v = -scales.objective * y / scales.rows

    def product(vector: Array) -> Array:
        parts = tuple(jnp.split(system.unknown * vector, [n]))
        return jax.jvp(lambda x, v: conditions(x, v, constants[0]), (x, v), parts)[1]

    def partial_jvp(function: Callable[[Array, list[Any]], Array]) -> Array:
        return jax.jvp(function, (x, constants[0]), (held, constants[1]))[1]

    def lagrangian(x: Array, constants: list[Any]) -> Array:
        f, c = problem.outputs(x, constants)
        return f - jnp.sum(y * c)

    rhs = -partial_jvp(lambda x, constants: conditions(x, v, constants))
    solved = jax.lax.custom_linear_solve(
        product, rhs, lambda _, rhs: system.solve(success, rhs), symmetric=True
    )
    return Tangents(
        x=solved[:n] + held,
        value=partial_jvp(lagrangian) * where(success, jnp.ones_like(x[0]), jnp.nan),
        y=-scales.rows * solved[n:] / scales.objective,
    )
