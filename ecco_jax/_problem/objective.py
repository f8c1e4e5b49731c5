"""The function being minimised, as the parts see it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from ecco_jax._numerics.devices import vary, varying_axes
from ecco_jax._numerics.tree import PyTree

# A Hessian is formed in blocks of columns: as many as keep the objective's largest intermediate
# within this many entries, but never fewer than the second number.
_BLOCK_ENTRIES = 2**25
_LEAST_BLOCK = 16
# The largest count of steps or work, which is kept in int32.
UNLIMITED = 2**31 - 1


class Point(NamedTuple):
    """A position `x` with the objective's `value`, `grad` and `aux` there."""

    x: PyTree
    value: Array
    grad: PyTree
    aux: PyTree = None


class Precision(NamedTuple):
    """Machine epsilon of the objective's value, and of each leaf of x."""

    value: float
    x: PyTree


class Objective:
    """Evaluates f and its derivatives on working vectors, and counts the work.

    A working vector is a pytree of real arrays of one dtype. `evaluate` and `hvp` count
    themselves as they are traced. Work inside a part's own `lax` loop or branch goes through
    `linearize` or `hessian`, which do not, and is reported with `charge` from outside it.
    """

    def __init__(
        self,
        evaluate: Callable[[PyTree], Point],
        linearize: Callable[[PyTree], Callable[[PyTree], PyTree]],
        precision: Precision,
        twice_differentiable: Callable[[], bool],
    ) -> None:
        self._evaluate = evaluate
        self._linearize = linearize
        self.precision = precision
        self.twice_differentiable = twice_differentiable
        self.evaluations: Array | int = 0
        self.products: Array | int = 0
        # The work that is left for a trial which can choose how much to do.
        self.allowance: Array | int = UNLIMITED

    def recounted(self) -> "Objective":
        """The same function with its counts at zero, for one traced region."""
        return Objective(self._evaluate, self._linearize, self.precision, self.twice_differentiable)

    def _adjusted(self, adjust: Callable[[Point], Point]) -> "Objective":
        """The function whose points are `adjust` of this one's. The Hessian must not change."""
        return Objective(
            lambda x: adjust(self._evaluate(x)),
            self._linearize,
            self.precision,
            self.twice_differentiable,
        )

    def charge(self, evaluations: Array | int = 0, products: Array | int = 0) -> None:
        """Count evaluations and Hessian-vector products."""
        self.evaluations += evaluations
        self.products += products

    def evaluate(self, x: PyTree) -> Point:
        """Value and gradient at `x`, which is first rounded to the user's dtypes."""
        self.charge(evaluations=1)
        return self._evaluate(x)

    def hvp(self, x: PyTree, vector: PyTree) -> PyTree:
        """One Hessian-vector product."""
        self.charge(products=1)
        return self.linearize(x)(vector)

    def linearize(self, x: PyTree) -> Callable[[PyTree], PyTree]:
        """The map from v to Hv at `x`. Not counted."""
        if not self.twice_differentiable():
            raise TypeError(
                "This needs second derivatives, and JAX cannot differentiate fun twice. "
                "Minimise with method='quasi_newton' or 'auto', which need only jax.grad(fun)."
            )
        return self._linearize(x)

    def hessian(self, x: PyTree) -> Array:
        """The dense Hessian, in the order of `ravel_pytree(x)`. Not counted; it is n products."""
        flat, unravel = ravel_pytree(x)
        product, size = self.linearize(x), flat.size

        def column(index: Array) -> Array:
            unit = (jnp.arange(size, dtype=jnp.int32) == index).astype(flat.dtype)
            return ravel_pytree(product(unravel(vary(unit, varying_axes(x)))))[0]

        blocks = 1
        if size > _LEAST_BLOCK:
            equations = jax.make_jaxpr(product)(x).eqns
            entries = max((out.aval.size for eq in equations for out in eq.outvars), default=1)
            blocks = -(-size // max(_BLOCK_ENTRIES // max(entries, 1), _LEAST_BLOCK))
        width = -(-size // blocks)
        indices = jnp.arange(blocks * width, dtype=jnp.int32)
        if blocks == 1:
            return jax.vmap(column)(indices)
        columns = jax.lax.map(jax.vmap(column), indices.reshape(blocks, width))
        return columns.reshape(-1, size)[:size]
