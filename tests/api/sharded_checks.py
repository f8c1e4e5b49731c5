"""Checks that need several devices. test_sharding.py runs them in a process that has four."""

import contextlib
import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import ecco_jax as ecco
from ecco_jax._unstable.tracing import as_on_accelerator
from tests.constrained.cases import onto_simplex, simplex_projection

# More variables than any dense path takes by default. The sizes differ, so a shape names its array.
SIZE, ROWS, COLUMNS = 2048, 24, 12
SPECS = {"w": P("d"), "m": P(None, "d")}
RNG = np.random.default_rng(0)
TARGET = {"w": RNG.normal(size=SIZE), "m": RNG.normal(size=(ROWS, COLUMNS))}
START = jax.tree.map(np.zeros_like, TARGET)


def coupled(x, target):
    gaps = jax.tree.map(jnp.subtract, x, target)
    wells = sum(jnp.sum(gap**2 / 2 + gap**4 / 20) for gap in gaps.values())
    return wells + (jnp.mean(x["w"]) + jnp.mean(x["m"]) - 1) ** 2


def logistic(w, features, labels):
    margins = labels * jnp.sum(features * w[None, :], axis=1)
    return jnp.mean(jnp.logaddexp(0, -margins)) + 0.01 * jnp.sum(w**2)


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def make_mesh(kind):
    return jax.make_mesh((4,), ("d",), axis_types=(getattr(AxisType, kind),))


def place(mesh, tree, specs):
    return jax.tree.map(lambda a, spec: jax.device_put(a, NamedSharding(mesh, spec)), tree, specs)


def within(mesh):
    return jax.set_mesh(mesh) if AxisType.Explicit in mesh.axis_types else contextlib.nullcontext()


def run_sharded(mesh, function, inputs, specs):
    """The result on the mesh, and the text of the compiled program."""
    inputs = place(mesh, inputs, specs)
    with within(mesh):
        compiled = jax.jit(function).lower(*inputs).compile()
        return jax.block_until_ready(compiled(*inputs)), compiled.as_text()


def assert_close(actual, expected, tolerance=1e-8):
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance)


def assert_sharded(mesh, tree, specs):
    for leaf, spec in zip(jax.tree.leaves(tree), jax.tree.leaves(specs), strict=True):
        assert leaf.sharding.is_equivalent_to(NamedSharding(mesh, spec), leaf.ndim), leaf.sharding


def assert_stays_split(text, *whole_shapes):
    """No device gathers an array, or builds one of full size."""
    assert "all-reduce" in text
    assert not re.findall(r"all-gather\S*\(|all-to-all\S*\(", text)
    for shape in whole_shapes:
        assert not re.findall(rf"\w+\[(?:\d+,)*{shape}\]", text)


def assert_parameters_stay_split(text):
    assert_stays_split(text, SIZE, f"{ROWS},{COLUMNS}")


def with_derivative(x, target):
    def loss(target):
        sol = ecco.minimize(coupled, x, (target,), history=4, record_x=True)
        return jnp.sum(sol.x["w"] ** 2) + jnp.sum(sol.x["m"]), sol

    derivative, sol = jax.grad(loss, has_aux=True)(target)
    return sol, derivative


def by_source_stepping(x, target):
    method = ecco.source_stepping("implicit_cg", step=0.5)
    return ecco.minimize(coupled, x, (target,), method=method, gtol=1e-10)


@functools.cache
def on_one_device():
    return jax.jit(with_derivative)(START, TARGET)


@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
def test_bounds_that_are_split_whole_or_single(kind):
    def solve(x, target):
        lower = {"w": target["w"] / 4 - 1, "m": -0.5}
        upper = {"w": np.linspace(1, 2, SIZE), "m": np.ones((ROWS, 1))}
        return ecco.minimize(coupled, x, (target,), bounds=(lower, upper))

    mesh, alone = make_mesh(kind), jax.jit(solve)(START, TARGET)
    sol, _ = run_sharded(mesh, solve, (START, TARGET), (SPECS, SPECS))
    assert sol.success and np.any(np.asarray(sol.x["m"]) == -0.5)
    assert_close(sol.x, alone.x, 1e-7)
    assert_sharded(mesh, sol.x, SPECS)


@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
def test_default_solve_and_its_derivative(kind):
    mesh, (alone, derivative_alone) = make_mesh(kind), on_one_device()
    (sol, derivative), text = run_sharded(mesh, with_derivative, (START, TARGET), (SPECS, SPECS))
    assert sol.success
    assert_close((sol.x, sol.fun, derivative), (alone.x, alone.fun, derivative_alone))
    assert_sharded(mesh, (sol.x, sol.grad, derivative), (SPECS,) * 3)
    assert_sharded(mesh, sol.history.x["w"], P(None, "d"))
    assert_parameters_stay_split(text)


@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
def test_source_stepping_around_implicit_cg(kind):
    mesh = make_mesh(kind)
    sol, text = run_sharded(mesh, by_source_stepping, (START, TARGET), (SPECS, SPECS))
    assert sol.success
    assert_close(sol.x, on_one_device()[0].x)
    assert_sharded(mesh, (sol.x, sol.grad), (SPECS, SPECS))
    assert_parameters_stay_split(text)


@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
def test_state_is_sharded_from_init_to_load(kind, tmp_path):
    mesh = make_mesh(kind)
    x0, target = place(mesh, (START, TARGET), (SPECS, SPECS))
    settings = {"args": (target,), "gtol": 1e-9}
    first = ecco.init(coupled, x0, **settings)
    second, _ = ecco.step(coupled, first, **settings)
    ecco.save(tmp_path / "state", second)
    loaded = ecco.load(tmp_path / "state", first)
    assert second.fun < first.fun
    assert_close(loaded, second, 0)
    for state in first, second, loaded:
        long = [leaf for leaf in jax.tree.leaves(state) if SIZE in leaf.shape]
        assert len(long) > 2
        assert all(leaf.sharding.shard_shape(leaf.shape)[-1] == SIZE // 4 for leaf in long)


def test_a_derivative_stays_split_outside_set_mesh():
    x0, target = place(make_mesh("Explicit"), (START, TARGET), (SPECS, SPECS))

    def solve(target):
        def wells(x):
            return sum(jnp.sum(jnp.cosh(x[name] - target[name])) for name in x)

        return ecco.minimize(wells, x0, method="quasi_newton", gtol=1e-9).x

    _, moved = jax.jvp(solve, (target,), (target,))
    assert_close(moved, TARGET)
    assert moved["w"].sharding.spec == SPECS["w"]


def fit(features, labels):
    return ecco.minimize(logistic, jnp.zeros(3), (features, labels), gtol=1e-12).x


def fit_by_hand(features, labels):
    def loss(w):
        return jax.lax.pmean(logistic(w, features, labels), "d")

    return ecco.minimize(loss, jnp.zeros(3), gtol=1e-12).x


@pytest.mark.parametrize("method", ["quasi_newton", ecco.methods.auto(dense_limit=0)])
def test_a_matrix_free_method_does_not_gather_even_a_few_parameters(method):
    target = np.linspace(-1, 1, 8)
    solve = lambda x0: ecco.minimize(lambda x: jnp.sum(jnp.cosh(x - target)), x0, method=method)
    sol, text = run_sharded(make_mesh("Auto"), solve, (np.zeros(8),), (P("d"),))
    assert sol.success
    assert_close(sol.x, target, 1e-7)
    assert "all-gather" not in text


def test_sharded_data():
    data = RNG.normal(size=(52, 3)), RNG.choice([-1.0, 1.0], 52)
    alone = fit(*data)
    by_hand = jax.shard_map(fit_by_hand, in_specs=P("d"), out_specs=P())
    for kind, solve in ("Auto", fit), ("Explicit", fit), ("Explicit", by_hand):
        w, text = run_sharded(make_mesh(kind), solve, data, (P("d"), P("d")))
        assert_close(w, alone)
        assert_stays_split(text, "52,3")


@pytest.mark.parametrize("program", ["cpu", "accelerator"])
@pytest.mark.parametrize(
    ("kind", "by_hand"), [("Auto", False), ("Explicit", False), ("Explicit", True)]
)
def test_each_device_runs_its_share_of_a_batch_alone(kind, by_hand, program):
    starts, weights = RNG.normal(size=(44, 2)), np.array([1.0, 2.0])

    def solve(x0):
        fun = lambda x: jnp.sum(weights * jnp.cosh(x - 2 * x0))
        return ecco.minimize(fun, x0, gtol=1e-9, history=2)

    mesh, batch = make_mesh(kind), jax.vmap(solve)
    if by_hand:
        batch = jax.shard_map(batch, in_specs=P("d"), out_specs=P("d"))
    with as_on_accelerator(program == "accelerator"):
        sol, text = run_sharded(mesh, batch, (starts,), (P("d"),))
        with jax.set_mesh(mesh):
            lowered = jax.jit(batch).lower(jax.device_put(starts, P("d"))).as_text()
    assert np.all(sol.success)
    assert_close(sol.x, 2 * starts)
    assert_sharded(mesh, (sol.x, sol.nit), (P("d"), P("d")))
    assert not re.findall(r"all-(?:reduce|gather|to-all)|\[44,2\]", text)
    assert ("xla_cpu_small_call" in lowered) == (program == "cpu")


@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
def test_a_batch_split_along_one_axis_of_two(kind):
    mesh = jax.make_mesh((2, 2), ("d", "other"), axis_types=(getattr(AxisType, kind),) * 2)
    centres, scales = RNG.normal(size=(6, 2)), np.array([1.0, 2.0, 3.0])

    def solve(scale, centre):
        fun = lambda x: jnp.sum(jnp.cosh(x - scale * centre))
        return ecco.minimize(fun, jnp.zeros(2), method="quasi_newton", gtol=1e-9).x

    table = jax.vmap(jax.vmap(solve, (None, 0)), (0, None))
    xs, _ = run_sharded(mesh, table, (scales, centres), (P(), P("d")))
    assert_close(xs, scales[:, None, None] * centres, 1e-7)
    assert_sharded(mesh, xs, P(None, "d"))


@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
def test_splitting_a_batch_does_not_split_its_kernels(kind):
    solve = jax.jit(jax.vmap(lambda x0: ecco.minimize(rosenbrock, x0, gtol=1e-9).x))
    starts = np.zeros((4, 2))
    split = jax.device_put(starts, NamedSharding(make_mesh(kind), P("d")))
    alone, shared = (solve.lower(x).as_text().count("xla_cpu_small_call") for x in (starts, split))
    assert 0 < shared <= alone


def test_a_batch_on_one_of_the_devices_keeps_its_kernels():
    solve = jax.vmap(lambda x0: ecco.minimize(rosenbrock, x0, gtol=1e-9).x)
    assert "xla_cpu_small_call" in jax.jit(solve).lower(np.zeros((4, 2))).as_text()


def test_a_solve_on_each_device_inside_shard_map():
    def solve(shift):
        return ecco.minimize(lambda x: rosenbrock(x - shift), jnp.zeros(2)).x

    shifts = np.linspace(-1, 1, 8)
    mapped = jax.shard_map(solve, in_specs=P("d"), out_specs=P("d"))
    assert_close(run_sharded(make_mesh("Explicit"), mapped, (shifts,), (P("d"),))[0], shifts + 1)


def test_parameters_split_by_hand_are_refused():
    def solve(x0):
        return ecco.minimize(lambda x: jax.lax.psum(jnp.sum(x**2), "d"), x0).x

    mapped = jax.shard_map(solve, in_specs=P("d"), out_specs=P("d"))
    with pytest.raises(ValueError, match="each device must hold all of x"):
        run_sharded(make_mesh("Explicit"), mapped, (np.ones(8),), (P("d"),))


def mesh_energy(x, load):
    height = x.reshape(15, 15)
    stretch = jnp.sum(jnp.diff(height, axis=0) ** 2) + jnp.sum(jnp.diff(height, axis=1) ** 2)
    return stretch + jnp.sum((jnp.sinh(x) - load) ** 2)


def chain_energy(x, load):
    return jnp.sum(jnp.diff(x) ** 2) + jnp.sum((jnp.sinh(x) - load) ** 2) + jnp.mean(x) ** 2


def assert_stationary(fun, xs, loads):
    assert np.abs(jax.vmap(jax.grad(fun))(np.asarray(xs), loads)).max() <= 1e-9


@pytest.mark.parametrize(
    ("fun", "kind", "by_hand"),
    [
        (mesh_energy, "Auto", False),
        (mesh_energy, "Explicit", False),
        (mesh_energy, "Explicit", True),
        (chain_energy, "Explicit", True),
    ],
)
def test_sparse_solves_in_a_sharded_batch(fun, kind, by_hand):
    def solve(load):
        sol = ecco.minimize(fun, jnp.zeros(225), (load,), gtol=1e-9)
        return sol.x, sol.nit

    loads, batch = RNG.normal(size=(4, 225)), jax.vmap(solve)
    if by_hand:
        batch = jax.shard_map(batch, in_specs=P("d"), out_specs=P("d"))
    xs, steps = run_sharded(make_mesh(kind), batch, (loads,), (P("d"),))[0]
    assert np.max(np.asarray(steps)) < 15
    assert_stationary(fun, xs, loads)


@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
def test_gauss_newton_keeps_data_and_parameters_split(kind):
    times, mesh = np.linspace(0, 1, 52), make_mesh(kind)
    decay = lambda p, t, y: p[0] * jnp.exp(-p[1] * t) - y
    fit = lambda t, y: ecco.least_squares(decay, jnp.ones(2), (t, y)).x
    p, text = run_sharded(mesh, fit, (times, 3 * np.exp(-2 * times)), (P("d"), P("d")))
    assert_close(p, np.array([3.0, 2.0]))
    assert_stays_split(text, "52")
    solve = lambda x, y: ecco.least_squares(lambda x: jnp.sinh(x) - y, x, gtol=1e-10).x
    x, text = run_sharded(mesh, solve, (START["w"], TARGET["w"]), (P("d"), P("d")))
    assert_close(x, np.arcsinh(TARGET["w"]))
    assert_stays_split(text, SIZE)


@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
def test_constraints_on_a_mesh(kind):
    mesh, targets = make_mesh(kind), RNG.normal(size=(8, 4))
    exact = jax.vmap(simplex_projection)(targets)
    batch = jax.vmap(lambda target: onto_simplex(target).x)
    assert_close(run_sharded(mesh, batch, (targets,), (P("d"),))[0], exact)
    apart = jax.shard_map(batch, mesh=mesh, in_specs=P("d"), out_specs=P("d"))
    assert_close(run_sharded(mesh, apart, (targets,), (P("d"),))[0], exact)
    if kind == "Auto":
        assert_close(run_sharded(mesh, onto_simplex, (targets[0],), (P("d"),))[0].x, exact[0])
    else:
        with pytest.raises(ValueError, match="Explicit mesh axis"):
            run_sharded(mesh, onto_simplex, (targets[0],), (P("d"),))
