"""The training tasks: a network, a data set, a batch size and a number of steps."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from bench.training import data, models
from bench.training.models import Params

Batch = tuple[jax.Array, jax.Array]


class Task(NamedTuple):
    """`metric` is "accuracy" (per cent, higher is better) or "loss" (lower is better).

    A `large` task has its peers' rates tuned on one seed.
    An `unseen` one played no part in choosing our defaults.
    """

    load: Callable[[Path | None], data.Splits]
    init: Callable[[np.random.Generator], Params]
    apply: Callable[[Params, jax.Array], jax.Array]
    batch_size: int
    steps: int
    metric: str
    large: bool = False
    unseen: bool = False

    @property
    def sign(self) -> int:
        """What a score is multiplied by, so that lower is better."""
        return -1 if self.metric == "accuracy" else 1

    def loss(self, params: Params, batch: Batch) -> jax.Array:
        """Cross-entropy for integer targets, and otherwise the mean squared error."""
        inputs, targets = batch
        outputs = self.apply(params, inputs)
        if jnp.issubdtype(targets.dtype, jnp.integer):
            return optax.softmax_cross_entropy_with_integer_labels(outputs, targets).mean()
        return jnp.mean((outputs - targets) ** 2)

    def score(self, params: Params, batch: Batch) -> jax.Array:
        if self.metric == "loss":
            return self.loss(params, batch)
        inputs, targets = batch
        return 100 * jnp.mean(self.apply(params, inputs).argmax(-1) == targets)


_paper = (data.mnist, partial(models.init_mlp, widths=(784, 50, 20, 10)), models.paper_network)

TASKS = {
    "mlp-1000": Task(*_paper, batch_size=1000, steps=500, metric="accuracy"),
    "mlp-100": Task(*_paper, batch_size=100, steps=2000, metric="accuracy"),
    "cnn": Task(data.mnist, models.init_cnn, models.cnn, 64, 1000, "accuracy"),
    "transformer": Task(
        lambda _: data.text(length=16),
        partial(models.init_transformer, symbols=96, length=16, width=32, depth=2),
        models.transformer,
        batch_size=16,
        steps=1500,
        metric="loss",
    ),
    "regression": Task(
        lambda _: data.badly_scaled_targets(),
        partial(models.init_mlp, widths=(10, 64, 64, 3)),
        models.relu_network,
        batch_size=128,
        steps=3000,
        metric="loss",
    ),
    "autoencoder": Task(
        data.images_alone,
        partial(models.init_mlp, widths=(784, 128, 64, 16, 64, 128, 784)),
        models.autoencoder,
        batch_size=128,
        steps=1000,
        metric="loss",
    ),
    "transformer-2M": Task(
        lambda _: data.source_code(length=32),
        partial(models.init_transformer, symbols=96, length=32, width=192, depth=5, widening=4),
        partial(models.transformer, heads=6),
        batch_size=16,
        steps=600,
        metric="loss",
        large=True,
    ),
    "recurrent": Task(
        data.mnist,
        partial(models.init_recurrent, width=48),
        models.recurrent,
        batch_size=64,
        steps=800,
        metric="accuracy",
    ),
    "words": Task(
        lambda _: data.source_words(symbols=1500, length=4),
        partial(models.init_words, symbols=1500, length=4, width=64, depth=3),
        models.words,
        batch_size=128,
        steps=1000,
        metric="loss",
    ),
    "mixer": Task(
        data.mnist,
        partial(models.init_mixer, width=32, depth=2),
        models.mixer,
        batch_size=64,
        steps=800,
        metric="accuracy",
    ),
    "ratings": Task(
        lambda _: data.ratings(users=600, items=400),
        partial(models.init_recommender, symbols=1000, width=16),
        models.recommender,
        batch_size=256,
        steps=1500,
        metric="loss",
    ),
    "denoiser": Task(
        data.noisy_images,
        partial(models.init_denoiser, pixels=196, width=96, depth=2),
        models.denoiser,
        batch_size=128,
        steps=1000,
        metric="loss",
    ),
    "graph": Task(
        lambda _: data.clusters(atoms=8, kinds=3),
        partial(models.init_graph, kinds=3, width=32, depth=2),
        models.graph,
        batch_size=32,
        steps=1000,
        metric="loss",
    ),
    "field": Task(
        lambda _: data.distances(balls=24),
        partial(models.init_mlp, widths=(3, 64, 64, 64, 1)),
        models.field,
        batch_size=256,
        steps=2000,
        metric="loss",
        unseen=True,
    ),
    "forecast": Task(
        lambda _: data.weather(length=16),
        partial(models.init_forecaster, width=24, depth=4),
        models.forecaster,
        batch_size=64,
        steps=1500,
        metric="loss",
        unseen=True,
    ),
    "experts": Task(
        lambda _: data.regimes(features=24, kinds=8, classes=6),
        partial(models.init_experts, features=24, experts=6, width=32, classes=6),
        models.experts,
        batch_size=128,
        steps=1500,
        metric="loss",
        unseen=True,
    ),
}
# The tasks of the lesser tables.
SMALL = ("mlp-1000", "mlp-100", "cnn", "transformer", "regression")
