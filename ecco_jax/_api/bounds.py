"""From what a user passes as `bounds` to a checked box."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ecco_jax._numerics.box import Box
from ecco_jax._numerics.tree import PyTree
from ecco_jax._problem.partition import is_array

_SIDES = ("lower", -np.inf), ("upper", np.inf)


def box_of(bounds: Any, x: PyTree) -> Box | None:
    """The box of `bounds` on the variables `x`, in their dtypes; or None if it bounds nothing."""
    if bounds is None:
        return None
    leaves, structure = jax.tree.flatten_with_path(x)
    lower, upper = _pair(bounds, x)
    given = _per_leaf("lower", lower, x, ()), _per_leaf("upper", upper, x, ())
    pairs = [
        _checked(path, leaf, sides) for (path, leaf), *sides in zip(leaves, *given, strict=True)
    ]
    if all(_is_open(pair) for pair in pairs):
        return None
    return Box(*(jax.tree.unflatten(structure, side) for side in zip(*pairs, strict=True)))


def _pair(bounds: Any, x: PyTree) -> tuple[Any, Any]:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        # SciPy's Bounds keeps a single number as a vector of one.
        lower, upper = (np.squeeze(s) if np.size(s) == 1 else s for s in (bounds.lb, bounds.ub))
        return lower, upper
    advice = (
        "For a (min, max) pair for each variable, as in SciPy, pass tuple(np.transpose(pairs))."
    )
    if not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        raise TypeError(f"bounds must be a pair (lower, upper); got {bounds!r:.60}. {advice}")
    tupled = isinstance(bounds, list) or all(isinstance(side, tuple) for side in bounds)
    square = all(isinstance(side, tuple | list) and len(side) == 2 for side in bounds)
    own = type(x) is tuple and isinstance(bounds, tuple)
    leaves = jax.tree.leaves(x)
    plain = is_array(x) or isinstance(x, tuple | list)
    if tupled and square and plain and not own and sum(leaf.size for leaf in leaves) == 2:
        raise ValueError(
            f"bounds={bounds!r:.60} could be (lower, upper), or a pair for each of the two "
            f"variables. For the first, write a tuple of two lists or arrays. {advice}"
        )
    return bounds[0], bounds[1]


def _name(path: tuple[Any, ...]) -> str:
    return f"x0{jax.tree_util.keystr(path)}"


def _children(node: PyTree) -> tuple[list[Any], Any]:
    root = iter([False])
    return jax.tree.flatten_with_path(node, is_leaf=lambda _: next(root, True))


def _per_leaf(side: str, bound: Any, node: PyTree, path: tuple[Any, ...]) -> list[Any]:
    """What `bound` gives each leaf of `node`, which lies at `path`."""
    count = len(jax.tree.leaves(node))
    single = bound is None or isinstance(bound, numbers.Number) or is_array(bound)
    if single or is_array(node) or not count:
        return [bound] * count
    (wanted, outline), (given, found) = _children(node), _children(bound)
    if outline != found:
        places = [{_name(path + key) for key, _ in each} for each in (wanted, given)]
        odd = sorted(places[0] - places[1]), sorted(places[1] - places[0] - {_name(path)})
        fault = f"it is a {type(bound).__name__}, and {_name(path)} a {type(node).__name__}"
        if type(bound) is type(node) and any(odd):
            fault = f"it lacks {odd[0][0]}" if odd[0] else f"there is no {odd[1][0]}"
        raise ValueError(
            f"The {side} bound of {_name(path)} does not match it: {fault}. Each bound is None, a "
            "number, or a pytree prefix of x0, with None where there is no bound."
        )
    pairs = zip(wanted, given, strict=True)
    return [b for (key, child), (_, own) in pairs for b in _per_leaf(side, own, child, path + key)]


def _array(side: str, free: float, bound: Any, name: str, leaf: Any) -> Any:
    """One bound of `leaf`, in its real dtype. It is a NumPy array unless it comes from JAX."""
    filled = jax.tree.map(lambda each: free if each is None else each, bound, is_leaf=_is_none)
    library: Any = jnp if any(isinstance(a, jax.Array) for a in jax.tree.leaves(filled)) else np
    try:
        array = library.asarray(filled)
    except (TypeError, ValueError):
        array = None
    kinds = jnp.floating, jnp.integer
    if array is None or not any(jnp.issubdtype(array.dtype, kind) for kind in kinds):
        raise TypeError(
            f"The {side} bound of {name} must be None, a real number or an array of them; "
            f"got {bound!r:.60}."
        )
    sizes = zip(array.shape[::-1], leaf.shape[::-1], strict=False)
    if array.ndim > leaf.ndim or any(own not in (1, size) for own, size in sizes):
        raise ValueError(
            f"The {side} bound of {name} has shape {array.shape}, which does not broadcast to its "
            f"{leaf.shape}. To solve with several bounds, map over them with jax.vmap."
        )
    if array.ndim:
        array = array.reshape((1,) * (leaf.ndim - array.ndim) + array.shape)
    with np.errstate(over="ignore"):
        return array.astype(jnp.finfo(leaf.dtype).dtype)


def _is_none(node: object) -> bool:
    return node is None


def _known(bound: Any) -> np.ndarray | None:
    """The value of a bound, unless it is traced or lies on other hosts."""
    if isinstance(bound, jax.core.Tracer) or not getattr(bound, "is_fully_addressable", True):
        return None
    return np.asarray(bound)


def _is_open(pair: tuple[Any, Any]) -> bool:
    known = zip(map(_known, pair), _SIDES, strict=True)
    return all(side is not None and np.all(side == free) for side, (_, free) in known)


def _checked(path: tuple[Any, ...], leaf: Any, sides: list[Any]) -> tuple[Any, Any]:
    name = _name(path)
    lower, upper = (_array(*_SIDES[k], sides[k], name, leaf) for k in (0, 1))
    if jnp.iscomplexobj(leaf):
        if not _is_open((lower, upper)):
            raise TypeError(
                f"{name} is complex, so it cannot be bounded. Give it None for a bound, or make "
                "its real and imaginary parts two variables."
            )
        return lower.dtype.type(-np.inf), lower.dtype.type(np.inf)
    known = zip(map(_known, (lower, upper)), _SIDES, strict=True)
    low, high = np.broadcast_arrays(*(free if side is None else side for side, (_, free) in known))
    if not np.all(sound := (low <= high) & (low < np.inf) & (high > -np.inf)):
        index = np.unravel_index(np.argmin(np.broadcast_to(sound, leaf.shape)), leaf.shape)
        low, high = (np.broadcast_to(side, leaf.shape)[index] for side in (low, high))
        place = f"[{', '.join(map(str, index))}]" if index else ""
        fault = "are crossed" if low > high else "admit no number"
        fault = "hold a NaN" if np.isnan(low) or np.isnan(high) else fault
        raise ValueError(
            f"The bounds of {name}{place} {fault}: lower is {low}, and upper is {high}. They are "
            "given as (lower, upper), with None or ±inf for no bound."
        )
    return lower, upper
