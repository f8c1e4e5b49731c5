"""The control of `kronecker`: RMSProp's scaling in the eigenbases of each weight matrix.

For a matrix with gradient G, those are the eigenbases of the running means of GGᵀ and GᵀG. The
means are the Kronecker factors of Shampoo (Gupta et al., 2018), and a diagonal scaling in their
eigenbases is the idea of SOAP (Vyas et al., 2024).
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ecco_jax import _format
from ecco_jax._numerics.devices import when_rarely, with_auto_axes
from ecco_jax._numerics.settings import STATIC, pytree_class
from ecco_jax._numerics.tree import PyTree, clip, dtype_of, select, shapes
from ecco_jax._optax import bases
from ecco_jax._optax.matrices import Matrices
from ecco_jax._optax.minibatch_parts import (
    EnergyBalanceState,
    RootMeanSquare,
    clip_for_squaring,
    root_mean_square,
)

# The bases change less as a run goes on, so the intervals between their updates grow with it.
# Longer intervals save time, and leave the bases more out of date. A gradient enters the Gram
# matrices about this many times in each doubling of the step count.
_SAMPLES_PER_DOUBLING = 32
# The longest interval between those, in steps.
_MAX_SAMPLE_INTERVAL = 4
# The bases are refreshed from the Gram matrices this many times in each doubling.
_REFRESHES_PER_DOUBLING = 8
# The shortest interval between refreshes, once the run is that long. Each takes a QR of every side.
_MIN_REFRESH_INTERVAL = 4
# The longest.
_MAX_REFRESH_INTERVAL = 128
# No capacitor is below this fraction of its matrix's largest, or rounding errors would be scaled
# up into steps.
_RELATIVE_FLOOR = 1e-3
# The weight of one step in the running means while noise dominates, when a long memory is best.
_MIN_WEIGHT = 0.002
# Its weight during steady descent, when old gradients are soon out of date.
_MAX_WEIGHT = 0.05
# The error estimate at which descent counts as that steady. In between, the weight is proportional.
_STEADY_ERROR = -40
# Parameters of this root mean square have a step scale of 1, and so move by about Δt.
_REFERENCE_SIZE = 1 / 16
# For its step scale, a layer counts as no wider than this, which keeps the scale away from zero.
_MAX_WIDTH = 1024


@_format.stored_as(_format.Capacitors, reach="step_scales")
class SoapState(NamedTuple):
    """The control's state.

    Attributes:
        mean_square: Of the gradient's coordinates in the bases. It is shaped like the parameters.
        frames: The Gram matrices and bases, for each group of `Matrices`.
        step_scales: A factor on the steps of each leaf, fixed by `init`.
    """

    mean_square: PyTree
    frames: tuple[bases.Frame, ...]
    step_scales: Array


def _interval(steps: Array, longest: int) -> Array:
    """`steps`, kept between 1 and `longest`, and rounded down to a power of two."""
    return 1 << (31 - jax.lax.clz(jnp.clip(steps, 1, longest)))


def _update_grams_if_due(
    frames: tuple[bases.Frame, ...],
    grads: list[Array],
    min_weight: Array,
    steps: Array,
    usable: Array,
) -> tuple[bases.Frame, ...]:
    interval = _interval(steps // _SAMPLES_PER_DOUBLING, _MAX_SAMPLE_INTERVAL)

    def update(frames: tuple[bases.Frame, ...]) -> tuple[bases.Frame, ...]:
        dtype = dtype_of(grads)
        # This gradient stands for all those of its interval.
        weight = interval.astype(dtype) * jnp.maximum(1 / steps.astype(dtype), min_weight)
        pairs = zip(frames, grads, strict=True)
        return tuple(bases.update_grams(frame, grad, weight) for frame, grad in pairs)

    return when_rarely(usable & (steps % interval == 0), update, frames)


def _refresh_if_due(state: SoapState, matrices: Matrices, steps: Array, usable: Array) -> SoapState:
    shortest = jnp.minimum(steps, _MIN_REFRESH_INTERVAL)
    wanted = jnp.maximum(steps // _REFRESHES_PER_DOUBLING, shortest)
    interval = _interval(wanted, _MAX_REFRESH_INTERVAL)

    def refresh(state: SoapState) -> SoapState:
        old = matrices.gather(state.mean_square)
        frames, squares = zip(*map(bases.refresh, state.frames, old), strict=True)
        mean_square = matrices.scatter(squares, state.mean_square)
        return state._replace(mean_square=mean_square, frames=frames)

    return when_rarely(usable & (steps % interval == 0), refresh, state)


def _step_scale(leaf: Array) -> Array:
    """A factor on a leaf's steps that grows as the square root of the size of its entries.

    Large entries, as in an embedding, have far to move, while small ones are soon swamped by the
    noise of the steps. The error estimate cannot see that noise, since it is 0 for a random walk
    at any Δt. Entries may start at zero, so they count as at least 1/√width, the usual first size.
    """
    width = min(max(*leaf.shape, 1), _MAX_WIDTH) if leaf.ndim > 1 else 1
    return jnp.sqrt(clip(root_mean_square(leaf), width**-0.5, 1.0) / _REFERENCE_SIZE)


@pytree_class
class Soap:
    """A `TrainingControl`. Leaves that hold no matrix get the scaling of `RootMeanSquare`.

    Attributes:
        max_side: The most rows or columns that share one basis.
    """

    max_side: int = dataclasses.field(metadata=STATIC)

    def init(self, x: PyTree) -> SoapState:
        groups = Matrices(x, self.max_side).groups
        frames = (bases.identity_frame(g.members, g.size, g.coupled, dtype_of(x)) for g in groups)
        leaves = jax.tree.leaves(jax.lax.stop_gradient(x))
        return SoapState(
            mean_square=RootMeanSquare().init(x),
            frames=tuple(frames),
            step_scales=jnp.stack([_step_scale(leaf) for leaf in leaves]),
        )

    def precondition(
        self,
        state: SoapState,
        grad: PyTree,
        stepper: EnergyBalanceState,
        steps: Array,
        usable: Array,
    ) -> tuple[PyTree, SoapState]:
        expected = jax.eval_shape(self.init, grad).frames
        if shapes(expected) != shapes(state.frames):
            raise ValueError(
                f"This state was made for other shapes, or a max_side other than {self.max_side}. "
                "Use the same settings and parameter shapes as in init."
            )
        return with_auto_axes(self._precondition, (grad, state))(
            state, grad, stepper, steps, usable
        )

    def _precondition(
        self,
        state: SoapState,
        grad: PyTree,
        stepper: EnergyBalanceState,
        steps: Array,
        usable: Array,
    ) -> tuple[PyTree, SoapState]:
        matrices = Matrices(grad, self.max_side)
        diagonal = RootMeanSquare()
        weight = clip(_MAX_WEIGHT * stepper.error / _STEADY_ERROR, _MIN_WEIGHT, _MAX_WEIGHT)
        # Differentiation treats the capacitors as constants, since the derivative of an eigenbasis
        # is unbounded where two eigenvalues meet.
        state, sample, weight = jax.lax.stop_gradient((state, grad, weight))
        if state.frames:
            samples = matrices.gather(sample)
            frames = _update_grams_if_due(state.frames, samples, weight, steps, usable)
            state = _refresh_if_due(state._replace(frames=frames), matrices, steps, usable)

        # Rotate the gradient into the bases, and update its mean square there.
        stacks = list(map(bases.to_bases, state.frames, matrices.gather(grad)))
        rotated = clip_for_squaring(matrices.scatter(stacks, grad))
        count = steps.astype(dtype_of(grad))
        mean_square = diagonal.update(state.mean_square, rotated, stepper, count, weight)
        mean_square = jax.lax.stop_gradient(select(usable, mean_square, state.mean_square))

        # Scale it, and rotate it back.
        pairs = zip(state.frames, matrices.gather(mean_square), strict=True)
        stacks = [each + _RELATIVE_FLOOR**2 * bases.largest_square(frame) for frame, each in pairs]
        floored = matrices.scatter(stacks, mean_square)
        scaled = diagonal.apply(floored, rotated, stepper.statistics.power)
        step_scales = jax.tree.unflatten(jax.tree.structure(scaled), state.step_scales)
        scaled = jax.tree.map(jnp.multiply, step_scales, scaled)
        stacks = list(map(bases.from_bases, state.frames, matrices.gather(scaled)))
        return matrices.scatter(stacks, scaled), state._replace(mean_square=mean_square)
