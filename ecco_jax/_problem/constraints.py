"""The objective and the constraints as one function, so that they are traced and cached as one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ecco_jax import _format
from ecco_jax._numerics.settings import pytree_class
from ecco_jax._numerics.tree import PyTree
from ecco_jax._problem.partition import is_numeric

_MEANING = {"equalities": "h(x, *args) == 0", "inequalities": "c(x, *args) >= 0"}


@_format.stored_as(_format.Multipliers)
class Multipliers(NamedTuple):
    """The Lagrange multipliers λ and μ, as pytrees like the values of the constraints h and c.

    In each variable that is not on a bound, ∇f = Σ λ ∇h + Σ μ ∇c, with μ ≥ 0. So each is the rate
    at which the least f would rise if its constraint asked for more than 0.
    """

    equalities: PyTree
    inequalities: PyTree


class WithConstraints(NamedTuple):
    """What `Constrained` returns: the `output` of fun, and the values of (h, c)."""

    output: Any
    constraints: tuple[PyTree, PyTree]


@pytree_class
class Constrained:
    """`fun` with its constraints, either of which may be None. Like them, it may hold arrays."""

    fun: Callable[..., Any]
    equalities: Callable[..., Any] | None
    inequalities: Callable[..., Any] | None

    def __post_init__(self) -> None:
        for name, meaning in _MEANING.items():
            if (given := getattr(self, name)) is not None and not callable(given):
                raise TypeError(
                    f"{name} must be one function, for {meaning}; got {given!r:.60}. For several "
                    "constraints, let it return an array, a tuple or a dict of them."
                )

    def __call__(self, x: PyTree, *args: Any) -> WithConstraints:
        h, c = (_checked(name, getattr(self, name), x, args) for name in _MEANING)
        return WithConstraints(output=self.fun(x, *args), constraints=(h, c))


def _checked(name: str, function: Callable[..., Any] | None, x: PyTree, args: Any) -> PyTree:
    if function is None:
        return None
    try:
        values = function(x, *args)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"JAX cannot trace {name}, because it passes x to NumPy. Write it with jax.numpy."
        ) from error
    except TypeError as error:
        error.add_note(f"{name} is called with the same x and args as fun: {name}(x, *args).")
        raise
    if values is None:
        raise TypeError(f"{name} returned None. It must return the values for {_MEANING[name]}.")

    def leaf(path: Any, value: Any) -> Array:
        dtype = jnp.result_type(value) if is_numeric(value) else None
        kind = jnp.inexact if name == "equalities" else jnp.floating
        if dtype is None or not jnp.issubdtype(dtype, kind):
            found = f"is {value!r:.60}" if dtype is None else f"has dtype {dtype}"
            raise TypeError(
                f"{name}(x){jax.tree_util.keystr(path)} {found}, but it must be a floating-point "
                f"array, and real for an inequality. For {_MEANING[name]}, return the difference "
                "of the two sides, and not their comparison."
            )
        return jnp.asarray(value)

    return jax.tree.map_with_path(leaf, values)
