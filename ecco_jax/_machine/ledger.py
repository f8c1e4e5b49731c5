"""The account of gain against work, which says when to ask for a verdict."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ecco_jax import _format
from ecco_jax._machine.noise import CLEARLY
from ecco_jax._numerics.tree import PyTree, clip, sums
from ecco_jax._problem.objective import Point, Precision

# The first audit comes after this much work, and each later one after half as much again. A period
# has at least the second number of steps.
_FIRST_AUDIT, _LEAST_STEPS = 400, 6
# A solve creeps if a period gains less than this share of f,
_WORTHWHILE = 3e-4
# and more than this share of what the one before did, so that no end is in sight.
_CONVERGING = 0.2
# A smooth f may yet leave a plateau, so it is held to that only after this much work. By then one
# with kinks is held to ten times that.
_LONG = 30_000
# Where f dwindles to zero every gain is a fair share of it. After that much work, a period must
# also gain this share of the whole descent, or more in float32.
_DWINDLED = 1e-7


@_format.stored_as(_format.Ledger)
class Ledger(NamedTuple):
    """What the default stopping test remembers. Work counts evaluations and products.

    Attributes:
        request: The verdict that is wanted next, or 0. See `stopping`.
        due: The work after which a lack of gain is suspicious.
        audit: The work at which the next audit comes; 0 in a ledger that is yet to be opened.
        steps: The steps since the last one.
        descent: The gain of the whole solve.
        recent: The gain since it was last clear of the noise.
        last: The gain of the latest step.
        since: The gain since the last verdict.
        hope: The largest gain that the method's model has forecast in that time.
        period: The gain since the last audit.
        before: The gain between the last two.
        scatter: How far f has lately strayed from what its gradient says.
        grain: How much rounding could change f at the start.
        cause: What lay behind the last verdict; see `Cause.of`.
    """

    request: Array
    due: Array
    audit: Array
    steps: Array
    descent: Array
    recent: Array
    last: Array
    since: Array
    hope: Array
    period: Array
    before: Array
    scatter: Array
    grain: Array
    cause: Array

    def credited(self, gain: Array, level: Array, due: Array) -> "Ledger":
        """The ledger after a step, where the noise is `level`. A clear gain sets a new `due`."""
        recent = self.recent + gain
        clear = recent > CLEARLY * jnp.maximum(level, self.scatter)
        return self._replace(
            due=jnp.where(clear, due, self.due),
            last=jnp.where(gain > 0, gain, self.last),
            steps=self.steps + (gain != 0).astype(jnp.int32),
            descent=self.descent + gain,
            recent=jnp.where(clear, 0, recent),
            since=self.since + gain,
            period=self.period + gain,
            scatter=jnp.where(clear, 0, self.scatter),
        )

    def worthwhile(
        self, value: Array, negligible: Array, work: Array, smooth: Array | bool
    ) -> Array:
        """The least gain that pays for a period, where f is `value` after this much `work`."""
        height, effort = jnp.abs(value), jnp.square(work.astype(value.dtype) / _LONG)
        share = _WORTHWHILE * jnp.where(
            smooth, jnp.minimum(effort, 1), clip(10 * jnp.sqrt(effort), 1.0, 100.0)
        )
        least = max(_DWINDLED, 100 * float(jnp.finfo(value.dtype).eps)) * effort
        dwindled = jnp.minimum(least * jnp.minimum(self.descent, 1), 3 * height) + negligible
        return jnp.maximum(
            share * jnp.minimum(height, self.descent), jnp.minimum(dwindled, 1e-5 * self.descent)
        )

    def audited(self, worthwhile: Array, work: Array) -> tuple["Ledger", Array, Array]:
        """The ledger after an audit, if it is time for one; and what that found.

        The second result says that no end is in sight, and the third that the solve creeps too.
        """
        now = (work >= self.audit) & (self.steps >= _LEAST_STEPS)
        endless = now & ((self.period > _CONVERGING * self.before) | (self.period <= 0))
        ledger = self._replace(
            # The sum may overflow.
            audit=jnp.where(now, jnp.maximum(work + (work >> 1), work), self.audit),
            steps=jnp.where(now, 0, self.steps),
            period=jnp.where(now, 0, self.period),
            before=jnp.where(now, self.period, self.before),
        )
        return ledger, endless, endless & (self.period < worthwhile)


def open_ledger(precision: Precision, point: Point, work: Array, request: Array) -> Ledger:
    """The ledger of a solve that starts at `point`."""
    (grain,) = sums(precision.rounding(point))
    zero = jnp.zeros_like(grain)
    grain += precision.value * jnp.abs(point.value).astype(zero.dtype)
    none = jnp.zeros_like(work)
    return Ledger(
        request, work, work + _FIRST_AUDIT, none, *(zero,) * 6, zero + jnp.inf, zero, grain, none
    )


def cause_in(memory: PyTree) -> Array | int:
    """The cause in the ledger that a plan's `memory` holds."""
    nodes = jax.tree.leaves(memory, is_leaf=lambda node: isinstance(node, Ledger))
    return next((node.cause for node in nodes if isinstance(node, Ledger)), 0)
