"""The tests that every solver's answer faces. None of them looks at what the solver claims."""

import math
from collections.abc import Callable

import numpy as np

from bench.harness.common import Record
from bench.harness.interface import Problem, derivative

_EPS = np.finfo(float).eps
_DENSE_LIMIT = 200

Product = Callable[[np.ndarray], np.ndarray]


def solved(f: float, f0: float, best: float) -> bool:
    """Whether f is as good as `best`, on the scales of both the descent and `best` itself."""
    return math.isfinite(f) and f - best <= min(1e-7 * (f0 - best), 1e-6 * abs(best) + 1e-10)


def stationary(record: Record) -> bool:
    """Whether the polish left f where it was, by the tolerance of `solved` or to rounding."""
    f, polished = record["f"], record["f_polished"]
    if not math.isfinite(f + record["gmax"]):
        return False
    return solved(f, record["f0"], polished) or f - polished <= 100 * _EPS * abs(f)


def digits(x: np.ndarray, certified: np.ndarray) -> float:
    """Correct significant digits in the worst parameter, from 0 to the 11 that NIST certifies."""
    error = np.max(np.abs(x - certified) / np.abs(certified))
    return max(0.0, -math.log10(max(error, 1e-11))) if np.isfinite(error) else 0.0


def _dense_step(product: Product, g: np.ndarray) -> tuple[np.ndarray, bool]:
    """Newton's step on |H| scaled to a unit diagonal, and whether H is positive definite."""
    hessian = np.array([product(column) for column in np.eye(g.size)])
    diagonal = np.abs(np.diag(hessian))
    scale = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    scaled = scale[:, None] * hessian * scale
    if not np.isfinite(scaled).all():
        return -g, False
    values, vectors = np.linalg.eigh(scaled)
    floor = _EPS * max(np.abs(values).max(), 1.0)
    step = -scale * (vectors @ (vectors.T @ (scale * g) / np.maximum(np.abs(values), floor)))
    return step, bool(values[0] > 1e3 * floor)


def _cg_step(product: Product, g: np.ndarray, iterations: int) -> np.ndarray:
    """Newton's step by conjugate gradients. One iteration gives a scaled gradient step."""
    step, residual, direction = np.zeros_like(g), -g, -g
    for _ in range(iterations):
        image = product(direction)
        curvature, size = direction @ image, residual @ residual
        if not 0 < abs(curvature) < np.inf:
            return step + direction
        step = step + size / abs(curvature) * direction
        residual = residual - size / curvature * image
        if curvature < 0 or residual @ residual < 1e-16 * (g @ g):
            break
        direction = residual + (residual @ residual) / size * direction
    return step


def polish(problem: Problem, x: np.ndarray) -> Record:
    """How far a few backtracked Newton and gradient steps from x still lower f.

    This tests stationarity without a bound on the gradient, which would depend on the units of x
    and f. No step is longer than the curvature asks for, so the polish stays put at a saddle, on
    a plateau and in a local minimum. `convex` is known only where the Hessian is formed. Steps
    are clipped to any bounds, and leave the variables that those hold.
    """
    gradient, hessian_product = (derivative(problem, kind)[0] for kind in ("gradient", "product"))

    def evaluate(point: np.ndarray) -> np.ndarray:
        return np.asarray(gradient(point, problem.args))

    def product(v: np.ndarray) -> np.ndarray:
        return np.where(free, hessian_product(x, np.where(free, v, 0), problem.args), v)

    def backtrack(step: np.ndarray) -> tuple[float, np.ndarray]:
        trials = (problem.clip(x + step * 0.25**k) for k in range(30))
        values = ((float(evaluate(trial)[0]), trial) for trial in trials)
        return next((pair for pair in values if -np.inf < pair[0] < f), (f, x))

    f, dense, convex = float(evaluate(x)[0]), problem.n <= _DENSE_LIMIT, False
    with np.errstate(all="ignore"):
        for round_ in range(8 if dense else 3):
            g = evaluate(x)[1:]
            g = np.where(free := problem.free(x, g), g, 0)
            if not np.isfinite(g).all():
                break
            step, definite = (
                _dense_step(product, g) if dense else (_cg_step(product, g, 100), False)
            )
            convex = definite if round_ == 0 else convex
            lowest = min(map(backtrack, (step, _cg_step(product, g, 1))), key=lambda pair: pair[0])
            if not lowest[0] < f:
                break
            f, x = lowest
    return {"f_polished": f, "convex": convex}
