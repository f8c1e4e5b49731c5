"""The gain and the noise at an answer, and the verdicts that follow. The package defines them."""

import functools
from typing import Any

import jax
import numpy as np

from bench.harness.common import Record
from bench.problems.program import NO_BOUNDS, Objective, Program
from bench.status import noise
from bench.status.polish import Surface, polish, polish_within

FALSE_ABOVE = 100
ANSWER_WITHIN = 10
MATTERS_ABOVE = 1e-3  # Of max(|f|, 1): a gain that shows in the first three digits.
_SETTLED = 1e4


def false_success(record: Record) -> bool:
    """Whether success is claimed where f could still fall by clearly more than its noise."""
    close = record["bounded"] and record["gain"] <= FALSE_ABOVE * record["noise"]
    return record["success"] and not close


def matters(record: Record) -> bool:
    """Whether a success is false by enough to show in f itself, whatever its noise."""
    if not false_success(record):
        return False
    return not (record["bounded"] and record["gain"] <= MATTERS_ABOVE * max(abs(record["f"]), 1))


def at_answer(record: Record) -> bool:
    """Whether nothing is left to gain."""
    return record["bounded"] and record["gain"] <= ANSWER_WITHIN * record["noise"]


def false_failure(record: Record) -> bool:
    """Whether success is denied at the answer."""
    return at_answer(record) and not record["success"]


def _with_rounded_constants(fun: Objective, dtype: np.dtype) -> Objective:
    """`fun` with the arrays that it closes over rounded as a solve in `dtype` has them."""

    def rounded(array: Any) -> Any:
        wide = not isinstance(array, jax.core.Tracer) and array.dtype == np.float64
        return np.asarray(array).astype(dtype).astype(float) if wide else array

    def wrapped(x: jax.Array, data: Any) -> jax.Array:
        traced = jax.make_jaxpr(fun)(x, data)
        constants = [rounded(array) for array in traced.consts]
        return jax.core.eval_jaxpr(traced.jaxpr, constants, x, *jax.tree.leaves(data))[0]

    return fun if dtype == np.float64 else wrapped


class Judge:
    """Judges answers to one program.

    Args:
        program: The program, with its constants in float64.
        solved: The objective as the solver had it.
        precision: That of the solve.
    """

    def __init__(self, program: Program, solved: Objective, precision: str) -> None:
        self.program, self.dtype = program, np.dtype(precision)
        self.grain = program.inner_dtype(self.dtype) if program.inner_dtype else self.dtype
        exact = _with_rounded_constants(program.exact or program.fun, self.dtype)

        def products(x: jax.Array, basis: jax.Array, data: Any) -> jax.Array:
            def product(v: jax.Array) -> jax.Array:
                return jax.jvp(lambda y: jax.grad(exact)(y, data), (x,), (v,))[1]

            return jax.vmap(product, 1, 1)(basis)

        self._solved, self._value = jax.jit(solved), jax.jit(exact)
        self._gradient, self._products = jax.jit(jax.value_and_grad(exact)), jax.jit(products)

    def _surface(self, data: Any) -> Surface:
        data = jax.device_put(data)

        def gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
            f, g = self._gradient(x, data)
            return float(f), np.asarray(g)

        def products(x: np.ndarray, basis: np.ndarray) -> np.ndarray:
            if self.program.forward:
                return np.asarray(self._products(x, basis, data))
            steps = 1e-6 / np.abs(basis / np.maximum(1, np.abs(x))[:, None]).max(axis=0)
            changes = [gradient(x + v)[1] - gradient(x - v)[1] for v in (basis * steps).T]
            return np.transpose(changes) / (2 * steps)

        def value(x: np.ndarray) -> float:
            return float(self._value(x, data))

        return Surface(value, gradient, products)

    def _solved_value(self, data: Any, x: np.ndarray) -> float:
        with jax.enable_x64(self.dtype == np.float64):
            return float(self._solved(x.astype(self.dtype), data))

    def __call__(self, x: np.ndarray, x0: np.ndarray, data: Any) -> Record:
        """`f`, `gain`, `noise`, the `sources` of noise, and whether f is `bounded` at x."""
        with jax.enable_x64(), np.errstate(all="ignore"):
            solved = functools.partial(self._solved_value, data)
            wide = jax.tree.map(lambda leaf: np.asarray(leaf, float), (x, x0, data))
            return self._judge(solved, *wide)

    def _judge(self, solved: noise.Value, x: np.ndarray, x0: np.ndarray, data: Any) -> Record:
        program, surface = self.program, self._surface(data)
        value, f = surface.value, surface.value(x)
        bounds = program.bounds or NO_BOUNDS
        if not (np.isfinite(f) and np.isfinite(x).all() and (np.clip(x, *bounds) == x).all()):
            return {"f": f, "gain": np.inf, "noise": 0.0, "sources": {}, "bounded": False}
        eps, tiny = float(np.finfo(self.dtype).eps), float(np.finfo(self.dtype).tiny)
        terms = max([x.size, *(len(leaf) for leaf in jax.tree.leaves(data) if leaf.ndim)])
        own = scatter = noise.by_differences(value, x, bounds)
        if program.exact or self.dtype != np.float64:
            scatter = max(own, noise.against(solved, value, x, self.grain, bounds))
        sources = {
            "value": float(np.finfo(self.grain).eps) * abs(f),
            "scatter": scatter,
            "known": float(program.level(f, data, eps)) if program.level else 0.0,
            "rounding": noise.rounding(value, x, self.grain, bounds),
            "underflow": tiny * terms,
            "origin": eps**2 * float(np.fmin(1, abs(value(x0)))),
        }
        if program.minimiser:
            end = program.minimiser(x, data)
        else:
            level = max(sources.values())
            floor = max(2 * own, np.finfo(float).eps * abs(f), 1e-6 * level)
            descend = functools.partial(polish_within, bounds) if program.bounds else polish
            end = descend(surface, x, x0, floor, _SETTLED * level)
        gain = max(0.0, f - value(end))
        # A polish that runs off ends where rounding is coarse, which would excuse anything.
        at_end = noise.rounding(value, end, self.grain, bounds)
        sources["rounding"] = min(sources["rounding"], at_end)
        bounded = np.isfinite(gain) and (program.bounded is None or program.bounded(x))
        return {
            "f": f,
            "gain": gain,
            "noise": max(sources.values()),
            "sources": sources,
            "bounded": bool(bounded),
        }
