"""The objective of `least_squares`: half the sum of squares, or a robust loss of the residuals.

The losses ρ(z) are SciPy's, with z = (r / scale)². Each is computed as the square of r √(ρ(z) / z).
It is then recognised as a sum of squares like any other, and gets Gauss-Newton steps, whose
curvature is never negative.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ecco_jax._numerics.settings import STATIC, pytree_class
from ecco_jax._numerics.tree import PyTree, total, where
from ecco_jax._problem.partition import is_numeric


class Loss(NamedTuple):
    """Two functions of z: `ratio` is ρ / z, and `weight` is ρ'."""

    ratio: Callable[[Array], Array]
    weight: Callable[[Array], Array]


def _over_z(rho: Callable[[Array], Array], taylor: list[float]) -> Callable[[Array], Array]:
    """ρ(z) / z. Near 0 its derivatives would lose their digits, so its `taylor` series is used."""

    def ratio(z: Array) -> Array:
        near_zero = z < float(jnp.finfo(z.dtype).eps) ** (1 / len(taylor))
        # Each branch gets a safe argument where it is unused, to keep NaN out of the gradient.
        small, large = where(near_zero, z, 0.0), where(near_zero, 1.0, z)
        series = jnp.zeros_like(z)
        for coefficient in reversed(taylor):
            series = series * small + coefficient
        return jnp.where(near_zero, series, rho(large) / large)

    return ratio


def _huber_weight(z: Array) -> Array:
    return jax.lax.rsqrt(where(z > 1, z, 1.0))


def _huber_ratio(z: Array) -> Array:
    weight = _huber_weight(z)
    return weight * (2 - weight)


LOSSES = {
    "linear": Loss(ratio=jnp.ones_like, weight=jnp.ones_like),
    "soft_l1": Loss(
        ratio=lambda z: 2 / (1 + jnp.sqrt(1 + z)),
        weight=lambda z: jax.lax.rsqrt(1 + z),
    ),
    "huber": Loss(ratio=_huber_ratio, weight=_huber_weight),
    "cauchy": Loss(
        ratio=_over_z(jnp.log1p, taylor=[1, -1 / 2, 1 / 3, -1 / 4]),
        weight=lambda z: 1 / (1 + z),
    ),
    "arctan": Loss(
        ratio=_over_z(jnp.arctan, taylor=[1, 0, -1 / 3, 0]),
        weight=lambda z: 1 / (1 + z * z),
    ),
}


class RootAux(NamedTuple):
    """For `root`: the real `residuals`, the size that counts as `zero`, and the user's `aux`."""

    residuals: Array
    zero: Array
    aux: PyTree


@pytree_class
class LeastSquaresCost:
    """The function f that `least_squares` minimises. `scale` is None for the linear loss.

    It is a pytree and not a closure, so that calls with the same `residual` share one compilation.
    `root` gives it a `zero`, and it then returns a `RootAux` beside f.
    """

    residual: Callable[..., Any]
    scale: Any
    loss: str = dataclasses.field(metadata=STATIC)
    has_aux: bool = dataclasses.field(metadata=STATIC)
    zero: Any = None
    absolute_sigma: bool = dataclasses.field(default=False, metadata=STATIC)

    def __call__(self, x: PyTree, *args: Any) -> Any:
        residuals, aux = self.residuals(x, args)
        value = self._value(residuals)
        if self.zero is not None:
            return value, RootAux(residuals=real_vector(residuals), zero=self.zero, aux=aux)
        return (value, aux) if self.has_aux else value

    def weights(self, residuals: list[Array], shift: Array | float = 0.0) -> Array:
        """ρ' for each entry of `real_vector(residuals)`, if that alone were moved by `shift`."""
        weights = []
        for leaf in residuals:
            parts = _real_parts(leaf)
            for k, part in enumerate(parts):
                moved = [part + jnp.asarray(shift, part.dtype), *parts[:k], *parts[k + 1 :]]
                z = part if self.scale is None else total(map(self._z, moved))
                weights.append(LOSSES[self.loss].weight(z))
        return real_vector(weights)

    def residuals(self, x: PyTree, args: tuple[Any, ...]) -> tuple[list[Array], PyTree]:
        """The leaves of the user's residuals, checked; and their aux."""
        output = self.residual(x, *args)
        if self.has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
            raise TypeError("With has_aux=True, residual must return a pair (residuals, aux).")
        residuals, aux = output if self.has_aux else (output, None)
        leaves = [_as_residual(path, leaf) for path, leaf in jax.tree.leaves_with_path(residuals)]
        if not any(leaf.size for leaf in leaves):
            raise ValueError("residual returned no numbers, so there is nothing to minimise.")
        return leaves, aux

    def _z(self, leaf: Array) -> Array:
        scale = jnp.asarray(self.scale, leaf.real.dtype)
        return total(jnp.square(part / scale) for part in _real_parts(leaf))

    def _value(self, residuals: list[Array]) -> Array:
        to_square = []
        for leaf in residuals:
            parts = _real_parts(leaf)
            if self.scale is not None:
                factor = jnp.sqrt(LOSSES[self.loss].ratio(self._z(leaf)))
                parts = [factor * part for part in parts]
            to_square += parts
        return total(jnp.sum(jnp.square(part)) for part in to_square) / 2


def real_vector(residuals: list[Array]) -> Array:
    """The real and imaginary parts of all the leaves, joined."""
    return jnp.concatenate([part.ravel() for leaf in residuals for part in _real_parts(leaf)])


def _real_parts(leaf: Array) -> list[Array]:
    return [leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf]


def _as_residual(path: Any, leaf: Any) -> Array:
    if not is_numeric(leaf) or not jnp.issubdtype(jnp.result_type(leaf), jnp.inexact):
        found = f"has dtype {jnp.result_type(leaf)}" if is_numeric(leaf) else f"is {leaf!r:.60}"
        raise TypeError(
            f"residual(x){jax.tree_util.keystr(path)} {found}; only floating-point arrays can "
            "be residuals. To return something else beside them, pass has_aux=True."
        )
    # In half precision the squares would overflow long before the residuals do.
    return jnp.asarray(leaf, jnp.promote_types(jnp.result_type(leaf), jnp.float32))
