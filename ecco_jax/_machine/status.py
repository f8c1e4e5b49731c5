"""How a solve ended, and what to do about it."""

import enum

import jax.numpy as jnp
from jax import Array

# Every `Cause` is below this.
_CAUSE_RANGE = 32


class Status(enum.IntEnum):
    """Why a solve stopped. Only `CONVERGED` is success. The numbers never change."""

    RUNNING = -1
    CONVERGED = 0
    SMALL_DECREASE = 1
    MAX_STEPS = 2
    STALLED = 3
    NONFINITE = 4
    UNBOUNDED = 5
    INVALID_BOUNDS = 6
    INFEASIBLE = 7

    @property
    def message(self) -> str:
        """What the status means. A solution's own `message` says more, and gives advice."""
        return _MESSAGES[self]


class Cause(enum.IntEnum):
    """The detail of a status, for its message. Checkpoints hold these numbers.

    Attributes:
        CHECKED: Converged, with the curvature resolved in every direction.
        PARTLY_CHECKED: Converged, by differences or by conjugate gradients that did not finish.
        KINK: Stalled where the gradient jumps.
        EDGE: Stalled at the edge of the domain of f.
        MISMATCH: Stalled because f does not change as its gradient says.
        CREEP: Stalled because f falls too slowly to be worth the work.
        NARROW: Stalled though the quadratic model predicts a decrease, as in a curved valley.
        FUNNEL: Unbounded at a finite x, as at a pole.
        EVALUATIONS: The limit that was reached is `max_evals`, not `max_steps`.
        NO_FACTOR: Stalled because conjugate gradients, in place of a sparse factor, fell short.
        CONSTRAINED: Converged under constraints, to a minimum of f or of their violation.
        CONSTRAINT_VALUE: What is not finite is a constraint.
        CONSTRAINT_SLOPE: It is the derivative of one.
        VIOLATED: Ended with no feasible point found.
        UNPROVEN: Ended with a feasible point that was not shown to be a minimum.
        ROOT: The status is that of `root`.
    """

    UNKNOWN = 0
    CHECKED = 1
    KINK = 2
    EDGE = 3
    MISMATCH = 4
    CREEP = 5
    NARROW = 6
    FUNNEL = 7
    EVALUATIONS = 8
    PARTLY_CHECKED = 9
    NO_FACTOR = 10
    CONSTRAINED = 11
    CONSTRAINT_VALUE = 12
    CONSTRAINT_SLOPE = 13
    VIOLATED = 14
    UNPROVEN = 15
    ROOT = 16

    @staticmethod
    def of(code: int) -> "Cause":
        """The cause in a stored number. Older states have a variable's index in its higher bits."""
        return Cause(code % _CAUSE_RANGE)


def first_match(*cases: tuple[Array | bool, Array | int], otherwise: Array | int) -> Array:
    """The code of the first (condition, code) whose condition holds, as int32."""
    result = jnp.int32(otherwise)
    for condition, code in reversed(cases):
        if condition is not False:
            result = jnp.where(condition, jnp.int32(code), result)
    return result


_MESSAGES = {
    Status.RUNNING: "Not finished: call step again.",
    Status.CONVERGED: "No nearby point is lower by more than the noise of f, or gtol is met.",
    Status.SMALL_DECREASE: (
        "A step changed f by less than ftol. That does not show a minimum: check the gradient, "
        "or leave ftol unset."
    ),
    Status.MAX_STEPS: "Reached max_steps or max_evals; x is the best point found.",
    Status.STALLED: (
        "No step makes progress that is worth its work, but a lower point cannot be ruled out; "
        "x is the best point found."
    ),
    Status.NONFINITE: "x, f or its gradient is NaN or infinite, at x0 or after a fixed step.",
    Status.UNBOUNDED: "f kept falling, so there is probably no minimum; x is the best point found.",
    Status.INVALID_BOUNDS: (
        "A lower bound lies above its upper one, or a bound is NaN, so no step was taken. Check "
        "bounds=(lower, upper); outside jit and vmap, the error names the variable."
    ),
    Status.INFEASIBLE: (
        "The violation of the constraints, or the residual of root, has a local minimum above "
        "zero; x has the least that was found. Another start may still lead to a solution."
    ),
}
