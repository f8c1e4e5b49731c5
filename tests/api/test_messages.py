"""A message gives only the advice that applies to its solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ecco_jax as ecco
from ecco_jax import Status


@jax.custom_jvp
def mirrored(x):
    return x


mirrored.defjvps(lambda dx, *_: -dx)
TERMS = {
    "kink": lambda w: jnp.abs(w - 0.3) + 0.1 * w,
    "edge": lambda w: jnp.where(w > 0.3, w, jnp.nan),
    "wrong": lambda w: mirrored(w - 5) ** 2,
    "slope": lambda w: -w,
    "root": lambda w: jnp.sqrt(jnp.abs(w - 2)),
    "smooth": lambda w: jnp.exp(w) - 3.3 * w,
}


def fun(p, index):
    rest = (p["b"] - 1) ** 2 + (p["w"][0] - 1) ** 2
    return rest + jax.lax.switch(index, list(TERMS.values()), p["w"][1])


def solve(name, w=2.0, dtype=np.float32, **settings):
    x0 = {"b": dtype(1), "w": np.array([1, w], dtype)}
    return ecco.minimize(fun, x0, (list(TERMS).index(name),), method="quasi_newton", **settings)


@pytest.mark.parametrize(
    ("name", "w", "status", "words"),
    [
        ("kink", 2, Status.STALLED, "kink"),
        ("edge", 2, Status.STALLED, "right beside x"),
        ("wrong", 2, Status.STALLED, "custom derivative"),
        ("slope", 2, Status.UNBOUNDED, "sign of the objective"),
        ("root", 2, Status.NONFINITE, "jax.grad"),
        ("smooth", np.inf, Status.NONFINITE, "Check x0"),
    ],
)
def test_the_cause_and_the_variable_are_named(name, w, status, words):
    sol = solve(name, w)
    assert sol.status == status
    assert words in sol.message and "x['w'][1]" in sol.message
    assert "float64" not in sol.message and "gtol" not in sol.message


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_more_precision_is_advised_only_where_there_is_more(dtype):
    sol = solve("kink", dtype=dtype, gtol=1e-3)
    assert sol.status == Status.STALLED and "gtol" in sol.message and "x['w'][1]" in sol.message
    assert ("float64" in sol.message) == (dtype == np.float32)


def test_the_limit_that_was_reached_is_named():
    assert "max_steps" in solve("smooth", max_steps=1).message
    assert "max_steps" not in solve("smooth", max_evals=3).message


def test_each_member_of_a_batch_has_its_own():
    sols = [solve(name) for name in ("smooth", "kink", "root")]
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *sols)
    assert batch.message == [sol.message for sol in sols]
    assert "noise of f" in batch.message[0]


def test_a_state_has_the_message_of_its_solve():
    kink = lambda x: jnp.abs(x - 0.3) + 0.1 * x
    state = ecco.init(kink, 2.0, method="quasi_newton")
    while not state.done:
        state, _ = ecco.step(kink, state, method="quasi_newton")
    assert "kink" in state.message
