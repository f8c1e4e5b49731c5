"""The user's NumPy functions: called with copies, checked, counted, and not asked twice."""

import collections
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ecco_jax._numerics.box import Box
from ecco_jax._scipy.differences import differences

_DOUBLE, _SINGLE = float(np.finfo(np.float64).eps), float(np.finfo(np.float32).eps)
_SCHEMES = ("2-point", "3-point")


def _remembering(function: Callable[[np.ndarray], Any], count: int) -> Any:
    """`function`, with its results at the latest `count` points kept."""
    cached = functools.lru_cache(count)(lambda key: function(np.frombuffer(key).copy()))
    return lambda x: cached(x.tobytes())


def _real(name: str, result: Any, shape: tuple[int, ...]) -> np.ndarray:
    """A float64 copy of what `name` returned, which may differ from `shape` by axes of length 1."""
    expected = f"an array of shape {shape}" if shape else "a real scalar"
    pair = not shape and isinstance(result, tuple) and len(result) == 2
    if pair or (array := np.asarray(result)).dtype.kind not in "fiubV":
        advice = " If that is (value, gradient), pass jac=True." if pair else ""
        raise TypeError(f"{name} must return {expected}; got {result!r:.80}.{advice}")
    if array.squeeze().shape != tuple(length for length in shape if length != 1):
        raise ValueError(f"{name} must return {expected}; got shape {array.shape}.")
    return array.astype(np.float64).reshape(shape)


def _fits_single(value: float) -> bool:
    return abs(value) < 1e38 and float(np.float32(value)) == value


def _second_derivative(hess: Any) -> Any:
    """`hess` as a function or a scheme, or None if the solver is to do without."""
    from scipy.optimize import HessianUpdateStrategy

    if isinstance(hess, HessianUpdateStrategy):
        return None  # It asks for quasi-Newton steps, which the solver has its own way to take.
    if hess is None or callable(hess) or (isinstance(hess, str) and hess in _SCHEMES):
        return hess
    raise TypeError(
        "hess must be a function, '2-point', '3-point', a HessianUpdateStrategy such as BFGS(), "
        f"or None; got {hess!r:.60}."
    )


class Functions:
    """`fun`, `jac`, `hess` and `hessp` of one solve. A call answers the solver's `ask`.

    Attributes:
        origin: What a call adds to the solver's x. The other methods take the user's x.
        box: The bounds, which may be infinite.
        path: x and the gradient at the latest points where f fell to a new low.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        x0: np.ndarray,
        args: tuple,
        jac: Any,
        hess: Any,
        hessp: Any,
        box: Box | None,
    ) -> None:
        for name, given in ("jac", jac), ("hessp", hessp):
            if given is not None and not callable(given):
                raise TypeError(f"{name} must be a function or None; got {given!r:.60}.")
        hess = _second_derivative(hess)
        self._fun, self._jac, self._hess, self._hessp, self._args = fun, jac, hess, hessp, args
        self.nfev = self.njev = self.nhev = 0
        self.second_order = hess is not None or hessp is not None
        self._kept = max(4, min(256, 2**20 // x0.size))
        self.value = _remembering(self._value, self._kept)
        self.gradient = _remembering(self._gradient, self._kept)
        self._hessian = _remembering(self._call_hess, 1)
        self._double, self.origin = False, np.zeros_like(x0)
        self.box = box or Box(np.full_like(x0, -np.inf), np.full_like(x0, np.inf))
        self.path: collections.deque[tuple[np.ndarray, np.ndarray]] = collections.deque(maxlen=11)
        self._lowest, self.eps = math.inf, self._precision(x0)
        self._start, self._first = self.value(x0), differences(self.value, self.eps, x0, self.box)
        if jac is None:
            self._first = self._first.measured(x0)
        self.differences = self._first

    def __call__(self, x: np.ndarray, vectors: np.ndarray | None = None) -> Sequence[np.ndarray]:
        """The value and gradient at `x`, or the Hessian's products with `vectors` there."""
        x = self.placed(x)
        if vectors is None:
            return self.evaluate(x)
        rows = vectors.reshape(-1, vectors.shape[-1])
        return [self.products(x.reshape(-1), rows).reshape(vectors.shape)]

    def placed(self, offset: np.ndarray) -> np.ndarray:
        """The user's x for the solver's. One on the solver's bound is exactly on the user's."""
        (low, high), x = self.box, offset + self.origin
        x = np.where(offset <= low - self.origin, low, np.clip(x, low, high))
        return np.where(offset >= high - self.origin, high, x)

    def evaluate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value and gradient. Where the value is not finite, no gradient is asked for."""
        value = self.value(x)
        grad = self.gradient(x) if math.isfinite(value) else np.full_like(x, np.nan)
        if value < self._lowest:
            self._lowest = value
            self.path.append((x, grad))
        return np.asarray(value), grad

    @property
    def product_error(self) -> float:
        """The share of a product that may be wrong."""
        if callable(self._hess) or (self._hess is None and self._hessp is not None):
            return 8 * self.eps
        return self._accuracy ** (2 / 3 if self._hess == "3-point" else 1 / 2)

    @property
    def _accuracy(self) -> float:
        return self.eps ** (2 / 3 if self._jac is None else 1)

    def descent(self, offset: np.ndarray) -> float:
        """How far f has fallen from the start to the solver's x."""
        return self._start - self.value(self.placed(offset))

    def refine(self, x: np.ndarray) -> None:
        """From now on, use finite differences that suit the noise of f near `x`."""
        self.differences = self._first.refined(x, self.value(x), self._start - self.value(x))
        self.gradient = _remembering(self._gradient, self._kept)

    def _precision(self, x0: np.ndarray) -> float:
        """The epsilon of `fun`. Its digits tell: `float(...)` would hide a float32 dtype."""
        if not _fits_single(self.value(x0)):
            return _DOUBLE
        # A round start gives a round value in any precision, so look nearby too.
        nudge = (np.abs(x0) + (x0 == 0)) * np.cos(1 + np.arange(x0.size)) / 2**16
        nudge = np.where(
            (x0 + nudge < self.box.lower) | (x0 + nudge > self.box.upper), -nudge, nudge
        )
        nearby = self.value(np.clip(x0 + nudge, *self.box))
        single = _fits_single(nearby) and (nearby != self.value(x0) or not self._double)
        return _SINGLE if single else _DOUBLE

    def _value(self, x: np.ndarray) -> float:
        if not np.all(np.isfinite(x)):
            return math.nan
        self.nfev += 1
        result = self._fun(x, *self._args)
        value = float(_real("fun", result, ()))
        self._double = np.asarray(result).itemsize >= 8
        return value

    def _gradient(self, x: np.ndarray) -> np.ndarray:
        self.njev += 1
        if self._jac is None:
            return self.differences.gradient(x, self.value(x))
        if getattr(self._jac, "__self__", None) is self._fun:
            self.value(x)  # SciPy's wrapper for jac=True calls fun anyway, so count it.
        return _real("jac", self._jac(x, *self._args), x.shape)

    def _call_hess(self, x: np.ndarray) -> Any:
        self.nhev += 1
        result, shape = self._hess(x, *self._args), (x.size, x.size)
        # Sparse matrices and linear operators have no `__array__`; only their products are used.
        if getattr(result, "shape", None) == shape and not hasattr(result, "__array__"):
            return result
        return _real("hess", result, shape)

    def products(self, x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The Hessian's products with `rows`; by differences, if nothing better was given."""
        products = np.zeros(rows.shape)
        if not (np.all(np.isfinite(x)) and np.all(np.isfinite(rows))):
            return products + np.nan
        hessian = self._hessian(x) if callable(self._hess) else None
        if hessian is not None and not hasattr(hessian, "matvec"):
            with np.errstate(all="ignore"):
                return _real("hess", hessian @ rows.T, rows.T.shape).T
        for index in np.flatnonzero(rows.any(axis=1)):
            if hessian is not None:
                # Given a matrix, an operator would hand its `matvec` columns of shape (n, 1).
                products[index] = _real("hess", hessian.matvec(rows[index].copy()), x.shape)
            elif self._hess is None and self._hessp is not None:
                self.nhev += 1
                product = self._hessp(x.copy(), rows[index].copy(), *self._args)
                products[index] = _real("hessp", product, x.shape)
            else:
                products[index] = self._gradient_difference(x, rows[index])
        return products

    def _gradient_difference(self, x: np.ndarray, vector: np.ndarray) -> np.ndarray:
        central = self._hess == "3-point"
        sizes = self.differences.sizes(x)
        step = self._accuracy ** (1 / 3 if central else 1 / 2) / np.max(np.abs(vector) / sizes)
        low, high = self.box
        with np.errstate(all="ignore"):
            ahead, behind = (
                np.abs(np.where(v > 0, high, low) - x) / np.abs(v) for v in (vector, -vector)
            )
        # A product is linear, so the entries with no room ahead can be stepped backwards instead.
        fixed, turned = low == high, (ahead < step) & (behind > ahead)
        if np.any(((np.minimum(ahead, behind) if central else ahead) < step) & (vector != 0)):
            parts = (
                np.where(~fixed & (turned == (sign < 0)), sign * vector, 0) for sign in (1, -1)
            )
            forward, backward = (
                self._slope(x, part, np.min(room, where=part != 0, initial=step), False)
                for part, room in zip(parts, (ahead, behind), strict=True)
            )
            return forward - backward
        return self._slope(x, vector, step, central)

    def _slope(self, x: np.ndarray, vector: np.ndarray, step: float, central: bool) -> np.ndarray:
        ahead = self.gradient(np.clip(x + step * vector, *self.box))
        behind = self.gradient(np.clip(x - step * vector, *self.box) if central else x)
        with np.errstate(all="ignore"):
            return (ahead - behind) / (2 * step if central else step)
