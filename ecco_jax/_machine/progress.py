"""How fast f falls for the work spent, measured over windows of growing length.

Work is the number of evaluations plus the number of Hessian-vector products.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ecco_jax import _format
from ecco_jax._numerics.tree import PyTree, clip, sums
from ecco_jax._problem.objective import Point, Precision

# The work in the first window: enough for an easy solve to end before its progress is judged. Each
# later window is half as long as all the work before it.
_FIRST_WINDOW = 400
# A window also has at least this many steps, since one Newton step can take thousands of products.
_MIN_WINDOW_STEPS = 6
# A window that lowers f by under this share of what the one before did is converging fast.
_FAST_CONVERGENCE = 0.2
# Otherwise the solve is too slow if a window lowers f by under this share of |f|.
_MIN_RELATIVE_DECREASE = 3e-4
# A smooth f may still leave a plateau, so that limit applies in full only after this much work.
_LONG_SOLVE = 30_000
# Where f tends to zero, every decrease is a fair share of |f|. So a window of a long solve must
# also achieve this share of the total decrease, and more than this many roundings of that total.
_MIN_SHARE_OF_TOTAL = 1e-7
_MIN_ROUNDINGS_OF_TOTAL = 100
# That demand grows with the work, up to this share of the total. It also stays within this multiple
# of |f|, which a window that cuts f to a quarter always meets.
_MAX_SHARE_OF_TOTAL = 1e-5
_MAX_MULTIPLE_OF_VALUE = 3
# On an asymptote such as exp(-x), f counts as zero at this share of its first value. In float32,
# where that would underflow, the floor is the second share of `Monitor.negligible`.
_ASYMPTOTE = 1e-62
_MIN_SHARE_OF_NEGLIGIBLE = 1e-37
# The terms of f underflow before f does, so f is not resolved below this many smallest numbers.
_UNDERFLOW_MARGIN = 100
# An |f| of more than this many times the total decrease is taken to be mostly a constant.
_OFFSET_RATIO = 30
# Noise is at most this share of |f|, plus the second share of the total decrease, which allows for
# large terms that cancel. A larger deviation is a jump in f.
_MAX_NOISE_OF_VALUE = 1e-2
_MAX_NOISE_OF_DECREASE = 1e-5


class CheckReason(enum.IntEnum):
    """Why the steps have paused for a convergence check.

    The numbers are those of the stored format. Nothing depends on their sign or their order.

    Attributes:
        NONE: They have not.
        ROUTINE: The decrease of f is down to its rounding, or a Newton step is due.
        STUCK: The method can make no progress.
        SLOW: It makes too little progress for the work that it takes.
    """

    NONE = 0
    ROUTINE = -2
    STUCK = -3
    SLOW = -4


@_format.stored_as(
    _format.Ledger,
    request="check_reason",
    due="next_check",
    audit="window_end",
    steps="window_steps",
    descent="total_decrease",
    last="step_decrease",
    period="window_decrease",
    before="last_window_decrease",
    grain="first_rounding",
    retired=("recent", "since", "hope", "scatter"),
)
class ProgressWindow(NamedTuple):
    """The decrease of f so far, and the state of the convergence checks that it triggers.

    Attributes:
        check_reason: A `CheckReason`.
        next_check: The work before which no routine check is made.
        window_end: The work at which this window ends.
        window_steps: The steps in this window.
        total_decrease: The decrease of f in the whole solve.
        step_decrease: That in the latest step.
        window_decrease: That in this window.
        last_window_decrease: That in the window before.
        first_rounding: How much rounding could change f at the start.
        cause: The `Cause` that the last check found.
    """

    check_reason: Array
    next_check: Array
    window_end: Array
    window_steps: Array
    total_decrease: Array
    step_decrease: Array
    window_decrease: Array
    last_window_decrease: Array
    first_rounding: Array
    cause: Array

    def after_step(self, decrease: Array) -> "ProgressWindow":
        """The progress after a step. A `decrease` of zero means that none was taken."""
        return self._replace(
            step_decrease=jnp.where(decrease != 0, jnp.abs(decrease), self.step_decrease),
            window_steps=self.window_steps + (decrease != 0).astype(jnp.int32),
            total_decrease=self.total_decrease + decrease,
            window_decrease=self.window_decrease + decrease,
        )

    def roll(self, work: Array) -> tuple["ProgressWindow", Array]:
        """Start a new window if this one is over. Also says if it ended without converging fast."""
        over = (work >= self.window_end) & (self.window_steps >= _MIN_WINDOW_STEPS)
        lagging = self.window_decrease > _FAST_CONVERGENCE * self.last_window_decrease
        lagging |= self.window_decrease <= 0
        next_end = jnp.maximum(work + (work >> 1), work)  # The sum may overflow.
        progress = self._replace(
            window_end=jnp.where(over, next_end, self.window_end),
            window_steps=jnp.where(over, 0, self.window_steps),
            window_decrease=jnp.where(over, 0, self.window_decrease),
            last_window_decrease=jnp.where(over, self.window_decrease, self.last_window_decrease),
        )
        return progress, over & lagging

    def required_decrease(
        self, value: Array, negligible: Array, work: Array, smooth: Array | bool
    ) -> Array:
        """The least decrease that makes a window worth its work, where f is `value`."""
        magnitude, total = jnp.abs(value), self.total_decrease
        effort = jnp.square(work.astype(value.dtype) / _LONG_SOLVE)
        share = _MIN_RELATIVE_DECREASE * jnp.where(smooth, jnp.minimum(effort, 1), 1)
        relative = share * jnp.minimum(magnitude, total)

        eps = float(jnp.finfo(value.dtype).eps)
        share = max(_MIN_SHARE_OF_TOTAL, _MIN_ROUNDINGS_OF_TOTAL * eps) * effort
        absolute = jnp.minimum(share * jnp.minimum(total, 1), _MAX_MULTIPLE_OF_VALUE * magnitude)
        absolute = jnp.minimum(absolute + negligible, _MAX_SHARE_OF_TOTAL * total)
        return jnp.maximum(relative, absolute)

    def max_noise(self, value: Array) -> Array:
        """The largest deviation of f from its slopes that counts as noise, where f is `value`."""
        return _MAX_NOISE_OF_VALUE * jnp.abs(value) + _MAX_NOISE_OF_DECREASE * self.total_decrease

    def offset_discount(self, precision: Precision, value: Array) -> Array:
        """The factor, at most 1, that tightens a tolerance on f where f is mostly a constant.

        A constant hides small changes of f, but not from the gradient. This is how 1e6 + (x - 1)²
        is solved in float32.
        """
        share = _OFFSET_RATIO * self.total_decrease / jnp.abs(value)
        return clip(share, precision.value**0.5, 1.0)


def start_progress(
    precision: Precision, point: Point, work: Array, check_reason: Array
) -> ProgressWindow:
    """The progress of a solve that starts at `point`."""
    (rounding,) = sums(precision.rounding(point))
    zero, zero_count = jnp.zeros_like(rounding), jnp.zeros_like(work)
    return ProgressWindow(
        check_reason=check_reason,
        next_check=work,
        window_end=work + _FIRST_WINDOW,
        window_steps=zero_count,
        total_decrease=zero,
        step_decrease=zero,
        window_decrease=zero,
        last_window_decrease=zero + jnp.inf,
        first_rounding=rounding + precision.value * jnp.abs(point.value).astype(zero.dtype),
        cause=zero_count,
    )


def underflow_floor(negligible: Array) -> Array:
    """The decrease that counts as zero even while x still moves, from `Monitor.negligible`."""
    info = jnp.finfo(negligible.dtype)
    share = max(_ASYMPTOTE / float(info.eps) ** 2, _MIN_SHARE_OF_NEGLIGIBLE)
    return _UNDERFLOW_MARGIN * float(info.tiny) + share * negligible


def cause_in(memory: PyTree) -> Array | int:
    """The `Cause` that the last check left in a plan's `memory`."""
    nodes = jax.tree.leaves(memory, is_leaf=lambda node: hasattr(node, "cause"))
    return next((node.cause for node in nodes if hasattr(node, "cause")), 0)
