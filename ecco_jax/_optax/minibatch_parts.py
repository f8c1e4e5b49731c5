"""The parts of `minibatch`, the method for noisy losses.

They divide the work as the other methods' parts do, but they are handed a gradient and evaluate
nothing: on a stream of batches, the gradient at the end of a step arrives with the next batch.
docs/training-methods.md gives the formulas.
"""

import dataclasses
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ecco_jax._numerics.classes import STATIC, pytree_class
from ecco_jax._numerics.tree import PyTree, clip, dot, dtype_of, max_abs, select, where
from ecco_jax._parts.protocols import Scalar

# Least weights of the newest step in the running means of g² and of the stepper's scalars.
_SQUARE_RATE = 0.005
_POWER_RATE = 0.1
_BEND_RATE = 0.05
# No entry of a gradient counts for more than this many times the usual sum of all entries.
_OUTLIER = 10
# At unit speed, Δt grows no faster than this power of the step count.
_GROWTH = 4
# Capacitors forget at their full rate while gᵀZ⁻¹g is this share of its mean over the run, or the
# error estimate is below this.
_UNFADED, _LONG_WAY = 0.5, -20
# A first Δt above this is kept only if its step ends with this share of its downhill slope.
_BOLD, _STILL_DOWNHILL = 2e-3, 0.1
# No first Δt is kept if its step ends this many times steeper uphill than it began downhill.
_OVERSHOOT = 10
# What is left of a first step that was too long, each time that it is taken back.
RETREAT = 0.25


def _blend(mean: PyTree, value: PyTree, count: Array, least: Scalar) -> PyTree:
    """A plain mean at first and an exponential one later, so it needs no bias correction."""
    rate = jnp.maximum(1 / count, least)
    return jax.tree.map(lambda old, new: old + rate * (new - old), mean, value)


def _ratio(top: Array, bottom: Array) -> Array:
    """top / bottom, or 0 where `bottom` is; its derivative is finite there too."""
    return where(bottom > 0, top / where(bottom > 0, bottom, 1.0), 0.0)


def root_mean_square(x: PyTree) -> Array:
    """The root mean square of the entries, or 0 if there are none."""
    return jnp.sqrt(dot(x, x) / float(max(optax.tree.size(x), 1)))


class Control(Protocol):
    """Chooses the capacitors Z from the stream of gradients."""

    def init(self, x: PyTree) -> PyTree:
        """The state before any gradient."""

    def take_in(
        self, state: PyTree, grad: PyTree, pace: "Pace", steps: Array, usable: Array
    ) -> tuple[PyTree, PyTree]:
        """Z⁻¹g, and the state once it has taken in `grad`, which it does only if `usable`."""


@pytree_class
class RootMeanSquare:
    """The control: each capacitor is the root mean square of its own gradient."""

    def init(self, x: PyTree) -> PyTree:
        return optax.tree.zeros_like(x)

    def update(
        self, state: PyTree, grad: PyTree, pace: "Pace", count: Array, rate: Scalar = _SQUARE_RATE
    ) -> PyTree:
        """Once the gradients fade it forgets slowly, or their last traces would drive full steps.

        It forgets as fast as ever while there is a long way to go.
        """
        fade = _ratio(pace.balance.power, pace.balance.mean_power)
        haste = jnp.minimum(jnp.maximum(fade / _UNFADED, pace.error / _LONG_WAY), 1)
        return _blend(state, jax.tree.map(jnp.square, grad), count, rate * haste**2)

    def apply(self, state: PyTree, vector: PyTree, power: Array) -> PyTree:
        """Z⁻¹ times `vector`. Adam's ε is a share of the mean capacitor here, so it has no unit."""
        floor = jnp.square(1e-6 * power / float(optax.tree.size(vector)))

        def divide(square: Array, v: Array) -> Array:
            square = square + floor
            return v * jax.lax.rsqrt(where(square > 0, square, 1.0))

        return jax.tree.map(divide, state, vector)

    def take_in(
        self, state: PyTree, grad: PyTree, pace: "Pace", steps: Array, usable: Array
    ) -> tuple[PyTree, PyTree]:
        new = self.update(state, grad, pace, steps.astype(pace.error.dtype))
        state = select(usable, new, state)
        return self.apply(state, grad, pace.balance.power), state


@pytree_class
class AveragedEuler:
    """The integrator: forward Euler moves a fast node, and the parameters follow its average.

    The state is the fast node's lead over the average. Unlike a position, that stays meaningful
    when other transformations change the parameters too.

    Attributes:
        window: The average looks back over about 1/`window` of the steps taken.
        share: The parameters lie this far along the way from the average to the fast node.
    """

    window: int = dataclasses.field(default=4, metadata=STATIC)
    share: float = dataclasses.field(default=0.1, metadata=STATIC)

    def forgetting(self, count: Array) -> Array:
        """The weight of the newest point in the average."""
        return self.window / (count + self.window)

    def init(self, x: PyTree) -> PyTree:
        return optax.tree.zeros_like(x)

    def update(self, lead: PyTree, direction: PyTree, time_step: Array, count: Array) -> PyTree:
        """The lead after a step of the fast node along -`direction`."""
        ahead = optax.tree.add_scale(lead, -time_step, direction)
        return optax.tree.scale(1 - self.forgetting(count), ahead)

    def step(self, lead: PyTree, direction: PyTree, time_step: Array, count: Array) -> PyTree:
        """How far the parameters move. It takes the new `lead`, so XLA need not keep the old."""
        own, pull = self.share * time_step, (1 - self.share) * self.window / count
        return jax.tree.map(lambda u, d: pull * u - own * d, lead, direction)

    def step_back(self, lead: PyTree) -> PyTree:
        """How far the parameters move when a first step is cut short, to leave this `lead`."""
        return optax.tree.scale((1 - 1 / RETREAT) * (self.window + self.share), lead)


class Balance(NamedTuple):
    """Running means of the stepper.

    Attributes:
        power: gᵀZ⁻¹g over the last few steps.
        mean_power: The same over the whole run.
        bend: How far the loss has been from its linear model, in checked steps.
        slope: The size of that model's change.
        rejections: Checked steps rejected in a row.
    """

    power: Array
    mean_power: Array
    bend: Array
    slope: Array
    rejections: Array


class Pace(NamedTuple):
    """The stepper's state: the next Δt, the error estimate that it is steered by, and the rest."""

    time_step: Array
    error: Array
    balance: Balance


@pytree_class
class EnergyBalance:
    """The stepper.

    A forward Euler step puts ½Δt² gᵀZ⁻¹g into the capacitors that the exact flow would not: its
    truncation error, as energy. The gradient takes Δt gᵀ(lead) out. Their ratio is 1 when the steps
    only rattle around a minimum, 0 in a free random walk, and negative while there is a way to go.

    `speed` multiplies each change of log Δt.
    """

    tolerance: Scalar
    initial_time_step: Scalar | None
    speed: float = dataclasses.field(default=1.0, metadata=STATIC)

    def init(self, x: PyTree) -> Pace:
        zero = jnp.zeros((), dtype_of(x))
        if self.initial_time_step is None:
            x = jax.lax.stop_gradient(x)
            first = where(max_abs(x) > 0, clip(1e-2 * root_mean_square(x), 1e-6, 1e-3), 1e-4)
        else:
            first = zero + self.initial_time_step
        return Pace(first, zero, Balance(zero, zero, zero, zero, zero))

    def steer(
        self, pace: Pace, power: Array, drain: Array, count: Array, weight: Array, checked: bool
    ) -> Pace:
        """The state after a step with gᵀZ⁻¹g = `power` and gᵀ(lead) = `drain`.

        `weight` is that of the newest point in the integrator's average.
        """
        time_step, error, balance = pace
        power = jnp.minimum(power, _outlier_bound(balance))
        recent = _blend(balance.power, power, count, _POWER_RATE)
        mean = _blend(balance.mean_power, recent, count, 0)
        sample = 2 * clip(_ratio(drain / time_step, recent), -1 / weight, 1 / weight)
        error = error + jnp.minimum(4 * weight, 1) * (sample - error)
        tolerance = self.tolerance
        if checked:
            # A loss that is straight along the steps allows more, and one that bends allows less.
            bend = _ratio(balance.bend, balance.slope)
            tolerance = clip(2 * (tolerance - bend), 0.0, 1.5 * tolerance)
        rate = jnp.maximum((tolerance - error) / (1 + jnp.maximum(-error, 0) / _GROWTH), -2)
        # Once gradients fade, as when the data are fitted, steady progress earns no longer steps.
        rate = jnp.where(rate > 0, rate * jnp.minimum(_ratio(recent, mean), 1), rate)
        time_step = _bounded(time_step * jnp.exp(self.speed * rate / (count + 10)))
        return Pace(time_step, error, balance._replace(power=recent, mean_power=mean))

    def overshot(self, pace: Pace, drain: Array, weight: Array) -> Array:
        """Whether the first step was too long, if gᵀ(lead) = `drain` at its end.

        `weight` is the one that it had in the integrator's average.
        """
        descent = (1 - weight) * pace.time_step * pace.balance.power
        finite, bold = jnp.isfinite(drain), pace.time_step > _BOLD
        steep = finite & (drain > _OVERSHOOT * descent)
        spent = ~finite | (drain > -_STILL_DOWNHILL * descent)
        return (descent > 0) & (steep | (bold & spent))

    def judge(
        self, pace: Pace, change: Array, slope: Array, noise: Array, count: Array
    ) -> tuple[Array, Pace]:
        """Whether to keep a step that changed its batch's loss by `change`, give or take `noise`.

        Averaged steps need not go downhill on every batch. One fails if the loss rose, and missed
        its linear model `slope` by more than twice the usual size of that.
        """
        balance, finite = pace.balance, jnp.isfinite(change - slope)
        change, slope = where(finite, change, 0.0), where(finite, slope, 0.0)
        accept = finite & ((change <= noise) | (change - slope <= 2 * balance.slope + noise))
        bend = jnp.maximum(jnp.abs(change - slope) - noise, 0)
        means = balance.bend, balance.slope
        # Failed steps must not raise the bar for the next ones.
        means = select(accept, _blend(means, (bend, jnp.abs(slope)), count, _BEND_RATE), means)
        rejections = where(accept, 0.0, balance.rejections + 1)
        balance = balance._replace(bend=means[0], slope=means[1], rejections=rejections)
        # One failure may be an odd batch, and Δt regrows slowly.
        time_step = jnp.where(balance.rejections > 1, pace.time_step / 2, pace.time_step)
        return accept, Pace(_bounded(time_step), pace.error, balance)


def _bounded(time_step: Array) -> Array:
    return clip(time_step, 1e-15, 1e15)


def _outlier_bound(balance: Balance) -> Array:
    power = jnp.maximum(balance.power, balance.mean_power)
    most = float(jnp.finfo(power.dtype).max) ** 0.5 / 2
    return where(power > 0, jnp.minimum(_OUTLIER * power, most), most)


def tamed(grad: PyTree, balance: Balance) -> PyTree:
    """`grad` without the outliers that would swamp the running means."""
    bound = _outlier_bound(balance)
    return jax.tree.map(lambda g: jnp.clip(g, -bound, bound), grad)
