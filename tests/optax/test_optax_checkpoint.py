"""The optimiser's state is a checkpoint format: saved runs resume, today's and stored ones."""

import functools
import json
import pickle
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ecco_jax as ecco
from tests.optax.optax_fixtures import quick_compilation  # noqa: F401

DATA = Path(__file__).parents[1] / "data"
# Written after 10 steps, with the parameters of step 20. Never rewrite them: add a migration.
STORED = {
    method: stored
    for path in DATA.glob("optax_states_v1*.json")
    for method, stored in json.loads(path.read_text()).items()
}
FIRST_METHODS = ["minibatch", "fe_gradient", "quasi_newton"]
METHODS = [*FIRST_METHODS, "kronecker"]


def loss(params, count):
    wave = jnp.sin(count + jnp.arange(float(params["w"].size)))
    fit = jnp.sum((params["w"] - wave.reshape(params["w"].shape)) ** 2)
    return fit + jnp.sum((params["half"].astype(float) - 1) ** 2)


def start(method):
    params = {"w": jnp.array([1.0, -2.0, 3.0]), "half": jnp.full(2, 0.01, jnp.bfloat16)}
    if method == "kronecker":
        params["w"] = jnp.stack([params["w"], jnp.cos(params["w"])])
    return params, ecco.as_optax(method).init(params)


@functools.partial(jax.jit, static_argnums=0)
def ten_steps(method, carry, first):
    def step(carry, count):
        params, state = carry
        value, grads = jax.value_and_grad(loss)(params, count)
        updates, state = ecco.as_optax(method).update(
            grads, state, params, value=value, grad=grads, value_fn=loss, count=count
        )
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, carry, first + jnp.arange(10))[0]


def by_path(tree):
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


# Orbax itself uses a name that the newest JAX deprecates, from its import on.
@pytest.mark.filterwarnings("ignore:jax.sharding.SingleDeviceSharding:DeprecationWarning")
@pytest.mark.parametrize("method", METHODS)
def test_a_run_saved_with_orbax_resumes_bit_for_bit(method, tmp_path):
    import orbax.checkpoint as ocp

    halfway = ten_steps(method, start(method), 0)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", halfway)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "run", start(method))
    chex.assert_trees_all_equal(ten_steps(method, restored, 10), ten_steps(method, halfway, 10))


@pytest.mark.parametrize("method", METHODS)
def test_a_stored_state_of_format_1_resumes(method):
    stored, target = STORED[method], start(method)
    leaves = {path: jnp.asarray(values, dtype) for path, (dtype, values) in stored["saved"].items()}
    chex.assert_trees_all_equal_shapes_and_dtypes(leaves, by_path(target))
    saved = jax.tree.structure(target).unflatten(leaves[path] for path in by_path(target))
    params, _ = ten_steps(method, saved, 10)
    np.testing.assert_allclose(params["w"], stored["w at step 20"], rtol=1e-9)


@pytest.mark.parametrize("method", FIRST_METHODS)
def test_a_pickle_from_the_first_release_resumes(method):
    saved = pickle.loads((DATA / "states_v1.pickle").read_bytes())["optimiser"][method]
    params, _ = ten_steps(method, saved, 10)
    np.testing.assert_allclose(params["w"], STORED[method]["w at step 20"], rtol=1e-9)


@pytest.mark.parametrize("method", FIRST_METHODS)
def test_what_flax_stored_in_the_first_release_resumes(method):
    from flax import serialization

    stored = serialization.msgpack_restore((DATA / "optax_states_v1.msgpack").read_bytes())
    saved = serialization.from_state_dict(start(method), stored[method])
    params, _ = ten_steps(method, saved, 10)
    np.testing.assert_allclose(params["w"], STORED[method]["w at step 20"], rtol=1e-9)
