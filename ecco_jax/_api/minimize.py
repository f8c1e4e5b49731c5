"""`minimize`: a whole solve as one compiled, differentiable call."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax import Array

from ecco_jax._api.bounds import box_of
from ecco_jax._api.constraints import with_constraints
from ecco_jax._api.covariance import prepare_errors
from ecco_jax._api.keywords import with_advice
from ecco_jax._api.progress import require_tqdm
from ecco_jax._api.request import Call, open_request
from ecco_jax._api.solution import Solution
from ecco_jax._api.solve import Options, solve
from ecco_jax._numerics.settings import check_count
from ecco_jax._numerics.tree import PyTree
from ecco_jax._parts.protocols import Scalar
from ecco_jax._problem.losses import LeastSquaresCost
from ecco_jax._problem.modules import split_variables
from ecco_jax._solvers.settings import make_limits, resolve
from ecco_jax._solvers.solver import Solver

# The rows for `history=True`. The default method seldom takes more steps.
_DEFAULT_HISTORY = 1000


@with_advice
def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    method: str | Solver = "auto",
    has_aux: bool = False,
    bounds: Any = None,
    equalities: Callable[..., Any] | None = None,
    inequalities: Callable[..., Any] | None = None,
    covariance: bool = False,
    gtol: Scalar | None = None,
    ftol: Scalar | None = None,
    max_steps: int | Array | None = None,
    max_evals: int | Array | None = None,
    history: int = 0,
    record_x: bool = False,
    progress: bool = False,
) -> Solution:
    """Find a local minimum of `fun(x, *args)`, starting from `x0`.

    It works under `jit` and `vmap`, and the solution can be differentiated in `args` and in values
    that `fun` closes over. `fun` must be pure. What it reads may change between calls, and new
    data compile nothing anew.

    Args:
        fun: Returns a real scalar.
        x0: Any pytree of numbers and arrays, real or complex. In a module, leaves such as
            functions, flags and keys come back unchanged.
        args: More arguments for `fun`.
        method: A name from `ecco_jax.methods`, or a method.
        has_aux: `fun` returns `(value, aux)`.
        bounds: `(lower, upper)`. Each is None, a number, or a pytree prefix of `x0`; ±inf, or a
            key left out of a dict, is no bound. `fun` is never evaluated outside them, and a start
            that is outside is clipped.
        equalities: A function for the constraints `equalities(x, *args) == 0`. It returns any
            pytree of arrays. Points on the way need not meet them.
        inequalities: Likewise, for `inequalities(x, *args) >= 0`.
        covariance: Also give the inverse Hessian, and the roots of its diagonal. They are the
            covariance and the standard errors if `fun` is a negative log-likelihood.
        gtol: Succeed once max|g| ≤ gtol, for the projected gradient if there are bounds. By
            default, succeed once no nearby point is lower by more than the noise of f, whatever
            the scales of f and x. Above 64 variables that check may be partial; `message` says so.
        ftol: Stop with `SMALL_DECREASE` once a step changes f by less than this.
        max_steps: The most accepted steps. By default 20,000, or 100,000 with a fixed step or the
            error-aware time step search, `steppers.eatss`.
        max_evals: Begin no trial once `nfev + nhev` has reached this.
        history: How many of the latest steps to keep in `Solution.history`. True means 1,000.
        record_x: Keep x in the history too.
        progress: Show a progress bar. It needs tqdm.

    Returns:
        A `Solution`. Numerical trouble is reported by its status, never raised.

    >>> import jax.numpy as jnp
    >>> import ecco_jax as ecco
    >>> sol = ecco.minimize(lambda x, a: jnp.sum((x - a) ** 2), jnp.zeros(2), args=(3.0,))
    >>> print(sol.success, sol.x.round(4))
    True [3. 3.]
    """
    if isinstance(fun, LeastSquaresCost) and fun.absolute_sigma and not covariance:
        raise ValueError("absolute_sigma=True changes only the errors: pass covariance=True too.")
    fun, method = with_constraints(
        fun, resolve(method), equalities, inequalities, ftol=ftol is not None, covariance=covariance
    )
    x0, fixed_leaves = split_variables(x0)
    limits = make_limits(method, gtol=gtol, ftol=ftol, max_steps=max_steps, max_evals=max_evals)
    limits = limits._replace(box=box_of(bounds, x0))
    check_count("history", history)
    if record_x and not history:
        raise ValueError("record_x=True needs a history to record in: pass history=N too.")
    if progress:
        require_tqdm()
    rows = _DEFAULT_HISTORY if history is True else int(history)
    options = Options(history=rows, record_x=bool(record_x), progress=bool(progress))
    call = Call(
        fun=fun, args=args, has_aux=has_aux, method=method, limits=limits, fixed_leaves=fixed_leaves
    )
    # Prepared first, so that a covariance which cannot be formed is refused before a long solve.
    errors_at = prepare_errors(call, x0) if covariance else None

    with open_request(call, x0, pin_indices=True) as request:
        solution = solve(request, x0, options)
    if errors_at is not None:
        solution = dataclasses.replace(solution, **errors_at(solution.x)._asdict())
    return dataclasses.replace(solution, x=fixed_leaves.merge(solution.x))
