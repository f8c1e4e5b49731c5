"""The power-flow residuals and half their squared norm, in real arithmetic."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from ecco_jax.problems._admittance import admittance
from ecco_jax.problems._case import Branches, Buses

# Five blocks, of the same sizes in the unknowns and in the residuals.
#   unknowns:  Re V, Im V, reactive output at PV buses, Re and Im of the reference currents
#   residuals: Re and Im of the current mismatch, PV voltage error, Re and Im of the reference's
Blocks = list[jax.Array]


class Flow:
    """The equations of one network. `in_service=None` stands for the network's own statuses."""

    def __init__(self, buses: Buses, branches: Branches) -> None:
        self.buses, self.branches = buses, branches
        self.admittance = admittance(buses, branches)
        references = len(buses.reference_voltage)
        self.sizes = [len(buses.numbers)] * 2 + [len(buses.pv_voltage)] + [references] * 2
        self.reference = slice(0, references)
        self.pv = slice(references, references + len(buses.pv_voltage))

    def split(self, x: jax.Array) -> Blocks:
        return jnp.split(x, np.cumsum(self.sizes[:-1]))

    def spread(self, values: jax.Array, where: slice) -> jax.Array:
        """Values at some buses, with zeros at the others."""
        return jnp.pad(values, (where.start, self.sizes[0] - where.stop))

    def residual(self, x: jax.Array, scale: jax.Array, in_service: jax.Array | None) -> Blocks:
        unknowns = self.split(x)
        on = self.branches.in_service if in_service is None else in_service
        re, im = self.admittance.times((unknowns[0], unknowns[1]), on)
        local = self._local(unknowns, scale)
        return [local[0] + re, local[1] + im, *local[2:]]

    def gradient(
        self, x: jax.Array, scale: jax.Array, in_service: jax.Array | None, residual: Blocks
    ) -> jax.Array:
        """Jᵀr, in which Yᴴ is applied by gathers where autodiff would scatter."""
        (local,) = jax.vjp(lambda u: self._local(u, scale), self.split(x))[1](residual)
        on = self.branches.in_service if in_service is None else in_service
        re, im = self.admittance.adjoint().times((residual[0], residual[1]), on)
        return jnp.concatenate([local[0] + re, local[1] + im, *local[2:]])

    def _local(self, unknowns: Blocks, scale: jax.Array) -> Blocks:
        """The residuals without Y V, which couple no two buses."""
        re, im, reactive, source_re, source_im = unknowns
        buses, cast = self.buses, partial(jnp.asarray, dtype=re.dtype)
        p = scale * cast(buses.net_load.real)
        q = scale * cast(buses.net_load.imag) - self.spread(reactive, self.pv)
        squared = re * re + im * im
        inverse = 1 / squared
        return [
            (p * re + q * im) * inverse - self.spread(source_re, self.reference),
            (p * im - q * re) * inverse - self.spread(source_im, self.reference),
            cast(buses.pv_voltage**2) - squared[self.pv],
            re[self.reference] - cast(buses.reference_voltage.real),
            im[self.reference] - cast(buses.reference_voltage.imag),
        ]


def _half_square(residual: Blocks) -> jax.Array:
    return 0.5 * jnp.sum(jnp.concatenate(residual) ** 2)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def objective(
    flow: Flow, x: jax.Array, scale: jax.Array, in_service: jax.Array | None
) -> jax.Array:
    """½‖r‖²."""
    return _half_square(flow.residual(x, scale, in_service))


@partial(objective.defjvp, symbolic_zeros=True)
def _objective_jvp(flow: Flow, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    x, scale, in_service = primals
    residual = flow.residual(x, scale, in_service)
    value = _half_square(residual)
    dx, d_scale, d_in_service = (None if isinstance(t, SymbolicZero) else t for t in tangents)
    terms = []
    if dx is not None:
        terms.append(jnp.sum(flow.gradient(x, scale, in_service, residual) * dx))
    if d_scale is not None:
        of_scale = lambda s: _half_square(flow.residual(x, s, in_service))  # noqa: E731
        terms.append(jax.jvp(of_scale, (scale,), (d_scale,))[1])
    if d_in_service is not None:
        of_status = lambda s: _half_square(flow.residual(x, scale, s))  # noqa: E731
        terms.append(jax.jvp(of_status, (in_service,), (d_in_service,))[1])
    return value, sum(terms[1:], terms[0]) if terms else jnp.zeros_like(value)
