"""How often the interval of one standard error holds the truth, beside SciPy's `curve_fit`.

For normal errors that should be 68% of the fits. ecco works in float32, and SciPy in float64.
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import ecco_jax as ecco
from bench.harness import common

STORE, KEY = "coverage", ("model", "kind")

_T = np.linspace(0, 4, 60)
_NOISE = 0.05
_OUTLIER_SHARE, _OUTLIER_SIZE = 0.05, (10, 100)  # The size is in units of the noise.
_FEWEST_POINTS = 20  # Of a masked series.


class Model(NamedTuple):
    """`curve(np or jnp, t, *parameters)`, and the true parameters."""

    curve: Callable[..., Any]
    truth: tuple[float, ...]


class Kind(NamedTuple):
    """How the data are made and fitted. `f_scale` is in units of the noise."""

    weighted: bool = False
    absolute_sigma: bool = False
    masked: bool = False
    loss: str = "linear"
    f_scale: float = 1.0


MODELS = {
    "decay": Model(lambda xp, t, a, b, c: a * xp.exp(-b * t) + c, (2.5, 1.3, 0.5)),
    "oscillation": Model(
        lambda xp, t, a, b, w, phase: a * xp.exp(-b * t) * xp.cos(w * t + phase), (2, 0.4, 5, 0.7)
    ),
}
KINDS = {
    "plain": Kind(),
    "weighted": Kind(weighted=True),
    "weighted, absolute_sigma": Kind(weighted=True, absolute_sigma=True),
    "masked": Kind(masked=True),
    "soft_l1": Kind(loss="soft_l1"),
    "huber": Kind(loss="huber"),
    "cauchy": Kind(loss="cauchy"),
    "arctan": Kind(loss="arctan"),
    "soft_l1, absolute_sigma": Kind(weighted=True, absolute_sigma=True, loss="soft_l1"),
    "huber, f_scale 0.01": Kind(loss="huber", f_scale=0.01),
}


def _simulate(model: Model, kind: Kind, count: int) -> tuple[np.ndarray, ...]:
    """For each series: the data, the σ that its fit is told, and which points are real."""
    rng, shape = np.random.default_rng(0), (count, len(_T))
    sigma = _NOISE * (2 ** rng.uniform(-1, 1, shape) if kind.weighted else np.ones(shape))
    noise = rng.normal(size=shape)
    if kind.loss != "linear":
        spikes = rng.choice([-1, 1], shape) * rng.uniform(*_OUTLIER_SIZE, shape)
        noise += spikes * (rng.random(shape) < _OUTLIER_SHARE)
    lengths = rng.integers(_FEWEST_POINTS if kind.masked else len(_T), len(_T) + 1, (count, 1))
    real = rng.permuted(np.arange(len(_T)) < lengths, axis=1)
    return model.curve(np, _T, *model.truth) + sigma * noise, sigma, real


def _losses(kind: Kind) -> list[dict[str, Any]]:
    """The keywords of each fit in turn. A loss with local minima starts from a convex one."""
    names = ["soft_l1"] * (kind.loss in ("cauchy", "arctan")) + [kind.loss]
    return [{"loss": name, "f_scale": kind.f_scale} for name in names]


def _ours(model: Model, kind: Kind, data: tuple[np.ndarray, ...]) -> tuple[np.ndarray, np.ndarray]:
    def residual(p: jax.Array, y: jax.Array, sigma: jax.Array, real: jax.Array) -> jax.Array:
        return jnp.where(real, (model.curve(jnp, _T.astype(p.dtype), *p) - y) / sigma, 0)

    def fit(*series: jax.Array) -> tuple[jax.Array, jax.Array]:
        x = 0.9 * jnp.array(model.truth, jnp.float32)
        for loss in _losses(kind):
            errors = {"covariance": True, "absolute_sigma": kind.absolute_sigma}
            sol = ecco.least_squares(residual, x, series, **loss, **errors)
            x = sol.x
        return jnp.where(sol.success, x, jnp.nan), sol.stderr

    y, sigma, real = data
    return jax.device_get(jax.jit(jax.vmap(fit))(np.float32(y), np.float32(sigma), real))


def _curve_fit(model: Model, kind: Kind, data: tuple[np.ndarray, ...]) -> np.ndarray:
    """It is given only the real points."""

    def fit(y: np.ndarray, sigma: np.ndarray, real: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = 0.9 * np.array(model.truth)
        try:
            for loss in _losses(kind):
                x, covariance = scipy.optimize.curve_fit(
                    *(lambda t, *p: model.curve(np, t, *p), _T[real], y[real], x, sigma[real]),
                    **{"absolute_sigma": kind.absolute_sigma, "method": "trf", **loss},
                    max_nfev=10_000,
                )
        except RuntimeError:
            return x * np.nan, x * np.nan
        return x, np.sqrt(np.diag(covariance))

    with warnings.catch_warnings(action="ignore"):
        return np.swapaxes([fit(*series) for series in zip(*data, strict=True)], 0, 1)


SOLVERS = {"least_squares": _ours, "curve_fit": _curve_fit}


def measure(model: Model, kind: Kind, count: int) -> common.Record:
    """For each solver, the share of fits that hold each parameter. A failed fit holds none."""
    data, record = _simulate(model, kind, count), {"count": count}
    for solver, fit in SOLVERS.items():
        x, stderr = fit(model, kind, data)
        held = np.mean(np.abs(x - model.truth) <= stderr, axis=0)
        record[solver] = {"held": held.tolist(), "failed": int(np.isnan(x[:, 0]).sum())}
    return record


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only 50 plain fits of the decay")
    parser.add_argument("--results", type=Path, default=common.RESULTS, metavar="FOLDER")
    options = parser.parse_args(arguments)
    count, first = (50, 1) if options.quick else (4000, None)
    store, rows = common.Store(STORE, KEY, options.results), []
    for kind in list(KINDS)[:first]:
        records = []
        for model in list(MODELS)[:first]:
            records.append(measure(MODELS[model], KINDS[kind], count))
            store.add({"model": model, "kind": kind, **records[-1]})
            common.progress(f"{model}, {kind}: {records[-1]}")
        rows.append([kind])
        for solver in SOLVERS:
            held = [share for record in records for share in record[solver]["held"]]
            failed = sum(record[solver]["failed"] for record in records)
            rows[-1] += [f"{min(held):.1%} to {max(held):.1%}", failed]
    print(f"The least and the most over all parameters, in {count:,} fits of each model.\n")
    print(common.markdown_table(["Kind", "least_squares", "Failed", "curve_fit", "Failed"], rows))


if __name__ == "__main__":
    main()
