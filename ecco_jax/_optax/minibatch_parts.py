"""The control and stepper of `minibatch`, the method for noisy losses.

In the usual terms they are RMSProp's scaling and an adaptive learning rate Δt. Unlike the parts of
`minimize`, they are given a gradient and evaluate nothing, since the gradient at the end of a step
arrives with the next batch.

Here g is the gradient and Z the capacitors, that is, the preconditioner. The "power" is gᵀZ⁻¹g,
the rate at which a step along -Z⁻¹g lowers the loss. docs/training.md has an overview.
"""

import dataclasses
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ecco_jax._numerics.settings import STATIC, pytree_class
from ecco_jax._numerics.tree import PyTree, clip, dot, dtype_of, max_abs, select, where
from ecco_jax._parts.protocols import Scalar

# The least weights of the newest step in three running means. A larger weight follows changes
# sooner, and is noisier. For the mean of g² this is 1 - β₂ in Adam's notation.
_SQUARE_WEIGHT = 0.005
# For the recent power.
_POWER_WEIGHT = 0.1
# For the linear model's error and predicted change.
_MODEL_WEIGHT = 0.05
# Gradient entries are clipped at this many times the usual power, which is about the sum of |g|,
# so that one bad batch cannot swamp the running means.
_OUTLIER_FACTOR = 10
# Adam's ε, as a fraction of the mean capacitor, so that it does not depend on the loss's scale.
_RELATIVE_EPSILON = 1e-6
# The mean of g² decays at its full rate while the power is above this fraction of its long mean.
_FADED_POWER = 0.5
# It does so too while the error estimate is below this, which shows that the minimum is far away.
_FAR_ERROR = -20

# The default first Δt, as a fraction of the parameters' root mean square. It errs on the small
# side, since Δt rises quickly and falls slowly.
_FIRST_STEP_FRACTION = 1e-2
# Its limits, for parameters that are unusually small or large.
_FIRST_STEP_RANGE = (1e-6, 1e-3)
# Its value if all parameters are zero, and so give no scale.
_FIRST_STEP_AT_ZERO = 1e-4
# A first step is too long if it ends this many times steeper uphill than it began downhill.
_OVERSHOOT_FACTOR = 10
# A first Δt above this, which only a user can have chosen, must pass a stricter test.
_LARGE_FIRST_STEP = 2e-3
# That test: the step must end with at least this fraction of its downhill slope.
_REMAINING_SLOPE = 0.1
# Each time that the first step is found too long, it and Δt are multiplied by this.
BACKTRACK_FACTOR = 0.25

# So many steps are assumed to be taken as proposed. The first has no move before it to go by, and
# the second tests the first's length.
ASSUMED_STEPS = 2
# The error estimate is averaged over this many times fewer steps than the iterates are, so that it
# lags less.
_ERROR_SPEEDUP = 4
# Changes of log Δt are divided by the step count plus this, which damps the first, noisiest ones.
_COUNT_OFFSET = 10
# At unit speed, Δt grows no faster than about this power of the step count.
_MAX_GROWTH_EXPONENT = 4
# And it falls no faster than this power.
_MIN_GROWTH_EXPONENT = -2
# In checked steps, the tolerance is this many times its setting less the linear model's error.
_CHECKED_GAIN = 2
# But it is at most this many times its setting.
_MAX_CHECKED_TOLERANCE = 1.5
# A step that raises the loss may miss its linear model by this many times the usual predicted
# change. A lower value would reject more of the steps that merely met an odd batch.
_ALLOWED_MISS = 2
# Δt stays far from underflow and overflow in float32.
_TIME_STEP_RANGE = (1e-15, 1e15)


class StepStatistics(NamedTuple):
    """What the stepper has seen. The last three change only in steps checked against the loss.

    Attributes:
        power: The mean of gᵀZ⁻¹g over the last few steps.
        mean_power: Its mean over the whole run.
        model_error: The running mean of |Δf - gᵀs|, the error of the linear model of a step s.
        predicted_change: The running mean of |gᵀs|.
        rejections: How many steps in a row have been rejected.
    """

    power: Array
    mean_power: Array
    model_error: Array
    predicted_change: Array
    rejections: Array


class EnergyBalanceState(NamedTuple):
    """The stepper's state: the next Δt, the smoothed error estimate, and its statistics."""

    time_step: Array
    error: Array
    statistics: StepStatistics


def _running_mean(mean: PyTree, value: PyTree, count: Array, min_weight: Scalar) -> PyTree:
    """A plain mean at first and an exponential one later, so it needs no bias correction."""
    weight = jnp.maximum(1 / count, min_weight)
    return jax.tree.map(lambda old, new: old + weight * (new - old), mean, value)


def _safe_divide(numerator: Array, denominator: Array) -> Array:
    """The quotient, or 0 where `denominator` is not positive. Its derivative stays finite."""
    return where(denominator > 0, numerator / where(denominator > 0, denominator, 1.0), 0.0)


def root_mean_square(x: PyTree) -> Array:
    """The root mean square of the entries, or 0 if there are none."""
    return jnp.sqrt(dot(x, x) / float(max(optax.tree.size(x), 1)))


def balance_weight(share: Array) -> Array:
    """The weight in the energy balance of an entry that takes this `share` of its steps.

    A small move against the steps is a projection or a decay pushing back, and counts for almost
    nothing. Steps that are all reversed, to climb, must still count.
    """
    return jnp.maximum(share, share**2)


def _largest_entry(dtype: jnp.dtype) -> float:
    """A bound on entries that keeps their squares finite."""
    return float(jnp.finfo(dtype).max) ** 0.5 / 2


def _outlier_bound(statistics: StepStatistics) -> Array:
    power = jnp.maximum(statistics.power, statistics.mean_power)
    largest = _largest_entry(power.dtype)
    return where(power > 0, jnp.minimum(_OUTLIER_FACTOR * power, largest), largest)


def clip_for_squaring(grad: PyTree) -> PyTree:
    dtype = dtype_of(grad)
    largest = jnp.asarray(_largest_entry(dtype), dtype)
    return jax.tree.map(lambda g: jnp.clip(g, -largest, largest), grad)


def clip_outliers(grad: PyTree, taken: PyTree, statistics: StepStatistics) -> PyTree:
    """`grad`, with any entry limited that is far above the usual power.

    Each entry is compared after its `balance_weight`, since the power was summed that way.
    """
    bound = _outlier_bound(statistics)

    def leaf(g: Array, share: Array) -> Array:
        return where(balance_weight(share) * jnp.abs(g) > bound, jnp.copysign(bound, g), g)

    return clip_for_squaring(jax.tree.map(leaf, grad, taken))


def _power_count(count: Array, power: Array, newest: Array) -> Array:
    """The count for the running means of the `power`. A count of 1 restarts them.

    The first `ASSUMED_STEPS` count in full, so their power is too high if the steps turn out to be
    scaled down or frozen. The gradients would then seem to have faded, and Δt would grow slowly.
    """
    return where((count == ASSUMED_STEPS + 1) & (newest < _FADED_POWER * power), 1.0, count)


class EnergyTerms(NamedTuple):
    """The two inner products in one step's energy balance, in total or for each array.

    Each entry is multiplied by its `balance_weight`.

    Attributes:
        slope: gᵀ(lead).
        power: gᵀZ⁻¹g.
    """

    slope: Array
    power: Array


def estimate_error(
    error: Array,
    power: Array,
    terms: EnergyTerms,
    stepper: EnergyBalanceState,
    count: Array,
    weight: Array,
) -> tuple[Array, Array]:
    """Add one step's `terms` to the running `error` and `power`; see `EnergyBalance`."""
    newest = jnp.minimum(terms.power, _outlier_bound(stepper.statistics))
    power = _running_mean(power, newest, _power_count(count, power, newest), _POWER_WEIGHT)
    sample = 2 * clip(_safe_divide(terms.slope / stepper.time_step, power), -1 / weight, 1 / weight)
    return error + jnp.minimum(_ERROR_SPEEDUP * weight, 1) * (sample - error), power


def growth_exponent(error: Array, tolerance: Scalar) -> Array:
    """The power of the step count that Δt should change like, at this error."""
    exponent = (tolerance - error) / (1 + jnp.maximum(-error, 0) / _MAX_GROWTH_EXPONENT)
    return jnp.maximum(exponent, _MIN_GROWTH_EXPONENT)


def growth_factor(exponent: Array, count: Array) -> Array:
    """The change in step `count` of something that grows like this power of the step count."""
    return jnp.exp(exponent / (count + _COUNT_OFFSET))


class TrainingControl(Protocol):
    """Chooses the capacitors Z from the stream of gradients."""

    def init(self, x: PyTree) -> PyTree:
        """The state before any gradient."""

    def precondition(
        self, state: PyTree, grad: PyTree, stepper: EnergyBalanceState, steps: Array, usable: Array
    ) -> tuple[PyTree, PyTree]:
        """Z⁻¹g and the new state. `grad` enters the state only if it is `usable`."""


@pytree_class
class RootMeanSquare:
    """The control: each capacitor is the root mean square of its own gradient, as in RMSProp."""

    def init(self, x: PyTree) -> PyTree:
        return optax.tree.zeros_like(x)

    def update(
        self,
        mean_square: PyTree,
        grad: PyTree,
        stepper: EnergyBalanceState,
        count: Array,
        weight: Scalar = _SQUARE_WEIGHT,
    ) -> PyTree:
        """Add g² to its running mean.

        Once the gradients have faded, as when the data are fitted, the mean decays more slowly.
        Otherwise Z would shrink with them, and tiny gradients would still give full-size steps.
        """
        fade = _safe_divide(stepper.statistics.power, stepper.statistics.mean_power)
        speed = jnp.minimum(jnp.maximum(fade / _FADED_POWER, stepper.error / _FAR_ERROR), 1)
        return _running_mean(mean_square, jax.tree.map(jnp.square, grad), count, weight * speed**2)

    def apply(self, mean_square: PyTree, vector: PyTree, power: Array) -> PyTree:
        """Z⁻¹ times `vector`. The power for each entry stands in for the mean capacitor."""
        floor = jnp.square(_RELATIVE_EPSILON * power / float(optax.tree.size(vector)))

        def divide(square: Array, v: Array) -> Array:
            square = square + floor
            return v * jax.lax.rsqrt(where(square > 0, square, 1.0))

        return jax.tree.map(divide, mean_square, vector)

    def precondition(
        self, state: PyTree, grad: PyTree, stepper: EnergyBalanceState, steps: Array, usable: Array
    ) -> tuple[PyTree, PyTree]:
        new = self.update(state, grad, stepper, steps.astype(stepper.error.dtype))
        state = select(usable, new, state)
        return self.apply(state, grad, stepper.statistics.power), state


@pytree_class
class EnergyBalance:
    """The stepper: it adapts Δt so that an error estimate stays near `tolerance`.

    A forward Euler step adds the energy ½Δt² gᵀZ⁻¹g to the capacitors, which the exact flow would
    not: that is its truncation error. The gradient removes Δt gᵀ(lead). The estimate is the second
    over the first. It is 1 when the iterates only oscillate about a minimum, 0 in a free random
    walk, and negative during steady descent.

    Attributes:
        tolerance: Δt grows while the estimate is below this, and falls otherwise.
        initial_time_step: The first Δt, or None to choose it from the size of the parameters.
        speed: Multiplies each change of log Δt.
    """

    tolerance: Scalar
    initial_time_step: Scalar | None
    speed: float = dataclasses.field(default=1.0, metadata=STATIC)

    def init(self, x: PyTree) -> EnergyBalanceState:
        zero = jnp.zeros((), dtype_of(x))
        if self.initial_time_step is None:
            x = jax.lax.stop_gradient(x)
            scaled = clip(_FIRST_STEP_FRACTION * root_mean_square(x), *_FIRST_STEP_RANGE)
            time_step = where(max_abs(x) > 0, scaled, _FIRST_STEP_AT_ZERO)
        else:
            time_step = zero + self.initial_time_step
        statistics = StepStatistics(
            power=zero, mean_power=zero, model_error=zero, predicted_change=zero, rejections=zero
        )
        return EnergyBalanceState(time_step=time_step, error=zero, statistics=statistics)

    def update(
        self,
        state: EnergyBalanceState,
        terms: EnergyTerms,
        count: Array,
        weight: Array,
        checked: bool,
    ) -> EnergyBalanceState:
        """The state after step `count`.

        `weight` is that of the step in the integrator's average. `checked` says whether steps are
        also tested against the loss, by `check_step`.
        """
        time_step, error, statistics = state
        error, recent = estimate_error(error, statistics.power, terms, state, count, weight)
        power_count = _power_count(count, statistics.power, terms.power)
        mean = _running_mean(statistics.mean_power, recent, power_count, 0)

        tolerance = self.tolerance
        if checked:
            # The more nearly linear the loss is along the steps, the longer they may be.
            nonlinearity = _safe_divide(statistics.model_error, statistics.predicted_change)
            highest = _MAX_CHECKED_TOLERANCE * tolerance
            tolerance = clip(_CHECKED_GAIN * (tolerance - nonlinearity), 0.0, highest)

        exponent = growth_exponent(error, tolerance)
        # Once the gradients fade, as when the data are fitted, Δt grows more slowly.
        fade = jnp.minimum(_safe_divide(recent, mean), 1)
        exponent = jnp.where(exponent > 0, exponent * fade, exponent)
        time_step = time_step * growth_factor(self.speed * exponent, count)
        return EnergyBalanceState(
            time_step=clip(time_step, *_TIME_STEP_RANGE),
            error=error,
            statistics=statistics._replace(power=recent, mean_power=mean),
        )

    def first_step_too_long(
        self, state: EnergyBalanceState, grad_dot_lead: Array, weight: Array
    ) -> Array:
        """Compare the slopes along the lead at the two ends of the first step.

        `grad_dot_lead` is the slope at its end, and `weight` is its weight in the average.
        """
        descent = (1 - weight) * state.time_step * state.statistics.power  # minus the first slope
        finite = jnp.isfinite(grad_dot_lead)
        overshot = finite & (grad_dot_lead > _OVERSHOOT_FACTOR * descent)
        flattened = ~finite | (grad_dot_lead > -_REMAINING_SLOPE * descent)
        return (descent > 0) & (overshot | ((state.time_step > _LARGE_FIRST_STEP) & flattened))

    def check_step(
        self, state: EnergyBalanceState, change: Array, predicted: Array, noise: Array, count: Array
    ) -> tuple[Array, EnergyBalanceState]:
        """Whether to accept a step that changed its batch's loss by `change`, and the new state.

        Averaged steps need not go downhill on every batch. One is rejected only if the loss rose by
        more than its rounding `noise`, and also lies far above the linear model's `predicted` gᵀs.
        """
        statistics = state.statistics
        finite = jnp.isfinite(change - predicted)
        change, predicted = where(finite, change, 0.0), where(finite, predicted, 0.0)
        allowed = _ALLOWED_MISS * statistics.predicted_change + noise
        accept = finite & ((change <= noise) | (change - predicted <= allowed))

        # Rejected steps stay out of the means, or they would loosen the test for the next ones.
        old = statistics.model_error, statistics.predicted_change
        sample = jnp.maximum(jnp.abs(change - predicted) - noise, 0), jnp.abs(predicted)
        new = _running_mean(old, sample, count, _MODEL_WEIGHT)
        model_error, predicted_change = select(accept, new, old)
        rejections = where(accept, 0.0, statistics.rejections + 1)
        statistics = statistics._replace(
            model_error=model_error, predicted_change=predicted_change, rejections=rejections
        )
        # One rejection may be due to an odd batch, and Δt regrows slowly, so wait for a second.
        time_step = jnp.where(rejections > 1, state.time_step / 2, state.time_step)
        time_step = clip(time_step, *_TIME_STEP_RANGE)
        return accept, state._replace(time_step=time_step, statistics=statistics)
