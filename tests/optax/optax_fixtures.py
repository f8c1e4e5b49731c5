"""What the tests of `as_optax` share."""

import jax
import optax
import pytest


@pytest.fixture(autouse=True, scope="module")
def quick_compilation():
    """These tests spend their time compiling many small programs, and hardly any running them."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


def train(opt, loss, params, batches, project=lambda params: params):
    """The last parameters and state. `project` changes the parameters after each update."""

    def step(carry, batch):
        updates, state = opt.update(jax.grad(loss)(carry[0], batch), carry[1], carry[0])
        return (project(optax.apply_updates(carry[0], updates)), state), None

    return jax.jit(lambda p: jax.lax.scan(step, (p, opt.init(p)), batches)[0])(params)
