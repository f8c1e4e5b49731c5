"""What bounds mean for the search: which variables it may move, in what order, and which way.

A complete survey takes the variables that lie on a bound last, and inwards. By then the others have
been made to follow, so the slope that is left is the true force on the bound. The gradient's own
entry can have either sign in a narrow valley. Any other survey has only that entry to go by.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ecco_jax._numerics.box import Box, zeroed
from ecco_jax._numerics.tree import PyTree, select, total
from ecco_jax._problem.objective import Point, whole_gradient

# A first probe may grow about this many times, so it heads away from a bound that is nearer.
_GROWTH = 1000


class Walls:
    """The `box` around `point`, for vectors as `flatten` makes them.

    Attributes:
        closed: The variables that no probe moves.
        touched: Those that lie on a bound.
        count: How many are not closed.
        turns: In a `complete` survey, the number of each variable's direction.
    """

    def __init__(
        self, box: Box, point: Point, flatten: Callable[[PyTree], PyTree], complete: Array | bool
    ) -> None:
        self._flatten, self._complete = flatten, complete
        room = box.room(point.x)
        self._room = room = Box(flatten(room.lower), flatten(room.upper))
        self.touched = jax.tree.map(lambda low, high: (low >= 0) | (high <= 0), *room)

        def closed(low: Array, high: Array, current: Array) -> Array:
            return (low >= high) | jnp.logical_not(complete) & (current != 0)

        self.closed = jax.tree.map(closed, *room, flatten(point.aux.current))
        self.count = total(jnp.sum(~leaf, dtype=jnp.int32) for leaf in jax.tree.leaves(self.closed))
        self.turns: Array | None = None
        if complete is not False:
            self._free = jnp.sum(~self.touched, dtype=jnp.int32)
            kinds = self.touched.astype(jnp.int32) + self.closed.astype(jnp.int32)
            order = kinds * kinds.size + jnp.arange(kinds.size, dtype=jnp.int32)
            self.turns = jnp.sum(order[None, :] < order[:, None], axis=1, dtype=jnp.int32)

    def gradient(self, point: Point) -> PyTree:
        """The gradient at a point, in the variables that may move."""
        return zeroed(self.closed, self._flatten(whole_gradient(point)))

    def facing(self, move: PyTree) -> PyTree:
        """The first probe of a direction, turned to where there is room for it."""
        if self._complete is not False:
            low, high = self._room
            ahead, behind = jnp.where(move > 0, high, -low), jnp.where(move > 0, -low, high)
            cramped = (ahead < _GROWTH * jnp.abs(move)) & (ahead < behind)
            move = select(self._complete & cramped, -move, move)
        return zeroed(self.closed, move)

    def one_sided(self, direction: Array) -> Array | bool:
        """Whether the direction of this number leads away from a bound."""
        return False if self._complete is False else self._complete & (direction >= self._free)

    def variable(self, direction: Array) -> Array:
        """The variable that a direction began as, or -1 for -1."""
        if self.turns is None:
            return direction
        index = jnp.arange(self.turns.size, dtype=jnp.int32)
        return jnp.max(jnp.where(self.turns == direction, index, -1))
