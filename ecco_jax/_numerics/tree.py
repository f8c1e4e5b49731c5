"""Pytree arithmetic that `optax.tree` lacks."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ecco_jax._numerics.devices import filled_like

PyTree = Any
_HIGHEST = jax.lax.Precision.HIGHEST

# Below this many entries, compiling and launching a reduction costs more than copying its input.
_STACK_LIMIT = 2048
# Up to this many entries are added one by one, which fuses and vectorises across a vmap batch.
_UNROLL_LIMIT = 3
# The safe range of a dtype has this fraction of its exponents, which leaves room for arithmetic.
_SAFE_EXPONENT = 0.9
# No variable's size counts as less than eps to this power, relative to the largest. So a step that
# is scaled to it keeps a third of its digits when rounded at the scale of the largest.
_MIN_SIZE_EXPONENT = 2 / 3

# A prime near 2³² over the golden ratio, as in Knuth's multiplicative hash.
_HASH_INDEX_PRIME = 2654435761
# Another large prime, for the rounds that mix high bits into low ones.
_HASH_MIX_PRIME = 2246822519
# An odd multiplier, so that consecutive seeds give unrelated numbers.
_HASH_SEED_FACTOR = 40503


def total(terms: Iterable[Array]) -> Array:
    """Add arrays without the Python zero that `sum` starts from."""
    return functools.reduce(jnp.add, terms)


def dot(a: PyTree, b: PyTree) -> Array:
    """Inner product. Unlike `vdot`, it neither flattens a sharded leaf nor loses precision."""
    return total(jax.tree.leaves(jax.tree.map(lambda u, v: jnp.sum(u * v), a, b)))


def dot_rows(rows: PyTree, vector: PyTree) -> Array:
    """The inner product of `vector` with each of `rows`, whose leaves have a leading axis."""

    def leaf(stack: Array, v: Array) -> Array:
        return jnp.tensordot(stack, v, v.ndim, precision=_HIGHEST, out_sharding=_replicated(v))

    return total(jax.tree.leaves(jax.tree.map(leaf, rows, vector)))


def gram(rows: PyTree, others: PyTree) -> Array:
    """The matrix whose entry (i, j) is the inner product of row i of `others` and j of `rows`."""

    def leaf(a: Array, b: Array) -> Array:
        axes = [list(range(1, a.ndim))] * 2
        return jnp.tensordot(a, b, axes, precision=_HIGHEST, out_sharding=_replicated(a))

    return total(jax.tree.leaves(jax.tree.map(leaf, others, rows)))


def combine_rows(weights: Array, rows: PyTree) -> PyTree:
    """The sum of `rows` with these `weights`."""
    return jax.tree.map(lambda stack: jnp.tensordot(weights, stack, 1, precision=_HIGHEST), rows)


def _replicated(array: Array) -> Any:
    """The `out_sharding` that JAX requires of a sum over the sharded axes of `array`, if any."""
    return jax.typeof(array).sharding.update(spec=()) if explicitly_sharded(array) else None


def largest(function: Callable[..., Array], *trees: PyTree) -> Array:
    """Largest entry of an elementwise, non-negative `function` of the trees."""
    leaves = jax.tree.leaves(jax.tree.map(function, *trees))
    return functools.reduce(jnp.maximum, [jnp.max(leaf) for leaf in leaves if leaf.size])


def _reduce_together(
    combine: Callable[[Array, Array], Array],
    reduce: Callable[..., Array],
    trees: tuple[PyTree, ...],
) -> list[Array]:
    def leaf(*terms: Array) -> list[Array]:
        if terms[0].size <= _UNROLL_LIMIT and not explicitly_sharded(terms):
            return [functools.reduce(combine, list(term.ravel())) for term in terms]
        if terms[0].size <= _STACK_LIMIT:
            return list(reduce(jnp.stack(terms), axis=range(1, terms[0].ndim + 1)))
        return [reduce(term) for term in terms]

    leaves = zip(*map(jax.tree.leaves, trees), strict=True)
    rows = [leaf(*terms) for terms in leaves if terms[0].size]
    return [functools.reduce(combine, column) for column in zip(*rows, strict=True)]


def sums(*trees: PyTree) -> list[Array]:
    """The sum of each of several trees of one shape. Small leaves share a kernel."""
    return _reduce_together(jnp.add, jnp.sum, trees)


def maxima(*trees: PyTree) -> list[Array]:
    """The largest entry of each of several trees of one shape. Small leaves share a kernel."""
    return _reduce_together(jnp.maximum, jnp.max, trees)


def max_abs(tree: PyTree) -> Array:
    """Infinity norm."""
    return largest(jnp.abs, tree)


def norm(vector: Array) -> Array:
    """Euclidean norm of one array. Its squares cannot overflow."""
    # XLA multiplies by 1 / top, which must not underflow.
    top = clip(jnp.max(jnp.abs(vector)), safe_min(vector.dtype), safe_max(vector.dtype))
    return top * jnp.sqrt(jnp.sum((vector / top) ** 2))


def typical_size(x: PyTree) -> tuple[PyTree, Array]:
    """A positive scale for each entry of `x`; and max|x|, or 1 if that is zero.

    An entry's scale is its absolute value, with a floor relative to max|x|. Zero says nothing about
    the scale, so such an entry gets max(max|x|, 1).
    """
    top = max_abs(x)
    unknown = jnp.maximum(top, 1)
    least = float(jnp.finfo(top.dtype).eps) ** _MIN_SIZE_EXPONENT * top
    sizes = jax.tree.map(lambda v: jnp.where(v == 0, unknown, jnp.maximum(jnp.abs(v), least)), x)
    return sizes, jnp.where(top > 0, top, 1)


def shapes(tree: PyTree) -> list[tuple[int, ...]]:
    """The shape of each leaf."""
    return [leaf.shape for leaf in jax.tree.leaves(tree)]


def dtype_of(tree: PyTree) -> jnp.dtype:
    """The dtype of a tree whose leaves all have the same one, as the solver's vectors do."""
    return jax.tree.leaves(tree)[0].dtype


def safe_max(dtype: jnp.dtype) -> float:
    """A huge number that is still some orders of magnitude from overflow."""
    return float(jnp.finfo(dtype).max) ** _SAFE_EXPONENT


def safe_min(dtype: jnp.dtype) -> float:
    """A tiny number that is still some orders of magnitude from underflow."""
    return float(jnp.finfo(dtype).tiny) ** _SAFE_EXPONENT


def where(condition: Array, a: Array | float, b: Array | float) -> Array:
    """`jnp.where`, with a Python float cast to the other side's dtype.

    With x64 enabled, `jnp.where` would put a float64 constant into a float32 program.
    """
    dtype = jnp.result_type(a, b)
    return jnp.where(condition, jnp.asarray(a, dtype), jnp.asarray(b, dtype))


def clip(value: Array, low: Array | float, high: Array | float) -> Array:
    """`jnp.clip`, with Python floats treated as in `where`. NaN becomes `low`."""
    return where(value > low, jnp.minimum(value, high), low)


def zero_nonfinite(tree: PyTree) -> PyTree:
    """`tree`, with zeros for whatever is NaN or infinite."""
    return jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), tree)


def select(condition: Array, a: PyTree, b: PyTree) -> PyTree:
    """`a` where the scalar `condition` holds, else `b`, in the dtypes of `b`."""

    def pick(u: Array, v: Array) -> Array:
        return v if u is v else jnp.where(condition, jnp.asarray(u, jnp.result_type(v)), v)

    return jax.tree.map(pick, a, b)


def strongly_typed(tree: PyTree) -> PyTree:
    """Make every leaf an array with a fixed dtype, as loop carries and checkpoints need."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), tree)


def hash_uniform(tree: PyTree, seed: Array | int) -> PyTree:
    """Deterministic pseudo-random numbers in [0, 1), shaped and sharded like `tree`.

    Each is a hash of its index. `jax.random` would cost more to compile than a small solve.
    """
    leaves, structure = jax.tree.flatten(tree)
    hashed = []
    offset = 1
    for leaf in leaves:
        index = filled_like(leaf, offset % 2**32, jnp.uint32)
        stride = 1
        sharding = jax.typeof(leaf).sharding if explicitly_sharded(leaf) else None
        for axis, length in enumerate(leaf.shape):
            iota = jax.lax.broadcasted_iota(jnp.uint32, leaf.shape, axis, out_sharding=sharding)
            index += iota * jnp.uint32(stride % 2**32)
            stride *= length
        index = (
            index * jnp.uint32(_HASH_INDEX_PRIME)
            + jnp.asarray(seed, jnp.uint32) * _HASH_SEED_FACTOR
        )
        for _ in range(2):
            index = (index ^ (index >> 15)) * jnp.uint32(_HASH_MIX_PRIME)
        # The top 24 bits, which float32 holds exactly.
        hashed.append((index >> 8).astype(leaf.dtype) / 2**24)
        offset += leaf.size
    return jax.tree.unflatten(structure, hashed)


def explicitly_sharded(tree: PyTree) -> bool:
    """Whether some leaf is split across devices along an explicit mesh axis, as its type shows."""
    specs = [jax.typeof(leaf).sharding.spec for leaf in jax.tree.leaves(tree)]
    return any(axis is not None for spec in specs for axis in spec)
