"""How long a probe along one direction should be.

It must bend f by well over the noise, and yet be short enough for f to be quadratic along it. Where
both cannot be had, the way that they fail tells a flat direction, a kink and more noise apart.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ecco_jax._machine.noise import CLEARLY, Noise, Probe
from ecco_jax._numerics.tree import clip, where

_MOST_TRIES = 8
# A probe is of use if f bends by within this factor of the aim.
_WINDOW = 30
# A probe is short if it moves no variable by more than this share of its size.
SHORT = 1e-2
# Along a valley, probes go this many times further than their room.
_BEYOND = 30
# This many ever longer probes that all bend f at their start show a kink.
_KINKS = 3


class Gauge(NamedTuple):
    """The search along one direction. Lengths are multiples of the first probe's.

    Attributes:
        tries: Probes so far.
        length: That of the next one.
        room: The length that moves a variable by about its size. Past it, f counts as flat.
        floor: The last length that was not too long.
        ceiling: The last that was.
        alone: Earlier directions have taken no large share of the bend.
        kinks: Probes in a row whose bend all lay at their start.
    """

    tries: Array
    length: Array
    room: Array
    floor: Array
    ceiling: Array
    alone: Array
    kinks: Array


def fresh_gauge(zero: Array) -> Gauge:
    """The gauge before the first probe."""
    none = jnp.int32(0)
    return Gauge(none, zero + 1, zero, zero, zero + jnp.inf, jnp.array(True), none)


class Own(NamedTuple):
    """A probe without its part along earlier directions.

    Attributes:
        slope: Its gᵀs.
        bend: Its sᵀy.
        shared: The bend that was taken out.
        reach: The largest entry of the whole probe, as a share of that variable or of 1.
    """

    slope: Array
    bend: Array
    shared: Array
    reach: Array


class Shape(NamedTuple):
    """What f is like along a probe.

    Attributes:
        sound: Near enough to quadratic.
        too_long: Far from it, or not finite, and a shorter probe may do better.
        kink: All the bend lay at its start.
        outside: The change of f does not lie between what the slopes at its two ends say, as it
            must if the slope only rises or only falls.
        curved: It climbed the side of a curved valley, which earlier directions span.
        blur: The most noise that rounding may bring where it ended.
        strayed: As much of that as its own change of f shows.
    """

    sound: Array
    too_long: Array
    kink: Array
    outside: Array
    curved: Array
    blur: Array
    strayed: Array


class Outcome(NamedTuple):
    """What follows from a probe.

    Attributes:
        gauge: The gauge for the next probe of this direction.
        factor: How much longer that is.
        done: There is no next one.
        resolved: It is done, and its bend stands clear of the noise.
        kinked: The slope of f jumps at x.
    """

    gauge: Gauge
    factor: Array
    done: Array
    resolved: Array
    kinked: Array


def aim(noise: Noise) -> Array:
    """The sᵀy that a probe should have: clear of the noise, and giving y a few digits."""
    eps = float(jnp.finfo(noise.grain.dtype).eps)
    return jnp.maximum(300 * noise.level, eps**-0.75 * noise.grain)


def shape_of(
    gauge: Gauge, noise: Noise, probe: Probe, own: Own, height: Array
) -> tuple[Shape, Noise]:
    """The shape of f along `probe`, and the noise as it is known after it. |f| is `height`."""
    raw, defect, size = jnp.abs(probe.bend), probe.defect, jnp.abs(probe.defect)
    # Far from x, rounding grows with the distance.
    beyond = jnp.where(gauge.alone, 0, gauge.length / gauge.room)
    blur = jnp.maximum(8 * beyond, 1) * noise.level + beyond * beyond * noise.grain
    slack = 3 * jnp.maximum(noise.whole, blur)
    # As a share of the bend the defect is 0 for a parabola, -1/4 for a quartic and 1/2 for a kink.
    bowed, outside = ~(size <= 0.2 * raw + slack), ~(size <= raw / 2 + slack)
    kink = ~outside & (defect > 0.35 * raw + slack) & (own.reach < SHORT)
    curved = ~outside & (defect < -0.08 * raw - slack / 3) & (own.shared > 0.1 * raw)
    # A change that is outside is noise, unless the probe may well have passed over a hill.
    steep = raw > _WINDOW * jnp.maximum(aim(noise), 300 * blur)
    far = (own.reach > SHORT / 10) & (gauge.alone | (size > 10 * slack))
    unlikely = (steep | far | (size > noise.most)) & ~(size <= noise.chance(height))
    hill = outside & (unlikely | (gauge.ceiling < jnp.inf))
    too_long = hill | bowed & ~outside & jnp.where(kink, steep, raw > 300 * blur)
    too_long |= ~jnp.isfinite(probe.change)
    noise = noise.seen(defect, outside & ~hill & (beyond < 1 / 8))
    sound, blur = ~(too_long | outside | kink), jnp.maximum(blur, noise.level)
    strayed = jnp.fmin(blur, jnp.maximum(noise.level, 2 * size))
    return Shape(sound, too_long, kink, outside, curved & (gauge.tries > 0), blur, strayed), noise


def advance(
    gauge: Gauge,
    noise: Noise,
    probe: Probe,
    own: Own,
    shape: Shape,
    height: Array,
    single: Array | bool,
) -> Outcome:
    """Go on from a probe where |f| is `height`. A `single` direction began as one variable."""
    gauge, length, bend = _learnt(gauge, noise, probe, own, shape, height), gauge.length, own.bend
    limit = jnp.where(gauge.alone, gauge.room, _BEYOND * gauge.room)
    usual = jnp.maximum(aim(noise), 300 * shape.blur)
    wanted = jnp.where(gauge.ceiling < jnp.inf, 100 * shape.blur, usual)
    # Where f curves down, the probe goes on until f itself shows it.
    enough = jnp.where(bend > 0, bend >= wanted / _WINDOW, -bend >= 100 * noise.whole)
    wanted = jnp.where(bend > 0, wanted, jnp.maximum(wanted, 300 * noise.whole))
    # A variable's size says nothing of how far it must go if it starts next to zero.
    lean = jnp.abs(own.slope)
    straight = (jnp.abs(bend) < lean / 10) & (lean <= CLEARLY * noise.whole)
    rising = bend > 2 * lean
    limit = where(single & gauge.alone & (straight | rising), jnp.inf, limit)

    clear = shape.sound & _is_own(noise, probe, own, height)
    clear &= jnp.abs(bend) >= 10 * jnp.where(bend > 0, shape.strayed, shape.blur)
    kinked = gauge.kinks >= _KINKS
    done = clear & enough | shape.sound & (length >= limit) | kinked | (gauge.tries >= _MOST_TRIES)
    seen = jnp.abs(jnp.where(shape.sound, bend, probe.bend))
    factor = _factor(gauge, probe, shape, jnp.sqrt(wanted / seen), 1.01 * limit / length)
    return Outcome(gauge._replace(length=length * factor), factor, done, done & clear, kinked)


def _learnt(
    gauge: Gauge, noise: Noise, probe: Probe, own: Own, shape: Shape, height: Array
) -> Gauge:
    """`gauge` with all that the probe showed, and still with its length."""
    length, room = gauge.length, jnp.where(gauge.tries == 0, 1 / own.reach, gauge.room)
    # If other variables make up for this one, it may move as far as would, without them, change f
    # by what f and all of x are worth.
    offset = gauge.alone & shape.sound & (own.shared > jnp.abs(probe.bend) / 2)
    worth = jnp.sqrt(height) + jnp.sqrt(noise.grain) / float(jnp.finfo(height.dtype).eps)
    return Gauge(
        gauge.tries + 1,
        length,
        jnp.where(offset, jnp.maximum(room, length * worth * jax.lax.rsqrt(own.shared)), room),
        jnp.where(shape.too_long, gauge.floor, length),
        jnp.where(shape.too_long, length, gauge.ceiling),
        gauge.alone & ~offset,
        jnp.where(shape.kink, gauge.kinks + 1, 0),
    )


def _is_own(noise: Noise, probe: Probe, own: Own, height: Array) -> Array:
    """Whether the bend that earlier directions leave stands clear of the error in y."""
    error = 10 * noise.grain + noise.level * (noise.level / jnp.maximum(height, noise.level))
    raw = jnp.abs(probe.bend)
    share = clip(10 * jnp.sqrt(error / raw), 0.01, 0.25)
    return (jnp.abs(own.bend) >= share * raw) & ((own.bend > 0) | (probe.bend < 0))


def _factor(gauge: Gauge, probe: Probe, shape: Shape, ideal: Array, most: Array) -> Array:
    """How much longer the next probe is, where a parabola would want `ideal`."""
    stride = float(jnp.finfo(ideal.dtype).eps) ** -0.3
    # A probe that changed nothing at all may be short by many orders. Its slope says how many.
    blind = (probe.bend == 0) & (probe.change == 0)
    longest = where(blind, clip(shape.blur / jnp.abs(probe.slope), stride, stride**4), stride)
    ideal, floor, ceiling = clip(ideal, 1 / stride, longest), gauge.floor, gauge.ceiling
    # Between a plateau and a wall, what is lower lies close to the wall.
    halfway = jnp.minimum((floor + ceiling) / 2, 3 * jnp.sqrt(floor * ceiling)) / gauge.length
    wall = (floor > 0) & ((probe.defect < -0.4 * jnp.abs(probe.bend)) | jnp.isinf(probe.change))
    shorter = jnp.where(wall, halfway, jnp.minimum(ideal ** (2 / 3), 0.5))
    longer = jnp.minimum(jnp.where(shape.kink, jnp.maximum(ideal, 8), ideal), most)
    longer = jnp.where(ceiling < jnp.inf, jnp.minimum(longer, halfway), longer)
    return jnp.where(shape.too_long, shorter, longer)
