"""Small inputs that break minimisers. One contract, for every adaptive method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import ecco_jax as ecco
from ecco_jax import Status
from ecco_jax.problems import rosenbrock

# On problems this small, auto is implicit.
ADAPTIVE = [
    "auto",
    "implicit_cg",
    "quasi_newton",
    "fe_hessian",
    "fe_gradient",
    "rk4_hessian",
    "rk4_gradient",
    "gradient_flow",
    "newton_flow",
    "source_stepping",
]
LABELS = np.r_[np.ones(750), np.zeros(250)].astype(np.float32)


@jax.custom_jvp
def nan_gradient_below_half(x):
    return x


@nan_gradient_below_half.defjvp
def _(primals, tangents):
    return primals[0], jnp.where(primals[0] < 0.5, jnp.nan, 1) * tangents[0]


def logistic(x):
    p = 1 / (1 + jnp.exp(-x))
    return -jnp.sum(LABELS * jnp.log(p) + (1 - LABELS) * jnp.log(1 - p))


SCALAR = {
    "log barrier": lambda x: x**2 - jnp.log(x),
    "nan gradient": lambda x: (
        nan_gradient_below_half(jnp.cosh(x - 1) - 1 + x) - x + 0 * nan_gradient_below_half(x)
    ),
    "nan hessian": lambda x: (x - 1) ** 2 + jnp.abs(0 * x) ** 1.5,
    "logistic": logistic,
    "nan": lambda x: x * jnp.nan,
    "slope": lambda x: -x,
    "cap": lambda x: -(x**2),
    "square": lambda x: x**2,
    "kink": jnp.abs,
    "huge": lambda x: 1e12 * (x - 1) ** 2,
    "tiny": lambda x: 1e-10 * (x - 1) ** 2,
    "offset": lambda x: 1e6 + (x - 1) ** 2,
    "small x": lambda x: jnp.cosh(1e6 * x - 1),
    "steep start": lambda x: jnp.exp(x) - x,
    "paper": lambda x: 2.5 * x**2 + x,
}


def scalar(x, index):
    """All the scalar objectives in one program, so that each method compiles once per dtype."""
    return jax.lax.switch(index, [lambda x, f=f: f(x).astype(x.dtype) for f in SCALAR.values()], x)


def build(name):
    return ecco.source_stepping("auto") if name == "source_stepping" else name


@pytest.fixture(params=ADAPTIVE)
def method(request):
    return build(request.param)


@pytest.fixture(
    params=[(name, np.float32) for name in ADAPTIVE]
    + [(name, np.float64) for name in ("auto", "quasi_newton", "fe_hessian")],
    ids=lambda param: f"{param[0]}-{param[1].__name__}",
)
def solve(request):
    method, dtype = build(request.param[0]), request.param[1]

    def solve(name, x0):
        sol = ecco.minimize(scalar, dtype(x0), (list(SCALAR).index(name),), method=method)
        assert sol.x.dtype == sol.grad.dtype == dtype
        if sol.status != Status.NONFINITE:
            value, grad = jax.value_and_grad(SCALAR[name])(sol.x)
            assert np.isfinite([sol.x, sol.fun, sol.grad]).all()
            assert sol.fun <= SCALAR[name](dtype(x0))
            np.testing.assert_allclose(sol.fun, value, rtol=1e-5, atol=1e-6)
            assert sol.success or np.isclose(sol.grad, grad)
        return sol

    return solve


@pytest.mark.parametrize(
    ("name", "x0", "answer"),
    [
        ("log barrier", 3, 0.5**0.5),
        ("nan gradient", 4, 1),
        ("nan hessian", 3, 1),
        ("logistic", 0, np.log(3)),
        ("huge", 0, 1),
        ("tiny", 0, 1),
        ("offset", 0, 1),
        ("small x", 0, 1e-6),
        ("paper", 1, -0.2),
    ],
)
def test_finds_the_minimiser(solve, name, x0, answer):
    sol = solve(name, x0)
    assert sol.success
    np.testing.assert_allclose(sol.x, answer, rtol=1e-4 if sol.x.dtype == np.float32 else 1e-6)


@pytest.mark.parametrize(("name", "x0"), [("steep start", 60), ("square", 1.3)])
def test_finds_a_minimiser_at_zero(solve, name, x0):
    sol = solve(name, x0)
    assert sol.success
    assert abs(sol.x) < 1e-5


@pytest.mark.parametrize(("name", "x0"), [("nan", 1), ("square", np.inf), ("slope", np.nan)])
def test_a_start_that_is_not_finite_takes_no_step(solve, name, x0):
    sol = solve(name, x0)
    assert (sol.status, sol.nit, sol.success) == (Status.NONFINITE, 0, False)


@pytest.mark.parametrize(("name", "x0"), [("slope", 0), ("cap", 1)])
def test_no_minimum_is_no_success(solve, name, x0):
    sol = solve(name, x0)
    assert int(sol.status) in (Status.UNBOUNDED, Status.MAX_STEPS)
    assert sol.fun < -1e3


def test_a_start_at_the_minimiser_takes_no_step(solve):
    sol = solve("square", 0)
    assert (sol.success, sol.nit, sol.x) == (True, 0, 0)


def test_a_kink_ends_promptly_with_a_true_status(solve):
    sol = solve("kink", 1.3)
    assert abs(sol.x) < 1e-6
    assert sol.nit < 3000
    assert sol.status == (Status.CONVERGED if sol.grad == 0 else Status.STALLED)


def test_any_pytree_keeps_its_structure_and_dtypes(method):
    x0 = {
        "none": None,
        "empty": jnp.zeros((0, 3), jnp.float32),
        "complex": jnp.zeros((), jnp.complex64),
        "half": jnp.zeros(2, jnp.bfloat16),
        "single": [np.float32(3), np.zeros((1, 2), np.float32)],
    }

    def fun(x):
        parts = [x["complex"] - (1 + 2j), x["half"] - 0.5, *(leaf - 0.25 for leaf in x["single"])]
        value = sum(jnp.sum(jnp.real(part * jnp.conj(part)).astype(jnp.float64)) for part in parts)
        return value + jnp.sum(x["empty"]), {"seen": x["complex"]}

    sol = ecco.minimize(fun, x0, method=method, has_aux=True)
    assert sol.success
    for tree in sol.x, sol.grad:
        assert jax.tree.map(jax.typeof, tree) == jax.tree.map(jax.typeof, x0)
    np.testing.assert_allclose(sol.x["complex"], 1 + 2j, atol=1e-4)
    np.testing.assert_allclose(sol.x["half"].astype(float), 0.5, atol=0.01)
    np.testing.assert_allclose(sol.x["single"][1], 0.25, atol=1e-4)
    assert sol.aux["seen"] == sol.x["complex"]


def test_a_batch_isolates_a_failure_and_a_limit_keeps_the_best_point(method, capfd):
    def solve(a, max_steps):
        fun = lambda x: rosenbrock(x - a)
        return ecco.minimize(fun, jnp.array([-0.2, 2.0]), method=method, max_steps=max_steps)

    a = jnp.array([1, jnp.nan, 3, 1])
    sol = jax.vmap(solve)(a, jnp.array([10**5, 10**5, 10**5, 3]))
    assert sol.status.tolist() == [0, Status.NONFINITE, 0, Status.MAX_STEPS]
    np.testing.assert_allclose(sol.x[::2], [[2, 2], [4, 4]], atol=1e-5)
    assert sol.nit[3] == 3
    assert sol.fun[3] < 24.2
    np.testing.assert_allclose(sol.fun[3], rosenbrock(sol.x[3] - 1))
    assert len(sol.message) == 4
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("method", ["auto", "quasi_newton", "implicit_cg"])
@pytest.mark.parametrize(
    ("fun", "x0"),
    [
        (lambda x: 1 + 1e12 * (x[0] - x[1]) ** 2 + (x[0] + x[1] - 2) ** 2, [0.0, 3.0]),
        (lambda x: 1e20 * (x[0] - 1) ** 2 + (x[1] - 1) ** 2, [0.0, 0.0]),
        (rosenbrock, [1e-30, 2.0]),
    ],
    ids=["narrow valley", "dwarfed variable", "tiny start"],
)
def test_a_stiff_direction_hides_no_slope(method, fun, x0):
    sol = ecco.minimize(fun, jnp.array(x0), method=method)
    assert sol.success
    np.testing.assert_allclose(sol.x, 1, atol=1e-5)


@pytest.mark.parametrize(("method", "dtype"), [("auto", np.float32), ("quasi_newton", np.float64)])
def test_an_unbounded_valley_is_no_success(method, dtype):
    fun = lambda x: (x[0] - 3.3 * x[1]) ** 2 - x[0]
    sol = ecco.minimize(fun, np.array([1, 2], dtype), method=method)
    assert not sol.success
    assert sol.fun < -1e6


@pytest.mark.parametrize("method", ["auto", "quasi_newton", "implicit_cg"])
def test_nor_is_it_where_rounding_swamps_its_slope(method):
    fun = lambda x: (x[0] - 3.3 * x[1]) ** 2 - x[0]
    starts = np.float32(3 * np.random.default_rng(0).normal(size=(300, 2)))
    assert not jax.vmap(lambda x: ecco.minimize(fun, x, method=method))(starts).success.any()


@pytest.mark.parametrize("method", ["auto", "quasi_newton", "fe_gradient"])
def test_a_wrong_gradient_stalls_promptly(method):
    fun = jax.custom_jvp(rosenbrock)
    fun.defjvps(lambda dx, _, x: -jax.grad(rosenbrock)(x) @ dx)
    sol = ecco.minimize(fun, jnp.array([-1.2, 1.0]), method=method)
    assert sol.status == Status.STALLED and sol.nit < 100
    assert sol.fun == pytest.approx(24.2)


def test_an_asymptote_ends_once_nothing_is_left():
    sol = ecco.minimize(lambda x: jax.nn.softplus(-x), 0.0)
    assert sol.success and sol.nit < 200
    assert 0 < sol.fun < 1e-60


def test_the_default_leaves_a_saddle():
    sol = ecco.minimize(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, jnp.array([1.0, 0.0]))
    np.testing.assert_allclose(np.abs(sol.x), [0, 1], atol=1e-8)


def through_callback(x):
    @jax.custom_vjp
    def fun(x):
        return call(rosenbrock_numpy, x, ())

    def call(function, x, shape):
        out = jax.ShapeDtypeStruct(shape, x.dtype)
        return jax.pure_callback(function, out, x, vmap_method="sequential")

    def rosenbrock_numpy(x):
        return np.float32(scipy.optimize.rosen(np.asarray(x)))

    def gradient(x):
        return np.float32(scipy.optimize.rosen_der(np.asarray(x)))

    fun.defvjp(lambda x: (fun(x), call(gradient, x, x.shape)), lambda g, ct: (ct * g,))
    return fun(x)


@jax.custom_vjp
def square(x):
    return x * x


square.defvjp(lambda x: (square(x), x), lambda x, ct: (2 * x * ct,))


@pytest.mark.parametrize(
    "fun",
    [
        through_callback,
        lambda x: rosenbrock(x) + square(square(x[0] - 1)),
        lambda x: rosenbrock(x) + jnp.abs(0 * x.sum()) ** 1.5,
    ],
    ids=["callback", "custom_vjp", "nan hessian"],
)
def test_the_default_needs_no_second_derivative(fun):
    sol = ecco.minimize(fun, jnp.array([-1.2, 1.0], jnp.float32))
    assert sol.success
    assert sol.nit < 200
    np.testing.assert_allclose(sol.x, 1, atol=1e-3)


@pytest.mark.parametrize("method", ["implicit", "implicit_cg", "fe_hessian", "newton_flow"])
def test_a_method_that_needs_one_names_another(method):
    with pytest.raises(TypeError, match="quasi_newton"):
        ecco.minimize(through_callback, jnp.zeros(2, jnp.float32), method=method)
