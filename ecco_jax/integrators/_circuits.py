"""Sums over a circuit's nodes and terms, for one circuit or for separate blocks."""

import jax
import numpy as np
from jax import Array

from ecco_jax._numerics.sparse.entries import Summation, short_sum, take
from ecco_jax._numerics.tree import total
from ecco_jax._problem.reading.lifting import joined
from ecco_jax._problem.reading.sparsity import Sparsity
from ecco_jax._problem.reading.terms import Values


class Whole:
    """All the variables as one circuit. See `Separate`."""

    def sum(self, vector: Array) -> Array:
        return short_sum(vector)

    def sum_terms(self, values: Values) -> Array:
        return total(short_sum(leaf.ravel()) for leaf in jax.tree.leaves(values))

    def spread(self, each: Array) -> Array:
        return each

    def spread_terms(self, each: Array, like: list[Array]) -> list[Array]:
        return [each] * len(like)


class Separate:
    """The separate blocks of `sparsity`, as circuits that each have one entry of every scalar."""

    def __init__(self, sparsity: Sparsity) -> None:
        assert sparsity.blocks is not None and sparsity.term_blocks is not None
        self._blocks, self._owners = sparsity.blocks, sparsity.term_blocks
        self.count = int(self._blocks.max()) + 1
        self._variables, self._terms = (
            Summation(each, self.count) for each in (self._blocks, self._owners)
        )

    def sum(self, vector: Array) -> Array:
        """The sum over each block's variables."""
        return self._variables(vector)

    def sum_terms(self, values: Values) -> Array:
        """The sum over each block's terms."""
        return self._terms(joined(jax.tree.leaves(values)))

    def spread(self, each: Array) -> Array:
        """For each variable, its block's entry."""
        return take(each, self._blocks)

    def spread_terms(self, each: Array, like: list[Array]) -> list[Array]:
        """The same for each entry of r, whose arrays are `like` these."""
        owners = np.split(self._owners, np.cumsum([array.size for array in like], dtype=int))
        return [take(each, own.reshape(a.shape)) for own, a in zip(owners, like, strict=False)]
