"""The states of `minibatch` and `kronecker`, which are a stored format, and their migration."""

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
# The fields that version 1 lacked. All but `array_steps` start as zeros.
ADDED_FIELDS = tuple(KroneckerState._field_defaults)


def first_array_steps(batch: tuple[int, ...], arrays: int, dtype: jnp.dtype) -> Array:
    zeros = jnp.zeros((*batch, arrays), dtype)
    return jnp.stack(ArraySteps(factor=zeros + 1, error=zeros, power=zeros), axis=-2)


def upgraded(state: TrainingState) -> TrainingState:
    """A `state` of version 1 in today's format, as if every step so far had been taken."""
    # Each field is made by a map over another, since Flax NNX wraps the arrays in its own classes.
    state = state._replace(
        version=jax.tree.map(lambda old: jnp.full_like(old, TRAINING_VERSION), state.version),
        average=filled_like(state.lead),
        tracked=jax.tree.map(lambda old: jnp.zeros_like(old, bool), state.version),
    )
    if isinstance(state, MinibatchState):
        return state
    arrays = len(jax.tree.leaves(state.lead))
    first = jax.tree.map(lambda old: first_array_steps(old.shape, arrays, old.dtype), state.error)
    return state._replace(array_steps=first)


class PickledMinibatchState:
    """What `pickle` finds under the names that version 1 had, so that loading upgrades a state."""

    def __new__(cls, *fields: Any) -> Any:
        return upgraded(MinibatchState(*fields))


class PickledKroneckerState:
    """The same for `kronecker`."""

    def __new__(cls, *fields: Any) -> Any:
        return upgraded(KroneckerState(*fields))
