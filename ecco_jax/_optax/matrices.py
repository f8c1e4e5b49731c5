"""Sees each array of weights as a stack of matrices, and says which of their sides to couple."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ecco_jax._numerics.tree import PyTree

# A matrix's longer side is coupled only up to this length, since its cost outgrows the matrix.
LONGER_SIDE = 256
# Two equal axes up to this length, at one end of an array's last four, are a convolution's window.
_WINDOW = 7

Shape = tuple[int, ...]


class View(NamedTuple):
    """An array as a stack of matrices: reshape it to `split`, and move the `sides` to the end.

    `coupled` says for the rows and for the columns whether they get a basis.
    """

    split: Shape
    sides: tuple[int, int]
    coupled: tuple[bool, bool]

    @property
    def size(self) -> tuple[int, int]:
        """The rows and columns of one matrix."""
        return self.split[self.sides[0]], self.split[self.sides[1]]

    @property
    def members(self) -> int:
        """The number of matrices."""
        return math.prod(self.split) // math.prod(self.size)

    def stack(self, leaf: Array) -> Array:
        return jnp.moveaxis(leaf.reshape(self.split), self.sides, (-2, -1)).reshape(-1, *self.size)

    def unstack(self, stack: Array, shape: Shape) -> Array:
        others = [length for axis, length in enumerate(self.split) if axis not in self.sides]
        return jnp.moveaxis(stack.reshape(*others, *self.size), (-2, -1), self.sides).reshape(shape)


def _with_window_joined(shape: Shape, limit: int) -> Shape:
    """A convolution's shape with its window as part of the input side, if that can be coupled."""
    if len(shape) < 4:
        return shape
    *stack, a, b, c, d = shape
    if a == b <= _WINDOW and a <= d and a * b * c <= limit:
        return (*stack, a * b * c, d)
    if c == d <= _WINDOW and d <= a and b * c * d <= limit:
        return (*stack, a, b * c * d)
    return shape


def view_of(shape: Shape, max_side: int) -> View | None:
    """The view of an array of this shape, or None if there is nothing in it to couple.

    Its two longest axes are the sides. The shorter side is coupled unless its length is 1: in equal
    blocks, if it is longer than `max_side`.
    """
    limit = min(LONGER_SIDE, max_side)
    shape = _with_window_joined(shape, limit)
    if len(shape) < 2 or 0 in shape:
        return None
    short, long = sorted(range(len(shape)), key=lambda axis: shape[axis])[-2:]
    block = max(k for k in range(1, min(shape[short], max_side) + 1) if shape[short] % k == 0)
    coupled = block > 1, 1 < shape[long] <= limit
    if not any(coupled):
        return None
    split = (*shape[:short], shape[short] // block, block, *shape[short + 1 :])
    if short < long:
        return View(split, (short + 1, long + 1), coupled)
    return View(split, (long, short + 1), coupled[::-1])


class Group(NamedTuple):
    """Matrices of one size. `views` has the view of each leaf that holds some, by its place."""

    size: tuple[int, int]
    coupled: tuple[bool, bool]
    views: dict[int, View]

    @property
    def members(self) -> int:
        return sum(view.members for view in self.views.values())


class Matrices:
    """The matrices of a tree like `x`, in groups that are each worked as one stack."""

    def __init__(self, x: PyTree, max_side: int) -> None:
        groups: dict[object, Group] = {}
        for place, leaf in enumerate(jax.tree.leaves(x)):
            if view := view_of(leaf.shape, max_side):
                kind = view.size, view.coupled
                groups.setdefault(kind, Group(*kind, {})).views[place] = view
        self.groups = list(groups.values())

    def gather(self, tree: PyTree) -> list[Array]:
        """For each group, all its matrices in one stack."""
        leaves = jax.tree.leaves(tree)
        return [
            jnp.concatenate([view.stack(leaves[place]) for place, view in group.views.items()])
            for group in self.groups
        ]

    def scatter(self, stacks: Sequence[Array], tree: PyTree) -> PyTree:
        """`tree`, with its matrices replaced by those of `stacks`."""
        leaves, structure = jax.tree.flatten(tree)
        for group, stack in zip(self.groups, stacks, strict=True):
            start = 0
            for place, view in group.views.items():
                part, start = stack[start : start + view.members], start + view.members
                leaves[place] = view.unstack(part, leaves[place].shape)
        return jax.tree.unflatten(structure, leaves)
