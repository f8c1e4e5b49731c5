"""`averaged_params` gives the average that docs/training.md defines."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ecco_jax as ecco
from tests.optax.optax_fixtures import quick_compilation  # noqa: F401

NOISE = np.random.default_rng(0).normal(size=(30, 2, 3))


def train(opt, params, gradients):
    """The last parameters and state, and the parameters after each step."""

    def step(carry, grads):
        updates, state = opt.update(grads, carry[1], carry[0])
        params = optax.apply_updates(carry[0], updates)
        return (params, state), params

    return jax.jit(lambda p: jax.lax.scan(step, (p, opt.init(p)), gradients))(params)


def average_of(path, start, window, share):
    """The documented average, from the parameters alone."""
    for count, point in enumerate(np.asarray(path), 1):
        weight = window / (count * share + window)
        start = (1 - weight) * start + weight * point
    return start


@pytest.mark.parametrize(
    ("method", "window", "share"), [("minibatch", 4, 0.1), ("kronecker", 6, 0.25)]
)
@pytest.mark.parametrize("after", [optax.identity(), optax.scale(0.3)], ids=["as given", "scaled"])
def test_it_is_a_running_average_of_the_parameters(method, window, share, after):
    opt = optax.chain(optax.clip(1.0), ecco.as_optax(method), after)
    (params, state), path = train(opt, np.ones((2, 3)), NOISE)
    average = jax.jit(ecco.averaged_params)(state, params)
    np.testing.assert_allclose(average, average_of(path, 1.0, window, share), rtol=1e-12)


def test_each_state_of_a_multi_transform_averages_its_own_leaves():
    parts = {"a": ecco.as_optax(), "b": ecco.as_optax(), "c": optax.sgd(0.1)}
    gradients = {"a": NOISE, "b": (NOISE + 1j * NOISE[::-1]).astype("c8"), "c": NOISE}
    start = jax.tree.map(lambda stream: np.zeros_like(stream[0]), gradients)
    opt = optax.multi_transform(parts, {name: name for name in parts})
    (params, state), path = train(opt, start, gradients)
    average = ecco.averaged_params(state, params)
    assert average["c"] is params["c"] and average["b"].dtype == np.complex64
    for name in "ab":
        np.testing.assert_allclose(average[name], average_of(path[name], 0, 4, 0.1), atol=1e-8)


def test_it_takes_the_state_of_an_nnx_optimiser(nnx):
    model = nnx.Linear(2, 3, use_bias=False, rngs=nnx.Rngs(0))
    start, optimiser = model.kernel[...], nnx.Optimizer(model, ecco.as_optax(), wrt=nnx.Param)
    optimiser.update(model, nnx.grad(lambda model: jnp.sum(model.kernel[...] * NOISE[0]))(model))
    average = ecco.averaged_params(optimiser.opt_state, nnx.state(model, nnx.Param))
    expected = average_of([model.kernel[...]], start, 4, 0.1)
    np.testing.assert_allclose(average["kernel"][...], expected, atol=2e-7)


def test_leaves_keep_their_types():
    params = {"half": jnp.ones(2, jnp.bfloat16), "none": None}
    average = ecco.averaged_params(ecco.as_optax().init(params), params)
    assert average["half"].dtype == jnp.bfloat16 and average["none"] is None


def test_wrong_uses_are_explained():
    params = {"w": np.ones(3)}
    state = ecco.as_optax().init(params)
    for other in optax.adam(0.1).init(params), params:
        with pytest.raises(TypeError, match=r"Call averaged_params\(state, params\)"):
            ecco.averaged_params(other, params)
    for other in {"v": np.ones(3)}, {"w": np.ones((2, 3))}:
        with pytest.raises(ValueError, match="like those that this state trains"):
            ecco.averaged_params(state, other)
