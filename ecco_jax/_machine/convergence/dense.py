"""The model from the whole Hessian, which elimination turns into conjugate directions.

Where a pivot is lost to cancellation, the Hessian is measured again along those directions. A
product along a soft one is accurate beside its own size, so a second pass resolves what the first
could not, as in CholeskyQR2 (Fukaya et al., 2014). It is made a rounding away from x. In a curved
valley that changes the soft curvature, which is then not to be trusted.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from ecco_jax._flags import on
from ecco_jax._machine.convergence.hessian import Site
from ecco_jax._machine.convergence.model import NEAR, Model, along
from ecco_jax._numerics.box import zeroed
from ecco_jax._numerics.dense import diagonal, entry, matrix_of, times
from ecco_jax._numerics.devices import scan, while_loop
from ecco_jax._numerics.tree import PyTree, finite, select, where

# A first pivot is trusted if it keeps this power of eps of its diagonal entry.
_KEPT = 0.5
# A later one is if it repeats the pivot before it to within this share.
_REPEATED = 1 / 8
# One pass to find a soft direction, one to measure it, and one to repeat that.
_MOST_PASSES = 3


def dense_model(site: Site, grad: PyTree, held: PyTree | None) -> Model:
    """The model in the variables that are not `held`."""
    objective, x, noise = site.objective, site.point.x, site.noise
    (grad, unravel), size = ravel_pytree(grad), ravel_pytree(site.sizes)[0]
    flat = ravel_pytree(x)[0]
    exact = objective.twice_differentiable()

    def mended(evaluations: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        vector, image = map(unravel, pair)
        image, tries = site.difference(vector, image, site.reach(vector))
        return evaluations + tries, ravel_pytree(image)[0]

    def measure(carry: tuple) -> tuple:
        passes, evaluations, basis, _, expected, _ = carry
        product = site.linearize(select(passes == 1, noise.nearby, x))
        evaluations, images = scan(mended, evaluations, (basis, matrix_of(product, x, basis)))
        matrix = finite(times(basis, images.T))
        # A variable may move until its rounding weighs as much as that of the others.
        own = jnp.abs(jnp.diagonal(matrix))
        units = jnp.sqrt(jnp.max(own * jnp.square(flat / size))) * jax.lax.rsqrt(own)
        units = where((passes == 0) & (own > 0), jnp.maximum(units, 1), 1.0)
        own, (pivots, mix) = own * units * units, _eliminated(matrix, units)
        kept = jnp.abs(pivots) >= objective.precision.value**(_KEPT if exact else _KEPT / 2) * jnp.abs(own)
        repeated = jnp.abs(pivots - expected) <= _REPEATED * jnp.abs(pivots)
        trusted = jnp.where(passes == 0, kept, repeated)
        images = finite(images) if held is None else times(mix, finite(images))
        return passes + 1, evaluations, times(mix, basis), None if held is None else images, pivots, trusted

    def going(carry: tuple) -> Array:
        return (carry[0] < _MOST_PASSES) & ~jnp.all(carry[-1])

    basis = diagonal(size if held is None else zeroed(ravel_pytree(held)[0], size))
    start = jnp.int32(0), jnp.int32(0), basis, None if held is None else basis, size, size < 0
    passes, evaluations, basis, images, pivots, trusted = while_loop(going, measure, start)
    near = finite(NEAR / jnp.max(jnp.abs(basis) / size[None], axis=1))
    lengths, gains, probes = along(times(basis, grad), pivots, trusted, noise.level, near)
    # At a saddle the directions are not quite conjugate, so only the steepest is tried.
    bends = where(trusted, pivots * near * near, 0.0)
    steepest = jnp.argmin(bends) == jnp.arange(size.size)
    probes = where(steepest | (jnp.min(bends) >= 0), probes, 0.0)
    fall = jnp.max(where(bends < 0, -pivots * probes * probes / 2, 0.0))
    return Model(
        step=unravel(times(lengths, basis)),
        decrement=jnp.sum(gains) + on("veto") * where(passes == 1, fall, 0.0),
        fall=fall,
        grad_change=unravel(0 * grad if held is None else times(lengths, images)),
        probe=unravel(times(probes, basis)),
        complete=jnp.array(True),
        evaluations=evaluations,
        products=passes * (exact * size.size),
    )


def _eliminated(matrix: Array, units: Array) -> tuple[Array, Array]:
    """The diagonal of E `matrix` Eᵀ, and an E that makes it diagonal if it is semidefinite.

    The largest pivot goes first, and no multiplier exceeds 1, so each row of E has about unit size.
    """
    size = len(matrix)
    places = jnp.arange(size, dtype=jnp.int32)

    def sweep(carry: tuple, _: Array) -> tuple[tuple, None]:
        matrix, mix, waiting = carry
        place = jax.lax.argmax(where(waiting, jnp.abs(jnp.diagonal(matrix)), -1.0), 0, jnp.int32)
        row, own = entry(matrix, place), entry(mix, place)
        pivot = entry(row, place)
        divisor = jnp.copysign(jnp.max(where(waiting, jnp.abs(row), 0.0)), pivot)
        waiting &= places != place
        row = where(waiting, row, 0.0)
        share = finite(row / divisor)
        matrix -= share[:, None] * row[None] + (row - pivot * share)[:, None] * share[None]
        return (matrix, mix - share[:, None] * own[None], waiting), None

    start = units[:, None] * matrix * units[None], diagonal(units), places >= 0
    matrix, mix, _ = scan(sweep, start, places)[0]
    return jnp.diagonal(matrix), mix
