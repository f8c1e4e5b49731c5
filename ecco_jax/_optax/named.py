"""The factories of the training methods. `ecco_jax.methods` shows them to users."""

from ecco_jax._numerics.checks import check_range
from ecco_jax._optax.coupling import Coupled
from ecco_jax._optax.minibatch_parts import AveragedEuler, EnergyBalance, Minibatch, RootMeanSquare
from ecco_jax._parts import Scalar
from ecco_jax._solvers.named import factory


@factory()
def minibatch(*, tolerance: Scalar = 0.3, initial_time_step: Scalar | None = None) -> Minibatch:
    """The default of `as_optax`, for noisy losses. It is not a method for `minimize`.

    Root-mean-square capacitors, averaged forward Euler, and a Δt that finds its own size.

    Args:
        tolerance: In [0, 1). Δt grows while the error estimate is below this, and falls otherwise.
        initial_time_step: The first Δt, in the units of the parameters. By default a hundredth of
            their root mean square, kept within [1e-6, 1e-3], or 1e-4 if they are all zero.
    """
    check_range("tolerance", tolerance, 0, 1, "[)")
    if initial_time_step is not None:
        check_range("initial_time_step", initial_time_step, 0)
    return Minibatch(RootMeanSquare(), AveragedEuler(), EnergyBalance(tolerance, initial_time_step))


@factory()
def kronecker(
    *, tolerance: Scalar = 0.3, initial_time_step: Scalar | None = None, max_side: int = 1024
) -> Minibatch:
    stepper = minibatch(tolerance=tolerance, initial_time_step=initial_time_step).stepper
    return Minibatch(Coupled(max_side), AveragedEuler(8, 0.2), stepper)
