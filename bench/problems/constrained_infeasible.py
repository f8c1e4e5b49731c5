"""Variants of the constrained problems that provably have no feasible point, such as `HS71+balls`.

Each adds rows around a centre, which is the start moved inside the bounds. Their size, the radius,
is the root mean square of the centre, or 1 if that is more.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from bench.problems import constrained
from bench.problems.constrained import Function, Problem


def _with(old: Function | None, new: Function) -> Function:
    return lambda x: jnp.append(old(x) if old else x[:0], new(x))


def _opposed(problem: Problem, centre: np.ndarray, radius: float) -> Problem:
    """The problem's first row, which is 0 or more, must also be -1 or less."""
    opposite = _with(problem.inequalities, lambda x: -1 - problem.rows(x)[0])
    return problem._replace(inequalities=opposite)


def _cycle(problem: Problem, centre: np.ndarray, radius: float) -> Problem:
    """Linear: each of the first three variables exceeds the one before it, round a circle."""
    cycle = _with(problem.inequalities, lambda x: x[:3] - jnp.roll(x[:3], 1) - radius)
    return problem._replace(inequalities=cycle)


def _box(problem: Problem, centre: np.ndarray, radius: float) -> Problem:
    """Linear: bounds let no variable rise by more than the radius, yet their mean rises by two."""
    lower, upper = problem.box()
    beyond = _with(problem.inequalities, lambda x: jnp.mean(x - centre) - 2 * radius)
    return problem._replace(inequalities=beyond, bounds=(lower, np.minimum(upper, centre + radius)))


def _balls(problem: Problem, centre: np.ndarray, radius: float) -> Problem:
    """Inside two balls, whose centres are three radii apart."""

    def inside(x: Array) -> Array:
        centres = jnp.stack([centre, centre + 3 * radius / x.size**0.5])
        return radius**2 - jnp.sum((x[None] - centres) ** 2, axis=1)

    return problem._replace(inequalities=_with(problem.inequalities, inside))


def _sphere(problem: Problem, centre: np.ndarray, radius: float) -> Problem:
    """On a sphere, as an equality, and beyond a plane that is two radii from its centre."""
    on = _with(problem.equalities, lambda x: jnp.sum((x - centre) ** 2) - radius**2)
    beyond = _with(problem.inequalities, lambda x: jnp.sum(x - centre) / x.size**0.5 - 2 * radius)
    return problem._replace(equalities=on, inequalities=beyond)


KINDS = {"opposed": _opposed, "cycle": _cycle, "box": _box, "balls": _balls, "sphere": _sphere}


def variant(problem: Problem, kind: str) -> Problem:
    """The problem, made infeasible in one of the `KINDS` of way."""
    centre = np.clip(problem.x0, *problem.box())
    return KINDS[kind](problem, centre, max(1.0, float(np.sqrt(np.mean(centre**2)))))


def load(name: str) -> Problem:
    """The variant `PROBLEM+KIND`; or with no kind, the problem itself."""
    base, _, kind = name.partition("+")
    return variant(constrained.load(base), kind) if kind else constrained.load(base)
