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


def _table(rng: np.random.Generator, rows: int, width: int) -> np.ndarray:
    return (rng.normal(size=(rows, width)) / np.sqrt(width)).astype(np.float32)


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


def autoencoder(params: Params, x: jax.Array) -> jax.Array:
    """Layers of tanh, then a sigmoid for each pixel."""
    for layer in params[:-1]:
        x = jnp.tanh(_dense(layer, x))
    return jax.nn.sigmoid(_dense(params[-1], x))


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
    rng: np.random.Generator, symbols: int, length: int, width: int, depth: int, widening: int = 2
) -> Params:
    def block() -> Params:
        return {
            "qkv": _layer(rng, width, 3 * width),
            "mix": _layer(rng, width, width),
            "up": _layer(rng, width, widening * width),
            "down": _layer(rng, widening * width, width),
            "gains": np.ones((2, width), np.float32),
        }

    return {
        "symbol": _table(rng, symbols, width),
        "position": _table(rng, length, width),
        "blocks": [block() for _ in range(depth)],
        "out": _layer(rng, width, symbols),
    }


def _normalise(x: jax.Array) -> jax.Array:
    return x * jax.lax.rsqrt(jnp.mean(x * x, axis=-1, keepdims=True) + 1e-6)


def transformer(params: Params, tokens: jax.Array, heads: int = 2) -> jax.Array:
    """A causal pre-norm transformer."""
    batch, length = tokens.shape
    x = (params["symbol"][tokens] + params["position"][None]).reshape(batch * length, -1)
    causal = np.tri(length, dtype=bool)[None, None]
    for block in params["blocks"]:
        qkv = _dense(block["qkv"], _normalise(x) * block["gains"][:1])
        q, k, v = qkv.reshape(batch, length, 3, heads, -1).transpose(2, 0, 3, 1, 4)
        scores = jnp.where(causal, q @ k.swapaxes(-1, -2) / q.shape[-1] ** 0.5, -1e9)
        heard = (jax.nn.softmax(scores) @ v).swapaxes(1, 2).reshape(x.shape)
        x = x + _dense(block["mix"], heard)
        hidden = jax.nn.relu(_dense(block["up"], _normalise(x) * block["gains"][1:]))
        x = x + _dense(block["down"], hidden)
    return _dense(params["out"], _normalise(x)).reshape(batch, length, -1)


def init_recurrent(rng: np.random.Generator, width: int) -> Params:
    return {
        "input": _layer(rng, 28, 3 * width),
        "loop": _layer(rng, width, 3 * width),
        "out": _layer(rng, width, 10),
    }


def recurrent(params: Params, x: jax.Array) -> jax.Array:
    """A gated recurrent unit that reads an image row by row."""

    def read(memory: jax.Array, row: jax.Array) -> tuple[jax.Array, None]:
        new, old = jnp.split(row, 3, -1), jnp.split(_dense(params["loop"], memory), 3, -1)
        keep, recall = jax.nn.sigmoid(new[0] + old[0]), jax.nn.sigmoid(new[1] + old[1])
        return keep * memory + (1 - keep) * jnp.tanh(new[2] + recall * old[2]), None

    rows = _dense(params["input"], x.reshape(-1, 28, 28).swapaxes(0, 1).reshape(-1, 28))
    blank = jnp.zeros((len(x), len(params["loop"]["w"])), x.dtype)
    return _dense(params["out"], jax.lax.scan(read, blank, rows.reshape(28, len(x), -1))[0])


def init_words(
    rng: np.random.Generator, symbols: int, length: int, width: int, depth: int
) -> Params:
    blocks = [init_mlp(rng, (width, 2 * width, width)) for _ in range(depth)]
    return {
        "symbol": _table(rng, symbols, width // 2),
        "input": _layer(rng, length * width // 2, width),
        "blocks": jax.tree.map(lambda *layers: np.stack(layers), *blocks),
        "out": _layer(rng, width, symbols),
    }


def words(params: Params, tokens: jax.Array) -> jax.Array:
    """The embeddings of a few words, side by side, through a `scan` of stacked residual blocks."""

    def block(x: jax.Array, layers: Params) -> tuple[jax.Array, None]:
        return x + relu_network(layers, _normalise(x)), None

    x = _dense(params["input"], params["symbol"][tokens].reshape(len(tokens), -1))
    return _dense(params["out"], _normalise(jax.lax.scan(block, x, params["blocks"])[0]))


def init_recommender(rng: np.random.Generator, symbols: int, width: int) -> Params:
    return {
        "symbol": _table(rng, symbols, width),
        "hidden": _layer(rng, 3 * width, 4 * width),
        "out": _layer(rng, 4 * width, 1),
    }


def recommender(params: Params, pairs: jax.Array) -> jax.Array:
    """The embeddings of a user and an item, and their product, through one hidden layer."""
    user, item = params["symbol"][pairs].swapaxes(0, 1)
    features = jnp.concatenate([user, item, user * item], axis=1)
    return relu_network([params["hidden"], params["out"]], features)


def init_mixer(rng: np.random.Generator, width: int, depth: int) -> Params:
    return {
        "input": _layer(rng, 7 * 7, width),
        "blocks": [[init_mlp(rng, (n, 2 * n, n)) for n in (16, width)] for _ in range(depth)],
        "out": _layer(rng, width, 10),
    }


def mixer(params: Params, x: jax.Array) -> jax.Array:
    """An MLP-Mixer on 16 patches: residual blocks mix the patches and the channels in turn."""

    def mixed(layers: Params, x: jax.Array) -> jax.Array:
        return relu_network(layers, x.reshape(-1, x.shape[-1])).reshape(x.shape)

    patches = x.reshape(-1, 4, 7, 4, 7).swapaxes(2, 3).reshape(-1, 7 * 7)
    x = _dense(params["input"], patches).reshape(len(x), 16, -1)
    for across, within in params["blocks"]:
        x = x + mixed(across, _normalise(x).mT).mT
        x = x + mixed(within, _normalise(x))
    return _dense(params["out"], _normalise(x).mean(axis=1))


def init_denoiser(rng: np.random.Generator, pixels: int, width: int, depth: int) -> Params:
    """The last layer of each block starts at zero, as is usual in diffusion models."""

    def block() -> Params:
        down = jax.tree.map(np.zeros_like, _layer(rng, 2 * width, width))
        return {"gain": _layer(rng, 16, width), "up": _layer(rng, width, 2 * width), "down": down}

    blocks = [block() for _ in range(depth)]
    return {
        "input": _layer(rng, pixels, width),
        "blocks": blocks,
        "out": _layer(rng, width, pixels),
    }


def denoiser(params: Params, x: jax.Array) -> jax.Array:
    """Residual blocks whose gains depend on the level of the noise."""
    level = jnp.cos(x[:, -1:] * np.arange(1, 17, dtype=np.float32)[None])
    x = _dense(params["input"], x[:, :-1])
    for block in params["blocks"]:
        hidden = _dense(block["up"], _normalise(x) * (1 + _dense(block["gain"], level)))
        x = x + _dense(block["down"], jax.nn.silu(hidden))
    return _dense(params["out"], x)


def init_graph(rng: np.random.Generator, kinds: int, width: int, depth: int) -> Params:
    def block() -> Params:
        sizes = {"filter": 16, "send": width, "hear": width, "mix": width}
        return {name: _layer(rng, size, width) for name, size in sizes.items()}

    blocks = [block() for _ in range(depth)]
    return {"symbol": _table(rng, kinds, width), "blocks": blocks, "out": _layer(rng, width, 1)}


def graph(params: Params, atoms: jax.Array) -> jax.Array:
    """Atoms pass messages that are filtered by their distance, and their energies are summed."""
    batch, count, _ = atoms.shape
    gaps = jnp.linalg.norm(atoms[:, :, None, :3] - atoms[:, None, :, :3], axis=-1).reshape(-1, 1)
    shells = jnp.exp(-4 * (gaps - np.linspace(0, 5, 16, dtype=np.float32)[None]) ** 2)
    x = params["symbol"][atoms[..., 3].astype(jnp.int32).ravel()]
    for block in params["blocks"]:
        filters = _dense(block["filter"], shells).reshape(batch, count, count, -1)
        heard = (filters * _dense(block["send"], x).reshape(batch, 1, count, -1)).sum(axis=2)
        x = x + _dense(block["mix"], jax.nn.silu(_dense(block["hear"], heard.reshape(x.shape))))
    return _dense(params["out"], x).reshape(batch, count, 1).sum(axis=1)


def field(params: Params, points: jax.Array) -> jax.Array:
    """A coordinate network of sines, whose first layer has high frequencies."""
    x = jnp.sin(6 * _dense(params[0], points))
    for layer in params[1:-1]:
        x = jnp.sin(_dense(layer, x))
    return _dense(params[-1], x)


def init_forecaster(rng: np.random.Generator, width: int, depth: int) -> Params:
    return {
        "input": _layer(rng, 1, width),
        "blocks": [_layer(rng, 2 * width, 2 * width) for _ in range(depth)],
        "out": _layer(rng, width, 4),
    }


def forecaster(params: Params, series: jax.Array) -> jax.Array:
    """Gated causal convolutions, each of which halves the length, with residual paths."""
    x = _dense(params["input"], series.reshape(-1, 1))
    for block in params["blocks"]:
        signal, gate = jnp.split(_dense(block, x.reshape(len(x) // 2, -1)), 2, axis=1)
        x = x[1::2] + jnp.tanh(signal) * jax.nn.sigmoid(gate)
    return _dense(params["out"], x)


def init_experts(
    rng: np.random.Generator, features: int, experts: int, width: int, classes: int
) -> Params:
    each = [init_mlp(rng, (width, width, width)) for _ in range(experts)]
    return {
        "input": _layer(rng, features, width),
        "gate": _layer(rng, width, experts),
        "experts": jax.tree.map(lambda *layers: np.stack(layers), *each),
        "out": _layer(rng, width, classes),
    }


def experts(params: Params, rows: jax.Array) -> jax.Array:
    """A mixture of small networks, weighted by a softmax gate."""
    x = _dense(params["input"], rows)
    shares = jax.nn.softmax(_dense(params["gate"], x))
    opinions = jax.vmap(relu_network, (0, None))(params["experts"], x)
    return _dense(params["out"], jnp.einsum("ne,enw->nw", shares, opinions))
