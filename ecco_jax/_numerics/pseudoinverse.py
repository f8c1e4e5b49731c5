"""The pseudoinverse of JᵀJ or of a Hessian, for covariances and for derivatives of a solution.

The matrix is first scaled to a unit diagonal, so that badly scaled variables cost no accuracy. Null
directions are left out of the inverse. A variable is *undetermined* if its component in them is
more than rounding error can explain.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ecco_jax._numerics.box import decouple_active
from ecco_jax._numerics.dense import cholesky, diagonal, matmul
from ecco_jax._numerics.devices import scan, when_rarely
from ecco_jax._numerics.normal_equations import MAX_COLUMNS
from ecco_jax._numerics.tree import where

# A singular value or eigenvalue below this many machine epsilons of the largest may be rounding.
ROUNDING = 8
# With a unit diagonal, an eigenvalue below minus this is too negative to come from rounding.
CLEARLY_NEGATIVE = 1e-3
# An eigenvalue counts as zero unless it is this many times its change between two nearby points.
_DRIFT_MARGIN = 4
# A variable whose squared component in the null space is above this is undetermined at any noise.
_MAX_NULL_COMPONENT = 0.01


class Spectrum(NamedTuple):
    """The eigendecomposition of a scaled symmetric matrix: U V diag(`values`) Vᵀ U.

    U is diag(`units`), and the eigenvectors `axes` are the columns of V.
    """

    units: Array
    values: Array
    axes: Array

    def inverse(self, null: Array) -> Array:
        """1 / `values`, or 0 in the directions that are `null`."""
        return where(null, 0.0, 1 / where(null, 1.0, self.values))


def positive_sizes(diagonal: Array, otherwise: Array | float = 1.0) -> Array:
    """|`diagonal`|, with zeros replaced by its largest entry; or by `otherwise` if all are zero."""
    sizes = jnp.abs(diagonal)
    tiny = float(jnp.finfo(diagonal.dtype).tiny)
    top = jnp.max(sizes)
    return jnp.where(sizes > tiny, sizes, where(top > tiny, top, otherwise))


def spectrum_of(hessian: Array, active: Array | None = None) -> Spectrum:
    """The spectrum of the Hessian at a minimum, with unit curvature for the `active` variables.

    Scaling to a unit diagonal would magnify a diagonal entry that is only noise, and leave the
    matrix clearly indefinite. If that happens, all variables get the same scale instead.
    """

    def scaled(units: Array) -> Array:
        return decouple_active(active, hessian / units[:, None] / units[None])

    entries = jnp.diagonal(hessian)
    units = jnp.sqrt(positive_sizes(entries))
    # A negative diagonal entry scales to -1. Adding 2 there keeps it alone from failing the test.
    margin = CLEARLY_NEGATIVE + 2 * (entries < 0).astype(entries.dtype)
    _, nearly_definite = cholesky(scaled(units) + diagonal(margin))
    units = jnp.where(nearly_definite, units, jnp.max(units))
    values, axes = jnp.linalg.eigh(scaled(units))
    return Spectrum(units=units, values=values, axes=axes)


class Pseudoinverse(NamedTuple):
    """The inverse is `root @ root.T`. Its entries for `undetermined` variables are meaningless.

    The `nullity` counts the null directions among the free variables.
    """

    root: Array
    undetermined: Array
    nullity: Array


def of_jacobian(jacobian: Array, active: Array, eps: float) -> Pseudoinverse:
    """The pseudoinverse of JᵀJ, without forming it. The `active` columns of J must be zero."""
    # The norms of the columns, found in two stages so that no square overflows.
    top = jnp.max(jnp.abs(jacobian), axis=0)
    top = where(top > 0, top, 1.0)
    norms = jnp.sqrt(jnp.sum(jnp.square(jacobian / top[None]), axis=0))
    units = top * where(norms > 0, norms, 1.0)
    # An extra row for each active variable keeps it out of the null space.
    stacked = jnp.concatenate([jacobian / units[None], diagonal(active.astype(units.dtype))])

    def by_svd(_: object) -> Pseudoinverse:
        _, values, axes = jnp.linalg.svd(jnp.linalg.qr(stacked, mode="r"))
        noise = ROUNDING * eps * values[0]
        null = values <= noise
        root = jnp.where(null, 0, axes.T / where(null, 1.0, values)[None])
        undetermined = _undetermined(jnp.where(null, axes.T, 0), noise * root, active)
        return Pseudoinverse(
            _unscaled(root, units, active), undetermined, null.sum(dtype=jnp.int32)
        )

    if active.size > MAX_COLUMNS:
        return by_svd(None)
    # In a batch of small fits, calls to LAPACK would take as long as the fits themselves. So the
    # SVD runs only if Gram-Schmidt cannot show that J has full rank.
    root = _gram_schmidt(stacked.T).T
    full_rank = jnp.sum(jnp.abs(root)) * (active.size * ROUNDING * eps) < 1
    result = Pseudoinverse(_unscaled(root, units, active), active & False, nullity=jnp.int32(0))
    return when_rarely(~full_rank, by_svd, result)


def _gram_schmidt(rows: Array) -> Array:
    """The matrix T for which `T @ rows` has orthonormal rows, by modified Gram-Schmidt."""
    size, length = rows.shape

    def sweep(table: Array, k: Array) -> tuple[Array, Array]:
        row = jax.lax.dynamic_index_in_dim(table, k, keepdims=False)
        row = row * jax.lax.rsqrt(jnp.sum(jnp.square(row[:length])))
        return table - matmul(table[:, :length], row[:length])[:, None] * row[None], row[length:]

    table = jnp.concatenate([rows, diagonal(jnp.ones(size, rows.dtype))], axis=1)
    return scan(sweep, table, jnp.arange(size, dtype=jnp.int32))[1]


def of_hessian(hessian: Array, nearer: Array, active: Array, eps: float) -> Pseudoinverse:
    """The pseudoinverse of `hessian`, given the Hessian at a point `nearer` to the minimiser.

    A direction that is null at the minimiser has some curvature near it. That shows as an
    eigenvalue which differs greatly between the two points, so those count as zero too.
    """
    units, values, axes = spectrum = spectrum_of(hessian, active)
    difference = decouple_active(active, (nearer - hessian) / units[:, None] / units[None], 0.0)
    drift = matmul(difference, axes)
    rounding = ROUNDING * eps * jnp.max(jnp.abs(values))
    null = values <= rounding + _DRIFT_MARGIN * jnp.abs(jnp.sum(axes * drift, axis=0))
    noise = rounding + _DRIFT_MARGIN * jnp.max(jnp.where(null, jnp.abs(drift), 0))
    inverse = spectrum.inverse(null)[None]
    return Pseudoinverse(
        root=_unscaled(axes * jnp.sqrt(inverse), units, active),
        undetermined=_undetermined(jnp.where(null, axes, 0), noise * inverse * axes, active),
        nullity=null.sum(dtype=jnp.int32),
    )


def _unscaled(root: Array, units: Array, active: Array) -> Array:
    """`root` in the variables' own units, with zero rows for the `active` ones."""
    return jnp.where(active[:, None], 0, root / units[:, None])


def _undetermined(null_vectors: Array, error: Array, active: Array) -> Array:
    """Which rows of `null_vectors` are larger than those of `error`, which noise could produce."""
    component, noise = (jnp.sum(jnp.square(each), axis=1) for each in (null_vectors, error))
    return (component > jnp.minimum(noise, _MAX_NULL_COMPONENT)) & ~active


@jax.custom_jvp
def with_inverse_derivative(inverse: Array, matrix: Array) -> Array:
    """`inverse` unchanged, but differentiated as the inverse of `matrix`: -A⁻¹ dA A⁻¹."""
    return inverse


@with_inverse_derivative.defjvp
def _following_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    inverse = with_inverse_derivative(*primals)
    return inverse, -matmul(inverse, matmul(tangents[1], inverse))
