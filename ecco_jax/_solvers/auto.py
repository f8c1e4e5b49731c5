"""The default method: which steps to take for a given problem, and in what order."""

import dataclasses

import jax.numpy as jnp
import optax

from ecco_jax._machine.stopping import Limits
from ecco_jax._numerics.classes import STATIC, pytree_class
from ecco_jax._numerics.tree import PyTree, explicitly_sharded
from ecco_jax._parts import Method
from ecco_jax._problem.objective import Objective
from ecco_jax._solvers.relay import Relay

# Up to this size a Hessian costs about as much as a few quasi-Newton steps.
_ALWAYS_DENSE = 16
# Fewer Hessians than this seldom finish a solve that quasi-Newton steps found hard.
_FEWEST_HESSIANS = 20


@pytree_class
class Auto:
    """See `ecco_jax.methods.auto`."""

    dense: Method
    cheap: Method
    dense_limit: int = dataclasses.field(metadata=STATIC)

    def plan(self, objective: Objective, x: PyTree, limits: Limits) -> Relay:
        size = optax.tree.size(x)
        if size > self.dense_limit or explicitly_sharded(x) or not objective.twice_differentiable():
            return Relay((self.cheap,))
        if size <= _ALWAYS_DENSE:
            return Relay((self.dense,))
        # About the time of a few dense steps, each of which costs as much as n²/2,000 cheap ones.
        handover = jnp.int32(max(size * size // 600, 100))
        if limits.max_evals is not None:
            affordable = limits.max_evals >= handover + _FEWEST_HESSIANS * size
            handover = jnp.where(affordable, handover, jnp.iinfo(jnp.int32).max)
        return Relay((self.cheap, self.dense), (handover,))
