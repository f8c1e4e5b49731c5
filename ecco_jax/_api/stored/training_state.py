"""The states of `minibatch` and `kronecker`, which are a stored format, and their migration."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ecco_jax._format import TRAINING_VERSION
from ecco_jax._numerics.devices import filled_like
from ecco_jax._numerics.tree import PyTree


class MinibatchState(NamedTuple):
    """The state of `as_optax("minibatch")`. Its fields are a stored format.

    Attributes:
        version: The format of this state.
        steps: Updates so far, without those that had a non-finite gradient or loss.
        time_step: Δt of the next update, which acts as the learning rate.
        error: The error estimate from which Δt is adapted.
        balance: The fields of `StepStatistics`, stacked, since each array adds to a call's cost.
        mean_square: The control's state: the running mean of the squared gradient.
        lead: The integrator's state: the fast iterate less the average. See `AveragedEuler`.
        remainder: For each half-precision leaf, the part of past steps that was lost to rounding.
        average: The running average of the parameters that `update` was given, less `remainder`.
        tracked: Whether `average` is known, which it is once an update has had the parameters.
    """

    version: Array
    steps: Array
    time_step: Array
    error: Array
    balance: Array
    mean_square: PyTree
    lead: PyTree
    remainder: tuple[Array, ...]
    # A field with a default is missing from version 1.
    average: PyTree = None
    tracked: Any = None

    @property
    def capacitors(self) -> PyTree:
        """The control's state, under the name that `KroneckerState` has for it."""
        return self.mean_square


class KroneckerState(NamedTuple):
    """The state of `as_optax("kronecker")`: as `MinibatchState`, but for these.

    Attributes:
        capacitors: The control's state.
        array_steps: The fields of `ArraySteps`, stacked.
    """

    version: Array
    steps: Array
    time_step: Array
    error: Array
    balance: Array
    capacitors: PyTree
    lead: PyTree
    remainder: tuple[Array, ...]
    average: PyTree = None
    tracked: Any = None
    array_steps: Any = None


class ArraySteps(NamedTuple):
    """For each trained array: a factor on Δt, and its own error estimate and recent power."""

    factor: Array
    error: Array
    power: Array


TrainingState = MinibatchState | KroneckerState


def map_states(function: Callable[[TrainingState], Any], tree: PyTree) -> PyTree:
    """`tree`, with `function` of each training state in it."""

    def is_state(node: object) -> bool:
        return isinstance(node, TrainingState)

    return jax.tree.map(lambda n: function(n) if is_state(n) else n, tree, is_leaf=is_state)


def as_version_1(state: TrainingState) -> TrainingState:
    """`state`, without the arrays that version 1 lacked."""
    return state._replace(**state._field_defaults)


def upgraded(state: TrainingState) -> TrainingState:
    """`state` in today's format. The new fields say that every step so far was taken."""
    if state.tracked is not None:
        return state
    # Each field is made by a map over another, since Flax NNX wraps the arrays in its own classes.
    state = state._replace(
        version=jax.tree.map(lambda old: jnp.full_like(old, TRAINING_VERSION), state.version),
        average=filled_like(state.lead),
        tracked=jax.tree.map(lambda old: jnp.zeros_like(old, bool), state.version),
    )
    if isinstance(state, MinibatchState):
        return state

    def array_steps(error: Array) -> Array:
        zeros = jnp.zeros((*error.shape, len(jax.tree.leaves(state.lead))), error.dtype)
        return jnp.stack(ArraySteps(factor=zeros + 1, error=zeros, power=zeros), axis=-2)

    return state._replace(array_steps=jax.tree.map(array_steps, state.error))


class PickledMinibatchState:
    """What `pickle` finds under the names that version 1 had, so that loading upgrades a state."""

    def __new__(cls, *fields: Any) -> Any:
        return upgraded(MinibatchState(*fields))


class PickledKroneckerState:
    """The same for `kronecker`."""

    def __new__(cls, *fields: Any) -> Any:
        return upgraded(KroneckerState(*fields))
