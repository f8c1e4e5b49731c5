"""A time step that follows a schedule."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from ecco_jax._numerics.checks import check_range
from ecco_jax._numerics.classes import STATIC, pytree_class
from ecco_jax._numerics.tree import dtype_of
from ecco_jax._parts.protocols import Decision, Flow, Scalar, Stepper, Trial
from ecco_jax._parts.traits import Traits


@pytree_class
class Fixed:
    """The state counts steps."""

    traits: ClassVar = Traits(name="steppers.fixed", monotone=False)
    monotone: ClassVar = False  # For a user's stepper that wraps this one, and passes it on.
    scale: Scalar
    schedule: Callable[[Array], Scalar] | None = dataclasses.field(metadata=STATIC)

    def _at(self, count: Array, dtype: jnp.dtype) -> Array:
        return jnp.asarray(self.scale if self.schedule is None else self.schedule(count), dtype)

    def init(self, flow: Flow) -> tuple[Array, Array]:
        return self._at(jnp.int32(0), dtype_of(flow.point.x)), jnp.int32(0)

    def judge(self, state: Array, trial: Trial) -> Decision:
        return Decision(jnp.array(True), self._at(state + 1, trial.time_step.dtype), state + 1)


def fixed(time_step: Scalar | Callable[[Array], Scalar]) -> Stepper:
    """Accept every step.

    Args:
        time_step: Δt > 0, or a schedule that maps the number of steps taken to Δt.
    """
    if callable(time_step):
        return Fixed(1.0, time_step)
    check_range("time_step", time_step, 0)
    return Fixed(time_step, None)
