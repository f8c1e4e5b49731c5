"""The power that flows in an AC network, in polar coordinates."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from ecco_jax.problems._case import Branches, CaseTables


def take(values: jax.Array, index: np.ndarray) -> jax.Array:
    """`values[..., index]`, without a check of the indices, or any gather if they are in order."""
    if np.array_equal(index, np.arange(values.shape[-1])):
        return values
    return values.at[..., index].get(mode="promise_in_bounds")


class PolarNetwork:
    """The buses, generators and branches in service, in the case's order and in per unit."""

    def __init__(
        self, case: CaseTables, buses: np.ndarray, generator_bus: np.ndarray, branches: Branches
    ) -> None:
        on = branches.in_service
        self.ends = branches.ends[on].T
        self.generator_bus = generator_bus
        self._series = branches.series[on]
        self._ratio = branches.ratio[on]
        self._shift = branches.shift[on]
        self.couplers = np.flatnonzero(branches.coupler[on])
        self._charging = case.branch["BR_B"][on] / 2
        self._load = np.array([case.bus["PD"], case.bus["QD"]])[:, buses] / case.base
        self._shunt = np.array([case.bus["GS"], -case.bus["BS"]])[:, buses] / case.base

    def angle_differences(self, angle: jax.Array) -> jax.Array:
        """The angle at each branch's from end, less that at its to end."""
        return take(angle, self.ends[0]) - take(angle, self.ends[1])

    def across_couplers(self, angle: jax.Array, magnitude: jax.Array) -> jax.Array:
        """The difference of voltage across each coupler, in angle and in magnitude."""
        u, v, half = self._behind_transformers(angle, magnitude)
        return take(jnp.stack([2 * jnp.sin(half), u - v]), self.couplers)

    def _behind_transformers(self, angle: jax.Array, magnitude: jax.Array) -> list[jax.Array]:
        """The magnitudes u and v at the ends of each series element, and half the angle between."""
        cast = partial(jnp.asarray, dtype=angle.dtype)
        u = take(magnitude, self.ends[0]) * cast(1 / self._ratio)
        v = take(magnitude, self.ends[1])
        return [u, v, (self.angle_differences(angle) - cast(self._shift)) / 2]

    def flows(
        self, angle: jax.Array, magnitude: jax.Array, coupler: jax.Array | None
    ) -> list[tuple[jax.Array, jax.Array]]:
        """The real and reactive power into each branch: at its from end, then at its to end.

        Behind the transformer, the series admittance y joins voltages u and v that are d apart in
        angle, and takes conj(y) (u² - uv cos d - j uv sin d) at u. The real part of that bracket is
        computed as u (u - v) + 2uv sin²(d/2), so that large admittances multiply only small terms.
        The real and reactive power through each `coupler` are given instead.
        """
        cast = partial(jnp.asarray, dtype=angle.dtype)
        g, b, charging = cast(self._series.real), cast(self._series.imag), cast(self._charging)
        u, v, half = self._behind_transformers(angle, magnitude)
        sine, cosine = jnp.sin(half), jnp.cos(half)
        common = 2 * u * v * sine

        def into(
            near: jax.Array, drop: jax.Array, across: jax.Array
        ) -> tuple[jax.Array, jax.Array]:
            along = near * drop + common * sine
            return g * along - b * across, -b * along - g * across - charging * near**2

        flows = [into(u, u - v, common * cosine), into(v, v - u, -common * cosine)]
        if coupler is None:
            return flows
        rows = self.couplers
        return [
            (p.at[rows].add(sign * coupler[0]), q.at[rows].add(sign * coupler[1]))
            for sign, (p, q) in zip([1, -1], flows, strict=True)
        ]

    def surplus(
        self,
        angle: jax.Array,
        magnitude: jax.Array,
        coupler: jax.Array | None,
        outputs: tuple[jax.Array, jax.Array],
        load_scale: jax.Array,
    ) -> list[jax.Array]:
        """The real and the reactive power that is generated at each bus and is not used."""
        cast = partial(jnp.asarray, dtype=angle.dtype)
        at_from, at_to = self.flows(angle, magnitude, coupler)
        bus = np.concatenate([self.generator_bus, *self.ends])
        return [
            (-load_scale * cast(self._load[k]) - cast(self._shunt[k]) * magnitude**2)
            .at[bus]
            .add(jnp.concatenate([outputs[k], -at_from[k], -at_to[k]]), mode="promise_in_bounds")
            for k in range(2)
        ]
