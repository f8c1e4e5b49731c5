"""SciPy's and optimistix's root finders, with exact Jacobians where they take any.

Each maps a system, as the equalities of a problem, to an answer; or to None if it does not apply.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse

from bench.harness.common import Record
from bench.peers.constrained_peers import MAX_STEPS
from bench.peers.derivatives import Dense, coloured_jacobian

_DENSE_ENTRIES = 4e6  # Of the Jacobian. Beyond this, one dense factorisation takes seconds.
_TOLERANCE = 1e-8  # On max|r|, a hundredth of what the judge allows.
_STEP_TOLERANCE = 1e-13  # MINPACK has no test of max|r|, and its default of 1.5e-8 stops short.
_LINEAR_TOLERANCE = 1e-6  # Relative, for an iterative solve of one step.


def is_dense(n: int, equations: int) -> bool:
    """Whether a system is small enough for methods that factor a dense Jacobian."""
    return n * equations <= _DENSE_ENTRIES


def _shape(system: Dense) -> tuple[bool, bool]:
    """Whether it is dense, and whether it is square."""
    n = system.problem.x0.size
    return is_dense(n, system.equalities), n == system.equalities


def _minpack(method: str, system: Dense) -> Record | None:
    dense, square = _shape(system)
    if not dense or (method == "hybr" and not square):
        return None
    missing = max(system.problem.x0.size - system.equalities, 0)  # `lm` needs as many rows as x.
    budget = {"maxfev": 10 * MAX_STEPS} if method == "hybr" else {"maxiter": 10 * MAX_STEPS}
    result = scipy.optimize.root(
        lambda x: np.pad(system.values(x)[1], (0, missing)),
        system.problem.x0,
        jac=lambda x: np.pad(system.slopes(x)[1], ((0, missing), (0, 0))),
        method=method,
        tol=_STEP_TOLERANCE,
        options=budget | ({"ftol": _STEP_TOLERANCE} if method == "lm" else {}),
    )
    return {"x": result.x, "success": bool(result.success)}


def _krylov(system: Dense) -> Record | None:
    """The method of SciPy's `root` for large systems. It takes no Jacobian."""
    if _shape(system) != (False, True):
        return None
    result = scipy.optimize.root(
        lambda x: system.values(x)[1].copy(),
        system.problem.x0,
        method="krylov",
        options={"fatol": _TOLERANCE, "maxiter": MAX_STEPS},
    )
    return {"x": result.x, "success": bool(result.success)}


def _trf(system: Dense) -> Record:
    """SciPy's `least_squares`, which takes bounds and sparsity. It never claims a zero."""
    problem, (dense, _) = system.problem, _shape(system)
    if not dense:
        entries = coloured_jacobian(problem.rows, problem.x0)
        values, shape = jax.jit(entries.values), (system.equalities, problem.x0.size)

    def jacobian(x: np.ndarray) -> Any:
        if dense:
            return system.slopes(x)[1].copy()
        return scipy.sparse.csr_matrix((np.array(values(x)), entries[:2]), shape)

    def stop(intermediate_result: Any) -> None:
        if abs(intermediate_result.fun).max() <= _TOLERANCE:
            raise StopIteration

    result = scipy.optimize.least_squares(
        *(lambda x: system.values(x)[1].copy(), problem.x0, jacobian, problem.box()),
        **dict.fromkeys(("ftol", "xtol", "gtol"), np.finfo(float).eps),
        max_nfev=MAX_STEPS,
        callback=stop,
    )
    return {"x": result.x, "success": False}


def _optimistix(method: str, system: Dense) -> Record | None:
    import lineax
    import optimistix

    problem, (dense, square), settings, options = system.problem, _shape(system), {}, {}
    if not dense:
        if method != ("Newton" if square else "LevenbergMarquardt"):
            return None
        loose = {"rtol": _LINEAR_TOLERANCE, "atol": 0.0}
        iterative = lineax.GMRES(**loose) if square else lineax.Normal(lineax.CG(**loose))
        settings["linear_solver"] = iterative
    elif method != "LevenbergMarquardt":  # By the SVD, which a singular Jacobian does not stop.
        settings["linear_solver"] = lineax.AutoLinearSolver(well_posed=False)
    if method == "Newton" and problem.bounds:
        options = dict(zip(("lower", "upper"), map(jnp.asarray, problem.bounds), strict=True))
    solution = optimistix.root_find(
        lambda x, _: problem.rows(x),
        getattr(optimistix, method)(rtol=_TOLERANCE, atol=_TOLERANCE, **settings),
        jnp.asarray(problem.x0),
        options=options,
        max_steps=MAX_STEPS,
        throw=False,
    )
    success = bool(solution.result == optimistix.RESULTS.successful)
    return {"x": np.asarray(solution.value), "success": success}


PEERS = {
    "scipy_hybr": functools.partial(_minpack, "hybr"),
    "scipy_lm": functools.partial(_minpack, "lm"),
    "scipy_krylov": _krylov,
    "least_squares": _trf,
    "optimistix_newton": functools.partial(_optimistix, "Newton"),
    "optimistix_lm": functools.partial(_optimistix, "LevenbergMarquardt"),
    "optimistix_dogleg": functools.partial(_optimistix, "Dogleg"),
}
