"""The `hess_inv` of a result."""

from typing import Any

import numpy as np

from ecco_jax._scipy.host import Functions

# Up to this size, a product for each variable costs no more than the solve usually has.
_MATRIX_LIMIT = 64


def inverse_hessian(functions: Functions, x: np.ndarray) -> Any:
    """A measured matrix for a few variables, and for more an estimate that costs no call."""
    if x.size > _MATRIX_LIMIT:
        return _estimate(list(functions.path), x.size)
    inverse = np.zeros((x.size, x.size))
    free = np.flatnonzero((functions.box.lower < x) & (x < functions.box.upper))
    if not np.isfinite(functions.value(x)):
        return inverse + np.nan
    hessian = functions.products(x, np.eye(x.size)[free])[:, free]
    inverse[np.ix_(free, free)] = _inverted(hessian / 2 + hessian.T / 2, functions.product_error)
    return inverse


def _inverted(hessian: np.ndarray, error: float) -> np.ndarray:
    """The inverse, with an infinite variance for a variable with a share in a flat direction."""
    own = np.abs(np.diagonal(hessian))
    units = np.sqrt(np.where(own > 0, own, 1))
    with np.errstate(all="ignore"):
        scaled = hessian / units[:, None] / units
        if not np.all(np.isfinite(scaled)):
            return np.full_like(hessian, np.nan)
        values, axes = np.linalg.eigh(scaled)
        flat = values <= error * np.max(np.abs(values), initial=0)
        root = axes[:, ~flat] / np.sqrt(values[~flat]) / units[:, None]
        lost = np.sum(axes[:, flat] ** 2, axis=1) > 1e-4
        root[lost] = 0
        return root @ root.T + np.diag(np.where(lost, np.inf, 0))


def _estimate(path: list[tuple[np.ndarray, np.ndarray]], size: int) -> Any:
    """From the changes of the gradient between the latest points at which f fell."""
    from scipy.optimize import LbfgsInvHessProduct

    steps, changes = np.diff(np.reshape(path, (-1, 2, size)), axis=0).transpose(1, 0, 2)
    with np.errstate(all="ignore"):
        curvatures = np.sum(steps * changes, axis=1)
    kept = np.flatnonzero((curvatures > np.finfo(float).tiny) & np.isfinite(curvatures))
    return LbfgsInvHessProduct(steps[kept], changes[kept])
