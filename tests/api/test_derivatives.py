"""Derivatives of a solve, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ecco_jax as ecco


def distance(x, a):
    return (x - a) ** 2


@pytest.mark.parametrize("differentiate", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize(
    "solve",
    [
        lambda a: ecco.minimize(distance, 0.0, (a,)),
        lambda a: ecco.minimize(lambda x: (x - a) ** 2, a + 1),
    ],
    ids=["args", "closure"],
)
def test_the_minimiser_follows_its_target(differentiate, solve):
    assert differentiate(lambda a: solve(a).x)(3.0) == pytest.approx(1)


@pytest.mark.parametrize("method", ["auto", ecco.source_stepping("fe_gradient", 0.5)])
def test_first_and_second_derivatives_of_x_fun_and_aux(method):
    # exp(x) - a x is least at log a, where it is a - a log a.
    def outputs(a):
        fun = lambda x: (jnp.exp(x) - a * x, a * x)
        sol = ecco.minimize(fun, 0.0, method=method, has_aux=True, history=3)
        return jnp.array([sol.x, sol.fun, sol.aux])

    a = np.array([0.5, 3.0])
    first, second = jax.jit(jax.vmap(lambda a: (jax.jacrev(outputs)(a), jax.hessian(outputs)(a))))(
        a
    )
    np.testing.assert_allclose(first.T, [1 / a, -np.log(a), np.log(a) + 1], rtol=1e-6)
    np.testing.assert_allclose(second.T, [-1 / a**2, -1 / a, 1 / a], rtol=1e-6)


@pytest.mark.parametrize("size", [5, 300])
def test_a_ridge_penalty_by_its_validation_loss(size):
    rng = np.random.default_rng(0)
    train, valid = rng.normal(size=(2, 2 * size, size + 1))

    def held_out(weights):
        return jnp.mean((valid[:, 1:] @ weights - valid[:, 0]) ** 2)

    def by_solve(penalty):
        def loss(w):
            return jnp.sum((train[:, 1:] @ w["w"] - train[:, 0]) ** 2) + penalty * w["w"] @ w["w"]

        return held_out(ecco.minimize(loss, {"w": jnp.zeros(size)}).x["w"])

    def by_formula(penalty):
        gram = train[:, 1:].T @ train[:, 1:] + penalty * np.eye(size)
        return held_out(np.linalg.solve(gram, train[:, 1:].T @ train[:, 0]))

    difference = float(by_formula(2.0001) - by_formula(1.9999)) / 2e-4
    assert jax.jit(jax.grad(by_solve))(2.0) == pytest.approx(difference, rel=1e-5)


def test_complex_parameters_and_integer_args():
    def solve(a):
        fun = lambda z, a, power: jnp.abs(z - a**power * 1j) ** 2 + jnp.abs(z) ** 2
        return ecco.minimize(fun, 1 + 0j, (a, jnp.int32(2))).x

    assert jax.jvp(solve, (3.0,), (1.0,))[1] == pytest.approx(3j)


def test_memory_does_not_grow_with_the_steps_or_the_square_of_the_size():
    def memory(max_steps):
        def total(a):
            fun = lambda x: jnp.sum(jnp.cosh(x - a))
            return ecco.minimize(fun, jnp.zeros_like(a), gtol=1e-8, max_steps=max_steps).x.sum()

        compiled = jax.jit(jax.grad(total)).lower(jnp.ones(20_000)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert memory(10) == memory(100_000) < 60 * 8 * 20_000


def test_a_failed_solve_has_nan_derivatives_and_spares_its_batch():
    def outputs(a, max_steps):
        sol = ecco.minimize(lambda x: jnp.cosh(x - a) + a, 0.0, max_steps=max_steps)
        return jnp.array([sol.x, sol.fun])

    for differentiate in jax.jacfwd, jax.jacrev:
        result = jax.vmap(differentiate(outputs))(jnp.array([3.0, 3.0]), jnp.array([1, 100]))
        assert np.isnan(result[0]).all()
        np.testing.assert_allclose(result[1], 1)


@pytest.mark.parametrize(
    ("fun", "x0", "gtol"),
    [
        (lambda x, a: (x.sum() - a) ** 2, np.ones(2), None),
        (lambda x, a: (x.sum() - a) ** 2, np.ones(300), None),
        (lambda x, a: (x.prod() - a) ** 2, np.array([3.0, 2.0]), 1e-5),
        (lambda x, a: jnp.sum(x**4 - (a - 2) * x), np.ones(1), None),
    ],
    ids=["valley", "large valley", "curved valley", "quartic"],
)
def test_a_singular_hessian_gives_nan_for_x_but_not_for_fun(fun, x0, gtol):
    def outputs(a):
        sol = ecco.minimize(lambda x: fun(x, a) + 3 * a, x0, gtol=gtol)
        return sol.x[0], sol.fun

    dx, dfun = jax.jit(jax.jacrev(outputs))(2.0)
    assert np.isnan(dx)
    assert dfun == pytest.approx(3, abs=1e-4)
