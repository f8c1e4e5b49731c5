"""The function being minimised, as the solver sees it: `Objective`, which gives a `Point`."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ecco_jax import _format
from ecco_jax._numerics import dense
from ecco_jax._numerics.box import Box, zeroed
from ecco_jax._numerics.tree import PyTree, dot
from ecco_jax._problem.structure import Structure

# Stands for no limit on steps or evaluations. They are counted in int32, and this is its maximum.
UNLIMITED = 2**31 - 1


@_format.stored_as(_format.Point)
class Point(NamedTuple):
    """A position `x` with the objective's `value`, `grad` and `aux` there.

    In a solve with bounds, `grad` is the projected gradient, and `aux` is a `BoundMultipliers`.
    """

    x: PyTree
    value: Array
    grad: PyTree
    aux: PyTree = None


class BoundMultipliers(NamedTuple):
    """The signed Lagrange multipliers of the bounds, beside the objective's own `aux`.

    They are what the projection removes: the gradient on the active set, and zero elsewhere.
    """

    multipliers: PyTree
    aux: PyTree


def unprojected(point: Point) -> Point:
    """The point with the objective's own gradient and aux. It undoes `Objective.projected`."""
    if not isinstance(point.aux, BoundMultipliers):
        return point
    grad = jax.tree.map(jnp.add, point.grad, point.aux.multipliers)
    return point._replace(grad=grad, aux=point.aux.aux)


def full_gradient(point: Point) -> PyTree:
    """The unprojected gradient, with each multiplier clipped so that its square is finite.

    A multiplier can be infinite, as that of √x is at the bound x = 0.
    """
    if not isinstance(point.aux, BoundMultipliers):
        return point.grad

    def leaf(grad: Array, multiplier: Array) -> Array:
        limit = float(jnp.finfo(grad.dtype).max) ** 0.5
        return grad + jnp.maximum(jnp.minimum(multiplier, limit), -limit)

    return jax.tree.map(leaf, point.grad, point.aux.multipliers)


class Precision(NamedTuple):
    """The machine epsilon of the objective's value, and of each leaf of x."""

    value: float
    x: PyTree

    def rounding(self, point: Point) -> PyTree:
        """For each variable, how much rounding it can change f at `point`: eps |g x|."""
        return jax.tree.map(lambda g, x, eps: eps * jnp.abs(g * x), point.grad, point.x, self.x)


class LinearTerm(NamedTuple):
    """The linear term `strength` · `gradient`ᵀ(x - `origin`), to be added to f.

    In the circuit that is a constant current source. Source stepping uses it for its homotopy, and
    the Optax bridge to make the gradient of f agree with the one that it was given.
    """

    gradient: PyTree
    origin: PyTree
    strength: Array | int = 1

    def added_to(self, point: Point) -> Point:
        """The point of f plus this term."""
        term = self.strength * dot(self.gradient, optax.tree.sub(point.x, self.origin))
        # At zero strength f must be unchanged, even if the dot product overflows.
        value = point.value + jnp.where(self.strength == 0, 0, term).astype(point.value.dtype)
        grad = optax.tree.add_scale(point.grad, self.strength, self.gradient)
        return point._replace(value=value, grad=grad)

    def taken_from(self, point: Point) -> Point:
        """The inverse of `added_to`."""
        return self._replace(strength=-self.strength).added_to(point)


class Objective:
    """Evaluates f and its derivatives on working vectors, and counts the work.

    A working vector is a pytree of real arrays of one dtype; see `layout`.

    `evaluate` and `hvp` add to the counts as they are traced, so they must not be called inside a
    `lax` loop or branch of a control, an integrator or a stepper. There, use `at`, `linearize` and
    `hessian`, which do not count; carry the total out of the loop; and pass it to `charge`.

    The counts are the only mutable state. They cannot be return values instead, because a user's
    control or integrator calls `evaluate` and returns only a point or a state.

    Attributes:
        twice_differentiable: Tells whether JAX can form Hessian-vector products.
        structure: The squares and the sparsity in f's jaxpr, or None if f has no jaxpr.
        origin: The `Problem` that it was made from, and its constants; or None.
        source: The gradient of the `LinearTerm` that has been added to f, or None.
        box: The bounds, or None.
        evaluations: The count of evaluations of the value and gradient.
        products: The count of Hessian-vector products.
        allowance: How many more of both `max_evals` allows, for a step that can do more or less.
    """

    def __init__(
        self,
        evaluate: Callable[[PyTree], Point],
        linearize: Callable[[PyTree], Callable[[PyTree], PyTree]],
        precision: Precision,
        twice_differentiable: Callable[[], bool],
        structure: Structure | None = None,
        origin: Any = None,
    ) -> None:
        self._evaluate = evaluate
        self._linearize = linearize
        self.precision = precision
        self.twice_differentiable = twice_differentiable
        self.structure = structure
        self.origin = origin
        self.source: PyTree = None
        self.box: Box | None = None
        self.evaluations: Array | int = 0
        self.products: Array | int = 0
        self.allowance: Array | int = UNLIMITED

    def evaluate(self, x: PyTree) -> Point:
        """The value and gradient at `x`, once it is clipped and rounded to the user's dtypes."""
        self.charge(evaluations=1)
        return self.at(x)

    def at(self, x: PyTree) -> Point:
        """`evaluate`, without counting."""
        if self.box is None:
            return self._evaluate(x)
        point = self.projected(self._evaluate(self.box.confine(x)))
        # f never sees a NaN in x, but the caller must, so that it rejects the step.
        x = jax.tree.map(lambda given, used: jnp.where(jnp.isnan(given), given, used), x, point.x)
        return point._replace(x=x)

    def hvp(self, x: PyTree, vector: PyTree) -> PyTree:
        """One Hessian-vector product."""
        self.charge(products=1)
        return self._linearize(x)(vector)

    def linearize(self, x: PyTree) -> Callable[[PyTree], PyTree]:
        """The map from v to H v at `x`. Not counted. It raises unless `twice_differentiable`."""
        return self._linearize(x)

    def hessian(self, x: PyTree) -> Array:
        """The dense Hessian, in the order of `ravel_pytree(x)`. Not counted; it is n products."""
        return dense.matrix_of(self._linearize(x), x)

    def charge(self, evaluations: Array | int = 0, products: Array | int = 0) -> None:
        """Add to the counts of evaluations and Hessian-vector products."""
        self.evaluations += evaluations
        self.products += products

    def held(self, point: Point) -> PyTree | None:
        """The active set at `point`, as a mask over the variables. None if there are no bounds."""
        return None if self.box is None else self.box.active(point.x, point.grad)

    def projected(self, point: Point) -> Point:
        """`point` with the projected gradient, and with the bound multipliers in its aux."""
        if self.box is None:
            return point
        active = self.held(point)
        multipliers = zeroed(jax.tree.map(jnp.logical_not, active), point.grad)
        aux = BoundMultipliers(multipliers, point.aux)
        return point._replace(grad=zeroed(active, point.grad), aux=aux)

    def moved(self, x: PyTree, step: PyTree) -> PyTree:
        """x + `step`, projected onto the bounds."""
        return jax.tree.map(jnp.add, x, step) if self.box is None else self.box.moved(x, step)

    def with_fresh_counts(self, allowance: Array | int = UNLIMITED) -> "Objective":
        """A copy with its counts at zero. Each loop body or branch that counts needs its own."""
        fresh = copy.copy(self)
        fresh.evaluations = fresh.products = 0
        fresh.allowance = allowance
        return fresh

    def without_products(self) -> "Objective":
        """A copy that reports having no second derivative."""
        other = copy.copy(self)
        other.twice_differentiable = lambda: False
        return other

    def with_bounds(self, box: Box | None) -> "Objective":
        """A copy with these bounds, less any that no number satisfies."""
        bounded = self.with_fresh_counts()
        bounded.box = None if box is None else box.without_invalid()
        return bounded

    def plus_linear(self, source: LinearTerm) -> "Objective":
        """f plus the linear term `source`."""
        driven = self.with_fresh_counts()
        driven._evaluate = lambda x: source.added_to(self._evaluate(x))
        driven.source = optax.tree.scale(source.strength, source.gradient)
        return driven

    def flattened(
        self, join: Callable[[PyTree], Array], split: Callable[[Array], PyTree]
    ) -> "Objective":
        """f, without bounds, as a function of the flat vectors that `join` makes."""

        def evaluate(x: Array) -> Point:
            point = self._evaluate(split(x))
            return point._replace(x=x, grad=join(point.grad))

        def linearize(x: Array) -> Callable[[Array], Array]:
            hvp = self._linearize(split(x))
            return lambda vector: join(hvp(split(vector)))

        return Objective(
            evaluate=evaluate,
            linearize=linearize,
            precision=self.precision._replace(x=max(jax.tree.leaves(self.precision.x))),
            twice_differentiable=self.twice_differentiable,
            structure=self.structure and self.structure.flattened(split),
        )
