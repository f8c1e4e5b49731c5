"""The terms on which problems and solvers meet."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bench.harness.common import compile_timed

# Peers get this gradient tolerance in accuracy runs, so that they stop only when they are stuck.
TIGHT = 1e-15


@dataclasses.dataclass(frozen=True)
class Problem:
    """Minimise `fun(x, *args)` over a vector, from `x0` or from each row of it.

    Problems with the same `fun` object are equal, so they share their compiled programs.
    """

    fun: Callable[..., jax.Array]
    x0: jax.Array = dataclasses.field(compare=False)
    args: tuple[Any, ...] = dataclasses.field(default=(), compare=False)
    # Where there is one, the r(x) with fun = ½‖r‖², for least-squares peers.
    residual: Callable[..., jax.Array] | None = dataclasses.field(default=None, compare=False)
    # In a batch, each start has its own row of every argument.
    own_args: bool = dataclasses.field(default=False, compare=False)
    # Vectors (lower, upper), with x0 between them.
    bounds: tuple[np.ndarray, np.ndarray] | None = dataclasses.field(default=None, compare=False)

    def member(self, index: int) -> tuple[Any, tuple[Any, ...]]:
        """One start and its arguments."""
        x0 = self.x0[index] if self.x0.ndim == 2 else self.x0
        return x0, tuple(each[index] for each in self.args) if self.own_args else self.args

    def over_batch(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function(x, args)`, for every start if there are several."""
        axes = 0, 0 if self.own_args else None
        return jax.vmap(function, axes) if self.x0.ndim == 2 else function

    def clip(self, x: np.ndarray) -> np.ndarray:
        """The nearest point within the bounds."""
        return x if self.bounds is None else np.clip(x, *self.bounds)

    def free(self, x: np.ndarray, g: np.ndarray) -> np.ndarray:
        """The variables that no bound holds, where the gradient is `g`."""
        lower, upper = self.bounds or (-np.inf, np.inf)
        return ~((x <= lower) & (g >= 0) | (x >= upper) & (g <= 0))

    @property
    def n(self) -> int:
        return self.x0.shape[-1]


class Stop(NamedTuple):
    """When a solver has to stop."""

    budget: int  # Value-and-gradient evaluations...
    count_products: bool  # ...plus Hessian-vector products, a dense Hessian being n of them?
    gtol: float | None = None  # Bound on max|g|. None: ecco's default, and TIGHT for peers.
    # CPU time, compilation included, after which a Python loop hands in its best point.
    seconds: float = float("inf")

    def spent(self, nfev: int, nhev: int) -> int:
        return nfev + nhev * self.count_products


class Answer(NamedTuple):
    """What a solver returns. Its `success` is only a claim."""

    x: Any
    success: Any
    nfev: Any
    nhev: Any = 0
    status: Any = None
    trace: Any = None  # Rows of (work so far, f), from solvers that can be watched.


class Runner(NamedTuple):
    """A solver compiled for one problem."""

    run: Callable[[jax.Array, tuple[Any, ...]], Answer]  # Takes x0 and args.
    compile_seconds: float
    phases: tuple[float, ...] = ()  # Those of tracing, lowering and XLA, for a solver in JAX.


@functools.lru_cache(maxsize=4)
def derivative(problem: Problem, kind: str) -> tuple[Callable[..., jax.Array], float]:
    """A compiled derivative, and the seconds it took to compile.

    "gradient" maps (x, args) to f and g in one vector, so that one transfer fetches both;
    "product" maps (x, v, args) to Hv; "hessian" maps (x, args) to H.
    """

    def gradient(x: jax.Array, args: tuple[Any, ...]) -> jax.Array:
        f, g = jax.value_and_grad(problem.fun)(x, *args)
        return jnp.concatenate([f[None], g])

    def product(x: jax.Array, v: jax.Array, args: tuple[Any, ...]) -> jax.Array:
        return jax.jvp(lambda y: jax.grad(problem.fun)(y, *args), (x,), (v,))[1]

    def hessian(x: jax.Array, args: tuple[Any, ...]) -> jax.Array:
        return jax.hessian(problem.fun)(x, *args)

    x, args = problem.member(0)
    if kind == "product":
        return compile_timed(product, x, x, args)
    return compile_timed({"gradient": gradient, "hessian": hessian}[kind], x, args)
