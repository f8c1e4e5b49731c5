"""The kronecker method: its bases, the shapes that it takes, and what coupling is for."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ecco_jax as ecco
from ecco_jax._optax import bases
from ecco_jax._optax.matrices import view_of
from tests.optax import optax_fixtures
from tests.optax.optax_fixtures import quick_compilation  # noqa: F401


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def rotation(size, seed):
    return np.linalg.qr(normal(size, size, seed=seed))[0]


@functools.partial(jax.jit, static_argnums=(0, 1))
def train(method, loss, params, batches):
    return optax_fixtures.train(ecco.as_optax(method), loss, params, batches)


def follow(gradients, method="kronecker"):
    """Where a given stream of gradients leads from zero, and the last state."""
    start = jax.tree.map(lambda stream: np.zeros(stream.shape[1:], stream.dtype), gradients)
    return train(method, optax.tree.vdot, start, gradients)


LEFT, RIGHT, TRUTH = rotation(6, 1), rotation(4, 2), normal(6, 4, seed=3)


def skewed(w, batch):
    """Least squares whose Hessian is a Kronecker product, of condition 10⁸, in no axis."""
    rows, columns = (np.geomspace(1, 1e-2, n, dtype=np.float32) for n in w.shape)
    misfit = rows[:, None] * (LEFT.T @ (w.astype(jnp.float32) - TRUTH) @ RIGHT) * columns[None]
    return batch * jnp.sum(misfit**2)


def test_it_undoes_conditioning_that_no_diagonal_can():
    start, batches = np.zeros_like(TRUTH), np.ones(1500, np.float32)
    coupled, diagonal = (
        np.linalg.norm(train(method, skewed, start, batches)[0] - TRUTH)
        for method in ("kronecker", "minibatch")
    )
    assert coupled < diagonal / 3


def test_the_scale_of_the_loss_changes_nothing():
    run = lambda k: train("kronecker", skewed, np.zeros_like(TRUTH), np.full(1500, k, "f4"))[0]
    for scale in 2.0**-20, 2.0**40:
        np.testing.assert_allclose(run(scale), run(1.0), atol=1e-4)


def test_bases_find_the_principal_directions_and_steps_are_whitened_in_them():
    rows, columns = 2.0 ** -np.arange(6), 3.0 ** -np.arange(4)
    sizes = np.outer(rows, columns).astype(np.float32)
    _, state = follow(LEFT @ (sizes * normal(400, 6, 4)) @ RIGHT.T)
    (frame,) = state.capacitors.frames
    for side, truth in zip(frame, (LEFT, RIGHT), strict=True):
        assert np.abs(np.diag(side.basis[0].T @ truth)).min() > 0.9
        np.testing.assert_allclose(side.basis[0].T @ side.basis[0], np.eye(len(truth)), atol=1e-5)
    ratios = np.sqrt(state.capacitors.mean_square) / sizes
    assert ratios.min() > 0.6 and ratios.max() < 1.8


def test_refreshes_converge_to_numpys_eigenvectors_and_keep_the_total_variance():
    grad = (LEFT * 2.0 ** -np.arange(6)[None]) @ rotation(6, 4)
    frame = bases.identity_frame(1, (6, 6), (True, False), jnp.float64)
    frame, square = (
        bases.update_grams(frame, jnp.asarray(grad[None]), 1.0),
        jnp.asarray(grad[None] ** 2),
    )
    refreshed = jax.jit(bases.refresh)
    for _ in range(20):
        frame, square = refreshed(frame, square)
    vectors = np.linalg.eigh(grad @ grad.T)[1][:, ::-1]
    np.testing.assert_allclose(np.abs(frame.rows.basis[0].T @ vectors), np.eye(6), atol=1e-6)
    np.testing.assert_allclose(square.sum(axis=1)[0], np.sum(grad**2, axis=0))


@pytest.mark.parametrize(
    ("shape", "members", "size", "coupled"),
    [
        ((64, 256), 1, (64, 256), (True, True)),
        ((50_000, 768), 1, (50_000, 768), (False, True)),
        ((4096, 11008), 4, (1024, 11008), (True, False)),
        ((3000, 1500), 2, (3000, 750), (False, True)),
        ((12, 768, 3072), 12, (768, 3072), (True, False)),
        ((512, 8, 64), 8, (512, 64), (False, True)),
        ((64, 1), 1, (64, 1), (True, False)),
        ((3, 3, 8, 16), 1, (72, 16), (True, True)),
        ((16, 8, 3, 3), 1, (16, 72), (True, True)),
        ((5, 5, 1, 8), 1, (25, 8), (True, True)),
        ((3, 3, 128, 256), 9, (128, 256), (True, True)),
        ((4, 3, 3, 8, 16), 4, (72, 16), (True, True)),
    ],
)
def test_how_arrays_are_seen(shape, members, size, coupled):
    view = view_of(shape, 1024)
    assert (view.members, view.size, view.coupled) == (members, size, coupled)
    state = jax.eval_shape(ecco.as_optax("kronecker").init, jax.ShapeDtypeStruct(shape, "f4"))
    floats = sum(leaf.size for leaf in jax.tree.leaves(state))
    assert floats <= 5 * np.prod(shape) + 2 * 256**2 * members + 14


@pytest.mark.parametrize("shape", [(), (7,), (1, 1), (300, 1), (0, 3), (1031, 2000)])
def test_what_has_nothing_to_couple(shape):
    assert view_of(shape, 1024) is None


@pytest.mark.parametrize(
    "shape", [(6, 10), (10, 6), (1, 1, 3), (9, 2, 6), (3, 3, 2, 8), (8, 2, 3, 3)]
)
@pytest.mark.parametrize("max_side", [3, 1024])
def test_a_view_loses_nothing(shape, max_side):
    view, leaf = view_of(shape, max_side), normal(*shape)
    assert all(n <= max_side for n, on in zip(view.size, view.coupled, strict=True) if on)
    np.testing.assert_array_equal(view.unstack(view.stack(leaf), shape), leaf)


def test_steps_grow_as_the_root_of_the_first_weights_size_within_bounds():
    sizes = np.array([0, 1e-3, 0.25, 0.49, 1, 1e30], np.float32)
    params, opt = [np.full((16, 2), size) for size in sizes], ecco.as_optax("kronecker")
    steps = jax.jit(lambda p: opt.update([normal(16, 2)] * 6, opt.init(p))[0])(params)
    lengths = np.linalg.norm(steps, axis=(1, 2))
    np.testing.assert_allclose(lengths / lengths[-1], [0.5, 0.5, 0.5, 0.7, 1, 1], rtol=1e-5)


def test_stacked_layers_train_as_separate_ones_do_if_those_share_a_time_step():
    opt = ecco.as_optax("kronecker")

    def step(state, grads):
        updates, state = opt.update(grads, state)
        return state._replace(array_steps=state.array_steps.at[0].set(1)), updates

    @jax.jit
    def moved(stream):
        start = jax.tree.map(lambda each: jnp.zeros_like(each[0]), stream)
        return jnp.asarray(jax.lax.scan(step, opt.init(start), stream)[1])

    stream = normal(40, 3, 5, 8).astype(float) * np.array([1, 1e-2, 30])[None, :, None, None]
    stacked, separate = moved(stream).sum(0), moved(list(stream.swapaxes(0, 1))).sum(1)
    np.testing.assert_allclose(stacked, separate, rtol=1e-7)


def test_a_stiff_array_does_not_hold_back_one_with_far_to_go():
    """Together in one array, the same entries share the Δt at which the stiff ones oscillate."""

    def loss(x, noise):
        stiff, far = x
        return 1e4 * jnp.sum((stiff - 0.01) ** 2) + jnp.sum((far - 10 + noise) ** 2) / 1e4

    start, noise = np.zeros((2, 300), np.float32), normal(1000, 300)
    apart = train("kronecker", loss, list(start), noise)[0]
    joined = lambda x, noise: loss(x.reshape(2, -1), noise)
    together = train("kronecker", joined, start.ravel(), noise)[0].reshape(2, -1)
    np.testing.assert_allclose(apart[0], 0.01, rtol=0.05)
    np.testing.assert_allclose(apart[1], 10, rtol=0.05)
    assert together[1].max() < 5


@pytest.mark.parametrize("rows", [40, 300], ids=["coupled", "too long"])
def test_rare_rows_of_an_embedding_are_learnt_and_unused_ones_stay(rows):
    shares, truth = 1 / np.arange(1, 31), jnp.asarray(normal(rows, 4))
    batches = np.random.default_rng(0).choice(30, (2500, 8), p=shares / shares.sum()) + 5
    loss = lambda table, used: jnp.mean((table[used] - truth[used]) ** 2)
    table = np.asarray(train("kronecker", loss, np.full((rows, 4), 0.01, "f4"), batches)[0])
    np.testing.assert_allclose(table[5:35], truth[5:35], atol=0.02)
    np.testing.assert_allclose(np.delete(table, slice(5, 35), 0), 0.01, atol=0.01)


def test_bad_batches_change_nothing_and_huge_ones_do_no_lasting_harm():
    start, batches = np.zeros_like(TRUTH), np.ones(1500, np.float32)
    run = functools.partial(train, "kronecker", skewed, start)
    # They fall on steps that sample and refresh, and on steps that do not.
    places, bad = [0, 3, 4, 63, 100], [np.nan, np.inf, np.nan, -np.inf, np.nan]
    chex.assert_trees_all_equal(
        run(np.insert(batches[5:], places, bad)), run(np.append(batches[5:], bad).astype("f4"))
    )
    batches[[3, 63]] = 1e35
    w, state = run(batches)
    chex.assert_tree_all_finite(state)
    assert skewed(w, 1.0) < 1e-4 * skewed(start, 1.0)


def test_the_largest_gradients_that_float32_holds_leave_the_state_finite():
    chex.assert_tree_all_finite(follow(np.full((5, 64, 64), 1e19, np.float32)))


def test_bfloat16_matrices_train_with_steps_below_their_spacing():
    loss = lambda w, _: jnp.sum((w.astype(jnp.float32) - 8 - TRUTH) ** 2)
    w, state = train("kronecker", loss, jnp.full((6, 4), 8, jnp.bfloat16), np.ones(600))
    assert w.dtype == jnp.bfloat16 and state.capacitors.frames[0].rows.basis.dtype == jnp.float32
    np.testing.assert_allclose(w.astype(float), 8 + TRUTH, atol=0.13)


def test_vmap_runs_each_member_as_it_runs_alone():
    streams = normal(2, 20, 3, 4).astype(float)
    streams[1, 2] = np.nan
    together = jax.vmap(follow)(streams)[0]
    np.testing.assert_allclose(together, [follow(stream)[0] for stream in streams], rtol=1e-7)


def test_a_cpu_is_given_no_batch_of_factorisations():
    """Several of those at once deadlock in jaxlib's thread pool."""
    streams = [normal(2, 1, 3, 4, 5)]
    text = jax.jit(jax.vmap(follow)).trace(streams).lower(lowering_platforms=("cpu",)).as_text()
    calls = [line for line in text.splitlines() if "@lapack_" in line]
    assert calls and all('num_batch_dims = "0"' in line for line in calls)


def test_the_derivative_holds_the_capacitors_fixed():
    """With them and Δt fixed a step is linear in its gradient, so the derivative gives it back."""
    opt, grad = ecco.as_optax("kronecker"), normal(3, 4).astype(float)
    step = lambda grad: opt.update(grad, opt.init(np.zeros((3, 4))))[0]
    slope = jax.jit(jax.grad(lambda k: step(k * grad).sum()))(1.0)
    np.testing.assert_allclose(slope, jax.jit(step)(grad).sum(), rtol=1e-9)


def test_wrong_uses_are_explained():
    for value, words in (0, "at least 1"), (2.5, "Python integer"):
        with pytest.raises((TypeError, ValueError), match=f"max_side must be.*{words}"):
            ecco.methods.kronecker(max_side=value)
    with pytest.raises(ValueError, match=r"as_optax\('kronecker'\)"):
        ecco.minimize(lambda x: x**2, 1.0, method=ecco.methods.kronecker())
    opt, x = ecco.as_optax("kronecker"), np.ones((4, 6))
    with pytest.raises(TypeError, match="be a KroneckerState; got a MinibatchState"):
        opt.update(x, ecco.as_optax().init(x))
    with pytest.raises(ValueError, match="has format 99"):
        opt.update(x, opt.init(x)._replace(version=jnp.int32(99)))
    with pytest.raises(ValueError, match="max_side"):
        ecco.as_optax(ecco.methods.kronecker(max_side=2)).update(x, opt.init(x))
