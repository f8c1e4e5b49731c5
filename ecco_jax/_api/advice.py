"""Writes `Solution.message`: what happened in one solve, and the advice that applies to it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ecco_jax._machine.status import Cause, Status
from ecco_jax._numerics.tree import PyTree

_BEST = "x is the best point found."
# When f is unbounded, a variable of at least this size is reported as having diverged.
_DIVERGED = 1e6
# For each cause of a stall: the observation, and the advice.
_STALLS = {
    Cause.KINK: (
        "The slope of f jumps here, as at a kink of abs, max or relu, so a lower point cannot be "
        "ruled out.",
        "If that matters, smooth the kink.",
    ),
    Cause.EDGE: (
        "f or its gradient is NaN or infinite right beside x, in a direction in which f falls.",
        "Change variables so that every value is allowed, as in exp(u) for a positive one.",
    ),
    Cause.MISMATCH: (
        "The change in f does not match its gradient.",
        "Check any custom derivative or stop_gradient, look for a jump in f, or tighten an inner "
        "solver's tolerance.",
    ),
    Cause.CREEP: (
        "f still falls, but so slowly that more steps would hardly lower it.",
        "To continue anyway, pass a gtol.",
    ),
    Cause.NARROW: (
        "The slope and curvature predict a lower f, but no step reaches it.",
        "Look for a narrow valley, as where parameters are redundant or a variance collapses.",
    ),
    Cause.NO_FACTOR: (
        "No sparse factor fits in memory_limit, and conjugate gradients did not converge.",
        "Raise it with ecco.methods.auto(memory_limit=...), or use float64.",
    ),
}
# The messages of a solve with constraints that differ from those without.
_CONSTRAINED = {
    (Status.CONVERGED, Cause.CONSTRAINED): (
        "The constraints are met, and no nearby point that meets them is lower by more than the "
        "noise of f, or gtol is met."
    ),
    (Status.NONFINITE, Cause.CONSTRAINT_VALUE): (
        "A constraint is NaN or infinite at the start. Check equalities(x0) and inequalities(x0), "
        "and any data that they read. To turn an inequality off, return 1 for it."
    ),
    (Status.NONFINITE, Cause.CONSTRAINT_SLOPE): (
        f"The derivative of a constraint is NaN or infinite. {_BEST} sqrt or a norm at 0 is a "
        "usual cause: constrain its square. So is a NaN in the unused branch of a where."
    ),
    (Status.STALLED, Cause.VIOLATED): (
        "No step makes progress, and no feasible point was found. x has the least violation, "
        "{violation:.2g}. Look for a kink or a jump in the constraints, or try another start."
    ),
    (Status.STALLED, Cause.UNPROVEN): (
        f"No step makes progress, but a lower feasible point cannot be ruled out; {_BEST} Look "
        "for a kink, as of abs or max, which a new variable and two inequalities can replace. A "
        "gtol may be below the rounding. In float32, scale x to about 1, or use float64."
    ),
}
# A row is in a conflict if its multiplier is above eps to this power, relative to the largest.
_CONFLICT_POWER = 0.4
# A message names up to this many. If there are more, it names the largest of each array.
_MAX_NAMES = 12


class _Entries:
    """The entries of the floating leaves of a pytree, named as the user would index them."""

    def __init__(self, tree: PyTree) -> None:
        self._leaves = [
            (f"x{jax.tree_util.keystr(path)}", np.asarray(leaf))
            for path, leaf in jax.tree.leaves_with_path(tree)
            if hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact)
        ]
        infos = (jnp.finfo(leaf.dtype) for _, leaf in self._leaves)
        self.least_precise = max(infos, key=lambda info: info.eps)

    def largest(self, score: Callable[[np.ndarray], np.ndarray] = np.abs) -> tuple[str, float]:
        """The name of the entry whose magnitude has the highest `score`, and that score."""
        scores = [(score(np.abs(a).astype(float)), path, a) for path, a in self._leaves if a.size]
        values, path, leaf = max(scores, key=lambda each: float(each[0].max()))
        return _name(path, leaf, int(values.argmax())), float(values.max())


def _name(path: str, leaf: np.ndarray, index: int) -> str:
    subscript = ", ".join(map(str, np.unravel_index(index, leaf.shape))) if leaf.ndim else ""
    return path + (f"[{subscript}]" if subscript else "")


class Ending(NamedTuple):
    """Where a solve ended. A success needs none of it."""

    x: PyTree = None
    value: Any = None
    grad: PyTree = None
    multipliers: PyTree = None
    violation: Any = None


def message(status_code: int, cause_code: int, ending: Ending) -> str:
    """The message for one solve."""
    status, cause = Status(status_code), Cause.of(cause_code)
    x, value, grad = ending.x, ending.value, ending.grad
    if cause == Cause.ROOT:
        return _of_root(status, ending)
    if status == Status.INFEASIBLE:
        return _infeasible(ending)
    if text := _CONSTRAINED.get((status, cause)):
        return text.format(violation=float(ending.violation or 0))
    if status == Status.NONFINITE:
        return _nonfinite(_Entries(x), value, _Entries(grad))
    if status == Status.STALLED:
        return _stalled(cause, _Entries(grad))
    if status == Status.UNBOUNDED:
        return _unbounded(cause, _Entries(x))
    if status == Status.MAX_STEPS:
        limit = "max_evals" if cause == Cause.EVALUATIONS else "max_steps"
        left = "" if ending.multipliers is None else f" Its violation is {ending.violation:.2g}."
        return f"Reached {limit}; {_BEST}{left} Raise that limit, or continue from x."
    if status == Status.CONVERGED and cause == Cause.CHECKED:
        return "No nearby point is lower by more than the noise of f."
    if status == Status.CONVERGED and cause == Cause.PARTLY_CHECKED:
        return (
            "No nearby point was found to be lower by more than the noise of f. The check was "
            "partial: it did not resolve the curvature in every direction."
        )
    return "max|g| is within gtol." if status == Status.CONVERGED else status.message


def on_errors(stderr: PyTree, on_bound: PyTree) -> str:
    """Sentences to add to a message, on the standard errors that are not ordinary ones."""
    notes = [
        ("On a bound, so counted as fixed, with an error of 0", on_bound),
        ("Not determined, so with an infinite error", jax.tree.map(np.isinf, stderr)),
    ]
    text = ""
    for note, mask in notes:
        found = [
            (f"x{jax.tree_util.keystr(path)}", leaf, index)
            for path, leaf in jax.tree.leaves_with_path(mask)
            for index in np.flatnonzero(leaf).tolist()
        ]
        if names := ", ".join(_name(*entry) for entry in found[:_MAX_NAMES]):
            more = len(found) - _MAX_NAMES
            text += f" {note}: {names}{f', and {more:,} more' if more > 0 else ''}."
    return text


def _of_root(status: Status, ending: Ending) -> str:
    if status == Status.CONVERGED:
        return "Every residual is zero to its noise, or is within gtol."
    return (
        f"No zero was found: the sum of squares has a local minimum, where max|r| is "
        f"{ending.violation:.2g}. x is that point. Another start may lead to a zero. If the "
        "equations need hold only so well, pass a gtol, or use least_squares."
    )


def _infeasible(ending: Ending) -> str:
    """Names the rows whose multipliers are more than the error that a solve leaves in them."""
    leaves = [
        (f"{kind}(x){jax.tree_util.keystr(path)}", np.abs(leaf))
        for kind, tree in ending.multipliers._asdict().items()
        for path, leaf in jax.tree.leaves_with_path(tree)
    ]
    eps = max(float(jnp.finfo(leaf.dtype).eps) for _, leaf in leaves)
    least = eps**_CONFLICT_POWER * max(float(leaf.max(initial=0)) for _, leaf in leaves)
    few = sum(np.count_nonzero(leaf > least) for _, leaf in leaves) <= _MAX_NAMES
    names = []
    for path, leaf in leaves:
        rows = np.flatnonzero(leaf > least).tolist()
        if few or len(rows) <= 1:
            names += [_name(path, leaf, row) for row in rows]
        else:
            names.append(f"{_name(path, leaf, int(leaf.argmax()))} and {len(rows) - 1:,} like it")
    names, others = names[:_MAX_NAMES], names[_MAX_NAMES:]
    more = ", and more" if others else ""
    return (
        f"These constraints cannot all be met near x, within any bounds: {', '.join(names)}{more}. "
        f"x has the least violation found, {ending.violation:.2g}. Relax one of them, or try "
        "another start."
    )


def _nonfinite(x: _Entries, value: Any, grad: _Entries) -> str:
    name, nonfinite = x.largest(lambda size: ~np.isfinite(size))
    if nonfinite:
        return f"{name} is NaN or infinite at the start. Check x0."
    if not np.isfinite(value):
        return f"f is {value} at the start. Check fun(x0), and any data that it reads."
    name, nonfinite = grad.largest(lambda size: ~np.isfinite(size))
    if nonfinite:
        return (
            f"The derivative in {name} is NaN or infinite at the start. Check jax.grad(fun)(x0): "
            "sqrt or a norm at 0 is a usual cause, and so is a NaN in the unused branch of a where."
        )
    return f"A fixed step led to a NaN or an infinity; {_BEST} Lower the time step."


def _stalled(cause: Cause, grad: _Entries) -> str:
    name, size = grad.largest()
    if cause in _STALLS:
        observation, advice = _STALLS[cause]
        observation += f" The largest derivative is {size:.2g}, in {name}."
    else:
        observation = (
            f"No step makes progress, and the derivative in {name} is {size:.2g}, above gtol."
        )
        advice = "That may be rounding: leave gtol unset, to stop at the noise of f."
    if cause in (Cause.UNKNOWN, Cause.NARROW) and grad.least_precise.bits < 64:
        wider = "float32" if grad.least_precise.bits < 32 else "float64"
        advice += f" Or use {wider} in place of {grad.least_precise.dtype}."
    return f"{observation} {_BEST} {advice}"


def _unbounded(cause: Cause, x: _Entries) -> str:
    name, size = x.largest()
    if cause == Cause.FUNNEL and size < _DIVERGED:
        return (
            "f kept falling into a funnel that narrows without end, as at a pole or where a "
            f"variance collapses, so there is no minimum here. {_BEST} Add a floor or a penalty, "
            "or start elsewhere."
        )
    grew = f" while {name} grew to a size of {size:.2g}" if size >= _DIVERGED else " without limit"
    return (
        f"f kept falling{grew}, so there is probably no minimum. {_BEST} Check the sign of the "
        "objective, or add a penalty."
    )
