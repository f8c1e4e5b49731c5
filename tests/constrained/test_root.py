"""`root` succeeds at zeros, and nowhere else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import ecco_jax as ecco
from ecco_jax import Status
from tests.constrained.cases import both_precisions, close

slow = pytest.mark.slow


def crossing(x, a, scale=1):
    return scale * jnp.stack([x @ x - 1, x[0] + x[1] - a])


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=slow)])
def test_a_circle_and_a_line_at_any_scale(dtype):
    a, scale = (each.ravel().astype(dtype) for each in np.meshgrid([1.2, 1.42, 3], [1e-9, 1, 1e9]))
    sol = jax.vmap(lambda *args: ecco.root(crossing, np.array([2, 0.5], dtype), args))(a, scale)
    assert sol.status.tolist() == [0, 7, 7] * 3 and sol.aux is None
    close(sol.x[3], 0.6 + np.array([1, -1]) * 0.14**0.5, dtype)
    np.testing.assert_allclose(sol.violation[5], 3 - 2 * 0.75 ** (1 / 3), rtol=1e-3)
    assert "is zero" in sol.message[3] and "No zero" in sol.message[5]


@slow
@both_precisions
def test_multiple_roots_and_roots_at_the_origin(dtype):
    for residual in jnp.sin, jnp.square, lambda x: x**3, lambda x: (x - 1) ** 2, jnp.expm1:
        sol = ecco.root(residual, dtype(0.5))
        assert sol.success and sol.violation < 16 * np.finfo(dtype).eps


@slow
def test_bounds_aux_and_gtol():
    residual = lambda x: ({"r": x**2 - 4}, 2 * x)
    sol = ecco.root(residual, 1.0, has_aux=True, bounds=(0, None))
    assert sol.success
    close((sol.x, sol.aux), (2, 4))
    near = {"has_aux": True, "bounds": (0, 1.999)}
    assert ecco.root(residual, 1.0, **near).status == Status.INFEASIBLE
    assert ecco.root(residual, 1.0, gtol=0.01, **near).success
    assert ecco.root(residual, 9.0, has_aux=True, max_steps=1).status == Status.MAX_STEPS


@slow
def test_only_a_zero_has_a_derivative():
    first = lambda a: ecco.root(crossing, np.array([2, 0.5]), (a,)).x[0]
    exact = jax.grad(lambda a: a / 2 + jnp.sqrt(0.5 - a * a / 4))(1.2)
    close(jax.vmap(jax.grad(first))(np.array([1.2, 3])), np.array([exact, np.nan]))


@slow
@both_precisions
def test_broydens_tridiagonal_system_is_solved_as_sparse(dtype):
    def residual(x):
        padded = jnp.pad(x, 1)
        return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1

    sol = ecco.root(residual, -np.ones(100_000, dtype))
    theirs = scipy.optimize.root(residual, -np.ones(100), tol=1e-13).x
    assert sol.success and sol.nhev < 1000
    close(sol.x[:30], theirs[:30], dtype)


@slow
@pytest.mark.parametrize("n", [50, 300])
def test_a_dense_ill_conditioned_system_takes_newtons_steps(n):
    rng = np.random.default_rng(0)
    left, _, right = np.linalg.svd(rng.normal(size=(n, n)))
    matrix, answer = left * np.geomspace(1, 1e-5, n) @ right, rng.normal(size=n)
    residual = lambda x, matrix: matrix @ (jnp.sinh(x) - np.sinh(answer))
    sol = ecco.root(residual, np.zeros(n), (matrix,))
    assert sol.success and sol.nit < 50
    close(sol.x, answer)


def test_what_root_does_not_take():
    with pytest.raises(TypeError, match="no keyword 'loss'"):
        ecco.root(jnp.sin, 1.0, loss="huber")
    with pytest.raises(TypeError, match="residual must be a function"):
        ecco.root(1.0, jnp.sin)
