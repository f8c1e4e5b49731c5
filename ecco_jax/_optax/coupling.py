"""The control of `kronecker`: root-mean-square capacitors, in bases that follow the gradients."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ecco_jax._numerics.classes import STATIC, pytree_class
from ecco_jax._numerics.devices import seldom, when
from ecco_jax._numerics.tree import PyTree, select, where
from ecco_jax._optax.matrices import Matrices
from ecco_jax._optax.minibatch_parts import Balance, RootMeanSquare, tamed

SAMPLE = (32, 1, 4)
TURN = (8, 1, 128)
GRAM_RATE = 0.01
SHIFT = 1e-6
FLOOR = 1e-4
POW = 0.0
VEC = 1.0
EARLY = 4


class Side(NamedTuple):
    gram: Array
    basis: Array


Frame = tuple[Side | None, Side | None]


class Capacitors(NamedTuple):
    mean_square: PyTree
    frames: tuple[Frame, ...]


def _product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def _rotated(stack, left, right):
    stack = stack if left is None else _product(left.mT, stack)
    return stack if right is None else _product(stack, right)


def _bases(frame, back=False):
    return [None if side is None else side.basis.mT if back else side.basis for side in frame]


def _interval(steps, share, least, most):
    return jnp.clip(1 << (31 - jax.lax.clz(jnp.maximum(steps // share, 1))), least, most)


def _sampled(frame, stack, rate):
    def blend(side, g):
        if side is None:
            return None
        return side._replace(gram=side.gram + rate * (_product(g, g.mT) / g.shape[-1] - side.gram))

    return blend(frame[0], stack), blend(frame[1], stack.mT)


def _turned(side):
    if side is None:
        return None
    top = jnp.max(jnp.diagonal(side.gram, axis1=1, axis2=2), axis=1)[:, None, None]
    image = _product(side.gram / where(top > 0, top, 1.0), side.basis) + SHIFT * side.basis
    order = jnp.argsort(-jnp.sum(image * side.basis, axis=1, keepdims=True), axis=2)
    return side._replace(basis=jnp.linalg.qr(jnp.take_along_axis(image, order, axis=2))[0])


@pytree_class
class Coupled:
    max_side: int = dataclasses.field(metadata=STATIC)

    def init(self, x):
        matrices = Matrices(x, self.max_side)

        def side(count, n, dtype):
            eye = jnp.broadcast_to(jnp.eye(n, dtype=dtype), (count, n, n))
            return Side(jnp.zeros_like(eye), eye)

        frames = []
        for group, stack in zip(matrices.views, matrices.gather(x), strict=True):
            view = next(iter(group.values()))
            frames.append(tuple(side(len(stack), n, stack.dtype) if c else None for n, c in zip(view.size, view.coupled)))
        return Capacitors(RootMeanSquare().init(x), tuple(frames))

    def charge(self, state, grad, pace, steps, usable):
        balance = pace.balance
        matrices = Matrices(grad, self.max_side)
        stacks = matrices.gather(grad)
        dtype = balance.power.dtype
        every = _interval(steps, *SAMPLE)
        rate = every.astype(dtype) * jnp.maximum(1 / steps.astype(dtype), GRAM_RATE)

        def turn(state):
            frames = tuple(tuple(map(_turned, frame)) for frame in state.frames)
            squares = []
            for old, new, square in zip(state.frames, frames, matrices.gather(state.mean_square)):
                shares = [None if a is None else jnp.square(_product(a.basis.mT, b.basis)) for a, b in zip(old, new)]
                squares.append(_rotated(square, *shares))
            return Capacitors(matrices.scatter(squares, state.mean_square), frames)

        def sample(state):
            return state._replace(frames=tuple(_sampled(f, s, rate) for f, s in zip(state.frames, stacks)))

        state = seldom(usable & (steps % every == 0), sample, state._replace(mean_square=None))._replace(mean_square=state.mean_square)
        turning = jnp.maximum(_interval(steps, *TURN), _interval(steps, 1, 1, EARLY))
        state = seldom(usable & (steps % turning == 0), turn, state)
        inside = [_rotated(s, *_bases(f)) for s, f in zip(stacks, state.frames)]
        inside = tamed(matrices.scatter(inside, grad), balance)
        rms = RootMeanSquare()
        square = select(usable, rms.update(state.mean_square, inside, pace, steps.astype(dtype)), state.mean_square)
        leaves, structure = jax.tree.flatten(square)
        scales = [VEC] * len(leaves)
        for group, frame in zip(matrices.views, state.frames):
            gram = (frame[0] or frame[1]).gram
            mean = jnp.mean(jnp.diagonal(gram, axis1=1, axis2=2), axis=1)
            at = 0
            for place, view in group.items():
                leaves[place] += FLOOR**2 * jnp.mean(mean[at : at + view.count])
                scales[place] = (max(view.size) / 64) ** -POW
                at += view.count
        d = rms.apply(structure.unflatten(leaves), inside, balance.power)
        d = jax.tree.map(lambda a, s: a * s, d, structure.unflatten(scales))
        back = [_rotated(s, *_bases(f, True)) for s, f in zip(matrices.gather(d), state.frames)]
        return matrices.scatter(back, d), Capacitors(square, state.frames)
