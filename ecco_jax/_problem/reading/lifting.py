"""The objective over x, the values u of its cut sums, and a multiplier λ for each of those."""

from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecco_jax._numerics.sparse.entries import take
from ecco_jax._problem.reading.terms import Terms, Values


def joined(arrays: Sequence[Array]) -> Array:
    """The entries of all the arrays, as one vector."""
    return jnp.concatenate([jnp.ravel(array) for array in arrays])


class Lifted:
    """`terms` as a function of the vector z = (x, u, λ), whose first `count` inputs are x.

    The Hessian of `lagrangian` is sparse but for the rows of u and λ, and eliminating those leaves
    the Hessian in x. With no cuts, z is just x.
    """

    def __init__(self, terms: Terms, count: int, cuts: Mapping[int, np.ndarray]) -> None:
        self._terms, self._cuts = terms, cuts
        self._shapes = [terms.program.types[leaf].shape for leaf in terms.program.inputs[:count]]
        self._ends = np.cumsum([int(np.prod(shape)) for shape in self._shapes])
        self.size, self.sums = int(self._ends[-1]), sum(map(len, cuts.values()))

    def _run(
        self, x: Array, constants: Sequence[Array], change: Callable[[Array, slice], Array]
    ) -> tuple[Values, Array]:
        """The terms, with `change(sums, their place in u)` at each cut; and the sums before."""
        before: dict[int, Array] = {}

        def editor(value: int, own: slice) -> Callable[[Array], Array]:
            def edit(array: Array) -> Array:
                flat, places = jnp.ravel(array), self._cuts[value].astype(np.int32)
                before[value] = take(flat, places).astype(x.dtype)
                new = change(before[value], own).astype(flat.dtype)
                whole = len(places) == len(flat)
                flat = new if whole else flat.at[places].set(new, unique_indices=True)
                return flat.reshape(jnp.shape(array))

            return edit

        ends = np.cumsum([0, *map(len, self._cuts.values())]).tolist()
        edits = {
            value: editor(value, slice(*ends[k : k + 2])) for k, value in enumerate(self._cuts)
        }
        leaves = map(jnp.reshape, jnp.split(x, self._ends[:-1]), self._shapes)
        values = self._terms.evaluate([*leaves, *constants], edits)
        return values, joined([x[:0], *(before[value] for value in self._cuts)])

    def _at(self, z: Array, constants: Sequence[Array]) -> tuple[Values, Array]:
        """The terms at z, and λᵀ(sums - u)."""
        x, u, multipliers = jnp.split(z, [self.size, self.size + self.sums])
        values, sums = self._run(x, constants, lambda _, own: u[own])
        return values, jnp.sum(multipliers * (sums - u))

    def residuals(self, z: Array, constants: Sequence[Array]) -> Array:
        """r, as one vector."""
        return joined(self._at(z, constants)[0].residuals)

    def lagrangian(
        self, z: Array, constants: Sequence[Array], energy: Callable[[Values], Array]
    ) -> Array:
        """The `energy` of the terms, plus λᵀ(sums - u)."""
        values, constraints = self._at(z, constants)
        return energy(values) + constraints

    def lift(
        self, x: Array, constants: Sequence[Array], energy: Callable[[Values], Array]
    ) -> Array:
        """The z above `x` at which `lagrangian` is stationary in u and λ."""
        if not self.sums:
            return x

        def nudged(nudges: Array) -> tuple[Array, Array]:
            values, sums = self._run(x, constants, lambda sums, own: sums + nudges[own])
            return energy(values), sums

        multipliers, sums = jax.grad(nudged, has_aux=True)(jnp.zeros_like(x, shape=(self.sums,)))
        return jnp.concatenate([x, sums, multipliers])
