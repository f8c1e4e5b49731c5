"""Reductions that must hold over the whole range of a float."""

import jax
import numpy as np
import pytest

from ecco_jax._numerics.tree import norm


@pytest.mark.parametrize("scale", [0, 1e-30, 1, 5e37, np.inf])
def test_a_norm_neither_overflows_nor_underflows(scale):
    vectors = np.full((64, 2), [3 * scale, 4 * scale], np.float32)
    np.testing.assert_allclose(jax.jit(jax.vmap(norm))(vectors), 5 * scale, rtol=1e-6)
