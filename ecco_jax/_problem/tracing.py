"""Makes an `Objective` of the user's traced function."""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from ecco_jax._numerics.devices import vary
from ecco_jax._numerics.tree import PyTree
from ecco_jax._problem import forward
from ecco_jax._problem.layout import Layout
from ecco_jax._problem.objective import Objective, Point, Precision
from ecco_jax._problem.partition import filled
from ecco_jax._problem.structure import Reading, Structure
from ecco_jax._problem.traced import NO_RULE, Mode, Traced, can_lower, trace


class Problem:
    """`fun` as a program over working vectors.

    `constants` holds every array that `fun` reads besides x, whether it came through `args` or a
    closure, so that a solve can be differentiated in them. `call` and `gradient` can be
    differentiated in either mode, even if `fun` is `forward_only`.
    """

    def __init__(self, fun: Callable[[PyTree], Any], x: PyTree, has_aux: bool = False) -> None:
        self._adopt(*trace(lambda x, _: fun(x), x, [], has_aux), x)

    @classmethod
    def of(
        cls, traced: Traced, constants: list[Any], x: PyTree, inert: Sequence[bool] = ()
    ) -> "Problem":
        """The problem of a program that is at hand. No derivative is taken in `inert` constants."""
        traced.find_mode(jax.tree.leaves(x), constants)
        problem = cls.__new__(cls)
        problem._adopt(traced, constants, x, inert)
        return problem

    def _adopt(
        self, traced: Traced, constants: list[Any], x: PyTree, inert: Sequence[bool] = ()
    ) -> None:
        self.layout, self.constants, self.value_dtype = Layout(x), constants, traced.value_dtype
        self.wide_dtype = max(self.layout.dtype, self.value_dtype, key=lambda dtype: dtype.itemsize)
        self._traced, self._inert = traced, {place for place, flag in enumerate(inert) if flag}
        self._twice: bool | None = None
        # For each constant, its value if `along` has left it out of the lists that are passed.
        self._held: list[Any] = [None] * len(constants)
        call = self.bare()._call
        self.reading = Reading(lambda x, constants: call(x, constants)[0], constants)

    @property
    def forward_only(self) -> bool:
        """Whether `fun` lacks reverse mode. It is known from `of`, or once a gradient is needed."""
        return self._traced.mode is Mode.FORWARD

    def _find_mode(self, vector: PyTree, constants: list[Array]) -> None:
        if self._traced.mode is None:
            leaves = jax.tree.leaves(self.layout.to_user(vector))
            self._traced.find_mode(leaves, self._all(constants))

    def start(self, x0: PyTree) -> PyTree:
        """The working vector that a solve from `x0` begins at."""
        return vary(self.layout.to_working(x0), self._traced.axes)

    def bare(self) -> "Problem":
        """The problem without its constants, for a derivative rule: that outlives their trace."""
        problem = copy.copy(self)
        problem.constants, problem._held = [], [None] * len(self._held)
        return problem

    def along(
        self, constants: list[Array], tangents: list[Any]
    ) -> tuple["Problem", list[Array], list[Array]]:
        """The problem, constants and arrays of tangents for a derivative with symbolic zeros.

        In forward mode each entry of a constant costs a pass, so those that stay are left out.
        """
        still = [isinstance(each, SymbolicZero) for each in tangents]
        rows = list(zip(constants, tangents, still, strict=True))
        if not self.forward_only:
            return self, constants, [zero_from_primal(c) if zero else t for c, t, zero in rows]
        problem = copy.copy(self)
        problem._held = [constant if zero else None for constant, _, zero in rows]
        problem.constants = [constant for constant, _, zero in rows if not zero]
        return problem, problem.constants, [tangent for _, tangent, zero in rows if not zero]

    def _all(self, constants: list[Array]) -> list[Array]:
        return filled(self._held, constants)

    def _call(self, vector: PyTree, constants: list[Array]) -> tuple[Array, PyTree]:
        constants = [
            jax.lax.stop_gradient(each) if place in self._inert else each
            for place, each in enumerate(constants)
        ]
        outputs = self._traced.run(jax.tree.leaves(self.layout.to_user(vector)), constants)
        value, aux = jax.tree.unflatten(self._traced.outputs, outputs)
        return jnp.asarray(value, self.wide_dtype), aux

    def _gradient(self, vector: PyTree, constants: list[Array]) -> PyTree:
        if self.forward_only:
            return forward.gradient(lambda x: self._call(x, constants)[0], vector)
        return jax.grad(self._call, has_aux=True)(vector, constants)[0]

    def call(self, vector: PyTree, constants: list[Array]) -> tuple[Array, PyTree]:
        """The value and aux at a working vector."""
        call = forward.reversible(self.bare()._call) if self.forward_only else self._call
        return call(vector, self._all(constants))

    def gradient(self, vector: PyTree, constants: list[Array]) -> PyTree:
        """The gradient at a working vector."""
        self._find_mode(vector, constants)
        gradient = (
            forward.reversible(self.bare()._gradient) if self.forward_only else self._gradient
        )
        return gradient(vector, self._all(constants))

    def to_user(self, point: Point) -> tuple[PyTree, Array, PyTree, PyTree]:
        """The user's x, value, gradient and aux at `point`."""
        x, grad = self.layout.to_user(point.x), self.layout.grad_to_user(point.grad)
        return x, point.value, grad, point.aux

    def to_working(self, x: PyTree, value: Array, grad: PyTree, aux: PyTree = None) -> Point:
        """The inverse of `to_user`."""
        value = jnp.asarray(value, self.wide_dtype)
        return Point(self.layout.to_working(x), value, self.layout.grad_to_working(grad), aux)

    def objective(self, vector: PyTree, constants: list[Array] | None = None) -> Objective:
        """The objective for working vectors like `vector`."""
        constants = self.constants if constants is None else constants
        self._find_mode(vector, constants)
        constants = self._all(constants)
        gradient = functools.partial(self._gradient, constants=constants)

        @functools.partial(jax.jit, inline=True)
        def evaluate(x: PyTree, constants: list[Array]) -> Point:
            x = self.layout.rounded(x)
            if self.forward_only:
                value, aux = self._call(x, constants)
                return Point(x, value, self._gradient(x, constants), aux)
            try:
                (value, aux), grad = jax.value_and_grad(self._call, has_aux=True)(x, constants)
            except NO_RULE as error:
                raise TypeError(
                    f"JAX can differentiate fun in neither reverse nor forward mode: {error}\n"
                    "Give fun a jax.custom_jvp or custom_vjp, or use "
                    "scipy.optimize.minimize(fun, x0, method=ecco_jax.scipy_method), which needs "
                    "no derivative."
                ) from error
            return Point(x, value, grad, aux)

        def twice_differentiable() -> bool:
            if self._twice is None:
                self._twice = _has_derivative(gradient, vector)
            return self._twice

        def linearize(x: PyTree) -> Callable[[PyTree], PyTree]:
            if not twice_differentiable():
                raise TypeError(
                    "This needs second derivatives, and JAX cannot differentiate fun twice. "
                    "Minimise with method='quasi_newton' or 'auto', which need only jax.grad(fun)."
                )
            return jax.linearize(gradient, x)[1]

        # A wide loss of narrow parameters is usually computed in the narrow type.
        eps = max(float(jnp.finfo(self.value_dtype).eps), float(jnp.finfo(self.layout.dtype).eps))
        return Objective(
            lambda x: evaluate(x, constants),
            linearize,
            Precision(eps, self.layout.eps),
            twice_differentiable,
            Structure(self.reading, constants, self.forward_only),
        )


def _has_derivative(gradient: Callable[[PyTree], PyTree], x: PyTree) -> bool:
    """Whether a batch of forward-mode products of `gradient` can be traced and lowered."""

    def products(x: PyTree) -> PyTree:
        batch = jax.tree.map(lambda leaf: jax.lax.broadcast(leaf, (2,)), x)
        return jax.vmap(jax.linearize(gradient, x)[1])(batch)

    return can_lower(products, x)
