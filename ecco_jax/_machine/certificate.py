"""Whether a point is stationary, judged from gradients at nearby points.

The test asks how far x is from making the gradient zero, relative to x. So it depends neither on
the method nor on the scale or offset of f.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ecco_jax._numerics.devices import while_loop
from ecco_jax._numerics.tree import PyTree, dtype_of, largest, max_abs, scramble, sums, where
from ecco_jax._problem.objective import Objective, Point, Precision

_MAX_PROBES = 5


def _probe_size(eps: float) -> float:
    return eps ** (1 / 3)


def tolerances(eps: float) -> tuple[float, float, float]:
    """The relative distance to a stationary point that counts as none.

    The first is for a method that is still moving, the second for one that is stuck but can hand
    over, and the third for a solve that can get no further. All stay well below the probe's size,
    or a kink, whose slope jumps within any probe, would pass.
    """
    probe = _probe_size(eps)
    return (
        min(max(16 * eps, 1e-10), probe / 32),
        min(max(256 * eps, 1e-10), probe / 10),
        min(max(256 * eps, 1e-7), probe / 10),
    )


def noise(precision: Precision, value: Array, multiple: int = 10) -> Array:
    """A few roundings of f. The cap matters only in half precision."""
    return min(multiple * precision.value, precision.value**0.5) * jnp.abs(value)


def scale(x: Array, eps: float, length: Array) -> Array:
    """The size of each entry of x. One near zero counts as a small share of `length`."""
    return jnp.abs(x) + _probe_size(eps) * length


def certify(
    objective: Objective, point: Point, length: Array, negligible: Array, most: Array, grade: Array
) -> tuple[Array, Array]:
    """Whether `point` is stationary, and the evaluations spent, which are at most `most`.

    A probe moves x downhill by a small share of its size, and the change of the gradient says how
    far the gradient's zero is. That must be within the tolerance, relative to each entry; or
    relative to all of x, if f could not resolve the rest of the way.

    The first probe follows the steepest descent, and finds a slope along a narrow valley. The
    second moves every entry, and finds a slope in a variable that the others dwarf. Terms can
    cancel in it, so entries that fail get a few more with other proportions.

    Args:
        objective: The function.
        point: The candidate.
        length: The scale for entries of x near zero, or 0 if none is known.
        negligible: A change of f that counts as rounding even where f is zero.
        most: The evaluations allowed.
        grade: Which of the `tolerances` to use.
    """
    each, epsilons = jax.tree.map, objective.precision.x
    length = where(length > 0, length, 1.0)
    overall = jnp.maximum(max_abs(point.x), length)
    floor = noise(objective.precision, point.value).astype(dtype_of(point.x)) + negligible
    reach = each(lambda x, eps: _probe_size(eps) * scale(x, eps, length), point.x, epsilons)
    steepest = largest(lambda g, r: jnp.abs(g) * r, point.grad, reach)

    def offset(g: Array, reach: Array, share: Array, first: Array) -> Array:
        return -reach * jnp.where(first, g * reach / steepest, jnp.sign(g) * (0.5 + share))

    def within(eps: float) -> Array:
        return jax.lax.select_n(grade, *(jnp.full_like(length, t) for t in tolerances(eps)))

    def far(x: Array, g: Array, eps: float, move: Array, g_near: Array) -> Array:
        distance = jnp.abs(move) * jnp.abs(g / (g_near - g))
        close = distance <= within(eps) * scale(x, eps, length)
        close |= (distance <= within(eps) * overall) & (distance * jnp.abs(g) <= floor)
        return ~(close & jnp.isfinite(g_near))

    def level(moves: PyTree, near: Point) -> Array:
        slope, end_slope = sums(*(each(jnp.multiply, p.grad, moves) for p in (point, near)))
        share, eps = jnp.abs(slope / (end_slope - slope)), max(jax.tree.leaves(epsilons))
        return (share <= within(eps) / _probe_size(eps)) | (share * jnp.abs(slope) <= floor)

    def probe(carry: tuple) -> tuple:
        count, doubtful, _, _ = carry
        first, shares = count == 0, scramble(point.x, count)
        moves = each(lambda g, r, share: offset(g, r, share, first), point.grad, reach, shares)
        near = objective.recounted().evaluate(each(jnp.add, point.x, moves))
        moves = each(jnp.subtract, near.x, point.x)
        failed = each(far, point.x, point.grad, epsilons, moves, near.grad)
        doubtful = each(lambda old, new: old & (new | first), doubtful, failed)
        return (
            count + 1,
            doubtful,
            largest(lambda leaf: leaf, doubtful),
            first & ~level(moves, near),
        )

    def undecided(carry: tuple) -> Array:
        count, _, doubt, sloping = carry
        return doubt & ~sloping & (count < jnp.minimum(most, _MAX_PROBES))

    start = jnp.int32(0), each(lambda g: g != 0, point.grad), jnp.array(True), jnp.array(False)
    count, _, doubt, sloping = while_loop(undecided, probe, start)
    return ~doubt & ~sloping, count
