"""Products with the Hessian at one point: JAX's, or else differences of gradients."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from ecco_jax._machine.convergence.noise import Noise
from ecco_jax._numerics import dense
from ecco_jax._numerics.devices import scan, while_loop
from ecco_jax._numerics.pseudoinverse import ROUNDING
from ecco_jax._numerics.tree import PyTree, clip, dot, largest, max_abs, typical_size, where
from ecco_jax._problem.objective import Objective, Point, whole_gradient

# A difference aims for an sᵀy of this many times the noise, so that y has a digit or two.
_ENERGY = 4000
# Its first step is this power of eps, beside x. The textbook's √eps is too long for a variable
# whose offset is far above its scale.
_FIRST_STEP = 5 / 8
# It may fall short of its aim, or pass it, by these factors.
_UNDER, _OVER = 4, 100
# Its length changes by at most this factor a try, in at most this many tries.
_GROWTH, _MOST_TRIES = 1000.0, 8
# Along a direction with no slope, it stops at this share of the size of x.
_LONGEST = 0.1


class Work(NamedTuple):
    """Evaluations of the gradient, and JAX's products."""

    evaluations: Array
    products: Array

    def plus(self, other: "Work") -> "Work":
        return Work(self.evaluations + other.evaluations, self.products + other.products)

    @property
    def total(self) -> Array:
        return self.evaluations + self.products


def reach(step: PyTree, sizes: PyTree) -> Array:
    """The largest entry of `step`, as a share of that variable's size."""
    return largest(lambda s, size: jnp.abs(s) / size, step, sizes)


class _Difference(NamedTuple):
    """`length` is the next h. The last ones that were too `short` and too `long` bracket it."""

    product: PyTree
    length: Array
    short: Array
    long: Array
    tries: Array
    done: Array


class Hessian:
    """The Hessian at `point`, where the variables have these `sizes` and f has this `noise`.

    Differences stand in where JAX has no second derivative, or one that is not finite.

    Attributes:
        resolution: The share of the largest eigenvalue that may be error.
    """

    def __init__(self, objective: Objective, point: Point, sizes: PyTree, noise: Noise) -> None:
        self._objective, self._point, self._sizes, self._noise = objective, point, sizes, noise
        self._product: Callable[[PyTree], PyTree] | None = None
        self.resolution = objective.precision.value**0.5
        if objective.twice_differentiable():
            self._product = objective.linearize(point.x)
            self.resolution = ROUNDING * objective.precision.value

    def times(self, vector: PyTree) -> tuple[PyTree, Work]:
        """H v."""
        product = vector if self._product is None else self._product(vector)
        product, tries = self._product_or_difference(vector, product)
        return product, Work(tries, jnp.int32(self._product is not None))

    def times_rows(self, rows: Array) -> tuple[Array, Work]:
        """H times each row of a square matrix, in the order of `ravel_pytree(x)`."""
        x, exact = self._point.x, self._product is not None
        images = rows if self._product is None else dense.matrix_of(self._product, x, rows)

        def one(evaluations: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            image, tries = self._product_or_difference(*map(ravel_pytree(x)[1], pair))
            return evaluations + tries, ravel_pytree(image)[0]

        evaluations, images = scan(one, jnp.int32(0), (rows, images))
        return images, Work(evaluations, jnp.int32(exact * len(rows)))

    def _product_or_difference(self, vector: PyTree, product: PyTree) -> tuple[PyTree, Array]:
        """JAX's `product`, or else H v from the gradient at x + h v; and the evaluations."""
        objective, point, noise = self._objective, self._point, self._noise
        grad, eps = whole_gradient(point), max(jax.tree.leaves(objective.precision.x))
        aim = jnp.maximum(_ENERGY * noise.level, eps ** (2 * _FIRST_STEP - 2) * noise.rounding)
        slope = dot(grad, vector)
        # Step downhill, unless only the other way stays within the bounds.
        sign = where(slope > 0, -1.0, jnp.ones_like(slope))
        first = eps**_FIRST_STEP / reach(vector, typical_size(point.x)[0])
        longest = _LONGEST / reach(vector, self._sizes)
        longest = jnp.where(slope == 0, longest, jnp.maximum(longest, aim / jnp.abs(slope)))
        if objective.box is not None:
            ends = (optax.tree.add_scale(point.x, h * first, vector) for h in (sign, -sign))
            ahead, behind = (largest(jnp.asarray, objective.box.outside(end)) for end in ends)
            sign = jnp.where(ahead & ~behind, -sign, sign)

        def attempt(state: _Difference) -> _Difference:
            new = objective.at(optax.tree.add_scale(point.x, sign * state.length, vector))
            grad_change = optax.tree.sub(whole_gradient(new), grad)
            energy = jnp.abs(state.length * dot(vector, grad_change))
            too_short = (energy < aim / _UNDER) & (state.length < longest)
            too_long = ~(energy <= _OVER * aim)
            short = jnp.where(too_short, state.length, state.short)
            long = jnp.where(too_long, state.length, state.long)
            length = state.length * clip(jnp.sqrt(aim / energy), 1 / _GROWTH, _GROWTH)
            inside = (short < length) & (length < long)
            length = jnp.where(inside, length, jnp.sqrt(short) * jnp.sqrt(long))
            return _Difference(
                product=optax.tree.scale(sign / state.length, grad_change),
                length=jnp.minimum(length, longest),
                short=short,
                long=long,
                tries=state.tries + 1,
                done=~(too_short | too_long) | (state.tries + 1 >= _MOST_TRIES),
            )

        sound = self._product is not None and jnp.isfinite(dot(vector, product))
        done, zero = sound | (max_abs(vector) == 0), jnp.zeros_like(first)
        start = _Difference(
            product, jnp.minimum(first, longest), zero, zero + jnp.inf, jnp.int32(0), done
        )
        end = while_loop(lambda state: ~state.done, attempt, start)
        return end.product, end.tries
