"""`init`, `step` and checkpoints, with constraints."""

import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import ecco_jax as ecco
from tests.constrained.cases import HS71, HS71_START, HS71_X, close, hs71, pendulum

slow = pytest.mark.slow
DATA = Path(__file__).parents[1] / "data"


def finished(fun, state, *args, **keywords):
    while not state.done:
        state, info = ecco.step(fun, state, *args, **keywords)
    return state, info


def test_a_stored_state_goes_on_to_the_answer():
    like = ecco.init(hs71, HS71_START, **HS71)
    state = ecco.load(DATA / "state_v2_constrained.npz", like)
    pickled = pickle.loads((DATA / "state_v2_constrained.pickle").read_bytes())
    for other in pickled, ecco.migrate(jax.tree.leaves(state), like):
        jax.tree.map(np.testing.assert_array_equal, other, state)
    assert state.nit == 3 and state.violation > 1e-3
    state, info = finished(hs71, state, **HS71)
    assert state.success and state.violation == info.violation < 1e-12
    close(state.x, HS71_X, slack=200)


@slow
@pytest.mark.parametrize("steps", [12, 50])
def test_steps_follow_minimize_through_a_checkpoint(steps, tmp_path):
    fun, x0, keywords = pendulum(steps)
    args = (np.array([1.0, 0.0]),)
    sol = ecco.minimize(fun, x0, args, history=50, **keywords)
    state = first = ecco.init(fun, x0, args, **keywords)
    for k in 1, 2, 3:
        state, info = ecco.step(fun, state, args, **keywords)
        close(info, jax.tree.map(lambda column, k=k: column[k], sol.history))
    ecco.save(tmp_path / "state", state)
    state, _ = finished(fun, ecco.load(tmp_path / "state", first), args, **keywords)
    assert state.success and state.nit == sol.nit and state.message == sol.message
    close((state.x, state.grad, state.multipliers), (sol.x, sol.grad, sol.multipliers))
    again, info = ecco.step(fun, state, args, **keywords)
    assert info.trials == 0
    jax.tree.map(np.testing.assert_array_equal, again, state)


@slow
def test_a_batch_of_states_in_a_compiled_loop():
    def solve(a):
        keywords = {"equalities": lambda x: x @ x - a}
        state = ecco.init(lambda x: x[0], np.ones(2, np.float32), **keywords)
        step = lambda state: ecco.step(lambda x: x[0], state, **keywords)[0]
        return jax.lax.while_loop(lambda state: ~state.done, step, state)

    states = jax.jit(jax.vmap(solve))(np.array([4, -1], np.float32))
    assert states.status.tolist() == [0, 7] and "equalities(x)." in states.message[1]
    close((states.fun[0], states.violation[1]), (-2, 1), np.float32)


@slow
def test_a_state_needs_the_constraints_that_it_was_made_with(tmp_path):
    state, plain = ecco.init(hs71, HS71_START, **HS71), ecco.init(hs71, HS71_START)
    assert plain.multipliers is None and plain.violation is None
    for given, keywords in (state, {}), (plain, HS71), (state, HS71 | {"equalities": None}):
        with pytest.raises(ValueError, match="same (equalities|constraints)"):
            ecco.step(hs71, given, **keywords)
    for saved, like in (state, plain), (plain, state):
        ecco.save(tmp_path / "state", saved)
        with pytest.raises(ValueError, match="constraints"):
            ecco.load(tmp_path / "state", like)


@slow
def test_new_data_compile_nothing(caplog):
    fun, x0, keywords = pendulum(5)
    ecco.minimize(fun, x0, (np.array([1.0, 0.0]),), **keywords)
    with jax.log_compiles():
        sol = ecco.minimize(fun, x0, (np.array([0.5, 0.1]),), **pendulum(5)[2])
    assert "Compiling" not in caplog.text and sol.success
