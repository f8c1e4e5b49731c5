"""Solvers as users run them: each stops by its own default test and makes its own claim."""

import functools
import importlib
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize

from bench.harness.common import Record
from bench.problems.program import Bounds, Objective, Program

Solve = Callable[[jax.Array, Any], Record]  # Takes x0 and data.

_HISTORY = 2**15  # Of a longer solve, the work spent after f had settled may be understated.
_OPTIMISTIX_STEPS = 20_000  # Its default, 256, would end many solves before its test could.


def _ecco(method: str, fun: Objective, bounds: Bounds | None) -> Solve:
    ecco = importlib.import_module("ecco_jax")

    @jax.jit
    def minimise(x0: jax.Array, data: Any) -> Any:
        return ecco.minimize(fun, x0, args=(data,), method=method, bounds=bounds, history=_HISTORY)

    def solve(x0: jax.Array, data: Any) -> Record:
        solution = jax.device_get(minimise(x0, data))
        steps, used = solution.history, solution.history.step >= 0
        return {
            "x": solution.x,
            "success": bool(solution.success),
            "status": ecco.Status(int(solution.status)).name,
            **{count: int(getattr(solution, count)) for count in ("nit", "nfev", "nhev")},
            "work": (steps.nfev + steps.nhev)[used],
            "excess": steps.fun[used].astype(float) - float(solution.fun),
        }

    return solve


def _scipy(method: str, fun: Objective, bounds: Bounds | None = None) -> Solve:
    box = bounds and scipy.optimize.Bounds(*bounds)
    compiled = jax.jit(jax.value_and_grad(fun))

    def solve(x0: jax.Array, data: Any) -> Record:
        def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
            f, g = compiled(x.astype(x0.dtype), data)
            return float(f), np.asarray(g, float)

        with warnings.catch_warnings(action="ignore"):
            end = scipy.optimize.minimize(
                evaluate, np.asarray(x0, float), jac=True, method=method, bounds=box
            )
            x = end.x.astype(x0.dtype)
        claim = {"success": bool(end.success), "status": end.message}
        return {"x": x, **claim, "nit": end.nit, "nfev": end.nfev, "nhev": 0}

    return solve


def _optimistix(fun: Objective) -> Solve:
    """BFGS, with both tolerances at the square root of eps."""
    import optimistix

    @jax.jit
    def minimise(x0: jax.Array, data: Any) -> Any:
        tolerance = float(np.finfo(x0.dtype).eps) ** 0.5
        solver = optimistix.BFGS(rtol=tolerance, atol=tolerance)
        end = optimistix.minimise(fun, solver, x0, data, max_steps=_OPTIMISTIX_STEPS, throw=False)
        return end.value, end.result, end.stats["num_steps"]

    def solve(x0: jax.Array, data: Any) -> Record:
        x, result, steps = minimise(x0, data)
        success = bool(result == optimistix.RESULTS.successful)
        status = "successful" if success else optimistix.RESULTS[result].partition(".")[0]
        counts = {"nit": int(steps), "nfev": int(steps), "nhev": 0}
        return {"x": np.asarray(x), "success": success, "status": status, **counts}

    return solve


PEERS: dict[str, Callable[..., Solve]] = {
    "scipy_bfgs": functools.partial(_scipy, "BFGS"),
    "scipy_lbfgsb": functools.partial(_scipy, "L-BFGS-B"),
    "optimistix_bfgs": _optimistix,
}
_BOUNDED_PEERS = ("scipy_lbfgsb",)


def applies(solver: str, bounds: Bounds | None) -> bool:
    """Whether a solver can take these bounds. If not, the program does not count for it."""
    return bounds is None or solver not in PEERS or solver in _BOUNDED_PEERS


def select(names: list[str]) -> list[str]:
    """The solvers named on a command line, where "peers" stands for all of them."""
    chosen = [each for name in names for each in (PEERS if name == "peers" else [name])]
    for name in chosen:
        if name not in PEERS and name not in importlib.import_module("ecco_jax").methods.__all__:
            raise ValueError(
                f"unknown solver {name!r}; name an ecco method such as auto, or peers, "
                f"or one of {', '.join(PEERS)}"
            )
    return list(dict.fromkeys(chosen))


@functools.lru_cache(maxsize=1)
def prepare(solver: str, program: Program) -> Solve:
    """A solver for one program. It compiles at its first solve.

    Ecco's answers also hold the `work` so far and the `excess` of f over its final value, by step.
    """
    fun, bounds = program.fun, program.bounds
    if solver not in PEERS:
        return _ecco(solver, fun, bounds)
    return PEERS[solver](fun) if bounds is None else PEERS[solver](fun, bounds)
