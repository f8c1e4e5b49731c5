"""A stored state has names of its own, whatever the classes that the solver works with."""

import pickle
import pickletools
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ecco_jax as ecco
from ecco_jax import _format
from tests.data import make_states
from tests.processes import TESTS

DATA = TESTS / "data"


def named_in(pickled):
    """The modules of this package that a pickle names."""
    texts = (text for _, text, _ in pickletools.genops(pickled) if isinstance(text, str))
    return {text for text in texts if text.startswith("ecco_jax")}


@pytest.mark.parametrize("name", make_states.PLANS)
def test_every_kind_of_memory_opens_unchanged(name):
    fun, size, method = make_states.PLANS[name]
    like = jax.eval_shape(lambda: ecco.init(fun, np.zeros(size), method=method))
    pickled = pickle.loads((DATA / "states_v2.pickle").read_bytes())[name]
    assert jax.tree.structure(pickled) == jax.tree.structure(like)
    loaded = ecco.load(DATA / f"state_v2_{name}.npz", like)
    with np.load(DATA / f"state_v2_{name}.npz") as file:
        for path, leaf in jax.tree.leaves_with_path(loaded):
            np.testing.assert_array_equal(leaf, file[jax.tree_util.keystr(path)], strict=True)
    chex.assert_trees_all_equal(loaded, pickled)
    assert named_in(pickle.dumps(loaded)) == {"ecco_jax._api.stepping", "ecco_jax._format"}


@pytest.mark.parametrize("method", ["kronecker", "quasi_newton", "implicit", "fe_gradient"])
def test_an_optimiser_state_holds_no_working_class(method):
    opt, loss = ecco.as_optax(method), lambda w: jnp.sum(w**4)

    def states(w):
        return (first := opt.init(w)), opt.update(w, first, w, value_fn=loss)[1]

    for state in jax.eval_shape(states, jnp.ones((2, 3))):
        fields = jax.tree.map(lambda leaf: 0, tuple(state))
        assert named_in(pickle.dumps(fields)) == {"ecco_jax._format"}


def test_a_working_class_may_rename_and_reorder_its_fields(monkeypatch):
    for table in "_TO_RECORDS", "_FROM_RECORDS":
        monkeypatch.setattr(_format, table, dict(getattr(_format, table)))

    class Renamed(NamedTuple):
        growth: float
        divisor: float

    with pytest.raises(TypeError, match="Renamed.*differ in divisor, shrink"):
        _format.stored_as(_format.Caution)(Renamed)
    _format.stored_as(_format.Caution, shrink="divisor")(Renamed)
    (stored,) = _format.to_records([Renamed(growth=16.0, divisor=2.0)])
    assert stored._asdict() == {"shrink": 2.0, "growth": 16.0}
    assert _format.from_records(stored)._asdict() == {"growth": 16.0, "divisor": 2.0}


class Params(NamedTuple):
    slow: float
    merit: float
    ledger: dict


def test_a_users_field_names_are_not_taken_for_the_solvers(tmp_path):
    x0 = Params(1.0, 2.0, {"a": 3.0})
    fun = lambda x: sum(jnp.cosh(leaf) for leaf in jax.tree.leaves(x))
    like = lambda method: jax.eval_shape(lambda: ecco.init(fun, x0, method=method))
    state = jax.tree.map(lambda leaf: np.ones(leaf.shape, leaf.dtype), like("fe_gradient"))
    ecco.save(tmp_path / "state", state)
    with pytest.raises(ValueError, match="another method"):
        ecco.load(tmp_path / "state", like("implicit"))
