"""The training methods are right whatever happens to their updates afterwards."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ecco_jax as ecco
from bench.training import recipes
from tests.optax.optax_fixtures import quick_compilation, train  # noqa: F401

both_methods = pytest.mark.parametrize("method", ["minibatch", "kronecker"])
SEEDS = range(3)
adams_loss = functools.cache(recipes.adams_loss)


@pytest.fixture
def default_jax():
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.usefixtures("default_jax")
@pytest.mark.parametrize("recipe", recipes.RECIPES)
@pytest.mark.parametrize(
    "name",
    [
        "minibatch",
        "kronecker",
        pytest.param("minibatch with the loss", marks=pytest.mark.slow),
        pytest.param("kronecker with the loss", marks=pytest.mark.slow),
    ],
)
def test_each_recipe_ends_near_tuned_adam_under_it(name, recipe):
    """It must also end near our own run with the same intent put before the optimiser.

    On a single seed, the best of Adam's rates can find a lower minimum by luck.
    """
    loss = recipes.mean_loss(name, recipe, SEEDS)
    assert loss < 1.2 * adams_loss(recipe, SEEDS)
    # docs/benchmarks.md states this miss: a clip of the gradients leaves the steps' length free.
    missed = name.startswith("kronecker") and recipe == "clip_by_global_norm"
    if recipes.RECIPES[recipe].before and not missed:
        assert loss < 1.2 * recipes.mean_loss(name, recipe, SEEDS, first=True)


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape, np.float32)


def bowl(p, batch):
    return jnp.sum((p.astype(batch.dtype) - np.float32([1, -1, 2]) - batch) ** 2) / 2


@both_methods
@pytest.mark.parametrize("chained", [True, False], ids=["in the chain", "by the caller"])
def test_a_bound_leaves_the_average_at_the_constrained_minimum(method, chained):
    opt, clip = ecco.as_optax(method), lambda p: jnp.maximum(p, 0)
    if chained:
        opt, clip = optax.chain(opt, optax.keep_params_nonnegative()), lambda p: p
    p, state = train(opt, bowl, np.ones(3, np.float32), 0.3 * noise(5000, 3), clip)
    np.testing.assert_allclose(ecco.averaged_params(state, p), [1, 0, 2], atol=0.05)
    assert optax.tree.get(state, "time_step") < 1


def test_coupled_entries_settle_where_least_squares_with_bounds_does():
    """`kronecker`'s bases must not mix the gradient of an entry at its bound into the others."""
    from scipy.optimize import nnls

    inputs = noise(40, 6) @ (np.eye(6, dtype=np.float32) + 0.3)
    targets = inputs @ (0.7 + noise(50, 4)[-6:])
    loss = lambda w, batch: jnp.mean((inputs @ w - targets - batch) ** 2)
    opt = optax.chain(ecco.as_optax("kronecker"), optax.keep_params_nonnegative())
    w, state = train(opt, loss, np.ones((6, 4), np.float32), 0.1 * noise(3000, 40, 4))
    expected = np.transpose([nnls(inputs, column)[0] for column in targets.T])
    assert 4 < np.sum(expected == 0) < 20
    np.testing.assert_allclose(ecco.averaged_params(state, w), expected, atol=0.02)


@both_methods
@pytest.mark.parametrize("rate", [3e-4, -0.01])
def test_a_learning_rate_left_in_the_chain_is_made_up_for(method, rate):
    opt = optax.chain(ecco.as_optax(method), optax.scale(rate))
    p, _ = train(
        opt,
        lambda p, batch: np.sign(rate) * bowl(p, batch),
        np.zeros(3, np.float32),
        0.1 * noise(5000, 3),
    )
    np.testing.assert_allclose(p, [1, -1, 2], atol=0.05)


@both_methods
def test_reversed_updates_climb_as_the_others_descend(method):
    opt, start, batches = ecco.as_optax(method), np.zeros(3), 0.3 * noise(300, 3).astype(float)
    climber = optax.chain(opt, optax.scale(-1.0))
    top, _ = train(climber, lambda p, batch: -bowl(p, batch), start, batches)
    np.testing.assert_allclose(top, train(opt, bowl, start, batches)[0], rtol=1e-6)


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_a_freeze_after_the_optimiser_is_as_good_as_one_before(dtype):
    start = {"free": jnp.zeros(3, dtype), "frozen": jnp.full(3, 0.1, dtype)}
    loss = lambda p, batch: bowl(p["free"], batch) + 100 * bowl(p["frozen"], batch)
    parts = ecco.as_optax(), optax.freeze({"free": False, "frozen": True})
    (after, state), (_, reference) = (
        train(optax.chain(*order), loss, start, 0.3 * noise(2000, 3))
        for order in (parts, parts[::-1])
    )
    average = optax.tree.cast(ecco.averaged_params(state, after), float)
    np.testing.assert_allclose(average["free"], [1, -1, 2], atol=0.05)
    np.testing.assert_allclose(average["frozen"], 0.1, rtol=4 * float(jnp.finfo(dtype).eps))
    assert 0.2 < state[0].time_step / reference[1].time_step < 5


@both_methods
def test_steps_do_not_pile_up_while_they_are_frozen(method):
    thaw = optax.scale_by_schedule(lambda count: count >= 3000)
    start, batches = np.zeros(3, np.float32), 0.3 * noise(3300, 3)
    opt = optax.chain(ecco.as_optax(method), thaw)
    _, (frozen, _) = train(opt, bowl, start, batches[:3000])
    assert np.abs(frozen.lead).max() < 20 * frozen.time_step
    assert bowl(train(opt, bowl, start, batches)[0], np.zeros(3)) < bowl(start, np.zeros(3))


@both_methods
def test_steps_lost_to_rounding_are_not_taken_for_a_freeze(method):
    """The first Δt is far below the spacing of the parameters."""
    start = np.full(3, 1e6, np.float32)
    p, _ = train(ecco.as_optax(method), lambda p, b: bowl(p / 1e6, b), start, noise(3000, 3) / 100)
    np.testing.assert_allclose(p / 1e6, [1, -1, 2], atol=0.05)


def test_updates_without_the_parameters_are_assumed_to_be_taken():
    opt, x = ecco.as_optax(), np.ones(3)
    update, states = jax.jit(opt.update), [opt.init(x)] * 2
    for count, batch in enumerate(noise(30, 3).astype(float)):
        given, states[0] = update(x - batch, states[0], x)
        mixed, states[1] = update(x - batch, states[1], x if count % 3 else None)
        np.testing.assert_allclose(mixed, given, rtol=1e-9)
        x = x + given
        np.testing.assert_allclose(*(ecco.averaged_params(s, x) for s in states), rtol=1e-9)
