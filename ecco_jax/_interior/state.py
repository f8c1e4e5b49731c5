"""What the interior-point method carries from one step to the next."""

from typing import NamedTuple

from jax import Array

from ecco_jax import _format


@_format.stored_as(_format.Scales)
class Scales(NamedTuple):
    """The factors by which the steps multiply the `objective` and each of the `rows` of c.

    `length` is the largest max|x| so far, up to 1. It is the scale of entries that tend to zero.
    """

    objective: Array
    rows: Array
    length: Array


@_format.stored_as(_format.Damping)
class Damping(NamedTuple):
    """The `floor` under the next step's damping, and the `last` damping that was not zero."""

    floor: Array
    last: Array


@_format.stored_as(_format.Samples)
class NoiseSamples(NamedTuple):
    """The noise that short steps have shown in the `value` f and the `rows` of c, when scaled.

    The last `step` made the `change` in c, and J at its start predicted the `expected` one.
    """

    value: Array
    rows: Array
    step: Array
    change: Array
    expected: Array


@_format.stored_as(_format.Watch)
class Watch(NamedTuple):
    """What the stopping rules remember.

    Attributes:
        error: The last step's estimate of how far f was above its minimum.
        shortfall: The fall of f that it missed, if the gaps cut it short.
        stationary: The last step was negligible, at the barrier that it had.
        centred: It was short enough for μ to fall.
        mark: The error or the violation at the last progress.
        idle: Slow steps since then.
        failures: Searches in a row that found no point.
        limit: An x of this size has diverged.
        cause: A `Cause`, once the solve has ended.
    """

    error: Array
    shortfall: Array
    stationary: Array
    centred: Array
    mark: Array
    idle: Array
    failures: Array
    limit: Array
    cause: Array


@_format.stored_as(_format.Iterate)
class InteriorState(NamedTuple):
    """The memory of a run. It holds no derivative, so its shapes do not depend on any sparsity.

    Attributes:
        constraints: c at the run's point, in the user's units.
        gaps: t, in the order of `Barrier`. Like the next four, it is scaled.
        duals: z. In the place of an equality's it has that row's multiplier, of either sign.
        barrier: μ.
        funnel: The most that the norm of the residuals may be at the next point.
        restoring: 0 while f is minimised; else the violation at which f was switched off.
        best_violation: At the run's best point, in the user's units: the norm of the violations,
            or 0 if they are within tolerance; and the largest.
    """

    constraints: Array
    gaps: Array
    duals: Array
    barrier: Array
    funnel: Array
    restoring: Array
    best_violation: Array
    scales: Scales
    damping: Damping
    noise: NoiseSamples
    watch: Watch
