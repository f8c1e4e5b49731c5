"""The layout of the gaps: how they follow x, and how their terms enter its equations."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ecco_jax._numerics.box import Box
from ecco_jax._numerics.tree import safe_min, where


class Barrier:
    """There is a gap for each lower bound, each upper bound, and each row of c, in that order.

    With no `box` there are only the last. Bounds may be traced, so an infinite one keeps its place,
    as does an equality. Such a gap is not `present`, and stays at 1.

    Attributes:
        free: 1 for each variable, or 0 if its two bounds are equal.
    """

    def __init__(self, box: Box | None, is_inequality: np.ndarray, x: Array) -> None:
        self.box, self.is_inequality = box, jnp.asarray(is_inequality)
        self._bounds = 0 if box is None else 2 * len(x)
        self.free, self.present = jnp.ones_like(x), self.is_inequality
        if box is not None:
            free = box.lower < box.upper
            self.free = free.astype(x.dtype)
            lower, upper = (free & jnp.isfinite(side) for side in box)
            self.present = self.join(lower, upper, self.present)

    def join(self, lower: Array, upper: Array, rows: Array) -> Array:
        """One vector from its three parts."""
        return rows if self.box is None else jnp.concatenate([lower, upper, rows])

    def sides(self, vector: Array) -> tuple[Array, Array]:
        """The parts for the lower and the upper bounds."""
        if self.box is None:
            return jnp.zeros_like(self.free), jnp.zeros_like(self.free)
        return vector[: self._bounds // 2], vector[self._bounds // 2 : self._bounds]

    def rows(self, vector: Array) -> Array:
        """The part for the rows of c."""
        return vector[self._bounds :]

    def with_rows(self, vector: Array, rows: Array) -> Array:
        """`vector` with that part replaced."""
        return self.join(*self.sides(vector), rows)

    def masked(self, vector: Array, otherwise: Array | float = 0.0) -> Array:
        """`vector` at the gaps that are present."""
        return where(self.present, vector, otherwise)

    def force(self, duals: Array) -> Array:
        """The push on each variable from bounds with these multipliers."""
        return jnp.subtract(*self.sides(duals))

    def residuals(self, c: Array, gaps: Array) -> Array:
        """c for an equality, and c - s for an inequality."""
        return c - self.rows(self.masked(gaps))

    def violations(self, c: Array) -> Array:
        """How far each row is from being met."""
        return jnp.abs(where(self.is_inequality & (c > 0), 0.0, c))

    def distances(self, x: Array, slacks: Array) -> Array:
        """The gaps, as computed from x."""
        lower, upper = (x, x) if self.box is None else self.box
        return self.masked(self.join(x - lower, upper - x, slacks), 1.0)

    def corrected(self, gaps: Array, x: Array, c: Array, eps: float) -> Array:
        """`gaps`, brought to within rounding of those of x. No slack is left below its c.

        They are not simply computed from x, since near a bound they get smaller than its spacing.
        """
        slacks = jnp.maximum(self.rows(gaps), c)
        rounding = self.join(eps * jnp.abs(x), eps * jnp.abs(x), jnp.zeros_like(c))
        exact = self.distances(x, slacks)
        gaps = jnp.minimum(jnp.maximum(gaps, exact - rounding), exact + rounding)
        return self.masked(jnp.maximum(gaps, safe_min(x.dtype)), 1.0)

    def clip(self, x: Array) -> Array:
        """The nearest point within the bounds."""
        return x if self.box is None else self.box.clip(x)
