"""Robust losses and standard errors, against SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize as so

import ecco_jax as ecco

TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
T = np.linspace(0, 4, 40)
CLEAN = 2.5 * np.exp(-1.3 * T) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=40)
SPOILT = CLEAN + 2 * (np.arange(40) % 9 == 4)


def slow(value):
    return pytest.param(value, marks=pytest.mark.slow)


def model(t, a, b, c):
    return a * jnp.exp(-b * t) + c


def decay(p, y):
    return model(T.astype(y.dtype), *p) - y


@pytest.mark.parametrize("loss", ["soft_l1", *map(slow, ["linear", "huber", "cauchy", "arctan"])])
def test_losses_are_scipys(loss):
    start = jnp.array([2.0, 1.0, 0.6])
    for scale in 0.1, 0.3:
        given = {"loss": loss, "f_scale": scale}
        want = so.least_squares(decay, start, args=(SPOILT,), **given, **TIGHT)
        sol = ecco.least_squares(decay, start, (SPOILT,), **given)
        assert sol.success and sol.fun == pytest.approx(want.cost, rel=1e-12)
        np.testing.assert_allclose(sol.x, want.x, rtol=1e-6)


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
@pytest.mark.slow
def test_a_robust_fit_of_exact_data_in_float32(loss):
    y = np.float32(model(T, 2.5, 1.3, 0.5))
    sol = ecco.least_squares(decay, np.ones(3, np.float32), (y,), loss=loss)
    assert sol.success and sol.fun.dtype == np.float32
    np.testing.assert_allclose(sol.x, [2.5, 1.3, 0.5], rtol=1e-5)


@pytest.mark.slow
def test_a_complex_residual_is_judged_by_its_size():
    points = jnp.array([0, 1, 1j, 30 + 40j])
    sol = ecco.least_squares(lambda z: z - points, 0j, loss="huber", f_scale=2.0)
    pulls = np.array(points - sol.x)
    assert sol.success and abs(pulls[:3].sum() + 2 * pulls[3] / abs(pulls[3])) < 1e-8


@pytest.mark.slow
def test_derivatives_in_the_scale_and_of_the_errors():
    def outputs(scale):
        settings = {"loss": "soft_l1", "f_scale": scale, "covariance": True}
        sol = ecco.least_squares(decay, jnp.ones(3), (SPOILT,), **settings)
        return jnp.concatenate([sol.x, sol.stderr])

    want = (outputs(0.2 + 1e-4) - outputs(0.2 - 1e-4)) / 2e-4
    np.testing.assert_allclose(jax.jacrev(outputs)(0.2), want, rtol=1e-3)


@pytest.mark.parametrize(
    ("settings", "error", "words"),
    [
        ({"loss": "l1"}, ValueError, "loss must be one of.*soft_l1"),
        ({"loss": np.abs}, ValueError, "loss must be one of"),
        ({"f_scale": 0}, ValueError, "f_scale must be in"),
        ({"sigma": 1}, TypeError, "Divide each residual"),
        ({"absolute_sigma": True}, ValueError, "pass covariance=True too"),
        ({"fixed": [1]}, TypeError, r"Equal bounds fix a variable: bounds=\(\{'a': 1.5\}"),
    ],
)
def test_bad_settings(settings, error, words):
    with pytest.raises(error, match=words):
        ecco.least_squares(decay, jnp.ones(3), (CLEAN,), **settings)


def test_the_errors_of_a_gaussians_likelihood():
    sample = np.random.default_rng(0).normal(3e4, 2e-3, 200)

    def surprise(p):
        return jnp.sum(((sample - p["mean"]) / p["sd"]) ** 2 / 2 + jnp.log(p["sd"])), p["sd"]

    start = {"mean": 3e4, "sd": 1.0}
    sol = ecco.minimize(surprise, start, has_aux=True, covariance=True)
    want = sample.std() / np.sqrt([200, 400])
    np.testing.assert_allclose([sol.stderr["mean"], sol.stderr["sd"]], want, rtol=1e-6)
    np.testing.assert_allclose(sol.covariance, np.diag(want**2), rtol=1e-6, atol=1e-14)
    assert ecco.minimize(surprise, start, has_aux=True).stderr is None


@pytest.mark.parametrize(("dtype", "offset"), [(np.float32, 1e4), (np.float64, 1e10)])
def test_a_badly_scaled_line_keeps_its_digits(dtype, offset):
    t = (offset + np.arange(30)).astype(dtype)
    y = (1e-9 * (np.arange(30) + 5 * np.sin(np.arange(30)))).astype(dtype)
    sol = ecco.least_squares(lambda p: p[0] * t + p[1] - y, np.zeros(2, dtype), covariance=True)
    variance, spread = 2 * float(sol.fun) / 28, np.sum((np.arange(30) - 14.5) ** 2)
    want = np.sqrt(variance * np.array([1 / spread, 1 / 30 + (offset + 14.5) ** 2 / spread]))
    assert sol.stderr.dtype == dtype
    np.testing.assert_allclose(sol.stderr, want, rtol=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("fit", [True, False])
@pytest.mark.slow
def test_undetermined_parameters_do_not_spoil_the_others(fit, dtype):
    def errors(residual, size):
        if fit:
            sol = ecco.least_squares(residual, np.ones(size, dtype), covariance=True)
            return sol.stderr, sol.covariance
        cost = lambda p: jnp.sum(residual(p) ** 2) / 2
        sol = ecco.minimize(cost, np.ones(size, dtype), covariance=True)
        return sol.stderr, sol.covariance

    y = CLEAN.astype(dtype)
    want, _ = errors(lambda p: decay(p, y), 3)
    got, covariance = errors(lambda p: decay((p[0] * p[3], p[1], p[2]), y), 5)
    np.testing.assert_array_equal(np.isinf(got), [True, False, False, True, True])
    np.testing.assert_allclose(got[1:3], want[1:], rtol=1e-3)
    np.testing.assert_array_equal(~np.isfinite(covariance), np.diag(np.isinf(got)))


@pytest.mark.slow
def test_with_no_spare_data_every_error_is_infinite():
    sol = ecco.least_squares(lambda p: p - 1, jnp.zeros(2), covariance=True)
    assert sol.success and np.all(np.isinf(sol.stderr))


def test_a_parameter_on_a_bound_counts_as_fixed_in_a_batch():
    def fit(top):
        bounds = None, [None, None, top]
        return ecco.least_squares(decay, jnp.ones(3), (CLEAN,), bounds=bounds, covariance=True)

    sol = jax.jit(jax.vmap(fit))(jnp.array([0.4, 9.0]))
    _, fixed = so.curve_fit(lambda t, a, b: model(t, a, b, 0.4), T, CLEAN, **TIGHT)
    _, free = so.curve_fit(model, T, CLEAN, **TIGHT)
    np.testing.assert_allclose(sol.covariance, [np.pad(fixed, (0, 1)), free], rtol=1e-5)
    assert sol.stderr[0, 2] == 0 and sol.on_bound.tolist() == [[False, False, True], [False] * 3]
    assert sol.message[0].endswith("fixed, with an error of 0: x[2].")
    assert "bound" not in sol.message[1]


@pytest.mark.parametrize("looped", [False, True])
@pytest.mark.slow
def test_a_residual_with_only_reverse_mode(looped):
    def backward(y, g):
        if not looped:
            return (y * g,)
        # This cannot be transposed, as diffrax's adjoint cannot.
        return (jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, y * c[1]), (0, g))[1],)

    @jax.custom_vjp
    def exp(x):
        return jnp.exp(x)

    exp.defvjp(lambda x: (jnp.exp(x),) * 2, backward)
    residual = lambda p: p[0] * exp(-p[1] * T) + p[2] - CLEAN
    sol = ecco.least_squares(residual, jnp.ones(3), covariance=True)
    np.testing.assert_allclose(sol.covariance, so.curve_fit(model, T, CLEAN)[1], rtol=1e-4)


def test_sizes_past_the_memory_limit_are_refused_before_the_solve():
    calls = []

    def residual(p):
        jax.debug.callback(lambda: calls.append(0))
        return jnp.tile(p, 1000)

    small = ecco.methods.auto(memory_limit=10_000)
    with pytest.raises(ValueError, match="3,000 x 3 .*memory_limit"):
        ecco.least_squares(residual, jnp.ones(3), method=small, covariance=True)
    with pytest.raises(ValueError, match="100,000 x 100,000 .*memory_limit"):
        ecco.minimize(lambda p: jnp.sum(residual(p)), jnp.ones(100_000), covariance=True)
    with pytest.raises(TypeError, match="x0 is complex"):
        ecco.minimize(jnp.abs, 1j, covariance=True)
    assert not calls
