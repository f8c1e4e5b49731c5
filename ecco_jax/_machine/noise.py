"""The noise of f, and how it is measured."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ecco_jax._numerics.tree import PyTree, clip
from ecco_jax._problem.objective import Precision

# A change of f counts once it is this many times the noise.
CLEARLY = 4
# Where f tends to zero with no end to the way, as exp(-x) does, this share of its start is nothing.
_VANISHED = 1e-62


class Probe(NamedTuple):
    """What one evaluation at x + s showed.

    Attributes:
        step: s, as it was rounded.
        turn: y, the change of the gradient.
        change: The change of f; infinite if anything there is not finite.
        slope: gᵀs.
        bend: sᵀy.
    """

    step: PyTree
    turn: PyTree
    change: Array
    slope: Array
    bend: Array

    @property
    def defect(self) -> Array:
        """How far the change of f is from what the slopes at both ends make it."""
        return self.change - (self.slope + self.bend / 2)


class Noise(NamedTuple):
    """What is known of the noise at one point.

    Attributes:
        rounding: One rounding of f itself.
        least: The same without any offset that f may have; see `of`.
        grain: How much rounding x changes f.
        scatter: How far f was seen to stray from what its gradient says.
        most: The most scatter that is believed. More is a wrong gradient, or a feature of f.
    """

    rounding: Array
    least: Array
    grain: Array
    scatter: Array
    most: Array

    @classmethod
    def of(cls, precision: Precision, value: Array, descent: Array, negligible: Array) -> "Noise":
        """What is known without a probe, where f has fallen by `descent` to `value`.

        A constant added to f hides its changes, but not from the gradient. So `least` rests on the
        descent where that is far below |f|, and 1e6 + (x - 1)² is solved in float32.
        """
        eps, height = precision.value, jnp.abs(value).astype(descent.dtype)
        floor = vanished(negligible)
        least = eps * clip(30 * descent, eps**0.5 * height, height)
        most = jnp.maximum(1e-2 * height, jnp.minimum(height, 1e-6 * descent))
        # Terms that cancel can leave exactly nothing.
        most, zero = jnp.where(height == 0, 100 * eps * descent, most), jnp.zeros_like(height)
        return cls(eps * height + floor, least + floor, zero, zero, most)

    @property
    def level(self) -> Array:
        """The smallest gain that gradients can be trusted to show."""
        return jnp.maximum(self.least, jnp.maximum(self.grain, self.scatter))

    @property
    def whole(self) -> Array:
        """The noise of f."""
        return jnp.maximum(self.rounding, self.level)

    def chance(self, height: Array) -> Array:
        """How far f, of this size, may stray if it squares residuals whose terms cancel.

        A small term beside a large one then moves f in stairs, too long for a jiggle to see.
        """
        return 2 * jnp.sqrt(height) * jnp.sqrt(self.grain)

    def seen(self, defect: Array, believed: Array | bool = True) -> "Noise":
        """The noise after a probe with this `defect`."""
        size = jnp.abs(defect)
        believed &= (size > 2 * self.rounding) & (size <= self.most)
        return self._replace(scatter=jnp.maximum(self.scatter, jnp.where(believed, size, 0)))


def vanished(negligible: Array) -> Array:
    """The floor under all noise, from the monitor's `negligible`. Terms underflow before f does."""
    info = jnp.finfo(negligible.dtype)
    return 100 * float(info.tiny) + max(_VANISHED / float(info.eps) ** 2, 1e-37) * negligible
