import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

from ecco_jax import problems


@pytest.mark.parametrize("n", [2, 7])
def test_rosenbrock_matches_scipy(n):
    x = np.random.default_rng(n).normal(size=n)
    value, grad = jax.jit(jax.value_and_grad(problems.rosenbrock))(x)
    np.testing.assert_allclose(value, rosen(x), rtol=1e-13)
    np.testing.assert_allclose(grad, rosen_der(x), rtol=1e-13)


@pytest.mark.parametrize(
    ("fun", "minimiser", "point", "value"),
    [
        (problems.himmelblau, [3, 2], [-1, 2], 64 + 16),
        (problems.booth, [1, 3], [2, -1], 49 + 4),
        (problems.three_hump, [0, 0], [2, -1], 8 - 16.8 + 64 / 6 - 2 + 1),
        (problems.rastrigin, [0, 0, 0], [0.5, 1, 0.25], 20.25 + 1 + 10.0625),
        # Wood's function is 19192 at its standard start, and 42 at the origin.
        (problems.extended_wood, [1] * 8, [-3, -1, -3, -1, 0, 0, 0, 0], 19192 + 42),
    ],
)
def test_known_values(fun, minimiser, point, value):
    evaluate = jax.jit(jax.value_and_grad(fun))
    least, grad = evaluate(np.array(minimiser, float))
    assert least == 0
    np.testing.assert_array_equal(grad, 0)
    np.testing.assert_allclose(evaluate(np.array(point, float))[0], value, rtol=1e-13)


def test_paper_cases():
    cases = problems.paper_cases()
    assert [case.x0.size for case in cases] == [2] * 13 + [256] * 2
    assert len({case.name for case in cases}) == 15
    assert len({case.fun for case in cases}) == 6
    for _, fun, x0 in cases:
        assert x0.dtype == jnp.float64
        assert jax.eval_shape(fun, x0.astype(jnp.float32)).dtype == jnp.float32


@pytest.mark.parametrize(
    ("fun", "shape"),
    [
        (problems.rosenbrock, (1,)),
        (problems.rosenbrock, (2, 2)),
        (problems.himmelblau, (3,)),
        (problems.booth, ()),
        (problems.three_hump, (1,)),
        (problems.rastrigin, (0,)),
        (problems.extended_wood, (6,)),
    ],
)
def test_wrong_shape_is_named(fun, shape):
    with pytest.raises(ValueError, match=f"{fun.__name__} takes a vector"):
        fun(np.ones(shape))
