"""`as_optax` on modules, on mere shapes, and under `optax.tree_map_params`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ecco_jax as ecco
from tests.api.test_modules import Layer, loss

PARAMS = {"w": np.ones((2, 3), np.float32), "half": jnp.ones(4, jnp.bfloat16)}


@pytest.mark.parametrize("method", ["minibatch", "heavy_ball"])
def test_a_module_trains_as_its_arrays_do(method):
    opt, start = ecco.as_optax(method), (Layer(jnp.zeros(2)), eqx.nn.Dropout(0.25))
    whole = lambda model: loss(model[0]) + model[1].p
    bare = lambda weight: loss(Layer(weight)) + 0.25

    @eqx.filter_jit
    def step(model, fun, state):
        grads = eqx.filter_grad(fun)(model)
        updates, _ = opt.update(grads, state, model, grad=grads, value_fn=fun)
        return eqx.apply_updates(model, updates)

    layer, dropout = step(start, whole, opt.init(start))
    expected = step(start[0].weight, bare, opt.init(start[0].weight))
    np.testing.assert_array_equal(np.sign(layer.weight), [-1, -1])
    if method == "heavy_ball":  # The first step of the other follows the size of all the leaves.
        np.testing.assert_allclose(layer.weight, expected)
    assert layer.activation is jnp.negative and layer.on is True and layer.key == start[0].key
    assert dropout.p == 0.25


def test_flags_get_an_update_that_optax_can_apply():
    opt, params = ecco.as_optax(), {"w": jnp.ones(2), "on": jnp.array([True, False])}
    grads = jax.grad(lambda p: jnp.sum(p["w"] * p["on"]), allow_int=True)(params)
    new = optax.apply_updates(params, opt.update(grads, opt.init(params), params)[0])
    assert new["w"][0] < new["w"][1] == 1
    np.testing.assert_array_equal(new["on"], params["on"], strict=True)


@pytest.mark.parametrize(
    ("method", "fields"), [("minibatch", ("mean_square", "lead")), ("quasi_newton", ("grad",))]
)
def test_shapes_give_a_state_whose_parameters_optax_finds(method, fields):
    opt = optax.chain(optax.clip(1.0), ecco.as_optax(method))
    state = opt.init(jax.eval_shape(lambda: PARAMS))
    assert jax.tree.map(jax.typeof, state) == jax.tree.map(jax.typeof, opt.init(PARAMS))
    names = {"w": "rows", "half": "entries"}
    named = optax.tree_map_params(
        opt, lambda _, name: name, state, names, transform_non_params=lambda _: "whole"
    )
    assert jax.tree.structure(named) == jax.tree.structure(state)
    assert named[1].time_step == "whole"
    assert all(getattr(named[1], field) == names for field in fields)
    # An optimiser that has not seen the parameters finds them too.
    fresh = optax.tree_map_params(ecco.as_optax(method), jnp.ones_like, state[1])
    assert jax.tree.structure(fresh) == jax.tree.structure(state[1]) and fresh.steps == 0
    assert all(getattr(fresh, field)["w"].all() for field in fields)


def test_optax_finds_the_parameters_in_kroneckers_state_and_not_its_bases():
    opt, names = ecco.as_optax("kronecker"), {"w": "rows", "half": "entries"}
    state = opt.init(jax.eval_shape(lambda: PARAMS))
    named = optax.tree_map_params(
        opt, lambda _, name: name, state, names, transform_non_params=lambda _: "whole"
    )
    assert named.lead == named.capacitors.mean_square == names
    assert jax.tree.leaves(named.capacitors.frames) == 4 * ["whole"]
    fresh = optax.tree_map_params(ecco.as_optax("kronecker"), jnp.ones_like, state)
    assert jax.tree.structure(fresh) == jax.tree.structure(state)
    assert (
        fresh.capacitors.mean_square["w"].all() and not fresh.capacitors.frames[0].rows.gram.any()
    )
