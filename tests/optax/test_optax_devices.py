"""`as_optax` on several devices, and lowered for accelerators."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ecco_jax as ecco
from tests.processes import TESTS, environment


def test_on_four_devices():
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider"]
    done = subprocess.run(
        [*command, "tests/optax/optax_sharded_checks.py"],
        cwd=TESTS.parent,
        env=environment(devices=4),
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize(
    ("method", "checked"),
    [
        ("minibatch", False),
        ("kronecker", False),
        ("heavy_ball", False),
        *((name, True) for name in ("minibatch", "fe_gradient", "rk4_hessian", "quasi_newton")),
    ],
)
def test_lowers_for_cuda_and_tpu_without_float64(method, checked):
    assert jax.config.jax_enable_x64
    opt, loss = ecco.as_optax(method), lambda x: jnp.sum(x**4) + jnp.sum(x) ** 2

    def step(x):
        extras = {"value_fn": loss} if checked else {}
        return opt.update(jax.grad(loss)(x), opt.init(x), x, **extras)

    flat = jax.jit(lambda x: jax.tree.leaves(step(x)))
    x = jax.ShapeDtypeStruct((4, 5) if method == "kronecker" else (20,), np.float32)
    text = jax.export.export(flat, platforms=["cuda", "tpu"])(x).mlir_module()
    assert not re.findall(r".*[<x]f64>.*", text)
    assert "callback" not in text
    for product in re.findall(r".*stablehlo\.dot.*", text):
        assert "precision = [HIGHEST, HIGHEST]" in product
