"""`Method`: the solver that runs three given parts."""

from collections.abc import Callable

from ecco_jax._machine.stopping import Limits
from ecco_jax._numerics.classes import pytree_class
from ecco_jax._numerics.tree import PyTree
from ecco_jax._parts.assembly import Assembly
from ecco_jax._parts.traits import Feature, traits_of
from ecco_jax._problem.objective import Objective
from ecco_jax._solvers.interface import Solver, Trainer
from ecco_jax._solvers.relay import Relay


@pytree_class
class Method(Assembly, Solver):
    """A control, an integrator and a stepper. Their numeric settings are its pytree leaves.

    Raises:
        TypeError: An argument is not the kind of part that its place calls for.
        ValueError: The parts cannot work together.
    """

    def for_training(self, on_batches: Callable[[Assembly], Trainer]) -> Trainer:
        return on_batches(self)

    def plan(self, objective: Objective, x: PyTree, limits: Limits) -> Relay:
        return Relay((self,))

    def default_steps(self) -> int:
        stepper = traits_of(self.stepper)
        # These take the short, cheap steps of gradient descent.
        first_order = Feature.ERROR in stepper.needs or not stepper.monotone
        return 100_000 if first_order else super().default_steps()

    def matrix_limit(self) -> int:
        integrator, control = traits_of(self.integrator), traits_of(self.control)
        return integrator.memory_limit or control.memory_limit or super().matrix_limit()
