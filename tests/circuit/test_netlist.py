import re
import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.integrate import solve_ivp
from scipy.optimize import lsq_linear, rosen_der

from ecco_jax import problems
from ecco_jax.circuit import netlist


@pytest.fixture
def ngspice(tmp_path):
    if shutil.which("ngspice") is None:
        pytest.skip("ngspice is not installed")

    def run(text, status=0):
        (tmp_path / "flow.cir").write_text(text)
        command = ["ngspice", "-b", "flow.cir"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
        assert done.returncode == status, done.stdout + done.stderr[-1000:]
        return np.array(re.findall(r"^x\d+ = (\S+)$", done.stdout, re.MULTILINE), float)

    return run


@pytest.mark.parametrize(
    ("fun", "x0", "minimiser"),
    [
        (lambda x: 5 * x**2 / 2 + x, 1, [-0.2]),
        (problems.booth, np.array([5.0, 5.0]), [1, 3]),
        (problems.himmelblau, np.array([20.0, 20.0]), [3, 2]),
        (problems.himmelblau, np.array([-5, -5], np.float32), [-3.77931025338, -3.28318599129]),
        (problems.extended_wood, np.full(16, 10.0), [1] * 16),
        (lambda x: x * jnp.log(x), 3.0, [np.exp(-1)]),
        (lambda x: jnp.maximum(x, 0) ** 1.5 + (x + 1) ** 2, 3.0, [-1]),
        (lambda x: (x - 1234567.891234567) ** 2, 1234567.0, [1234567.891234567]),
    ],
)
def test_settles_at_the_minimiser(ngspice, fun, x0, minimiser):
    final = ngspice(netlist(fun, x0, stop_time=100))
    np.testing.assert_allclose(final, minimiser, rtol=0, atol=1e-8, strict=False)
    assert len(final) == len(minimiser)


@pytest.mark.parametrize("stop_time", [1e-3, 0.1, 5.0])
def test_transient_matches_scipy(ngspice, stop_time):
    x0, farads = np.array([-2.0, -2.0, 0.5]), np.array([1.0, 0.25, 3.0])
    flow = lambda _, x: -rosen_der(x) / farads
    expected = solve_ivp(flow, (0, stop_time), x0, "LSODA", rtol=1e-11, atol=1e-12).y[:, -1]
    text = netlist(problems.rosenbrock, x0, stop_time=stop_time, capacitance=farads)
    np.testing.assert_allclose(ngspice(text), expected, atol=2e-5)


@pytest.mark.parametrize(("scale", "farads"), [(1e12, 1), (1e-10, 1), (1, 1e-12), (1, 1e6)])
def test_any_time_scale(ngspice, scale, farads):
    fun = lambda x: scale * (x - 1) ** 2
    text = netlist(fun, 0.0, stop_time=farads / scale, capacitance=farads)
    np.testing.assert_allclose(ngspice(text), [1 - np.exp(-2)], atol=1e-5)


@pytest.mark.parametrize(
    ("fun", "x0"),
    [
        (lambda x: -jnp.log(jnp.exp(-(x**2) / 2)), 15.0),
        (lambda x: jnp.log(jnp.exp(x**2 / 2)), 25.0),
        (lambda x: jnp.log(jax.nn.sigmoid(x)) ** 2 / 2, -300.0),
        (lambda x: 1e-40 * x**2 / 2 / 1e-40, 1.0),
        (lambda x: 1e-300 * x**2 / 2 / 1e-300, 1.0),
        (lambda x: jnp.sqrt(1e-80 * x**4) * 1e40 / 2, 1.0),
        (lambda x: (1e20 * jnp.expm1(1e-20 * x)) ** 2 / 2, 1.0),
        (lambda x: (1e20 * jnp.log1p(1e-20 * x)) ** 2 / 2, 1.0),
        (lambda x: (1e20 * jnp.arctanh(1e-20 * x)) ** 2 / 2, 1.0),
    ],
)
def test_half_a_square_by_way_of_very_large_or_small_numbers(ngspice, fun, x0):
    np.testing.assert_allclose(ngspice(netlist(fun, x0, stop_time=1)), [x0 / np.e], rtol=1e-5)


def test_pytrees_and_args(ngspice):
    def fun(x, target, power):
        return jnp.sum((x["b"] - target) ** power) / 2 + x["a\n"][0] ** 2 / 2

    x0 = {"b": np.zeros((2, 2)), "a\n": [4, None, np.zeros(0)]}
    farads = {"b": np.array([1.0, 2.0]), "a\n": [0.5, None, 1.0]}
    text = netlist(fun, x0, (np.array([[1, 2], [3, 4]]), 2), stop_time=1, capacitance=farads)
    expected = [4 * np.exp(-2), *([1, 2, 3, 4] * (1 - np.exp([-1, -0.5, -1, -0.5])))]
    np.testing.assert_allclose(ngspice(text), expected, atol=1e-5)
    assert "* x['b'][1, 0]\nCx3 " in text


def test_power_grid_settles_at_a_power_flow(ngspice):
    grid = problems.power_grid("case4gs")
    final = ngspice(netlist(grid.objective, grid.flat_start(), stop_time=1e5))
    assert jax.jit(grid.objective)(final) < 1e-18


@jax.custom_jvp
def steep(x):
    return x


steep.defjvp(lambda primals, tangents: (steep(*primals), 3 * primals[0] * tangents[0]))


@jax.custom_vjp
def damped(x):
    return x


damped.defvjp(lambda x: (x, x), lambda x, g: (g / (1 + x**2),))

MATRIX = np.random.default_rng(0).normal(size=(3, 4))
ROWS = np.array([3, 0, 3])

# Each group is one netlist, in which each operation has four variables of its own, in (-1, 1).
OPERATIONS = {
    "arithmetic": [
        lambda x: -x[0] * x[1] / (x[2] + 2) - x[3] + 3,
        lambda x: x**3 + x**4 + (x - 2) ** -3 + jnp.square(x),
        lambda x: x**3.0 + (x - 2) ** -2.0 + jnp.power(x, np.arange(4.0)),
        lambda x: (x + 1) ** 1.7 + (x + 1) ** -0.3 + 2**x + (x[0] + 1) ** x[1],
        lambda x: jnp.sqrt(x + 1) + lax.rsqrt(x + 1) + jnp.cbrt(x - 1) + jnp.hypot(x, 1.0),
        lambda x: x + jnp.floor(3 * x) + 2 * jnp.ceil(x) + 3 * jnp.round(x) + lax.round(2 * x),
        lambda x: jnp.sign(x) + x % 0.7 + (3 * x).astype(int),
    ],
    "functions": [
        lambda x: jnp.exp(x) + jnp.expm1(x) + jnp.exp2(x),
        lambda x: jnp.log(x + 1) + jnp.log1p(x) + jnp.log2(x + 1) + jnp.log10(x + 1),
        lambda x: jnp.sin(x) + 2 * jnp.cos(x) + jnp.tan(x),
        lambda x: jnp.arcsin(x) + 2 * jnp.arccos(x) + jnp.arctan(x),
        lambda x: jnp.arctan2(x[2] + 1, x) + jnp.arctan2(x[2] - 1, 3 * x),
        lambda x: jnp.sinh(x) + 2 * jnp.cosh(x) + jnp.tanh(x),
        lambda x: jnp.arcsinh(x) + jnp.arccosh(x + 2) + jnp.arctanh(x),
        lambda x: jax.nn.sigmoid(x) + jax.nn.softplus(x) + jax.nn.gelu(x),
    ],
    "choices": [
        lambda x: jnp.abs(x) + jnp.maximum(x, x[0] / 3) + jnp.minimum(x**3, 0.1),
        lambda x: jnp.max(jnp.sin(x)) + 2 * jnp.min(x[:3] ** 3) + jax.nn.logsumexp(x),
        lambda x: jnp.clip(x, -0.5, np.inf) + lax.clamp(-0.3, x, 0.4) + jax.nn.relu(x),
        lambda x: jnp.where((x > 0) & ~(x >= 0.5) | (x <= -0.6) ^ (x[0] < 0), x**2, -x),
        lambda x: jnp.where(x > 0, jnp.log(x + 0.05), x),
        lambda x: x * jnp.any(x > 0.85) + x**2 * jnp.all(x < 0.85),
        lambda x: lax.cond(x[0] > 0, jnp.sin, jnp.cos, x),
        lambda x: lax.switch(jnp.sum(x[:2] > 0), [jnp.sin, jnp.cos, jnp.exp], x),
    ],
    "indexing": [
        lambda x: x[::-1] * x[1] + jnp.roll(x, 1) + jnp.pad(x[::2], 1) + jnp.tile(x[2:], 2),
        lambda x: jnp.stack(jnp.split(x, 2)).T @ x[:2],
        lambda x: x[ROWS] + x.at[np.array([1, 9, 2])].get(mode="fill", fill_value=2.0),
        lambda x: x.at[ROWS].add(x[:3] ** 2) + x.at[1].set(x[0] ** 2) + x.at[2].multiply(x[3]),
        lambda x: x.at[np.array([0, 9])].add(x[2:], mode="drop"),
        lambda x: lax.dynamic_update_slice(x, lax.dynamic_slice(x, (2,), (2,)) ** 2, (1,)),
    ],
    "sums and products": [
        lambda x: jnp.prod(x) + jnp.var(x) + jnp.linalg.norm(x + 2),
        lambda x: jnp.cumsum(x) + lax.cumprod(x, reverse=True),
        lambda x: jnp.tanh(MATRIX @ x) @ MATRIX,
        lambda x: jnp.einsum("bi,jb->bij", x.reshape(2, 2), jnp.outer(x[1:], x[:2])).sum(1),
    ],
    "calls": [
        lambda x: jax.jit(lambda y: steep(jax.jit(jnp.sin)(y)))(x) + damped(x),
        lambda x: jax.checkpoint(jnp.cos)(x) * lax.stop_gradient(x),
        lambda x: lax.scan(lambda c, a: (c * a + x[0], c), x[1], x, reverse=True)[1] * x,
        lambda x: lax.fori_loop(0, 3, lambda k, y: y.at[k].add(y[k + 1] ** 2), x),
        lambda x: jnp.polyval(MATRIX[0], x) + jnp.linalg.det(MATRIX @ MATRIX.T),
    ],
}


@pytest.mark.parametrize("group", OPERATIONS)
def test_currents_match_jax(ngspice, group):
    operations = OPERATIONS[group]
    # Squared, so that the gradient needs each operation's value as well as its derivative.
    fun = lambda xs: sum(jnp.sum(op(x) ** 2) for op, x in zip(operations, xs, strict=True))
    begin, end = np.array([0.3, -0.8, 0.6, 0.9]), np.array([-0.65, 0.45, 0.8, -0.2])
    count = len(operations)
    expected = np.concatenate(jax.jit(jax.grad(fun))([end] * count))

    # Drive each node from x0 to another point, across the kinks, and read its current there.
    text = netlist(fun, [begin] * count, stop_time=1)
    ramp = lambda k: f"Vx{k} 0 x{k} PWL(0 {-begin[k % 4]} 0.9 {-end[k % 4]})\n.save i(Vx{k})"
    text = re.sub(r"^Cx(\d+) .*", lambda match: ramp(int(match[1])), text, flags=re.MULTILINE)
    text = re.sub(r"tran1\.(x\d+)\[", r"tran1.v\1#branch[", text)
    np.testing.assert_allclose(ngspice(text), expected, rtol=1e-11, atol=1e-12)


def test_text_grows_linearly_with_depth():
    def size(depth):
        def fun(x):
            for _ in range(depth):
                x = jnp.sin(x) * x + x
            return x

        return len(netlist(fun, 0.0, stop_time=1))

    assert size(200) < 2.2 * size(100)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: -(x**4),
        lambda x: x**1.5 + x,
        jnp.abs,
        lambda x: jnp.log(jnp.exp(-(x**2) / 2)),
        lambda x: -jnp.log(jnp.exp(x**2 / 2)),
    ],
    ids=["diverges", "domain", "kink", "underflow", "overflow"],
)
def test_a_failed_run_prints_no_voltage(ngspice, fun):
    assert ngspice(netlist(fun, 1.0, stop_time=5), status=1).size == 0


@pytest.mark.parametrize(
    ("fun", "message"),
    [
        (lambda x: jnp.sum(lax.lgamma(x) + lax.erf(x) ** 2), "digamma, erf"),
        (lambda x: x[jnp.argmax(x)], "argmax, .*index that depends on x"),
        (lambda x: jnp.sum(jnp.abs(x + 1j)), "complex"),
        (lambda x: jnp.sum(x * (x.astype(int) // 2)), "div of integers"),
    ],
)
def test_unwritable_operations_are_named(fun, message):
    with pytest.raises(NotImplementedError, match=message):
        netlist(fun, np.ones(2), stop_time=1)


def test_only_the_gradient_has_to_be_writable(ngspice):
    fun = lambda x: x**2 + lax.lgamma(3.0) * x + lax.lgamma(lax.stop_gradient(x))
    np.testing.assert_allclose(ngspice(netlist(fun, 1.0, stop_time=30)), [-np.log(2) / 2])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"stop_time": 0}, "stop_time"),
        ({"stop_time": np.nan}, "stop_time"),
        ({"capacitance": -1.0}, "positive"),
        ({"capacitance": np.ones(3)}, "pytree like x0"),
        ({"args": 1.0}, "args must be a tuple"),
        ({"x0": {"w": 1j}}, r"x0\['w'\] must hold real numbers"),
        ({"x0": np.inf}, "x0 is not finite"),
        ({"x0": np.ones(1001)}, "1,000 variables"),
        ({"x0": []}, "x0 has 0"),
        ({"fun": jnp.sin}, "one real scalar"),
        ({"fun": lambda x: jnp.sum(jnp.sqrt(x - np.array([0, 2])))}, r"x\[1\] is not finite"),
        ({"fun": lambda x: jnp.sum(x**2) * np.inf}, "constant inf"),
        ({"fun": lambda x: jnp.sum((np.ones((10**5, 2)) @ x) ** 2)}, "200,000 scalar operations"),
    ],
)
def test_bad_argument_is_named(change, message):
    arguments = {"fun": problems.booth, "x0": np.ones(2), "stop_time": 1} | change
    with pytest.raises((TypeError, ValueError), match=message):
        netlist(**arguments)


@pytest.mark.parametrize(
    ("fun", "x0", "bounds", "minimiser"),
    [
        (problems.booth, np.array([5.0, 5.0]), ([2, None], [None, 4]), [2, 2.2]),
        (problems.booth, np.array([0.0, 0.0]), (None, [0.5, 9]), [0.5, 3.4]),
        (problems.booth, np.array([0.0, 0.0]), ([0.5, -9], [0.5, 9]), [0.5, 3.4]),
        (lambda x: x**1.5 + x, 1.0, (1e-9, None), [1e-9]),
    ],
)
def test_diodes_clamp_the_nodes(ngspice, fun, x0, bounds, minimiser):
    text = netlist(fun, x0, stop_time=20.0, bounds=bounds)
    assert re.search(r"^Bdiode_(low|high)0 ", text, re.MULTILINE)
    np.testing.assert_allclose(ngspice(text), minimiser, atol=1e-6)


@pytest.mark.parametrize("farads", [1e-9, 1.0, 1e3])
@pytest.mark.parametrize("volts", [0.1, 100.0])
def test_diodes_at_any_scale(ngspice, volts, farads):
    rng = np.random.default_rng(0)
    for _ in range(4):
        matrix = 10 * rng.normal(size=(12, 4))
        target, start = matrix @ rng.normal(size=4) * volts, 2 * volts * rng.normal(size=4)
        bounds = -volts * rng.random(4), volts * rng.random(4)
        fun = lambda x, matrix, target: jnp.sum((matrix @ x - target) ** 2) / 2
        circuit = {"stop_time": 20 * farads, "capacitance": farads, "bounds": bounds}
        found = ngspice(netlist(fun, start, (matrix, target), **circuit))
        want = lsq_linear(matrix, target, bounds, method="bvls").x
        np.testing.assert_allclose(found, want, atol=1e-7 * volts)
