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
# A direction is probed again if all but this share of its bend was that of earlier ones.
_OWN_SHARE = 0.03
# A probe is short if it moves no variable by more than this share of its size.
_SHORT = 1e-2


class Attempt(NamedTuple):
    """The search for the right length along one direction. Lengths are multiples of the first.

    Attributes:
        tries: Probes so far.
        length: That of the next probe.
        room: The length past which the direction counts as flat.
        ceiling: The shortest length that was too long.
        alone: Earlier directions have taken no large share of its bend.
        kinks: Probes in a row whose bend all lay at their start.
    """

    tries: Array
    length: Array
    room: Array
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
    """

    steps: PyTree
    turns: PyTree
    count: Array
    drive: PyTree
    newton: PyTree
    gain: Array
    kinked: Array
    edge: Array
    attempt: Attempt


def capacity(size: int) -> int:
    """How many directions are stored."""
    return min(size, max(_ENTRIES // size, 2))


def no_directions(point: Point) -> Directions:
    """The state before the first probe."""
    zeros = filled_like(point.x)
    rows = stack_of(zeros, capacity(optax.tree.size(zeros)))
    zero, no = jnp.zeros((), jax.tree.leaves(zeros)[0].dtype), jnp.array(False)
    return Directions(rows, rows, jnp.int32(0), point.grad, zeros, zero, no, no, _first(zero))


def _first(zero: Array) -> Attempt:
    return Attempt(jnp.int32(0), zero + 1, zero, zero + jnp.inf, jnp.array(True), jnp.int32(0))


def aim(noise: Noise) -> Array:
    """The sᵀy that a probe should have: clear of the noise, and giving y a few digits."""
    return jnp.maximum(300 * noise.level, float(jnp.finfo(noise.grain.dtype).eps) ** -0.5 * noise.grain)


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
) -> tuple[Directions, Noise, PyTree, Array]:
    """The directions and the noise after `probe`; how to try again; and whether that is needed.

    The last is 0 to try again, 1 if the direction is done, and 2 if it was flat.
    """
    tries, length, room, ceiling, alone, kinks = state.attempt
    shares = project(state.steps, probe.turn)
    step = optax.tree.sub(probe.step, combine(shares, state.steps))
    turn = optax.tree.sub(probe.turn, combine(shares, state.turns))
    bend, slope, push = sums(
        *(optax.tree.mul(step, other) for other in (turn, point.grad, state.drive))
    )
    reach = largest(lambda s, x: jnp.abs(s) / jnp.maximum(jnp.abs(x), 1), probe.step, point.x)

    # Where f is not quadratic along the probe, that is too long, or f is noisier than was known.
    finite, raw, defect = jnp.isfinite(probe.change), jnp.abs(probe.bend), probe.defect
    slack = 3 * noise.whole
    odd = ~(jnp.abs(defect) <= raw / 4 + slack)
    steep = raw > _WINDOW * aim(noise)
    # A wall ahead bends f late, which does no harm. A kink bends it at once.
    wall = (defect < 0) & (-defect <= raw / 2 + slack)
    kink = odd & (defect > 0) & (defect <= raw / 2 + slack) & (reach < _SHORT)
    wild = ~wall & ((reach > _SHORT) | (jnp.abs(defect) > noise.most))
    too_long = ~finite | odd & (steep | wild)
    doubtful = odd & ~too_long & ~wall
    noise = noise.seen(defect, doubtful)
    kinks = jnp.where(kink, kinks + 1, 0)

    wanted = aim(noise)
    least, own = wanted / _WINDOW, jnp.abs(bend) >= _OWN_SHARE * raw
    sound = ~too_long & ~doubtful
    resolved = sound & own & (jnp.abs(bend) >= least)
    # A variable may move by its own size, or as far as would double f if no other made up for it.
    room = jnp.where(tries == 0, 1 / reach, room)
    offset = alone & sound & ~own & (raw >= least)
    height = jnp.abs(point.value).astype(raw.dtype)
    room = jnp.where(offset, jnp.maximum(room, length * jnp.sqrt(3 * height / raw)), room)
    alone &= ~offset
    straight = complete & alone & own & (jnp.abs(bend) < -slope / 10)
    endless = straight & (-slope <= CLEARLY * noise.whole)
    spent = (tries >= _MOST_TRIES - 1) | (kinks >= 3)
    done = resolved | spent | sound & (length >= room) & ~endless

    most = float(jnp.finfo(raw.dtype).eps) ** -0.3
    ceiling = jnp.where(too_long, length, ceiling)
    factor = clip(jnp.sqrt(wanted / jnp.where(sound, jnp.abs(bend), raw)), 1 / most, most)
    longer = jnp.minimum(factor, jnp.sqrt(ceiling / length))
    longer = jnp.where(endless, longer, jnp.minimum(longer, 1.01 * room / length))
    factor = jnp.where(too_long, jnp.minimum(factor, 0.3), longer)
    retry = optax.tree.scale(factor, select(sound, step, probe.step))
    attempt = Attempt(tries + 1, length * factor, room, ceiling, alone, kinks)

    # Along a direction that is flat or curves down, the probe itself is the step to begin with.
    convex = resolved & (bend > 0)
    slope = jnp.where(sound, slope, probe.slope)
    drop = jnp.abs(slope) - jnp.where(sound, bend, 0) / 2
    falls = done & ~convex & (drop > CLEARLY * noise.level)
    share = jnp.where(convex, -slope / bend, where(slope > 0, -1.0, jnp.ones_like(slope)))
    gain = jnp.where(convex, -slope * share / 2, jnp.where(falls, drop, 0))
    newton = optax.tree.add_scale(state.newton, share, step)
    slot = jax.lax.rem(state.count, jnp.int32(len(shares)))
    pair = optax.tree.scale(jax.lax.rsqrt(bend), (step, turn))
    state = Directions(
        *write_if(convex, (state.steps, state.turns), slot, pair),
        state.count + done.astype(jnp.int32),
        select(convex, optax.tree.add_scale(state.drive, -push / bend, turn), state.drive),
        select(convex | falls & sound, newton, state.newton),
        state.gain + gain,
        state.kinked | (kinks >= 3),
        state.edge | ~finite & (reach < _SHORT / 10),
        select(done, _first(jnp.zeros_like(bend)), attempt),
    )
    return state, noise, retry, done.astype(jnp.int32) + (done & ~convex).astype(jnp.int32)
