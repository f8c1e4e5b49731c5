"""The record of one step, and a ring buffer of the latest ones."""

from collections import namedtuple
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ecco_jax._numerics.tree import PyTree


class Record(NamedTuple):
    """What one accepted step did. In a history, each field has a leading axis of steps.

    Attributes:
        step: How many steps had been taken after it. The start is step 0; unused rows are -1.
        fun: f after it.
        grad_norm: max|g| after it.
        time_step: Its Δt.
        error: The error estimate that Δt was steered by; NaN if there is none.
        trials: Trials that its search took, the accepted one included.
        nfev: Evaluations of the value and gradient so far.
        nhev: Hessian-vector products so far.
        x: The point after it, in a history with `record_x=True`; else None.
    """

    step: Array
    fun: Array
    grad_norm: Array
    time_step: Array
    error: Array
    trials: Array
    nfev: Array
    nhev: Array
    x: PyTree = None


_Wider = namedtuple("_Wider", [*Record._fields, "violation"])  # type: ignore[misc]


class ConstrainedRecord(_Wider, Record):  # type: ignore[misc]
    """A `Record` of a solve with constraints. It has one more field, the largest `violation`.

    Its `grad_norm` is that of the Lagrangian, `time_step` is the inverse of the damping, and
    `error` estimates how far f was above its minimum before the step.
    """

    __slots__ = ()


def with_violation(record: Record, violation: Array) -> Record:
    """`record` as a `ConstrainedRecord`."""
    return tuple.__new__(ConstrainedRecord, (*record, violation))


def start_history(first: Record, capacity: int) -> Record:
    """A ring buffer that holds `first`, and NaN or -1 in every other row."""

    def blank(leaf: Array) -> Array:
        filler = jnp.nan if jnp.issubdtype(leaf.dtype, jnp.inexact) else -1
        # This `where` changes nothing, but makes every column depend on f. Under `vmap` each is
        # then batched from the start, which a sharded batch needs.
        row = jnp.full_like(leaf, filler)
        return jax.lax.broadcast(jnp.where(first.fun > 0, row, row), (capacity,))

    return append_record(jax.tree.map(blank, first), first, jnp.array(True))


def append_record(history: Record, record: Record, wanted: Array) -> Record:
    """Write `record` in place over the oldest row, if `wanted`."""
    row = record.step % len(history.step)

    def write(column: Array, entry: Array) -> Array:
        kept = jax.lax.dynamic_index_in_dim(column, row, keepdims=False)
        return jax.lax.dynamic_update_index_in_dim(column, jnp.where(wanted, entry, kept), row, 0)

    return jax.tree.map(write, history, record)


def in_order(history: Record, nit: Array) -> Record:
    """The ring buffer, from its oldest row to its newest."""
    capacity = len(history.step)
    oldest = jnp.where(nit < capacity, 0, (nit + 1) % capacity)
    return jax.tree.map(lambda column: jnp.roll(column, -oldest, axis=0), history)
