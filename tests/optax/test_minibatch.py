"""The minibatch method: its formulas, and how it behaves on problems unlike the benchmarks'."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ecco_jax as ecco
from tests.optax.optax_fixtures import quick_compilation  # noqa: F401

both_modes = pytest.mark.parametrize("checked", [False, True], ids=["gradients", "loss"])


@functools.partial(jax.jit, static_argnames=("loss", "checked"))
def train(loss, params, steps, checked, *args):
    """The last parameters and state. `loss` takes the number of its batch."""
    opt = ecco.as_optax()

    def step(count, carry):
        params, state = carry
        value_fn = lambda params: loss(params, count, *args)
        value, grads = jax.value_and_grad(value_fn)(params)
        extras = {"value": value, "grad": grads, "value_fn": value_fn} if checked else {}
        updates, state = opt.update(grads, state, params, **extras)
        return optax.apply_updates(params, updates), state

    return jax.lax.fori_loop(0, steps, step, (params, opt.init(params)))


def noisy_regression(w, count, draws, truth, scale):
    inputs, noise = draws[count, :, 1:], 0.3 * jnp.max(jnp.abs(truth)) * draws[count, :, 0]
    return scale * jnp.mean((inputs @ (w - truth) + noise) ** 2)


TRUTH = np.linspace(-1, 1, 8, dtype=np.float32)


@functools.cache
def draws(*shape):
    return jnp.asarray(np.random.default_rng(0).standard_normal(shape, np.float32))


def fit(steps, checked, truth, scale):
    start = jnp.zeros(8, jnp.float32)
    return train(noisy_regression, start, steps, checked, draws(50_000, 16, 9), truth, scale)


def test_steps_are_those_of_a_fast_node_and_its_average():
    """The textbook form, with both sequences written out, given the Δt that the state shows."""
    rng, opt = np.random.default_rng(0), ecco.as_optax()
    params = fast = average = rng.normal(size=5)
    state, squares = opt.init(params), []
    for count in range(1, 30):
        grad = params + rng.normal(size=5)
        squares.append(grad**2)
        fast = fast - state.time_step * grad / np.sqrt(np.mean(squares, axis=0))
        average = average + 4 / (count + 4) * (fast - average)
        updates, state = opt.update(grad, state)
        params = params + updates
        np.testing.assert_allclose(params, 0.9 * average + 0.1 * fast, rtol=1e-9)


def test_error_estimate_tells_drift_from_a_random_walk_from_rattling():
    def loss(x, count, noise, pull, spring):
        return jnp.sum((pull + noise[count]) * x + spring * x**2)

    error = lambda *forces: (
        train(loss, jnp.zeros(200), 3000, False, draws(3000, 200), *forces)[1].error
    )
    assert error(1.0, 0.0) < -10
    assert abs(error(0.0, 0.0)) < 0.3
    assert 0.9 < error(0.0, 1e4) < 1.1


@both_modes
@pytest.mark.parametrize("size", [1e-3, 1.0, 1e3])
def test_a_linear_model_from_zero_is_fitted_whatever_its_units(checked, size):
    w, _ = fit(2000, checked, size * TRUTH, 1.0)
    # The expected loss is within 5% of the least possible, which is the noise's variance.
    assert np.sum((w / size - TRUTH) ** 2) < 0.05 * 0.3**2


@both_modes
def test_the_scale_of_the_loss_changes_nothing(checked):
    run = lambda k: fit(2000, checked, TRUTH, k)[0]
    for scale in 2.0**-33, 2.0**40:
        np.testing.assert_allclose(run(scale), run(1.0), atol=1e-5)


@both_modes
def test_a_long_run_keeps_improving(checked):
    """At best the error falls as the root of the number of batches, which is 5 times here."""
    runs = [fit(steps, checked, TRUTH, 1.0)[0] for steps in (2000, 50_000)]
    short, long = (np.linalg.norm(w - TRUTH) for w in runs)
    assert long < short / 1.5


@both_modes
def test_rosenbrock_without_noise(checked):
    loss = lambda x, _: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    np.testing.assert_allclose(train(loss, jnp.array([-1.2, 1]), 10_000, checked)[0], 1, atol=0.01)


def test_rare_rows_of_an_embedding_are_learnt_and_unused_ones_stay():
    shares = 1 / np.arange(1, 101)
    batches = jnp.asarray(np.random.default_rng(0).choice(100, (5000, 8), p=shares / shares.sum()))

    def loss(table, count):
        rows = batches[count]
        return jnp.mean((table[rows] - jnp.sin(rows)) ** 2)

    table, _ = train(loss, jnp.full(110, 0.01), 5000, False)
    np.testing.assert_allclose(table[:100], np.sin(np.arange(100)), atol=0.02)
    np.testing.assert_array_equal(table[100:], 0.01)


def test_an_unbounded_loss_does_not_overflow():
    x, state = train(lambda x, _: -x, jnp.float32(0), 50_000, False)
    assert x > 1e3 and all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((x, state)))


@both_modes
def test_bfloat16_parameters_train_with_steps_below_their_spacing(checked):
    start, truth = jnp.full(8, 8, jnp.bfloat16), 8 + TRUTH
    loss = lambda w, _: jnp.sum((w.astype(jnp.float32) - truth) ** 2)
    w, state = train(loss, start, 600, checked)
    assert w.dtype == jnp.bfloat16 and state.time_step.dtype == jnp.float32
    np.testing.assert_allclose(w.astype(float), truth, atol=0.13)


def test_checked_steps_stay_where_the_loss_is_defined():
    loss = lambda x, _: 1e3 * x - jnp.log(x)
    assert train(loss, jnp.array(3.0), 3000, True)[0] == pytest.approx(1e-3, rel=0.05)


def test_a_step_that_raises_the_loss_is_rejected():
    opt = ecco.as_optax(ecco.methods.minibatch(initial_time_step=100.0))
    loss, x = lambda x: x**2, jnp.array(1.0)
    update = jax.jit(functools.partial(opt.update, value_fn=loss))
    step, state = update(2 * x, opt.init(x), x)
    assert step == 0
    for _ in range(60):
        step, state = update(2 * x, state, x)
        x += step
        assert abs(x) < 5
    assert abs(x) < 0.1


@pytest.mark.parametrize("method", [ecco.methods.minibatch, ecco.methods.kronecker])
def test_a_first_time_step_far_too_large_is_taken_back(method):
    """A long first step saturates the tanh, where no gradient leads back. A longer overflows."""
    inputs, truth = draws(64, 4), draws(4, 3) / 2

    def loss(w):
        misfit = jnp.tanh(inputs @ w) - jnp.tanh(inputs @ truth)
        return jnp.mean(misfit**2) + 0 * jnp.exp(w).sum()

    @jax.jit
    def end(first):
        opt, w = ecco.as_optax(method(initial_time_step=first)), jnp.zeros((4, 3), jnp.float32)

        def step(_, carry):
            updates, state = opt.update(jax.grad(loss)(carry[0]), carry[1])
            return carry[0] + updates, state

        return jax.lax.fori_loop(0, 300, step, (w, opt.init(w)))[0]

    for first in 0.01, 10.0, 1e6:
        np.testing.assert_allclose(end(first), truth, atol=0.02)


def test_a_step_taken_back_leaves_what_a_shorter_first_step_would():
    def run(first, steps):
        opt = ecco.as_optax(ecco.methods.minibatch(initial_time_step=first))
        x, state = jnp.zeros(2), opt.init(jnp.zeros(2))
        for _ in range(steps):
            updates, state = opt.update(2 * (x - 1), state)
            x += updates
        return x, state

    chex.assert_trees_all_close(run(8.0, 3), run(0.5, 1), rtol=1e-12)
    assert run(8.0, 4)[1].steps == 2


def test_capacitors_outlast_gradients_that_fade_to_noise_but_not_to_a_steady_pull():
    def loss(x, count, noise, pull):
        return jnp.sum(jnp.where(count < 300, noise[count], 1e-3 * (noise[count] + pull)) * x)

    square = lambda pull: train(loss, jnp.zeros(200), 3000, False, draws(3000, 200), pull)[
        1
    ].mean_square.mean()
    # At most it is the plain mean of the whole run.
    assert 0.5 * 300 / 3000 < square(0.0) < 300 / 3000
    assert square(3.0) < 1e-3


def spiked(x, count, spike):
    return jnp.sum((x - 1) ** 2 + (count == 20) * spike * x)


@pytest.mark.parametrize("spike", [1e8, 1e30])
def test_one_huge_gradient_does_not_freeze_training(spike):
    x, _ = train(spiked, jnp.zeros(3, jnp.float32), 1500, False, spike)
    np.testing.assert_allclose(x, 1, atol=0.02)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"tolerance": 1.0}, r"tolerance must be in \[0, 1\)"),
        ({"initial_time_step": 0.0}, "initial_time_step must be in"),
        ({"learning_rate": 0.1}, "takes tolerance, initial_time_step"),
    ],
)
def test_wrong_settings_are_named(settings, words):
    with pytest.raises((TypeError, ValueError), match=words):
        ecco.methods.minibatch(**settings)


def test_minimize_refuses_it_and_shows_the_right_call():
    with pytest.raises(ValueError, match="minibatch.*as_optax"):
        ecco.minimize(lambda x: x**2, 1.0, method="minibatch")
