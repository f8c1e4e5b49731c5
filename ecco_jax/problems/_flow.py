"""The power-flow residuals, in real arithmetic."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from ecco_jax.problems._case import Branches, Buses


class Flow:
    """The equations of one network.

    Unknowns and residuals both come in five blocks, of the lengths in `sizes`.
    Unknowns: Re V, Im V, reactive output at PV buses, Re and Im of the reference currents.
    Residuals: Re and Im of the current mismatch, PV voltage error, Re and Im of the reference's.
    """

    def __init__(self, buses: Buses, branches: Branches) -> None:
        self.buses, self.branches = buses, branches
        references = len(buses.reference_voltage)
        self.sizes = [len(buses.numbers)] * 2 + [len(buses.pv_voltage)] + [references] * 2
        self.reference = slice(0, references)
        self.pv = slice(references, references + len(buses.pv_voltage))

        # Y in coordinate form: each end of a branch adds to the diagonal and to one other entry.
        branch, side = np.nonzero(np.repeat(branches.usable[:, None], 2, axis=1))
        order = np.argsort(branches.ends[branch, side], kind="stable")
        branch, side = branch[order], side[order]
        self._branch = branch
        self._row, self._column = branches.ends[branch, side], branches.ends[branch, 1 - side]
        self._own = branches.admittance[branch, side, side]
        self._mutual = branches.admittance[branch, side, 1 - side]

    def split(self, x: jax.Array) -> list[jax.Array]:
        return jnp.split(x, np.cumsum(self.sizes[:-1]))

    def spread(self, values: jax.Array, where: slice) -> jax.Array:
        """Values at some buses, with zeros at the others."""
        return jnp.pad(values, (where.start, self.sizes[0] - where.stop))

    def residual(self, x: jax.Array, scale: jax.Array, in_service: jax.Array | None) -> jax.Array:
        """r(x). `in_service=None` stands for the network's own statuses."""
        re, im, reactive, source_re, source_im = self.split(x)
        buses, cast = self.buses, partial(jnp.asarray, dtype=x.dtype)
        p = scale * cast(buses.net_load.real)
        q = scale * cast(buses.net_load.imag) - self.spread(reactive, self.pv)
        squared = re * re + im * im
        inverse = 1 / squared
        line_re, line_im = self._network_current(re, im, in_service)
        return jnp.concatenate(
            [
                line_re + (p * re + q * im) * inverse - self.spread(source_re, self.reference),
                line_im + (p * im - q * re) * inverse - self.spread(source_im, self.reference),
                cast(buses.pv_voltage**2) - squared[self.pv],
                re[self.reference] - cast(buses.reference_voltage.real),
                im[self.reference] - cast(buses.reference_voltage.imag),
            ]
        )

    def _network_current(
        self, re: jax.Array, im: jax.Array, in_service: jax.Array | None
    ) -> tuple[jax.Array, jax.Array]:
        """Y V.

        Under XLA on a CPU, a gather and a scatter beat padded gather-only tables and a dense Y,
        for one vector and for a batch of them.
        """
        g, b, mutual_g, mutual_b = self._entries(in_service, re.dtype)
        far_re, far_im = re[self._column], im[self._column]
        return (
            self._add_by_row(g * re - b * im, mutual_g * far_re - mutual_b * far_im),
            self._add_by_row(g * im + b * re, mutual_g * far_im + mutual_b * far_re),
        )

    def _entries(self, in_service: jax.Array | None, dtype: np.dtype) -> list[jax.Array]:
        """Re and Im of Y's diagonal, then of its other entries."""
        cast, shunt = partial(jnp.asarray, dtype=dtype), self.buses.shunt
        if in_service is None:  # constants, so that nothing is left to do at run time
            closed, diagonal = self.branches.in_service[self._branch], shunt.copy()
            np.add.at(diagonal, self._row, closed * self._own)
            mutual = closed * self._mutual
            return [cast(y) for y in (diagonal.real, diagonal.imag, mutual.real, mutual.imag)]
        on = in_service[self._branch]
        return [
            self._add_by_row(cast(shunt.real), on * cast(self._own.real)),
            self._add_by_row(cast(shunt.imag), on * cast(self._own.imag)),
            on * cast(self._mutual.real),
            on * cast(self._mutual.imag),
        ]

    def _add_by_row(self, total: jax.Array, terms: jax.Array) -> jax.Array:
        return total.at[self._row].add(terms, indices_are_sorted=True, mode="promise_in_bounds")
