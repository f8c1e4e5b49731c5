"""Writes the stored states that the tests open: python -m tests.data.make_states

Run it for each new format version or case. It never rewrites a file.
"""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import ecco_jax as ecco
from ecco_jax._format import STATE_VERSION, TRAINING_VERSION
from tests.constrained.cases import HS71, HS71_START, hs71
from tests.optax.stored_runs import TRAINING_METHODS, start, ten_steps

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


def blocks(x):
    return jnp.sum(jax.vmap(valley)(x.reshape(-1, 2)))


def coupled(x):
    return jnp.sum((jnp.tanh(jnp.cumsum(x) / 9) + x) ** 2)


# Together these hold every record of a solver state. They were first stored in version 2.
PLANS = {
    "blocks": (blocks, 20, "auto"),
    "sparse": (valley, 20, "auto"),
    "full": (coupled, 20, "auto"),
    "matrix_free": (coupled, 20, ecco.methods.auto(dense_limit=10)),
    "history": (fun, 2, ecco.methods.rk4_hessian(error="history")),
    "stages": (fun, 2, ecco.source_stepping("implicit", step=0.25)),
}


def advanced(fun, size, method):
    state = ecco.init(fun, np.full(size, -1.0), method=method)
    for _ in range(STEPS):
        state, _ = ecco.step(fun, state, method=method)
    assert not state.done
    return state


def write_training_states(path):
    """After 10 steps. The pickle also has the parameters after 20."""
    from flax import serialization

    runs = {method: ten_steps(method, start(method), 0) for method in TRAINING_METHODS}
    path.with_suffix(".msgpack").write_bytes(serialization.to_bytes(runs))
    pairs = {method: (run, ten_steps(method, run, 10)[0]) for method, run in runs.items()}
    path.write_bytes(pickle.dumps(jax.device_get(pairs)))


def main():
    jax.config.update("jax_enable_x64", True)
    folder = Path(__file__).parent
    cases = {name: (fun, *case) for name, case in CASES.items()}
    cases |= {name: (valley, *case[:2]) for name, case in VALLEY_CASES.items() if case[2] == STEPS}
    for name, case in (cases | PLANS).items():
        if not (path := folder / f"state_v{STATE_VERSION}_{name}.npz").exists():
            ecco.save(path, advanced(*case))
            print(path.name)
    if not (path := folder / f"states_v{STATE_VERSION}.pickle").exists():
        states = {name: advanced(*case) for name, case in PLANS.items()}
        path.write_bytes(pickle.dumps(jax.device_get(states)))
        print(path.name)
    if not (path := folder / f"state_v{STATE_VERSION}_constrained.npz").exists():
        state = ecco.init(hs71, HS71_START, **HS71)
        for _ in range(STEPS):
            state, _ = ecco.step(hs71, state, **HS71)
        ecco.save(path, state)
        path.with_suffix(".pickle").write_bytes(pickle.dumps(jax.device_get(state)))
        print(path.name)
    if not (path := folder / f"optax_states_v{TRAINING_VERSION}.pickle").exists():
        write_training_states(path)
        print(path.name)


if __name__ == "__main__":
    main()
