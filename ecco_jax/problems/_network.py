"""What the grid problems share: the load scale and outages."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from ecco_jax._unstable.tracing import is_tracer
from ecco_jax.problems._case import Branches

# A row of the branch table, or the two buses of a branch.
Outage = int | tuple[int, int]


def fixed_load_scale(load_scale: ArrayLike, instead: str) -> float:
    """Check the scale that a problem is built with. `instead` says where a traced one goes."""
    if is_tracer(load_scale):
        raise TypeError(f"Pass a traced load_scale to {instead}.")
    scale = np.asarray(load_scale)
    if scale.ndim or scale.dtype.kind not in "iuf" or not np.isfinite(scale):
        raise ValueError(f"load_scale must be a finite number, got {load_scale!r}.")
    return float(scale)


def traced_load_scale(load_scale: ArrayLike | None, default: float, dtype: DTypeLike) -> jax.Array:
    """Check the scale that a method is called with."""
    scale = jnp.asarray(default if load_scale is None else load_scale, dtype)
    if scale.ndim:
        raise ValueError(f"load_scale must be a scalar, got shape {scale.shape}; use vmap.")
    return scale


def trip(branches: Branches, outages: Iterable[Outage]) -> Branches:
    """Take branches out of service, each named by its row or by its two buses."""
    if not isinstance(outages, Iterable):
        raise TypeError(f"outages must be a list, such as [7] or [(8, 5)], got {outages!r}.")
    in_service = branches.in_service.copy()
    for outage in outages:
        in_service[_outage_row(branches, outage)] = False
    return branches._replace(in_service=in_service)


def _outage_row(branches: Branches, outage: Outage) -> int:
    named = np.asarray(outage)
    count = len(branches.numbers)
    if named.dtype.kind not in "iu" or named.shape not in ((), (2,)):
        raise TypeError(
            f"An outage is a row of case['branch'] or a pair of bus numbers, got {outage!r}."
        )
    if named.ndim == 0:
        if not 0 <= named < count:
            raise ValueError(f"Outage {named} is not a row of case['branch'], 0 to {count - 1}.")
        return int(named)
    rows = np.flatnonzero((np.sort(branches.numbers, axis=1) == np.sort(named)).all(axis=1))
    if len(rows) == 0:
        raise ValueError(f"No branch joins buses {named[0]} and {named[1]}.")
    if len(rows) > 1:
        raise ValueError(
            f"Rows {rows.tolist()} of case['branch'] all join buses {named[0]} and {named[1]}; "
            "name the outage by its row."
        )
    return int(rows[0])
