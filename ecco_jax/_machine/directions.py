"""The decrease that is still to be had, gᵀH⁻¹g / 2, from gradients at nearby points.

It is summed over directions that are conjugate in H. Each is probed as far as makes f bend by well
over its noise, so a soft direction gets a long probe and a stiff one a short. That needs no units,
and resolves condition numbers up to 1 / eps², where a matrix of second derivatives stops at 1 / eps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ecco_jax._machine.noise import CLEARLY, Noise, Probe
from ecco_jax._numerics.devices import filled_like
from ecco_jax._numerics.rows import combine, project, stack_of, write_if
from ecco_jax._numerics.tree import PyTree, clip, dot, largest, scramble, select, sums, where
from ecco_jax._problem.objective import Point

# The most entries that the stored directions may have, unless there are only two.
_ENTRIES = 2**14
_MOST_TRIES = 8
# A probe is of use if f bends by within this factor of the aim.
_WINDOW = 30
# A probe is short if it moves no variable by more than this share of its size.
_SHORT = 1e-2
# Along a valley, probes go this many times further than the variables' own sizes.
_BEYOND = 30


class Attempt(NamedTuple):
    """The search for the right length along one direction. Lengths are multiples of the first.

    Attributes:
        tries: Probes so far.
        length: That of the next probe.
        room: The length past which the direction counts as flat.
        floor: The longest length that was not too long.
        ceiling: The shortest length that was too long.
        alone: Earlier directions have taken no large share of its bend.
        kinks: Probes in a row whose bend all lay at their start.
    """

    tries: Array
    length: Array
    room: Array
    floor: Array
    ceiling: Array
    alone: Array
    kinks: Array


class Directions(NamedTuple):
    """The directions so far.

    Attributes:
        steps: A ring of the latest ones, each scaled to sᵀy = 1.
        turns: Their changes of the gradient.
        count: How many are done.
        drive: The part of the gradient that they leave.
        newton: Newton's step within them.
        gain: The decrease of f that it should bring.
        kinked: The slope of f jumps at x.
        edge: f is not finite close to x.
        wrong: A short probe found f to change by far from what its gradient says.
        curved: x lies in a curved valley, which straight probes cannot follow.
        culprit: The first direction in which any of the first three was seen, or -1.
    """

    steps: PyTree
    turns: PyTree
    count: Array
    drive: PyTree
    newton: PyTree
    gain: Array
    kinked: Array
    edge: Array
    wrong: Array
    curved: Array
    culprit: Array
    attempt: Attempt


class Absorbed(NamedTuple):
    """What follows from a probe.

    Attributes:
        directions: The new state.
        noise: The noise as it is now known.
        retry: The next probe, unless this direction is done.
        done: Whether it is.
        flat: It is done, and f was not seen to curve up along it.
        slack: How far off f may be where the probe ended.
    """

    directions: Directions
    noise: Noise
    retry: PyTree
    done: Array
    flat: Array
    slack: Array


def capacity(size: int) -> int:
    """How many directions are stored."""
    return min(size, max(_ENTRIES // size, 2))


def no_directions(point: Point) -> Directions:
    """The state before the first probe."""
    zeros = filled_like(point.x)
    rows = stack_of(zeros, capacity(optax.tree.size(zeros)))
    zero, no = jnp.zeros((), jax.tree.leaves(zeros)[0].dtype), jnp.array(False)
    faults = no, no, no, no, jnp.int32(-1)
    return Directions(rows, rows, jnp.int32(0), point.grad, zeros, zero, *faults, _first(zero))


def _first(zero: Array) -> Attempt:
    none, far = jnp.int32(0), zero + jnp.inf
    return Attempt(none, zero + 1, zero, zero, far, jnp.array(True), none)


def aim(noise: Noise) -> Array:
    """The sᵀy that a probe should have: clear of the noise, and giving y a few digits."""
    eps = float(jnp.finfo(noise.grain.dtype).eps)
    return jnp.maximum(300 * noise.level, eps**-0.75 * noise.grain)


def seed(state: Directions, units: PyTree, complete: Array | bool) -> PyTree:
    """The first probe of the next direction. `units` are moves of like bend, for each variable.

    A `complete` survey takes the variables in turn. Any other follows conjugate gradients.
    """
    if complete is not False:
        here = jnp.arange(units.size, dtype=jnp.int32) == state.count
        single = jnp.where(here, jnp.where(state.drive > 0, -units, units), 0)
        if complete is True:
            return single
    top = largest(lambda unit, r: unit * jnp.abs(r), units, state.drive)
    pull = jax.tree.map(lambda unit, r: -(unit * r) / top, units, state.drive)
    spread = optax.tree.mul(units, optax.tree.scale(jax.lax.rsqrt(dot(pull, pull)), pull))
    return spread if complete is False else jnp.where(complete, single, spread)


def stirred(state: Directions, units: PyTree, noise: Noise) -> Directions:
    """With a drive on variables whose gradient is exactly zero, as on a plane of symmetry."""
    force = noise.level / optax.tree.size(units) ** 0.5

    def stir(r: Array, unit: Array, share: Array) -> Array:
        return jnp.where(r == 0, (2 * share - 1) * (force / unit), r)

    return state._replace(drive=jax.tree.map(stir, state.drive, units, scramble(units, 2)))


def absorb(
    state: Directions, noise: Noise, point: Point, probe: Probe, complete: Array | bool
) -> Absorbed:
    """Take in a probe along the current direction."""
    tries, length, room, floor, ceiling, alone, kinks = state.attempt
    shares = project(state.steps, probe.turn)
    step = optax.tree.sub(probe.step, combine(shares, state.steps))
    turn = optax.tree.sub(probe.turn, combine(shares, state.turns))
    bend, slope, push = sums(
        *(optax.tree.mul(step, other) for other in (turn, point.grad, state.drive))
    )
    reach = largest(lambda s, x: jnp.abs(s) / jnp.maximum(jnp.abs(x), 1), probe.step, point.x)

    # Where f is not quadratic along the probe, that is too long, or f is noisier than was known.
    finite, raw, defect = jnp.isfinite(probe.change), jnp.abs(probe.bend), probe.defect
    # Far from x, rounding grows with the distance.
    beyond = jnp.where(alone, 0, length / room)
    blur = jnp.maximum(8 * beyond, 1) * noise.level + beyond * beyond * noise.grain
    slack = 3 * jnp.maximum(noise.whole, blur)
    bowed = ~(jnp.abs(defect) <= 0.2 * raw + slack)
    # If the slope only rises along the probe, the change of f lies between what its two ends say.
    outside = ~(jnp.abs(defect) <= raw / 2 + slack)
    kink = ~outside & (defect > 0.35 * raw + slack) & (reach < _SHORT)
    steep = raw > _WINDOW * jnp.maximum(aim(noise), 300 * blur)
    unlikely = (reach > _SHORT / 10) & (alone | (jnp.abs(defect) > 10 * slack)) | (jnp.abs(defect) > noise.most)
    wild = outside & (steep | unlikely | (ceiling < jnp.inf))
    too_long = ~finite | wild | bowed & ~outside & jnp.where(kink, steep, raw > 300 * blur)
    # A straight probe climbs the side of a curved valley, which earlier directions span.
    shared = jnp.sum(shares * shares)
    curved = (tries > 0) & ~outside & (shared > 0.1 * raw) & (defect < -0.08 * raw - slack / 3)
    noise = noise.seen(defect, outside & ~wild & (beyond < 1 / 8))
    blur, kinks = jnp.maximum(blur, noise.level), jnp.where(kink, kinks + 1, 0)
    floor, ceiling = jnp.where(too_long, floor, length), jnp.where(too_long, length, ceiling)

    room, eps = jnp.where(tries == 0, 1 / reach, room), float(jnp.finfo(raw.dtype).eps)
    height = jnp.abs(point.value).astype(raw.dtype)
    # What is left after taking out the earlier directions must stand clear of the error in y.
    error = 10 * noise.grain + noise.level * (noise.level / jnp.maximum(height, noise.level))
    sound = ~(too_long | outside | kink)
    own = (jnp.abs(bend) >= clip(10 * jnp.sqrt(error / raw), 0.01, 0.25) * raw) & ((bend > 0) | (probe.bend < 0))
    # If other variables make up for this one, it may move as far as it would take to change f by
    # what all of x is worth.
    offset = alone & sound & (shared > raw / 2)
    worth = jnp.sqrt(height) + jnp.sqrt(noise.grain) / eps
    room = jnp.where(offset, jnp.maximum(room, length * worth * jax.lax.rsqrt(shared)), room)
    alone &= ~offset
    limit = jnp.where(alone, room, _BEYOND * room)
    wanted = jnp.where(ceiling < jnp.inf, 100 * blur, jnp.maximum(aim(noise), 300 * blur))
    clear = sound & own & (jnp.abs(bend) >= 10 * blur)
    straight = complete & alone & (jnp.abs(bend) < -slope / 10)
    endless = straight & (-slope <= CLEARLY * noise.whole)
    spent = (tries + 1 >= _MOST_TRIES) | (kinks >= 3)
    lean = jnp.minimum(jnp.abs(slope), jnp.abs(push))
    # Where f curves down, the probe goes on until f itself shows it.
    enough = jnp.where(bend > 0, bend >= wanted / _WINDOW, -bend >= 100 * noise.whole)
    done = clear & enough | spent | sound & (length >= limit) & ~endless
    resolved = done & clear

    most = eps**-0.3
    wanted = jnp.where(bend > 0, wanted, jnp.maximum(wanted, 300 * noise.whole))
    factor = clip(jnp.sqrt(wanted / jnp.where(sound, jnp.abs(bend), raw)), 1 / most, most)
    # Between a plateau and a wall, what is lower lies close to the wall.
    halfway = jnp.minimum((floor + ceiling) / 2, 3 * jnp.sqrt(floor * ceiling)) / length
    longer = jnp.where(kink, jnp.maximum(factor, 8), factor)
    longer = jnp.minimum(longer, jnp.where(ceiling < jnp.inf, halfway, most))
    longer = jnp.where(endless, longer, jnp.minimum(longer, 1.01 * limit / length))
    shorter = jnp.minimum(factor ** (2 / 3), 0.5)
    shorter = jnp.where((floor > 0) & (defect < -0.4 * raw) | (floor > 0) & ~finite, halfway, shorter)
    factor = jnp.where(too_long, shorter, longer)
    retry = optax.tree.scale(factor, select(sound, step, probe.step))
    attempt = Attempt(tries + 1, length * factor, room, floor, ceiling, alone, kinks)

    # Along a direction that is flat or curves down, the probe itself is the step to begin with.
    convex = resolved & (bend > 0)
    slope = jnp.where(sound, slope, probe.slope)
    drop = jnp.where(sound, lean, jnp.abs(slope))
    drop -= jnp.where(resolved, bend, 0) / 2
    falls = done & ~convex & (drop > CLEARLY * blur)
    share = jnp.where(convex, -slope / bend, where(slope > 0, -1.0, jnp.ones_like(slope)))
    gain = jnp.where(convex, -slope * share / 2, jnp.where(falls, drop, 0))
    # A long move needs a clear gain, or x would wander along directions that f does not depend on.
    idle = (jnp.abs(share) * reach > _SHORT) & (gain <= CLEARLY * blur)
    gain = jnp.where(idle, gain * (noise.level / blur), gain)
    newton = optax.tree.add_scale(state.newton, jnp.where(idle, 0, share), step)
    kinked, edge = kinks >= 3, ~finite & (reach < _SHORT / 10)
    wrong = finite & spent & outside & falls
    slot = jax.lax.rem(state.count, jnp.int32(len(shares)))
    pair = optax.tree.scale(jax.lax.rsqrt(bend), (step, turn))
    state = Directions(
        *write_if(convex, (state.steps, state.turns), slot, pair),
        state.count + done.astype(jnp.int32),
        select(convex, optax.tree.add_scale(state.drive, -push / bend, turn), state.drive),
        select(convex | falls & sound, newton, state.newton),
        state.gain + gain,
        *(state.kinked | kinked, state.edge | edge, state.wrong | wrong, state.curved | curved),
        jnp.where((state.culprit < 0) & (kinked | edge | wrong), state.count, state.culprit),
        select(done, _first(jnp.zeros_like(bend)), attempt),
    )
    return Absorbed(state, noise, retry, done, done & ~convex, slack)
