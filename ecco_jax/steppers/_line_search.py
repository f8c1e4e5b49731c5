"""A backtracking search from a unit time step."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from ecco_jax._numerics.checks import check_range
from ecco_jax._numerics.classes import pytree_class
from ecco_jax._numerics.tree import PyTree, clip, dtype_of, select, where
from ecco_jax._parts.protocols import Decision, Flow, Scalar, Stepper, Trial
from ecco_jax._parts.traits import Feature, Traits
from ecco_jax.steppers._rules import bounded, decreases


@pytree_class
class LineSearch:
    traits: ClassVar = Traits(name="steppers.line_search", needs=(Feature.EULER,), wary=True)
    c: Scalar

    def init(self, flow: Flow) -> tuple[Array, PyTree]:
        return jnp.ones((), dtype_of(flow.point.x)), ()

    def judge(self, state: PyTree, trial: Trial) -> Decision:
        accept = decreases(trial, self.c)
        # The minimiser of the cubic through both ends' values and slopes, as a share of the step.
        value, end = trial.change / -trial.slope, trial.end_slope / -trial.slope
        bend = end - 1 - 3 * value
        root = jnp.sqrt(bend * bend + end)
        share = clip(1 - (end + root - bend) / (end + 1 + 2 * root), 0.1, 0.5)
        straight = trial.end_slope <= 0.9 * trial.slope
        onward = where(straight, 4 * trial.time_step, 1.0)
        time_step = select(accept, onward, share * trial.time_step)
        return Decision(accept, bounded(time_step), (), jnp.abs(1 + 2 * value))


def line_search(c: Scalar = 1e-4) -> Stepper:
    """Start from Δt = 1, for capacitors that approximate H, and interpolate back on failure.

    A trial passes if f(x⁺) ≤ f(x) + c gᵀ(x⁺ - x). If it met almost no curvature, the next search
    starts from a longer step.

    Args:
        c: In [0, 1).
    """
    check_range("c", c, 0, 1, "[)")
    return LineSearch(c)
