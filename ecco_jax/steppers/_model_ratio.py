"""A time step steered by the actual over the predicted decrease of f."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ecco_jax import _format
from ecco_jax._numerics.classes import pytree_class
from ecco_jax._numerics.tree import largest, typical_size, where
from ecco_jax._parts.protocols import Decision, Flow, Stepper, Trial
from ecco_jax._parts.traits import Feature, Traits
from ecco_jax.steppers._rules import bounded

_GROWTH = 16
# Newton's step gains half of what its slope promises. One that gains under this share overshoots.
_RINGING = 0.3


@_format.stored_as(_format.Caution)
class Caution(NamedTuple):
    """What the next rejection divides Δt by, and the most that the next success multiplies it."""

    shrink: Array
    growth: Array


@pytree_class
class ModelRatio:
    traits: ClassVar = Traits(name="steppers.model_ratio", needs=(Feature.MODEL,), wary=True)

    def init(self, flow: Flow) -> tuple[Array, Caution]:
        # Even with no curvature, the first step changes no variable by more than 30%.
        sizes, _ = typical_size(flow.point.x)
        time_step = bounded(
            0.3 / largest(lambda v, size: jnp.abs(v) / size, flow.velocity(), sizes)
        )
        return time_step, Caution(jnp.full_like(time_step, 2), jnp.full_like(time_step, _GROWTH))

    def judge(self, state: Caution, trial: Trial) -> Decision:
        assert trial.predicted is not None
        # A step too short to resolve gets ρ near 1, so that Δt grows.
        allowance = trial.resolution + jnp.finfo(trial.time_step.dtype).tiny
        ratio = (allowance - trial.change) / (allowance - trial.predicted)
        accept = trial.valid & (ratio > 1e-4) & (trial.change <= allowance)
        earned = jnp.maximum(1 / state.growth, 1 - (2 * jnp.minimum(ratio, 1) - 1) ** 3)
        # With θ < 1 a long step overshoots by design, and at θ = ½ it rings for ever.
        earned = jnp.where(trial.predicted > _RINGING * trial.slope, jnp.maximum(earned, 2), earned)
        refused = jnp.where(trial.valid, state.shrink, jnp.maximum(state.shrink, 4))
        time_step = bounded(trial.time_step / jnp.where(accept, earned, refused))
        # In a curved valley, full growth straight after a rejection only earns the next one.
        state = Caution(
            where(accept, 2.0, jnp.minimum(2 * state.shrink, 1024)),
            where(accept, jnp.minimum(1.5 * state.growth, _GROWTH), 2.0),
        )
        return Decision(accept, time_step, state, jnp.abs(1 - ratio))


def model_ratio() -> Stepper:
    """Steer an implicit step by ρ, the actual over the predicted decrease of f.

    |1 - ρ| is the step's relative truncation error. A step with ρ > 1e-4 is accepted, and Δt is
    divided by max(1/G, 1 - (2 min(ρ, 1) - 1)³). G is 2 after a rejection, and grows by half
    with each accepted step up to 16. Rejections in a row divide Δt by 2, 4, 8, …; a step that
    could not be formed divides it by at least 4.
    """
    return ModelRatio()
