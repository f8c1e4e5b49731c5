"""The interface to `reading`: an objective's squares and sparsity, and its derivatives in those.

The notation is that of `reading.terms`: f = ½ rᵀW r + other terms, and its Hessian is JᵀW J + S.
"""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from ecco_jax._numerics.dense import diagonal
from ecco_jax._numerics.devices import vary, varying_axes, when
from ecco_jax._numerics.sparse.choice import TooLarge
from ecco_jax._numerics.tree import PyTree, dtype_of, explicitly_sharded, zero_nonfinite
from ecco_jax._problem import forward_mode
from ecco_jax._problem.partition import filled
from ecco_jax._problem.reading.lifting import concatenate_flat
from ecco_jax._problem.reading.program import PLAIN_CALLS, NoStructure, Program
from ecco_jax._problem.reading.sparsity import Curvature, Sparsity
from ecco_jax._problem.reading.terms import TermArrays, Terms
from ecco_jax._problem.tracing import can_lower
from ecco_jax._unstable import Piece, falls_back
from ecco_jax._unstable.tracing import is_tracer

# What `explain` says if the analysis fails on a release of JAX whose primitives have changed.
_NOT_UNDERSTOOD = "its jaxpr is not understood on this release of JAX"


@falls_back(Piece.STRUCTURE, to=lambda *_: _NOT_UNDERSTOOD)
def _find_terms(jaxpr: Any, x: PyTree) -> Terms | str:
    try:
        return Terms(Program(jaxpr, PLAIN_CALLS), len(jax.tree.leaves(x)), dtype_of(x))
    except NoStructure as error:
        return str(error)


@falls_back(Piece.STRUCTURE, to=lambda *_: NoStructure(_NOT_UNDERSTOOD))
def _find_sparsity(
    terms: Terms, x: PyTree, traced: Sequence[Any], memory_limit: int
) -> Sparsity | Exception:
    try:
        return Sparsity(terms, jax.tree.leaves(x), traced, memory_limit)
    except (NoStructure, TooLarge) as error:
        # Return a copy, since the traceback would keep the tracers of every frame alive.
        return type(error)(str(error))


def raveled(arrays: list[Array]) -> list[Array]:
    """Each array as a vector, unless it is explicitly sharded."""
    return [array if explicitly_sharded(array) else array.ravel() for array in arrays]


class StructureCache:
    """The analyses of one traced objective, `value(x, constants)`. Each runs once, on demand.

    Constants that are tracers may differ between calls, so they are treated as unknown. The
    concrete ones are part of the compiled solve, so a sparsity pattern may depend on them.

    Attributes:
        concrete: The concrete constants, with None in place of each tracer.
        terms: f as a sum of terms, or why it is not one; None until that is asked for.
        sparsities: For each memory limit, the patterns or the error that says why there are none.
        constraints: The same for a problem with constraints; see `lagrangian.py`.
    """

    def __init__(self, value: Callable[[PyTree, list[Any]], Array], constants: list[Any]) -> None:
        self.value = value
        self.concrete = [None if is_tracer(each) else each for each in constants]
        self.terms: Terms | str | None = None
        self.sparsities: dict[int, Sparsity | Exception] = {}
        self.constraints: dict[int, Any] = {}


class Structure:
    """The structure of an objective, with the `constants` of one call.

    Attributes:
        traced: Those constants that the analyses treat as unknown.
        forward_only: The objective has no reverse mode.
    """

    def __init__(self, cache: StructureCache, constants: Sequence[Any], forward_only: bool) -> None:
        self._cache = cache
        self.traced = [
            c for known, c in zip(cache.concrete, constants, strict=True) if known is None
        ]
        self.forward_only = forward_only
        self._leaves: Callable[[PyTree], list[Array]] = jax.tree.leaves

    def flattened(self, split: Callable[[Array], PyTree]) -> "Structure":
        """A copy whose `expand` takes flat vectors. Call `terms` on the original first."""
        flat = copy.copy(self)
        flat._leaves = lambda x: jax.tree.leaves(split(x))
        return flat

    def terms(self, x: PyTree) -> Terms | str:
        """f as a sum of terms, or why its jaxpr cannot be analysed."""
        cache = self._cache

        def value(x: PyTree, traced: Sequence[Any]) -> Array:
            return cache.value(x, filled(cache.concrete, traced))

        if cache.terms is None:
            cache.terms = _find_terms(jax.make_jaxpr(value)(x, self.traced), x)
        return cache.terms

    def sparsity(self, x: PyTree, memory_limit: int) -> Sparsity | Exception:
        """The patterns, or the `NoStructure` or `TooLarge` that says why there are none."""
        if self.forward_only:
            return NoStructure("sparsity detection needs reverse mode, which fun does not have")
        known = self._cache.sparsities
        if memory_limit not in known:
            if isinstance(terms := self.terms(x), str):
                return NoStructure(terms)
            known[memory_limit] = _find_sparsity(terms, x, self.traced, memory_limit)
        return known[memory_limit]

    def has_jacobian(self, x: PyTree) -> bool:
        """Whether J v can be computed. Through a `custom_vjp` it cannot, though H v may be."""

        def residuals(x: PyTree) -> list[Array]:
            return self.expand(x).values.residuals

        terms = self.terms(x)
        assert isinstance(terms, Terms)
        return not terms.has_custom_vjp or can_lower(lambda x: jax.jvp(residuals, (x,), (x,)), x)

    def expand(self, x: PyTree) -> "Expansion":
        """The terms and their derivatives at `x`. The objective must have `terms`."""
        terms = self.terms(x)
        assert isinstance(terms, Terms)
        return Expansion(terms, x, self.traced, self.forward_only, self._leaves)


class Expansion:
    """The `terms` of f and their derivatives at the working vector `x`.

    The terms' inputs are `leaves(x)`, followed by the `traced` constants.

    Attributes:
        weights: W, and the weights of the other terms.
        values: r and the other terms at x.
    """

    def __init__(
        self,
        terms: Terms,
        x: PyTree,
        traced: Sequence[Any],
        forward_only: bool,
        leaves: Callable[[PyTree], list[Array]],
    ) -> None:
        self.terms = terms
        self._x = x
        self._traced = traced
        self._forward_only = forward_only
        self._leaves = leaves
        self.weights = terms.weights([*leaves(x), *traced])
        self.values = self.at(x)

    def at(self, x: PyTree) -> TermArrays:
        """The terms at any point. An entry that is not finite but has zero weight is set to 0."""

        def masked(weight: Array, value: Array) -> Array:
            return jnp.where((weight != 0) | jnp.isfinite(value), value, jnp.zeros_like(value))

        values = self.terms.evaluate([*self._leaves(x), *self._traced])
        return jax.tree.map(masked, self.weights, values)

    @functools.cached_property
    def jacobian(self) -> Callable[[PyTree], list[Array]]:
        """The map from v to J v. It caches tracers, so first read it outside any `lax` loop."""
        # `reversible` must not close over `self`, which holds tracers.
        terms, leaves = self.terms, self._leaves

        def residuals(x: PyTree, traced: Sequence[Any]) -> list[Array]:
            return terms.evaluate([*leaves(x), *traced]).residuals

        function = forward_mode.reversible(residuals) if self._forward_only else residuals
        return jax.linearize(lambda x: function(x, self._traced), self._x)[1]

    def weighted_vjp(self, arrays: list[Array]) -> PyTree:
        """JᵀW times `arrays`, which are shaped like those of r."""
        transposed = jax.linear_transpose(self.jacobian, self._x)
        return transposed(self.terms.apply_weights(self.weights, arrays))[0]

    def columns(self) -> tuple[list[Array], list[Array]]:
        """The columns of J and of W J, stacked on a first axis. Non-finite entries are set to 0."""
        flat, unravel = ravel_pytree(self._x)
        jacobian = self.jacobian

        def column(unit_vector: Array) -> tuple[list[Array], list[Array]]:
            arrays = zero_nonfinite(jacobian(unravel(unit_vector)))
            return raveled(arrays), raveled(self.terms.apply_weights(self.weights, arrays))

        return jax.vmap(column)(vary(diagonal(jnp.ones_like(flat)), varying_axes(flat)))

    def all_loads(self) -> list[Array]:
        """W r: the coefficient of each residual's own Hessian in S."""
        return self.terms.apply_weights(self.weights, self.values.residuals)

    def loads(self, exact: Sequence[Array]) -> list[Array]:
        """W r where `exact` holds, and zero for Gauss-Newton elsewhere. It has a mask per array."""
        pairs = zip(self.all_loads(), exact, strict=True)
        return [jnp.where(mask, load, jnp.zeros_like(load)) for load, mask in pairs]

    def gauss_newton(self) -> Callable[[PyTree], PyTree]:
        """The map from v to JᵀW J v. It needs only first derivatives."""
        jacobian = self.jacobian
        return lambda vector: self.weighted_vjp(jacobian(vector))

    def second_order_hvp(self, loads: Sequence[Array]) -> Callable[[PyTree], PyTree]:
        """The map from v to S v. With `all_loads`, JᵀW J + S is the exact Hessian."""

        def weighted_sum(x: PyTree) -> Array:
            return self.terms.weighted_sum(self.weights, self.at(x), loads)

        if self._forward_only:
            return jax.linearize(functools.partial(forward_mode.gradient, weighted_sum), self._x)[1]
        return jax.linearize(jax.grad(weighted_sum), self._x)[1]

    def plus_second(self, exact: Array, add: Callable[[PyTree], PyTree], first: PyTree) -> PyTree:
        """`add(first)`, which adds S. It is skipped if f is all squares and none is `exact`."""
        return add(first) if self.terms.others else when(exact, add, first)

    def hvp(self, loads: Sequence[Array], exact: Array) -> Callable[[PyTree], PyTree]:
        """The map from v to (JᵀW J + S) v. `exact` says whether any of the `loads` is in use."""
        gauss_newton, second = self.gauss_newton(), self.second_order_hvp(loads)

        def hvp(vector: PyTree) -> PyTree:
            def add_second(first: PyTree) -> PyTree:
                return jax.tree.map(jnp.add, first, zero_nonfinite(second(vector)))

            return self.plus_second(exact, add_second, gauss_newton(vector))

        return hvp

    def curvature(self, sparsity: Sparsity, loads: Sequence[Array], exact: Array) -> Curvature:
        """The nonzero entries of the matrix that `model` multiplies by."""
        x = concatenate_flat(jax.tree.leaves(self._x))
        return sparsity.curvature(x, self._traced, self.weights, loads, exact)
