"""Checks of `as_optax` on four devices. test_optax_devices.py runs them in their own process."""

import jax
import numpy as np
import optax
import pytest
from jax.sharding import PartitionSpec as P

import ecco_jax as ecco
from tests.api.sharded_checks import (
    SPECS,
    START,
    TARGET,
    assert_close,
    assert_parameters_stay_split,
    assert_sharded,
    coupled,
    make_mesh,
    place,
    within,
)


@pytest.mark.parametrize(
    ("method", "checked", "kind"),
    [
        ("minibatch", False, "Auto"),
        ("minibatch", True, "Explicit"),
        ("fe_gradient", True, "Explicit"),
        ("quasi_newton", True, "Auto"),
    ],
)
def test_sharded_training_matches_one_device_and_stays_split(method, checked, kind):
    opt, mesh = ecco.as_optax(method), make_mesh(kind)

    @jax.jit
    def step(params, state, target):
        value, grads = jax.value_and_grad(coupled)(params, target)
        extras = {"value": value, "grad": grads, "value_fn": coupled, "target": target}
        updates, state = opt.update(grads, state, params, **(extras if checked else {}))
        return optax.apply_updates(params, updates), state

    def train(step, carry, target):
        for _ in range(4):
            carry = step(*carry, target)
        return carry

    expected = train(step, (START, opt.init(START)), TARGET)
    params, target = place(mesh, START, SPECS), place(mesh, TARGET, SPECS)
    with within(mesh):
        first = opt.init(params)
        compiled = step.lower(params, first, target).compile()
        params, state = train(compiled, (params, first), target)
    assert_close(params, expected[0])
    assert_sharded(mesh, params, SPECS)
    assert_parameters_stay_split(compiled.as_text())
    for leaf in jax.tree.leaves((first, state)):
        assert leaf.size <= 100 or not leaf.sharding.is_fully_replicated


@pytest.mark.parametrize("given", [False, True])
def test_the_state_of_bfloat16_parameters_is_split_as_adams_is(given):
    params = place(make_mesh("Auto"), optax.tree.cast(START, "bfloat16"), SPECS)

    def replicated(opt):
        _, state = jax.jit(opt.update)(params, jax.jit(opt.init)(params), params if given else None)
        leaves = jax.tree.leaves(state)
        return {leaf.shape for leaf in leaves if leaf.size > 100 and leaf.is_fully_replicated}

    assert replicated(ecco.as_optax()) == replicated(optax.adam(1.0)) == set()


@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
def test_kronecker_matches_one_device_and_keeps_all_but_its_bases_split(kind):
    """Two matrices of one group are split along different axes, and a third is cut into blocks."""
    opt, mesh = ecco.as_optax(ecco.methods.kronecker(max_side=16)), make_mesh(kind)
    shapes = {"a": (12, 16), "b": (12, 16), "long": (40, 24), "kernel": (2, 2, 4, 8), "bias": (8,)}
    specs = {"a": P("d"), "b": P(None, "d"), "long": P(None, "d"), "bias": P("d")}
    specs["kernel"] = P(None, None, "d")
    rng = np.random.default_rng(0)
    start, *gradients = ({name: rng.normal(size=n) for name, n in shapes.items()} for _ in range(6))

    @jax.jit
    def step(params, state, grads):
        updates, state = opt.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    def train(put):
        carry = put(start), opt.init(put(start))
        for grads in gradients:
            carry = step(*carry, put(grads))
        return carry

    expected, _ = train(lambda tree: tree)
    with within(mesh):
        params, state = train(lambda tree: place(mesh, tree, specs))
    assert_close(params, expected)
    assert_sharded(mesh, (params, state.lead, state.capacitors.mean_square), (specs,) * 3)
