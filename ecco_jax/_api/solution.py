"""What a solve returns."""

from typing import Any

import jax
import numpy as np
from jax import Array

from ecco_jax._machine.history import Record
from ecco_jax._machine.status import Status
from ecco_jax._numerics.classes import pytree_class
from ecco_jax._numerics.tree import PyTree


@pytree_class
class Outcome:
    """The fields that a `Solution` and a `State` share."""

    x: PyTree
    fun: Array
    grad: PyTree
    aux: PyTree
    status: Array
    nit: Array
    nfev: Array
    nhev: Array

    @property
    def success(self) -> Array:
        """Whether `x` is a stationary point: the status is `CONVERGED`."""
        return self.status == Status.CONVERGED

    @property
    def message(self) -> Any:
        """The status in words, with advice. For a batch, a nested list of them."""
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError(
                "message is text, so it cannot be read inside jit or vmap. Return the solution "
                "and read it outside, or use status."
            )
        return np.vectorize(lambda code: Status(code).message, otypes=[object])(
            self.status
        ).tolist()


@pytree_class
class Solution(Outcome):
    """The result of `minimize`, a pytree. `x`, `fun`, `grad` and `aux` belong to one point.

    Attributes:
        x: The minimiser, or after a failure the best finite point. It is shaped like `x0`.
        fun: The objective there.
        grad: `jax.grad(fun)` there.
        aux: The second output of `fun` with `has_aux=True`, else None.
        status: A `Status`, as an integer array.
        nit: Accepted steps.
        nfev: Evaluations of the value and gradient together, rejected trials included.
        nhev: Hessian-vector products. A dense Hessian counts as n.
        history: A `Record` of the latest steps, oldest first, if one was asked for.
    """

    history: Record | None
