"""The optimisers under test. Each is made from a dictionary of numeric settings."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

import ecco_jax as ecco
from bench.training.models import Params

# The share of a run that the tuned peers warm up for.
_WARM_UP = 0.05
# The documented recipe for a run of known length: its tolerance, and the share that decays.
_FINISHING_TOLERANCE = 0.4
_DECAY_SHARE = 0.4


class Optimiser(NamedTuple):
    """`checked` ones are given the loss. `readout` gives the parameters to evaluate.

    An `averaged` one is also scored on `averaged_params`.
    """

    make: Callable[..., optax.GradientTransformation]
    checked: bool = False
    readout: Callable[[Any, Params], Params] = lambda state, params: params
    averaged: bool = False


def _ecco(factory: Callable[..., Any]) -> Callable[..., optax.GradientTransformation]:
    return lambda **settings: ecco.as_optax(factory(**settings))


def _kronecker_with_decay(steps: float) -> optax.GradientTransformation:
    """`optax.linear_schedule` cannot take a traced length, so it is given the share done."""
    decay = optax.linear_schedule(1.0, 0.0, _DECAY_SHARE, 1 - _DECAY_SHARE)
    return optax.chain(
        ecco.as_optax(ecco.methods.kronecker(tolerance=_FINISHING_TOLERANCE)),
        optax.scale_by_schedule(lambda count: decay(count / steps)),
    )


def _cosine(learning_rate: float, steps: float) -> optax.Schedule:
    """A linear warm-up, and a cosine decay to zero at the end of the run."""
    shape = optax.warmup_cosine_decay_schedule(0.0, 1.0, _WARM_UP, 1.0)
    return lambda count: learning_rate * shape((count + 1) / steps)


def _schedule_free(learning_rate: float, steps: float) -> optax.GradientTransformation:
    """`schedule_free_adamw` with a warm-up. Its own cannot take a traced length."""

    def rate(count: Any) -> Any:
        return learning_rate * jnp.minimum((count + 1) / (_WARM_UP * steps), 1)

    return optax.contrib.schedule_free_adamw(rate)


def _muon(ends: bool, learning_rate: float, steps: float) -> optax.GradientTransformation:
    """Muon for kernels, stacked ones too, and Adam for the rest, with steps of like size.

    Muon's authors leave embeddings and the output layer to Adam. With `ends` it takes them too.
    """

    def matrices(params: Params) -> Params:
        last = "out" if isinstance(params, dict) else len(params) - 1

        def axes(path: Any, leaf: Any) -> Any:
            first, name = (jax.tree_util.keystr([path[at]], simple=True) for at in (0, -1))
            table = first in ("symbol", "position")
            if not (name == "w" or table) or (not ends and (table or first == str(last))):
                return None
            return optax.contrib.MuonDimensionNumbers((0, 1, 2) if leaf.ndim == 4 else -2, -1)

        return jax.tree.map_with_path(axes, params)

    return optax.contrib.muon(
        _cosine(learning_rate, steps), muon_weight_dimension_numbers=matrices, consistent_rms=0.2
    )


OPTIMISERS = {
    "kronecker": Optimiser(_ecco(ecco.methods.kronecker), averaged=True),
    "kronecker with decay": Optimiser(_kronecker_with_decay),
    "kronecker with the loss": Optimiser(_ecco(ecco.methods.kronecker), checked=True),
    "minibatch": Optimiser(_ecco(ecco.methods.minibatch)),
    "minibatch with the loss": Optimiser(_ecco(ecco.methods.minibatch), checked=True),
    "fe_gradient": Optimiser(_ecco(ecco.methods.fe_gradient), checked=True),
    "Adam": Optimiser(optax.adam),
    "Adam with cosine decay": Optimiser(lambda **settings: optax.adam(_cosine(**settings))),
    "Muon": Optimiser(partial(_muon, False)),
    "Muon on every matrix": Optimiser(partial(_muon, True)),
    "SGD": Optimiser(optax.sgd),
    "RMSProp": Optimiser(optax.rmsprop),
    "Prodigy": Optimiser(optax.contrib.prodigy),
    "schedule-free AdamW": Optimiser(
        _schedule_free, readout=optax.contrib.schedule_free_eval_params
    ),
}
