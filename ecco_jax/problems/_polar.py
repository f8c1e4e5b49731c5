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
        self._shift = np.deg2rad(case.branch["SHIFT"][on])
        self._charging = case.branch["BR_B"][on] / 2
        self._load = np.array([case.bus["PD"], case.bus["QD"]])[:, buses] / case.base
        self._shunt = np.array([case.bus["GS"], -case.bus["BS"]])[:, buses] / case.base

    def angle_differences(self, angle: jax.Array) -> jax.Array:
        """The angle at each branch's from end, less that at its to end."""
        return take(angle, self.ends[0]) - take(angle, self.ends[1])

    def flows(self, angle: jax.Array, magnitude: jax.Array) -> list[tuple[jax.Array, jax.Array]]:
        """The real and reactive power into each branch: at its from end, then at its to end.

        Behind the transformer, the series admittance y joins voltages u and v that are d apart in
        angle, and takes conj(y) (u² - uv cos d - j uv sin d) at u. The real part of that bracket is
        computed as u (u - v) + 2uv sin²(d/2), so that large admittances multiply only small terms.
        """
        cast = partial(jnp.asarray, dtype=angle.dtype)
        g, b, charging = cast(self._series.real), cast(self._series.imag), cast(self._charging)
        u = take(magnitude, self.ends[0]) * cast(1 / self._ratio)
        v = take(magnitude, self.ends[1])
        half = (self.angle_differences(angle) - cast(self._shift)) / 2
        sine, cosine = jnp.sin(half), jnp.cos(half)
        common = 2 * u * v * sine

        def into(
            near: jax.Array, drop: jax.Array, across: jax.Array
        ) -> tuple[jax.Array, jax.Array]:
            along = near * drop + common * sine
            return g * along - b * across, -b * along - g * across - charging * near**2

        return [into(u, u - v, common * cosine), into(v, v - u, -common * cosine)]

    def surplus(
        self,
        angle: jax.Array,
        magnitude: jax.Array,
        outputs: tuple[jax.Array, jax.Array],
        load_scale: jax.Array,
    ) -> list[jax.Array]:
        """The real and the reactive power that is generated at each bus and is not used."""
        cast = partial(jnp.asarray, dtype=angle.dtype)
        at_from, at_to = self.flows(angle, magnitude)
        bus = np.concatenate([self.generator_bus, *self.ends])
        return [
            (-load_scale * cast(self._load[k]) - cast(self._shunt[k]) * magnitude**2)
            .at[bus]
            .add(jnp.concatenate([outputs[k], -at_from[k], -at_to[k]]), mode="promise_in_bounds")
            for k in range(2)
        ]
