"""What users do to an optimiser's updates, and the loss that a small network then reaches."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from bench.harness.common import markdown_table
from bench.training.comparison import OURS
from bench.training.optimisers import OPTIMISERS
from bench.training.runner import Runner
from bench.training.tuning import ADAM

Params = dict[str, Array]
Batch = tuple[Array, Array]

_STEPS = 2000
_BATCH, _INPUTS, _HIDDEN, _OUTPUTS = 32, 8, 24, 4
_NOISE = 0.2
_TEST_SIZE = 4096
# The share of the run at which the checkpoint is saved: early, so that restoring it is a long move.
_CHECKPOINT_AT = 0.1
_ADAM_RATES = 1e-3 * 2.0 ** np.arange(11)


class Moment(NamedTuple):
    """The parameters before an update, the share of the run that is done, and a checkpoint."""

    params: Params
    count: Array
    done: Array
    saved: Params


Change = Callable[[Params, Moment], Params]


class Recipe(NamedTuple):
    """`after` changes the updates. `before` has the same intent, but changes the gradients."""

    after: Change
    before: Change | None = None


def _chained(transformation: optax.GradientTransformation) -> Change:
    """What a transformation with no memory does as a member of a chain."""
    return lambda tree, at: transformation.update(tree, transformation.init(tree), at.params)[0]


def _edited(edit: Change) -> Change:
    """The update that leads to `edit` of the new parameters."""
    return lambda tree, at: optax.tree.sub(edit(optax.tree.add(at.params, tree), at), at.params)


def _while(condition: Callable[[Moment], Array], change: Change) -> Change:
    return lambda tree, at: optax.tree.where(condition(at), change(tree, at), tree)


def _on_first_layer(change: Callable[[Array], Array]) -> Change:
    return lambda tree, _: tree | {"w1": change(tree["w1"])}


def _either_side(change: Change) -> Recipe:
    return Recipe(after=change, before=change)


def _scheduled(schedule: optax.Schedule) -> Recipe:
    return _either_side(lambda tree, at: optax.tree.scale(schedule(at.done), tree))


def _skipped(condition: Callable[[Moment], Array]) -> Recipe:
    """The caller keeps the new state and drops the update. Our methods skip a NaN themselves."""
    times = (_chained(optax.scale(factor)) for factor in (0.0, np.nan))
    return Recipe(*(_while(condition, change) for change in times))


def _projected(projection: Callable[..., Params], radius: float) -> Recipe:
    return Recipe(_edited(lambda params, _: projection(params, radius)))


def _halfway(at: Moment) -> Array:
    return at.done == 0.5


_FREEZE = _chained(optax.freeze({"w1": True, "b1": True, "w2": False, "b2": False}))
_PRUNED = np.random.default_rng(0).random((_INPUTS, _HIDDEN)) < 0.5

RECIPES = {
    "nothing": Recipe(lambda tree, _: tree),
    "freeze a layer": _either_side(_FREEZE),
    "freeze it for half the run": _either_side(_while(lambda at: at.done < 0.5, _FREEZE)),
    "freeze it from halfway": _either_side(_while(lambda at: at.done >= 0.5, _FREEZE)),
    "freeze half its entries": _either_side(_on_first_layer(lambda w: jnp.where(_PRUNED, 0, w))),
    "keep_params_nonnegative": Recipe(_chained(optax.keep_params_nonnegative())),
    "project on a box": _projected(optax.projections.projection_linf_ball, 0.3),
    "project on a ball": _projected(optax.projections.projection_l2_ball, 3.0),
    "clip": _either_side(_chained(optax.clip(2e-3))),
    "clip_by_global_norm": _either_side(_chained(optax.clip_by_global_norm(0.02))),
    "weight decay": Recipe(*(_chained(optax.add_decayed_weights(w)) for w in (-1e-4, 1e-4))),
    "scale by 0.1": _either_side(_chained(optax.scale(0.1))),
    "scale by 3": _either_side(_chained(optax.scale(3.0))),
    "warm-up and cosine": _scheduled(optax.warmup_cosine_decay_schedule(0.0, 1.0, 0.05, 1.0)),
    "skip every third step": _skipped(lambda at: at.count % 3 == 0),
    "skip a fifth of the run": _skipped(lambda at: (at.done > 0.2) & (at.done < 0.4)),
    "zero half a layer halfway": Recipe(
        _while(_halfway, _edited(_on_first_layer(lambda w: jnp.where(_PRUNED, 0, w))))
    ),
    "restore a checkpoint halfway": Recipe(_while(_halfway, _edited(lambda _, at: at.saved))),
}


def _network(params: Params, inputs: Array) -> Array:
    return jnp.tanh(inputs @ params["w1"] + params["b1"]) @ params["w2"] + params["b2"]


def _loss(params: Params, batch: Batch) -> Array:
    return jnp.mean((_network(params, batch[0]) - batch[1]) ** 2)


def _draw(seed: int, steps: int) -> tuple[Params, Batch, Batch]:
    """The first parameters, the batches and a test set, from a noisy network of the same shape."""
    rng = np.random.default_rng(seed)

    def normal(*shape: int) -> np.ndarray:
        return rng.standard_normal(shape, np.float32)

    def weights(gain: float) -> Params:
        return {
            "w1": gain * normal(_INPUTS, _HIDDEN) / _INPUTS**0.5,
            "b1": 0.1 * gain * normal(_HIDDEN),
            "w2": gain * normal(_HIDDEN, _OUTPUTS) / _HIDDEN**0.5,
            "b2": 0.1 * gain * normal(_OUTPUTS),
        }

    def examples(*shape: int) -> Batch:
        x = normal(*shape, _INPUTS)
        hidden = np.tanh(x @ truth["w1"] + truth["b1"])
        return x, hidden @ truth["w2"] + truth["b2"] + _NOISE * normal(*shape, _OUTPUTS)

    truth = weights(1.5)
    return weights(1.0), examples(steps, _BATCH), examples(_TEST_SIZE)


@partial(jax.jit, static_argnums=0)
def _train(
    name: str, settings: dict, before: int, after: int, start: Params, batches: Batch, test: Batch
) -> Array:
    """The last test loss. Recipes are chosen by their index, so that all share one program."""
    optimiser, steps = OPTIMISERS[name], len(batches[0])
    opt, nothing = optimiser.make(**settings), RECIPES["nothing"].after
    befores = [recipe.before or nothing for recipe in RECIPES.values()]
    afters = [recipe.after for recipe in RECIPES.values()]

    def step(carry: tuple, row: tuple) -> tuple[tuple, None]:
        (params, state, saved), (count, done, batch) = carry, row
        at = Moment(params, count, done, saved)
        grads = jax.lax.switch(before, befores, jax.grad(_loss)(params, batch), at)
        extras = {"value_fn": _loss, "batch": batch} if optimiser.checked else {}
        updates, state = opt.update(grads, state, params, **extras)
        new = optax.apply_updates(params, jax.lax.switch(after, afters, updates, at))
        return (new, state, optax.tree.where(done < _CHECKPOINT_AT, new, saved)), None

    rows = np.arange(steps), np.float32(np.arange(steps) / steps), batches
    return _loss(jax.lax.scan(step, (start, opt.init(start), start), rows)[0][0], test)


def mean_loss(
    name: str,
    recipe: str,
    seeds: range,
    first: bool = False,
    steps: int = _STEPS,
    **settings: float,
) -> float:
    """The mean test loss with `recipe` after the optimiser, or with its intent `first`."""
    index = list(RECIPES).index(recipe)
    places = (index, 0) if first else (0, index)
    return float(np.mean([_train(name, settings, *places, *_draw(s, steps)) for s in seeds]))


def adams_loss(recipe: str, seeds: range, steps: int = _STEPS) -> float:
    """That of Adam with cosine decay under `recipe`, at the best rate for it."""
    index = list(RECIPES).index(recipe)
    draws = [_draw(seed, steps) for seed in seeds]
    grid = ({"learning_rate": float(rate), "steps": float(steps)} for rate in _ADAM_RATES)
    losses = [np.mean([_train(ADAM, each, 0, index, *draw) for draw in draws]) for each in grid]
    return float(np.nanmin(losses))


def table(runner: Runner) -> str:
    """Our loss over the lower of Adam's and our own with the same intent before the optimiser."""
    names = [*OURS, *(f"{name} with the loss" for name in OURS)]
    seeds, steps, rows = runner.seeds, runner.steps("", _STEPS), []
    for recipe, (_, before) in RECIPES.items():
        adam = adams_loss(recipe, seeds, steps)
        rows.append([recipe, adam])
        for name in names:
            first = mean_loss(name, recipe, seeds, True, steps) if before else np.inf
            rows[-1].append(
                f"{mean_loss(name, recipe, seeds, False, steps) / min(adam, first):.2f}×"
            )
    return markdown_table(["After the optimiser", "Adam's loss", *names], rows)
