"""The programs by name, as "family/problem", and the solves that their seeds stand for."""

import functools
import warnings
import zlib
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpy.random import Generator

from bench.problems import cutest, nist
from bench.problems.fits import FITS
from bench.problems.models import MODELS
from bench.problems.program import Bounds, Drawn, Objective, Program
from bench.problems.unseen_status import UNSEEN
from bench.problems.wide import WIDE

PRECISIONS = ("float32", "float64")
SEEDS = {"tuning": range(3 * 10**6), "held-out": range(3 * 10**6, 4 * 10**6)}
# Seeds for each program.
FAMILIES = {
    "fits": 50, "nist": 12, "cutest": 10, "workloads": 10, "wide": 12, "models": 12, "unseen": 20,
}  # fmt: skip
DEFAULT_FAMILIES = tuple(family for family in FAMILIES if family != "unseen")
_FEWER_SEEDS = {
    "workloads/pinn": 3, "fits/smoother_2000": 20, "fits/ridge_300": 20,
    "wide/soft_2000": 6, "wide/factors_800": 6,
}  # fmt: skip
# These need no building.
_TABLES = {"fits": FITS, "wide": WIDE, "models": MODELS, "unseen": UNSEEN}

# The standard deviation of a start about the workload's own.
_SPREADS = {
    "gp": 0.5, "kalman": 1.0, "ode": 0.1, "cancer": 1e-3, "gmm": 0.2, "pinn": 0.1, "lj38": 0.03,
    "cartpole": 0.1, "bundle": 0.02, "curves": 0.1,
}  # fmt: skip
_COLLAPSED = 1e-4  # Of a Gaussian's width on iris, which is recorded to 0.1.


@functools.cache
def _datasets(folder: Path | None) -> dict[str, nist.Dataset]:
    if folder is None:
        raise ValueError("the nist family needs the folder of NIST's .dat files")
    return nist.read_folder(Path(folder))


def _cutest_names() -> list[str]:
    """Every second problem of at most 12 variables, leaving out those that repeat NIST's."""
    repeats = ("DANIWOOD", *(name.upper() for name in nist.MODELS))
    with jax.enable_x64():
        return [name for name in cutest.names(0, 12) if not name.startswith(repeats)][::2]


def names(family: str, folder: Path | None = None) -> list[str]:
    """A family's programs. NIST's are read from `folder`."""
    if family == "nist":
        problems = list(_datasets(folder))
    elif family == "cutest":
        problems = _cutest_names()
    else:
        problems = list({**_TABLES, "workloads": _SPREADS}[family])
    return [f"{family}/{problem}" for problem in problems]


def seeds(name: str, kind: str, scale: float = 1.0) -> range:
    """A program's seeds from one of the ranges, `scale` times as many as usual."""
    usual = _FEWER_SEEDS.get(name, FAMILIES[name.partition("/")[0]])
    return SEEDS[kind][: max(1, round(scale * usual))]


def bounds(name: str) -> Bounds | None:
    """A program's bounds on x, if it has any."""
    family, _, problem = name.partition("/")
    return _TABLES[family][problem].bounds if family in _TABLES else None


def _nist(dataset: nist.Dataset) -> Program:
    def fun(b: jax.Array, data: Any) -> jax.Array:
        return jnp.sum((data[0] - nist.MODELS[dataset.name](b, *data[1])) ** 2)

    def draw(rng: Generator, eps: float) -> Drawn:
        start = dataset.starts[rng.integers(2)]
        spread = 0.2 * np.minimum(1, np.abs(dataset.certified / start - 1))
        x0 = start * np.exp(spread * rng.normal(size=start.size))
        return x0, (dataset.response, dataset.predictors)

    return Program(fun, draw)


def _cutest(name: str) -> Program:
    with jax.enable_x64():
        problem = cutest.load(name)
        start = np.asarray(problem.x0)

    def draw(rng: Generator, eps: float) -> Drawn:
        return start + 0.1 * np.where(start == 0, 1, start) * rng.normal(size=start.size), ()

    def fun(x: jax.Array, _: Any) -> jax.Array:
        with warnings.catch_warnings():  # Some ask for float64, and with x64 off get float32.
            warnings.filterwarnings("ignore", "Explicitly requested dtype")
            return problem.fun(x)

    return Program(fun, draw)


def _workload(name: str) -> Program:
    from bench.problems import applications  # It needs scikit-learn.

    fun, start = getattr(applications, name)()
    with jax.enable_x64():  # Both precisions draw from the same numbers.
        exact_start = jax.tree.map(np.asarray, getattr(applications, name)()[1])
        centre = np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(exact_start)])

    def draw_curve(rng: Generator, eps: float) -> Drawn:
        starts, ys = exact_start
        row = rng.integers(len(ys))
        return starts[row] + _SPREADS[name] * rng.normal(size=4), ys[row]

    if name == "curves":
        return Program(fun, draw_curve)
    unravel = ravel_pytree(start)[1]

    def draw(rng: Generator, eps: float) -> Drawn:
        return centre + _SPREADS[name] * rng.normal(size=centre.size), ()

    def no_collapse(x: np.ndarray) -> bool:
        return bool(unravel(x)["log_diag"].max() < -np.log(_COLLAPSED))

    special: dict[str, dict[str, Any]] = {
        "ode": {"level": lambda f, data, eps: applications.ODE_RTOL * abs(f), "forward": False},
        "gmm": {"bounded": no_collapse},
    }
    return Program(lambda x, _: fun(unravel(x)), draw, **special.get(name, {}))


@functools.lru_cache(maxsize=4)
def load(name: str, precision: str, folder: Path | None = None) -> Program:
    """A program whose constants are in this precision."""
    family, _, problem = name.partition("/")
    if family in _TABLES:
        return _TABLES[family][problem]
    builders = {
        "nist": lambda dataset: _nist(_datasets(folder)[dataset]),
        "cutest": _cutest,
        "workloads": _workload,
    }
    with jax.enable_x64(precision == "float64"):
        return builders[family](problem)


def draw(name: str, seed: int, precision: str, folder: Path | None = None) -> Drawn:
    """A seed's start and data, as NumPy arrays of this precision."""
    rng = np.random.default_rng([zlib.crc32(name.encode()), seed])
    drawn = load(name, precision, folder).draw(rng, float(np.finfo(precision).eps))
    return jax.tree.map(lambda leaf: np.asarray(leaf, precision), drawn)


def instance(
    name: str, seed: int, precision: str, folder: Path | None = None
) -> tuple[Objective, jax.Array, Any]:
    """`(fun, x0, data)` of one solve of `fun(x, data)`. NIST's programs need their `folder`."""
    if precision not in PRECISIONS:
        raise ValueError(f"precision must be one of {PRECISIONS}, not {precision!r}")
    if jax.config.jax_enable_x64 != (wanted := precision == "float64"):
        raise ValueError(f"a solve in {precision} needs jax_enable_x64 set to {wanted}")
    x0, data = jax.tree.map(jnp.asarray, draw(name, seed, precision, folder))
    return load(name, precision, folder).fun, x0, data
