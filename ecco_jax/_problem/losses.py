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

# The floor that SciPy puts under a residual's curvature. An outlier's may be zero or negative, and
# with this weight it has next to no effect on the covariance.
_MIN_CURVATURE = 2.0**-52


class Loss(NamedTuple):
    """Two functions of z: `ratio` is ρ / z, and `curvature` is ρ' + 2 z ρ''."""

    ratio: Callable[[Array], Array]
    curvature: Callable[[Array], Array]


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


def _huber_ratio(z: Array) -> Array:
    inverse_root = jax.lax.rsqrt(where(z > 1, z, 1.0))
    return inverse_root * (2 - inverse_root)


LOSSES = {
    "linear": Loss(ratio=jnp.ones_like, curvature=jnp.ones_like),
    "soft_l1": Loss(
        ratio=lambda z: 2 / (1 + jnp.sqrt(1 + z)),
        curvature=lambda z: jax.lax.rsqrt(1 + z) ** 3,
    ),
    "huber": Loss(ratio=_huber_ratio, curvature=lambda z: (z <= 1).astype(z.dtype)),
    "cauchy": Loss(
        ratio=_over_z(jnp.log1p, taylor=[1, -1 / 2, 1 / 3, -1 / 4]),
        curvature=lambda z: (1 - z) / (1 + z) / (1 + z),
    ),
    "arctan": Loss(
        ratio=_over_z(jnp.arctan, taylor=[1, 0, -1 / 3, 0]),
        curvature=lambda z: (4 / (1 + z * z) - 3) / (1 + z * z),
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

    def __call__(self, x: PyTree, *args: Any) -> Any:
        residuals, aux = self._residuals(x, args)
        value = self._value(residuals)
        if self.zero is not None:
            parts = [part.ravel() for leaf in residuals for part in _real_parts(leaf)]
            return value, RootAux(residuals=jnp.concatenate(parts), zero=self.zero, aux=aux)
        return (value, aux) if self.has_aux else value

    def with_residuals(self, x: PyTree, *args: Any) -> tuple[Array, tuple[Array, Array]]:
        """f, with an aux of two vectors: the real residuals, and the curvature of f in each."""
        residuals, _ = self._residuals(x, args)
        parts, curvatures = [], []
        for leaf in residuals:
            curvature = jnp.ones_like(leaf.real)
            if self.scale is not None:
                curvature = jnp.maximum(LOSSES[self.loss].curvature(self._z(leaf)), _MIN_CURVATURE)
            for part in _real_parts(leaf):
                parts.append(part.ravel())
                curvatures.append(curvature.ravel())
        return self._value(residuals), (jnp.concatenate(parts), jnp.concatenate(curvatures))

    def _residuals(self, x: PyTree, args: tuple[Any, ...]) -> tuple[list[Array], PyTree]:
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
