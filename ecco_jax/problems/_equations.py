"""The AC power-flow equations as current mismatches, in rectangular coordinates."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ecco_jax.problems._case import Branches, Buses
from ecco_jax.problems._topology import leaders

_Pair = tuple[jax.Array, jax.Array]


class Roles(NamedTuple):
    """What the closed branches make of each bus. These are NumPy arrays unless they are traced.

    Attributes:
        island: The first bus of its island. Reference buses come first, and then PV buses.
        node: The first bus that couplers join it to. Only that one may hold the voltage.
        unserved: Its island has neither kind of bus.
        promoted: It is the first PV bus of an island with no reference bus, so it acts as one.
    """

    island: Any
    node: Any
    unserved: Any
    promoted: Any


class PowerFlowEquations:
    """The equations of one network, with bus voltages V and bus admittance matrix Y.

    The unknowns and the residuals both come in blocks, of the lengths in `sizes`:

    | Block | Unknowns | Residuals |
    |---|---|---|
    | 1, 2 | Re V and Im V | Re and Im of the current mismatch at each bus |
    | 3 | The reactive output at PV buses | The error in their squared voltage magnitudes |
    | 4, 5 | Re and Im of the current into reference buses | Re and Im of their voltage errors |
    | 6, 7, if any | Re and Im of the current through couplers | Re and Im of the voltage across |

    Opening a branch changes no block's size, only the `Roles` of the buses. So one x suits all
    outages.
    """

    def __init__(self, buses: Buses, branches: Branches) -> None:
        self.buses = buses
        self.branches = branches
        references = len(buses.reference_voltage)
        self.sizes = [len(buses.numbers)] * 2 + [len(buses.pv_voltage)] + [references] * 2
        self.couplers = np.flatnonzero(branches.coupler)
        self.sizes += [len(self.couplers)] * 2 if len(self.couplers) else []
        self.reference = slice(0, references)
        self.pv = slice(references, references + len(buses.pv_voltage))

        # Y in coordinate form: each end of a branch adds to the diagonal and to one other entry.
        branch, side = np.nonzero(np.repeat(branches.usable[:, None], 2, axis=1))
        order = np.argsort(branches.ends[branch, side], kind="stable")
        branch, side = branch[order], side[order]
        self._branch = branch
        self._row, self._column = branches.ends[branch, side], branches.ends[branch, 1 - side]
        self._self_admittance = branches.admittance[branch, side, side]
        self._mutual_admittance = branches.admittance[branch, side, 1 - side]

    def split(self, x: jax.Array) -> list[jax.Array]:
        """The blocks of the unknowns, or of the residuals."""
        return jnp.split(x, np.cumsum(self.sizes[:-1]))

    def pad_to_buses(self, values: jax.Array, where: slice) -> jax.Array:
        """Values at some buses, with zeros at the others."""
        return jnp.pad(values, (where.start, self.sizes[0] - where.stop))

    def roles(self, in_service: Any = None) -> Roles:
        """For these statuses of the branches, or else the network's own."""
        branches, count = self.branches, self.sizes[0]
        closed = branches.in_service if in_service is None else in_service != 0
        island, node = (
            leaders(branches.ends[rows], closed[rows], count)
            for rows in (np.flatnonzero(branches.usable), self.couplers)
        )
        bus = np.arange(count)
        is_pv = (bus >= self.pv.start) & (bus < self.pv.stop)
        return Roles(
            island, node, unserved=island >= self.pv.stop, promoted=is_pv & (island == bus)
        )

    def residual(self, x: jax.Array, scale: jax.Array, in_service: jax.Array | None) -> jax.Array:
        """r(x). `in_service=None` stands for the network's own statuses."""
        re, im, reactive, source_re, source_im, *through = self.split(x)
        buses, roles = self.buses, self.roles(in_service)
        cast = partial(jnp.asarray, dtype=x.dtype)
        p = scale * cast(buses.net_load.real)
        q = scale * cast(buses.net_load.imag) - self.pad_to_buses(reactive, self.pv)
        squared = re * re + im * im
        inverse = 1 / _where(roles.unserved, cast(1), squared)
        line_re, line_im = self._network_current(re, im, in_service)
        # The current into the network, plus the load's conj(S / V), less the reference's source.
        mismatch_re = line_re + (p * re + q * im) * inverse
        mismatch_re -= self.pad_to_buses(source_re, self.reference)
        mismatch_im = line_im + (p * im - q * re) * inverse
        mismatch_im -= self.pad_to_buses(source_im, self.reference)
        across: list[jax.Array] = []
        if through:
            (extra_re, extra_im), across = self._couple((re, im), through, in_service)
            mismatch_re, mismatch_im = mismatch_re + extra_re, mismatch_im + extra_im

        # A promoted bus supplies any current in phase with its stored angle, and holds that angle.
        cos, sin = cast(np.cos(buses.stored_angle)), cast(np.sin(buses.stored_angle))
        supplied = cos * mismatch_re + sin * mismatch_im - (cos * im - sin * re)
        mismatch_re = _where(roles.promoted, mismatch_re - cos * supplied, mismatch_re)
        mismatch_im = _where(roles.promoted, mismatch_im - sin * supplied, mismatch_im)
        # A bus that follows another's voltage has no source of its own.
        follows = roles.node != np.arange(self.sizes[0])
        held, fixed = buses.reference_voltage, self.reference
        return jnp.concatenate(
            [
                # An unserved load's current would vanish as V grew, so V is held at 0 instead.
                _where(roles.unserved, re, mismatch_re),
                _where(roles.unserved, im, mismatch_im),
                _where(follows[self.pv], reactive, cast(buses.pv_voltage**2) - squared[self.pv]),
                _where(follows[fixed], source_re, re[fixed] - cast(held.real)),
                _where(follows[fixed], source_im, im[fixed] - cast(held.imag)),
                *across,
            ]
        )

    def unserved_load(self, scale: jax.Array, in_service: jax.Array | None) -> jax.Array | None:
        """|S| at each bus that is unserved, and 0 at the others; or None if none can be."""
        if _never(unserved := self.roles(in_service).unserved):
            return None
        return jnp.where(unserved, scale * jnp.asarray(np.abs(self.buses.load), scale.dtype), 0)

    def _couple(
        self, voltage: _Pair, through: list[jax.Array], in_service: jax.Array | None
    ) -> tuple[list[jax.Array], list[jax.Array]]:
        """The current from each bus into couplers, and the couplers' own residuals.

        A coupler is an ideal transformer, usually of ratio 1. If open, its current is the residual.
        """
        branches, rows = self.branches, self.couplers
        cast = partial(jnp.asarray, dtype=voltage[0].dtype)
        on = cast((branches.in_service if in_service is None else in_service)[rows])
        start, end = branches.ends[rows].T
        gain = np.exp(-1j * branches.shift[rows]) / branches.ratio[rows]

        def times(factor: np.ndarray, re: jax.Array, im: jax.Array) -> _Pair:
            a, b = cast(factor.real), cast(factor.imag)
            return a * re - b * im, a * im + b * re

        drawn, behind = times(gain.conj(), *through), times(gain, *(v[start] for v in voltage))
        currents, residuals = [], []
        for k, part in enumerate(voltage):
            currents.append(
                jnp.zeros_like(part).at[start].add(on * drawn[k]).at[end].add(-on * through[k])
            )
            residuals.append(on * (behind[k] - part[end]) + (1 - on) * through[k])
        return currents, residuals

    def _network_current(
        self, re: jax.Array, im: jax.Array, in_service: jax.Array | None
    ) -> tuple[jax.Array, jax.Array]:
        """Y V.

        Under XLA on a CPU, a gather and a scatter are faster than a dense Y, or than rows padded to
        one length, both for one vector and for a batch.
        """
        g, b, mutual_g, mutual_b = self._admittance_entries(in_service, re.dtype)
        far_re, far_im = re[self._column], im[self._column]
        return (
            self._add_by_row(g * re - b * im, mutual_g * far_re - mutual_b * far_im),
            self._add_by_row(g * im + b * re, mutual_g * far_im + mutual_b * far_re),
        )

    def _admittance_entries(self, in_service: jax.Array | None, dtype: np.dtype) -> list[jax.Array]:
        """Re and Im of Y's diagonal, then of its other entries."""
        cast = partial(jnp.asarray, dtype=dtype)
        shunt = self.buses.shunt
        if in_service is None:  # constants, so that nothing is left to do at run time
            closed = self.branches.in_service[self._branch]
            diagonal = shunt.copy()
            np.add.at(diagonal, self._row, closed * self._self_admittance)
            mutual = closed * self._mutual_admittance
            return [cast(y) for y in (diagonal.real, diagonal.imag, mutual.real, mutual.imag)]
        on = in_service[self._branch]
        return [
            self._add_by_row(cast(shunt.real), on * cast(self._self_admittance.real)),
            self._add_by_row(cast(shunt.imag), on * cast(self._self_admittance.imag)),
            on * cast(self._mutual_admittance.real),
            on * cast(self._mutual_admittance.imag),
        ]

    def _add_by_row(self, total: jax.Array, terms: jax.Array) -> jax.Array:
        return total.at[self._row].add(terms, indices_are_sorted=True, mode="promise_in_bounds")


def _never(mask: Any) -> bool:
    return isinstance(mask, np.ndarray) and not mask.any()


def _where(mask: Any, special: jax.Array, usual: jax.Array) -> jax.Array:
    """`jnp.where`, which an ordinary grid does not pay for."""
    return usual if _never(mask) else jnp.where(mask, special, usual)
