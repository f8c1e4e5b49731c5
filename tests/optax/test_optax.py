"""`as_optax` beside `minimize`, and on hard inputs."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ecco_jax as ecco
from tests.optax.optax_fixtures import quick_compilation  # noqa: F401

KINDS = [("minibatch", False), ("minibatch", True), ("kronecker", True), ("fe_gradient", True)]
every_kind = pytest.mark.parametrize(("method", "checked"), KINDS)


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def bowl(x, centre=1.0):
    return jnp.sum((x - centre) ** 2)


def step(opt, loss, checked, params, state, **batch):
    value, grads = jax.value_and_grad(loss)(params, **batch)
    extras = {"value": value, "grad": grads, "value_fn": loss, **batch} if checked else {}
    updates, state = opt.update(grads, state, params, **extras)
    return optax.apply_updates(params, updates), state


def scan(opt, loss, checked, params, steps):
    def body(carry, _):
        carry = step(opt, loss, checked, *carry)
        return carry, carry

    return jax.lax.scan(body, (params, opt.init(params)), length=steps)[1]


@pytest.mark.parametrize(
    "method",
    ["fe_gradient", "fe_hessian", "rk4_gradient", "rk4_hessian", "newton_flow", "quasi_newton"],
)
def test_iterates_on_a_fixed_batch_are_those_of_minimize(method):
    x0 = jnp.array([-1.2, 1.0])
    iterates, states = scan(ecco.as_optax(method), rosenbrock, True, x0, 12)
    history = ecco.minimize(
        rosenbrock, x0, method=method, gtol=0, max_steps=12, history=13, record_x=True
    ).history
    np.testing.assert_allclose(iterates, history.x[1:], rtol=1e-7)
    np.testing.assert_allclose(states.time_step, history.time_step[1:], rtol=1e-7)
    np.testing.assert_allclose(states.error, history.error[1:], rtol=1e-5)


def test_fixed_steps_need_no_loss_and_match_optax_with_their_derivative():
    def last(opt, x0):
        return scan(opt, rosenbrock, False, x0, 5)[0][-1].sum()

    ours, theirs = (
        jax.jit(jax.value_and_grad(functools.partial(last, opt)))(jnp.array([-1.2, 1.0]))
        for opt in (ecco.as_optax("nesterov"), optax.sgd(1e-3, 0.9, nesterov=True))
    )
    chex.assert_trees_all_close(ours, theirs, rtol=1e-10)


@pytest.mark.parametrize("method", ["fe_gradient", "fe_hessian", "quasi_newton"])
def test_each_step_lowers_the_loss_of_its_own_batch(method):
    """Each batch's loss is far above the last one's, so a test across batches could not pass."""
    loss = lambda x, centre, offset: bowl(x, centre) + offset
    opt, x = ecco.as_optax(method), jnp.zeros(2)
    state, train = opt.init(x), jax.jit(functools.partial(step, opt, loss, True))
    for count, centre in enumerate(np.random.default_rng(0).normal(size=(8, 2))):
        new, state = train(x, state, centre=centre, offset=1e3 * count)
        assert bowl(new, centre) < bowl(x, centre)
        x = new


def test_value_and_grad_from_state_belong_to_the_new_parameters():
    opt = optax.chain(optax.clip_by_global_norm(1.0), ecco.as_optax("fe_gradient"))

    @jax.jit
    def train(x, state):
        value, grad = optax.value_and_grad_from_state(rosenbrock)(x, state=state)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=rosenbrock)
        return x + updates, state

    x = x0 = jnp.array([-1.2, 1.0])
    state = opt.init(x)
    for _ in range(3):
        x, state = train(x, state)
        chex.assert_trees_all_close(
            (state[1].value, state[1].grad), jax.value_and_grad(rosenbrock)(x), rtol=1e-9
        )
    assert rosenbrock(x) < rosenbrock(x0)


def test_keywords_reach_value_fn_and_missing_values_are_computed():
    opt, x = ecco.as_optax(), jnp.zeros(2)
    grad = jax.grad(bowl)(x, 3.0)
    update = functools.partial(opt.update, grad, opt.init(x), x)
    given = update(value=bowl(x, 3.0), grad=grad, value_fn=lambda x: bowl(x, 3.0))
    chex.assert_trees_all_close(update(value_fn=bowl, centre=3.0, for_another=1), given)
    chex.assert_trees_all_close(update(value_fn=lambda x, **k: bowl(x, k["at"]), at=3.0), given)
    assert not update(value_fn=bowl, centre=0.0)[0].any()


@every_kind
@pytest.mark.parametrize("x64", [False, True])
def test_scan_keeps_the_types_and_its_derivative_at_the_optimum_is_finite(method, checked, x64):
    with jax.enable_x64(x64):
        opt, x = ecco.as_optax(method), jnp.ones(2, jnp.float32)
        state = jax.eval_shape(lambda: step(opt, bowl, checked, x, opt.init(x))[1])
        types = lambda tree: jax.tree.map(lambda a: (a.shape, a.dtype, a.weak_type), tree)
        assert types(state) == types(opt.init(x))
        derivative = jax.jit(jax.grad(lambda x: scan(opt, bowl, checked, x, 5)[0][-1].sum()))(x)
        assert np.isfinite(derivative).all()


def test_derivative_of_minibatch_matches_finite_differences():
    opt = ecco.as_optax(ecco.methods.minibatch(initial_time_step=0.05))
    end = lambda a: scan(opt, lambda x: bowl(x, a), False, jnp.array([0.3, 2.0]), 8)[0][-1].sum()
    run = jax.jit(jax.value_and_grad(end))
    difference = (run(1 + 1e-6)[0] - run(1 - 1e-6)[0]) / 2e-6
    np.testing.assert_allclose(run(1.0)[1], difference, rtol=1e-5)


@every_kind
def test_zero_and_non_finite_batches_change_nothing_and_training_goes_on(method, checked):
    loss = lambda x, weight: jnp.sum(weight * (x - 1) ** 2)
    opt, x = ecco.as_optax(method), jnp.zeros(2)
    train = jax.jit(functools.partial(step, opt, loss, checked))
    x, state = train(x, opt.init(x), weight=np.zeros(2))
    assert not x.any()
    for count in range(500):
        if count in (0, 5):
            for bad in np.nan, np.inf:
                chex.assert_trees_all_equal(train(x, state, weight=np.array([1, bad])), (x, state))
        x, state = train(x, state, weight=np.ones(2))
    np.testing.assert_allclose(x, 1, atol=0.02)


@every_kind
def test_mixed_leaves_keep_their_dtypes_and_train(method, checked):
    params = {
        "half": jnp.zeros(2, jnp.bfloat16),
        "single": jnp.zeros((), jnp.float32),
        "complex": jnp.zeros(2, jnp.complex64),
        "empty": jnp.zeros(0, jnp.float32),
        "none": None,
    }

    def loss(p):
        real = bowl(p["half"].astype(jnp.float64)) + bowl(p["single"])
        return real + jnp.sum(jnp.abs(p["complex"] - (1 + 2j)) ** 2)

    # In optax the caller conjugates the updates, and passes `grad` as `jax.grad` gives it.
    conjugate = optax.stateless(lambda grads, _: jax.tree.map(jnp.conj, grads))
    path, _ = scan(optax.chain(conjugate, ecco.as_optax(method)), loss, checked, params, 700)
    end = jax.tree.map(lambda leaf: leaf[-1], path)
    chex.assert_trees_all_equal_shapes_and_dtypes(end, params)
    assert loss(end) < 1e-3


@pytest.mark.parametrize(
    ("method", "words"),
    [
        (1e-3, "not a learning rate"),
        ("adam", "must be one of.*minibatch"),
        (ecco.methods.minibatch, r"add \(\)"),
        ("auto", "changes with each batch"),
        (ecco.source_stepping("fe_gradient"), "changes with each batch"),
    ],
)
def test_wrong_methods_are_refused(method, words):
    with pytest.raises((TypeError, ValueError), match=words):
        ecco.as_optax(method)


def test_wrong_calls_are_explained():
    opt, x = ecco.as_optax("fe_gradient"), jnp.zeros(2)
    state = opt.init(x)
    with pytest.raises(ValueError, match="(?s)needs value_fn.*value=value, grad=grads, value_fn="):
        opt.update(x, state, x)
    with pytest.raises(ValueError, match="needs params"):
        opt.update(x, state, value_fn=bowl)
    with pytest.raises(TypeError, match="missing a required argument: 'batch'"):
        opt.update(x, state, x, value_fn=lambda x, batch: 0.0)
    with pytest.raises(TypeError, match="the loss alone"):
        opt.update(x, state, x, value_fn=lambda x: (bowl(x), "aux"))
    with pytest.raises(ValueError, match="value must be the scalar loss"):
        opt.update(x, state, x, value=x, value_fn=bowl)
    with pytest.raises(TypeError, match="this optimiser's init"):
        opt.update(x, ecco.as_optax().init(x), x, value_fn=bowl)
    with pytest.raises(ValueError, match="has format 99"):
        opt.update(x, state._replace(version=jnp.int32(99)), x, value_fn=bowl)
    with pytest.raises(TypeError, match=r"params\['n'\] has dtype int32"):
        opt.init({"n": jnp.int32(1)})
