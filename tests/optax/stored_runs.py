"""The short training run whose states are stored in tests/data."""

import functools

import jax
import jax.numpy as jnp
import optax

import ecco_jax as ecco

TRAINING_METHODS = ["minibatch", "kronecker"]


def loss(params, count):
    wave = jnp.sin(count + jnp.arange(float(params["w"].size)))
    fit = jnp.sum((params["w"] - wave.reshape(params["w"].shape)) ** 2)
    return fit + jnp.sum((params["half"].astype(float) - 1) ** 2)


def start(method):
    params = {"w": jnp.array([1.0, -2.0, 3.0]), "half": jnp.full(2, 0.01, jnp.bfloat16)}
    if method == "kronecker":
        params["w"] = jnp.stack([params["w"], jnp.cos(params["w"])])
    return params, ecco.as_optax(method).init(params)


@functools.partial(jax.jit, static_argnums=(0, 3))
def ten_steps(method, carry, first, one_time_step=False):
    """With `one_time_step`, kronecker's arrays all share Δt, as they did in format 1."""

    def step(carry, count):
        params, state = carry
        value, grads = jax.value_and_grad(loss)(params, count)
        updates, state = ecco.as_optax(method).update(
            grads, state, params, value=value, grad=grads, value_fn=loss, count=count
        )
        if one_time_step and method == "kronecker":
            state = state._replace(array_steps=state.array_steps.at[0].set(1))
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, carry, first + jnp.arange(10))[0]
