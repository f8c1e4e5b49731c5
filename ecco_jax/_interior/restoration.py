"""Feasibility restoration: f is switched off while the violation will not fall with it on.

The same steps then minimise θ²/2v plus the barrier, where v is the violation on entry. If they
halve the violation, f is switched on again. If they converge first, the problem is locally
infeasible, and the multipliers show which rows conflict.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ecco_jax._interior.barrier import Barrier
from ecco_jax._interior.start import FUNNEL_MARGIN, PUSH, fresh_watch
from ecco_jax._interior.state import InteriorState
from ecco_jax._numerics.tree import norm, select, where

# v is at least this share of θ, which also counts slacks that are too large.
_MIN_ENTRY = 0.01
# The barrier starts at this share of θ, or of 1 if that is less.
_BARRIER_SHARE = 0.1
# A bound's multiplier starts at no more than this, however small its gap.
_MAX_BOUND_DUAL = 1e3
# f is switched on again at this share of v.
_RESTORED = 0.5


def switched(barrier: Barrier, state: InteriorState, blocked: Array) -> InteriorState:
    """`state` with f switched off if the steps are `blocked`, or on if it has been restored."""
    c = state.scales.rows * state.constraints
    violation, restoring = norm(barrier.violations(c)), state.restoring > 0
    cleared = state._replace(
        damping=jax.tree.map(jnp.zeros_like, state.damping), watch=fresh_watch(state.watch.limit)
    )
    state = select(~restoring & blocked, _switch_off(barrier, cleared, c, violation), state)
    restored = restoring & (violation <= _RESTORED * state.restoring)
    return select(restored, _switch_on(barrier, cleared, c), state)


def _switch_off(
    barrier: Barrier, state: InteriorState, c: Array, violation: Array
) -> InteriorState:
    residual = norm(barrier.residuals(c, state.gaps))
    entry = jnp.maximum(violation, _MIN_ENTRY * residual)
    mu = _BARRIER_SHARE * jnp.minimum(residual, 1)
    # Each slack minimises (c - s)²/2v - μ log s. The two forms of that root avoid cancellation.
    root = jnp.sqrt(c * c + 4 * entry * mu) + jnp.abs(c)
    slacks = where(c > 0, root / 2, 2 * entry * mu / root)
    gaps = barrier.masked(barrier.with_rows(state.gaps, slacks), 1.0)
    duals = barrier.masked(jnp.minimum(mu / gaps, _MAX_BOUND_DUAL))
    duals = barrier.with_rows(duals, where(barrier.is_inequality, mu / slacks, -c / entry))
    return state._replace(gaps=gaps, duals=duals, barrier=mu, restoring=entry)


def _switch_on(barrier: Barrier, state: InteriorState, c: Array) -> InteriorState:
    slacks = jnp.maximum(c, jnp.minimum(barrier.rows(state.gaps), PUSH))
    gaps = barrier.masked(barrier.with_rows(state.gaps, slacks), 1.0)
    return state._replace(
        gaps=gaps,
        duals=barrier.masked(state.duals),
        barrier=jnp.minimum(state.restoring, 1),
        funnel=jnp.maximum(state.restoring, FUNNEL_MARGIN * norm(barrier.residuals(c, gaps))),
        restoring=jnp.zeros_like(state.restoring),
    )
