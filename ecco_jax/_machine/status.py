"""How a solve ended, and what to do about it."""

import enum


class Status(enum.IntEnum):
    """Why a solve stopped. Only `CONVERGED` is success. The numbers never change."""

    RUNNING = -1
    CONVERGED = 0
    SMALL_DECREASE = 1
    MAX_STEPS = 2
    STALLED = 3
    NONFINITE = 4
    UNBOUNDED = 5

    @property
    def message(self) -> str:
        """What happened, with advice."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.RUNNING: "Not finished: call step again.",
    Status.CONVERGED: "The gradient is zero to within the tolerance.",
    Status.SMALL_DECREASE: (
        "A step changed f by less than ftol. That does not show a minimum: check the gradient, "
        "or leave ftol unset."
    ),
    Status.MAX_STEPS: (
        "Reached max_steps or max_evals; x is the best point so far. Raise the limit, or "
        "continue from x. The paper's explicit methods need far more steps than 'auto'."
    ),
    Status.STALLED: (
        "No time step makes progress, but the gradient test is not met; x is the best point "
        "found. Usual causes: a gtol below the rounding error, a kink or the edge of the "
        "domain, a wrong custom gradient, or too little precision (try float64)."
    ),
    Status.NONFINITE: (
        "x, f or its gradient is NaN or infinite, at the start or after a fixed step. Check fun "
        "and jax.grad(fun) at x0; with a fixed time step, lower it."
    ),
    Status.UNBOUNDED: (
        "f kept falling while f or x grew huge, so there is probably no minimum. Check the sign "
        "of the objective, or add a penalty."
    ),
}
