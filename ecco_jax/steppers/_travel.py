"""The steppers of the structured steps, which start near Newton's method and back off at need."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from ecco_jax import _format
from ecco_jax._numerics.classes import STATIC, pytree_class
from ecco_jax._numerics.tree import PyTree, largest, select, typical_size, where
from ecco_jax._parts.protocols import Decision, Flow, Trial
from ecco_jax._parts.traits import Feature, Traits
from ecco_jax.steppers._rules import bounded

_GROWTH = 16
# A model that is right to within this earns the square of the usual growth.
_SURE = 0.02
# Δt stays within this multiple of the travel time, so that some damping is left for new directions.
_MOST_LEAD = 1e6


@_format.stored_as(_format.Stride)
class Stride(NamedTuple):
    """What the next rejection divides the step by, the most that the next success multiplies Δt by,
    and the `Forecast.travel` of the latest step that could be formed."""

    shrink: Array
    growth: Array
    travel: Array


@pytree_class
class TravelRatio:
    """`model_ratio`, but a poor step is answered by a shorter *step*, not just a shorter Δt.

    Once Δt is far above the step's travel time, halving it changes nothing, and `model_ratio` would
    spend many trials to come down. Adding (k - 1) / travel to 1/Δt makes the step k times shorter
    at once. So Δt can start high, and an easy problem takes Newton's steps from the first.

    All of it is elementwise, so that separate blocks can each have their own. The first Δt is
    `boldness` times a cautious one. A sum of squares has no pole to leap, and need not be `wary`.
    """

    boldness: float = dataclasses.field(metadata=STATIC)
    wary: bool = dataclasses.field(default=False, metadata=STATIC)

    @property
    def traits(self) -> Traits:
        return Traits(needs=(Feature.MODEL,), wary=self.wary)

    def init(self, flow: Flow) -> tuple[Array, Stride]:
        # Even with no curvature, a step of this Δt changes no variable by over 30% of its size.
        z = flow.apply(optax.tree.ones_like(flow.point.x))
        speed = largest(lambda z, g: jnp.sqrt(z) * jnp.abs(g), z, flow.point.grad)
        cautious = bounded(0.3 * typical_size(flow.point.x)[1] / speed)
        stride = Stride(jnp.full_like(cautious, 2), jnp.full_like(cautious, _GROWTH), cautious)
        return bounded(self.boldness * cautious), stride

    def judge(self, state: Stride, trial: Trial) -> Decision:
        predicted, travel, mended = trial.predicted
        allowance = trial.resolution + jnp.finfo(trial.time_step.dtype).tiny
        ratio = (allowance - trial.change) / (allowance - predicted)
        accept = trial.valid & (ratio > 1e-4) & (trial.change <= allowance)
        formed = travel > 0
        travel = jnp.minimum(jnp.where(formed, travel, state.travel), trial.time_step)
        most = jnp.where(jnp.abs(1 - ratio) < _SURE, state.growth**2, state.growth)
        earned = jnp.maximum(1 / most, 1 - (2 * jnp.minimum(ratio, 1) - 1) ** 3)
        refused = jnp.where(trial.valid, state.shrink, jnp.maximum(state.shrink, 4))
        divisor = jnp.where(accept, earned, refused)
        shorter = travel / (travel / trial.time_step + divisor - 1)
        longer = jnp.minimum(trial.time_step / divisor, where(formed, _MOST_LEAD * travel, jnp.inf))
        onward = Stride(
            where(accept, 2.0, jnp.minimum(2 * state.shrink, 1024)),
            where(accept, jnp.minimum(1.5 * state.growth, _GROWTH), 2.0),
            travel,
        )
        time_step = bounded(jnp.where(divisor > 1, shorter, longer))
        search = time_step, onward
        if mended is not False:
            search = select(mended, (trial.time_step, state), search)
        return Decision(accept, *search, jnp.abs(1 - ratio))


@pytree_class
class Overseer:
    """For an integrator that has judged each of its blocks itself: it checks only that f fell.

    Its Δt steers nothing. It repeats `Forecast.travel`, for the history.
    """

    traits: ClassVar = Traits(needs=(Feature.MODEL,))

    def init(self, flow: Flow) -> tuple[Array, PyTree]:
        return TravelRatio(1).init(flow)[0], ()

    def judge(self, state: PyTree, trial: Trial) -> Decision:
        predicted, time_step, _ = trial.predicted
        allowance = trial.resolution + jnp.finfo(trial.time_step.dtype).tiny
        accept = trial.valid & (trial.change <= allowance)
        error = jnp.abs(1 - (allowance - trial.change) / (allowance - predicted))
        return Decision(
            accept, bounded(jnp.where(accept, time_step, trial.time_step / 4)), (), error
        )
