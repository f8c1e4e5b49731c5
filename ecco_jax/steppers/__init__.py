"""Steppers pick the time step Δt, and accept or reject each trial."""

import math
from collections.abc import Callable

from jax import Array

from ecco_jax._numerics.checks import check_choice, check_range
from ecco_jax._parts.protocols import Decision, Scalar, Stepper, Trial
from ecco_jax.steppers._eatss import Eatss
from ecco_jax.steppers._fixed import Fixed
from ecco_jax.steppers._line_search import LineSearch
from ecco_jax.steppers._model_ratio import ModelRatio

__all__ = ["Decision", "Stepper", "Trial", "eatss", "fixed", "line_search", "model_ratio"]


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
    return Eatss(eta, alpha, beta, c, max_time_step, start == "passive")


def fixed(time_step: Scalar | Callable[[Array], Scalar]) -> Stepper:
    """Accept every step.

    Args:
        time_step: Δt > 0, or a schedule that maps the number of steps taken to Δt.
    """
    if callable(time_step):
        return Fixed(1.0, time_step)
    check_range("time_step", time_step, 0)
    return Fixed(time_step, None)


def model_ratio() -> Stepper:
    """Steer an implicit step by ρ, the actual over the predicted decrease of f.

    |1 - ρ| is the step's relative truncation error. A step with ρ > 1e-4 is accepted, and Δt is
    divided by max(1/G, 1 - (2 min(ρ, 1) - 1)³). G is 2 after a rejection, and grows by half
    with each accepted step up to 16. Rejections in a row divide Δt by 2, 4, 8, …; a step that
    could not be formed divides it by at least 4.
    """
    return ModelRatio()


def line_search(c: Scalar = 1e-4) -> Stepper:
    """Start from Δt = 1, for capacitors that approximate H, and interpolate back on failure.

    A trial passes if f(x⁺) ≤ f(x) + c gᵀ(x⁺ - x). If it met almost no curvature, the next search
    starts from a longer step.

    Args:
        c: In [0, 1).
    """
    check_range("c", c, 0, 1, "[)")
    return LineSearch(c)
