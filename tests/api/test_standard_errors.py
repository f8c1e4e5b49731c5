"""Standard errors of masked, robust and badly scaled fits, against SciPy and simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize as so

import ecco_jax as ecco
from tests.api.test_fitting import CLEAN, TIGHT, T, model

slow = pytest.mark.slow
LINE = np.linspace(0, 1, 100, dtype=np.float32)


def fit_lines(ys, **settings):
    def fit(y):
        residual = lambda p: p[0] + p[1] * LINE - y
        return ecco.least_squares(residual, np.zeros(2, np.float32), covariance=True, **settings)

    sol = jax.jit(jax.vmap(fit))(np.float32(ys))
    assert sol.success.mean() > 0.99
    return np.asarray(sol.x), np.asarray(sol.stderr)


@pytest.mark.parametrize(
    ("mask", "absolute"),
    [("where", False), *(pytest.param(*k, marks=slow) for k in [("weight", 0), ("weight", 1)])],
)
def test_padded_series_have_the_errors_of_their_real_points(mask, absolute):
    lengths, sigma = np.array([8, 25, 40]), np.float32(0.05 * (1 + T))

    def fit(real):
        def residual(p, y):
            r = (model(np.float32(T), *p) - y) / sigma
            return jnp.where(real, r, 0) if mask == "where" else real * r

        y = jnp.where(real, np.float32(CLEAN), np.nan if mask == "where" else 7)
        settings = {"covariance": True, "absolute_sigma": absolute}
        return ecco.least_squares(residual, np.ones(3, np.float32), (y,), **settings)

    sol = jax.jit(jax.vmap(fit))(np.arange(40) < lengths[:, None])
    for m, covariance, stderr in zip(lengths, sol.covariance, sol.stderr, strict=True):
        _, want = so.curve_fit(model, T[:m], CLEAN[:m], None, sigma[:m], absolute, **TIGHT)
        np.testing.assert_allclose(covariance, want, rtol=1e-2)
        np.testing.assert_allclose(stderr**2, np.diag(want), rtol=1e-2)


@slow
@pytest.mark.parametrize("loss", ["linear", "huber"])
def test_masked_rows_change_nothing_even_with_too_few_left(loss):
    def errors(y, real):
        residual = lambda p: jnp.where(real, p[0] + p[1] * T[: len(y)] - y, 0)
        settings = {"loss": loss, "f_scale": 0.05, "covariance": True}
        return ecco.least_squares(residual, jnp.zeros(2), **settings).stderr

    masked = jax.vmap(errors, (None, 0))(CLEAN, np.arange(40) < np.array([[12], [2], [0]]))
    np.testing.assert_allclose(masked[0], errors(CLEAN[:12], True), rtol=1e-6)
    assert np.isinf(masked[1:]).all()


@slow
def test_a_row_that_only_a_fixed_parameter_moves_still_counts():
    y = np.array([1.0, 2.0, 6.0])
    residual = lambda p: (p[0] - y, p[1] - 5)
    sol = ecco.least_squares(residual, jnp.ones(2), bounds=([None, 5], [None, 5]), covariance=True)
    assert sol.stderr[0] == pytest.approx(np.sqrt(14 / (4 - 1) / 3))


@slow
def test_absolute_sigma_needs_no_spare_data():
    sol = ecco.root(
        lambda p: (p - 1) / np.array([2, 3]), jnp.zeros(2), covariance=True, absolute_sigma=True
    )
    np.testing.assert_allclose(sol.covariance, np.diag([4, 9]))


@pytest.mark.parametrize(
    "settings",
    [
        {"loss": "soft_l1"},
        pytest.param({"loss": "huber", "f_scale": 0.01}, marks=slow),
        pytest.param({"loss": "cauchy"}, marks=slow),
        pytest.param({"loss": "arctan", "f_scale": 2.0}, marks=slow),
        pytest.param({"loss": "soft_l1", "f_scale": 0.5, "absolute_sigma": True}, marks=slow),
    ],
    ids=str,
)
def test_robust_errors_are_near_the_scatter(settings):
    ys = np.random.default_rng(0).normal(size=(1000, 100))
    ys[:, [10, 50, 90]] += 1000
    x, stderr = fit_lines(ys, **settings)
    np.testing.assert_allclose(np.median(stderr, axis=0), x.std(axis=0), rtol=0.1)


@slow
def test_outliers_do_not_lend_their_leverage():
    ys = np.random.default_rng(0).normal(size=(1000, 100))
    ys[:, 60:] += 1000 * (-1) ** np.arange(40)
    x, stderr = fit_lines(ys, loss="cauchy", f_scale=2.0)
    np.testing.assert_allclose(np.median(stderr, axis=0), x.std(axis=0), rtol=0.1)


@slow
def test_robust_errors_of_complex_residuals_are_near_the_scatter():
    points = np.random.default_rng(0).normal(size=(1000, 50, 2)) @ [1, 1j]
    points[:, :2] += 100j, -100
    fit = lambda z: ecco.least_squares(
        lambda p: p[0] + 1j * p[1] - z, jnp.zeros(2), loss="huber", covariance=True
    )
    sol = jax.jit(jax.vmap(fit))(points)
    np.testing.assert_allclose(np.median(sol.stderr, axis=0), sol.x.std(axis=0), rtol=0.1)


@pytest.mark.parametrize("size", [7e-18, pytest.param(7e21, marks=slow)])
def test_an_error_whose_square_is_out_of_range(size):
    t, y = np.float32(T / size), np.float32(T + CLEAN - model(T, 2.5, 1.3, 0.5))
    start = np.float32([0.9 * size, 0.1])
    sol = ecco.least_squares(lambda p: p[0] * t + p[1] - y, start, covariance=True)
    _, covariance = np.polyfit(T, y, 1, cov=True)
    np.testing.assert_allclose(sol.stderr, np.sqrt(np.diag(covariance)) * [size, 1], rtol=1e-3)


@slow
@pytest.mark.parametrize("size", [7e-18, 7e21])
def test_a_likelihood_whose_curvature_is_out_of_range(size):
    t, y = np.float32(T / size), np.float32(T + CLEAN - model(T, 2.5, 1.3, 0.5))
    surprise = lambda p: jnp.sum(((p[0] * t + p[1] - y) / 0.05) ** 2) / 2 + p[2] ** 2 / 2
    sol = ecco.minimize(surprise, np.float32([0.9 * size, 0.1, 1e-35]), covariance=True)
    line = 0.05 * np.sqrt(np.diag(np.polyfit(T, y, 1, cov="unscaled")[1]))
    np.testing.assert_allclose(sol.stderr, [line[0] * size, line[1], 1], rtol=1e-3)


@slow
def test_the_message_names_what_is_not_determined():
    residual = lambda p: p["a"] * p["b"] * T + p["c"] - CLEAN
    sol = ecco.least_squares(residual, {"a": 1.0, "b": 1.0, "c": 1.0}, covariance=True)
    assert sol.stderr["c"] == pytest.approx(np.polyfit(T, CLEAN, 1, cov=True)[1][1, 1] ** 0.5)
    assert sol.message.endswith("infinite error: x['a'], x['b'].")
