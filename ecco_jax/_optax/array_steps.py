"""A factor on Δt for each array, so that the stiffest one does not hold the others back."""

import jax
import jax.numpy as jnp
from jax import Array

from ecco_jax._api.stored.training_state import ArraySteps
from ecco_jax._numerics.tree import PyTree, clip, where
from ecco_jax._optax.minibatch_parts import (
    EnergyBalanceState,
    EnergyTerms,
    balance_weight,
    estimate_error,
    growth_exponent,
    growth_factor,
)
from ecco_jax._parts.protocols import Scalar

# The factors stay within these, since a long run could carry them one way and Δt the other.
_FACTOR_RANGE = (1e-3, 1e3)


def mean(leaf: Array) -> Array:
    """The mean of the entries, or 0 if there are none."""
    return leaf.sum() / max(leaf.size, 1)


def scale(state: Array, direction: PyTree, powers: Array) -> tuple[PyTree, Array]:
    """`direction` and its `powers`, with each array multiplied by its factor."""
    factor = ArraySteps._make(state).factor
    factors = jax.tree.unflatten(jax.tree.structure(direction), factor)
    return jax.tree.map(jnp.multiply, factors, direction), factor * powers


def update(
    state: Array,
    terms: EnergyTerms,
    taken: PyTree,
    stepper: EnergyBalanceState,
    tolerance: Scalar,
    count: Array,
    weight: Array,
) -> Array:
    """Adapt the factors, so that each array's factor times Δt follows that array's own error."""
    old = ArraySteps._make(state)
    error, power = estimate_error(old.error, old.power, terms, stepper, count, weight)
    exponent = growth_exponent(error, tolerance) - growth_exponent(stepper.error, tolerance)
    # A factor adapts only as far as its array's steps are taken. Under a limit on the norm of all
    # the parameters, each factor would otherwise keep growing to gain a larger part of that norm.
    shares = jnp.stack(list(map(mean, jax.tree.leaves(taken))))
    exponent *= where(terms.power > 0, balance_weight(shares), 0.0)
    factor = old.factor * growth_factor(exponent, count)
    return jnp.stack(ArraySteps(factor=clip(factor, *_FACTOR_RANGE), error=error, power=power))
