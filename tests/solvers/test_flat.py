"""A solve runs on one flat vector, and its program stays small."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ecco_jax as ecco

MIX = np.random.default_rng(0).normal(size=(90, 75))
TARGET = np.linspace(-1, 1, 75)


def fun(x):
    gap = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(x)]) - TARGET
    return jnp.sum(jnp.cosh(MIX @ gap / 10))


def equations(jaxpr):
    return len(jaxpr.eqns) + sum(map(equations, jax.extend.core.subjaxprs(jaxpr)))


def size_of(function, *args):
    return equations(jax.make_jaxpr(function)(*args).jaxpr)


@pytest.mark.parametrize("entry", ["minimize", "step"])
def test_the_program_hardly_grows_with_the_leaves(entry):
    def size(x0):
        if entry == "minimize":
            return size_of(lambda x: ecco.minimize(fun, x), x0)
        return size_of(
            lambda state: ecco.step(fun, state), jax.eval_shape(lambda: ecco.init(fun, x0))
        )

    assert size([np.zeros(3)] * 25) < 1.4 * size(np.zeros(75))


@pytest.mark.parametrize(("size", "most"), [(2, 2450), (40, 1900)])
def test_a_default_solve_keeps_to_its_budget_of_equations(size, most):
    dense = lambda x: jnp.sum((jnp.tanh(jnp.cumsum(x)) - x + 1) ** 2)
    assert size_of(lambda x: ecco.minimize(dense, x), np.zeros(size)) < most


def test_leaves_bounds_and_history_come_back_in_their_places():
    x0 = {"a": np.zeros((5, 3)), "b": (0.0, np.zeros(59))}
    upper = {"a": np.array([np.inf, -0.9, np.inf]), "b": None}
    tree = ecco.minimize(fun, x0, bounds=(None, upper), history=300, record_x=True)
    flat_upper = np.r_[np.tile(upper["a"], 5), np.full(60, np.inf)]
    flat = ecco.minimize(fun, np.zeros(75), bounds=(None, flat_upper))
    assert tree.success and np.any(tree.x["a"] == -0.9)
    for ours, theirs in (tree.x, flat.x), (tree.grad, flat.grad):
        np.testing.assert_allclose(np.concatenate(jax.tree.leaves(ours), None), theirs, atol=1e-6)
    np.testing.assert_array_equal(tree.history.x["a"][tree.nit], tree.x["a"])


def test_a_stored_state_has_the_users_structure_and_retraces_minimize():
    x0, method = {"a": np.zeros((5, 3)), "b": np.zeros(60)}, "quasi_newton"
    state = first = ecco.init(fun, x0, method=method)
    for _ in range(15):
        state, _ = ecco.step(fun, state, method=method)
    assert jax.tree.map(jnp.shape, state) == jax.tree.map(jnp.shape, first)
    assert state.memory[0].parts[0].control.steps["a"].shape == (10, 5, 3)
    sol = ecco.minimize(fun, x0, method=method, max_steps=15)
    np.testing.assert_allclose(state.x["a"], sol.x["a"], rtol=1e-9)


def test_a_users_part_sees_the_users_structure():
    seen = set()

    @jax.tree_util.register_dataclass
    @dataclasses.dataclass(frozen=True)
    class Watching:
        def init(self, objective, point):
            return ()

        def update(self, objective, state, old, new, time_step):
            return ()

        def apply(self, state, vector):
            seen.add(tuple(vector))
            return vector

    method = ecco.Method(Watching(), ecco.integrators.forward_euler(), ecco.steppers.eatss())
    jax.eval_shape(lambda: ecco.minimize(fun, {"a": np.zeros(5), "b": np.zeros(70)}, method=method))
    assert seen == {("a", "b")}
