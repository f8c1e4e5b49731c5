"""Writes the stored states that test_checkpoint.py opens: python tests/data/make_states.py

Run it once for each new format version. The files of a released version are never rewritten.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import ecco_jax as ecco

STEPS = 3
# The number of variables and the method.
CASES = {
    "auto_2": (2, "auto"),
    "auto_20": (20, "auto"),
    "quasi_newton": (2, "quasi_newton"),
    "implicit_cg": (2, "implicit_cg"),
    "fe_gradient": (2, "fe_gradient"),
    "rk4_hessian_history": (2, ecco.methods.rk4_hessian(error="history")),
    "heavy_ball": (2, ecco.methods.heavy_ball(0.1, 0.5)),
    "newton_flow": (2, "newton_flow"),
    "source_stepping": (2, ecco.source_stepping("implicit", step=0.25)),
}
# The same for `valley`, with the steps taken. After 100, version 1's `auto` is in its dense stage.
VALLEY_CASES = {
    "valley_auto_2": (2, "auto", STEPS),
    "valley_auto_40_cheap": (40, "auto", STEPS),
    "valley_auto_40_dense": (40, "auto", 105),
    "valley_source_stepping": (40, ecco.source_stepping("auto", step=0.25), STEPS),
}


def valley(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def minimiser(size):
    return np.linspace(0.5, 1.5, size)


def fun(x):
    gap = x - minimiser(x.size)
    return jnp.sum(jnp.cosh(gap)) + jnp.mean(gap) ** 2


def write(name, fun, size, method, steps):
    state = ecco.init(fun, np.full(size, -1.0), method=method)
    for _ in range(steps):
        state, _ = ecco.step(fun, state, method=method)
    assert not state.done
    path = Path(__file__).with_name(f"state_v{state.version}_{name}.npz")
    ecco.save(path, state)
    print(path.name)


def main():
    jax.config.update("jax_enable_x64", True)
    for name, (size, method) in CASES.items():
        write(name, fun, size, method, STEPS)
    for name, (size, method, steps) in VALLEY_CASES.items():
        if steps == STEPS:
            write(name, valley, size, method, steps)


if __name__ == "__main__":
    main()
