"""Gradients by central differences. Their steps adapt to the scales of x and f, and to noise."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ecco_jax._numerics.box import Box

# A difference must be this many times the noise of f before its step stops widening.
_RESOLVED = 1e3
_MOST_RESIZES = 12
# A variable gets a width of its own if f changes shape over less than this share of its size.
_NARROW = 1 / 16
# The search for that width shortens the step by this factor at a time.
_ZOOM = 32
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


class Shape(NamedTuple):
    """How f looks at one step.

    Attributes:
        roughness: How far it is from a parabola, as a share of its change. Never under rounding.
        width: The distance over which it would stop being like one at all.
    """

    roughness: float
    width: float


@dataclasses.dataclass(frozen=True)
class Differences:
    """Central differences of `fun`, whose steps fit the size of each variable and the noise.

    Attributes:
        fun: The objective.
        eps: The machine epsilon that it is computed with.
        floor: For each variable, the size below which its step stops shrinking.
        widths: For each variable, the distance over which f changes shape, where that is far less
            than the variable's size; elsewhere infinity.
        box: The bounds, which may be infinite. `fun` is called only within them.
        noise: The measured noise of f, or None. Once it is known, differences are of fourth order.
    """

    fun: Callable[[np.ndarray], float]
    eps: float
    floor: np.ndarray
    widths: np.ndarray
    box: Box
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

    def sizes(self, x: np.ndarray, which: int | slice = slice(None)) -> np.ndarray:
        """For each variable, the length that its step is about the cube root of `eps` times."""
        size, widths = np.abs(x[which]), self.widths[which]
        # A step this long displaces the minimiser by no more than the rounding of x does.
        rounding = self.eps * size
        least = np.maximum(np.sqrt(rounding) * np.sqrt(np.minimum(widths, size)), 4 * rounding)
        own = np.maximum(widths, least / self.eps ** (1 / 3))
        return np.minimum(np.maximum(size, self.floor[which]), own)

    def measured(self, x: np.ndarray, descent: float = 0.0) -> "Differences":
        """These differences, with the `widths` that f has at `x`, after falling by `descent`."""
        if not math.isfinite(value := self.fun(x)):
            return self
        widths, height = np.array([self._width(x, value, index) for index in range(x.size)]), 0.0
        for index in np.flatnonzero(np.isfinite(widths)).tolist():
            across = self.stencil(x, value, index, float(widths[index]))
            # Near a quartic minimum there is always a finer shape, with ever less to gain.
            if (rise := min(abs(across.ahead), abs(across.behind))) <= self.eps * descent:
                widths[index] = self.widths[index]
            elif math.isfinite(rise):
                height = max(height, rise, abs(value))
        # A parabola has no width. Beside a variable that has one, it is given a like rise.
        for index in np.flatnonzero(np.isinf(widths) & (height > 0)).tolist():
            size = max(abs(float(x[index])), float(self.floor[index]))
            bend = self.stencil(x, value, index, self.eps ** (1 / 3) * size).bend
            if height < bend * (_NARROW * size) ** 2 < math.inf:
                widths[index] = math.sqrt(height / bend)
        # Within narrow bounds, f has no room to change shape over more than their distance.
        extent = self.box.upper - self.box.lower
        narrow = (extent > 0) & (extent < _NARROW * np.maximum(np.abs(x), self.floor))
        return dataclasses.replace(self, widths=np.fmin(widths, np.where(narrow, extent, np.inf)))

    def _width(self, x: np.ndarray, value: float, index: int) -> float:
        """A narrow feature grows smooth as the step shrinks. Noise and kinks do not."""
        size = max(abs(float(x[index])), float(self.floor[index]))
        step = self.eps ** (1 / 3) * size
        first = self._shape(x, value, index, step)
        if first is None or first.width >= _NARROW * size:
            return math.inf
        shortest = 4 * self.eps * size
        while step > shortest:
            step = max(step / _ZOOM, shortest)
            if (shape := self._shape(x, value, index, step)) is None:
                break
            if shape.roughness < min(first.roughness / 8, 0.01):
                # The widest step that is smooth has the least rounding in its estimate.
                best = first if first.roughness < 0.01 else shape
                return max(min(best.width, step / shape.roughness), shortest)
        return math.inf

    def _shape(self, x: np.ndarray, value: float, index: int, step: float) -> Shape | None:
        """The shape of f along one variable, or None if it does not change."""
        # The ratio is irrational, so that values which are rounded do not line up by chance.
        near, far = (self.stencil(x, value, index, each) for each in (step, 5**0.5 * step))
        if (ratio := far.step / near.step) < 2:
            return None  # The bounds leave no room.
        odd, even = near.ahead - near.behind, near.ahead + near.behind
        third = abs((far.ahead - far.behind) / ratio - odd)
        fourth = abs((far.ahead + far.behind) / ratio**2 - even)
        if not math.isfinite(third + fourth):
            return Shape(1.0, 0.0)
        odd, even, rounding = abs(odd), abs(even), 8 * self.eps * abs(value)
        if max(odd, even) <= rounding:
            return None
        steps = [math.inf]
        if third > rounding:
            steps.append(max((odd / third) ** (1 / 2), even / third))
        if fourth > rounding:
            steps.append(max((odd / fourth) ** (1 / 3), (even / fourth) ** (1 / 2)))
        return Shape(
            max(max(third, fourth, rounding) / max(odd, even), self.eps), near.step * min(steps)
        )

    def refined(self, x: np.ndarray, value: float, descent: float) -> "Differences":
        """Differences for use near `x`, with the noise measured there as the scatter about a cubic.

        Knowing the noise, they can start from shorter steps and widen only as far as it demands.
        """
        finer = dataclasses.replace(self, floor=self.floor / 1000).measured(x, descent)
        sizes, room = finer.sizes(x) * np.cos(1 + np.arange(x.size)), self.room(x)
        direction = self.eps ** (1 / 3) / 100 * sizes
        for _ in range(5):
            line = np.where(np.abs(direction) * (_PLACES[-1] + 1) < room, direction, 0)
            rises = np.array([self.fun(x + t * line) - value if t else 0 for t in _PLACES])
            if len(set(rises)) > len(rises) // 2:
                break
            direction = 20 * direction
        noise = 0.0
        if np.all(np.isfinite(rises)):
            basis = np.vander(_PLACES, 4)
            noise = float(np.max(np.abs(rises - basis @ np.linalg.lstsq(basis, rises)[0])))
        return dataclasses.replace(finer, noise=noise)

    def can_show(self, x: np.ndarray, gtol: float | None, fallen: bool) -> bool:
        """Whether f is smooth at `x`, and rounding leaves differences within `gtol`.

        By default f need only change at all, unless it is known to have `fallen`.
        """
        value, free = self.fun(x), np.flatnonzero(self.room(x) > 0).tolist()
        noise, stencils = self.noise_at(value), [self.resolved(x, value, k) for k in free]
        for index, near in zip(free, stencils, strict=True):
            # At a kink the two sides' slopes cancel, and the curvature halves as the step doubles.
            far = self.stencil(x, value, index, 2 * near.step)
            if far.bend < 0.75 * near.bend - 4 * noise / near.step / near.step:
                return False
        if gtol is None:
            return fallen or not free or any(each.ahead or each.behind for each in stencils)
        return all(noise <= gtol * each.step for each in stencils)

    def noise_at(self, value: float) -> float:
        """How far f may be off where it is `value`."""
        return max(self.eps * abs(value), self.noise or 0.0)

    def room(self, x: np.ndarray) -> np.ndarray:
        """For each variable, the distance to its nearer bound."""
        return np.minimum(x - self.box.lower, self.box.upper - x)

    def span(self, x: np.ndarray, index: int) -> float:
        """The distance from one variable to its further bound."""
        return float(max(x[index] - self.box.lower[index], self.box.upper[index] - x[index]))

    def stencil(self, x: np.ndarray, value: float, index: int, step: float) -> Stencil:
        """The rises of f along one variable. One past a bound is taken from a parabola."""
        centre, low, high = float(x[index]), self.box.lower[index], self.box.upper[index]
        step = min(step, self.span(x, index) / 2)
        step = (abs(centre) + step) - abs(centre)  # Exactly representable on both sides.
        if step == 0 and self.span(x, index) < math.inf:
            return Stencil(1.0, 0.0, 0.0)

        def rise(multiple: int) -> float:
            moved = x.copy()
            moved[index] = min(max(centre + multiple * step, low), high)
            return self.fun(moved) - value

        if centre - step < low:
            return Stencil(step, rise(1), rise(2) - 3 * rise(1))
        if centre + step > high:
            return Stencil(step, rise(-2) - 3 * rise(-1), rise(-1))
        return Stencil(step, rise(1), rise(-1))

    def resolved(self, x: np.ndarray, value: float, index: int) -> Stencil:
        """A stencil that lies in the domain of f, and over which f changes by more than noise."""
        size, goal = abs(float(x[index])), _RESOLVED * self.noise_at(value)
        step = self.eps ** (1 / 3) * float(self.sizes(x, index))
        widest, narrowest = min(max(size, 1), float(self.widths[index])) / 4, 16 * self.eps * size
        # There must be room for a stencil that is twice as wide.
        most = self.span(x, index) / 4
        usable, step, widest = None, min(step, most), min(widest, most)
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


def differences(
    fun: Callable[[np.ndarray], float], eps: float, x0: np.ndarray, box: Box
) -> Differences:
    """Differences for a solve from `x0`. A variable that starts small is taken to be small."""
    size = np.abs(x0)
    return Differences(fun, eps, np.where(size > 1e-30, np.minimum(size, 1), 1), size + np.inf, box)
