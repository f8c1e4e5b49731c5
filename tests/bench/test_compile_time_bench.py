"""The jobs and the figures of bench.compile_time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bench.compile_time import jobs, measure, report


@pytest.mark.parametrize("name", [*jobs.COMPARED, *jobs.FORMS])
def test_each_job_is_a_scalar_in_float32(name):
    job = jobs.load(name)
    with jax.enable_x64(False):
        value = jax.eval_shape(job.fun, job.x0, *job.args)
    assert (value.shape, value.dtype) == ((), np.float32)


def test_twelve_leaves_pose_the_same_problem_as_one_array():
    whole, split = map(jobs.load, jobs.FORMS)
    x = np.linspace(-1, 1, whole.x0.size, dtype=np.float32)
    assert len(split.x0) == 12
    values = split.fun(np.split(x, 12), *split.args), whole.fun(x, *whole.args)
    np.testing.assert_allclose(*values, rtol=1e-6)


def test_optax_solves_for_every_leaf_of_a_pytree():
    def fun(p, centre):
        return p["a"] ** 2 + jnp.sum(jnp.cosh(p["b"] - centre))

    x0, centre = {"a": jnp.zeros(()), "b": jnp.zeros(2)}, jnp.array([1.0, -2.0])
    answer = jax.jit(measure.solve_with(measure.OPTAX, fun))(x0, (centre,))
    assert answer.success
    np.testing.assert_allclose(answer.x["b"], centre, atol=1e-4)


def test_equations_are_counted_inside_loops_and_branches():
    def body(x):
        return jax.lax.switch(np.int32(0), [jax.lax.sin, jax.lax.cos], x)

    inner = jax.make_jaxpr(body)(1.0)
    assert measure.equations(inner) == len(inner.eqns) + 2
    loop = jax.make_jaxpr(lambda x: jax.lax.while_loop(jax.lax.is_finite, body, x))(1.0)
    assert measure.equations(loop) == measure.equations(inner) + 2


def test_the_summary_has_the_mean_the_worst_and_the_failures():
    ours = {"decay": 2.0, "network": 16.0, "one_array": 2.0, "twelve_leaves": 3.0, "command": 7.0}
    records = {(name, measure.ECCO): {"seconds": seconds} for name, seconds in ours.items()}
    records |= {(name, measure.OPTAX): {"seconds": 2.0} for name in jobs.COMPARED}
    records["denoise", measure.ECCO] = {"failed": "time cap"}
    text = report.summary(records)
    assert "geometric mean 2.83×, worst 8× (network)" in text
    assert "neither figure: denoise" in text
    assert "one array: 1.5×" in text and "IEEE-118: 7 s" in text
    assert "time cap" in report.table(records)
