"""The decrease that is still to be had, gᵀH⁻¹g / 2, from gradients at nearby points.

It is summed over directions that are conjugate in H. Each is probed as far as makes f bend by well
over its noise, so a soft direction gets a long probe and a stiff one a short. That needs no units,
and resolves condition numbers up to 1 / eps², where a Hessian's matrix stops at 1 / eps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ecco_jax._machine.gauge import SHORT, Gauge, Own, Shape, advance, fresh_gauge, shape_of
from ecco_jax._machine.noise import CLEARLY, Noise, Probe
from ecco_jax._numerics.devices import filled_like
from ecco_jax._numerics.rows import combine, project, stack_of, write_if
from ecco_jax._numerics.tree import PyTree, dot, largest, max_abs, scramble, select, sums, where
from ecco_jax._problem.objective import Point

# The most entries that the stored directions may have, unless there is only one.
_ENTRIES = 2**14


class Directions(NamedTuple):
    """The directions so far.

    Attributes:
        steps: A ring of the latest ones, each scaled to sᵀy = 1.
        turns: Their changes of the gradient.
        done: How many are finished.
        drive: The part of the gradient that they leave.
        newton: Newton's step within them.
        gain: The decrease of f that it should bring.
        kinked: The slope of f jumps at x.
        edge: f is not finite close to x.
        wrong: A short probe found f to change by far from what its gradient says.
        curved: x lies in a curved valley, which straight probes cannot follow.
        muddled: A probe's own bend was far more than what earlier directions had left of it.
        rough: A probe found far more noise than was known. It may be a ripple of f.
        culprit: The first direction in which any of the first three was seen, or -1.
        gauge: The search along the current direction.
    """

    steps: PyTree
    turns: PyTree
    done: Array
    drive: PyTree
    newton: PyTree
    gain: Array
    kinked: Array
    edge: Array
    wrong: Array
    curved: Array
    muddled: Array
    rough: Array
    culprit: Array
    gauge: Gauge


class Absorbed(NamedTuple):
    """What follows from a probe.

    Attributes:
        directions: The new state.
        noise: The noise as it is now known.
        retry: The next probe, unless this direction is done.
        done: Whether it is.
        flat: It is done, and f was not seen to curve up along it.
        blur: The noise of f where the probe ended.
    """

    directions: Directions
    noise: Noise
    retry: PyTree
    done: Array
    flat: Array
    blur: Array


def capacity(size: int) -> int:
    """How many directions are stored."""
    return min(size, max(_ENTRIES // size, 1))


def no_directions(point: Point) -> Directions:
    """The state before the first probe."""
    zeros = filled_like(point.x)
    rows = stack_of(zeros, capacity(optax.tree.size(zeros)))
    zero, no = jnp.zeros((), jax.tree.leaves(zeros)[0].dtype), jnp.array(False)
    faults = *(no,) * 6, jnp.int32(-1)
    return Directions(rows, rows, jnp.int32(0), point.grad, zeros, zero, *faults, fresh_gauge(zero))


def seed(
    state: Directions,
    units: PyTree,
    grad: PyTree,
    complete: Array | bool,
    turns: Array | None = None,
) -> PyTree:
    """The first probe of the next direction. `units` are moves of like bend, for each variable.

    A `complete` survey takes the variables in order, or by their `turns`. Any other follows
    conjugate gradients.
    """
    if complete is not False:
        index = jnp.arange(units.size, dtype=jnp.int32) if turns is None else turns
        here, still = index == state.done, grad == 0
        # Those with no gradient are mixed, since x y is flat along each axis and yet a saddle.
        mixed = jnp.any(here & still) & still & (index > state.done)
        others = jnp.where(mixed, units * (1 + scramble(units, 2)) / 3, 0)
        single = jnp.where(here, jnp.where(state.drive > 0, -units, units), others)
        if complete is True:
            return single
    # Where x and its gradient vanish together, their product would underflow.
    size = max_abs(state.drive)
    faint = size < float(jnp.finfo(size.dtype).tiny) ** 0.25
    boost = 1 / where(faint, size, 1.0)
    force = jax.tree.map(lambda unit, r: unit * (boost * r), units, state.drive)
    top = max_abs(force)
    pull = jax.tree.map(lambda each: -each / top, force)
    spread = optax.tree.mul(units, optax.tree.scale(jax.lax.rsqrt(dot(pull, pull)), pull))
    return spread if complete is False else jnp.where(complete, single, spread)


def stirred(state: Directions, units: PyTree, noise: Noise) -> Directions:
    """With a drive on variables whose gradient is exactly zero, as on a plane of symmetry."""
    force = noise.level / optax.tree.size(units) ** 0.5

    def stir(r: Array, unit: Array, share: Array) -> Array:
        return jnp.where(r == 0, (2 * share - 1) * (force / unit), r)

    return state._replace(drive=jax.tree.map(stir, state.drive, units, scramble(units, 2)))


def absorb(
    state: Directions,
    noise: Noise,
    point: Point,
    probe: Probe,
    complete: Array | bool,
    one_sided: Array | bool = False,
) -> Absorbed:
    """Take in a probe along the current direction. If that is `one_sided`, a bound lies behind."""
    before = state, noise
    shares = project(state.steps, probe.turn)
    step = optax.tree.sub(probe.step, combine(shares, state.steps))
    turn = optax.tree.sub(probe.turn, combine(shares, state.turns))
    slope, bend, push = sums(*(optax.tree.mul(step, v) for v in (point.grad, turn, state.drive)))
    reach = largest(lambda s, x: jnp.abs(s) / jnp.maximum(jnp.abs(x), 1), probe.step, point.x)
    own, known = Own(slope, bend, jnp.sum(shares * shares), reach), noise.whole
    height = jnp.abs(point.value).astype(bend.dtype)
    shape, noise = shape_of(state.gauge, noise, probe, own, height)
    gauge, factor, done, resolved, kinked = advance(
        state.gauge, noise, probe, own, shape, height, complete
    )

    # Along a direction that is flat or curves down, the probe itself is the step to begin with.
    convex = resolved & (bend > 0)
    share = jnp.where(convex, -slope / bend, where(slope > 0, -1.0, jnp.ones_like(slope)))
    met = jnp.where(convex, _noise_met(noise, probe, shape, height, share), shape.blur)
    clearly = CLEARLY * met
    lean = jnp.where(shape.sound, jnp.minimum(jnp.abs(slope), jnp.abs(push)), jnp.abs(probe.slope))
    drop = lean - jnp.where(resolved, bend, 0) / 2
    falls = done & ~convex & (drop > clearly)
    gain = jnp.where(convex, -slope * share / 2, jnp.where(falls, drop, 0))
    # A long move needs a clear gain, or x would wander along directions that f does not depend on.
    idle = (jnp.abs(share) * reach > SHORT) & (gain <= clearly)
    # With no slope, f may rise faster than a parabola one way and fall the other, as x³ does.
    lopsided = convex & (probe.slope == 0) & (probe.defect < -probe.bend / 10)
    share = where(lopsided, -1.0, share)
    taken = (convex | falls & shape.sound) & ~idle

    finite = jnp.isfinite(probe.change)
    edge, wrong = ~finite & (reach < SHORT / 10), finite & shape.outside & falls
    slot = jax.lax.rem(state.done, jnp.int32(len(shares)))
    pair = optax.tree.scale(jax.lax.rsqrt(bend), (step, turn))
    steps, turns = write_if(convex, (state.steps, state.turns), slot, pair)
    state = Directions(
        steps,
        turns,
        state.done + done.astype(jnp.int32),
        select(convex, optax.tree.add_scale(state.drive, -push / bend, turn), state.drive),
        select(taken, optax.tree.add_scale(state.newton, share, step), state.newton),
        state.gain + jnp.where(idle, gain * (noise.level / shape.blur), gain),
        state.kinked | kinked,
        state.edge | edge,
        state.wrong | wrong,
        state.curved | shape.curved,
        state.muddled | convex & (probe.bend - own.shared < bend / 2),
        state.rough | (noise.whole > 10 * known),
        jnp.where((state.culprit < 0) & (kinked | edge | wrong), state.done, state.culprit),
        select(done, fresh_gauge(jnp.zeros_like(bend)), gauge),
    )
    retry = optax.tree.scale(factor, select(shape.sound, step, probe.step))
    # A drop that the slopes do not bear out may be chance, and would move x along a null direction.
    chance = jnp.where(shape.outside, noise.chance(height) / 2, 0)
    blur = jnp.maximum(jnp.maximum(noise.whole, shape.blur), chance)
    if one_sided is not False:
        rise = jnp.where(finite, slope + jnp.minimum(bend, 0) / 2, probe.slope)
        barred = one_sided & (rise > jnp.where(done, 0, CLEARLY * before[1].level))
        passed = before[0]._replace(
            done=before[0].done + 1, gauge=fresh_gauge(jnp.zeros_like(bend))
        )
        (state, noise), done = select(barred, (passed, before[1]), (state, noise)), done | barred
    return Absorbed(state, noise, retry, done, done & ~convex, blur)


def _noise_met(noise: Noise, probe: Probe, shape: Shape, height: Array, share: Array) -> Array:
    """The noise where Newton's step ends, at this `share` of a probe from where |f| is `height`.

    Rounding grows with the distance and with the root of f, so it is less than where the probe
    ended, high on the far side.
    """
    climb = jnp.where(probe.change > 0, jnp.sqrt(height / (height + probe.change)), 1)
    return jnp.maximum(noise.level, shape.strayed * jnp.fmin(jnp.abs(share) * climb, 1))
