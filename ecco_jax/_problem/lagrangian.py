"""A constrained problem as the solver sees it: f and a vector of constraints c, of one flat x.

The equalities come first in c. The Lagrangian is L = f - yᵀc, for the multipliers y.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from ecco_jax._numerics import dense, kkt
from ecco_jax._numerics.devices import vary, varying_axes
from ecco_jax._numerics.matrices import DenseMatrix, Matrix, SparseMatrix
from ecco_jax._numerics.sparse.choice import TooLarge
from ecco_jax._numerics.tree import PyTree, explicitly_sharded
from ecco_jax._problem.constraints import Multipliers
from ecco_jax._problem.layout import Layout
from ecco_jax._problem.objective import Point
from ecco_jax._problem.partition import filled
from ecco_jax._problem.problem import Problem
from ecco_jax._problem.reading.constraint_sparsity import ConstraintSparsity
from ecco_jax._problem.reading.program import NoStructure
from ecco_jax._problem.tracing import can_lower
from ecco_jax._unstable import Piece, falls_back

# Up to this many variables a dense step costs less than the call of a sparse solver on the host.
_ALWAYS_DENSE = 100
# A sparse factorisation takes about this many times as long as a dense one, for each product.
_SPARSE_SLOWNESS = 10
# The Newton system is formed in float64.
_ITEM_BYTES = 8


class Lagrangian:
    """The functions of a constrained `problem` at these `constants`, for working vectors like `x`.

    Attributes:
        size: The length of the flat x.
        is_inequality: For each entry of c.
        eps: The machine epsilon of the least precise among x, f and c.
        sparsity: The patterns of J and H, or the reason why they are taken as dense.
    """

    def __init__(
        self, problem: Problem, x: PyTree, constants: list[Any], memory_limit: int
    ) -> None:
        if explicitly_sharded(x):
            raise ValueError(
                "With constraints, each device needs all of x, but this x is split along an "
                "Explicit mesh axis. Replicate it with jax.sharding.reshard, or use an Auto axis."
            )
        self._problem, self._constants = problem, constants
        flat, self.split = ravel_pytree(x)
        self.size = flat.size
        self._shapes = jax.eval_shape(problem.with_constraints, x, constants)[1]
        equalities, inequalities = (_real_size(shapes) for shapes in self._shapes)
        # Constraints with no entries are stood in for by 1 >= 0.
        self.is_inequality = np.arange(max(equalities + inequalities, 1)) >= equalities
        dtypes = [leaf.dtype for leaf in jax.tree.leaves(self._shapes)] + [problem.value_dtype]
        epsilons = [float(jnp.finfo(dtype).eps) for dtype in dtypes]
        self.eps = max(*epsilons, *jax.tree.leaves(problem.layout.eps))
        self._check_derivatives(flat)
        self.sparsity = self._find_sparsity(flat, memory_limit)

    def _check_derivatives(self, x: Array) -> None:
        def products(x: Array) -> Any:
            def gradient(x: Array) -> tuple[Array, Array]:
                outputs, vjp = jax.vjp(self.outputs, x)
                return vjp(outputs)[0], outputs[1]

            return jax.vmap(jax.linearize(gradient, x)[1])(jnp.stack([x, x]))

        if not can_lower(products, x):
            raise TypeError(
                "Constraints need second derivatives, and JAX cannot differentiate fun, equalities "
                "and inequalities twice. Give a callback or a custom_vjp a jax.custom_jvp."
            )

    def _find_sparsity(self, x: Array, memory_limit: int) -> ConstraintSparsity | str:
        n, m = self.size, len(self.is_inequality)
        found: ConstraintSparsity | str = "a dense step is as cheap at this size"
        needed = _ITEM_BYTES * n * (n + m)
        if self._problem.forward_only:
            found = "sparsity detection needs reverse mode, which the functions do not have"
        elif n > _ALWAYS_DENSE or needed > memory_limit:
            cache = self._problem.structure_cache
            if memory_limit not in cache.constraints:
                # The cache outlives this trace, so it may hold none of its tracers.
                bare = self._problem.without_constants()
                outputs = functools.partial(_with_known, bare, self.split, cache.concrete)
                cache.constraints[memory_limit] = _detect(outputs, x, self._traced, memory_limit)
            found = cache.constraints[memory_limit]
        if needed > memory_limit and isinstance(found, str):
            raise ValueError(
                f"Constraints need a matrix, and a dense one for {n:,} variables and {m:,} "
                f"constraints takes {needed:,} bytes, over the memory_limit of "
                f"{memory_limit:,}. It is not factored as a sparse one because {found}. Raise "
                "the limit with method=ecco_jax.methods.auto(memory_limit=...), or give a sum "
                "over many variables a variable and an equality of its own."
            )
        if needed > memory_limit or isinstance(found, str):
            return found
        full = _SPARSE_SLOWNESS * found.solve.fill.flops > n * n * (n / 6 + m)
        return "its sparse factor would be nearly full" if full else found

    @property
    def _traced(self) -> list[Any]:
        return self._problem.traced_constants(self._constants)

    @property
    def products(self) -> int:
        """The Hessian-vector products that `hessian` takes."""
        return self.size if isinstance(self.sparsity, str) else self.sparsity.hessian_products

    def outputs(self, x: Array, constants: list[Any] | None = None) -> tuple[Array, Array]:
        """f and c, by default at its own constants."""
        constants = self._constants if constants is None else constants
        return _outputs(self._problem, self.split, x, constants)

    def evaluate(self, x: Array) -> tuple[Point, Array]:
        """The point of f, and c, once `x` is rounded to the user's dtypes."""

        def value(x: Array) -> tuple[Array, tuple[Array, PyTree]]:
            value, constraints, aux = self._problem.with_constraints(self.split(x), self._constants)
            return value, (flat_rows(constraints, x.dtype), aux)

        x = ravel_pytree(self._problem.layout.rounded(self.split(x)))[0]
        (f, (c, aux)), grad = jax.value_and_grad(value, has_aux=True)(x)
        return Point(x=x, value=f, grad=grad, aux=aux), c

    def gradient(self, x: Array, weight: Array, y: Array, constants: Any = None) -> Array:
        """The gradient of `weight` f - yᵀc."""
        vjp = jax.vjp(lambda x: self.outputs(x, constants), x)[1]
        return vjp(vary((weight, -y), varying_axes(x)))[0]

    def jacobian(self, x: Array) -> Matrix:
        """J, the Jacobian of c."""
        if not isinstance(self.sparsity, str):
            return self.sparsity.jacobian(x, self._traced)
        product = jax.linearize(lambda x: self.outputs(x)[1], x)[1]
        return DenseMatrix(dense.matrix_of(product, x).T)

    def hessian(self, x: Array, weight: Array, y: Array) -> Matrix:
        """H, the Hessian of `weight` f - yᵀc."""
        if not isinstance(self.sparsity, str):
            return self.sparsity.hessian(x, self._traced, (weight, -y))
        product = jax.linearize(lambda x: self.gradient(x, weight, y), x)[1]
        return DenseMatrix(dense.matrix_of(product, x))

    def zero_hessian(self, x: Array) -> Matrix:
        """A matrix of zeros in the form of H."""
        if isinstance(self.sparsity, str):
            return DenseMatrix(jnp.zeros_like(x, shape=(self.size, self.size)))
        pattern = self.sparsity.hessian_pattern
        return SparseMatrix(jnp.zeros_like(x, shape=pattern.rows.shape), pattern)

    def solve(self, system: kkt.KKT, rhs: Array) -> tuple[Array, Array]:
        """The solution of a Newton system, and whether its inertia is right."""
        solve = kkt.solve_dense if isinstance(self.sparsity, str) else self.sparsity.solve
        return solve(system, rhs)

    def multipliers(self, y: Array) -> Multipliers:
        """`y` in the structures and dtypes of the user's constraints."""
        leaves, structure = jax.tree.flatten(self._shapes)
        pieces = jnp.split(y, np.cumsum([_real_size(leaf) for leaf in leaves], dtype=int))
        shaped = [
            piece.reshape(*leaf.shape, *[2] * jnp.iscomplexobj(leaf))
            for piece, leaf in zip(pieces, leaves, strict=False)
        ]
        return Multipliers(*Layout(self._shapes).to_user(jax.tree.unflatten(structure, shaped)))


def _real_size(tree: PyTree) -> int:
    return sum(leaf.size * (1 + jnp.iscomplexobj(leaf)) for leaf in jax.tree.leaves(tree))


def flat_rows(constraints: PyTree, dtype: Any) -> Array:
    """The values of the constraints, or their multipliers, as one real vector."""
    working = Layout(constraints).to_working(constraints)
    leaves = [leaf.ravel().astype(dtype) for leaf in jax.tree.leaves(working) if leaf.size]
    return jnp.concatenate(leaves or [jnp.ones(1, dtype)])


def _outputs(
    problem: Problem, split: Callable[[Array], PyTree], x: Array, constants: list[Any]
) -> tuple[Array, Array]:
    value, constraints, _ = problem.with_constraints(split(x), constants)
    return value.astype(x.dtype), flat_rows(constraints, x.dtype)


def _with_known(
    problem: Problem, split: Callable[[Array], PyTree], known: list[Any], x: Array, traced: Any
) -> tuple[Array, Array]:
    return _outputs(problem, split, x, filled(known, traced))


@falls_back(Piece.STRUCTURE, to=lambda *_: "the jaxpr is not understood on this release of JAX")
def _detect(*arguments: Any) -> ConstraintSparsity | str:
    try:
        return ConstraintSparsity(*arguments)
    except (NoStructure, TooLarge) as error:
        return str(error)
