"""Runs a plan on one flat vector, so that the program does not grow with the leaves of x."""

import itertools

import jax
import jax.numpy as jnp

from ecco_jax._machine.run import Plan
from ecco_jax._machine.stopping import Limits
from ecco_jax._numerics.devices import explicit_mesh, on_several_devices
from ecco_jax._numerics.tree import PyTree, dtype_of
from ecco_jax._problem.objective import Objective
from ecco_jax._problem.partition import is_array


class Flattening:
    """Converts between working vectors like `x` and the form that `plan` runs on.

    Nothing is flattened if x may be sharded, if its leaves differ in precision, or if a part is the
    user's own, since such a part is promised vectors with the structure of x. A plan with no parts
    flattens x itself.
    """

    def __init__(self, plan: Plan, objective: Objective, x: PyTree) -> None:
        leaves, self._structure = jax.tree.flatten(x)
        self._shapes, self._sizes = [leaf.shape for leaf in leaves], [leaf.size for leaf in leaves]
        parts = itertools.chain(*((m.control, m.integrator, m.stepper) for m in plan.methods))
        self._enabled = (
            len(leaves) > 1
            and len(plan.methods) > 0
            and all(type(part).__module__.startswith("ecco_jax.") for part in parts)
            and set(jax.tree.leaves(objective.precision.x)) == {float(jnp.finfo(dtype_of(x)).eps)}
            and explicit_mesh(x) is None
            and not on_several_devices(x)
        )
        self._x = x

    def join(self, vector: PyTree) -> PyTree:
        """The flat form of a working vector. Leading axes pass through."""
        if not self._enabled:
            return vector
        leaves = jax.tree.leaves(vector)
        lead = leaves[0].shape[: leaves[0].ndim - len(self._shapes[0])]
        rows = [leaf.reshape(*lead, size) for leaf, size in zip(leaves, self._sizes, strict=True)]
        return jax.lax.concatenate(rows, len(lead))

    def split(self, flat: PyTree) -> PyTree:
        """The inverse of `join`."""
        if not self._enabled:
            return flat
        pieces = zip(jax.lax.split(flat, self._sizes, flat.ndim - 1), self._shapes, strict=True)
        return jax.tree.unflatten(
            self._structure, [a.reshape((*a.shape[:-1], *shape)) for a, shape in pieces]
        )

    def problem(self, objective: Objective, limits: Limits) -> tuple[Objective, Limits]:
        """The objective and the limits for the flat form."""
        if not self._enabled:
            return objective, limits
        box = None if limits.box is None else limits.box.flat(self._x)
        return objective.flattened(self.join, self.split).with_bounds(box), limits._replace(box=box)

    def join_all(self, state: PyTree, like: PyTree) -> PyTree:
        """`state` with `join` of each working vector, which is where `like` has a single array."""
        if not self._enabled:
            return state
        return jax.tree.map(
            lambda _, node: node if is_array(node) else self.join(node), like, state
        )

    def split_all(self, state: PyTree, like: PyTree) -> PyTree:
        """The inverse of `join_all`, for a `like` that it was given as its state."""
        if not self._enabled:
            return state
        return jax.tree.map(lambda a, node: a if is_array(node) else self.split(a), state, like)
