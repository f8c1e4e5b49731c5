"""Splits what users pass into arrays, which `jit` traces, and the rest, which it compiles for."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np

from ecco_jax._numerics.tree import PyTree


def is_array(leaf: object) -> bool:
    """Whether `leaf` is a numeric array."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, jax.Array)


def is_numeric(leaf: object) -> bool:
    """Whether `leaf` is a numeric array or a plain Python number, but not a flag."""
    return type(leaf) in (int, float, complex) or is_array(leaf)


def filled(gapped: Sequence[Any], values: Sequence[Any]) -> list[Any]:
    """`gapped`, with the next of `values` in the place of each None."""
    rest = iter(values)
    return [next(rest) if each is None else each for each in gapped]


def _key(leaf: object) -> Hashable:
    try:
        hash(leaf)
    except TypeError:
        return id(leaf)
    return type(leaf), leaf


@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A pytree without its traced leaves. Unhashable leaves compare by identity."""

    structure: Any
    keys: tuple[Hashable, ...]
    leaves: tuple[object, ...] = dataclasses.field(compare=False)

    def fill(self, traced: Sequence[Any]) -> PyTree:
        """The whole pytree again."""
        return self.structure.unflatten(filled(self.leaves, traced))


def partition(tree: PyTree, traced: Callable[[object], bool]) -> tuple[list[Any], Skeleton]:
    """The leaves for which `traced` holds, and all the rest."""
    leaves, structure = jax.tree.flatten(tree)
    kept = tuple(None if traced(leaf) else leaf for leaf in leaves)
    taken = [leaf for leaf, left in zip(leaves, kept, strict=True) if left is None]
    # The text of the structure tells apart dataclasses that its equality does not.
    return taken, Skeleton(structure, (str(structure), *map(_key, kept)), kept)
