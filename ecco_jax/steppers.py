"""Steppers pick the time step Δt, and accept or reject each trial."""

import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ecco_jax._checks import check_choice, check_range
from ecco_jax._tree import (
    PyTree,
    clip,
    dot,
    dtype_of,
    largest,
    max_abs,
    select,
    typical_size,
    where,
)
from ecco_jax._types import (
    ERROR,
    EULER,
    MODEL,
    STATIC,
    Decision,
    Flow,
    Scalar,
    Stepper,
    Trial,
    pytree_class,
)

__all__ = ["Decision", "Stepper", "Trial", "eatss", "fixed", "line_search", "model_ratio"]

_MAX_GROWTHS = 100
_GROWTH = 16


def eatss(
    eta: Scalar = 0.1,
    alpha: Scalar = 0.9,
    beta: Scalar = 1.1,
    c: Scalar = 1e-4,
    start: str = "previous",
    max_time_step: Scalar = math.inf,
) -> Stepper:
    """The paper's error-aware time step search.

    A trial passes if its truncation error is at most η and f(x⁺) ≤ f(x) + c gᵀ(x⁺ - x). Δt grows by
    β while trials pass, at most 100 times, then shrinks by α until one does.

    Args:
        eta: η > 0, in the units of x.
        alpha: α in (0, 1).
        beta: β > 1.
        c: In [0, 1).
        start: Begin each search from the "previous" time step, or from the "passive" one,
            2 xᵀg / gᵀZ⁻¹g, as the first search always does.
        max_time_step: Δt never exceeds this.
    """
    check_range("eta", eta, 0, ends="(]")
    check_range("alpha", alpha, 0, 1)
    check_range("beta", beta, 1)
    check_range("c", c, 0, 1, "[)")
    check_choice("start", start, ("previous", "passive"))
    check_range("max_time_step", max_time_step, 0, ends="(]")
    return _Eatss(eta, alpha, beta, c, max_time_step, start == "passive")


def fixed(time_step: Scalar | Callable[[Array], Scalar]) -> Stepper:
    """Accept every step.

    Args:
        time_step: Δt > 0, or a schedule that maps the number of steps taken to Δt.
    """
    if callable(time_step):
        return _Fixed(1.0, time_step)
    check_range("time_step", time_step, 0)
    return _Fixed(time_step, None)


def model_ratio() -> Stepper:
    """Steer an implicit step by ρ, the actual over the predicted decrease of f.

    |1 - ρ| is the step's relative truncation error. A step with ρ > 1e-4 is accepted, and Δt is
    divided by max(1/G, 1 - (2 min(ρ, 1) - 1)³). G is 2 after a rejection, and grows by half
    with each accepted step up to 16. Rejections in a row divide Δt by 2, 4, 8, …; a step that
    could not be formed divides it by at least 4.
    """
    return _ModelRatio()


def line_search(c: Scalar = 1e-4) -> Stepper:
    """Start from Δt = 1, for capacitors that approximate H, and interpolate back on failure.

    A trial passes if f(x⁺) ≤ f(x) + c gᵀ(x⁺ - x). If it met almost no curvature, the next search
    starts from a longer step.

    Args:
        c: In [0, 1).
    """
    check_range("c", c, 0, 1, "[)")
    return _LineSearch(c)


def _crossing_time(flow: Flow, velocity: PyTree) -> Array:
    """The time in which x moves by its own size, or by 1 if that is more."""
    return _bounded(jnp.maximum(max_abs(flow.point.x), 1) / max_abs(velocity))


def _bounded(time_step: Array) -> Array:
    info = jnp.finfo(time_step.dtype)
    return clip(time_step, 16 * float(info.tiny), float(info.max) ** 0.9)


def _decreases(trial: Trial, c: Scalar) -> Array:
    """The stability test. A step that points uphill earns no right to raise f."""
    return trial.valid & (trial.change <= c * jnp.minimum(trial.slope, 0))


class _Search(NamedTuple):
    growths: Array
    shrinking: Array


@pytree_class
class _Eatss:
    name: ClassVar = "steppers.eatss"
    needs: ClassVar = (ERROR,)
    eta: Scalar
    alpha: Scalar
    beta: Scalar
    c: Scalar
    max_time_step: Scalar
    restarts: bool = dataclasses.field(metadata=STATIC)

    def init(self, flow: Flow) -> tuple[Array, _Search]:
        point, velocity = flow.point, flow.velocity()
        passive = -2 * dot(point.x, point.grad) / dot(point.grad, velocity)
        usable = (passive > 0) & jnp.isfinite(passive)
        time_step = jnp.where(usable, passive, _crossing_time(flow, velocity))
        return jnp.minimum(time_step, self.max_time_step), _Search(jnp.int32(0), jnp.array(False))

    def judge(self, state: _Search, trial: Trial) -> Decision:
        assert trial.error is not None
        passes = _decreases(trial, self.c) & (trial.error <= self.eta)
        longer = jnp.minimum(self.beta * trial.time_step, self.max_time_step)
        may_grow = ~state.shrinking & (state.growths < _MAX_GROWTHS) & (longer > trial.time_step)
        accept = passes & ~may_grow
        retry = _bounded(jnp.where(passes, longer, self.alpha * trial.time_step))
        # A step that is lost in the rounding of x does not count against the limit on growth.
        growths = state.growths + (passes & (trial.slope != 0)).astype(jnp.int32)
        state = _Search(jnp.where(accept, 0, growths), ~passes)
        return Decision(accept, jnp.where(accept, trial.time_step, retry), state)


@pytree_class
class _Fixed:
    """The state counts steps."""

    name: ClassVar = "steppers.fixed"
    monotone: ClassVar = False
    scale: Scalar
    schedule: Callable[[Array], Scalar] | None = dataclasses.field(metadata=STATIC)

    def _at(self, count: Array, dtype: jnp.dtype) -> Array:
        return jnp.asarray(self.scale if self.schedule is None else self.schedule(count), dtype)

    def init(self, flow: Flow) -> tuple[Array, Array]:
        return self._at(jnp.int32(0), dtype_of(flow.point.x)), jnp.int32(0)

    def judge(self, state: Array, trial: Trial) -> Decision:
        return Decision(jnp.array(True), self._at(state + 1, trial.time_step.dtype), state + 1)


class _Caution(NamedTuple):
    """What the next rejection divides Δt by, and the most that the next success multiplies it."""

    shrink: Array
    growth: Array


@pytree_class
class _ModelRatio:
    name: ClassVar = "steppers.model_ratio"
    needs: ClassVar = (MODEL,)

    def init(self, flow: Flow) -> tuple[Array, _Caution]:
        # Even with no curvature, the first step changes no variable by more than 30%.
        sizes, _ = typical_size(flow.point.x)
        time_step = _bounded(
            0.3 / largest(lambda v, size: jnp.abs(v) / size, flow.velocity(), sizes)
        )
        return time_step, _Caution(jnp.full_like(time_step, 2), jnp.full_like(time_step, _GROWTH))

    def judge(self, state: _Caution, trial: Trial) -> Decision:
        assert trial.predicted is not None
        # A step too short to resolve gets ρ near 1, so that Δt grows.
        allowance = trial.resolution + jnp.finfo(trial.time_step.dtype).tiny
        ratio = (allowance - trial.change) / (allowance - trial.predicted)
        accept = trial.valid & (ratio > 1e-4) & (trial.change <= allowance)
        earned = jnp.maximum(1 / state.growth, 1 - (2 * jnp.minimum(ratio, 1) - 1) ** 3)
        refused = jnp.where(trial.valid, state.shrink, jnp.maximum(state.shrink, 4))
        time_step = _bounded(trial.time_step / jnp.where(accept, earned, refused))
        # In a curved valley, full growth straight after a rejection only earns the next one.
        state = _Caution(
            where(accept, 2.0, jnp.minimum(2 * state.shrink, 1024)),
            where(accept, jnp.minimum(1.5 * state.growth, _GROWTH), 2.0),
        )
        return Decision(accept, time_step, state, jnp.abs(1 - ratio))


@pytree_class
class _LineSearch:
    name: ClassVar = "steppers.line_search"
    needs: ClassVar = (EULER,)
    c: Scalar

    def init(self, flow: Flow) -> tuple[Array, PyTree]:
        return jnp.ones((), dtype_of(flow.point.x)), ()

    def judge(self, state: PyTree, trial: Trial) -> Decision:
        accept = _decreases(trial, self.c)
        # The minimiser of the cubic through both ends' values and slopes, as a share of the step.
        value, end = trial.change / -trial.slope, trial.end_slope / -trial.slope
        bend = end - 1 - 3 * value
        root = jnp.sqrt(bend * bend + end)
        share = clip(1 - (end + root - bend) / (end + 1 + 2 * root), 0.1, 0.5)
        straight = trial.end_slope <= 0.9 * trial.slope
        onward = where(straight, 4 * trial.time_step, 1.0)
        time_step = select(accept, onward, share * trial.time_step)
        return Decision(accept, _bounded(time_step), (), jnp.abs(1 + 2 * value))
