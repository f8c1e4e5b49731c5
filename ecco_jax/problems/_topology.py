"""Which buses the closed branches join, and the angles that their phase shifts impose."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sparse
from scipy.sparse.csgraph import connected_components

from ecco_jax.problems._case import Branches


def leaders(ends: np.ndarray, closed: Any, count: int) -> Any:
    """For each of `count` buses, the first bus that the `closed` branches join it to.

    `ends` has a row of two buses for each branch. The result is traced if `closed` is a JAX array.
    """
    if not isinstance(closed, jax.Array):
        graph = sparse.coo_array((np.ones(closed.sum()), ends[closed].T), shape=(count, count))
        labels = connected_components(graph, directed=False)[1]
        return np.unique(labels, return_index=True)[1][labels]
    if not len(ends):
        return np.arange(count)

    def merge(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        # Each group hooks onto its lowest neighbour, and paths are halved (Shiloach and Vishkin).
        old = carry[0]
        a, b = old[ends[:, 0]], old[ends[:, 1]]
        new = old.at[jnp.maximum(a, b)].min(jnp.where(closed, jnp.minimum(a, b), count))
        new = new[new]
        return new, jnp.any(new != old)

    # Under `shard_map` the carry must vary as `closed` does.
    zero = jnp.any(closed).astype(jnp.int32) * 0
    start = jnp.arange(count, dtype=jnp.int32) + zero, zero == 0
    return jax.lax.while_loop(lambda carry: carry[1], merge, start)[0]


def flat_angles(branches: Branches, is_reference: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """For each bus, the angle of the nearest reference bus, less the phase shifts on the way.

    A path crosses a phase shifter only if it must. One that lines bypass drives a flow around that
    loop, and hardly turns its buses. A bus with no path gets 0.
    """
    ends, shift = branches.ends[branches.in_service], branches.shift[branches.in_service]
    source, target = np.concatenate([ends, ends[:, ::-1]]).T
    lag, size = np.concatenate([shift, -shift]), np.abs(np.tile(shift, 2))
    reached, angles = is_reference.copy(), np.where(is_reference, angles, 0.0)
    while (frontier := reached[source] & ~reached[target]).any():
        frontier &= size == size[frontier].min()
        angles[target[frontier]] = angles[source[frontier]] - lag[frontier]
        reached[target[frontier]] = True
    return angles
