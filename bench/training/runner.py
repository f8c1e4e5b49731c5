"""Trains one optimiser on one task, and keeps each result so that it is computed only once."""

import json
import math
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import ecco_jax as ecco
from bench.harness.common import Record, Store, progress
from bench.training.data import Splits
from bench.training.models import Params
from bench.training.optimisers import OPTIMISERS
from bench.training.tasks import TASKS, Batch

Settings = dict[str, float]
# Steps in one timing, and in one point of a loss curve.
CHUNK = 50
KEY = ("task", "optimiser", "settings", "seed", "steps", "scale")


@partial(jax.jit, static_argnums=(0, 1), donate_argnums=5)
def _step(
    task: str,
    name: str,
    settings: Settings,
    scale: float,
    examples: Batch,
    carry: tuple[Params, Any],
    rows: jax.Array,
) -> tuple[tuple[Params, Any], jax.Array]:
    """One training step, with its loss and its trials."""

    def loss(params: Params, batch: Batch) -> jax.Array:
        return scale * TASKS[task].loss(params, batch)

    (params, state), optimiser = carry, OPTIMISERS[name]
    batch = examples[0][rows], examples[1][rows]
    value, grads = jax.value_and_grad(loss)(params, batch)
    extras = {"value": value, "grad": grads, "value_fn": loss, "batch": batch}
    updates, state = optimiser.make(**settings).update(
        grads, state, params, **(extras if optimiser.checked else {})
    )
    trials = getattr(state, "trials", jnp.int32(1))
    return (optax.apply_updates(params, updates), state), jnp.stack([value / scale, trials])


@partial(jax.jit, static_argnums=(0, 1), donate_argnums=5)
def _scanned(
    task: str, name: str, settings: Settings, scale: float, examples: Batch, carry: Any, rows: Any
) -> Any:
    return jax.lax.scan(partial(_step, task, name, settings, scale, examples), carry, rows)


@cache
def _splits(task: str, folder: Path | None) -> Splits:
    return jax.device_put(TASKS[task].load(folder))


@partial(jax.jit, static_argnums=0)
def _score(task: str, params: Params, examples: Batch) -> jax.Array:
    return TASKS[task].score(params, examples)


class Training(NamedTuple):
    """`advance` trains on one of `chunks`, the rows of its batches, and returns each step's log."""

    chunks: list[np.ndarray]
    advance: Callable[[np.ndarray], list[jax.Array]]
    params: Callable[[], Params]
    state: Callable[[], Any]


def prepare(
    task: str,
    name: str,
    settings: Settings,
    seed: int,
    steps: int,
    folder: Path | None,
    scale: float = 1.0,
    scan: bool = False,
) -> Training:
    """The seed alone fixes the first parameters and the batches, so all optimisers get the same.

    Python loops over a compiled step; with `scan`, each chunk is one compiled call.
    """
    examples, rng = _splits(task, folder).train, np.random.default_rng(seed)
    params = jax.device_put(TASKS[task].init(rng))
    shape = (steps, TASKS[task].batch_size)
    epochs = [
        rng.permutation(len(examples[0])) for _ in range(-(-math.prod(shape) // len(examples[0])))
    ]
    rows = np.concatenate(epochs)[: math.prod(shape)].reshape(shape).astype(np.int32)
    # Some optimisers keep the parameters themselves in their state, which donation forbids.
    state = jax.tree.map(np.array, OPTIMISERS[name].make(**settings).init(params))

    carry, fixed = jax.device_put(((params, state), (settings, scale)))

    def advance(chunk: np.ndarray) -> list[jax.Array]:
        nonlocal carry
        logs = []
        for batch in [chunk] if scan else chunk:
            carry, log = (_scanned if scan else _step)(task, name, *fixed, examples, carry, batch)
            logs.append(log)
        return logs

    chunks = np.split(rows, range(CHUNK, steps, CHUNK))
    readout = OPTIMISERS[name].readout
    return Training(chunks, advance, lambda: readout(carry[1], carry[0]), lambda: carry[1])


class Runner:
    """Runs trainings, or reads them from `bench/results/`. `quick` cuts each to a tenth."""

    def __init__(self, folder: Path | None, quick: bool = False, fresh: bool = False) -> None:
        self.folder, self.quick, self.fresh = folder, quick, fresh
        self.seeds = range(1 if quick else 3)
        self.name = "training" if folder else "training-mlxtend"
        self._store = Store(self.name, KEY)
        self._done = {} if fresh else self._store.load()

    def steps(self, task: str, steps: int | None = None) -> int:
        """The task's length, or `steps`, as `quick` leaves it."""
        return -(-(steps or TASKS[task].steps) // (10 if self.quick else 1))

    def test_score(self, task: str, params: Params) -> float:
        return float(_score(task, params, _splits(task, self.folder).test))

    def run(
        self,
        task: str,
        name: str,
        settings: Settings | None = None,
        seed: int = 0,
        steps: int | None = None,
        scale: float = 1.0,
    ) -> Record:
        """The final `validation` and `test` scores, the `curve`, `trials` a step and `diverged`."""
        settings, steps = settings or {}, steps or self.steps(task)
        key = task, name, json.dumps(settings, sort_keys=True), seed, steps, scale
        if key not in self._done:
            record = self._train(task, name, settings, seed, steps, scale)
            self._done[key] = dict(zip(self._store.key, key, strict=True)) | record
            self._store.add(self._done[key])
            progress(f"{task}, {name} {key[2]}, seed {seed}: validation {record['validation']:.4g}")
        return self._done[key]

    def _train(
        self, task: str, name: str, settings: Settings, seed: int, steps: int, scale: float
    ) -> Record:
        training = prepare(task, name, settings, seed, steps, self.folder, scale)
        logs = []
        for done, chunk in enumerate(training.chunks, 1):
            logs.append(np.asarray(training.advance(chunk), float))
            if steps > TASKS[task].steps and done % 10 == 0:
                progress(f"{task}, {name}: step {done * CHUNK} of {steps}")
        curve, params = [float(log[:, 0].mean()) for log in logs], training.params()
        record = {
            "validation": float(_score(task, params, _splits(task, self.folder).validation)),
            "test": self.test_score(task, params),
            "curve": curve,
            "trials": float(np.concatenate(logs)[:, 1].mean()),
            # The loss ended non-finite, or within a tenth of where it began, or above that.
            "diverged": not curve[-1] < 0.9 * logs[0][0, 0],
        }
        if OPTIMISERS[name].averaged:
            average = ecco.averaged_params(training.state(), params)
            record["averaged"] = self.test_score(task, average)
        return record

    def badness(
        self, task: str, name: str, settings: Settings, seeds: range, steps: int | None = None
    ) -> float:
        """The mean score on the validation split, signed so that lower is better."""
        scores = [self.run(task, name, settings, seed, steps)["validation"] for seed in seeds]
        return float(np.nan_to_num(TASKS[task].sign * np.mean(scores), nan=np.inf))

    def tuned(
        self, task: str, name: str, grid: list[Settings], seeds: range, steps: int | None = None
    ) -> Settings:
        """The settings in `grid` with the best mean score on the validation split."""
        return min(grid, key=lambda settings: self.badness(task, name, settings, seeds, steps))
