"""The search for a lower point, which decides whether a solve has succeeded.

It has three stages: two probes of a few roundings measure the noise of f, more along conjugate
directions give Newton's step, and the last try that step. They share one loop, so that the objective
is compiled once for all.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from ecco_jax._machine import directions
from ecco_jax._machine.directions import Directions
from ecco_jax._machine.noise import CLEARLY, Noise, Probe
from ecco_jax._numerics.devices import filled_like, switch
from ecco_jax._numerics.packing import packed_loop
from ecco_jax._numerics.tree import (
    PyTree,
    clip,
    dot,
    explicitly_sharded,
    max_abs,
    scramble,
    select,
    sums,
    where,
)
from ecco_jax._problem.objective import Objective, Point

# Up to this many variables every direction is probed, whatever the solve has cost.
ALWAYS_COMPLETE = 16
JIGGLES = 2
_MOST_LENGTHS = 12
_NOISE, _DIRECTIONS, _LINE, _DONE = range(4)


class Findings(NamedTuple):
    """What the search found.

    Attributes:
        point: The lowest point, which is the candidate itself if none is lower.
        drop: How much lower it is.
        promise: The decrease that Newton's step should bring.
        stride: That step's largest entry, as a share of that variable or of the length.
        noise: The noise of f.
        shock: How much a few roundings of x bend f, on the milder side.
        kinked: The slope of f jumps at the candidate.
        edge: f is not finite close to it.
        contradicted: f rose along Newton's step, though the slopes at both ends say it fell.
        wrong: The same was seen along one of the directions.
        curved: It lies in a curved valley, which straight probes cannot follow.
        culprit: The index of the variable at fault, or -1.
        finished: The budget was enough.
        evaluations: The work.
    """

    point: Point
    drop: Array
    promise: Array
    stride: Array
    noise: Noise
    shock: Array
    kinked: Array
    edge: Array
    contradicted: Array
    wrong: Array
    curved: Array
    culprit: Array
    finished: Array
    evaluations: Array


class _Search(NamedTuple):
    """The stage, the probes made in it and in all, the next probe, and what is known so far.

    `units` first sums |y| over the jiggles. `length` is the multiple of the jiggle, or of Newton's
    step, to try.
    """

    stage: Array
    tries: Array
    evaluations: Array
    move: PyTree
    noise: Noise
    shock: Array
    units: PyTree
    directions: Directions
    length: Array
    best: Point
    drop: Array
    contradicted: Array


def search(
    objective: Objective, point: Point, noise: Noise, length: Array, effort: Array, most: Array
) -> Findings:
    """Look for a point near `point` that is lower by more than the noise of f.

    Args:
        objective: The function.
        point: The candidate.
        noise: What is known of the noise without a probe.
        length: The scale for entries of x near zero, or 0 if none is known.
        effort: How many directions are worth probing. If that is fewer than the variables, they are
            those of conjugate gradients.
        most: The evaluations allowed.
    """
    size = optax.tree.size(point.x)
    eps = jax.tree.map(lambda x, eps: filled_like(x, eps), point.x, objective.precision.x)
    complete: Array | bool = False
    flatten: Callable[[PyTree], PyTree] = lambda tree: tree  # noqa: E731
    restore = flatten
    if directions.capacity(size) == size and not explicitly_sharded(point.x):
        flatten, restore = lambda tree: ravel_pytree(tree)[0], ravel_pytree(point.x)[1]
        complete = size <= ALWAYS_COMPLETE or effort >= size
    here = point._replace(x=flatten(point.x), grad=flatten(point.grad))
    eps, length = flatten(eps), where(length > 0, length, 1.0)
    coarsest = max(jax.tree.leaves(objective.precision.x))
    count = size if complete is True else jnp.minimum(effort, size)

    def jiggle(index: Array, multiple: Array | float) -> PyTree:
        def leaf(x: Array, g: Array, eps: Array, share: Array) -> Array:
            down = (g > 0) == (index == 0)
            return jnp.where(down, -eps, eps) * multiple * (1 + share) * jnp.abs(x)

        return jax.tree.map(leaf, here.x, here.grad, eps, scramble(here.x, index))

    def after_jiggle(state: _Search, probe: Probe, new: Point) -> _Search:
        finite = jnp.isfinite(probe.change)
        turns = jax.tree.map(lambda y: jnp.where(finite, jnp.abs(y), 0), probe.turn)
        # A jiggle is about six times a typical rounding error.
        grain = dot(jax.tree.map(jnp.abs, probe.step), turns) / 36
        noise = state.noise.seen(probe.defect)
        noise = noise._replace(grain=jnp.maximum(noise.grain, grain))
        jump = jnp.abs(probe.change)
        shock = jnp.maximum(jnp.abs(probe.bend), jnp.where(jump > noise.most, jump, 0))
        turns = optax.tree.add(state.units, turns)
        wanted, top = directions.aim(noise), jnp.maximum(max_abs(here.x), length)

        def unit(x: Array, eps: Array, turn: Array) -> Array:
            guess = jnp.sqrt(wanted) * (jnp.sqrt(3 * state.length * eps * jnp.abs(x)) / jnp.sqrt(turn))
            size = jnp.where(x == 0, top, jnp.abs(x))
            guess = jnp.where((x == 0) | (turn == 0), jnp.sqrt(eps) * size, guess)
            return clip(guess, 8 * eps * size, size / 10)

        units = jax.tree.map(unit, here.x, eps, turns)
        found = state.directions
        if complete is not True:
            found = directions.stirred(found, units, noise)
        # If nothing changed, f is computed in a lower precision than x has. Find out how low.
        numb = (probe.change == 0) & (max_abs(probe.turn) == 0) & (max_abs(probe.step) > 0)
        numb &= state.length * coarsest < 3e-4
        multiple = state.length * where(numb, coarsest**-0.19, jnp.ones_like(state.length))
        tries = state.tries + (~numb).astype(jnp.int32)
        over = tries >= JIGGLES
        return state._replace(
            stage=state.stage + over.astype(jnp.int32),
            tries=jnp.where(over, 0, tries),
            length=where(over, 1.0, multiple),
            move=select(over, directions.seed(found, units, complete), jiggle(tries, multiple)),
            noise=noise,
            shock=jnp.where(finite & (state.length == 1), jnp.minimum(state.shock, shock), state.shock),
            units=select(over, units, turns),
            directions=found._replace(drive=select(over, found.drive, here.grad)),
        )

    def after_direction(state: _Search, probe: Probe, new: Point) -> _Search:
        found, noise, retry, done, flat, slack = directions.absorb(
            state.directions, state.noise, here, probe, complete
        )
        move = select(done, directions.seed(found, state.units, complete), retry)
        over = found.count >= count
        if complete is not True:
            over |= ~jnp.asarray(complete) & flat | ~jnp.isfinite(max_abs(move))
        lower = -probe.change > jnp.maximum(state.drop, 2 * jnp.maximum(slack, 3 * noise.whole))
        return state._replace(
            stage=state.stage + over.astype(jnp.int32),
            move=select(over, found.newton, move),
            noise=noise,
            directions=found,
            best=select(lower, new, state.best),
            drop=jnp.where(lower, -probe.change, state.drop),
        )

    def after_line(state: _Search, probe: Probe, new: Point) -> _Search:
        noise, slope, bend = state.noise, probe.slope, probe.bend
        # Where f cannot resolve the step, the slopes can.
        quiet = (jnp.abs(probe.change) <= 2 * noise.whole) & (jnp.abs(probe.defect) <= 3 * noise.whole)
        drop = jnp.where(quiet, -(slope + bend / 2), -probe.change)
        lower = (drop > state.drop) & (probe.change <= 2 * noise.rounding + noise.grain)
        onward = lower & (state.length >= 1) & (slope + bend < slope / 2)
        onward &= drop > noise.level
        back = ~(drop > 0) & (state.length <= 1) & (-slope > 4 * CLEARLY * noise.level)
        shorter = clip(slope / (2 * (slope + drop)), 0.05, 0.5)
        length = state.length * jnp.where(onward, 4, shorter)
        against = ~quiet & jnp.isfinite(drop) & (drop <= 0) & (bend <= -1.5 * slope)
        first = state.tries == 0
        over = ~(onward | back) | (state.tries >= _MOST_LENGTHS)
        return state._replace(
            stage=state.stage + over.astype(jnp.int32),
            tries=state.tries + 1,
            move=optax.tree.scale(length, state.directions.newton),
            length=length,
            best=select(lower, new, state.best),
            drop=jnp.where(lower, drop, state.drop),
            contradicted=jnp.where(first, against, state.contradicted),
        )

    def lap(state: _Search) -> _Search:
        new = objective.recounted().evaluate(restore(optax.tree.add(here.x, state.move)))
        step = optax.tree.sub(flatten(new.x), here.x)
        turn = optax.tree.sub(flatten(new.grad), here.grad)
        slope, bend = sums(optax.tree.mul(here.grad, step), optax.tree.mul(step, turn))
        change = (new.value - point.value).astype(slope.dtype)
        change = where(jnp.isfinite(change) & jnp.isfinite(bend), change, jnp.inf)
        probe = Probe(step, turn, change, slope, bend)
        state = state._replace(evaluations=state.evaluations + 1)
        return switch(state.stage, (after_jiggle, after_direction, after_line), state, probe, new)

    zero, none = jnp.zeros_like(length), jnp.int32(0)
    state = _Search(
        *(none, none, none, jiggle(none, 1.0), noise, zero + jnp.inf, filled_like(here.x)),
        *(directions.no_directions(here), zero + 1, point, zero, jnp.array(False)),
    )
    state = packed_loop(lambda s: (s.stage < _DONE) & (s.evaluations < most), lap, state)
    found = state.directions
    stride = max_abs(
        jax.tree.map(lambda s, x: s / jnp.maximum(jnp.abs(x), length), found.newton, here.x)
    )
    return Findings(
        *(state.best, state.drop, found.gain, stride, state.noise, state.shock, found.kinked, found.edge),
        *(state.contradicted, found.wrong, found.curved, jnp.where(complete, found.culprit, -1)),
        *(state.stage == _DONE, state.evaluations),
    )
