"""What the tests of `as_optax` share."""

import jax
import pytest


@pytest.fixture(autouse=True, scope="module")
def quick_compilation():
    """These tests spend their time compiling many small programs, and hardly any running them."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
