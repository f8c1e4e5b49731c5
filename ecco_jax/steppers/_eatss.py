"""The paper's error-aware time step search."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ecco_jax import _format
from ecco_jax._numerics.classes import STATIC, pytree_class
from ecco_jax._numerics.tree import (
    PyTree,
    dot,
    max_abs,
)
from ecco_jax._parts.protocols import Decision, Flow, Scalar, Trial
from ecco_jax._parts.traits import Feature, Traits
from ecco_jax.steppers._rules import bounded, decreases

_MAX_GROWTHS = 100


def _crossing_time(flow: Flow, velocity: PyTree) -> Array:
    """The time in which x moves by its own size, or by 1 if that is more."""
    return bounded(jnp.maximum(max_abs(flow.point.x), 1) / max_abs(velocity))


@_format.stored_as(_format.Search)
class Search(NamedTuple):
    growths: Array
    shrinking: Array


@pytree_class
class Eatss:
    eta: Scalar
    alpha: Scalar
    beta: Scalar
    c: Scalar
    max_time_step: Scalar
    restarts: bool = dataclasses.field(metadata=STATIC)

    @property
    def traits(self) -> Traits:
        needs = (Feature.ERROR,)
        return Traits(name="steppers.eatss", needs=needs, wary=True, restarts=self.restarts)

    def init(self, flow: Flow) -> tuple[Array, Search]:
        point, velocity = flow.point, flow.velocity()
        passive = -2 * dot(point.x, point.grad) / dot(point.grad, velocity)
        usable = (passive > 0) & jnp.isfinite(passive)
        time_step = jnp.where(usable, passive, _crossing_time(flow, velocity))
        return jnp.minimum(time_step, self.max_time_step), Search(jnp.int32(0), jnp.array(False))

    def judge(self, state: Search, trial: Trial) -> Decision:
        assert trial.error is not None
        passes = decreases(trial, self.c) & (trial.error <= self.eta)
        longer = jnp.minimum(self.beta * trial.time_step, self.max_time_step)
        may_grow = ~state.shrinking & (state.growths < _MAX_GROWTHS) & (longer > trial.time_step)
        accept = passes & ~may_grow
        retry = bounded(jnp.where(passes, longer, self.alpha * trial.time_step))
        # A step that is lost in the rounding of x does not count against the limit on growth.
        growths = state.growths + (passes & (trial.slope != 0)).astype(jnp.int32)
        state = Search(jnp.where(accept, 0, growths), ~passes)
        return Decision(accept, jnp.where(accept, trial.time_step, retry), state)
