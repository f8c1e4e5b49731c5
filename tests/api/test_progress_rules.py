"""The rules on when steps stop for a check, each on an input that needs it."""

import jax
import jax.numpy as jnp
import numpy as np

import ecco_jax as ecco
from ecco_jax import Status


def test_a_falling_gradient_is_progress_where_f_shows_none():
    fun = lambda x: 1e15 + jnp.sum(jnp.geomspace(1, 100, 10) * x**2)
    sol = ecco.minimize(fun, np.full(10, 0.01), method="gradient_flow", gtol=1e-9)
    assert sol.success and sol.nit > 100


def test_so_is_a_step_that_is_still_growing():
    sol = ecco.minimize(lambda x: 1 + (x - 1) ** 2, 1e-40, method="quasi_newton", gtol=1e-9)
    assert sol.success and sol.nit > 20


def test_a_smooth_solve_may_creep_for_a_while():
    """The first steps gain all but a millionth of the descent, and the rest take thousands."""
    fun = lambda x: 1e3 + 1e3 * jnp.exp(-(x[0] ** 2)) + 1e-3 * ecco.problems.rosenbrock(x[1:])
    sol = ecco.minimize(fun, np.r_[1.0, np.full(300, -1.0)], method="quasi_newton")
    assert sol.success and sol.nfev > 1000 and sol.fun < 1e3 + 5e-3


def test_a_solve_whose_f_dwindles_to_zero_ends():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(100, 2))
    fun = lambda p: jnp.mean((jnp.tanh(inputs @ p[0]) @ p[1] - np.sin(inputs.sum(1))) ** 2)
    x0 = [rng.normal(size=(2, 30)), rng.normal(size=30) / 5]
    with jax.enable_x64(False):
        sol = ecco.minimize(fun, x0, method="quasi_newton")
    assert sol.status == Status.STALLED and "slowly" in sol.message and sol.fun < 1e-5


def test_the_gradient_of_an_inner_solver_is_followed_though_f_rises():
    def fun(x, bias):
        return jnp.sum(jnp.cosh(jnp.arange(1, 4) * (x - 1))) + jax.lax.stop_gradient(bias * x.sum())

    # f is least at the start, and its gradient is zero elsewhere.
    start = 1 - 1e-3 / np.arange(1, 4) ** 2
    sol = ecco.minimize(fun, start, (1e-3,), method="quasi_newton")
    assert sol.success and sol.fun > fun(start, 1e-3)
    np.testing.assert_allclose(sol.x, 1, atol=1e-7)


def test_steps_that_take_over_do_not_wait_for_the_check_that_the_others_put_off():
    rng = np.random.default_rng(0)
    mix = np.linalg.qr(rng.normal(size=(150, 150)))[0] * np.geomspace(1, 1e3, 150)
    data, shifts = mix @ rng.normal(size=(150, 160)), rng.normal(size=160)
    fun = lambda x: jnp.sum(jnp.logaddexp(u := x @ data - shifts, -u))
    step = jax.jit(lambda state: ecco.step(fun, state)[0])

    def steps(due):
        postponed = lambda path, leaf: due if str(path[-1]) == ".due" else leaf
        state = jax.tree.map_with_path(postponed, step(ecco.init(fun, np.zeros(150))))
        while not state.done:
            state = step(state)
        assert state.status == Status.CONVERGED and state.memory[0].stage == 1
        return state.nit

    assert steps(jnp.int32(10**6)) == steps(jnp.int32(0))
