"""Whether a point is stationary, from values of f alone.

The machine's own check trusts the gradient. A finite difference can be zero far from a minimum,
and stays noisy at one.
"""

import itertools

import numpy as np

from ecco_jax._scipy.differences import Differences, Stencil, extrapolated

# A change of f counts once it is this many times the noise.
_SIGNIFICANT = 10
# A Hessian takes n² values, so beyond this size each variable is judged only by itself.
_JOINT_LIMIT = 64


class Survey:
    """f around `x`, two steps each way along every variable. `start` is f where the solve began."""

    def __init__(self, differences: Differences, x: np.ndarray, start: float) -> None:
        self._differences, self._x, self._value = differences, x, differences.fun(x)
        self._noise = differences.noise_at(self._value)
        self._near = [differences.resolved(x, self._value, index) for index in range(x.size)]
        self._far = [
            differences.stencil(x, self._value, index, 2 * near.step)
            for index, near in enumerate(self._near)
        ]
        self._sizes = np.abs(x).tolist()
        (low, high), self._slopes = differences.box, list(map(extrapolated, self._near, self._far))
        slopes = np.array(self._slopes)
        self._held = (x <= low) & (slopes > 0) | (x >= high) & (slopes < 0) | (low == high)
        bends = np.nan_to_num([near.bend for near in self._near])
        with np.errstate(all="ignore"):
            self._relief = max(start - self._value, np.max(bends * np.maximum(x * x, 1)))

    def stationary(self, gtol: float | None) -> bool:
        """Whether max|g| ≤ `gtol` is shown, or by default that no one variable can lower f."""
        return all(
            self._stationary_in(index, gtol) for index in np.flatnonzero(~self._held).tolist()
        )

    def _stationary_in(self, index: int, gtol: float | None) -> bool:
        near, far, size = self._near[index], self._far[index], self._sizes[index]
        slope, error = abs(extrapolated(near, far)), self._noise / near.step
        if _flat(near, far):
            # Either f is flat here, or its offset has swallowed its shape.
            return bool(self._noise <= 1e-4 * self._relief if gtol is None else error <= gtol)
        if not np.isfinite(slope):
            return False
        # At a kink the two sides' slopes cancel, and the curvature halves as the step doubles.
        smooth = far.bend >= 0.75 * near.bend - 4 * error / near.step
        if gtol is not None:
            return max(slope, error) <= gtol and (smooth or near.bend * near.step <= gtol)
        tolerance = max(256 * self._differences.eps, 1e-7)
        width, rounding = self._differences.widths[index], 4 * self._differences.eps * size
        way = max(tolerance * min(max(size, self._differences.floor[index]), width), rounding)
        close = slope + error <= way * near.bend
        # Or else f cannot show the rest of the way, and that way is short.
        hidden = slope * slope <= 2 * _SIGNIFICANT * self._noise * near.bend
        short = slope + error <= 1e-3 * max(size, 1) * near.bend
        return bool(smooth and (close or (hidden and short)))

    def lower_point(self, floor: np.ndarray) -> np.ndarray | None:
        """A clearly lower point some way along Newton's direction, if there is one.

        On the floor of a narrow valley, no one variable can lower f. `floor` is the size of a
        variable that is near zero.
        """
        x, steps = self._x, np.array([near.step for near in self._near])
        if x.size > _JOINT_LIMIT:
            return None
        # A variable beside a bound has been judged by itself.
        free = np.flatnonzero(self._differences.room(x) > 2 * steps)
        hessian = self._hessian(free)
        with np.errstate(all="ignore"):
            grad, move = (steps * self._slopes)[free], np.zeros_like(x)
            if not (np.isfinite(hessian.sum() + grad.sum()) and hessian.any()):
                return None
            curvatures, axes = np.linalg.eigh(hessian)
            least = max(self._noise, 1e-16 * np.max(np.abs(curvatures)))
            move[free] = -steps[free] * (
                axes @ (grad @ axes / np.maximum(np.abs(curvatures), least))
            )
            reach = np.max(np.abs(move) / np.clip(np.abs(x), floor, self._differences.widths))
        shortest = max(1e-5, 3 * self._differences.eps**0.5)
        best, lowest = None, self._value - _SIGNIFICANT * self._noise
        for share in 4.0 ** np.arange(-6, 4):
            if shortest < share * reach < 10:
                trial = np.clip(x + share * move, *self._differences.box)
                if (value := self._differences.fun(trial)) < lowest:
                    best, lowest = trial, value
        return best

    def _hessian(self, free: np.ndarray) -> np.ndarray:
        """Second differences in the `free` variables, in units of their steps."""
        moves = np.diag([near.step for near in self._near])[free]
        fun, own = self._differences.fun, [self._near[k].ahead + self._near[k].behind for k in free]
        hessian = np.diag(own)
        for i, j in itertools.combinations(range(len(own)), 2):
            move = moves[i] + moves[j]
            both = (fun(self._x + move) - self._value) + (fun(self._x - move) - self._value)
            hessian[i, j] = hessian[j, i] = (both - own[i] - own[j]) / 2
        return hessian


def _flat(near: Stencil, far: Stencil) -> bool:
    """Whether f does not change on one side, and does not fall on the other."""
    sides = (near.ahead, far.ahead), (near.behind, far.behind)
    return (0, 0) in sides and bool(np.min(sides) >= 0)
