"""The σ of a fit's covariance σ²(JᵀWJ)⁻¹, where W holds the weights ρ' of the loss.

A residual r pulls on the fit with its *influence* ψ = ρ' r. Huber's estimate of σ² is the mean of
ψ² over the squared mean of ψ', with a correction for small samples. For the linear loss that is the
usual Σ r² / (m - rank). His covariance has JᵀJ. Here W / mean(W) is put between the two, so that a
parameter which only outliers would determine does not seem to be well known.
"""

import dataclasses
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from ecco_jax._numerics.dense import entry
from ecco_jax._numerics.tree import PyTree, max_abs, norm, where
from ecco_jax._problem.losses import LeastSquaresCost, real_vector

# ψ' is a secant over ± this many times median|r| √(rank / m), or about the error of a fitted value.
# A tangent would overstate it for a small `f_scale`, since the fit passes through some points.
_SECANT_WIDTH = 2
# Means over a normal distribution are taken at this many of its quantiles.
_QUANTILES = 1000


class Fit(NamedTuple):
    """The leaves of the `residuals` at one x, and a `cost` that has only the loss."""

    cost: LeastSquaresCost
    residuals: list[Array]


def fit_at(cost: LeastSquaresCost, x: PyTree, *args: Any) -> tuple[Array, Fit]:
    """The fit, as the aux of an objective whose value is of no use."""
    residuals, _ = cost.residuals(x, args)
    # An aux may hold only arrays, so the user's function is left out.
    loss_only = dataclasses.replace(cost, residual=cast(Any, None))
    return jnp.sum(real_vector(residuals)), Fit(loss_only, residuals)


def sigma(fit: Fit, observed: Array, rank: Array) -> Array:
    """σ from the rows that are `observed`. It is infinite if they cannot show it."""
    residuals, weights = real_vector(fit.residuals), fit.cost.weights(fit.residuals)
    if fit.cost.absolute_sigma:
        return _for_unit_noise(fit.cost, residuals.dtype)
    count = jnp.maximum(jnp.sum(observed, dtype=weights.dtype), 1)
    rank = rank.astype(weights.dtype)

    def mean(values: Array) -> Array:
        return jnp.sum(where(observed, values, 0.0)) / count

    slopes = _slopes(fit, observed, jnp.sqrt(rank / count))
    unknown = (count <= rank) | (mean(slopes) <= 0)
    slope, freedom = where(unknown, 1.0, mean(slopes)), where(unknown, 1.0, count - rank)
    small_sample = 1 + rank / count * mean((slopes / slope - 1) ** 2)
    # Keep zeros out of the square roots, whose derivative is infinite there.
    exact = max_abs(residuals) == 0
    size = where(exact, 0.0, norm(where(exact, 1.0, weights * residuals)))
    share = jnp.sqrt(where(unknown, 1.0, mean(weights)) / freedom)
    return where(unknown, jnp.inf, small_sample * size * share / slope)


def _slopes(fit: Fit, observed: Array, precision: Array) -> Array:
    """ψ' at each residual. `precision` is the error of a fitted value, relative to the noise."""
    cost, r = fit.cost, real_vector(fit.residuals)
    if cost.scale is None:
        return jnp.ones_like(r)
    sizes = jnp.sort(where(observed, jnp.abs(r), jnp.inf))
    median = where(jnp.any(observed), entry(sizes, jnp.sum(observed, dtype=jnp.int32) // 2), 0.0)
    # In a narrower secant the rounding would exceed the truncation error.
    least = float(jnp.finfo(r.dtype).eps) ** (1 / 3) * jnp.asarray(cost.scale, r.dtype)
    width = jnp.maximum(_SECANT_WIDTH * median * precision, least)
    above, below = ((r + h) * cost.weights(fit.residuals, h) for h in (width, -width))
    return (above - below) / (2 * width)


def _for_unit_noise(cost: LeastSquaresCost, dtype: np.dtype) -> Array:
    """σ for residuals that are standard normal."""
    if cost.scale is None:
        return jnp.ones((), dtype)
    noise = jnp.asarray(scipy.special.ndtri((np.arange(_QUANTILES) + 0.5) / _QUANTILES), dtype)
    weights = cost.weights([noise])
    # By Stein's lemma, the mean of ψ' is that of rψ.
    slope = jnp.mean(weights * noise**2)
    return jnp.sqrt(jnp.mean((weights * noise) ** 2) * jnp.mean(weights)) / slope
