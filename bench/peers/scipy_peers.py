"""SciPy's minimisers on compiled derivatives, counted and stopped from outside."""

import math
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize

from bench.harness.interface import TIGHT, Answer, Problem, Runner, Stop, derivative

# The meter applies the gradient test and the budget, so SciPy's own are switched off. The
# default largest trust radius, 1,000, would make a crawl of badly scaled problems.
_OPTIONS: dict[str, dict[str, float]] = {
    "BFGS": {},
    "L-BFGS-B": {"ftol": 0.0, "maxfun": 10**9, "maxls": 50},
    "trust-exact": {"max_trust_radius": 1e12},
    "trust-ncg": {"max_trust_radius": 1e12},
    "TNC": {"ftol": 0.0, "xtol": 0.0, "maxfun": 10**9},
    "trust-constr": {"xtol": 1e-15, "barrier_tol": 1e-15, "sparse_jacobian": True},
}
_SECOND_DERIVATIVE = {"trust-exact": "hessian", "trust-ncg": "product", "trust-constr": "product"}


class _Halt(Exception):
    """Ends a SciPy run from inside the objective. Its argument is the status."""


class _Meter:
    """The functions that SciPy calls. They count the work and remember the best point."""

    def __init__(
        self,
        compiled: dict[str, Callable[..., jax.Array]],
        problem: Problem,
        args: tuple[Any, ...],
        stop: Stop,
    ) -> None:
        self.problem = problem
        self.compiled, self.args, self.stop = compiled, args, stop
        self.gtol = TIGHT if stop.gtol is None else stop.gtol
        self.deadline = time.process_time() + stop.seconds
        self.nfev = self.nhev = 0
        self.best_x, self.best_f = None, math.inf
        self.trace: list[tuple[int, float]] = []

    def _charge(self, nfev: int, nhev: int) -> None:
        if self.stop.spent(self.nfev + nfev, self.nhev + nhev) > self.stop.budget:
            raise _Halt("budget")
        if self.deadline < math.inf and time.process_time() > self.deadline:
            raise _Halt("time cap")
        self.nfev += nfev
        self.nhev += nhev

    def gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        self._charge(1, 0)
        packed = np.array(self.compiled["gradient"](x, self.args))
        f, g = float(packed[0]), packed[1:].astype(float, copy=False)
        if math.isnan(f):  # SciPy backs off from an infinite value, but not from a NaN.
            return math.inf, g
        rounding = 1e-13 if packed.dtype == float else 1e-5
        # trust-constr may step outside the bounds.
        inside = self.problem.bounds is None or np.array_equal(x, self.problem.clip(x))
        if inside and f <= self.best_f + rounding * abs(self.best_f):
            self.best_x, self.best_f = x.copy(), min(f, self.best_f)
            self.trace.append((self.nfev + self.nhev, f))
            free = g if self.problem.bounds is None else np.where(self.problem.free(x, g), g, 0)
            if np.abs(free).max() <= self.gtol:
                raise _Halt("converged")
        return f, g

    def product(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        self._charge(0, 1)
        return np.asarray(self.compiled["product"](x, np.asarray(v, float), self.args), float)

    def hessian(self, x: np.ndarray) -> np.ndarray:
        self._charge(0, x.size)
        hessian = np.asarray(self.compiled["hessian"](x, self.args), float)
        # trust-exact raises on a non-finite Hessian, even at a trial that it would reject.
        return hessian if np.isfinite(np.vdot(hessian, hessian)) else np.eye(x.size)


def prepare(method: str, problem: Problem, stop: Stop) -> Runner:
    """Compile the derivatives that `method` needs. The runner returns the best point seen."""
    second = _SECOND_DERIVATIVE.get(method)
    built = {kind: derivative(problem, kind) for kind in filter(None, ("gradient", second))}
    compiled = {kind: fun for kind, (fun, _) in built.items()}
    options = {"gtol": 0.0, "maxiter": stop.budget, **_OPTIONS[method]}
    bounds = problem.bounds and scipy.optimize.Bounds(*problem.bounds)
    compiling = sum(seconds for _, seconds in built.values())
    stop = stop._replace(seconds=stop.seconds - compiling)

    def run(x0: jax.Array, args: tuple[Any, ...]) -> Answer:
        meter, start = _Meter(compiled, problem, args, stop), np.array(x0, float)
        hooks = {"hessian": {"hess": meter.hessian}, "product": {"hessp": meter.product}, None: {}}
        try:
            with warnings.catch_warnings(action="ignore"):
                result = scipy.optimize.minimize(
                    meter.gradient,
                    start,
                    jac=True,
                    method=method,
                    bounds=bounds,
                    options=options,
                    **hooks[second],
                )
            success, status = bool(result.success), result.message
        except _Halt as halt:
            success, status = halt.args[0] == "converged", halt.args[0]
        except (ValueError, ArithmeticError, UnboundLocalError) as error:  # Its breakdowns.
            success, status = False, repr(error)
        x = start if meter.best_x is None else meter.best_x
        trace = np.reshape(meter.trace, (-1, 2)) if stop.gtol is None else None
        return Answer(x, success, meter.nfev, meter.nhev, status, trace)

    return Runner(run, compiling)
