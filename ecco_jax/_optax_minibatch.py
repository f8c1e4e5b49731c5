"""`minibatch` as an optax update."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ecco_jax._layout import Layout
from ecco_jax._minibatch import Balance, Minibatch, Pace, tamed
from ecco_jax._optax_batch import BatchLoss, as_updates, batch_loss
from ecco_jax._tree import PyTree, dot, select

# Raise it whenever the arrays in the state, or their meaning, change.
FORMAT_VERSION = 1


class MinibatchState(NamedTuple):
    """The state of `as_optax("minibatch")`.

    Attributes:
        version: The format of this state.
        steps: Updates so far, without those that had a non-finite gradient or loss.
        time_step: Δt of the next update.
        error: The error estimate that Δt is steered by.
        balance: The rest of the stepper's state.
        mean_square: The control's state.
        lead: The integrator's state.
        remainder: For each half-precision leaf, the movement that rounding has held back.
    """

    version: Array
    steps: Array
    time_step: Array
    error: Array
    balance: Balance
    mean_square: PyTree
    lead: PyTree
    remainder: tuple[Array, ...]


def _is_narrow(leaf: Array) -> bool:
    return jnp.finfo(leaf.dtype).bits < 32


def init(method: Minibatch, params: PyTree) -> MinibatchState:
    """The state before any update."""
    x = Layout(params).to_working(params)
    pairs = zip(jax.tree.leaves(x), jax.tree.leaves(params), strict=True)
    return MinibatchState(
        *(jnp.int32(FORMAT_VERSION), jnp.int32(0), *method.stepper.init(x)),
        method.control.init(x),
        method.integrator.init(x),
        tuple(jnp.zeros_like(working) for working, leaf in pairs if _is_narrow(leaf)),
    )


def update(
    method: Minibatch,
    updates: PyTree,
    state: MinibatchState,
    params: PyTree,
    extras: dict[str, Any],
) -> tuple[PyTree, MinibatchState]:
    """One step, checked against the loss if `extras` has a `value_fn`."""
    checked = extras.get("value_fn") is not None
    step, new, usable = _propose(method, updates, state, params, checked)
    moved = usable
    if checked:
        loss = batch_loss(params, extras)
        accept, new, finite = _check(method, loss, params, step, state, new)
        usable &= finite
        moved = usable & accept
    return _commit(updates, step, moved, state, new, usable)


def _count(state: MinibatchState) -> Array:
    return state.steps.astype(state.time_step.dtype)


@jax.jit(static_argnums=4, inline=True)
def _propose(
    method: Minibatch, updates: PyTree, state: MinibatchState, params: PyTree, checked: bool
) -> tuple[PyTree, MinibatchState, Array]:
    """The step, the state after it, and whether the gradient was finite."""
    state = state._replace(steps=optax.safe_increment(state.steps))
    pace, count = Pace(state.time_step, state.error, state.balance), _count(state)
    grad = optax.tree.cast_like(Layout(updates).to_working(updates), state.lead)
    grad = tamed(grad, pace.balance.power)
    # A NaN anywhere in the gradient shows in this sum, which saves a pass.
    drain = dot(grad, state.lead)
    mean_square = method.control.update(state.mean_square, grad, count)
    direction = method.control.apply(mean_square, grad, pace.balance.power)
    step, lead = method.integrator.propose(state.lead, direction, pace.time_step, count)
    power = dot(grad, direction)
    pace = method.stepper.steer(pace, power, drain, count, checked)
    step, remainder = _representable(step, state.remainder, params)
    new = state._replace(**pace._asdict(), mean_square=mean_square, lead=lead, remainder=remainder)
    return step, new, jnp.isfinite(drain)


def _representable(
    step: PyTree, remainder: tuple[Array, ...], params: PyTree
) -> tuple[PyTree, tuple[Array, ...]]:
    """Save up steps too small for a half-precision leaf until they move it."""
    if params is None or not remainder:
        return step, remainder
    saved, left = iter(remainder), []

    def round_leaf(wanted: Array, leaf: Array) -> Array:
        if not _is_narrow(leaf):
            return wanted
        info, x, wanted = jnp.finfo(leaf.dtype), leaf.astype(wanted.dtype), wanted + next(saved)
        # XLA may drop a cast there and back; it must keep this.
        made = jax.lax.reduce_precision(x + wanted, info.nexp, info.nmant) - x
        left.append(wanted - made)
        return made

    return jax.tree.map(round_leaf, step, params), tuple(left)


def _check(
    method: Minibatch,
    loss: BatchLoss,
    params: PyTree,
    step: PyTree,
    old: MinibatchState,
    new: MinibatchState,
) -> tuple[Array, MinibatchState, Array]:
    """Whether the step passes on its own batch, the state after that, and whether it could tell."""
    problem, dtype = loss.problem, new.time_step.dtype
    end = optax.tree.add(problem.layout.to_working(params), step)
    change = (problem.call(end, problem.constants)[0] - loss.value).astype(dtype)
    eps = max(float(jnp.finfo(problem.value_dtype).eps), 4 * float(jnp.finfo(dtype).eps))
    noise, slope = (eps * jnp.abs(loss.value)).astype(dtype), dot(loss.grad, step)
    pace = Pace(new.time_step, new.error, new.balance)
    accept, pace = method.stepper.judge(pace, change, slope, noise, _count(new))
    # After a rejection the fast node falls back half way, since the next step would be like it.
    lead = select(accept, new.lead, optax.tree.scale(0.5, new.lead))
    remainder = select(accept, new.remainder, old.remainder)
    new = new._replace(**pace._asdict(), lead=lead, remainder=remainder)
    return accept, new, jnp.isfinite(loss.value) & jnp.isfinite(slope)


@jax.jit(inline=True)
def _commit(
    updates: PyTree,
    step: PyTree,
    moved: Array,
    old: MinibatchState,
    new: MinibatchState,
    usable: Array,
) -> tuple[PyTree, MinibatchState]:
    step = select(moved, step, optax.tree.zeros_like(step))
    return as_updates(step, updates), select(usable, new, old)
