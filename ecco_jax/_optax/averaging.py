"""The integrator of the training methods, and how it learns which of its steps were taken.

Other members of an optax chain, or the caller, may scale, drop or add to any update. So it keeps
two records of the recent past. The "lead" comes from the steps that it proposed, and the "average"
from the parameters that it was then given. If every step was taken, either one implies the other.
"""

import dataclasses

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ecco_jax._api.stored.training_state import TrainingState
from ecco_jax._numerics.settings import STATIC, pytree_class
from ecco_jax._numerics.tree import PyTree, dtype_of, where
from ecco_jax._optax.minibatch_parts import ASSUMED_STEPS, BACKTRACK_FACTOR

# A move within this many epsilons of the proposed one counts as taken. Otherwise a Δt too small to
# change large parameters would look like a freeze, and would never grow.
_MOVE_ROUNDING = 2


@pytree_class
class AveragedEuler:
    """The integrator: forward Euler steps with schedule-free averaging (Defazio et al., 2024).

    A fast iterate takes the steps, and a weighted Polyak average follows it. The parameters, where
    the gradients are taken, lie between the two.

    The steps depend only on the lead: the fast iterate less the average. If they followed the real
    moves, a later scale or decay would be fed back and compound.

    Attributes:
        window: The average covers about the last 1/`window` of the steps taken.
        interpolation: The parameters are the average plus this fraction of the lead.
    """

    window: int = dataclasses.field(default=4, metadata=STATIC)
    interpolation: float = dataclasses.field(default=0.1, metadata=STATIC)

    def newest_weight(self, count: Array) -> Array:
        """The weight of the fast iterate in the average, at step `count`."""
        return self.window / (count + self.window)

    def init(self, x: PyTree) -> PyTree:
        return optax.tree.zeros_like(x)

    def update(
        self, lead: PyTree, taken: PyTree, direction: PyTree, time_step: Array, count: Array
    ) -> PyTree:
        """The lead once the fast iterate has stepped along -`direction` and been averaged in.

        An entry that has `taken` none of its steps drops them. Otherwise they would pile up while
        it is frozen, and carry it too far once it is free.
        """
        lead = jax.tree.map(lambda share, u: where(share == 0, 0.0, u), taken, lead)
        stepped = optax.tree.add_scale(lead, -time_step, direction)
        return optax.tree.scale(1 - self.newest_weight(count), stepped)

    def step(self, lead: PyTree, direction: PyTree, time_step: Array, count: Array) -> PyTree:
        """The change of the parameters. It takes the new `lead`, so XLA need not keep the old."""
        direction_weight = self.interpolation * time_step
        lead_weight = (1 - self.interpolation) * self.window / count
        return jax.tree.map(lambda u, d: lead_weight * u - direction_weight * d, lead, direction)

    def backtrack(self, lead: PyTree) -> PyTree:
        """The change of the parameters that shortens the first step. `lead` is already short."""
        factor = (1 - 1 / BACKTRACK_FACTOR) * (self.window + self.interpolation)
        return optax.tree.scale(factor, lead)

    def _reach(self, count: Array) -> Array:
        """After step `count`, the parameters are this many leads from the average before it."""
        return self.interpolation + self.window / jnp.maximum(count, 1)

    def observe(self, x: PyTree, state: TrainingState) -> tuple[PyTree, PyTree]:
        """The share of each entry's recent steps that was taken, and the average with `x` in it.

        `x` are the parameters that follow `state`. The share is the real move over the proposed
        one, within [-1, 1]. It is 1 if `state` has not tracked the parameters before `x`.
        """
        reach = self._reach(state.steps.astype(dtype_of(x)))

        def leaf(x: Array, lead: Array, average: Array) -> tuple[Array, Array]:
            real, proposed = x - average, reach * lead
            rounding = _MOVE_ROUNDING * float(jnp.finfo(x.dtype).eps) * jnp.abs(x)
            differs = state.tracked & (jnp.abs(real - proposed) > rounding)
            measured = differs & (proposed != 0) & (state.steps >= ASSUMED_STEPS)
            within = jnp.clip(real, -jnp.abs(proposed), jnp.abs(proposed))
            # Dividing last makes XLA store the ratio, instead of working it out for each reader.
            ratio = where(measured, within, 1.0) / where(measured, proposed, 1.0)
            return ratio, x - self.interpolation / reach * where(differs, real, proposed)

        pairs = jax.tree.map(leaf, x, state.lead, state.average)
        ratio, average = jax.tree.transpose(jax.tree.structure(x), None, pairs)
        return jax.lax.stop_gradient(ratio), average

    def implied_average(self, x: PyTree, lead: PyTree, count: Array) -> PyTree:
        """The `average` for which `observe` finds that `x` has moved just as `lead` says."""
        return optax.tree.add_scale(x, -self._reach(count), lead)
