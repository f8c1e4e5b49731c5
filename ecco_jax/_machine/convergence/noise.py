"""The noise of f, measured by moving x a few roundings.

The slopes at both ends of so short a move give the change of f almost exactly. What f does beyond
that is noise: its own rounding, cancellation among its terms, or an inner solver's error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ecco_jax._numerics.devices import while_loop
from ecco_jax._numerics.tree import finite, max_abs, scramble, sums
from ecco_jax._problem.objective import Objective, Point, whole_gradient

# A change of f is real once it is this many times the noise.
SIGNIFICANT = 8
# With fewer samples, the largest is too often far below the typical error.
_SAMPLES = 3
# Moves are of 1 to 2 eps, so their energy |s|ᵀ|y| is about this many times that of rounding x.
_ROUNDINGS_SQUARED = 32
# A move that changes nothing shows that f is computed in a lower precision than x has. It is made
# this much longer, up to a share of x that half precision resolves.
_GROWTH, _LONGEST = 32, 1e-3


class Noise(NamedTuple):
    """The noise of f at one point.

    Attributes:
        level: The whole of it.
        rounding: How much f rises when x is rounded, at a minimum.
        jump: The least rise of f over the moves, if that is too much for noise; else 0.
        evaluations: The work that it took.
    """

    level: Array
    rounding: Array
    jump: Array
    evaluations: Array


class _Sampling(NamedTuple):
    """The state of the sampling loop.

    `multiple` scales the next move, and `last` is max|y| of the latest. `unchanged` counts the
    moves in a row that changed neither f nor that.
    """

    noise: Noise
    samples: Array
    unchanged: Array
    multiple: Array
    last: Array


def measure_noise(objective: Objective, point: Point, least: Array, most: Array) -> Noise:
    """The noise, at `least` this. A deviation of more than `most` is a jump in f, and not noise."""
    epsilons, grad = objective.precision.x, whole_gradient(point)
    eps = max(jax.tree.leaves(epsilons))

    def sample(state: _Sampling) -> _Sampling:
        def moved(x: Array, eps: float, draw: Array) -> Array:
            return x + x * (eps * multiple * (2 * draw - 1 + jnp.sign(2 * draw - 1)))

        # Every second move is the last one reversed, so that both sides of an edge are seen.
        noise = state.noise
        multiple = jnp.where(noise.evaluations & 1, -state.multiple, state.multiple)
        draws = scramble(point.x, noise.evaluations >> 1)
        new = objective.at(jax.tree.map(moved, point.x, epsilons, draws))
        step, new_grad = optax.tree.sub(new.x, point.x), whole_gradient(new)
        grad_change = optax.tree.sub(new_grad, grad)
        expected, energy = sums(
            jax.tree.map(lambda s, a, b: s * (a + b) / 2, step, grad, new_grad),
            jax.tree.map(lambda s, y: jnp.abs(s * y), step, grad_change),
        )
        change = (new.value - point.value).astype(energy.dtype)
        deviation = jnp.abs(change - expected)
        rounding = jnp.maximum(noise.rounding, finite(energy) / _ROUNDINGS_SQUARED)
        level = jnp.maximum(noise.level, jnp.where(deviation <= most, deviation, 0))
        # The gradient at x itself came from another copy of f, which XLA may round otherwise.
        last = max_abs(grad_change)
        unchanged = (change == 0) & (last == state.last) & (max_abs(step) > 0)
        # One move may be rounded away by chance, so the first growth waits for several.
        unchanged = jnp.where(unchanged, state.unchanged + 1, 0)
        too_short = (unchanged >= jnp.where(state.multiple > 1, 1, jnp.int32(_SAMPLES - 1))) & (
            _GROWTH * state.multiple * eps < _LONGEST
        )
        return _Sampling(
            Noise(
                jnp.maximum(level, rounding),
                rounding,
                jnp.fmin(noise.jump, change),
                noise.evaluations + 1,
            ),
            samples=jnp.where(too_short, 0, state.samples + 1),
            unchanged=unchanged,
            multiple=jnp.where(too_short, _GROWTH * state.multiple, state.multiple),
            last=last,
        )

    zero = jnp.zeros_like(least)
    start = _Sampling(
        Noise(least, zero, zero + jnp.inf, jnp.int32(0)), jnp.int32(0), jnp.int32(0), zero + 1, zero
    )
    noise = while_loop(lambda state: state.samples < _SAMPLES, sample, start).noise
    return noise._replace(jump=jnp.where(noise.jump > most, noise.jump, 0))
