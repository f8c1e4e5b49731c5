"""`scipy_method`: the solver as a custom method of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ecco_jax._api.bounds import box_of
from ecco_jax._machine.status import Status
from ecco_jax._machine.stopping import Limits
from ecco_jax._numerics.box import Box
from ecco_jax._numerics.pseudoinverse import ROUNDING, of_hessian
from ecco_jax._numerics.settings import check_range
from ecco_jax._scipy.host import HostFunctions
from ecco_jax._scipy.solver import solve
from ecco_jax._scipy.staging import solver_config
from ecco_jax._solvers.settings import make_limits, resolve
from ecco_jax._solvers.solver import Solver

# Gets x and f after each step, and returns whether to stop.
_Callback = Callable[[np.ndarray, float], bool]
# `hess_inv` is measured for up to this many variables. That takes a Hessian-vector product for
# each, which at this size usually costs no more than the solve did.
_MAX_DENSE_INVERSE = 64
# SciPy's own status and message for a solve that the callback stopped.
_STOPPED = 99, "`callback` raised `StopIteration`."
_DISPLAYED = ("fun", "nit", "nfev", "njev", "nhev")
_MESSAGES = {
    Status.MAX_STEPS: "Reached maxiter; x is the best point so far. Raise it, or continue from x.",
    Status.NONFINITE: "x, fun or its gradient is NaN or infinite, at x0 or after a fixed step.",
}


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Callable[..., Any] | None = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    gtol: float | None = None,
    maxiter: int | None = None,
    disp: bool = False,
    method: str | Solver = "auto",
    **unknown: Any,
) -> Any:
    """Pass this as `method` to `scipy.optimize.minimize`. JAX never traces the functions.

    The arguments up to `tol` are SciPy's. With no `jac`, gradients are central differences.
    `constraints` are refused. The rest are entries of SciPy's `options`.

    Args:
        gtol: Succeed once max|g| ≤ gtol. It defaults to `tol`; with neither, the solve goes on
            until x is stationary to the precision of `fun`.
        maxiter: The most accepted steps.
        disp: Print a summary at the end.
        method: A name from `ecco_jax.methods`, or a method.

    Returns:
        An `OptimizeResult`. Its `status` is the number of a `Status`, or 99 if `callback` raised
        `StopIteration`.

    >>> from scipy.optimize import minimize, rosen
    >>> import ecco_jax as ecco
    >>> result = minimize(rosen, [-1.2, 1.0], method=ecco.scipy_method)
    >>> print(result.success, result.x.round(5))
    True [1. 1.]
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning

    _refuse_constraints(constraints)
    if unknown:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, 3)
    for name, value in ("tol", tol), ("maxiter", maxiter):
        if value is not None:
            check_range(name, value, 0, ends="[]")
    method = resolve(method)
    x0 = _checked_x0(x0)
    gtol = tol if gtol is None else gtol
    limits = make_limits(method, None if gtol is None else float(gtol), None, maxiter)
    if (box := _box_from_scipy(bounds, x0)) is not None:
        x0 = np.clip(x0, box.lower, box.upper)
        limits = limits._replace(box=box)
    on_step = None if callback is None else _wrap_callback(callback)
    functions = HostFunctions(fun=fun, x0=x0, args=args, jac=jac, hess=hess, hessp=hessp, box=box)

    solver = _solve_by_differences if jac is None else solve
    x, status, nit = solver(functions, x0, method, limits, on_step)

    code, message = int(status), _MESSAGES.get(status, status.message)
    if status == Status.STALLED:
        message += _stall_advice(has_jac=jac is not None, has_tol=limits.gtol is not None)
    if status == Status.RUNNING:
        code, message = _STOPPED
    final_value, grad = functions.evaluate(x)
    result = OptimizeResult(x=x, fun=float(final_value), jac=grad.copy(), nit=nit)
    result.update(hess_inv=_inverse_hessian(functions, x))  # first, since its calls are counted
    result.update(nfev=functions.nfev, njev=functions.njev, nhev=functions.nhev)
    result.update(success=status == Status.CONVERGED, status=code, message=message)
    if disp:
        print(message, *(f"{key:>8}: {result[key]}" for key in _DISPLAYED), sep="\n")
    return result


# shgo calls `method.lower()` to learn which arguments the method takes. For "_custom" it passes
# derivatives, bounds and constraints, so that constraints are refused and not silently dropped.
scipy_method.lower = lambda: "_custom"  # type: ignore[attr-defined]


def _stall_advice(has_jac: bool, has_tol: bool) -> str:
    gradient = "a wrong jac" if has_jac else "a fun too noisy for differences"
    tol = "a tol below the rounding error, " if has_tol else ""
    return f" Usual causes: {gradient}, {tol}a kink, or the edge of the domain."


def _refuse_constraints(constraints: Any) -> None:
    if constraints is not None and not (isinstance(constraints, tuple | list) and not constraints):
        raise ValueError(
            "ecco_jax.scipy_method supports bounds, but no other constraints. Use "
            "method='SLSQP' or 'trust-constr', or write fun in JAX and pass equalities= and "
            "inequalities= to ecco_jax.minimize."
        )


def _checked_x0(x0: Any) -> np.ndarray:
    x0 = np.atleast_1d(x0)
    if np.iscomplexobj(x0):
        raise TypeError("x0 must be real. For complex parameters, use ecco_jax.minimize.")
    if x0.ndim != 1 or not x0.size:
        raise ValueError(f"x0 must be a vector of at least one number; got shape {x0.shape}.")
    return x0.astype(np.float64)


def _box_from_scipy(bounds: Any, x0: np.ndarray) -> Box | None:
    """A `Bounds`, or a (min, max) pair for each variable, as two vectors; None if all are free."""

    def number(limit: Any) -> float | None:
        return None if limit is None else float(np.asarray(limit).item())

    if bounds is None:
        return None
    if not hasattr(bounds, "lb"):
        try:
            pairs = [(number(low), number(high)) for low, high in bounds]
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"bounds must be a Bounds or a sequence of (min, max) pairs; got {bounds!r:.60}."
            ) from error
        if all(low in (None, -np.inf) and high in (None, np.inf) for low, high in pairs):
            return None
        if len(pairs) not in (1, x0.size):
            raise ValueError(f"bounds has {len(pairs)} pairs, but x0 has {x0.size} variables.")
        bounds = tuple(map(list, zip(*pairs, strict=True)))
    if (box := box_of(bounds, x0)) is None:
        return None
    lower, upper = (np.broadcast_to(side, x0.shape).astype(np.float64) for side in box)
    return Box(lower=lower, upper=upper)


def _wrap_callback(callback: Callable[..., Any]) -> _Callback:
    """SciPy passes a custom method the callback unwrapped, so handle both of its signatures."""
    from scipy.optimize import OptimizeResult

    if not callable(callback):
        raise TypeError(f"callback must be a function or None; got {callback!r:.60}.")
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # Some built-in functions have no signature.
        wants_result = False

    def on_step(x: np.ndarray, value: float) -> bool:
        try:
            if wants_result:
                callback(intermediate_result=OptimizeResult(x=x, fun=value))
            else:
                callback(x)
        except StopIteration:
            return True
        return False

    return on_step


def _solve_shifted(
    functions: HostFunctions,
    x: np.ndarray,
    method: Solver,
    limits: Limits,
    on_step: _Callback | None,
) -> tuple[np.ndarray, Status, int]:
    """Solve with the origin of each narrow variable moved to one width from `x`.

    The solver measures steps relative to |x|, which is far too coarse for such a variable.
    """
    widths = functions.differences.widths
    functions.origin = origin = np.where(widths < np.abs(x) / 2, x - widths, 0.0)
    to_user = functions.to_user
    shifted = None if on_step is None else lambda offset, value: on_step(to_user(offset), value)
    if (box := limits.box) is not None:
        limits = limits._replace(box=Box(lower=box.lower - origin, upper=box.upper - origin))
    offset, status, steps = solve(functions, x - origin, method, limits, shifted)
    return to_user(offset), status, steps


def _solve_by_differences(
    functions: HostFunctions,
    x: np.ndarray,
    method: Solver,
    limits: Limits,
    on_step: _Callback | None,
) -> tuple[np.ndarray, Status, int]:
    """Solve with plain central differences, then measure f's noise and finish with finer ones."""
    initial_value = functions.value(x)
    x, status, nit = _solve_shifted(functions, x, method, limits, on_step)
    if status not in (Status.CONVERGED, Status.STALLED):
        return x, status, nit
    functions.refine(x)
    remaining = limits._replace(max_steps=limits.max_steps - nit)
    x, status, steps = _solve_shifted(functions, x, method, remaining, on_step)
    gtol = None if limits.gtol is None else float(limits.gtol)
    descended = functions.value(x) < initial_value
    differences = functions.differences
    if status == Status.CONVERGED and not differences.confirm_convergence(x, gtol, descended):
        status = Status.STALLED
    return x, status, nit + steps


_pseudoinverse = jax.jit(of_hessian)


def _inverse_hessian(functions: HostFunctions, x: np.ndarray) -> Any:
    """`hess_inv`. A variable on a bound gets zeros, and an undetermined one infinite variance."""
    if x.size > _MAX_DENSE_INVERSE:
        return _lbfgs_inverse(list(functions.history), x.size)
    active = (x <= functions.box.lower) | (x >= functions.box.upper)
    hessian = np.full((x.size, x.size), np.nan)
    if np.isfinite(functions.value(x)):
        hessian = np.where(active, 0, functions.hvps(x, np.diag(1.0 - active)))
    if not np.all(np.isfinite(hessian)):
        return hessian + np.nan
    with solver_config():
        eps = functions.hvp_error / ROUNDING
        root, undetermined, _ = jax.device_get(_pseudoinverse(hessian, hessian, active, eps))
    root = np.where(undetermined[:, None], 0, root)
    with np.errstate(all="ignore"):
        return root @ root.T + np.diag(np.where(undetermined, np.inf, 0))


def _lbfgs_inverse(history: list[tuple[np.ndarray, np.ndarray]], size: int) -> Any:
    """The L-BFGS estimate from a history of x and the gradient. It costs no call."""
    from scipy.optimize import LbfgsInvHessProduct

    steps, grad_changes = np.diff(np.reshape(history, (-1, 2, size)), axis=0).transpose(1, 0, 2)
    with np.errstate(all="ignore"):
        curvatures = np.sum(steps * grad_changes, axis=1)
    kept = np.flatnonzero((curvatures > np.finfo(float).tiny) & np.isfinite(curvatures))
    return LbfgsInvHessProduct(steps[kept], grad_changes[kept])
