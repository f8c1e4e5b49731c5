"""Gradients by central differences. Their steps adapt to the scale of x and the noise of f."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# A difference must be this many times the noise of f before its step stops widening.
_RESOLVED = 1e3
_MOST_RESIZES = 12
# Places along a line, with no pattern that rounding could follow.
_PLACES = np.array([-3.93, -3.11, -1.87, -1.03, 0, 0.91, 2.09, 2.83, 4.07])


class Stencil(NamedTuple):
    """How much f rises one `step` ahead of x and one behind."""

    step: float
    ahead: float
    behind: float

    @property
    def slope(self) -> float:
        return (self.ahead - self.behind) / (2 * self.step)

    @property
    def bend(self) -> float:
        return abs(self.ahead + self.behind) / self.step / self.step


@dataclasses.dataclass(frozen=True)
class Differences:
    """Central differences of `fun`, whose steps fit the size of each variable and the noise.

    Attributes:
        fun: The objective.
        eps: The machine epsilon that it is computed with.
        floor: For each variable, the size below which its step stops shrinking.
        noise: The measured noise of f, or None. Once it is known, differences are of fourth order.
    """

    fun: Callable[[np.ndarray], float]
    eps: float
    floor: np.ndarray
    noise: float | None = None

    def gradient(self, x: np.ndarray, value: float) -> np.ndarray:
        """The gradient at `x`, where f is `value`."""
        slopes = []
        for index in range(x.size):
            near = self.resolved(x, value, index)
            slope = near.slope
            if self.noise is not None:
                finer = extrapolated(near, self.stencil(x, value, index, 2 * near.step))
                slope = finer if np.isfinite(finer) else slope
            slopes.append(slope)
        return np.array(slopes)

    def refined(self, x: np.ndarray, value: float) -> "Differences":
        """Differences for use near `x`, with the noise measured there as the scatter about a cubic.

        Knowing the noise, they can start from shorter steps and widen only as far as it demands.
        """
        floor = self.floor / 1000
        sizes = np.maximum(np.abs(x), floor) * np.cos(1 + np.arange(x.size))
        direction = self.eps ** (1 / 3) / 100 * sizes
        for _ in range(5):
            rises = np.array([self.fun(x + t * direction) - value if t else 0 for t in _PLACES])
            if len(set(rises)) > len(rises) // 2:
                break
            direction = 20 * direction
        noise = 0.0
        if np.all(np.isfinite(rises)):
            basis = np.vander(_PLACES, 4)
            noise = float(np.max(np.abs(rises - basis @ np.linalg.lstsq(basis, rises)[0])))
        return dataclasses.replace(self, floor=floor, noise=noise)

    def noise_at(self, value: float) -> float:
        """How far f may be off where it is `value`."""
        return max(self.eps * abs(value), self.noise or 0.0)

    def stencil(self, x: np.ndarray, value: float, index: int, step: float) -> Stencil:
        """The rises of f along one variable."""
        centre = float(x[index])
        step = (abs(centre) + step) - abs(centre)  # Exactly representable on both sides.
        ahead, behind = x.copy(), x.copy()
        ahead[index], behind[index] = centre + step, centre - step
        return Stencil(step, self.fun(ahead) - value, self.fun(behind) - value)

    def resolved(self, x: np.ndarray, value: float, index: int) -> Stencil:
        """A stencil that lies in the domain of f, and over which f changes by more than noise."""
        size, goal = abs(float(x[index])), _RESOLVED * self.noise_at(value)
        step = self.eps ** (1 / 3) * max(size, float(self.floor[index]))
        widest, narrowest = max(size, 1) / 4, 16 * self.eps * size
        usable = None
        for _ in range(_MOST_RESIZES):
            stencil = self.stencil(x, value, index, step)
            if not np.isfinite(stencil.slope):
                if usable is not None or step / 64 <= narrowest:
                    break
                step = widest = step / 64
                continue
            usable, change = stencil, max(abs(stencil.ahead), abs(stencil.behind))
            if change > goal or step >= widest:
                break
            # The change grows no faster than the square of the step, unless f is flat.
            growth = 2 * (goal / change) ** 0.5 if change else 64
            step = min(growth * step, widest)
        return usable or stencil


def extrapolated(near: Stencil, far: Stencil) -> float:
    """Richardson's slope from two stencils, the second twice as wide."""
    return (4 * near.slope - far.slope) / 3


def differences(fun: Callable[[np.ndarray], float], eps: float, x0: np.ndarray) -> Differences:
    """Differences for a solve from `x0`. A variable that starts small is taken to be small."""
    size = np.abs(x0)
    return Differences(fun, eps, np.where(size > 1e-30, np.minimum(size, 1), 1))
