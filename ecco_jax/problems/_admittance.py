"""The sparse admittance matrix Y, laid out so that Y v and Yᴴ v need gathers only."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ecco_jax.problems._case import Branches, Buses

Pair = tuple[jax.Array, jax.Array]  # real and imaginary parts


class Admittance(NamedTuple):
    """Y as tables of shape (slots, buses), with one slot for each branch end at a bus."""

    shunt: np.ndarray
    branch: np.ndarray
    neighbour: np.ndarray
    own: np.ndarray  # the branch's share of Y[bus, bus]
    mutual: np.ndarray  # of Y[bus, neighbour]
    reverse: np.ndarray  # of Y[neighbour, bus]

    def adjoint(self) -> "Admittance":
        """Yᴴ."""
        return self._replace(
            shunt=self.shunt.conj(),
            own=self.own.conj(),
            mutual=self.reverse.conj(),
            reverse=self.mutual.conj(),
        )

    def times(self, v: Pair, in_service: jax.Array | np.ndarray) -> Pair:
        """Y v, with each branch weighted by `in_service`."""
        re, im = v
        on = in_service[self.branch]
        cast = lambda a: jnp.asarray(a, re.dtype)  # noqa: E731
        g = cast(self.shunt.real + (on * self.own.real).sum(0))
        b = cast(self.shunt.imag + (on * self.own.imag).sum(0))
        gs, bs = cast(on * self.mutual.real), cast(on * self.mutual.imag)
        res, ims = re[self.neighbour], im[self.neighbour]
        return (
            g * re - b * im + (gs * res - bs * ims).sum(0),
            g * im + b * re + (gs * ims + bs * res).sum(0),
        )


def admittance(buses: Buses, branches: Branches) -> Admittance:
    """Lay out Y."""
    count = len(buses.numbers)
    branch, side = np.nonzero(np.repeat(branches.usable[:, None], 2, axis=1))
    order = np.argsort(branches.ends[branch, side], kind="stable")
    branch, side = branch[order], side[order]
    bus = branches.ends[branch, side]
    slot = np.arange(len(bus)) - np.searchsorted(bus, bus)

    def table(values: np.ndarray) -> np.ndarray:
        padded = np.zeros((slot.max(initial=-1) + 1, count), values.dtype)
        padded[slot, bus] = values
        return padded

    return Admittance(
        shunt=buses.shunt,
        branch=table(branch),
        neighbour=table(branches.ends[branch, 1 - side]),
        own=table(branches.admittance[branch, side, side]),
        mutual=table(branches.admittance[branch, side, 1 - side]),
        reverse=table(branches.admittance[branch, 1 - side, side]),
    )
