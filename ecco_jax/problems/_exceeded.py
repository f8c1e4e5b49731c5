"""The operating limits that a power flow exceeds, since it does not enforce them."""

from typing import NamedTuple

import numpy as np

from ecco_jax.problems._case import CaseTables, running_generators
from ecco_jax.problems._equations import PowerFlowEquations
from ecco_jax.problems._limits import (
    AT_LIMIT,
    InService,
    OperatingLimits,
    limits_within,
    read_limits,
)


class ExceededLimit(NamedTuple):
    """A `BindingLimit`, and how far a power flow is past it, in the same units."""

    name: str
    row: int
    buses: tuple[int, ...]
    value: float
    excess: float


def exceeded_limits(
    case: CaseTables,
    equations: PowerFlowEquations,
    x: np.ndarray,
    scale: float,
    in_service: np.ndarray,
) -> list[ExceededLimit]:
    """Those of the buses that are served, and of their generators and branches."""
    buses, branches, roles = equations.buses, equations.branches, equations.roles(in_service)
    re, im, _, _, _, *through = np.split(x, np.cumsum(equations.sizes[:-1]))
    voltage = np.where(roles.unserved, np.nan, re + 1j * im)
    at_ends = voltage[branches.ends]
    current = np.einsum("kij,kj->ki", branches.admittance, at_ends)
    if through:
        gain = np.exp(1j * branches.shift) / branches.ratio
        ends = np.stack([gain, -np.ones_like(gain)], axis=1)[equations.couplers]
        current[equations.couplers] += ends * (through[0] + 1j * through[1])[:, None]
    closed = np.flatnonzero(branches.usable & (in_service != 0))
    at_ends, flow = at_ends[closed], (at_ends * current.conj())[closed]

    generation = scale * buses.load + np.abs(voltage) ** 2 * buses.shunt.conj()
    np.add.at(generation, branches.ends[closed], flow)
    generators, at_bus = running_generators(case, buses.rows)
    rows = InService(buses.rows, generators, closed)
    limits = read_limits(case, rows)

    # A power flow does not say how the generators of one node share its output. So each is given
    # the totals of the node, for both the output and the limits.
    node = roles.node[at_bus]

    def totals(values: np.ndarray, nodes: np.ndarray = node) -> np.ndarray:
        return np.bincount(nodes, values, len(voltage))[node]

    limits = limits._replace(
        real=np.array([totals(side) for side in limits.real]),
        reactive=np.array([totals(side) for side in limits.reactive]),
    )
    values = OperatingLimits(
        magnitude=np.abs(voltage),
        real=totals(generation.real, roles.node),
        reactive=totals(generation.imag, roles.node),
        angle=np.angle(at_ends[:, 0] * at_ends[:, 1].conj()),
        rating=np.abs(flow).max(axis=1),
    )
    found = limits_within(-AT_LIMIT, case, rows, limits, values)
    return [ExceededLimit(*limit, excess) for limit, excess in found]
