"""`Problem`: the user's traced function with its constants, from which an `Objective` is made."""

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
from ecco_jax._problem import forward_mode
from ecco_jax._problem.layout import Layout
from ecco_jax._problem.objective import Objective, Point, Precision
from ecco_jax._problem.partition import filled
from ecco_jax._problem.structure import Structure, StructureCache
from ecco_jax._problem.tracing import NO_RULE, Mode, Traced, can_lower, trace


class Problem:
    """`fun` as a function of a working vector and a list of constants.

    `call` and `gradient` can be differentiated in either mode, even if `fun` is `forward_only`.

    Attributes:
        constants: Every array that `fun` reads besides x, from `args` or from a closure. They are
            explicit arguments so that a solve can be differentiated with respect to them.
        layout: Converts between the user's x and working vectors.
        value_dtype: The dtype that `fun` returns.
        wide_dtype: The dtype in which the solver keeps f: the wider of that and the working one.
        reading: The structure found in the jaxpr so far. Problems of one jaxpr may share it.
    """

    def __init__(self, fun: Callable[[PyTree], Any], x: PyTree, has_aux: bool = False) -> None:
        traced, constants = trace(lambda x, _: fun(x), x, [], has_aux)
        self._set_up(traced, constants, x)

    @classmethod
    def of(
        cls, traced: Traced, constants: list[Any], x: PyTree, inert: Sequence[bool] = ()
    ) -> "Problem":
        """The problem of a function that is already traced. `inert` constants get no derivative."""
        traced.find_mode(jax.tree.leaves(x), constants)
        problem = cls.__new__(cls)
        problem._set_up(traced, constants, x, inert)
        return problem

    def _set_up(
        self, traced: Traced, constants: list[Any], x: PyTree, inert: Sequence[bool] = ()
    ) -> None:
        self.constants = constants
        self.layout = Layout(x)
        self.value_dtype = traced.value_dtype
        self.wide_dtype = max(self.layout.dtype, self.value_dtype, key=lambda dtype: dtype.itemsize)
        self._traced = traced
        self._inert = {position for position, flag in enumerate(inert) if flag}
        self._twice_differentiable: bool | None = None
        # The constants that `for_jvp` has taken out of `self.constants`, with None for the others.
        self._closed_over: list[Any] = [None] * len(constants)
        call = self.without_constants()._call
        self.structure_cache = StructureCache(lambda x, constants: call(x, constants)[0], constants)

    @property
    def forward_only(self) -> bool:
        """Whether `fun` lacks reverse mode. Valid after `of`, `gradient` or `objective`."""
        return self._traced.mode is Mode.FORWARD

    def _find_mode(self, vector: PyTree, constants: list[Array]) -> None:
        if self._traced.mode is None:
            leaves = jax.tree.leaves(self.layout.to_user(vector))
            self._traced.find_mode(leaves, filled(self._closed_over, constants))

    def start(self, x0: PyTree) -> PyTree:
        """The working vector at which a solve from `x0` begins."""
        return vary(self.layout.to_working(x0), self._traced.axes)

    def without_constants(self) -> "Problem":
        """A copy without the constants, for a custom derivative rule, which may hold no tracer."""
        problem = copy.copy(self)
        problem.constants = []
        problem._closed_over = [None] * len(self._closed_over)
        return problem

    def for_jvp(
        self, constants: list[Array], tangents: list[Any]
    ) -> tuple["Problem", list[Array], list[Array]]:
        """The problem, constants and tangents to use for a JVP, with no symbolic zeros left.

        Usually those become arrays of zeros. But if `forward_only`, each entry of each constant
        costs a pass, so the returned problem closes over the constants whose tangent is zero.
        """
        is_zero = [isinstance(tangent, SymbolicZero) for tangent in tangents]
        rows = list(zip(constants, tangents, is_zero, strict=True))
        if not self.forward_only:
            return self, constants, [zero_from_primal(c) if zero else t for c, t, zero in rows]
        problem = copy.copy(self)
        problem._closed_over = [constant if zero else None for constant, _, zero in rows]
        problem.constants = [constant for constant, _, zero in rows if not zero]
        return problem, problem.constants, [tangent for _, tangent, zero in rows if not zero]

    def _run(self, vector: PyTree, all_constants: list[Array]) -> tuple[Array, PyTree, PyTree]:
        constants = [
            jax.lax.stop_gradient(each) if position in self._inert else each
            for position, each in enumerate(all_constants)
        ]
        outputs = self._traced.run(jax.tree.leaves(self.layout.to_user(vector)), constants)
        value, constraints, aux = jax.tree.unflatten(self._traced.outputs, outputs)
        return jnp.asarray(value, self.wide_dtype), constraints, aux

    def _call(self, vector: PyTree, all_constants: list[Array]) -> tuple[Array, PyTree]:
        value, _, aux = self._run(vector, all_constants)
        return value, aux

    def _gradient(self, vector: PyTree, all_constants: list[Array]) -> PyTree:
        if self.forward_only:
            return forward_mode.gradient(lambda x: self._call(x, all_constants)[0], vector)
        return jax.grad(self._call, has_aux=True)(vector, all_constants)[0]

    def call(self, vector: PyTree, constants: list[Array]) -> tuple[Array, PyTree]:
        """The value and aux at a working vector."""
        constants = filled(self._closed_over, constants)
        if self.forward_only:
            return forward_mode.reversible(self.without_constants()._call)(vector, constants)
        return self._call(vector, constants)

    def with_constraints(
        self, vector: PyTree, constants: list[Array]
    ) -> tuple[Array, PyTree, PyTree]:
        """The value, the constraints (h, c) and aux at a working vector."""
        run = self.without_constants()._run
        run = forward_mode.reversible(run) if self.forward_only else run
        return run(vector, filled(self._closed_over, constants))

    def traced_constants(self, constants: list[Array]) -> list[Array]:
        """Those `constants` whose values no sparsity pattern depends on."""
        constants = filled(self._closed_over, constants)
        return Structure(self.structure_cache, constants, self.forward_only).traced

    def gradient(self, vector: PyTree, constants: list[Array]) -> PyTree:
        """The gradient at a working vector."""
        self._find_mode(vector, constants)
        constants = filled(self._closed_over, constants)
        if self.forward_only:
            return forward_mode.reversible(self.without_constants()._gradient)(vector, constants)
        return self._gradient(vector, constants)

    def to_user(self, point: Point) -> tuple[PyTree, Array, PyTree, PyTree]:
        """The user's x, value, gradient and aux at `point`."""
        x, grad = self.layout.to_user(point.x), self.layout.grad_to_user(point.grad)
        return x, point.value, grad, point.aux

    def to_working(self, x: PyTree, value: Array, grad: PyTree, aux: PyTree = None) -> Point:
        """The inverse of `to_user`."""
        return Point(
            value=jnp.asarray(value, self.wide_dtype),
            x=self.layout.to_working(x),
            grad=self.layout.grad_to_working(grad),
            aux=aux,
        )

    def objective(self, vector: PyTree, constants: list[Array] | None = None) -> Objective:
        """The objective for working vectors like `vector`, by default with its own constants."""
        constants = self.constants if constants is None else constants
        self._find_mode(vector, constants)
        origin, constants = (self, constants), filled(self._closed_over, constants)
        gradient = functools.partial(self._gradient, all_constants=constants)

        # A solve evaluates f in several places. With `jit`, they share one trace of its gradient.
        @functools.partial(jax.jit, inline=True)
        def evaluate(x: PyTree, constants: list[Array]) -> Point:
            x = self.layout.rounded(x)
            if self.forward_only:
                value, aux = self._call(x, constants)
                return Point(x=x, value=value, grad=self._gradient(x, constants), aux=aux)
            try:
                (value, aux), grad = jax.value_and_grad(self._call, has_aux=True)(x, constants)
            except NO_RULE as error:
                raise TypeError(
                    f"JAX can differentiate fun in neither reverse nor forward mode: {error}\n"
                    "Give fun a jax.custom_jvp or custom_vjp, or use "
                    "scipy.optimize.minimize(fun, x0, method=ecco_jax.scipy_method), which needs "
                    "no derivative."
                ) from error
            return Point(x=x, value=value, grad=grad, aux=aux)

        def twice_differentiable() -> bool:
            if self._twice_differentiable is None:
                self._twice_differentiable = _has_batched_jvp(gradient, vector)
            return self._twice_differentiable

        def linearize(x: PyTree) -> Callable[[PyTree], PyTree]:
            if not twice_differentiable():
                raise TypeError(
                    "This needs second derivatives, and JAX cannot differentiate fun twice. "
                    "Minimise with method='quasi_newton' or 'auto', which need only jax.grad(fun)."
                )
            return jax.linearize(gradient, x)[1]

        # A float64 value of float32 parameters has usually been computed in float32.
        eps = max(float(jnp.finfo(self.value_dtype).eps), float(jnp.finfo(self.layout.dtype).eps))
        return Objective(
            evaluate=functools.partial(evaluate, constants=constants),
            linearize=linearize,
            precision=Precision(value=eps, x=self.layout.eps),
            twice_differentiable=twice_differentiable,
            structure=Structure(self.structure_cache, constants, self.forward_only),
            origin=origin,
        )


def _has_batched_jvp(function: Callable[[PyTree], PyTree], x: PyTree) -> bool:
    """Whether JAX has the rules for a `vmap` of JVPs of `function`, as a dense Hessian needs."""

    def jvps(x: PyTree) -> PyTree:
        batch = jax.tree.map(lambda leaf: jax.lax.broadcast(leaf, (2,)), x)
        return jax.vmap(jax.linearize(function, x)[1])(batch)

    return can_lower(jvps, x)
