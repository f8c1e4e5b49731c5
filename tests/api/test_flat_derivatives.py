"""Derivatives where f is flat in some direction, or θ reaches only part of x."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special

import ecco_jax as ecco


def both_modes(outputs, a):
    """The derivative of a vector in the scalar `a`, forward and in reverse."""

    @jax.jit
    def derivatives(a):
        values, linear = jax.linearize(outputs, a)
        rows = jnp.eye(len(values), dtype=values.dtype)
        return linear(jnp.ones_like(a)), jax.vmap(jax.linear_transpose(linear, a))(rows)[0]

    return derivatives(a)


def test_a_leaf_that_the_parameter_does_not_reach():
    fun = lambda p, a: (p["w"] - a) ** 2 + (p["b"] - 1) ** 2
    solve = lambda a: ecco.minimize(fun, {"w": 0.0, "b": 0.0}, (a,), method="newton_flow")
    slope_of_cube = jax.grad(lambda a: solve(a).x["w"] ** 3)
    assert jax.jit(jax.value_and_grad(slope_of_cube))(3.0) == pytest.approx((27, 18))


@pytest.mark.parametrize("size", [2, 300], ids=["dense", "sparse"])
def test_gaps_have_a_derivative_and_places_have_none(size):
    def outputs(k):
        fun = lambda x: jnp.sum((jnp.diff(x) - k) ** 2)
        x0 = np.arange(size, dtype=np.float32) / 4
        x = ecco.minimize(fun, x0, method="gradient_descent", gtol=1e-3).x
        return jnp.stack([x[1] - x[0], x[-1] - x[0], x[0]])

    with jax.enable_x64(False):
        forward, reverse = both_modes(outputs, np.float32(0.25))
    np.testing.assert_allclose([forward[:2], reverse[:2]], [[1, size - 1]] * 2, rtol=1e-3)
    assert np.isnan(reverse[2])


def test_softmax_regression_with_a_free_bias_by_products_alone():
    rng = np.random.default_rng(0)
    features, labels = rng.normal(size=(60, 90)), np.eye(3)[rng.integers(3, size=60)]
    features[:, 0] = 1

    def training_loss(w, penalty):
        logits = features @ w.reshape(-1, 3)
        return penalty * jnp.sum(w[3:] ** 2) - jnp.sum(labels * jax.nn.log_softmax(logits))

    def gradient(w, penalty):
        errors = scipy.special.softmax(features @ w.reshape(-1, 3), axis=1) - labels
        return (features.T @ errors).ravel() + 2 * penalty * w * (np.arange(w.size) >= 3)

    def by_scipy(penalty):
        # The first bias is held at zero, which leaves one root.
        free = lambda w: gradient(np.append(0, w), penalty)[1:]
        w = np.append(0, scipy.optimize.root(free, np.zeros(269), tol=1e-12).x)
        return np.array([w[1] - w[0], w[7]])

    def outputs(penalty):
        w = ecco.minimize(training_loss, np.zeros(270), (penalty,), method="quasi_newton").x
        return jnp.stack([w[1] - w[0], w[7], w[0]])

    forward, reverse = both_modes(outputs, 5.0)
    expected = (by_scipy(5.001) - by_scipy(4.999)) / 0.002
    np.testing.assert_allclose([forward[:2], reverse[:2]], [expected] * 2, rtol=1e-4)
    assert np.isnan(reverse[2])


def test_a_free_scale_and_a_log_variance_that_runs_off():
    """x[1] / x[0] tends to a, x[2] to a², and x[3] to -∞. The solve ends well short of them."""

    def outputs(a):
        def fun(x):
            variance = jnp.exp(x[3])
            ratio = (x[1] / x[0] - a) ** 2
            return ratio + (x[2] + variance - a**2) ** 2 + a * variance + 3 * a

        sol = ecco.minimize(fun, jnp.ones(4), method="quasi_newton", gtol=1e-6)
        return jnp.stack([sol.x[1] / sol.x[0], sol.x[2], sol.fun, sol.x[0], sol.x[3]])

    forward, reverse = both_modes(outputs, 2.0)
    np.testing.assert_allclose([forward[:3], reverse[:3]], [[1, 4, 3]] * 2, rtol=1e-4)
    assert np.isnan(reverse[3:]).all()


def test_a_plateau_that_curves_down_spares_the_other_variables():
    def outputs(a):
        fun = lambda x: (x[0] + jnp.exp(x[1]) - a) ** 2 - a * jnp.exp(x[1])
        return ecco.minimize(fun, np.array([1.0, -18.0]), method="gradient_descent", gtol=1e-6).x

    forward, reverse = both_modes(outputs, 1.0)
    np.testing.assert_allclose([forward[0], reverse[0]], 1, rtol=1e-6)
    assert np.isnan(reverse[1])
