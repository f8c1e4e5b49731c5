"""The message of one solve: what happened, and only the advice that applies to it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ecco_jax._machine.status import Cause, Status
from ecco_jax._numerics.tree import PyTree

_BEST = "x is the best point found."
# For each cause of a stall: what was seen, and the advice.
_STALLS = {
    Cause.KINK: (
        "The slope of f jumps here, as at a kink of abs, max or relu, so a lower point cannot be "
        "ruled out.",
        "If that matters, smooth the kink.",
    ),
    Cause.EDGE: (
        "f or its gradient is NaN or infinite right beside x, and f falls that way.",
        "Change variables so that every value is allowed, as in exp(u) for a positive one.",
    ),
    Cause.MISMATCH: (
        "f does not change as its gradient says.",
        "Check any custom derivative or stop_gradient, look for a jump in f, or tighten an inner "
        "solver's tolerance.",
    ),
    Cause.CREEP: (
        "f still falls, but so slowly that more work would buy next to nothing.",
        "To go on all the same, pass a gtol.",
    ),
    Cause.NARROW: (
        "The slope and curvature promise a lower f, but no step reaches it.",
        "Look for a narrow valley, as where parameters are redundant or a variance collapses.",
    ),
}


class _Entries:
    """The entries of the floating leaves of a pytree, with the names that a user has for them."""

    def __init__(self, tree: PyTree) -> None:
        self._leaves = [
            (jax.tree_util.keystr(path), np.asarray(leaf))
            for path, leaf in jax.tree.leaves_with_path(tree)
            if hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact)
        ]
        self.narrowest = max((jnp.finfo(a.dtype) for _, a in self._leaves), key=lambda i: i.eps)

    def most(self, score: Callable[[np.ndarray], np.ndarray]) -> tuple[str, float]:
        """The name of the entry with the highest `score` of its size, and that score."""
        scores = [(score(np.abs(a).astype(float)), path, a) for path, a in self._leaves if a.size]
        values, path, leaf = max(scores, key=lambda each: float(each[0].max()))
        return _name(path, leaf, int(values.argmax())), float(values.max())


def _name(path: str, leaf: np.ndarray, index: int) -> str:
    place = ", ".join(map(str, np.unravel_index(index, leaf.shape))) if leaf.ndim else ""
    return f"x{path}" + (f"[{place}]" if place else "")


def message(code: int, cause: int, x: PyTree, value: Any, grad: PyTree) -> str:
    """The text for one solve."""
    status, kind = Status(code), Cause.of(cause)
    if status == Status.NONFINITE:
        return _nonfinite(_Entries(x), value, _Entries(grad))
    if status == Status.STALLED:
        return _stalled(kind, _Entries(grad))
    if status == Status.UNBOUNDED:
        return _unbounded(kind, _Entries(x))
    if status == Status.MAX_STEPS:
        limit = "max_evals" if kind == Cause.EVALUATIONS else "max_steps"
        return f"Reached {limit}; {_BEST} Raise that limit, or continue from x."
    if status == Status.CONVERGED and kind == Cause.CHECKED:
        return "No nearby point is lower by more than the noise of f."
    if status == Status.CONVERGED and kind == Cause.PARTLY_CHECKED:
        return (
            "No nearby point was found to be lower by more than the noise of f. The check was "
            "partial: it did not resolve the curvature in every direction."
        )
    return "max|g| is within gtol." if status == Status.CONVERGED else status.message


def _nonfinite(x: _Entries, value: Any, grad: _Entries) -> str:
    name, spoilt = x.most(lambda size: ~np.isfinite(size))
    if spoilt:
        return f"{name} is NaN or infinite at the start. Check x0."
    if not np.isfinite(value):
        return f"f is {value} at the start. Check fun(x0), and any data that it reads."
    name, spoilt = grad.most(lambda size: ~np.isfinite(size))
    if spoilt:
        return (
            f"The derivative in {name} is NaN or infinite at the start. Check jax.grad(fun)(x0): "
            "sqrt or a norm at 0 is a usual cause, and so is a NaN in the unused branch of a where."
        )
    return f"A fixed step led to a NaN or an infinity; {_BEST} Lower the time step."


def _stalled(kind: Cause, grad: _Entries) -> str:
    name, size = grad.most(lambda size: size)
    if kind in _STALLS:
        seen, advice = _STALLS[kind]
        seen += f" The largest derivative is {size:.2g}, in {name}."
    else:
        seen = f"No step makes progress, and the derivative in {name} is {size:.2g}, above gtol."
        advice = "That may be rounding: leave gtol unset, to stop at the noise of f."
    if kind in (Cause.UNKNOWN, Cause.NARROW) and grad.narrowest.bits < 64:
        wider = "float32" if grad.narrowest.bits < 32 else "float64"
        advice += f" Or use {wider} in place of {grad.narrowest.dtype}."
    return f"{seen} {_BEST} {advice}"


def _unbounded(kind: Cause, x: _Entries) -> str:
    name, size = x.most(lambda size: size)
    if kind == Cause.FUNNEL and size < 1e6:
        return (
            "f kept falling into a funnel that narrows without end, as at a pole or where a "
            f"variance collapses, so there is no minimum here. {_BEST} Add a floor or a penalty, "
            "or start elsewhere."
        )
    grew = f" while {name} grew to a size of {size:.2g}" if size >= 1e6 else " without limit"
    return (
        f"f kept falling{grew}, so there is probably no minimum. {_BEST} Check the sign of the "
        "objective, or add a penalty."
    )
