"""The networks, in plain JAX: `init_*` makes parameters and the next function applies them."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Params = Any
Layer = dict[str, np.ndarray]


def _layer(rng: np.random.Generator, *shape: int) -> Layer:
    """LeCun's normal weights and zero biases, as in Flax."""
    weights = rng.normal(size=shape) / np.sqrt(np.prod(shape[:-1]))
    return {"w": weights.astype(np.float32), "b": np.zeros(shape[-1], np.float32)}


def _dense(layer: Layer, x: jax.Array) -> jax.Array:
    return x @ layer["w"] + layer["b"][None]


def init_mlp(rng: np.random.Generator, widths: Sequence[int]) -> Params:
    return [_layer(rng, *shape) for shape in zip(widths, widths[1:], strict=False)]


def paper_network(params: Params, x: jax.Array) -> jax.Array:
    """784-50 (ReLU)-20 (sigmoid)-10."""
    return _dense(params[2], jax.nn.sigmoid(_dense(params[1], jax.nn.relu(_dense(params[0], x)))))


def relu_network(params: Params, x: jax.Array) -> jax.Array:
    for layer in params[:-1]:
        x = jax.nn.relu(_dense(layer, x))
    return _dense(params[-1], x)


def init_cnn(rng: np.random.Generator) -> Params:
    return [_layer(rng, 5, 5, 1, 8), _layer(rng, 3, 3, 8, 16), _layer(rng, 5 * 5 * 16, 10)]


def cnn(params: Params, x: jax.Array) -> jax.Array:
    """Two convolutions of stride 2 with ReLU, then a dense layer."""
    x = x.reshape(-1, 28, 28, 1)
    for layer in params[:-1]:
        x = jax.lax.conv_general_dilated(
            x, layer["w"], (2, 2), "VALID", dimension_numbers=("NHWC", "HWIO", "NHWC")
        )
        x = jax.nn.relu(x + layer["b"][None, None, None])
    return _dense(params[-1], x.reshape(len(x), -1))


def init_transformer(
    rng: np.random.Generator, symbols: int, length: int, width: int, depth: int
) -> Params:
    def block() -> Params:
        return {
            "qkv": _layer(rng, width, 3 * width),
            "mix": _layer(rng, width, width),
            "up": _layer(rng, width, 2 * width),
            "down": _layer(rng, 2 * width, width),
            "gains": np.ones((2, width), np.float32),
        }

    return {
        "symbol": (rng.normal(size=(symbols, width)) / np.sqrt(width)).astype(np.float32),
        "position": (rng.normal(size=(length, width)) / np.sqrt(width)).astype(np.float32),
        "blocks": [block() for _ in range(depth)],
        "out": _layer(rng, width, symbols),
    }


def _normalise(x: jax.Array) -> jax.Array:
    return x * jax.lax.rsqrt(jnp.mean(x * x, axis=-1, keepdims=True) + 1e-6)


def transformer(params: Params, tokens: jax.Array) -> jax.Array:
    """A causal pre-norm transformer with two heads."""
    batch, length = tokens.shape
    x = (params["symbol"][tokens] + params["position"][None]).reshape(batch * length, -1)
    causal = np.tri(length, dtype=bool)[None, None]
    for block in params["blocks"]:
        qkv = _dense(block["qkv"], _normalise(x) * block["gains"][:1])
        q, k, v = qkv.reshape(batch, length, 3, 2, -1).transpose(2, 0, 3, 1, 4)
        scores = jnp.where(causal, q @ k.swapaxes(-1, -2) / q.shape[-1] ** 0.5, -1e9)
        heard = (jax.nn.softmax(scores) @ v).swapaxes(1, 2).reshape(x.shape)
        x = x + _dense(block["mix"], heard)
        hidden = jax.nn.relu(_dense(block["up"], _normalise(x) * block["gains"][1:]))
        x = x + _dense(block["down"], hidden)
    return _dense(params["out"], _normalise(x)).reshape(batch, length, -1)
