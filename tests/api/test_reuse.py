"""A call sees what has changed since the last one, and compiles only if its program has."""

import collections
import contextlib
import dataclasses
import functools
import gc
import os
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import ecco_jax as ecco

# It compiles fastest, and on ½(x - a)² its one step lands on a.
QUICK = {"method": ecco.methods.gradient_descent(1.0), "gtol": 1e-9}
TARGET = 0.0


@contextlib.contextmanager
def compilations():
    seen = []

    def note(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def gap(x, a):
    return (x - a) ** 2 / 2


def read_global():
    return TARGET


class Model:
    __slots__ = ("__dict__", "__weakref__", "slot")
    shared = 0.0

    def loss(self, x):
        return gap(x, self.target)

    def __call__(self, x):
        return gap(x, self.through_property)

    @property
    def through_property(self):
        return self.slot


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Node:
    box: object = dataclasses.field(metadata={"static": True})


def changes(patch):
    """For each place that a target can be kept in: fun, args, and how to change it."""
    model, cell, array, table = Model(), 0.0, np.zeros(1), {"deep": [0.0]}
    module, queue = types.ModuleType("settings"), collections.deque([0.0])
    matrix, holder = scipy.sparse.csr_array(np.ones((1, 1))), [None]

    def rebind(a):
        nonlocal cell
        cell = a

    attribute = functools.partial(setattr, model, "target")
    return {
        "object in args": (lambda x, m: gap(x, m.target), (model,), attribute),
        "static field": (lambda x, n: gap(x, n.box.target), (Node(model),), attribute),
        "method": (model.loss, (), attribute),
        "partial": (functools.partial(Model.loss, model), (), attribute),
        "slot": (model, (), functools.partial(setattr, model, "slot")),
        "class": (lambda x: gap(x, model.shared), (), lambda a: patch.setattr(Model, "shared", a)),
        "global": (
            lambda x: gap(x, read_global()),
            (),
            lambda a: patch.setitem(globals(), "TARGET", a),
        ),
        "cell": (lambda x: gap(x, cell), (), rebind),
        "numpy": (lambda x: jnp.sum(gap(x, array)), (), array.fill),
        "jax": (lambda x: gap(x, holder[0]), (), lambda a: holder.__setitem__(0, jnp.array(a))),
        "nested": (lambda x: gap(x, table["deep"][0]), (), lambda a: table["deep"].insert(0, a)),
        "module": (lambda x: gap(x, module.a), (), functools.partial(setattr, module, "a")),
        "deque": (lambda x: gap(x, queue[-1]), (), queue.append),
        "scipy": (lambda x: gap(x, float(matrix.sum())), (), matrix.data.fill),
        "environment": (
            lambda x: gap(x, float(os.environ["ECCO_TARGET"])),
            (),
            lambda a: patch.setenv("ECCO_TARGET", str(a)),
        ),
    }


@pytest.mark.parametrize("place", changes(None))
def test_a_change_between_calls_gives_the_new_answer(place, monkeypatch):
    fun, args, change = changes(monkeypatch)[place]
    for a in 1.0, 2.0, 2.0, -3.0, 1.0:
        change(a)
        assert ecco.minimize(fun, 0.0, args, **QUICK).x == a


def test_every_entry_point_sees_a_change():
    model = Model()
    residual = lambda x: x - model.target
    for model.target in 1.0, 2.0:
        state = ecco.init(model.loss, 0.0, **QUICK)
        assert state.grad == -model.target
        assert ecco.step(model.loss, state, **QUICK)[0].x == model.target
        assert ecco.least_squares(residual, 0.0, **QUICK).x == model.target
        assert jax.jit(lambda: ecco.init(model.loss, 0.0, **QUICK).grad)() == -model.target
    chain = lambda x: jnp.sum(jnp.cosh(jnp.diff(x, model.order)))
    for model.order in 1, 2:
        assert f"half-width {model.order}" in ecco.explain(chain, np.ones(600))


def aligned(size):
    """Zeros that JAX on a CPU takes over with no copy."""
    spare = np.zeros(size + 8)
    return spare[-spare.ctypes.data % 64 // 8 :][:size]


def refilled(array):
    """For each place that `array` can be passed in, a call whose x ends as that array."""
    zeros, half = np.zeros(array.size), {"method": QUICK["method"], "max_steps": 1}
    fun, closure = lambda x, a: jnp.sum(gap(x, a)), lambda x: jnp.sum(gap(x, array))
    state = jax.device_get(ecco.init(fun, zeros, (zeros + 1,), **QUICK))
    kept = dataclasses.replace(state, x=array, status=np.int32(ecco.Status.CONVERGED))
    return {
        "args": lambda busy: ecco.minimize(fun, busy, (array,), **half),
        "closure": lambda busy: ecco.minimize(closure, busy, **half),
        "converted": lambda busy: ecco.minimize(lambda x: fun(x, jnp.asarray(array)), busy, **half),
        "bounds": lambda busy: ecco.init(fun, busy, (zeros,), bounds=(array, None), **QUICK),
        "start": lambda busy: ecco.init(fun, array, (busy,), **QUICK),
        "state": lambda busy: ecco.step(fun, kept, (busy,), **QUICK)[0],
        "residuals": lambda busy: ecco.least_squares(jnp.subtract, busy, (array,), **half),
    }


@jax.jit
def late_zeros(like):
    """They take some milliseconds, so a solve that reads them starts after its call returns."""
    return jax.lax.fori_loop(0, 20_000, lambda _, x: jnp.sin(x), like + 1) * 0


@pytest.mark.parametrize(
    "place", ["args", "closure", "converted", "bounds", "start", "state", "residuals"]
)
def test_an_array_may_be_refilled_as_soon_as_a_call_returns(place):
    array, results = aligned(64), []
    call = refilled(array)[place]
    for value in 1.0, 2.0, 3.0:
        array[:] = value
        results.append(call(late_zeros(np.zeros(64))))
        array[:] = -7
    np.testing.assert_array_equal([each.x for each in results], np.outer([1, 2, 3], np.ones(64)))


def with_jvp(box):
    fun = jax.custom_jvp(lambda x: x)
    fun.defjvps(lambda dx, _, x: box.slope * dx)
    return fun


def with_vjp(box):
    fun = jax.custom_vjp(lambda x: x)
    fun.defvjp(lambda x: (x, None), lambda _, dx: (box.slope * dx,))
    return fun


def with_callback(box):
    fun, shape = jax.custom_jvp(lambda x: x), jax.ShapeDtypeStruct((), float)
    fun.defjvps(lambda dx, _, x: jax.pure_callback(lambda _: np.float64(box.slope), shape, x) * dx)
    return fun


def with_loop(box):
    return lambda x: jax.lax.fori_loop(0, 1, lambda _, x: box.slope * x, x)


@pytest.mark.parametrize("make", [with_jvp, with_vjp, with_callback, with_loop])
def test_rules_callbacks_and_inner_numbers_are_never_stale(make):
    box = types.SimpleNamespace()
    same = make(box)
    for box.slope in 2.0, 3.0:
        assert ecco.init(same, 1.0, **QUICK).grad == box.slope
    for slope in 2.0, 5.0:
        assert ecco.init(make(types.SimpleNamespace(slope=slope)), 1.0, **QUICK).grad == slope


def test_a_rule_that_shows_only_in_the_second_derivative_is_not_stale():
    def root(slope):
        inner, fun = (
            with_jvp(types.SimpleNamespace(slope=slope)),
            jax.custom_jvp(lambda x: x * x / 2),
        )
        fun.defjvps(lambda dx, _, x: inner(x) * dx)
        return jax.grad(lambda a: ecco.minimize(lambda x: fun(x) - a * x, 0.0, **QUICK).x)(1.0)

    assert [root(1.0), root(4.0)] == pytest.approx([1, 0.25])


def test_a_shared_program_ignores_later_changes_to_its_first_function():
    first, second = types.SimpleNamespace(slope=7.0), types.SimpleNamespace(slope=7.0)
    funs = [with_vjp(first), with_vjp(second)]
    assert [ecco.init(fun, 1.0, **QUICK).grad for fun in funs] == [7, 7]
    first.slope = 9.0
    assert ecco.minimize(funs[1], 1.0, max_steps=0, **QUICK).grad == 7


def test_callbacks_that_were_alike_can_cease_to_be():
    def make():
        slope, shape = 2.0, jax.ShapeDtypeStruct((), float)

        def change(new):
            nonlocal slope
            slope = new

        return lambda x: x * jax.pure_callback(lambda: np.float64(slope), shape), change

    (first, change), (second, _) = make(), make()
    assert [ecco.init(fun, 1.0, **QUICK).grad for fun in (first, second)] == [2, 2]
    change(3.0)
    assert [ecco.init(fun, 1.0, **QUICK).grad for fun in (second, first)] == [2, 3]


def test_new_closures_compile_once_and_their_data_are_freed():
    rng, watched = np.random.default_rng(0), []

    def solve(penalty):
        features, target = rng.normal(size=(40, 20)), jnp.asarray(rng.normal(size=40))
        watched.extend([weakref.ref(features), weakref.ref(target)])

        def loss(w):
            jax.debug.callback(lambda _: None, w)
            return jnp.sum((features @ w - target) ** 2) + penalty * jnp.sum(jax.nn.relu(w * w))

        found = ecco.minimize(loss, np.zeros(20), method="quasi_newton").x
        normal = features.T @ features + penalty * np.eye(20)
        np.testing.assert_allclose(
            found, np.linalg.solve(normal, features.T @ np.asarray(target)), atol=1e-6
        )

    with compilations() as seen:
        solve(0.5)
        first = len(seen)
        for penalty in 0.0, 1.0, 2.0, 3.0:
            solve(penalty)
    assert len(seen) == first > 0
    gc.collect()
    assert [each for each in watched[2:] if each() is not None] == []


def test_programs_that_differ_are_freed():
    client = jax.devices()[0].client

    def live(powers):
        for power in powers:
            assert ecco.init(lambda x, power=power: x**power, 1.0, **QUICK).grad == power
        gc.collect()
        return set(map(id, client.live_executables()))

    before = live(range(2, 10))
    assert len(live(range(10, 14))) <= len(before)


@pytest.mark.slow
def test_a_pattern_follows_the_indices_that_it_rests_on():
    size, rng = 24, np.random.default_rng(1)
    partner = np.empty(size, int)

    def solve():
        target = rng.normal(size=size)
        fun = lambda x: jnp.sum((x - 3 * x[partner]) ** 2) + jnp.sum((x - target) ** 2)
        sol, rows = ecco.minimize(fun, np.zeros(size)), np.eye(size) - 3 * np.eye(size)[partner]
        np.testing.assert_allclose(sol.x, np.linalg.solve(rows.T @ rows + np.eye(size), target))
        # A wrong pattern would take more steps, and dense steps more than the check's Hessian.
        assert sol.nit <= 3 and sol.nhev - size < size

    partner[:] = np.roll(np.arange(size), 1)
    solve()
    with compilations() as seen:
        solve()
    assert not seen
    partner[:] = np.roll(np.arange(size), 5)
    solve()


def test_a_solve_and_its_derivative_leak_no_tracer():
    def root(a):
        return ecco.minimize(lambda x: jnp.sum(gap(x, a)), np.zeros(2), **QUICK).x[0]

    with jax.checking_leaks():
        assert jax.value_and_grad(root)(3.0) == pytest.approx((3, 1))


def test_an_integer_that_is_a_shape_leaves_the_floats_traced():
    fun = lambda x, count, a: gap(x, a * jnp.ones(count).sum())
    assert ecco.minimize(fun, 0.0, (3, 1.0), **QUICK).x == 3
    with compilations() as seen:
        x = ecco.minimize(fun, 0.0, (3, 2.0), **QUICK).x
    assert not seen and x == 6


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def scaled(factor, x):
    return factor * x


scaled.defjvp(lambda factor, x, dx: (scaled(factor, *x), (factor if factor else 0) * dx[0]))


def checked(x, a):
    assert isinstance(a, float)
    return gap(x, a)


@pytest.mark.parametrize(
    "fun",
    [lambda x, a: gap(x, a if a > 0 else 0), checked, lambda x, a: gap(scaled(a / 2, x), a)],
    ids=["if", "assert", "rule"],
)
def test_a_number_whose_value_is_needed_is_not_traced(fun):
    assert ecco.minimize(fun, 0.0, (2.0,), **QUICK).x == 2


def test_a_fault_of_the_function_arrives_as_itself_beside_numbers():
    with pytest.raises(KeyError, match="missing") as caught:
        ecco.minimize(lambda x, count, a: {}["missing"], 0.0, (1, 2.0))
    assert caught.value.__context__ is None
