"""The answers that a device must share with the CPU, and how they are compared.

To add a check, write a function that returns a `Case`, and list it in `CHECKS`. The function runs
in the precision under test, and draws its data with NumPy so that every device gets the same.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import ecco_jax as ecco
from bench import peaks
from bench.accelerator import training
from bench.harness.interface import Problem
from bench.problems import structured
from bench.problems.synthetic_grid import synthetic_grid
from bench.training import models

# A solve that stops at the rounding of f knows x to about √eps. These allow for conditioning too.
TOLERANCES = {"float32": 3e-3, "float64": 1e-6}
# Training amplifies rounding, and an accelerator's default products keep only three digits.
_TRAINING_TOLERANCE = 0.03
# A poor factor still reaches the answer in the end, so the device's steps are limited too: to this
# many times the CPU's, and a few more for those that are taken in the noise of f.
_STEP_FACTOR, _SPARE_STEPS = 2, 10
# Large enough that a general sparse factor is estimated to beat dense tiles.
GRID_BUSES, _MESH_SIDE = 600, 40


class Result(NamedTuple):
    """What a check computes. Each of `values` is compared on the scale of its largest entry."""

    values: dict[str, Any]
    success: Any
    steps: Any


class Case(NamedTuple):
    """`compute(*args)` is compiled and run. `explain` is None for a named method."""

    compute: Callable[..., Result]
    args: tuple[Any, ...]
    explain: Callable[[], str] | None = None


class Check(NamedTuple):
    """A case, and how the rows `steps` and `factor` of its `ecco.explain` must begin.

    The factor is that of the CPU, which shows the pattern's kind. An accelerator may use another.
    """

    build: Callable[[], Case]
    steps: str = ""
    factor: str = ""
    tolerance: float = 0.0  # Where it must exceed that of the precision.


def wrong_step(check: Check, explained: str, on_cpu: bool) -> str | None:
    """How the text of `ecco.explain` departs from what the check is for, if it does."""
    rows = dict(line.split(maxsplit=1) for line in explained.splitlines())
    for label, expected in ("steps", check.steps), ("factor", check.factor if on_cpu else ""):
        if not rows.get(label, "").startswith(expected):
            return f"expected {label} '{expected}', but explain gives '{rows.get(label)}'"
    return None


def compare(found: Result, reference: Result, tolerance: float) -> tuple[float, str | None]:
    """The largest relative difference, and the reason to fail the check if there is one."""

    def difference(name: str) -> float:
        ours, theirs = np.asarray(found.values[name]), np.asarray(reference.values[name])
        if ours.shape != theirs.shape or not np.isfinite([ours, theirs]).all():
            return np.inf
        return float(np.abs(ours - theirs).max() / (np.abs(theirs).max() or 1))

    worst = max(reference.values, key=difference)
    error = difference(worst)
    if not np.all(reference.success):
        return error, "no success on the CPU"
    if not np.all(found.success):
        return error, "no success on the device"
    if error > tolerance:
        return error, f"{worst} differs by over {tolerance:g}"
    if np.max(found.steps) > _STEP_FACTOR * np.max(reference.steps) + _SPARE_STEPS:
        return error, "too many steps"
    return error, None


def _solve(problem: Problem, method: str = "auto", **settings: Any) -> Case:
    def compute(x0: jax.Array, args: tuple[Any, ...]) -> Result:
        sol = ecco.minimize(problem.fun, x0, args, method=method, **settings)
        return Result({"x": sol.x}, sol.success, sol.nit)

    explain = functools.partial(ecco.explain, problem.fun, problem.x0, problem.args)
    return Case(compute, (problem.x0, problem.args), explain if method == "auto" else None)


def _logistic(size: int, method: str = "auto", **settings: Any) -> Case:
    """Dense and convex, with a matrix product that takes the precision under test."""

    def loss(weights: jax.Array, features: jax.Array) -> jax.Array:
        return jnp.mean(jax.nn.softplus(features @ weights)) + 0.05 * weights @ weights

    features = np.random.default_rng(0).normal(0.1, 1, (200, size))
    return _solve(Problem(loss, jnp.zeros(size), (jnp.asarray(features),)), method, **settings)


def _peak_cost(p: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.sum(peaks.residual(p, y) ** 2) / 2


def _peak_fits(report: Callable[[Any, Any], Result]) -> Case:
    """A batch of `report(start, y)`."""
    starts, ys = map(jnp.asarray, peaks.spectra(16))
    return Case(
        jax.vmap(report), (starts, ys), lambda: ecco.explain(_peak_cost, starts[0], (ys[0],))
    )


def _fits(*fields: str, **settings: Any) -> Case:
    def report(start: jax.Array, y: jax.Array) -> Result:
        sol = ecco.least_squares(peaks.residual, start, (y,), **settings)
        return Result({field: getattr(sol, field) for field in fields}, sol.success, sol.nit)

    return _peak_fits(report)


def _derivative() -> Case:
    """That of a peak's fitted width with respect to the data."""

    def report(start: jax.Array, y: jax.Array) -> Result:
        def width(y: jax.Array) -> tuple[jax.Array, ecco.Solution]:
            sol = ecco.minimize(_peak_cost, start, (y,))
            return sol.x[2], sol

        slopes, sol = jax.grad(width, has_aux=True)(y)
        return Result({"derivative": slopes}, sol.success, sol.nit)

    return _peak_fits(report)


def _blocks() -> Case:
    """Fits that do not interact, solved as one problem."""
    starts, ys = map(jnp.asarray, peaks.spectra(50))
    return _solve(Problem(lambda p, ys: jnp.sum(jax.vmap(_peak_cost)(p, ys)), starts, (ys,)))


def _band() -> Case:
    """A chain of stiffening springs, each tied to a point of a noisy curve."""

    def energy(x: jax.Array, anchors: jax.Array) -> jax.Array:
        return jnp.sum(10 * (jnp.cosh(jnp.diff(x)) - 1)) + jnp.sum(jnp.cosh(x - anchors) - 1)

    size = 2000
    anchors = np.sin(np.arange(size) / 50) + np.random.default_rng(0).normal(0, 0.1, size)
    return _solve(Problem(energy, jnp.zeros(size), (jnp.asarray(anchors),)))


def _grid() -> Case:
    grid = synthetic_grid(GRID_BUSES)
    return _solve(Problem(grid.objective, grid.flat_start()))


def _constrained(points: int) -> Case:
    """A batch of monotone fits with a given mean, and the derivative of each in its data."""

    def misfit(x: jax.Array, data: jax.Array) -> jax.Array:
        return jnp.sum(jnp.cosh(x - data) - 1)

    keywords: dict[str, Any] = {
        "equalities": lambda x, _: jnp.mean(x) - 0.1,
        "inequalities": lambda x, _: jnp.diff(x),
        "bounds": (None, 0.8),
    }

    def report(data: jax.Array) -> Result:
        def value(data: jax.Array) -> tuple[jax.Array, ecco.Solution]:
            sol = ecco.minimize(misfit, jnp.zeros(points), (data,), **keywords)
            return sol.fun + jnp.mean(sol.x**2), sol

        slopes, sol = jax.grad(value, has_aux=True)(data)
        return Result({"x": sol.x, "derivative": slopes}, sol.success, sol.nit)

    noise = np.random.default_rng(0).normal(0, 0.5, (4, points))
    data = jnp.asarray(np.linspace(-1, 1, points) + noise)
    explain = functools.partial(ecco.explain, misfit, data[0], (data[0],), **keywords)
    return Case(jax.vmap(report), (data,), explain)


def _training(method: str) -> Case:
    """A small network learns a smooth function. It succeeds if that halves its loss."""

    def loss(params: models.Params, inputs: jax.Array) -> jax.Array:
        return jnp.mean((models.relu_network(params, inputs) - jnp.sin(inputs[:, :4])) ** 2)

    def compute(params: models.Params, batches: jax.Array) -> Result:
        values = training.losses(ecco.as_optax(method), loss, params, batches)
        return Result({"losses": values}, values[-1] < values[0] / 2, len(values))

    rng = np.random.default_rng(0)
    params = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), models.init_mlp(rng, (16, 32, 4)))
    return Case(compute, (params, jnp.asarray(rng.normal(size=(100, 256, 16)))))


_DENSE_FIT, _SPARSE_FIT = "dense Levenberg-Marquardt", "sparse Levenberg-Marquardt"
_SPARSE_NEWTON, _GENERAL = "sparse damped Newton", "a sparse factor"
_INTERIOR = "primal-dual interior point"
_BOX = peaks.LOWER, peaks.UPPER

# The slowest to compile come first, so that the workers finish together.
CHECKS = {
    "sparse_constraints": Check(lambda: _constrained(400), _INTERIOR, _GENERAL),
    "grid": Check(_grid, _SPARSE_FIT, _GENERAL),
    "general_sparse": Check(
        lambda: _solve(structured.surface(_MESH_SIDE)), _SPARSE_NEWTON, _GENERAL
    ),
    "band": Check(_band, _SPARSE_NEWTON, "a band"),
    "blocks": Check(_blocks, _SPARSE_FIT, "50 blocks"),
    "constraints": Check(lambda: _constrained(12), _INTERIOR),
    "bounds": Check(lambda: _fits("x", bounds=_BOX), _DENSE_FIT),
    "covariance": Check(lambda: _fits("covariance", "stderr", covariance=True), _DENSE_FIT),
    "derivative": Check(_derivative, _DENSE_FIT),
    "levenberg_marquardt": Check(lambda: _fits("x"), _DENSE_FIT),
    "newton": Check(lambda: _logistic(8), "dense damped Newton"),
    "bfgs": Check(lambda: _logistic(40), "full BFGS"),
    "lbfgs": Check(lambda: _logistic(2500), "L-BFGS"),
    "newton_cg": Check(lambda: _logistic(300, "implicit_cg")),
    "explicit": Check(lambda: _logistic(8, "fe_hessian")),
    "kronecker": Check(lambda: _training("kronecker"), tolerance=_TRAINING_TOLERANCE),
    "minibatch": Check(lambda: _training("minibatch"), tolerance=_TRAINING_TOLERANCE),
}
