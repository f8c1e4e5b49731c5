"""The optimiser's state is a checkpoint format: saved runs resume, today's and stored ones."""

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
from tests.optax.stored_runs import TRAINING_METHODS, start, ten_steps

DATA = Path(__file__).parents[1] / "data"
# Written after 10 steps, with the parameters of step 20. Never rewrite them: add a migration.
STORED = {
    method: stored
    for path in DATA.glob("optax_states_v1*.json")
    for method, stored in json.loads(path.read_text()).items()
}
FIRST_METHODS = ["minibatch", "fe_gradient", "quasi_newton"]
METHODS = [*FIRST_METHODS, "kronecker"]


def by_path(tree):
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


# Orbax itself uses a name that the newest JAX deprecates, from its import on.
orbax_warns = pytest.mark.filterwarnings(
    "ignore:jax.sharding.SingleDeviceSharding:DeprecationWarning"
)


@orbax_warns
@pytest.mark.parametrize("method", METHODS)
def test_a_run_saved_with_orbax_resumes_bit_for_bit(method, tmp_path):
    import orbax.checkpoint as ocp

    halfway = ten_steps(method, start(method), 0)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", halfway)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "run", start(method))
    chex.assert_trees_all_equal(ten_steps(method, restored, 10), ten_steps(method, halfway, 10))


def stored_leaves(method):
    saved = STORED[method]["saved"]
    return {path: jnp.asarray(values, dtype) for path, (dtype, values) in saved.items()}


def assert_whole_and_resumes(method, saved):
    """It has every stored array and today's structure, and goes on as the release did."""
    chex.assert_trees_all_equal_shapes_and_dtypes(saved, start(method))
    leaves = by_path(saved)
    for path, leaf in stored_leaves(method).items():
        if not path.endswith(".version"):
            np.testing.assert_allclose(leaves[path].astype(float), leaf.astype(float), rtol=1e-9)
    assert saved[1].version == start(method)[1].version
    params, _ = ten_steps(method, saved, 10, True)
    np.testing.assert_allclose(params["w"], STORED[method]["w at step 20"], rtol=1e-9)


@pytest.mark.parametrize("method", ["fe_gradient", "quasi_newton"])
def test_a_state_of_a_method_of_minimize_opens_unchanged(method):
    from flax import serialization

    leaves, target = stored_leaves(method), start(method)
    chex.assert_trees_all_equal_shapes_and_dtypes(leaves, by_path(target))
    saved = jax.tree.structure(target).unflatten(leaves[path] for path in by_path(target))
    assert_whole_and_resumes(method, saved)
    stored = serialization.msgpack_restore((DATA / "optax_states_v1.msgpack").read_bytes())
    assert_whole_and_resumes(method, serialization.from_state_dict(target, stored[method]))


@pytest.mark.parametrize("method", METHODS)
def test_the_leaves_of_format_1_resume(method):
    like = jax.eval_shape(lambda: start(method))
    assert_whole_and_resumes(method, ecco.migrate(list(stored_leaves(method).values()), like))


@pytest.mark.parametrize("method", FIRST_METHODS)
def test_a_pickle_from_the_first_release_resumes(method):
    saved = pickle.loads((DATA / "states_v1.pickle").read_bytes())["optimiser"][method]
    assert_whole_and_resumes(method, saved)


@pytest.mark.parametrize("method", TRAINING_METHODS)
def test_a_pickle_from_the_second_release_resumes(method):
    saved = pickle.loads((DATA / "optax_states_v1_training.pickle").read_bytes())[method]
    assert_whole_and_resumes(method, saved)


@pytest.mark.parametrize(
    ("file", "method"),
    [("optax_states_v1", method) for method in FIRST_METHODS]
    + [("optax_states_v1_training", method) for method in TRAINING_METHODS],
)
def test_what_flax_stored_in_either_release_resumes(file, method):
    from flax import serialization

    stored = serialization.msgpack_restore((DATA / f"{file}.msgpack").read_bytes())
    assert_whole_and_resumes(method, ecco.migrate(stored[method], start(method)))


@orbax_warns
@pytest.mark.parametrize("method", TRAINING_METHODS)
def test_a_train_state_with_a_chain_of_format_1_comes_back_from_orbax(method, tmp_path):
    import orbax.checkpoint as ocp
    from flax.training.train_state import TrainState

    params, state = pickle.loads((DATA / "optax_states_v1_training.pickle").read_bytes())[method]
    opt = optax.chain(
        optax.clip(1.0), ecco.as_optax(method), optax.scale_by_schedule(jnp.ones_like)
    )
    like = TrainState.create(apply_fn=None, params=start(method)[0], tx=opt)
    new = like.replace(step=10, params=params, opt_state=((), state, like.opt_state[2]))
    fields = dict(list(state._asdict().items())[:8]) | {"version": np.array(1, np.int32)}
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", new.replace(opt_state=((), fields, like.opt_state[2])))
        checkpointer.wait_until_finished()
        migrated = ecco.migrate(checkpointer.restore(tmp_path / "run"), like)
    assert jax.tree.structure(migrated) == jax.tree.structure(like)
    chex.assert_trees_all_equal(jax.tree.leaves(migrated), jax.tree.leaves(new))


@pytest.mark.parametrize("method", TRAINING_METHODS)
def test_a_migrated_state_gives_the_average_that_it_had(method):
    params, state = ecco.migrate(list(stored_leaves(method).values()), start(method))
    expected = params["w"] - {"minibatch": 0.1, "kronecker": 0.25}[method] * state.lead["w"]
    np.testing.assert_allclose(ecco.averaged_params(state, params)["w"], expected, rtol=1e-12)


def test_the_state_of_an_nnx_optimiser_is_migrated(nnx):
    """`nnx.state` turns the optimiser's tuples into dictionaries."""
    model = nnx.Linear(2, 3, rngs=nnx.Rngs(0))
    optimiser = nnx.Optimizer(model, ecco.as_optax("kronecker"), wrt=nnx.Param)
    like = nnx.state(optimiser)
    stored = jax.tree.map(np.array, nnx.to_pure_dict(like))
    for field in "average", "tracked", "array_steps":
        del stored["opt_state"][field]
    stored["opt_state"] |= {"version": np.int32(1), "steps": np.int32(7)}
    stored = jax.tree.map(lambda leaf: {"value": leaf}, stored)
    first = optimiser.opt_state.array_steps[...]
    nnx.update(optimiser, ecco.migrate(stored, like))
    assert (optimiser.opt_state.version[...], optimiser.opt_state.steps[...]) == (2, 7)
    np.testing.assert_array_equal(optimiser.opt_state.array_steps[...], first)


def test_a_batch_of_runs_is_migrated_member_by_member():
    leaves, like = list(stored_leaves("kronecker").values()), start("kronecker")
    twice = lambda tree: jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), tree)
    batch = ecco.migrate(twice(leaves), twice(like))
    chex.assert_trees_all_equal(batch, twice(ecco.migrate(leaves, like)), strict=True)


@pytest.mark.parametrize("method", TRAINING_METHODS)
def test_a_state_of_format_2_opens_unchanged(method):
    from flax import serialization

    saved, later = pickle.loads((DATA / "optax_states_v2.pickle").read_bytes())[method]
    stored = serialization.msgpack_restore((DATA / "optax_states_v2.msgpack").read_bytes())[method]
    like = start(method)
    for opened in serialization.from_state_dict(like, stored), ecco.migrate(stored, like):
        chex.assert_trees_all_equal(opened, saved)
    np.testing.assert_allclose(ten_steps(method, saved, 10)[0]["w"], later["w"], rtol=1e-9)


def test_migrate_names_what_does_not_fit():
    leaves = list(stored_leaves("minibatch").values())
    for stored, words in [
        (leaves[1:], "leaves, and like has"),
        ([leaves[0], np.ones(7), *leaves[2:]], r"other parameters.*\['w'\] has shape \(7,\)"),
        ({"params": np.ones(2)}, "another optimiser"),
    ]:
        with pytest.raises(ValueError, match=words):
            ecco.migrate(stored, start("minibatch"))
