"""`Solver`, the interface of whatever `method=` takes, and `Method`, the simplest one."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

from jax import Array

from ecco_jax._machine.run import Plan
from ecco_jax._machine.stopping import Limits
from ecco_jax._numerics.dense import DENSE_MEMORY_LIMIT
from ecco_jax._numerics.settings import pytree_class
from ecco_jax._numerics.tree import PyTree
from ecco_jax._parts.assembly import Assembly
from ecco_jax._parts.traits import Feature, traits_of
from ecco_jax._problem.objective import Objective
from ecco_jax._problem.problem import Problem
from ecco_jax._solvers.analysis import Analyser
from ecco_jax._solvers.schedule import Schedule

# The defaults of `max_steps`. Methods like gradient descent take many more steps, and cheaper ones.
_DEFAULT_STEPS = 20_000
_FIRST_ORDER_STEPS = 100_000


class BatchLoss(NamedTuple):
    """`value_fn` as a `Problem`, with its `value` and working `grad` at the parameters."""

    problem: Problem
    value: Array
    grad: PyTree


class Trainer(Protocol):
    """A solver as `as_optax` runs it, one step on each batch. Its settings are pytree leaves."""

    @property
    def state_type(self) -> type:
        """The class of its states, which have the fields `version`, `time_step` and `error`."""

    @property
    def version(self) -> int:
        """The format of the states that it makes."""

    def init(self, params: PyTree) -> Any:
        """The state before any update."""

    def update(
        self, updates: PyTree, state: Any, params: PyTree, loss: BatchLoss | None
    ) -> tuple[PyTree, Any]:
        """The step, and the state after it."""

    def vector(self, state: Any) -> PyTree:
        """A part of `state` that is shaped like the parameters."""

    def outlined(self, state: Any, leaf: Any) -> Any:
        """`state`, with `leaf` for each part whose structure follows their dtypes or shapes."""


class Solver(abc.ABC):
    """A `Method`, `auto`, source stepping or a training method. Each is a pytree of settings.

    An entry point calls the `for_...` method of its own use, which raises if the solver is unfit.
    """

    def for_minimizing(self) -> Self:
        """This solver, if it can run a solve to its end."""
        return self

    def for_training(self, on_batches: Callable[[Assembly], Trainer]) -> Trainer:
        """What `as_optax` runs. `on_batches` makes a trainer of three parts."""
        raise ValueError(
            "auto and source stepping plan a whole solve of one fixed objective, so they cannot "
            "follow a loss that changes with each batch. Use as_optax() or "
            "as_optax('quasi_newton')."
        )

    def for_roots(self) -> Self:
        """This solver, for a sum of squares whose minimum is expected to be zero."""
        return self

    def for_one_circuit(self) -> Self:
        """This solver, kept to one control and one objective, for `circuit.adjoint`."""
        return self

    @abc.abstractmethod
    def plan(self, objective: Objective, x: PyTree, limits: Limits) -> Plan:
        """Make the choices that depend on the problem. This runs once, as the solve is traced."""

    def analyser(self) -> Analyser | None:
        """How it analyses the objective's program; None if its plan does not depend on that."""
        return None

    def default_steps(self) -> int:
        """The default of `max_steps`."""
        return _DEFAULT_STEPS

    def matrix_limit(self) -> int:
        """The most bytes that a dense matrix may take."""
        return DENSE_MEMORY_LIMIT


@pytree_class
class Method(Assembly, Solver):
    """A control, an integrator and a stepper. Their numeric settings are its pytree leaves.

    Raises:
        TypeError: An argument is not the kind of part that its place calls for.
        ValueError: The parts cannot work together.
    """

    def for_training(self, on_batches: Callable[[Assembly], Trainer]) -> Trainer:
        return on_batches(self)

    def plan(self, objective: Objective, x: PyTree, limits: Limits) -> Schedule:
        return Schedule((self,))

    def default_steps(self) -> int:
        stepper = traits_of(self.stepper)
        # That is EATSS, or a fixed time step.
        first_order = Feature.ERROR in stepper.needs or not stepper.monotone
        return _FIRST_ORDER_STEPS if first_order else _DEFAULT_STEPS

    def matrix_limit(self) -> int:
        integrator, control = traits_of(self.integrator), traits_of(self.control)
        return integrator.memory_limit or control.memory_limit or super().matrix_limit()
