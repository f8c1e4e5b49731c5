"""The covariance and the standard errors at a solution, for `covariance=True`.

For `least_squares` the covariance is σ²(JᵀWJ)⁺, with the σ and W of `scatter.py`. For `minimize`
it is the pseudoinverse of the Hessian. A variable on a bound gets zero error, and one that the data
do not determine gets an infinite one.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from ecco_jax._api import scatter
from ecco_jax._api.request import Call, Request, jit_per_program, open_request
from ecco_jax._numerics import dense, pseudoinverse
from ecco_jax._numerics.box import Box, decouple_active, zeroed
from ecco_jax._numerics.pseudoinverse import Pseudoinverse
from ecco_jax._numerics.tree import PyTree, clip, where, zero_nonfinite
from ecco_jax._problem.layout import working_dtype
from ecco_jax._problem.losses import LeastSquaresCost, real_vector
from ecco_jax._problem.problem import Problem
from ecco_jax._problem.tracing import can_lower
from ecco_jax._solvers.solver import Solver
from ecco_jax._unstable.launch import launch

# Gives the matrix that is inverted, for variables measured in these units.
_InUnits = Callable[[Array], Array]


class Errors(NamedTuple):
    """The fields of a `Solution` that `covariance=True` fills."""

    covariance: Array
    stderr: PyTree
    on_bound: PyTree


def _check_memory(x: PyTree, method: Solver, num_residuals: int = 0) -> None:
    size = optax.tree.size(x)
    rows = max(num_residuals, size)
    needed, limit = rows * size * working_dtype(x).itemsize, method.matrix_limit()
    if needed > limit:
        raise ValueError(
            f"covariance=True forms a dense {rows:,} x {size:,} matrix of {needed / 2**30:.3g} "
            f"GiB, over the memory_limit of {limit / 2**30:.3g} GiB. Leave it out, or pass "
            "method=ecco_jax.methods.auto(memory_limit=...)."
        )


def prepare_errors(call: Call, x0: PyTree) -> Callable[[PyTree], Errors]:
    """The function from a minimiser to its errors. Any exception is raised before the solve."""
    for path, leaf in jax.tree.leaves_with_path(x0):
        if jnp.iscomplexobj(leaf):
            raise TypeError(
                f"covariance=True needs real variables, and x0{jax.tree_util.keystr(path)} is "
                "complex. Make its real and imaginary parts two variables."
            )
    _check_memory(x0, call.method)
    is_fit = isinstance(call.fun, LeastSquaresCost)
    if is_fit:
        fun = jax.tree_util.Partial(scatter.fit_at, call.fun)
        call = call._replace(fun=fun, has_aux=True)
    with open_request(call, x0) as request:
        _trace_errors(request, x0, is_fit)

    def errors_at(x: PyTree) -> Errors:
        with open_request(call, x) as request:
            return _compiled_errors(request, x, is_fit)

    return errors_at


def _errors(request: Request, x: PyTree, is_fit: bool) -> Errors:
    problem = request.problem(x)
    method, limits = request.method_and_limits()
    vector = problem.start(x)
    flat, unravel = ravel_pytree(vector)
    box = None if limits.box is None else jax.lax.stop_gradient(limits.box).flat(vector)
    active = jnp.zeros_like(flat, bool) if box is None else box.on_bound(flat)
    if is_fit:
        scaled_matrix, inverse, sigma = _from_residuals(problem, vector, active, method)
    else:
        scaled_matrix, inverse = _from_hessian(problem, vector, active, box)
        sigma = jnp.ones_like(flat[0])
    undetermined = inverse.undetermined | ~active & (sigma == jnp.inf)
    # Each variable gets a unit near its error, since its variance may underflow or overflow.
    units = jnp.max(jnp.abs(inverse.root), axis=1)
    units = where(units > 0, units, 1.0)
    root = inverse.root / units[:, None]
    scaled = pseudoinverse.with_inverse_derivative(dense.matmul(root, root.T), scaled_matrix(units))
    scaled = decouple_active(undetermined | active, scaled)
    sizes = zeroed(undetermined | active, where(sigma == jnp.inf, 1.0, sigma) * units)
    stderr = where(undetermined, jnp.inf, sizes * jnp.sqrt(jnp.diagonal(scaled)))
    on_bound = jax.tree.map(lambda leaf: leaf > 0, unravel(active.astype(flat.dtype)))
    return Errors(
        stderr=problem.layout.to_user(unravel(stderr)),
        covariance=decouple_active(undetermined, sizes[:, None] * scaled * sizes[None], jnp.inf),
        on_bound=on_bound,
    )


_compiled_errors = jit_per_program(2)(_errors)


@jit_per_program(2)
def _trace_errors(request: Request, x: PyTree, is_fit: bool) -> Any:
    """Trace `_errors` without computing anything, so that it raises what it would raise."""
    jax.eval_shape(functools.partial(_errors, is_fit=is_fit), request, x)


def _from_residuals(
    problem: Problem, x: PyTree, active: Array, method: Solver
) -> tuple[_InUnits, Pseudoinverse, Array]:
    """JᵀWJ, its pseudoinverse, and σ."""
    flat, unravel = ravel_pytree(x)
    fit = problem.call(x, problem.constants)[1]
    residuals = real_vector(fit.residuals)
    _check_memory(x, method, residuals.size)
    eps = max(float(jnp.finfo(each.dtype).eps) for each in (residuals, flat))

    def weighted_jacobian(flat: Array, constants: list[Array], active: Array) -> tuple[Array, ...]:
        """√W J; and which rows are observations, unlike those that are masked or padded."""

        def fit_at(flat: Array) -> scatter.Fit:
            return problem.call(unravel(flat), constants)[1]

        cost, leaves = fit_at(flat)
        residuals = real_vector(leaves)
        jacobian = _jacobian(lambda flat: real_vector(fit_at(flat).residuals), flat, residuals)
        weighted = jnp.where(active[None], 0, jnp.sqrt(cost.weights(leaves))[:, None] * jacobian)
        return weighted.astype(flat.dtype), (residuals != 0) | jnp.any(jacobian != 0, axis=1)

    def invert(flat: Array, constants: list[Array], active: Array) -> tuple[Pseudoinverse, Array]:
        jacobian, observed = weighted_jacobian(flat, constants, active)
        return pseudoinverse.of_jacobian(jacobian, active, eps), observed

    def in_units(units: Array) -> Array:
        # Only a derivative of the covariance uses this second Jacobian. Otherwise XLA removes it.
        jacobian = weighted_jacobian(flat, problem.constants, active)[0] * units[None]
        return dense.matmul(jacobian.T, jacobian)

    inverse, observed = launch(invert, *jax.lax.stop_gradient((flat, problem.constants)), active)
    rank = jnp.sum(~active, dtype=jnp.int32) - inverse.nullity
    return in_units, inverse, scatter.sigma(fit, observed, rank).astype(flat.dtype)


def _jacobian(function: Callable[[Array], Array], x: Array, output: Array) -> Array:
    """The dense Jacobian, by columns if possible, since there are usually fewer of those.

    A `custom_vjp` has no forward mode, but the transpose of its VJP may still give the columns.
    """
    if can_lower(jax.jacfwd(function), x):
        return dense.matrix_of(jax.linearize(function, x)[1], x).T
    vjp = jax.vjp(function, x)[1]

    def jvp(vector: Array) -> Array:
        return jax.linear_transpose(vjp, output)((vector,))[0]

    return dense.matrix_of(jvp, x).T if can_lower(jvp, x) else dense.matrix_of(vjp, output)


def _from_hessian(
    problem: Problem, x: PyTree, active: Array, box: Box | None
) -> tuple[_InUnits, Pseudoinverse]:
    """The Hessian, and its pseudoinverse.

    A null direction of the exact minimiser has some curvature at x. It is recognised by how much
    that changes over one more Newton step.
    """
    frozen_x, frozen_constants = jax.lax.stop_gradient((x, problem.constants))
    objective = problem.objective(frozen_x, frozen_constants)
    flat, unravel = ravel_pytree(frozen_x)
    if not objective.twice_differentiable():
        raise TypeError(
            "covariance=True needs second derivatives, and JAX cannot differentiate fun twice. "
            "Give fun a custom_jvp, or fit with least_squares, which needs only first ones."
        )
    steps = _moderating_units(flat)

    def scaled_hessian(product: Callable[[PyTree], PyTree]) -> Array:
        return dense.matrix_of(product, x, dense.diagonal(steps)) * steps[None]

    gradient = functools.partial(problem.gradient, constants=problem.constants)
    hessian = decouple_active(active, scaled_hessian(jax.linearize(gradient, x)[1]), 0.0)
    at_x = jax.lax.stop_gradient(hessian)
    eps = objective.precision.value
    # The step leaves out curvatures below about √eps, which would amplify the gradient's noise.
    root = steps[:, None] * pseudoinverse.of_hessian(at_x, at_x, active, eps**0.5).root
    grad = zeroed(active, ravel_pytree(objective.evaluate(frozen_x).grad)[0])
    refined = flat - zero_nonfinite(dense.matmul(root, dense.matmul(grad, root)))
    refined = unravel(refined if box is None else box.clip(refined))
    at_refined = scaled_hessian(objective.linearize(refined))
    at_refined = jnp.where(jnp.isfinite(at_refined), at_refined, at_x)
    inverse = pseudoinverse.of_hessian(at_x, at_refined, active, eps)

    def in_units(units: Array) -> Array:
        return (units / steps)[:, None] * hessian * (units / steps)[None]

    return in_units, inverse._replace(root=steps[:, None] * inverse.root)


def _moderating_units(x: Array) -> Array:
    """1 for each variable, unless it is so small or large that a curvature of 1/x² nears overflow.

    A tiny one may just be near zero, so no unit is extreme either.
    """
    least = float(jnp.finfo(x.dtype).tiny) ** 0.25
    size = where(x == 0, 1.0, jnp.abs(x))
    return clip(size / clip(size, least, 1 / least), least, 1 / least)
