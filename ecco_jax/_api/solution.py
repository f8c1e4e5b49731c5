"""What a solve returns."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from ecco_jax._api import advice
from ecco_jax._machine.history import Record
from ecco_jax._machine.status import Status
from ecco_jax._numerics.settings import pytree_class
from ecco_jax._numerics.tree import PyTree
from ecco_jax._problem.constraints import Multipliers
from ecco_jax._unstable.tracing import is_tracer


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
        """Whether `x` is a local minimum, or meets `gtol`: the status is `CONVERGED`."""
        return self.status == Status.CONVERGED

    @property
    def message(self) -> Any:
        """The status in words, with advice. For a batch, a nested list of them."""
        if is_tracer(self.status):
            raise TypeError(
                "message is text, so it cannot be read inside jit or vmap. Return the solution "
                "and read it outside, or use status."
            )
        status = np.asarray(self.status)
        cause, texts = np.broadcast_to(self._cause(), status.shape), np.empty(status.shape, object)
        point, errors = None, jax.device_get(self._errors())
        for index in np.ndindex(status.shape):
            member, of_member = advice.Ending(), functools.partial(_member, index)
            if status[index] not in (Status.CONVERGED, Status.RUNNING):
                point = point or jax.device_get(self._ending())
                member = jax.tree.map(of_member, point)
            texts[index] = advice.message(int(status[index]), int(cause[index]), member)
            texts[index] += advice.on_errors(*jax.tree.map(of_member, errors))
        return texts.tolist()

    def _cause(self) -> Any:
        return 0

    def _errors(self) -> tuple[PyTree, PyTree]:
        return None, None

    def _ending(self: Any) -> advice.Ending:
        return advice.Ending(self.x, self.fun, self.grad, self.multipliers, self.violation)


def _member(index: tuple[int, ...], leaf: Any) -> Any:
    return leaf[index] if index and np.ndim(leaf) else leaf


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
        cause: What `message` needs besides the status. Its values are the solver's own.
        covariance: With `covariance=True`, a matrix in the order of `ravel_pytree(x)`; else None.
        stderr: The roots of its diagonal, shaped like x. A variable that f does not determine has
            an infinite one, and a variable on a bound has 0.
        multipliers: With constraints, their `Multipliers`; else None. After `INFEASIBLE` they are
            those of the violation, and are large for the constraints that conflict.
        violation: With constraints, the largest violation of any at x; from `root`, max|r|.
        on_bound: With `covariance=True`, which entries of x are on a bound, and so count as fixed.
    """

    history: Record | None
    cause: Array | None = None
    covariance: Array | None = None
    stderr: PyTree = None
    multipliers: Multipliers | None = None
    violation: Array | None = None
    on_bound: PyTree = None

    def _cause(self) -> Any:
        return 0 if self.cause is None else self.cause

    def _errors(self) -> tuple[PyTree, PyTree]:
        return self.stderr, self.on_bound
