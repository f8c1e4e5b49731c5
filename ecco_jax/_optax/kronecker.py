"""The training method `kronecker`: what it adds to `minibatch`."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from ecco_jax._api.stored.training_state import KroneckerState, TrainingState
from ecco_jax._numerics.settings import check_count, pytree_class
from ecco_jax._numerics.tree import PyTree, select, where
from ecco_jax._optax import array_steps
from ecco_jax._optax.averaging import AveragedEuler
from ecco_jax._optax.minibatch import Evidence, Minibatch, minibatch
from ecco_jax._optax.minibatch_parts import EnergyTerms
from ecco_jax._optax.soap import Soap
from ecco_jax._parts.protocols import Scalar
from ecco_jax._solvers.settings import factory

# kronecker takes longer steps, whose noise adds up. A shorter average than minibatch's limits that.
_KRONECKER_AVERAGE = AveragedEuler(window=6, interpolation=0.25)
# kronecker's factor on each change of log Δt. A larger one finds Δt sooner, but follows more noise.
_KRONECKER_SPEED = 1.5
# An entry counts as held, by a mask or a bound, while its share of steps taken is below this
# fraction of its array's mean. A larger one finds that out sooner, and is more often wrong.
_HELD = 1e-3


def _held(taken: Array) -> Array:
    return jnp.abs(taken) < _HELD * jnp.abs(array_steps.mean(taken))


@pytree_class
class Kronecker(Minibatch):
    """See `ecco_jax.methods.kronecker`."""

    name: ClassVar[str] = "kronecker"
    state_type: ClassVar[type[TrainingState]] = KroneckerState
    control_field: ClassVar[str] = "capacitors"

    def precondition(self, state: Any, seen: Evidence) -> tuple[PyTree, Array, PyTree]:
        # The gradient of an entry that is held still never vanishes. The bases would mix it into
        # the steps of the free ones, which would then settle in the wrong place. So it stays out,
        # and steps by its sign alone, which shows when the entry is free again.
        held = jax.tree.map(_held, seen.taken)
        free = jax.tree.map(lambda h, g: where(h, 0.0, g), held, seen.grad)
        direction, powers, capacitors = super().precondition(state, seen._replace(grad=free))
        direction = jax.tree.map(
            lambda h, g, d: where(h, jnp.sign(g), d), held, seen.grad, direction
        )
        return *array_steps.scale(state.array_steps, direction, powers), capacitors

    def adapt_arrays(self, state: Any, seen: Evidence, terms: EnergyTerms, error: Array) -> Any:
        count = seen.steps.astype(error.dtype)
        new = array_steps.update(
            state.array_steps,
            terms,
            seen.taken,
            seen.stepper._replace(error=error),
            self.stepper.tolerance,
            count,
            self.integrator.newest_weight(count),
        )
        return state._replace(array_steps=select(seen.usable, new, state.array_steps))

    def outlined(self, state: Any, leaf: Any) -> Any:
        return state._replace(remainder=leaf, capacitors=state.capacitors._replace(frames=leaf))


@factory()
def kronecker(
    *, tolerance: Scalar = 0.25, initial_time_step: Scalar | None = None, max_side: int = 1024
) -> Kronecker:
    """`minibatch` with a Kronecker-factored preconditioner for each weight matrix.

    The factors are Shampoo's (Gupta et al., 2018), and the gradient is scaled in their eigenbases
    as in SOAP (Vyas et al., 2024). It trains networks in fewer steps, each of which costs more.
    Each array adapts its own factor on Δt. The state has at most 5 floats for each parameter, and
    2 × 256² more for each matrix. It is not a method for `minimize`.

    Args:
        tolerance: As for `minibatch`. If a decay to zero follows in the chain, 0.4 is better.
        initial_time_step: As for `minibatch`.
        max_side: The most rows or columns that share one factor. A lower value saves time and
            memory. It fixes the shapes in the state.
    """
    check_count("max_side", max_side, 1)
    stepper = minibatch(tolerance=tolerance, initial_time_step=initial_time_step).stepper
    return Kronecker(
        control=Soap(max_side=int(max_side)),
        integrator=_KRONECKER_AVERAGE,
        stepper=dataclasses.replace(stepper, speed=_KRONECKER_SPEED),
    )
