"""Shows `optax.tree_map_params` which parts of a state are shaped like the parameters.

It calls `init` with a node that has no leaves, and looks for that node in the result. The rest of
the result must match the real state, whose structure depends on the parameters: so `init` notes
those that it sees.
"""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from ecco_jax._numerics.classes import pytree_class
from ecco_jax._numerics.tree import PyTree, shapes


def is_placeholder(params: PyTree) -> bool:
    """Whether `params` is a lone node, and no container that happens to be empty."""
    structure: Any = jax.tree.structure(params)
    lone = structure.num_nodes == 1 and not structure.num_leaves
    return lone and not isinstance(params, tuple | list | Mapping | None)


@pytree_class
class _Marked:
    """Wraps the parameters, so that their copies can be found in a state."""

    tree: PyTree


class Outline:
    """The structure of the states that `init` has made. See `Trainer` for `outlined`."""

    def __init__(self, init: Callable[[PyTree], PyTree], outlined: Callable[..., PyTree]) -> None:
        self._init, self._outlined = init, outlined
        self._seen: dict[Hashable, PyTree] = {}

    def note(self, params: PyTree) -> None:
        """Remember the types of `params`. Two kinds are enough to know that they vary."""
        leaves, structure = jax.tree.flatten(params)
        if len(self._seen) < 2:
            types = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
            key = structure, *(leaf.dtype for leaf in leaves)
            self._seen[key] = jax.tree.unflatten(structure, types)

    def around(self, placeholder: PyTree) -> PyTree:
        """A state with `placeholder` for each copy of the parameters.

        Unless one kind of parameters was seen, a single leaf stands for each part that varies.
        """
        known = len(self._seen) == 1
        params: Any = (
            next(iter(self._seen.values())) if known else jax.ShapeDtypeStruct((2,), jnp.float32)
        )
        state = jax.eval_shape(self._init, _Marked(params))
        if not known:
            state = self._outlined(state, params)

        def mark(node: PyTree) -> PyTree:
            if not isinstance(node, _Marked):
                return node
            return placeholder if shapes(node) == shapes(params) else node.tree

        return jax.tree.map(mark, state, is_leaf=lambda node: isinstance(node, _Marked))
