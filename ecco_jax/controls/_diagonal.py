"""The diagonal of Z⁻¹ that the quasi-Newton capacitors are built on, learnt from pairs (s, y).

Two estimates compete. Gilbert and Lemaréchal's keeps the diagonal of each BFGS update: it is
smooth, but takes hundreds of steps to find variables in different units. The ratio of the root mean
squares of s and y finds those in a few steps, but is noise where the variables are alike. The
second is used while it predicts new pairs clearly better.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ecco_jax._numerics.tree import PyTree, clip, sums

_POWER_DECAY = 0.9
_LEAD_DECAY = 0.8
_CLEAR_LEAD = math.log(2)


class Diagonal(NamedTuple):
    """The two estimates and the choice between them.

    Attributes:
        chosen: The diagonal in use.
        smooth: Gilbert and Lemaréchal's estimate.
        step_power: A fading sum of s² / sᵀy.
        change_power: A fading sum of y² / sᵀy.
        lead: A fading mean of the log of how much better the ratio predicted each pair.
    """

    chosen: PyTree
    smooth: PyTree
    step_power: PyTree
    change_power: PyTree
    lead: Array


def start_diagonal(zeros: PyTree, scale: Array) -> Diagonal:
    """`scale` times the identity."""
    uniform = jax.tree.map(lambda zero: zero + scale, zeros)
    return Diagonal(uniform, uniform, zeros, zeros, jnp.zeros_like(scale))


def learn_diagonal(state: Diagonal, s: PyTree, y: PyTree) -> tuple[Diagonal, Array]:
    """The diagonal after one more pair, and sᵀy. The diagonal is junk unless that is positive."""
    each, info = jax.tree.map, jnp.finfo(state.lead.dtype)
    eps, least, most = float(info.eps), float(info.tiny) ** 0.9, float(info.max) ** 0.9

    def ratio_of(smooth: Array, steps: Array, changes: Array) -> Array:
        # A variable that has not moved falls back on the smooth estimate.
        return jnp.sqrt(steps + eps * smooth) * jax.lax.rsqrt(changes + eps / smooth)

    ratio = each(ratio_of, state.smooth, state.step_power, state.change_power)
    curvature, *fits = sums(
        each(jnp.multiply, s, y),
        *(each(lambda d, y: y * (d * y), estimate, y) for estimate in (state.smooth, ratio)),
        *(each(lambda d, s: s * (s / d), estimate, s) for estimate in (state.smooth, ratio)),
    )
    smooth_scale, ratio_scale, smooth_energy, ratio_energy = fits
    # yᵀDy sᵀD⁻¹s is least when Dy is parallel to s, whatever the size of D.
    gain = jnp.log(smooth_scale / ratio_scale * (smooth_energy / ratio_energy))
    lead = _LEAD_DECAY * state.lead + (1 - _LEAD_DECAY) * clip(gain, -30.0, 30.0)

    def smoothed(d: Array, s: Array, y: Array) -> Array:
        kept = jnp.maximum(1 - s * (s / d) / smooth_energy, eps)
        return clip(curvature / (smooth_scale / d * kept + y * y), least, most)

    def choose(smooth: Array, ratio: Array) -> Array:
        return jnp.where(lead > _CLEAR_LEAD, ratio * (curvature / ratio_scale), smooth)

    def fade(power: Array, entry: Array) -> Array:
        return _POWER_DECAY * power + entry * (entry / curvature)

    smooth = each(smoothed, state.smooth, s, y)
    steps, changes = each(fade, state.step_power, s), each(fade, state.change_power, y)
    return Diagonal(each(choose, smooth, ratio), smooth, steps, changes, lead), curvature
