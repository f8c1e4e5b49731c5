"""There is no GPU or TPU to run on, so these tests read the programs that are lowered for them."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ecco_jax as ecco


def fun(x, a):
    """It has no matrix product, so any in the program is the solver's."""
    return jnp.sum((x - a) ** 4) + jnp.sum(x) ** 2


def exported(function, size):
    x = jax.ShapeDtypeStruct((size,), np.float32)
    return jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(x, x).mlir_module()


def assert_ready(text):
    assert "stablehlo.while" in text
    assert not re.findall(r"custom_call @\w*(?:callback|lapack)|stablehlo\.(?:send|recv)", text)
    assert not re.findall(r".*[<x]f64>.*", text)
    for product in re.findall(r".*stablehlo\.(?:dot|convolution).*", text):
        assert "precision = [HIGHEST, HIGHEST]" in product


# The training methods belong to the optax wrapper.
@pytest.mark.parametrize("method", sorted(set(ecco.methods.__all__) - {"kronecker", "minibatch"}))
def test_every_method_lowers_in_float32(method):
    assert jax.config.jax_enable_x64
    assert_ready(exported(lambda x, a: ecco.minimize(fun, x, (a,), method=method).x, 20))


def test_batch_with_history_and_source_stepping_lowers():
    def solve(x, a):
        sol = ecco.minimize(fun, x, (a,), method=ecco.source_stepping(), history=3, ftol=1e-9)
        return sol.x, sol.history.time_step

    assert_ready(exported(lambda x, a: jax.vmap(solve)(x.reshape(3, 2), a.reshape(3, 2)), 6))


@pytest.mark.parametrize("size", [2, 300], ids=["dense", "matrix-free"])
def test_derivative_lowers(size):
    loss = lambda a, x: ecco.minimize(fun, x, (a,), method="gradient_descent").x.sum()
    assert_ready(exported(jax.grad(loss), size))


def test_init_and_step_lower():
    settings = {"method": ecco.methods.rk4_gradient(error="history")}

    def once(x, a):
        return ecco.step(fun, ecco.init(fun, x, (a,), **settings), (a,), **settings)[0].x

    assert_ready(exported(once, 3))


@pytest.mark.parametrize("size", [5, 300], ids=["dense", "sparse"])
def test_constraints_and_their_derivative_lower(size, accelerator):
    def loss(a, x):
        rows = {"equalities": lambda x: jnp.sum(x) - 1, "inequalities": jnp.diff}
        return ecco.minimize(lambda x: jnp.sum((x - a) ** 4), x, bounds=(0, None), **rows).x[0]

    x = jax.ShapeDtypeStruct((size,), np.float32)
    export = lambda platform: jax.export.export(jax.jit(jax.grad(loss)), platforms=[platform])(x, x)
    # A GPU factors in float64, which a TPU lacks.
    assert_ready(export("tpu").mlir_module())
    assert_ready(export("cuda").mlir_module().replace("f64>", "f32>"))


def test_progress_calls_the_host():
    """JAX lowers a callback only for a backend that is present."""

    def solve(x):
        return ecco.minimize(fun, x, (x,), method="gradient_descent", progress=True).x

    text = jax.jit(solve).lower(np.ones(2, np.float32)).as_text()
    assert re.findall(r"custom_call @\w*callback|stablehlo\.send", text)
    assert "f64>" not in text
