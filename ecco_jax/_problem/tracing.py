"""Traces the user's function to a jaxpr, checks it, and finds how JAX can differentiate it."""

import dataclasses
import enum
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ecco_jax._numerics.devices import vary, varying_axes
from ecco_jax._numerics.tree import PyTree
from ecco_jax._problem.constraints import WithConstraints
from ecco_jax._problem.partition import is_numeric
from ecco_jax._unstable.jaxprs import evaluate, opened, rebuilt, subjaxprs
from ecco_jax._unstable.tracing import varying_axes_of_type

# What JAX raises when a derivative rule is missing.
NO_RULE = (TypeError, ValueError, NotImplementedError)


class Mode(enum.Enum):
    """How JAX can differentiate a program. `FORWARD` means that it has no reverse mode."""

    REVERSE = enum.auto()
    FORWARD = enum.auto()
    NEITHER = enum.auto()


@dataclasses.dataclass(eq=False)
class Traced:
    """A jaxpr from the leaves of x and some constants to the value, any constraints, and aux.

    It holds no arrays, so it can be cached. The caller keeps the list of constants: the arrays that
    `trace` was given, then those that the function closed over, then any further inputs of `jaxpr`.

    Attributes:
        given: How many arrays `trace` was given.
        closed: How many the function closed over. They are the first inputs of `jaxpr`.
        outputs: The pytree structure of (value, constraints, aux). The second is None or (h, c).
        axes: The axes of an enclosing `shard_map` along which the value differs.
        mode: The result of `find_mode`, or None before that is called.
    """

    jaxpr: Any
    given: int
    closed: int
    outputs: Any
    axes: frozenset[Any]
    mode: Mode | None = None

    @property
    def value_dtype(self) -> Any:
        """The dtype that the function returns."""
        return self.jaxpr.outvars[0].aval.dtype

    def run(self, x: Sequence[Any], constants: Sequence[Any]) -> list[Any]:
        """Evaluate the jaxpr. Returns the leaves of `outputs`."""
        start, end = self.given, self.given + self.closed
        inputs = *constants[start:end], *x, *constants[:start], *constants[end:]
        return evaluate(self.jaxpr, *inputs)

    def scalar(self, x: Sequence[Any], constants: Sequence[Any]) -> Array:
        """The value plus the squares of any constraints, which has their patterns too."""
        value, constraints, _ = jax.tree.unflatten(self.outputs, self.run(x, constants))
        for leaf in jax.tree.leaves(constraints):
            value += jnp.sum((leaf.real + leaf.imag if jnp.iscomplexobj(leaf) else leaf) ** 2)
        return value

    def find_mode(self, x: Sequence[Any], constants: Sequence[Any]) -> Mode:
        """How the value can be differentiated with respect to x. The answer is cached."""

        def value(x: Sequence[Any], constants: Sequence[Any]) -> Array:
            return self.scalar(vary(x, self.axes), constants)

        def jvp(x: Sequence[Any], constants: Sequence[Any]) -> Array:
            return jax.jvp(functools.partial(value, constants=constants), (x,), (x,))[1]

        if self.mode is None:
            if can_lower(jax.grad(value), x, constants):
                self.mode = Mode.REVERSE
            else:
                self.mode = Mode.FORWARD if can_lower(jvp, x, constants) else Mode.NEITHER
        return self.mode


def _split_output(output: Any, has_aux: bool) -> tuple[Array, PyTree, PyTree]:
    """Check what `fun` returned, and split it into a scalar, any constraints, and its aux."""
    output, constraints = output if isinstance(output, WithConstraints) else (output, None)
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
    return value.reshape(()), constraints, aux


def trace(
    fun: Callable[[PyTree, list[Any]], Any], x: PyTree, arrays: list[Any], has_aux: bool
) -> tuple[Traced, list[Any]]:
    """Trace `fun(x, arrays)`. Returns the jaxpr and its list of constants."""
    make = jax.make_jaxpr(lambda *inputs: _split_output(fun(*inputs), has_aux), return_shape=True)
    try:
        closed, shapes = make(x, arrays)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            "JAX cannot trace fun, because it passes x to NumPy. Write it with jax.numpy, or "
            "use scipy.optimize.minimize(fun, x0, method=ecco_jax.scipy_method)."
        ) from error
    # Inside shard_map, if the value differs between devices then each runs its own solve. x must
    # then be marked as varying too, or JAX would sum its gradient over the devices.
    differentiated = closed.out_avals[: len(jax.tree.leaves(shapes[:2]))]
    axes = frozenset().union(*map(varying_axes_of_type, differentiated))
    if varying_axes(x) - axes:
        raise ValueError(
            "Inside shard_map, each device must hold all of x, but this x is split and fun "
            "sums over the devices. Shard x with NamedSharding under jit instead."
        )
    if axes:
        closed, shapes = make(vary(x, axes), arrays)
    # Some releases of JAX keep the arrays of `constvars` in the jaxpr, so make them plain inputs.
    inputs = [*closed.jaxpr.constvars, *closed.jaxpr.invars]
    jaxpr = rebuilt(closed.jaxpr, inputs, closed.jaxpr.outvars, closed.jaxpr.eqns)
    traced = Traced(
        jaxpr=jaxpr,
        given=len(arrays),
        closed=len(closed.consts),
        outputs=jax.tree.structure(shapes),
        axes=axes,
    )
    return traced, [*arrays, *closed.consts]


def primitives(program: Any) -> set[str]:
    """The names of the operations in a jaxpr, and in those that it calls."""
    names: set[str] = set()
    seen: set[int] = set()
    queue = [opened(program)]
    for jaxpr in queue:
        if id(jaxpr) not in seen:
            seen.add(id(jaxpr))
            names.update(equation.primitive.name for equation in jaxpr.eqns)
            queue += (inner for equation in jaxpr.eqns for inner in subjaxprs(equation))
    return names


def is_lowerable(program: Any) -> bool:
    """Whether a jaxpr can be lowered. Forward mode through a `custom_vjp` traces, but cannot."""
    return "custom_lin" not in primitives(program)


def can_lower(derivative: Callable[..., Any], *inputs: Any) -> bool:
    """Whether JAX has every rule that `derivative` needs. It is traced, and not compiled."""
    try:
        return is_lowerable(jax.make_jaxpr(derivative)(*inputs))
    except NO_RULE:
        return False
