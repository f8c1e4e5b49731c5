"""Traces the user's function once, checks it, and makes an `Objective` of it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
from jax import Array

from ecco_jax._numerics.devices import vary, varying_axes
from ecco_jax._numerics.tree import PyTree
from ecco_jax._problem.layout import Layout
from ecco_jax._problem.objective import Objective, Point, Precision
from ecco_jax._problem.partition import is_numeric
from ecco_jax._problem.structure import Reading, Structure

# What JAX raises when a derivative rule is missing.
_NO_RULE = (TypeError, ValueError, NotImplementedError)


def _value_and_aux(output: Any, has_aux: bool) -> tuple[Array, PyTree]:
    """Check what `fun` returned."""
    pair = isinstance(output, tuple | list) and len(output) == 2
    if has_aux and not pair:
        raise TypeError("With has_aux=True, fun must return a pair (value, aux).")
    value, aux = output if has_aux else (output, None)
    if not is_numeric(value):
        advice = " If it returns (value, aux), pass has_aux=True." if pair and not has_aux else ""
        raise TypeError(f"fun must return a real scalar, not a {type(value).__name__}.{advice}")
    value = jnp.asarray(value)
    if value.size != 1:
        raise ValueError(
            f"fun must return a scalar, but it returned shape {value.shape}. Reduce it, for "
            "example with jnp.sum(residuals**2)."
        )
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(
            f"fun must return a real floating-point scalar, but it returned {value.dtype}. An "
            "integer has no gradient; of a complex number, return jnp.real or jnp.abs."
        )
    return value.reshape(()), aux


class Problem:
    """`fun` as a program over working vectors.

    `constants` holds every array that `fun` reads besides x, whether it came through `args` or a
    closure, so that a solve can be differentiated in them.
    """

    def __init__(self, fun: Callable[[PyTree], Any], x: PyTree, has_aux: bool = False) -> None:
        self.layout = Layout(x)
        trace = jax.make_jaxpr(lambda x: _value_and_aux(fun(x), has_aux), return_shape=True)
        try:
            traced, shapes = trace(x)
        except jax.errors.TracerArrayConversionError as error:
            raise TypeError(
                "JAX cannot trace fun, because it passes x to NumPy. Write it with jax.numpy, or "
                "use scipy.optimize.minimize(fun, x0, method=ecco_jax.scipy_method)."
            ) from error
        # Inside shard_map, a value that differs between devices makes a solve on each. x must then
        # be typed as differing too, or JAX would sum its gradient over the devices.
        self._axes = traced.out_avals[0].manual_axis_type.varying
        if varying_axes(x) - self._axes:
            raise ValueError(
                "Inside shard_map, each device must hold all of x, but this x is split and fun "
                "sums over the devices. Shard x with NamedSharding under jit instead."
            )
        if self._axes:
            traced, shapes = trace(vary(x, self._axes))
        self.constants = list(traced.consts)
        self.value_dtype = shapes[0].dtype
        self.wide_dtype = max(self.layout.dtype, self.value_dtype, key=lambda dtype: dtype.itemsize)
        self._program, self._outputs = traced.jaxpr, jax.tree.structure(shapes)
        self._twice: bool | None = None
        self._reading = Reading(lambda x, constants: self.call(x, constants)[0], self.constants)

    def start(self, x0: PyTree) -> PyTree:
        """The working vector that a solve from `x0` begins at."""
        return vary(self.layout.to_working(x0), self._axes)

    def call(self, vector: PyTree, constants: list[Array]) -> tuple[Array, PyTree]:
        """The value and aux at a working vector."""
        leaves = jax.tree.leaves(self.layout.to_user(vector))
        outputs = jax.core.eval_jaxpr(self._program, constants, *leaves)
        value, aux = jax.tree.unflatten(self._outputs, outputs)
        return jnp.asarray(value, self.wide_dtype), aux

    def gradient(self, vector: PyTree, constants: list[Array]) -> PyTree:
        """The gradient at a working vector."""
        return jax.grad(self.call, has_aux=True)(vector, constants)[0]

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
        gradient = functools.partial(self.gradient, constants=constants)

        @functools.partial(jax.jit, inline=True)
        def evaluate(x: PyTree, constants: list[Array]) -> Point:
            x = self.layout.rounded(x)
            try:
                (value, aux), grad = jax.value_and_grad(self.call, has_aux=True)(x, constants)
            except _NO_RULE as error:
                raise TypeError(
                    f"jax.grad(fun) fails, and every method needs it: {error}\nGive fun a "
                    "jax.custom_vjp, use lax.scan in place of lax.while_loop, or use "
                    "scipy.optimize.minimize(fun, x0, method=ecco_jax.scipy_method), which needs "
                    "no derivative."
                ) from error
            return Point(x, value, grad, aux)

        def twice_differentiable() -> bool:
            if self._twice is None:
                self._twice = _has_derivative(gradient, vector)
            return self._twice

        # A wide loss of narrow parameters is usually computed in the narrow type.
        eps = max(float(jnp.finfo(self.value_dtype).eps), float(jnp.finfo(self.layout.dtype).eps))
        return Objective(
            lambda x: evaluate(x, constants),
            lambda x: jax.linearize(gradient, x)[1],
            Precision(eps, self.layout.eps),
            twice_differentiable,
            Structure(self._reading, constants),
        )


def _has_derivative(gradient: Callable[[PyTree], PyTree], x: PyTree) -> bool:
    """Whether a batch of forward-mode products of `gradient` can be traced and lowered."""

    def products(x: PyTree) -> PyTree:
        batch = jax.tree.map(lambda leaf: jax.lax.broadcast(leaf, (2,)), x)
        return jax.vmap(jax.linearize(gradient, x)[1])(batch)

    try:
        return not _uses(jax.make_jaxpr(products)(x).jaxpr, "custom_lin")
    except _NO_RULE:
        return False


def _uses(program: Any, primitive: str) -> bool:
    """Forward mode through a `custom_vjp` traces to `custom_lin`, which fails only when lowered."""
    if any(equation.primitive.name == primitive for equation in program.eqns):
        return True
    return any(_uses(inner, primitive) for inner in jax.extend.core.subjaxprs(program))
