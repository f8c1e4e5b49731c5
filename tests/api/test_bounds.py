"""Bounds, against SciPy and closed forms."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize as so

import ecco_jax as ecco
from ecco_jax import Status
from ecco_jax.problems import rosenbrock

ADAPTIVE = "auto implicit implicit_cg quasi_newton newton_flow".split()  # noqa: SIM905
PAPER = "fe_hessian fe_gradient rk4_hessian rk4_gradient gradient_flow".split()  # noqa: SIM905
OTHERS = {
    "full": ecco.methods.quasi_newton(memory=None),
    "descent": ecco.methods.gradient_descent(0.02),
    "heavy_ball": ecco.methods.heavy_ball(0.02),
    "nesterov": ecco.methods.nesterov(0.02),
    "source_stepping": ecco.source_stepping(),
}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def squares(x, matrix, target):
    return jnp.sum((matrix @ x - target) ** 2) / 2


def linear_system(rows, columns, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(rows, columns)), 3 * rng.normal(size=rows)


def watched(fun, seen):
    def wrapped(x, *args):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return fun(x, *args)

    return wrapped


@pytest.mark.parametrize("method", [*ADAPTIVE[:4], *map(slow, [*ADAPTIVE[4:], *PAPER, *OTHERS])])
def test_every_method_finds_the_bounded_least_squares_and_stays_inside(method):
    data, seen = linear_system(12, 6), []
    lower = np.array([0.1, -0.3, -np.inf, 0.7, -0.2, -1.0])
    upper = np.array([0.4, np.inf, 0.1, 0.7 + 1e-3, 0.3, 1.0])
    want = so.lsq_linear(*data, (lower, upper), method="bvls")
    assert 2 <= np.count_nonzero(want.active_mask) < 6
    sol = ecco.minimize(
        *(watched(squares, seen), jnp.full(6, 2.0), data),
        method=OTHERS.get(method, method),
        bounds=(lower, upper),
    )
    assert sol.success, sol.message
    np.testing.assert_allclose(sol.x, want.x, atol=1e-6)
    np.testing.assert_array_equal(sol.x == lower, want.active_mask < 0)
    np.testing.assert_array_equal(sol.x == upper, want.active_mask > 0)
    np.testing.assert_allclose(sol.grad, jax.grad(squares)(sol.x, *data), atol=1e-12)
    assert len(seen) >= sol.nit and np.all((lower <= seen) & (seen <= upper))


@pytest.mark.parametrize("size", [5, slow(40), slow(300)])
@pytest.mark.parametrize("dtype", [np.float32, slow(np.float64)])
def test_nonnegative_least_squares(size, dtype):
    for seed in range(3):
        data = linear_system(2 * size, size, seed)
        want = so.nnls(*data)[0]
        data = tuple(each.astype(dtype) for each in data)
        sol = ecco.minimize(squares, np.ones(size, dtype), data, bounds=(0, None))
        assert sol.success, sol.message
        np.testing.assert_allclose(sol.x, want, atol=10 * np.finfo(dtype).eps ** 0.5)
        np.testing.assert_array_equal(sol.x == 0, want == 0)


@pytest.mark.parametrize("size", [6, 60])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.slow
def test_an_exact_fit_whose_bounds_bear_no_load(size, dtype):
    matrix = linear_system(2 * size, size)[0].astype(dtype)
    truth = (np.arange(size) % 3).astype(dtype)
    sol = ecco.minimize(squares, np.ones(size, dtype), (matrix, matrix @ truth), bounds=(0, 2))
    assert sol.success, sol.message
    np.testing.assert_allclose(sol.x, truth, atol=1e3 * np.finfo(dtype).eps)


@pytest.mark.parametrize("size", [199, slow(1999), slow(99_999)])
def test_a_string_pressed_on_a_table(size):
    """-u'' = -8 on (0, 1) with u = 1/4 at both ends and u ≥ 0 touches on [1/4, 3/4]."""
    width = 1 / (size + 1)

    def energy(u):
        slopes = jnp.diff(jnp.pad(u, 1, constant_values=0.25)) / width
        return width * (jnp.sum(slopes**2) / 2 + 8 * jnp.sum(u))

    sol = ecco.minimize(energy, jnp.full(size, 0.25), bounds=(0, None))
    distance = np.abs(width * np.arange(1, size + 1) - 0.5)
    assert sol.success, sol.message
    np.testing.assert_allclose(sol.x, 4 * np.maximum(distance - 0.25, 0) ** 2, atol=1e-8)
    assert np.all(np.asarray(sol.x)[distance < 0.249] == 0)
    assert sol.nit < 20


def decay(p, t, y):
    return p[0] * jnp.exp(-p[1] * t) + p[2] - y


@pytest.mark.parametrize("upper", [[2.0, 9, 9], [9, 0.8, 9], [9, 9, 0.2], [2.0, 0.8, 0.2], [9] * 3])
@pytest.mark.slow
def test_a_curve_against_scipy(upper):
    t, seen = np.linspace(0, 4, 50), []
    y = 2.5 * np.exp(-1.3 * t) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=50)
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    want = so.least_squares(decay, [0.1] * 3, args=(t, y), bounds=(0, upper), **tight)
    sol = ecco.least_squares(decay, jnp.full(3, 0.1), (t, y), bounds=(0, upper))
    assert sol.success and sol.fun <= want.cost * (1 + 1e-12)
    np.testing.assert_allclose(sol.x, want.x, rtol=1e-6)
    if upper[0] == 2:
        ecco.least_squares(watched(decay, seen), jnp.full(3, 0.1), (t, y), bounds=(0, upper))
        assert seen and np.all((np.array(seen) >= 0) & (np.array(seen) <= upper))


@pytest.mark.parametrize("chained", [False, True])
@pytest.mark.slow
def test_sparse_valleys(chained):
    def valleys(x):
        a, b = (x[:-1], x[1:]) if chained else (x[::2], x[1::2])
        return jnp.sum(100 * (b - a**2) ** 2 + (1 - a) ** 2)

    x0, upper = np.tile([-1.2, 1.0], 100), np.tile([0.5, 2.0], 100)
    sol = ecco.minimize(valleys, x0, bounds=(-2, upper))
    gradient = jax.jit(jax.value_and_grad(valleys))
    polished = so.minimize(gradient, sol.x, jac=True, bounds=so.Bounds(-2, upper), tol=1e-15)
    assert sol.success and sol.fun <= polished.fun + 1e-10
    if not chained:
        np.testing.assert_allclose(sol.x, np.tile([0.5, 0.25], 100), atol=1e-8)


@pytest.mark.parametrize("method", ["auto", "quasi_newton", "fe_hessian"])
@pytest.mark.parametrize(
    ("fun", "start", "bounds", "answer"),
    [
        (lambda x: x[0] - 2 * x[1], [0.3, 0.3], (-1, 1), [-1, 1]),
        (lambda x: -jnp.sum(x**2), [0.0, 0.0], (0, 1), [1, 1]),
        (lambda x: jnp.sum(jnp.sqrt(x)), [0.5, 0.9], (0, 1), [0, 0]),
        (lambda x: jnp.sum(x**2), [0.5, 0.9], (0.1, 0.1), [0.1, 0.1]),
        (lambda x: jnp.sum(jnp.log(x)), [5.0, 9.0], (1e-3, None), [1e-3, 1e-3]),
    ],
    ids=["linear", "from a maximum", "infinite slope", "all fixed", "pole outside"],
)
@pytest.mark.slow
def test_corners(fun, start, bounds, answer, method):
    sol = ecco.minimize(fun, np.float32(start), bounds=bounds, method=method)
    assert sol.success, sol.message
    np.testing.assert_array_equal(sol.x, np.float32(answer))


@pytest.mark.slow
def test_a_bound_is_left_when_only_the_valley_leads_away_from_it():
    """In float32 the slope's own derivative is mostly the rounding of the intercept."""
    day = np.arange(7000, 7040, dtype=np.float32)
    y = (3 + 0.01 * (day - 7000) + 0.1 * np.sin(day)).astype(np.float32)
    line = lambda p: p[0] * day + p[1] - y
    sol = ecco.least_squares(line, np.float32([0, y.mean()]), bounds=([0, None], None))
    assert sol.success
    np.testing.assert_allclose(sol.x[0], np.polyfit(day.astype(float), y, 1)[0], rtol=1e-2)


def test_gtol_and_the_history_use_the_projected_gradient():
    sol = ecco.minimize(rosenbrock, jnp.zeros(2), bounds=(None, 0.5), gtol=1e-9, history=100)
    assert sol.success and sol.x[0] == 0.5 and sol.grad[0] == pytest.approx(-1)
    assert sol.history.grad_norm[sol.nit] <= 1e-9


@pytest.mark.slow
def test_a_prefix_of_a_pytree_with_aux_and_mixed_dtypes():
    x0 = {"a": {"u": np.float32([5, 5]), "v": 5.0}, "b": np.zeros((2, 3)), "z": 1j}

    def fun(x):
        total = sum(jnp.sum(jnp.abs(leaf + 1) ** 2) for leaf in jax.tree.leaves(x))
        return total, x["b"][0]

    lower = {"a": 0.1, "b": [-2, None, 0.5], "z": None}
    sol = ecco.minimize(fun, x0, has_aux=True, bounds=(lower, None))
    assert sol.success and sol.x["a"]["v"] == 0.1 and np.all(sol.x["a"]["u"] == np.float32(0.1))
    np.testing.assert_allclose([*sol.aux, sol.x["z"]], [-1, -1, 0.5, -1], atol=1e-6)


def test_traced_and_batched_bounds():
    solve = lambda top: ecco.minimize(rosenbrock, jnp.zeros(2), bounds=(-1, top))
    sol = jax.jit(jax.vmap(solve))(jnp.array([0.3, 0.8, 2.0, -3.0, jnp.nan]))
    np.testing.assert_array_equal(sol.status, [0, 0, 0, *[Status.INVALID_BOUNDS] * 2])
    np.testing.assert_allclose(sol.x, [[0.3, 0.09], [0.8, 0.64], [1, 1], [0, 0], [0, 0]], atol=1e-7)
    assert "lower bound lies above" in sol.message[3]


def test_a_solve_without_bounds_is_the_same_program():
    def text(**settings):
        return (
            jax.jit(lambda x: ecco.minimize(rosenbrock, x, **settings))
            .lower(jnp.zeros(2))
            .as_text()
        )

    assert text() == text(bounds=(None, np.inf)) != text(bounds=(None, 2))


@pytest.mark.parametrize(
    ("x0", "bounds", "error", "words"),
    [
        ({"a": np.zeros(3)}, (0, {"a": [1, -1, 1]}), ValueError, r"x0\['a'\]\[1\] are crossed"),
        ({"a": 0.0, "b": 0.0}, ({"a": 0, "b": np.nan}, 1), ValueError, r"x0\['b'\] hold a NaN"),
        (0.0, (np.inf, None), ValueError, "x0 admit no number"),
        ([0.0, 0.0, 0.0], ([0, 0], 1), ValueError, r"lower.*lacks x0\[2\]"),
        ({"a": 0.0, "b": 0.0}, ({"c": 0}, 1), ValueError, r"lower.*no x0\['c'\]"),
        ({"a": 0.0}, {"a": (0.5, 2)}, TypeError, r"bounds=\(\{'a': 0.5\}, \{'a': 2\}\)"),
        ({"a": 0.0}, (0, {"a": 1, "c": 1}), ValueError, r"upper.*no x0\['c'\]"),
        ({"a": (0.0, 0.0)}, ({"a": {"b": 1}}, 1), ValueError, r"x0\['a'\].*dict.*tuple"),
        ({"a": np.zeros(3)}, (np.zeros(2), 1), ValueError, r"x0\['a'\] has shape \(2,\)"),
        (np.zeros(3), [(0, 1)] * 3, TypeError, "pair.*transpose"),
        (np.zeros(2), [(0, 1), (2, 3)], ValueError, "could be"),
        (np.zeros(2), ((0, 1), (2, 3)), ValueError, "could be"),
        (np.zeros(2), ("0", 1), TypeError, "lower bound of x0 must be"),
        ({"z": 1j}, (0, None), TypeError, r"x0\['z'\] is complex"),
    ],
)
def test_bad_bounds_name_their_leaf(x0, bounds, error, words):
    with pytest.raises(error, match=words):
        ecco.minimize(lambda x: 0.0, x0, bounds=bounds)


@pytest.mark.parametrize("mapping", [dict, collections.OrderedDict])
def test_a_key_that_is_left_out_has_no_bound(mapping):
    x0 = mapping(z=0.5, inner=mapping(b=0.5, a=np.full(2, 0.5)), y=0.5)
    bounds = {"inner": {"a": [0, None]}, "z": 0.25}, {}
    fun = lambda x: sum(jnp.sum((leaf + 1) ** 2) for leaf in jax.tree.leaves(x))
    x = ecco.minimize(fun, x0, bounds=bounds, method="quasi_newton").x
    found = np.hstack([x["z"], x["y"], x["inner"]["b"], x["inner"]["a"]])
    np.testing.assert_allclose(found, [0.25, -1, -1, 0, -1], atol=1e-6)


def test_constraints_are_refused():
    with pytest.raises(TypeError, match="equalities=h"):
        ecco.minimize(rosenbrock, jnp.zeros(2), constraints=[])


@pytest.mark.parametrize("method", ["auto", "heavy_ball"])
def test_steps_follow_minimize_and_survive_a_checkpoint(method, tmp_path):
    data = linear_system(12, 6)
    given = {"args": data, "method": OTHERS.get(method, method), "bounds": (0, 0.4)}
    state = first = ecco.init(squares, jnp.ones(6), **given)
    np.testing.assert_array_equal(state.x, 0.4)
    ecco.save(tmp_path / "state.npz", ecco.step(squares, state, **given)[0])
    state = ecco.load(tmp_path / "state.npz", first)
    while not state.done:
        state, _ = ecco.step(squares, state, **given)
    assert state.success
    np.testing.assert_allclose(state.x, so.lsq_linear(*data, (0, 0.4), method="bvls").x, atol=1e-6)
    np.testing.assert_allclose(state.grad, jax.grad(squares)(state.x, *data), atol=1e-12)


@pytest.mark.slow
def test_a_state_outside_new_bounds_starts_again_on_them():
    state = ecco.init(rosenbrock, jnp.array([2.0, 2.0]))
    while not state.done:
        state, _ = ecco.step(rosenbrock, state, bounds=(None, 0.5))
        assert np.all(state.x <= 0.5)
    np.testing.assert_allclose(state.x, [0.5, 0.25], atol=1e-7)


def central(function, at, step=1e-5):
    columns = [(function(at + step * e) - function(at - step * e)) / (2 * step) for e in np.eye(3)]
    return np.stack(columns, axis=-1)


@pytest.mark.parametrize("size", [5, slow(300)])
@pytest.mark.parametrize("mode", [slow(jax.jacfwd), jax.jacrev])
def test_derivatives_respect_the_bounds_and_flow_to_them(size, mode):
    pull = 2 * np.sin(np.arange(size) * 1.3)

    def chain(x, a):
        return jnp.sum(jnp.cosh(x - a * pull)) + jnp.sum(jnp.diff(x) ** 2) / 4

    def outputs(p):
        sol = ecco.minimize(chain, jnp.zeros(size), (p[0],), bounds=(p[1], p[2]))
        return jnp.concatenate([sol.x[:5], sol.grad[:5], sol.fun[None]])

    at = jnp.array([1.0, -0.6, 0.9])
    assert {-0.6, 0.9} < set(outputs(at)[:5].tolist())
    np.testing.assert_allclose(mode(outputs)(at), central(outputs, at), atol=1e-4, rtol=1e-6)


@pytest.mark.slow
def test_second_derivatives_in_a_bound_and_of_a_fixed_variable():
    def solve(top, bottom=-1):
        return ecco.minimize(rosenbrock, jnp.zeros(2), bounds=([bottom, -9], [top, 9]))

    assert jax.hessian(lambda top: solve(top).x[1])(0.5) == pytest.approx(2, rel=1e-6)
    assert jax.hessian(lambda top: solve(top).fun)(0.5) == pytest.approx(2, rel=1e-6)
    assert jax.grad(lambda at: solve(at, at).x[1])(1.5) == pytest.approx(3, rel=1e-6)
