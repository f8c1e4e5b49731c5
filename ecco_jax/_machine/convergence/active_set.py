"""Newton's step within bounds, by a primal active-set method (Nocedal and Wright, section 16.5).

The sign of a variable's own derivative does not say whether it belongs on its bound: in a narrow
valley, that shows only once the other variables have followed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ecco_jax._machine.convergence.newton import Newton, blank_newton
from ecco_jax._numerics.box import Box
from ecco_jax._numerics.devices import while_loop
from ecco_jax._numerics.tree import PyTree, largest, select, where

# Each round pays for a Hessian. A step that is cut short still lowers f, and the solve goes on.
_MOST_ROUNDS = 40


class _Round(NamedTuple):
    """`found` has the sum of the rounds' steps, and `gain` is what the model gives for it."""

    found: Newton
    gain: Array
    held: PyTree
    rounds: Array
    going: Array


def within_bounds(
    solve: Callable[[PyTree, PyTree], Newton], room: Box, grad: PyTree, noise: Array, budget: Array
) -> Newton:
    """The model for steps within `room`. `solve` takes a gradient and the variables to hold."""
    each = jax.tree.map

    def pressed(step: PyTree, force: PyTree) -> PyTree:
        def leaf(s: Array, g: Array, low: Array, high: Array) -> Array:
            return (s <= low) & (g > 0) | (s >= high) & (g < 0) | (low >= high)

        return each(leaf, step, force, *room)

    def advance(state: _Round) -> _Round:
        so_far, force = state.found.step, optax.tree.add(grad, state.found.grad_change)
        face = solve(force, state.held)
        ends = each(lambda d, low, high: jnp.where(d < 0, low, high), face.step, *room)
        # The ratio test: how many times over each variable's move would use up its room.
        excess = each(
            lambda d, s, end: where(d == 0, 0.0, jnp.abs(d / (end - s))), face.step, so_far, ends
        )
        worst = jnp.maximum(largest(lambda ratio: ratio, excess), 1)
        blocked, share = each(lambda ratio: ratio >= worst, excess), 1 / worst
        step = each(jnp.where, blocked, ends, optax.tree.add_scale(so_far, share, face.step))
        grad_change = optax.tree.add_scale(state.found.grad_change, share, face.grad_change)
        kept = each(jnp.logical_and, state.held, pressed(step, optax.tree.add(grad, grad_change)))
        held = select(worst > 1, each(jnp.logical_or, state.held, blocked), kept)
        changed = largest(jnp.not_equal, held, state.held)
        # A direction that curves down is kept, though a later face may not hold it.
        found = select(state.found.negative, state.found, face)._replace(
            step=step,
            decrement=state.gain + face.decrement,
            grad_change=grad_change,
            soft_step=optax.tree.add(so_far, face.soft_step),
            complete=face.complete & ~changed,
            work=state.found.work.plus(face.work),
        )
        going = changed & (state.rounds + 1 < _MOST_ROUNDS) & (found.work.total < budget)
        gain = state.gain + share * (2 - share) * face.decrement
        return _Round(found, gain, held, state.rounds + 1, going)

    blank = blank_newton(grad, noise)
    start = _Round(blank, blank.decrement, pressed(blank.step, grad), jnp.int32(0), jnp.array(True))
    return while_loop(lambda state: state.going, advance, start).found
