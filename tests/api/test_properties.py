"""Properties of any solve, over random quadratics, scales, shifts, dtypes and pytree shapes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ecco_jax as ecco

SHAPES = {
    "flat": lambda x: x,
    "nested": lambda x: {"a": x[0], "b": (x[1:5].reshape(2, 2), None, [x[5:]])},
}


def quadratic(x, root, centre, scale, offset):
    x = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(x)])
    return scale * jnp.sum((root @ (x - centre)) ** 2) + offset


@pytest.mark.parametrize(
    ("method", "size", "dtype"),
    [
        ("auto", 6, np.float64),
        ("auto", 6, np.float32),
        ("auto", 24, np.float32),
        ("quasi_newton", 6, np.float64),
        ("implicit_cg", 6, np.float32),
        ("fe_gradient", 6, np.float64),
    ],
)
@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 2**16),
    decades=st.floats(0, 1.5),
    scale=st.integers(-10, 10),
    shift=st.sampled_from([0, 1e-3, 1, 100]),
    offset=st.sampled_from([0, 1, -100]),
)
def test_random_quadratics(method, size, dtype, seed, decades, scale, shift, offset):
    rng, eps = np.random.default_rng(seed), np.finfo(dtype).eps
    root = np.logspace(0, decades, size)[:, None] * np.linalg.qr(rng.normal(size=(size, size)))[0]
    centre = shift * rng.normal(size=size)
    args = tuple(np.asarray(v, dtype) for v in (root, centre, 10.0**scale, offset * 10.0**scale))
    x0 = dtype(centre + rng.normal(size=size))
    # The certificate bounds the gradient; x is then known to within the condition number.
    accuracy = max(1e3 * eps, 1e-7) * 100**decades * (1 + np.abs(centre).max())
    answers = []
    for shape in SHAPES.values():
        sol = ecco.minimize(quadratic, shape(x0), args, method=method, history=200)
        assert sol.success
        x, grad = (np.concatenate(jax.tree.leaves(t), axis=None) for t in (sol.x, sol.grad))
        assert x.dtype == dtype
        assert np.abs(x - args[1]).max() <= accuracy

        values = np.asarray(sol.history.fun)[np.asarray(sol.history.step) >= 0]
        assert (np.diff(values) <= 1e3 * eps * np.abs(values[:-1])).all()
        residual = np.float64(args[0]) @ (x - args[1])
        # XLA flushes to zero a square that is subnormal, before it is scaled.
        flushed = size * float(np.finfo(dtype).tiny) * max(10.0**scale, 1)
        value = args[2] * residual @ residual + args[3]
        assert sol.fun == pytest.approx(value, rel=1e-4, abs=flushed)
        exact = 2 * args[2] * residual @ args[0]
        np.testing.assert_allclose(grad, exact, atol=1e-3 * np.abs(exact).max() + 1e-30)
        answers.append(x)
    np.testing.assert_allclose(*answers, atol=accuracy)
