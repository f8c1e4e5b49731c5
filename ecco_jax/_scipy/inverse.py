"""The `hess_inv` of a result."""

from typing import Any

import jax
import numpy as np

from ecco_jax._numerics.pseudoinverse import ROUNDING, of_hessian
from ecco_jax._scipy.host import Functions
from ecco_jax._scipy.staging import own_settings

# Up to this size, a product for each variable costs no more than the solve usually has.
_MATRIX_LIMIT = 64
_of_hessian = jax.jit(of_hessian)


def inverse_hessian(functions: Functions, x: np.ndarray) -> Any:
    """A measured matrix for a few variables, and for more an estimate that costs no call."""
    if x.size > _MATRIX_LIMIT:
        return _estimate(list(functions.path), x.size)
    held = (x <= functions.box.lower) | (x >= functions.box.upper)
    hessian = np.full((x.size, x.size), np.nan)
    if np.isfinite(functions.value(x)):
        hessian = np.where(held, 0, functions.products(x, np.diag(1.0 - held)))
    if not np.all(np.isfinite(hessian)):
        return hessian + np.nan
    with own_settings():
        root, lost = jax.device_get(
            _of_hessian(hessian, hessian, held, functions.product_error / ROUNDING)
        )
    root = np.where(lost[:, None], 0, root)
    with np.errstate(all="ignore"):
        return root @ root.T + np.diag(np.where(lost, np.inf, 0))


def _estimate(path: list[tuple[np.ndarray, np.ndarray]], size: int) -> Any:
    """From the changes of the gradient between the latest points at which f fell."""
    from scipy.optimize import LbfgsInvHessProduct

    steps, changes = np.diff(np.reshape(path, (-1, 2, size)), axis=0).transpose(1, 0, 2)
    with np.errstate(all="ignore"):
        curvatures = np.sum(steps * changes, axis=1)
    kept = np.flatnonzero((curvatures > np.finfo(float).tiny) & np.isfinite(curvatures))
    return LbfgsInvHessProduct(steps[kept], changes[kept])
