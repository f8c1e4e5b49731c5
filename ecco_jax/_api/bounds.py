"""Checks the `bounds` that a user passes, and converts them to a `Box`."""

import numbers
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ecco_jax._numerics.box import Box
from ecco_jax._numerics.tree import PyTree
from ecco_jax._problem.partition import children_of, is_array
from ecco_jax._unstable.tracing import is_tracer

# What stands for no bound on each side.
_NO_BOUND = {"lower": -np.inf, "upper": np.inf}


def box_of(bounds: Any, x: PyTree) -> Box | None:
    """The box of `bounds` on the variables `x`, in their dtypes; or None if it bounds nothing."""
    if bounds is None:
        return None
    leaves, structure = jax.tree.flatten_with_path(x)
    lower, upper = _lower_and_upper(bounds, x)
    lowers, uppers = _per_leaf("lower", lower, x, ()), _per_leaf("upper", upper, x, ())
    pairs = [
        _leaf_bounds(_name(path), leaf, lower, upper)
        for (path, leaf), lower, upper in zip(leaves, lowers, uppers, strict=True)
    ]
    if all(_is_unbounded(*pair) for pair in pairs):
        return None
    return Box(
        lower=jax.tree.unflatten(structure, [lower for lower, _ in pairs]),
        upper=jax.tree.unflatten(structure, [upper for _, upper in pairs]),
    )


def _lower_and_upper(bounds: Any, x: PyTree) -> tuple[Any, Any]:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        # SciPy's `Bounds` stores a scalar as a vector of length 1.
        lower, upper = (np.squeeze(s) if np.size(s) == 1 else s for s in (bounds.lb, bounds.ub))
        return lower, upper
    if isinstance(bounds, Mapping):
        raise TypeError(
            "bounds must be a pair (lower, upper), not one dict. Each side may be a dict of only "
            f"the keys that it bounds, as in bounds={_as_two_dicts(bounds)!r:.200}."
        )
    advice = (
        "For a (min, max) pair for each variable, as in SciPy, pass tuple(np.transpose(pairs))."
    )
    if not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        raise TypeError(f"bounds must be a pair (lower, upper); got {bounds!r:.60}. {advice}")
    if _may_be_scipy_pairs(bounds, x):
        raise ValueError(
            f"bounds={bounds!r:.60} could be (lower, upper), or a pair for each of the two "
            f"variables. For the first, write a tuple of two lists or arrays. {advice}"
        )
    return bounds[0], bounds[1]


def _as_two_dicts(pairs: Mapping[Any, Any]) -> tuple[Any, ...]:
    """The bounds that a dict of (min, max) pairs stands for. Any other entry shows as a blank."""

    def side(node: Any, k: int) -> Any:
        if isinstance(node, Mapping):
            return {key: side(child, k) for key, child in node.items()}
        return node[k] if isinstance(node, tuple | list) and len(node) == 2 else ...

    return side(pairs, 0), side(pairs, 1)


def _may_be_scipy_pairs(bounds: tuple | list, x: PyTree) -> bool:
    """Whether `bounds` could also be meant as a (min, max) pair for each of two variables."""
    two_variables = sum(leaf.size for leaf in jax.tree.leaves(x)) == 2
    x_is_sequence = is_array(x) or isinstance(x, tuple | list)
    two_by_two = all(isinstance(side, tuple | list) and len(side) == 2 for side in bounds)
    scipy_style = isinstance(bounds, list) or all(isinstance(side, tuple) for side in bounds)
    # If x is a tuple, then a tuple of tuples is just the bounds in its structure.
    mirrors_x = type(x) is tuple and isinstance(bounds, tuple)
    return two_variables and x_is_sequence and two_by_two and scipy_style and not mirrors_x


def _name(path: tuple[Any, ...]) -> str:
    return f"x0{jax.tree_util.keystr(path)}"


def _per_leaf(side: str, bound: Any, node: PyTree, path: tuple[Any, ...]) -> list[Any]:
    """Broadcast the pytree prefix `bound` over the leaves of `node`, the part of x at `path`."""
    num_leaves = len(jax.tree.leaves(node))
    is_single = bound is None or isinstance(bound, numbers.Number) or is_array(bound)
    if is_single or is_array(node) or not num_leaves:
        return [bound] * num_leaves
    children, structure = children_of(node)
    bound_children, bound_structure = children_of(bound)
    if isinstance(bound, Mapping) and isinstance(node, Mapping):
        # A key that is left out has no bound.
        by_key = dict.fromkeys(key for key, _ in children) | dict(bound_children)
        if len(by_key) == len(children):
            bound_children, bound_structure = list(by_key.items()), structure
    if structure != bound_structure:
        wanted = {_name(path + key) for key, _ in children}
        given = {_name(path + key) for key, _ in bound_children}
        missing, unknown = wanted - given, given - wanted - {_name(path)}
        fault = f"it is a {type(bound).__name__}, and {_name(path)} a {type(node).__name__}"
        alike = type(bound) is type(node) or all(isinstance(n, Mapping) for n in (bound, node))
        if alike and (missing or unknown):
            fault = f"there is no {min(unknown)}" if unknown else f"it lacks {min(missing)}"
        raise ValueError(
            f"The {side} bound of {_name(path)} does not match it: {fault}. Each bound is None, a "
            "number, or a pytree prefix of x0, with None where there is no bound."
        )
    per_leaf = []
    for (key, child), (_, child_bound) in zip(children, bound_children, strict=True):
        per_leaf += _per_leaf(side, child_bound, child, path + key)
    return per_leaf


def _as_array(side: str, bound: Any, name: str, leaf: Any) -> Any:
    """One bound of `leaf`, in its real dtype. It is a NumPy array unless it comes from JAX."""
    filled = jax.tree.map(
        lambda each: _NO_BOUND[side] if each is None else each, bound, is_leaf=lambda n: n is None
    )
    library: Any = jnp if any(isinstance(a, jax.Array) for a in jax.tree.leaves(filled)) else np
    try:
        array = library.asarray(filled)
    except (TypeError, ValueError):
        array = None
    real_kinds = jnp.floating, jnp.integer
    if array is None or not any(jnp.issubdtype(array.dtype, kind) for kind in real_kinds):
        raise TypeError(
            f"The {side} bound of {name} must be None, a real number or an array of them; "
            f"got {bound!r:.60}."
        )
    lengths = zip(array.shape[::-1], leaf.shape[::-1], strict=False)
    if array.ndim > leaf.ndim or any(given not in (1, wanted) for given, wanted in lengths):
        raise ValueError(
            f"The {side} bound of {name} has shape {array.shape}, which does not broadcast to its "
            f"{leaf.shape}. To solve with several bounds, map over them with jax.vmap."
        )
    if array.ndim:
        array = array.reshape((1,) * (leaf.ndim - array.ndim) + array.shape)
    with np.errstate(over="ignore"):
        return array.astype(jnp.finfo(leaf.dtype).dtype)


def _concrete(bound: Any, otherwise: float) -> Any:
    """The value of a bound; or `otherwise` if it is traced or lies on other hosts."""
    if is_tracer(bound) or not getattr(bound, "is_fully_addressable", True):
        return otherwise
    return np.asarray(bound)


def _is_unbounded(lower: Any, upper: Any) -> bool:
    """Whether both bounds are known to be infinite."""
    return bool(np.all(_concrete(lower, 0) == -np.inf) and np.all(_concrete(upper, 0) == np.inf))


def _leaf_bounds(name: str, leaf: Any, lower: Any, upper: Any) -> tuple[Any, Any]:
    """The bounds of one leaf as arrays, checked as far as their values are known."""
    lower, upper = _as_array("lower", lower, name, leaf), _as_array("upper", upper, name, leaf)
    if jnp.iscomplexobj(leaf):
        if not _is_unbounded(lower, upper):
            raise TypeError(
                f"{name} is complex, so it cannot be bounded. Give it None for a bound, or make "
                "its real and imaginary parts two variables."
            )
        return lower.dtype.type(-np.inf), lower.dtype.type(np.inf)
    low, high = np.broadcast_arrays(_concrete(lower, -np.inf), _concrete(upper, np.inf))
    if not np.all(valid := (low <= high) & (low < np.inf) & (high > -np.inf)):
        index = np.unravel_index(np.argmin(np.broadcast_to(valid, leaf.shape)), leaf.shape)
        low, high = (np.broadcast_to(side, leaf.shape)[index] for side in (low, high))
        subscript = f"[{', '.join(map(str, index))}]" if index else ""
        fault = "are crossed" if low > high else "admit no number"
        fault = "hold a NaN" if np.isnan(low) or np.isnan(high) else fault
        raise ValueError(
            f"The bounds of {name}{subscript} {fault}: lower is {low}, and upper is {high}. They "
            "are given as (lower, upper), with None or ±inf for no bound."
        )
    return lower, upper
