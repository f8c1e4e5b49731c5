"""Extra capacitors where a sparse matrix is indefinite, so that one such place holds no other back.

Shortening Δt would make the matrix definite too, but would slow every node to the pace of the
worst. A large nonconvex problem nearly always has such a place somewhere.
"""

import jax.numpy as jnp
from jax import Array

from ecco_jax._numerics.tree import PyTree, clip, typical_size
from ecco_jax._problem.reading.sparsity import Curvature, Sparsity

# A node's first extra damping is this share of its curvature. It grows by the second number with
# each failure nearby, and fades by the third with each step.
_SHARE, _GROWTH, _FADING = 0.25, 4, 8
# After this many failures in a row, Δt is shortened as well.
MOST_MENDS = 12
# A node with an extra capacitor moves by no more than this multiple of the largest variable.
_REACH = 2


def reinforced(
    sparsity: Sparsity, curvature: Curvature, extra: Array, damping: Array, failed: Array
) -> tuple[Array, Array]:
    """`extra`, raised around the `failed` pivots; and the curvature there that may be to blame."""
    near = sparsity.around(failed)
    bending = jnp.where(near, sparsity.bending(curvature), 0)
    raised = jnp.maximum(_GROWTH * extra, _SHARE * bending + damping)
    return jnp.where(near, jnp.minimum(raised, jnp.finfo(extra.dtype).max / 4), extra), bending


def faded(extra: Array) -> Array:
    """`extra` after a step."""
    return extra / _FADING


def limited(step: Array, extra: Array, x: PyTree) -> Array:
    """`step`, without the leaps of nodes whose matrix has been made only just definite.

    The gain of all the other nodes could hide such a leap from the stepper.
    """
    reach = _REACH * typical_size(x)[1]
    return jnp.where(extra > 0, clip(step, -reach, reach), step)
