"""SciPy's two forms of bounds."""

from typing import Any

import numpy as np

from ecco_jax._api.bounds import box_of
from ecco_jax._numerics.box import Box


def box_from_scipy(bounds: Any, x0: np.ndarray) -> Box | None:
    """A `Bounds`, or a (min, max) pair for each variable, as two vectors; None if all are free."""
    if bounds is None:
        return None
    if not hasattr(bounds, "lb"):
        try:
            pairs = [(_number(low), _number(high)) for low, high in bounds]
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"bounds must be a Bounds or a sequence of (min, max) pairs; got {bounds!r:.60}."
            ) from error
        if not any(map(_bounds_something, pairs)):
            return None
        if len(pairs) not in (1, x0.size):
            raise ValueError(f"bounds has {len(pairs)} pairs, but x0 has {x0.size} variables.")
        bounds = tuple(map(list, zip(*pairs, strict=True)))
    box = box_of(bounds, x0)
    return box and Box(*(np.broadcast_to(side, x0.shape).astype(np.float64) for side in box))


def _number(limit: Any) -> float | None:
    return None if limit is None else float(np.asarray(limit).item())


def _bounds_something(pair: tuple[float | None, float | None]) -> bool:
    return pair[0] not in (None, -np.inf) or pair[1] not in (None, np.inf)
