"""The search for a lower point, on which the verdict rests.

It has three stages: two jiggles of a few roundings measure the noise of f, probes along conjugate
directions give Newton's step, and the last few try that step. They share one loop, so that the
objective is compiled once for all.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from ecco_jax._machine import directions
from ecco_jax._machine.directions import Directions
from ecco_jax._machine.gauge import aim
from ecco_jax._machine.noise import CLEARLY, Noise, Probe
from ecco_jax._machine.walls import Walls
from ecco_jax._numerics.box import zeroed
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
_STAGES = 3


class Findings(NamedTuple):
    """What the search found.

    Attributes:
        point: The lowest point, which is the candidate itself if none is lower.
        drop: How much lower it is.
        directions: What the probes showed. Its `gain` is what Newton's step should bring.
        stride: That step's largest entry, as a share of that variable or of the length.
        noise: The noise of f.
        shock: How much a few roundings of x bend f, on the milder side.
        contradicted: f rose along Newton's step, though the slopes at both ends say that it fell.
        culprit: The index of the variable at fault, or -1.
        finished: The budget was enough.
        evaluations: The work.
    """

    point: Point
    drop: Array
    directions: Directions
    stride: Array
    noise: Noise
    shock: Array
    contradicted: Array
    culprit: Array
    finished: Array
    evaluations: Array


class _State(NamedTuple):
    """The stage, the probes made in it and in all, the next probe, and what is known so far.

    `units` first sums |y| over the jiggles. `multiple` is that of the jiggle, or of Newton's step.
    """

    stage: Array
    tries: Array
    evaluations: Array
    move: PyTree
    multiple: Array
    noise: Noise
    shock: Array
    units: PyTree
    directions: Directions
    drop: Array
    contradicted: Array


def _same(tree: PyTree) -> PyTree:
    return tree


class Search:
    """Looks for a point near `point` that is lower by more than the noise of f.

    Args:
        objective: The function.
        point: The candidate.
        length: The scale for entries of x near zero, or 0 if none is known.
        effort: How many directions are worth probing. If that is fewer than the variables, they are
            those of conjugate gradients.
        least: The least that the first probe of a direction should bend f.
    """

    def __init__(
        self, objective: Objective, point: Point, length: Array, effort: Array, least: Array
    ) -> None:
        self._least = least
        self._objective, self._point, size = objective, point, optax.tree.size(point.x)
        epsilons = objective.precision.x
        self._complete: Array | bool = False
        self._flatten: Callable[[PyTree], PyTree] = _same
        self._restore: Callable[[PyTree], PyTree] = _same
        self._eps = jax.tree.map(lambda x, eps: jnp.asarray(eps, x.dtype), point.x, epsilons)
        if directions.capacity(size) == size and not explicitly_sharded(point.x):
            self._flatten = lambda tree: ravel_pytree(tree)[0]
            self._eps, self._restore = ravel_pytree(jax.tree.map(jnp.full_like, point.x, epsilons))
            self._complete = size <= ALWAYS_COMPLETE or effort >= size
        self._count = size if self._complete is True else jnp.minimum(effort, size)
        self._walls: Walls | None = None
        if objective.box is not None:
            self._walls = Walls(objective.box, point, self._flatten, self._complete)
            self._count = jnp.minimum(self._count, self._walls.count)
        self._here = point._replace(x=self._flatten(point.x), grad=self._gradient(point))
        self._length = where(length > 0, length, 1.0)

    def run(self, noise: Noise, most: Array) -> Findings:
        """Search with at most `most` evaluations. `noise` is what is known without a probe."""
        here, zero, none = self._here, jnp.zeros_like(self._length), jnp.int32(0)
        state = _State(
            *(none, none, none, self._jiggle(none, zero + 1), zero + 1, noise, zero + jnp.inf),
            *(filled_like(here.x), directions.no_directions(here), zero, none > 0),
        )
        state, best = packed_loop(
            lambda carry: (carry[0].stage < _STAGES) & (carry[0].evaluations < most),
            self._lap,
            (state, self._point),
        )
        found = state.directions
        culprit = found.culprit if self._walls is None else self._walls.variable(found.culprit)
        sizes = jax.tree.map(lambda x: jnp.maximum(jnp.abs(x), self._length), here.x)
        return Findings(
            *(best, state.drop, found, max_abs(optax.tree.div(found.newton, sizes))),
            *(state.noise, state.shock, state.contradicted),
            jnp.where(self._complete, culprit, -1),
            *(state.stage == _STAGES, state.evaluations),
        )

    def _gradient(self, point: Point) -> PyTree:
        return self._flatten(point.grad) if self._walls is None else self._walls.gradient(point)

    def _seed(self, found: Directions, units: PyTree) -> PyTree:
        walls, given = self._walls, (found, units, self._here.grad, self._complete)
        if walls is None:
            return directions.seed(*given)
        return walls.facing(directions.seed(*given, walls.turns))

    def _lap(self, carry: tuple[_State, Point]) -> tuple[_State, Point]:
        state, best = carry
        x = self._restore(optax.tree.add(self._here.x, state.move))
        new = self._objective.at(x)
        probe = self._probe(new)
        stages = self._after_jiggle, self._after_direction, self._after_step
        later = switch(
            state.stage,
            [functools.partial(stage, probe=probe) for stage in stages],
            state._replace(evaluations=state.evaluations + 1),
        )
        lower = later.drop > jnp.maximum(state.drop, self._luck(probe, later.noise))
        later = later._replace(drop=jnp.where(lower, later.drop, state.drop))
        return later, select(lower, new, best)

    def _luck(self, probe: Probe, noise: Noise) -> Array:
        """How much lower f may be by chance, where a probe ends far out and rounding is coarser."""
        far = max_abs(probe.step) / jnp.maximum(max_abs(self._here.x), self._length)
        height = jnp.abs(self._here.value).astype(far.dtype)
        return jnp.where(far > 100, jnp.fmin(far * noise.chance(height), height / 100), 0)

    def _probe(self, new: Point) -> Probe:
        here = self._here
        step = optax.tree.sub(self._flatten(new.x), here.x)
        turn = optax.tree.sub(self._gradient(new), here.grad)
        slope, bend = sums(optax.tree.mul(here.grad, step), optax.tree.mul(step, turn))
        change = (new.value - here.value).astype(slope.dtype)
        change = where(jnp.isfinite(change) & jnp.isfinite(bend), change, jnp.inf)
        return Probe(step, turn, change, slope, bend)

    def _jiggle(self, index: Array, multiple: Array) -> PyTree:
        """One or two roundings of each entry: downhill first, and then uphill."""

        def leaf(x: Array, g: Array, eps: Array, share: Array) -> Array:
            sign = jnp.where((g > 0) == (index == 0), -eps, eps)
            return sign * multiple * (1 + share) * jnp.abs(x)

        x = self._here.x
        move = jax.tree.map(leaf, x, self._here.grad, self._eps, scramble(x, index))
        return zeroed(self._walls and self._walls.touched, move)

    def _units(self, turns: PyTree, multiple: Array, noise: Noise) -> PyTree:
        """For each variable, a guess at the move that bends f as much as a probe should."""
        wanted = jnp.maximum(aim(noise), self._least)
        top = jnp.maximum(max_abs(self._here.x), self._length)

        def unit(x: Array, eps: Array, turn: Array) -> Array:
            size = jnp.where(x == 0, top, jnp.abs(x))
            guess = jnp.sqrt(wanted) * (jnp.sqrt(3 * multiple * eps * size) / jnp.sqrt(turn))
            guess = jnp.where((x == 0) | (turn == 0), jnp.sqrt(eps) * size, guess)
            guess = clip(guess, 8 * eps * size, size / 10)
            return jnp.maximum(guess, 16 * float(jnp.finfo(x.dtype).tiny))

        return jax.tree.map(unit, self._here.x, self._eps, turns)

    def _after_jiggle(self, state: _State, probe: Probe) -> _State:
        finite, multiple, jump = jnp.isfinite(probe.change), state.multiple, jnp.abs(probe.change)
        turns = jax.tree.map(lambda y: jnp.where(finite, jnp.abs(y), 0), probe.turn)
        # A jiggle is about six times a typical rounding error.
        grain = dot(jax.tree.map(jnp.abs, probe.step), turns) / 36
        noise = state.noise.seen(probe.defect)._replace(grain=jnp.maximum(state.noise.grain, grain))
        shock = jnp.maximum(jnp.abs(probe.bend), jnp.where(jump > noise.most, jump, 0))
        shock = where(finite, shock, float(jnp.finfo(shock.dtype).max))
        turns = optax.tree.add(state.units, turns)
        units, found = self._units(turns, multiple, noise), state.directions
        if self._complete is not True:
            found = directions.stirred(found, units, noise)
            found = found._replace(drive=zeroed(self._walls and self._walls.closed, found.drive))
        # If nothing changed, f is computed in a lower precision than x has. Find out how low.
        eps = max(jax.tree.leaves(self._objective.precision.x))
        numb = (jump == 0) & (max_abs(probe.turn) == 0) & (max_abs(probe.step) > 0)
        numb &= multiple * eps < 3e-4
        longer = jnp.where(numb, eps**-0.19 * multiple, multiple)
        tries = state.tries + (~numb).astype(jnp.int32)
        over = tries >= JIGGLES
        first = self._seed(found, units)
        return state._replace(
            stage=state.stage + over.astype(jnp.int32),
            tries=jnp.where(over, 0, tries),
            move=select(over, first, self._jiggle(tries, longer)),
            multiple=where(over, 1.0, longer),
            noise=noise,
            shock=jnp.minimum(state.shock, shock),
            units=select(over, units, turns),
            directions=found._replace(drive=select(over, found.drive, self._here.grad)),
        )

    def _after_direction(self, state: _State, probe: Probe) -> _State:
        complete, walls = self._complete, self._walls
        one_sided = False if walls is None else walls.one_sided(state.directions.done)
        found, noise, retry, done, flat, blur = directions.absorb(
            state.directions, state.noise, self._here, probe, complete, one_sided
        )
        move = select(done, self._seed(found, state.units), retry)
        over = found.done >= self._count
        if complete is not True:
            # Conjugate gradients would only find a flat direction again.
            over |= jnp.logical_not(complete) & flat | ~jnp.isfinite(max_abs(move))
        lower = -probe.change > jnp.maximum(state.drop, 1.5 * CLEARLY * blur)
        home = over & self._homing(found.gain)
        found = found._replace(
            newton=select(home, optax.tree.scale(-1, self._here.x), found.newton)
        )
        return state._replace(
            drop=jnp.where(lower, -probe.change, state.drop),
            stage=state.stage + over.astype(jnp.int32),
            move=select(over, found.newton, move),
            noise=noise,
            directions=found,
        )

    def _homing(self, gain: Array) -> Array:
        """Whether f and x shrink together, and Newton's step would leave most of f.

        Rounding shrinks with them, so the way can grow too narrow for any probe but one along x.
        """
        here = self._here
        value = here.value.astype(gain.dtype)
        degree = dot(here.grad, here.x) / value
        small = max_abs(here.x) < self._length / 100
        return small & (degree > 1.5) & (degree < 10) & (gain < value / 10)

    def _after_step(self, state: _State, probe: Probe) -> _State:
        noise, (_, _, change, slope, bend) = state.noise, probe
        # Where f cannot resolve the step, the slopes can.
        quiet = (jnp.abs(change) <= 2 * noise.whole) & (jnp.abs(probe.defect) <= 3 * noise.whole)
        drop = jnp.where(quiet, -(slope + bend / 2), -change)
        lower = (drop > state.drop) & (change <= 2 * noise.rounding + noise.grain)
        # On x³, Newton's step leaves a quarter of the slope, and the way leads on past 0.
        onward = (lower | (state.tries == 0) & (drop >= state.drop)) & (state.multiple >= 1)
        onward &= (bend < -0.8 * slope) & (drop > noise.level)
        back = ~(drop > 0) & (state.multiple <= 1) & (-slope > 4 * CLEARLY * noise.level)
        shorter = clip(slope / (2 * (slope + drop)), 0.05, 0.5)
        multiple = state.multiple * jnp.where(onward, 4, shorter)
        against = ~quiet & jnp.isfinite(drop) & (drop <= 0) & (bend <= -1.5 * slope)
        over = ~(onward | back) | (state.tries >= _MOST_LENGTHS)
        return state._replace(
            drop=jnp.where(lower, drop, state.drop),
            stage=state.stage + over.astype(jnp.int32),
            tries=state.tries + 1,
            move=optax.tree.scale(multiple, state.directions.newton),
            multiple=multiple,
            contradicted=jnp.where(state.tries == 0, against, state.contradicted),
        )
