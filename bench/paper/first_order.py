"""Armijo gradient descent and Adam as compiled loops, tuned afresh for each start and rule."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from bench.paper.runs import Objective, Result, Rule, Solver, cpu_timed

# A rule on Δf is met at once by a rate too small to move, so a tuned run must also get this low.
SOLVED = 1e-2
_RATES = np.geomspace(1e-3, 1, 13)
_TUNING_EVALUATIONS = 20_000


class _Run(NamedTuple):
    x: Array
    fun: Array
    grad: Array
    memory: Any
    steps: Array
    nfev: Array
    met: Array


class Descent(NamedTuple):
    """A method, with the `grid` whose rows are the settings to try.

    `start(x, settings)` gives its memory. `trial(evaluate, run, settings)` evaluates the objective
    once, and gives the next x, f, g and memory, and whether that was a step.
    """

    grid: np.ndarray
    start: Callable[..., Any]
    trial: Callable[..., tuple[Any, ...]]


def _grid(*axes: Any) -> np.ndarray:
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))


def _armijo_trial(evaluate: Callable[..., Any], run: _Run, settings: Array) -> tuple[Any, ...]:
    rate, c = settings
    x = run.x - run.memory * run.grad
    fun, grad = evaluate(x)
    accept = fun <= run.fun - c * run.memory * jnp.sum(run.grad**2)
    kept = optax.tree.where(accept, (x, fun, grad, rate), (*run[:3], run.memory / 2))
    return *kept, accept


def _adam_trial(evaluate: Callable[..., Any], run: _Run, settings: Array) -> tuple[Any, ...]:
    update, memory = optax.adam(*settings).update(run.grad, run.memory)
    x = run.x + update
    return x, *evaluate(x), memory, jnp.array(True)


ARMIJO = Descent(
    _grid(_RATES, [1e-5, 1e-4, 1e-3, 1e-2]), lambda x, settings: settings[0], _armijo_trial
)
ADAM = Descent(
    _grid(_RATES, [0.7, 0.8, 0.9, 0.95, 0.99], [0.7, 0.9, 0.99, 0.999]),
    lambda x, settings: optax.adam(*settings).init(x),
    _adam_trial,
)


def tuned_solver(fun: Objective, method: Descent, max_steps: int) -> Solver:
    """`method` with the settings that meet the rule in the fewest evaluations, at f ≤ `SOLVED`.

    If none does, it takes those that reach the lowest f. Tuning is not counted or timed.
    """

    def start(x0: Array, args: tuple[Any, ...], settings: Array) -> _Run:
        counts = jnp.int32(0), jnp.int32(1), jnp.array(False)
        return _Run(x0, *jax.value_and_grad(fun)(x0, *args), method.start(x0, settings), *counts)

    def advance(args: tuple[Any, ...], rule: Rule, run: _Run, settings: Array) -> _Run:
        x, value, grad, memory, moved = method.trial(
            lambda x: jax.value_and_grad(fun)(x, *args), run, settings
        )
        met = moved & rule.met(jnp.abs(grad).max(), value - run.fun)
        return _Run(x, value, grad, memory, run.steps + moved, run.nfev + 1, met)

    @jax.jit
    def tune(x0: Array, args: tuple[Any, ...], rule: Rule) -> Array:
        grid = jnp.asarray(method.grid, x0.dtype)

        def won(runs: _Run) -> Array:
            return runs.met & (runs.fun <= SOLVED)

        def racing(runs: _Run) -> Array:
            spent = runs.nfev.max() >= min(_TUNING_EVALUATIONS, max_steps)
            return ~(won(runs).any() | runs.met.all() | spent)

        def lap(run: _Run, settings: Array) -> _Run:
            return optax.tree.where(run.met, run, advance(args, rule, run, settings))

        runs = jax.vmap(functools.partial(start, x0, args))(grid)
        runs = jax.lax.while_loop(racing, lambda runs: jax.vmap(lap)(runs, grid), runs)
        return grid[jnp.nanargmin(jnp.where(won(runs), -jnp.inf, runs.fun))]

    @jax.jit
    def solve(x0: Array, args: tuple[Any, ...], rule: Rule, settings: Array, limit: int) -> _Run:
        return jax.lax.while_loop(
            lambda run: ~run.met & (run.steps < limit) & (run.nfev < 50 * limit),
            lambda run: advance(args, rule, run, settings),
            start(x0, args, settings),
        )

    def run(x0: Array, args: tuple[Any, ...], rule: Rule) -> Result:
        settings = tune(x0, args, rule)
        jax.block_until_ready(solve(x0, args, rule, settings, 0))
        end, seconds = cpu_timed(lambda: solve(x0, args, rule, settings, max_steps))
        values = float(end.fun), float(np.abs(end.grad).max())
        return Result(int(end.steps), int(end.nfev), 0, *values, bool(end.met), seconds)

    return run
