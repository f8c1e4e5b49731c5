"""The training method `minibatch`, and the update that `kronecker` shares with it."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ecco_jax._api.stored import training_state
from ecco_jax._api.stored.training_state import TrainingState
from ecco_jax._format import TRAINING_VERSION, from_records, to_records
from ecco_jax._machine.stopping import Limits
from ecco_jax._numerics.devices import filled_like
from ecco_jax._numerics.settings import check_range, pytree_class
from ecco_jax._numerics.tree import PyTree, dot, select, where
from ecco_jax._optax import rounding
from ecco_jax._optax.averaging import AveragedEuler
from ecco_jax._optax.batch import as_updates
from ecco_jax._optax.minibatch_parts import (
    BACKTRACK_FACTOR,
    EnergyBalance,
    EnergyBalanceState,
    EnergyTerms,
    RootMeanSquare,
    StepStatistics,
    TrainingControl,
    balance_weight,
    clip_outliers,
)
from ecco_jax._parts.assembly import Assembly
from ecco_jax._parts.protocols import Scalar
from ecco_jax._problem.layout import Layout
from ecco_jax._problem.objective import Objective
from ecco_jax._solvers.settings import factory
from ecco_jax._solvers.solver import BatchLoss, Solver, Trainer

# The loss is taken to have a rounding error of at least this many epsilons of the working dtype.
_LOSS_ROUNDING = 4
# A rejection multiplies the lead by this. Left as it was, it would make the next step much alike.
_LEAD_AFTER_REJECTION = 0.5


class Evidence(NamedTuple):
    """What one update knows before it chooses a direction.

    Attributes:
        grad: The gradient.
        taken: The share of each entry's recent steps that was taken. See `AveragedEuler.observe`.
        effective: The gradient times the `balance_weight` of `taken`.
        usable: Whether the state may learn from this batch.
        stepper: The stepper's state.
        steps: The count that this step will have.
    """

    grad: PyTree
    taken: PyTree
    effective: PyTree
    usable: Array
    stepper: EnergyBalanceState
    steps: Array


@pytree_class
class Minibatch(Solver):
    """See `ecco_jax.methods.minibatch`. It is its own `Trainer`."""

    name: ClassVar[str] = "minibatch"
    state_type: ClassVar[type[TrainingState]] = training_state.MinibatchState
    version: ClassVar[int] = TRAINING_VERSION
    control_field: ClassVar[str] = "mean_square"  # where `state_type` keeps the control's state

    control: TrainingControl
    integrator: AveragedEuler
    stepper: EnergyBalance

    def for_minimizing(self) -> NoReturn:
        raise ValueError(
            f"{self.name} is for noisy losses and has no stopping test. Train with "
            f"opt = ecco_jax.as_optax({self.name!r}), or minimise with method='auto'."
        )

    def for_training(self, on_batches: Callable[[Assembly], Trainer]) -> Trainer:
        return self

    def plan(self, objective: Objective, x: PyTree, limits: Limits) -> NoReturn:
        self.for_minimizing()

    def init(self, params: PyTree) -> TrainingState:
        x = Layout(params).to_working(params)
        pairs = zip(jax.tree.leaves(x), jax.tree.leaves(params), strict=True)
        state = self.state_type(
            version=jnp.int32(self.version),
            steps=jnp.int32(0),
            **_stepper_fields(self.stepper.init(x)),
            **{self.control_field: to_records(self.control.init(x))},
            lead=self.integrator.init(x),
            remainder=tuple(jnp.zeros_like(wide) for wide, leaf in pairs if rounding.is_half(leaf)),
        )
        # The fields that version 2 added start just as they do in a migrated state.
        return training_state.upgraded(state)

    def update(
        self, updates: PyTree, state: TrainingState, params: PyTree, loss: BatchLoss | None
    ) -> tuple[PyTree, TrainingState]:
        """One step, checked against the `loss` if there is one."""
        value = None if loss is None else loss.value
        step, new, seen = _propose(self, updates, state, params, value)
        if loss is not None:
            step, new = _check(self, loss, params, step, seen, state, new)
        return as_updates(step, updates), new

    def precondition(self, state: Any, seen: Evidence) -> tuple[PyTree, Array, PyTree]:
        """Z⁻¹g, each array's power, and the control's new state."""
        clipped = clip_outliers(seen.grad, seen.taken, seen.stepper.statistics)
        direction, capacitors = self.control.precondition(
            from_records(state.capacitors), clipped, seen.stepper, seen.steps, seen.usable
        )
        return direction, _dots(seen.effective, direction), capacitors

    def adapt_arrays(self, state: Any, seen: Evidence, terms: EnergyTerms, error: Array) -> Any:
        """Adapt each array's factor on Δt. `minibatch` has none, since it does worse with them."""
        return state

    def vector(self, state: TrainingState) -> PyTree:
        return state.lead

    def outlined(self, state: Any, leaf: Any) -> Any:
        return state._replace(remainder=leaf)


def _stepper_state(state: TrainingState) -> EnergyBalanceState:
    statistics = StepStatistics._make(state.balance)
    return EnergyBalanceState(time_step=state.time_step, error=state.error, statistics=statistics)


def _stepper_fields(stepper: EnergyBalanceState) -> dict[str, Any]:
    """The inverse of `_stepper_state`, as fields of a `TrainingState`."""
    balance = jnp.stack(stepper.statistics)
    return {"time_step": stepper.time_step, "error": stepper.error, "balance": balance}


@jax.jit(inline=True)
def _propose(
    method: Minibatch, updates: PyTree, state: TrainingState, params: PyTree, value: Array | None
) -> tuple[PyTree, TrainingState, Evidence]:
    """The step, the state after it, and what was known of the batch.

    A batch is not usable if its gradient or loss is not finite, and then nothing changes; or if it
    shows that the first step was too long, and then that step is shortened.
    """
    integrator = method.integrator
    stepper_state = _stepper_state(state)
    time_step = stepper_state.time_step
    steps = optax.safe_increment(state.steps)
    count = steps.astype(time_step.dtype)
    weight = integrator.newest_weight(count)
    grad = _like_lead(updates, state)

    if params is None:
        # The average is unknown. Zeros made from the gradient keep its array sharded.
        taken, average = optax.tree.ones_like(grad), filled_like(grad)
    else:
        taken, average = integrator.observe(_like_lead(params, state), state)
    effective = jax.tree.map(lambda share, g: balance_weight(share) * g, taken, grad)

    # A NaN or an infinity anywhere in the gradient shows in this sum, which saves a pass over it.
    slopes = _dots(effective, state.lead)
    slope = slopes.sum()
    usable = jnp.isfinite(slope if value is None else slope + value)
    # With no loss to check the first step, the second gradient is the first evidence about it.
    first_weight = integrator.newest_weight(jnp.ones_like(count))
    backtrack = method.stepper.first_step_too_long(stepper_state, slope, first_weight)
    backtrack &= (state.steps == 1) & (value is None)
    usable &= ~backtrack
    shrink = where(backtrack, BACKTRACK_FACTOR, jnp.ones_like(count))

    seen = Evidence(
        grad=grad,
        taken=taken,
        effective=effective,
        stepper=stepper_state,
        usable=usable,
        steps=steps,
    )
    direction, powers, capacitors = method.precondition(state, seen)
    average = select(usable, average, state.average)
    # The average reads the old lead and parameters. Adding zeros made from it puts it before their
    # updates, so that XLA need not copy them.
    lead = optax.tree.add(state.lead, filled_like(average))
    lead = integrator.update(lead, taken, direction, time_step, count)
    lead = select(usable, lead, optax.tree.scale(shrink, state.lead))
    step = integrator.step(lead, direction, time_step, count)
    step = select(usable, step, integrator.backtrack(lead))
    if params is None:
        remainder = rounding.sharded_like(state.remainder, updates)
    else:
        step, remainder = rounding.compensate(step, state.remainder, params)
    no_step = optax.tree.zeros_like(step), state.remainder
    step, remainder = select(usable | backtrack, (step, remainder), no_step)
    if params is not None:
        average = rounding.add(average, optax.tree.sub(state.remainder, remainder), params)

    total = EnergyTerms(slope=slope, power=powers.sum())
    adapted = method.stepper.update(stepper_state, total, count, weight, checked=value is not None)
    state = method.adapt_arrays(state, seen, EnergyTerms(slope=slopes, power=powers), adapted.error)
    shrunk = stepper_state._replace(time_step=shrink * time_step)
    steps, stepper_state = select(usable, (steps, adapted), (state.steps, shrunk))
    new = state._replace(
        steps=steps,
        **_stepper_fields(stepper_state),
        **{method.control_field: to_records(capacitors)},
        lead=lead,
        remainder=remainder,
        average=average,
        tracked=(params is not None) & (usable | state.tracked),
    )
    return step, new, seen


def _like_lead(tree: PyTree, state: TrainingState) -> PyTree:
    return optax.tree.cast_like(Layout(tree).to_working(tree), state.lead)


def _dots(a: PyTree, b: PyTree) -> Array:
    """The inner product of each pair of leaves."""
    return jnp.stack(jax.tree.leaves(jax.tree.map(dot, a, b)))


def _check(
    method: Minibatch,
    loss: BatchLoss,
    params: PyTree,
    step: PyTree,
    seen: Evidence,
    old: TrainingState,
    new: TrainingState,
) -> tuple[PyTree, TrainingState]:
    """Evaluate the batch's loss at the end of `step`, and accept or reject it."""
    problem = loss.problem
    dtype = new.time_step.dtype
    x, count = problem.layout.to_working(params), new.steps.astype(dtype)
    end = optax.tree.add(x, step)
    working_eps = _LOSS_ROUNDING * float(jnp.finfo(dtype).eps)
    eps = max(float(jnp.finfo(problem.value_dtype).eps), working_eps)
    accept, stepper_state = method.stepper.check_step(
        _stepper_state(new),
        change=(problem.call(end, problem.constants)[0] - loss.value).astype(dtype),
        predicted=dot(loss.grad, step),
        noise=(eps * jnp.abs(loss.value)).astype(dtype),
        count=count,
    )
    rejected = seen.usable & ~accept
    lead = optax.tree.scale(_LEAD_AFTER_REJECTION, new.lead)
    # A rejection must neither look like a step that the caller dropped, nor hide those that were.
    average = method.integrator.implied_average(x, optax.tree.mul(seen.taken, lead), count)
    return select(rejected, optax.tree.zeros_like(step), step), new._replace(
        **_stepper_fields(select(seen.usable, stepper_state, _stepper_state(old))),
        lead=select(rejected, lead, new.lead),
        average=select(rejected, average, new.average),
        remainder=select(rejected, old.remainder, new.remainder),
    )


@factory()
def minibatch(*, tolerance: Scalar = 0.3, initial_time_step: Scalar | None = None) -> Minibatch:
    """The default of `as_optax`, for noisy losses. It is not a method for `minimize`.

    It scales the gradient as RMSProp does, averages the iterates as schedule-free optimisers do
    (Defazio et al., 2024), and adapts its own learning rate, the time step Δt.

    Args:
        tolerance: In [0, 1). Δt grows while the error estimate is below this, and falls otherwise.
        initial_time_step: The first Δt, in the units of the parameters. By default a hundredth of
            their root mean square, kept within [1e-6, 1e-3], or 1e-4 if they are all zero.
    """
    check_range("tolerance", tolerance, 0, 1, "[)")
    if initial_time_step is not None:
        check_range("initial_time_step", initial_time_step, 0)
    stepper = EnergyBalance(tolerance=tolerance, initial_time_step=initial_time_step)
    return Minibatch(control=RootMeanSquare(), integrator=AveragedEuler(), stepper=stepper)
