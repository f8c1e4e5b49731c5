"""The optimisers under test. Each is made from a dictionary of numeric settings."""

from collections.abc import Callable
from typing import Any, NamedTuple

import optax

import ecco_jax as ecco
from bench.training.models import Params


class Optimiser(NamedTuple):
    """`checked` ones are given the loss. `readout` gives the parameters to evaluate."""

    make: Callable[..., optax.GradientTransformation]
    checked: bool = False
    readout: Callable[[Any, Params], Params] = lambda state, params: params


def _ecco(factory: Callable[..., Any]) -> Callable[..., optax.GradientTransformation]:
    return lambda **settings: ecco.as_optax(factory(**settings))


def _cosine_adam(learning_rate: float, steps: float) -> optax.GradientTransformation:
    """Adam with a linear warm-up over 5% of the run, and a cosine decay to zero at its end."""

    def schedule(count: Any) -> Any:
        shape = optax.warmup_cosine_decay_schedule(0.0, 1.0, 0.05, 1.0)
        return learning_rate * shape((count + 1) / steps)

    return optax.adam(schedule)


OPTIMISERS = {
    "minibatch": Optimiser(_ecco(ecco.methods.minibatch)),
    "minibatch with the loss": Optimiser(_ecco(ecco.methods.minibatch), checked=True),
    "fe_gradient": Optimiser(_ecco(ecco.methods.fe_gradient), checked=True),
    "Adam": Optimiser(optax.adam),
    "Adam with cosine decay": Optimiser(_cosine_adam),
    "SGD": Optimiser(optax.sgd),
    "RMSProp": Optimiser(optax.rmsprop),
    "Prodigy": Optimiser(optax.contrib.prodigy),
    "schedule-free AdamW": Optimiser(
        optax.contrib.schedule_free_adamw, readout=optax.contrib.schedule_free_eval_params
    ),
}
