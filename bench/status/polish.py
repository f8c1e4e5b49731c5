"""A local descent in float64 that does not depend on the units of x or f.

Each round changes to a basis in which the Hessian is near ±1, takes SciPy's trust-region steps in
it, and walks along its flattest directions, which leaves saddles and slopes too faint to model.
Products are taken with the basis itself, so curvatures far below eps times the largest still show.
"""

import contextlib
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize

from bench.problems.program import Bounds

DENSE_LIMIT = 250  # Above this many variables, L-BFGS does the work.
_ROUNDS = 30
_REACH = 0.05  # The most that a unit step moves an entry, as a share of its size.
_WALKS = 8


class Surface(NamedTuple):
    """A float64 objective on NumPy arrays."""

    value: Callable[[np.ndarray], float]
    gradient: Callable[[np.ndarray], tuple[float, np.ndarray]]  # With the value.
    products: Callable[[np.ndarray, np.ndarray], np.ndarray]  # Maps x and B to H B.


class _Descent:
    """The lowest point so far."""

    def __init__(self, surface: Surface, x: np.ndarray, size: np.ndarray, floor: float) -> None:
        self.surface, self.x, self.f = surface, x, surface.value(x)
        self.least_size, self.floor = size, floor

    @property
    def reach(self) -> np.ndarray:
        return _REACH * np.maximum(np.abs(self.x), self.least_size)

    def offer(self, x: np.ndarray) -> None:
        """Move to x, unless what that gains could be the error of f."""
        if (f := self.surface.value(x)) < self.f - self.floor:
            self.x, self.f = x, f

    def curvature(self, x: np.ndarray, basis: np.ndarray, unit: float) -> np.ndarray:
        matrix = basis.T @ self.surface.products(x, basis) / unit
        return np.nan_to_num((matrix + matrix.T) / 2, nan=0.0, posinf=0.0, neginf=0.0)

    def whiten(self, unit: float) -> np.ndarray:
        """Directions, flattest first, that bend f by `unit` or else go as far as the reach."""
        basis = np.diag(self.reach)
        basis = basis / np.sqrt(np.maximum(1, np.abs(np.diag(self.curvature(self.x, basis, unit)))))
        for _ in range(3):
            values, vectors = np.linalg.eigh(self.curvature(self.x, basis, unit))
            basis = basis @ vectors
            lengths = np.abs(basis / self.reach[:, None]).max(axis=0)
            resolved = np.maximum(np.abs(values), 1e-12 * np.abs(values).max())
            shrink = np.maximum(np.sqrt(resolved), lengths)
            basis = basis / shrink
        return basis[:, np.argsort(values / shrink**2)]

    def minimise(
        self, basis: np.ndarray, unit: float, method: str, options: dict[str, float]
    ) -> None:
        """Run SciPy from x in a basis, which is a matrix or a diagonal."""
        origin, start, dense = self.x, self.f, basis.ndim == 2
        apply = np.matmul if dense else np.multiply

        def scaled(z: np.ndarray) -> tuple[float, np.ndarray]:
            f, g = self.surface.gradient(origin + apply(basis, z))
            if not (np.isfinite(f) and np.isfinite(g).all()):
                return np.inf, np.zeros_like(z)
            return (f - start) / unit, apply(basis.T, g) / unit

        def hessian(z: np.ndarray) -> np.ndarray:
            return self.curvature(origin + basis @ z, basis, unit)

        reached = [np.zeros(origin.size)]
        with contextlib.suppress(ValueError, ArithmeticError, UnboundLocalError):  # Breakdowns.
            scipy.optimize.minimize(
                scaled,
                reached[0],
                jac=True,
                hess=hessian if dense else None,
                method=method,
                options=options,
                callback=lambda z: reached.append(z.copy()),
            )
        self.offer(origin + apply(basis, reached[-1]))

    def walk(self, step: np.ndarray) -> None:
        """Double a step until f rises, or is level well past the reach. It crosses no ridge."""
        origin, best, lowest = self.x, self.x, self.f
        length = np.abs(step / self.reach).max()
        for multiple in 2.0 ** np.arange(-2, 60):
            f = self.surface.value(trial := origin + multiple * step)
            if f < lowest - self.floor:
                best, lowest = trial, f
            elif not (f <= lowest + self.floor and multiple * length < 4):
                break
        self.offer(best)

    def dense_round(self, unit: float) -> None:
        # An error of f decides steps once they gain no more than the floor.
        gtol = max(1e-4, np.sqrt(0.1 * self.floor / unit))
        options = {"gtol": gtol, "maxiter": 12, "max_trust_radius": 64.0}
        basis = self.whiten(unit)
        self.minimise(basis, unit, "trust-exact", options)
        for direction in basis.T[:_WALKS]:
            self.walk(direction)
            self.walk(-direction)

    def sparse_round(self, unit: float) -> None:
        options = {"gtol": 0.0, "ftol": 0.0, "maxiter": 500, "maxcor": 30, "maxls": 50}
        self.minimise(np.full(self.x.size, self.reach.mean()), unit, "L-BFGS-B", options)


def polish(
    surface: Surface, x: np.ndarray, x0: np.ndarray, floor: float, enough: float
) -> np.ndarray:
    """The bottom of the basin of x.

    Args:
        surface: The objective.
        x: Where to begin.
        x0: The solve's start. An entry's size is the larger of it and x, with 1 in place of 0.
        floor: A positive change of f that its own error could explain.
        enough: A gain that settles the verdict, after which little more is spent.
    """
    descent = _Descent(surface, x, np.where(x0 == 0, 1, np.abs(x0)), floor)
    start, unit = descent.f, 1e3 * floor
    advance = descent.dense_round if x.size <= DENSE_LIMIT else descent.sparse_round
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        for count in range(_ROUNDS):
            before = descent.f
            with contextlib.suppress(np.linalg.LinAlgError):
                advance(unit)
            fall, gain = before - descent.f, start - descent.f
            settled = gain > enough and (count >= 8 or x.size > 20)
            if settled or not np.isfinite(gain) or (fall == 0 and unit <= 1e3 * floor):
                break
            unit = max(fall, 1e3 * floor)
    return descent.x


class _Substitution:
    """Maps every z into the bounds: by sin² z between two of them, and by z² from a single one."""

    def __init__(self, bounds: Bounds, size: int) -> None:
        self.lower, self.upper = lower, upper = [np.broadcast_to(side, size) for side in bounds]
        below, above = np.isfinite(lower), np.isfinite(upper)
        self._kinds = [below & above, below | above]
        self._origin = np.select([below, above], [lower, upper], 0.0)
        self._scale = np.select([below & above, above], [upper - lower, -1.0], 1.0)

    def point(self, z: np.ndarray) -> np.ndarray:
        x = self._origin + self._scale * np.select(self._kinds, [np.sin(z) ** 2, z**2], z)
        return np.clip(x, self.lower, self.upper)

    def slope(self, z: np.ndarray) -> np.ndarray:
        return self._scale * np.select(self._kinds, [np.sin(2 * z), 2 * z], 1.0)

    def curvature(self, z: np.ndarray) -> np.ndarray:
        return self._scale * np.select(self._kinds, [2 * np.cos(2 * z), 2.0], 0.0)

    def inverse(self, x: np.ndarray) -> np.ndarray:
        offset = (x - self._origin) / self._scale
        root = np.sqrt(np.abs(offset))
        return np.select(self._kinds, [np.arcsin(np.minimum(root, 1)), root], offset)


def polish_within(
    bounds: Bounds, surface: Surface, x: np.ndarray, x0: np.ndarray, floor: float, enough: float
) -> np.ndarray:
    """`polish` within bounds, the lower of which must be below the upper.

    A substitution removes them. A bound that holds a variable becomes a minimum, and one that the
    variable should leave becomes a saddle, which the polish leaves like any other.
    """
    change = _Substitution(bounds, x.size)

    def gradient(z: np.ndarray) -> tuple[float, np.ndarray]:
        f, g = surface.gradient(change.point(z))
        return f, change.slope(z) * g

    def products(z: np.ndarray, basis: np.ndarray) -> np.ndarray:
        point, slope = change.point(z), change.slope(z)[:, None]
        diagonal = change.curvature(z) * surface.gradient(point)[1]
        return slope * surface.products(point, slope * basis) + diagonal[:, None] * basis

    free = Surface(lambda z: surface.value(change.point(z)), gradient, products)
    return change.point(polish(free, change.inverse(x), change.inverse(x0), floor, enough))
