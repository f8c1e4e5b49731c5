"""The solver for general constraints, which takes the place of `auto` when there are any."""

import dataclasses
from typing import Any

from ecco_jax._interior.plan import InteriorPointPlan
from ecco_jax._machine.stopping import Limits
from ecco_jax._numerics.box import Box
from ecco_jax._numerics.settings import STATIC, pytree_class
from ecco_jax._numerics.tree import PyTree
from ecco_jax._problem.lagrangian import Lagrangian
from ecco_jax._problem.objective import Objective
from ecco_jax._problem.problem import Problem
from ecco_jax._solvers.analysis import Analyser
from ecco_jax._solvers.solver import Solver

# The default of `max_steps`, as in IPOPT. Every step is a Newton step.
_DEFAULT_STEPS = 3000


@pytree_class
class InteriorPoint(Solver):
    """See `_interior`. It has the `limits` of the `auto` that it stands in for."""

    limits: Analyser = dataclasses.field(metadata=STATIC)

    def plan(self, objective: Objective, x: PyTree, limits: Limits) -> InteriorPointPlan:
        problem, constants = objective.origin
        return self.plan_for(problem, constants, objective.box, x)

    def plan_for(
        self, problem: Problem, constants: list[Any], box: Box | None, x: PyTree
    ) -> InteriorPointPlan:
        """The plan for `problem` at these `constants`."""
        lagrangian = Lagrangian(problem, x, constants, self.limits.memory_limit)
        return InteriorPointPlan(lagrangian, box, x)

    def analyser(self) -> Analyser:
        return self.limits

    def default_steps(self) -> int:
        return _DEFAULT_STEPS
