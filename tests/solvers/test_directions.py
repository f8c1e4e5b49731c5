"""The directions that the stopping test probes."""

import jax.numpy as jnp
import numpy as np
import pytest

from ecco_jax._machine import directions
from ecco_jax._problem.objective import Point


@pytest.mark.parametrize(
    ("dtype", "size"), [("float32", 1), ("float32", 1e-22), ("float64", 1e-160)]
)
def test_the_first_probe_leads_downhill_however_small_x_and_its_gradient_are(dtype, size):
    x = jnp.asarray([3 * size, -4 * size], dtype)
    state = directions.no_directions(Point(x=x, value=x @ x / 2, grad=x))
    move = directions.seed(state, jnp.full_like(x, size), x, complete=False)
    np.testing.assert_allclose(move, [-0.6 * size, 0.8 * size], rtol=1e-6)
