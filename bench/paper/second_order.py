"""BFGS, SR1 and Newton's method, run from Python on compiled derivatives and stopped by a rule."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize

from bench.paper.runs import Objective, Result, Rule, Solver, cpu_timed


class _Finished(Exception):
    """Ends a run from its callback."""


class _Meter:
    """The functions that a method calls. They count its work and apply the rule to its steps."""

    def __init__(
        self, gradient: Callable[..., Any], hessian: Callable[..., Any], x0: Any, rule: Rule
    ) -> None:
        self._gradient, self._hessian, self.rule = gradient, hessian, rule
        self.steps = self.nfev = self.nhev = 0
        self.x, self.met, self._latest = np.array(x0), False, None
        self.fun, self.grad = self.evaluate(self.x)

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        if self._latest is None or not np.array_equal(x, self._latest[0]):
            value, grad = self._gradient(x)
            self.nfev, self._latest = self.nfev + 1, (x.copy(), float(value), np.array(grad))
        return self._latest[1], self._latest[2].copy()

    def hessian(self, x: np.ndarray) -> np.ndarray:
        self.nhev += x.size
        return np.asarray(self._hessian(x))

    def visit(self, x: np.ndarray, *_: Any) -> None:
        # A trust-region method reports its rejected trials too, which are not steps.
        if np.array_equal(x, self.x):
            return
        before, self.x, self.steps = self.fun, x.copy(), self.steps + 1
        self.fun, self.grad = self.evaluate(x)
        self.met = bool(self.rule.met(np.abs(self.grad).max(), self.fun - before))
        if self.met or not np.isfinite(self.fun):
            raise _Finished


def _scipy(meter: _Meter, method: str, hess: Any = None, **options: Any) -> None:
    result = scipy.optimize.minimize(
        meter.evaluate,
        meter.x,
        method=method,
        jac=True,
        hess=hess,
        callback=meter.visit,
        options={"gtol": 0.0, **options},
    )
    if result.nit < options["maxiter"]:  # It can find no further step, so f changes by 0.
        meter.met = bool(meter.rule.met(np.abs(meter.grad).max(), 0.0))


def bfgs(meter: _Meter, limit: int) -> None:
    """SciPy's BFGS."""
    _scipy(meter, "BFGS", maxiter=limit)


def sr1(meter: _Meter, limit: int) -> None:
    """SciPy's SR1 update inside its trust-constr."""
    _scipy(meter, "trust-constr", scipy.optimize.SR1(), maxiter=limit, xtol=1e-15)


def trust_newton(meter: _Meter, limit: int) -> None:
    """Newton's method inside a trust region: SciPy's trust-exact."""
    _scipy(meter, "trust-exact", meter.hessian, maxiter=limit)


def newton(meter: _Meter, limit: int) -> None:
    """Newton-Raphson on the gradient, with full steps."""
    for _ in range(limit):
        meter.visit(meter.x - np.linalg.solve(meter.hessian(meter.x), meter.grad))


def host_solver(fun: Objective, method: Callable[[_Meter, int], None], limit: int) -> Solver:
    """One of the methods above, for at most `limit` iterations."""
    gradient, hessian = jax.jit(jax.value_and_grad(fun)), jax.jit(jax.hessian(fun))

    def solve(x0: jax.Array, args: tuple[Any, ...], rule: Rule, limit: int) -> _Meter:
        meter = _Meter(lambda x: gradient(x, *args), lambda x: hessian(x, *args), x0, rule)
        with warnings.catch_warnings(), contextlib.suppress(_Finished, np.linalg.LinAlgError):
            warnings.simplefilter("ignore")
            method(meter, limit)
        return meter

    def run(x0: jax.Array, args: tuple[Any, ...], rule: Rule) -> Result:
        solve(x0, args, rule, 1)
        end, seconds = cpu_timed(lambda: solve(x0, args, rule, limit))
        values = end.fun, float(np.abs(end.grad).max())
        return Result(end.steps, end.nfev, end.nhev, *values, end.met, seconds)

    return run
