"""Applications that are kept out of tuning: run them only to report. See `applications`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from sklearn import datasets

from bench.problems.applications import Workload, real, squares, standard


def softmax() -> Workload:
    """Multinomial regression on the 8 x 8 digits, in raw grey levels. n = 650."""
    X, y = datasets.load_digits(return_X_y=True)
    X, target = real((X, np.eye(10)[y]))

    def fun(p: tuple[Array, Array]) -> Array:
        scores = jax.nn.log_softmax(X @ p[0] + p[1][None])
        return -jnp.sum(target * scores) / len(X) + 5e-3 * jnp.sum(p[0] ** 2)

    return fun, real((np.zeros((64, 10)), np.zeros(10)))


def garch() -> Workload:
    """GARCH(1, 1) with Student's t on 2,000 simulated returns, by scan. n = 5."""
    rng, variance, returns = np.random.default_rng(0), 1.0, []
    for shock in rng.standard_t(6, 2000) * np.sqrt(4 / 6):
        returns.append(np.sqrt(variance) * shock)
        variance = 0.04 + 0.09 * returns[-1] ** 2 + 0.87 * variance
    y = real(np.array(returns) + 0.05)

    def fun(p: Array) -> Array:
        error, (floor, spare) = y - p[0], jnp.exp(p[1:3])
        news, memory, _ = jax.nn.softmax(jnp.append(p[3:], 0))

        def step(variance: Array, square: Array) -> tuple[Array, Array]:
            return floor + news * square + memory * variance, variance

        width = spare * jax.lax.scan(step, jnp.var(y), error**2)[1]
        height = gammaln((spare + 3) / 2) - gammaln(spare / 2 + 1) - jnp.log(np.pi * width) / 2
        return jnp.mean((spare + 3) / 2 * jnp.log1p(error**2 / width) - height)

    return fun, real(np.array([0, -1, 2, 0, 1]))


def scaling() -> Workload:
    """Metric multidimensional scaling of 89 wines in the plane. n = 178, three null modes."""
    X = standard(datasets.load_wine().data)[::2]
    i, j = np.triu_indices(len(X), 1)
    wanted = real(np.linalg.norm(X[i] - X[j], axis=1))
    start = real(np.random.default_rng(0).normal(size=(len(X), 2)))
    return squares(lambda x: (jnp.linalg.norm(x[i] - x[j], axis=1) - wanted) / 10), start


def hmm() -> Workload:
    """A Gaussian hidden Markov model of three states on 500 simulated points. n = 15."""
    rng, states = np.random.default_rng(0), [0]
    moves = np.array([[0.9, 0.07, 0.03], [0.1, 0.8, 0.1], [0.05, 0.15, 0.8]])
    for _ in range(499):
        states.append(rng.choice(3, p=moves[states[-1]]))
    y = real(rng.normal(np.array([-1, 0.5, 3])[states], np.array([0.5, 0.7, 1.2])[states]))

    def fun(p: dict[str, Array]) -> Array:
        matrix, widths = jax.nn.softmax(p["logit"]), jnp.exp(p["log_width"])

        def step(belief: Array, value: Array) -> tuple[Array, Array]:
            joint = belief * jax.scipy.stats.norm.pdf(value, p["mean"], widths)
            return joint / joint.sum() @ matrix, jnp.log(joint.sum())

        return -jnp.mean(jax.lax.scan(step, jnp.ones(3) / 3, y)[1])

    return fun, real({"logit": np.eye(3), "log_width": np.zeros(3), "mean": np.array([-2, 0, 2])})


def factors() -> Workload:
    """Factor analysis of the wines by maximum likelihood. n = 52, three null modes."""
    sample = real(np.corrcoef(datasets.load_wine().data.T))

    def fun(p: tuple[Array, Array]) -> Array:
        model = p[0] @ p[0].T + jnp.diag(jnp.exp(p[1]))
        return jnp.linalg.slogdet(model)[1] + jnp.trace(jnp.linalg.solve(model, sample))

    return fun, real((0.1 * np.random.default_rng(0).normal(size=(13, 3)), np.zeros(13)))


def vqe() -> Workload:
    """The energy of an Ising chain of six qubits, under four layers of rotations. n = 24."""
    spins = 1 - 2 * np.indices((2,) * 6)
    bonds = real(np.sum(spins[1:] * spins[:-1], axis=0))
    gates = real(np.prod(np.where((spins[1:] < 0) & (spins[:-1] < 0), -1, 1), axis=0))

    def layer(state: Array, angles: Array) -> tuple[Array, None]:
        for qubit, angle in enumerate(angles):
            turned = real(spins[qubit]) * jnp.flip(state, qubit)
            state = jnp.cos(angle / 2) * state - jnp.sin(angle / 2) * turned
        return gates * state, None

    def fun(angles: Array) -> Array:
        state = jax.lax.scan(layer, real(np.all(spins > 0, axis=0)), angles)[0]
        field = sum(jnp.sum(state * jnp.flip(state, qubit)) for qubit in range(6))
        return -jnp.sum(bonds * state**2) - field

    return fun, real(np.random.default_rng(0).uniform(-1, 1, (4, 6)))
