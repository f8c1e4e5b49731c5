"""Measures of an answer, taken from outside in float64, and the verdicts that follow from them."""

import enum
import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
import scipy.optimize

from bench.harness.common import Record
from bench.peers.derivatives import Dense
from bench.problems.constrained import Problem


class Tolerance(NamedTuple):
    violation: float  # In the problem's own units.
    objective: float  # As a share of max(1, |f|).
    kkt: float  # See `kkt_error`.


# A violation moves f by its multiplier times as much, so f is allowed more than the violation.
FLOAT64 = Tolerance(violation=1e-6, objective=1e-5, kkt=1e-5)
# A hundred times as much. That is near the root of float32's precision, 3e-4.
FLOAT32 = Tolerance(violation=1e-4, objective=1e-3, kkt=1e-3)
# In float32 a row may also be off by what this relative change of x, four roundings, does to it.
ROUNDING = 4 * float(np.finfo(np.float32).eps)

_NNLS_STEPS = 30  # For each column. SciPy's 3 runs out on degenerate problems.


class Verdict(enum.Enum):
    BEST = "solved, at the lowest feasible f that any solver found"
    OTHER = "solved, at another KKT point"
    NOT_STATIONARY = "feasible only"
    VIOLATED = "not feasible"
    FAILED = "no answer: a crash or the time cap"

    @property
    def solved(self) -> bool:
        return self in (Verdict.BEST, Verdict.OTHER)


def violations(x: np.ndarray, rows: np.ndarray, equalities: int, box: tuple) -> np.ndarray:
    """How far each row, and then each variable, is from what it must be. NaN counts as infinite."""
    outside = np.maximum(box[0] - x, x - box[1])
    each = np.concatenate([abs(rows[:equalities]), -rows[equalities:], outside])
    return np.where(np.isnan(each), np.inf, np.maximum(each, 0))


def kkt_error(f: float, gradient: np.ndarray, normals: np.ndarray, gaps: np.ndarray) -> float:
    """The first-order error with the best multipliers z >= 0, by nonnegative least squares.

    It is the larger of max|gradient - z @ normals| / max(1, max|gradient|) and
    z @ gaps / max(1, |f|). The second, the duality gap, stands in for a choice of the active set.
    """
    if not all(np.isfinite(each).all() for each in (f, gradient, normals, gaps)):
        return math.inf
    slope = max(1.0, abs(gradient).max())
    matrix = np.vstack([normals.T / slope, gaps / max(1.0, abs(f))])
    target = np.append(gradient / slope, 0)
    if not len(gaps):
        return float(abs(target).max())
    lengths = np.linalg.norm(matrix, axis=0)
    matrix /= np.where(lengths > 0, lengths, 1)
    z, _ = scipy.optimize.nnls(matrix, target, maxiter=_NNLS_STEPS * len(gaps))
    return float(abs(matrix @ z - target).max())


def measure(derivatives: Dense, x: np.ndarray) -> Record:
    """f, the violation, its `excess` over float32's rounding, and the KKT error."""
    (f, rows), (gradient, jacobian) = derivatives.values(x), derivatives.slopes(x)
    split, (lower, upper), eye = derivatives.equalities, derivatives.problem.box(), np.eye(x.size)
    off = violations(x, rows, split, (lower, upper))
    rounding = ROUNDING * np.append(abs(jacobian) @ abs(x), abs(x))
    excess = (off - np.where(np.isfinite(rounding), rounding, 0)).max(initial=0)
    # An equality is two inequalities with no gap.
    normals = np.vstack([-jacobian[:split], jacobian, eye, -eye])
    gaps = np.concatenate([np.zeros(2 * split), rows[split:], x - lower, upper - x])
    present = gaps != np.inf
    kkt = kkt_error(float(f), gradient, normals[present], np.maximum(gaps[present], 0))
    return {"f": float(f), "violation": float(off.max()), "excess": float(excess), "kkt": kkt}


def measure_large(problem: Problem, x: np.ndarray, multipliers: np.ndarray) -> Record:
    """As `measure`, with no matrix: it checks the solver's own multipliers, row by row."""
    split, (lower, upper) = problem.counts()[0], problem.box()
    multipliers = np.append(multipliers[:split], np.maximum(multipliers[split:], 0))

    @jax.jit
    def evaluate(x: jax.Array, multipliers: jax.Array) -> tuple[jax.Array, ...]:
        rows, pull_back = jax.vjp(problem.rows, x)
        return *jax.value_and_grad(problem.objective)(x), rows, *pull_back(multipliers)

    f, gradient, rows, forces = jax.device_get(evaluate(x, multipliers))
    slope, size, rest = max(1.0, abs(gradient).max()), max(1.0, abs(f)), gradient - forces
    # What is left of the gradient either stays, or is the multiplier of the bound it points at.
    gaps = np.maximum(np.where(rest > 0, x - lower, upper - x), 0)
    stationarity = abs(rest) * np.minimum(1 / slope, gaps / size)
    kkt = np.append(stationarity, multipliers[split:] * rows[split:] / size).max()
    violation = float(violations(x, rows, split, (lower, upper)).max())
    return {"f": float(f), "violation": violation, "kkt": float(kkt)}


def is_float32(solver: str) -> bool:
    return solver.endswith("32")


def verdicts(answers: Mapping[str, Record]) -> dict[str, Verdict]:
    """Of the measured answers to one problem, by solver. What a solver claims plays no part.

    An answer is solved if it is feasible, and either passes the KKT check or has the f of an answer
    that does. Only answers that meet float64's tolerances set a standard for the others.
    """
    finite = {
        name: each for name, each in answers.items() if math.isfinite(each.get("f", math.nan))
    }
    feasible = [each for each in finite.values() if each["violation"] <= FLOAT64.violation]
    lowest = min((each["f"] for each in feasible), default=math.inf)
    minima = [each["f"] for each in feasible if each["kkt"] <= FLOAT64.kkt]

    def verdict(solver: str, answer: Record) -> Verdict:
        if "failed" in answer:
            return Verdict.FAILED
        limit, field = (FLOAT32, "excess") if is_float32(solver) else (FLOAT64, "violation")
        if solver not in finite or not answer[field] <= limit.violation:
            return Verdict.VIOLATED
        f, margin = answer["f"], limit.objective * max(1.0, abs(answer["f"]))
        if not (answer["kkt"] <= limit.kkt or any(abs(f - each) <= margin for each in minima)):
            return Verdict.NOT_STATIONARY
        return Verdict.BEST if f <= lowest + margin else Verdict.OTHER

    return {solver: verdict(solver, answer) for solver, answer in answers.items()}
