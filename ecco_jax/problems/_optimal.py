"""AC optimal power flow, as an objective with constraints and bounds."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from ecco_jax.problems._case import (
    ISOLATED,
    REFERENCE,
    CaseSource,
    CaseTables,
    bus_rows,
    read_branches,
    read_case,
)
from ecco_jax.problems._costs import read_costs
from ecco_jax.problems._limits import read_limits, warn_of_omissions
from ecco_jax.problems._network import (
    Outage,
    fixed_load_scale,
    nearest_reference,
    traced_load_scale,
    trip,
)
from ecco_jax.problems._polar import PolarNetwork, take

# An interior-point method stops a little short of its limits, so one binds if it is this near, in
# per unit or radians. It is 10 kW on the usual base of 100 MVA.
_BINDING_GAP = 1e-4

_Variables = Mapping[str, ArrayLike]


class BindingLimit(NamedTuple):
    """A limit that a solution reaches."""

    name: str  # MATPOWER's name for its column, such as "VMAX"
    row: int  # of the case's bus, gen or branch table, from 0
    buses: tuple[int, ...]  # the number of its bus, or the two of its branch
    value: float  # in the case's units: per unit, MW, MVAr, MVA or degrees


class OptimalPowerFlow:
    """An optimal power flow problem. Build one with `optimal_power_flow`.

    `x` is a dict like `start()`, and methods compute in its dtype. Their `load_scale` replaces the
    problem's own, and may be traced, batched and differentiated.
    """

    def __init__(self, case: CaseTables, load_scale: float, outages: Iterable[Outage]) -> None:
        self._case = case
        self._load_scale = load_scale
        # The rows of each table that are in service.
        self._buses = np.flatnonzero(case.bus["BUS_TYPE"] != ISOLATED)
        at_bus = bus_rows(case.bus, case.gen, "GEN_BUS")
        running = (case.gen["GEN_STATUS"] > 0) & np.isin(at_bus, self._buses)
        if not running.any():
            raise case.gen.error("The case has no generator in service.")
        self._generators = np.flatnonzero(running)
        branches = trip(read_branches(case, self._buses), outages)
        self._branches = np.flatnonzero(branches.in_service)

        generator_bus = np.searchsorted(self._buses, at_bus[running])
        self._network = PolarNetwork(case, self._buses, generator_bus, branches)
        self._costs = read_costs(case, self._generators)
        self._limits = read_limits(case, self._buses, self._generators, self._branches)
        is_reference = case.bus["BUS_TYPE"][self._buses] == REFERENCE
        # An island with no reference bus measures its angles from its first bus.
        while (nearest := nearest_reference(self._network.ends.T, is_reference)).min() < 0:
            is_reference[nearest.argmin()] = True
        self._is_reference = is_reference
        self._flat_angle = np.deg2rad(case.bus["VA"][self._buses][nearest])

    def __repr__(self) -> str:
        return (
            f"<OptimalPowerFlow: {len(self._buses)} buses, {len(self._generators)} generators and "
            f"{len(self._branches)} branches in service, load_scale={self._load_scale:g}>"
        )

    @property
    def bus_numbers(self) -> np.ndarray:
        """The case's numbers for the buses in service, in its order. Labels per-bus results."""
        return self._case.bus["BUS_I"][self._buses].astype(np.int64)

    @property
    def generator_buses(self) -> np.ndarray:
        """The bus number in each row of the case's gen table. Labels `dispatch`."""
        return self._case.gen["GEN_BUS"].astype(np.int64)

    @property
    def bounds(self) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """The lower and upper bounds on x. They are equal for the angle of a reference bus."""
        lower, upper = (
            {
                "angle": np.where(self._is_reference, self._flat_angle, none),
                "magnitude": self._limits.magnitude[side].copy(),
                "real": self._limits.real[side].copy(),
                "reactive": self._limits.reactive[side].copy(),
                "cost": np.full(len(self._costs.scale), none),
            }
            for side, none in enumerate([-np.inf, np.inf])
        )
        return lower, upper

    def start(self, dtype: DTypeLike = float) -> dict[str, jax.Array]:
        """A flat start, within the bounds, with each output midway between its limits."""
        costs, limits = self._costs, self._limits
        real, reactive = _middle(limits.real), _middle(limits.reactive)
        output = np.concatenate([real, reactive])[costs.output]
        cost = np.full(len(costs.scale), -np.inf)
        np.maximum.at(cost, costs.curve, costs.slope * output + costs.intercept)
        x = {
            "angle": self._flat_angle,
            "magnitude": np.clip(1, *limits.magnitude),
            "real": real,
            "reactive": reactive,
            "cost": cost,
        }
        return {name: jnp.asarray(values, dtype) for name, values in x.items()}

    def objective(self, x: _Variables, load_scale: ArrayLike | None = None) -> jax.Array:
        """The cost in $/h. It takes `load_scale` only because the constraints share its `args`."""
        *_, real, reactive, cost = self._unpack(x)
        cast = partial(jnp.asarray, dtype=real.dtype)
        output = jnp.concatenate([real, reactive])
        total = cast(self._costs.polynomial[-1])
        for coefficient in self._costs.polynomial[-2::-1]:
            total = total * output + cast(coefficient)
        return total.sum() + (cast(self._costs.scale) * cost).sum()

    def equalities(
        self, x: _Variables, load_scale: ArrayLike | None = None
    ) -> dict[str, jax.Array]:
        """Generation less load and outflow at each of `bus_numbers`, in per unit. It must be 0."""
        angle, magnitude, real, reactive, _ = self._unpack(x)
        scale = traced_load_scale(load_scale, self._load_scale, angle.dtype)
        surplus = self._network.surplus(angle, magnitude, (real, reactive), scale)
        return {"real_balance": surplus[0], "reactive_balance": surplus[1]}

    def inequalities(
        self, x: _Variables, load_scale: ArrayLike | None = None
    ) -> dict[str, jax.Array]:
        """The margin to each limit of a branch, and above each segment of a cost curve.

        That of a flow S is (rating² - |S|²) / (2 rating), which is smooth, and near the limit is
        the spare capacity in per unit.
        """
        angle, magnitude, real, reactive, cost = self._unpack(x)
        cast = partial(jnp.asarray, dtype=angle.dtype)
        margins = {}
        rated = np.flatnonzero(np.isfinite(self._limits.rating))
        rating = self._limits.rating[rated]
        flows = self._network.flows(angle, magnitude)
        for name, (p, q) in zip(["flow_from", "flow_to"], flows, strict=True):
            margins[name] = cast(rating / 2) - cast(0.5 / rating) * take(p**2 + q**2, rated)
        difference = self._network.angle_differences(angle)
        sides = zip(["angle_min", "angle_max"], [1, -1], self._limits.angle, strict=True)
        for name, sign, limit in sides:
            limited = np.flatnonzero(np.isfinite(limit))
            margins[name] = sign * (take(difference, limited) - cast(limit[limited]))
        costs = self._costs
        output = take(jnp.concatenate([real, reactive]), costs.output)
        line = cast(costs.slope) * output + cast(costs.intercept)
        return margins | {"cost_segment": take(cost, costs.curve) - line}

    def voltages(self, x: _Variables) -> jax.Array:
        """The complex voltage at each of `bus_numbers`, in per unit."""
        angle, magnitude, *_ = self._unpack(x)
        return jax.lax.complex(magnitude * jnp.cos(angle), magnitude * jnp.sin(angle))

    def dispatch(self, x: _Variables) -> jax.Array:
        """MW + j MVAr for each row of the case's gen table, and 0 for those out of service."""
        *_, real, reactive, _ = self._unpack(x)
        output = self._case.base * jax.lax.complex(real, reactive)
        return jnp.zeros(len(self._case.gen), output.dtype).at[self._generators].set(output)

    def prices(self, multipliers: Any) -> jax.Array:
        """The cost of more load at each of `bus_numbers`, in $/MWh, from `sol.multipliers`."""
        if not hasattr(multipliers, "equalities"):
            raise TypeError(f"prices takes sol.multipliers, got {type(multipliers).__name__}.")
        return multipliers.equalities["real_balance"] / self._case.base

    def binding_limits(self, x: _Variables) -> list[BindingLimit]:
        """The limits that x reaches or passes, as `(name, row, buses, value)`, by name and row.

        A voltage or an output whose two limits are equal is left out.
        """
        angle, magnitude, real, reactive, _ = self._unpack(x)
        case, limits = self._case, self._limits
        flow = np.max([np.hypot(p, q) for p, q in self._network.flows(angle, magnitude)], axis=0)
        difference = np.asarray(self._network.angle_differences(angle))
        branch = case.branch, self._branches, ["F_BUS", "T_BUS"]
        generator = case.gen, self._generators, ["GEN_BUS"]
        bus = case.bus, self._buses, ["BUS_I"]
        gaps = [
            ("RATE_A", branch, limits.rating - flow),
            ("ANGMIN", branch, difference - limits.angle[0]),
            ("ANGMAX", branch, limits.angle[1] - difference),
        ]
        for prefix, place, value, (lower, upper) in [
            ("V", bus, magnitude, limits.magnitude),
            ("P", generator, real, limits.real),
            ("Q", generator, reactive, limits.reactive),
        ]:
            free = np.where(lower < upper, value, np.nan)
            gaps += [(f"{prefix}MIN", place, free - lower), (f"{prefix}MAX", place, upper - free)]
        return [
            BindingLimit(name, row, tuple(int(table[k][row]) for k in at), float(table[name][row]))
            for name, (table, rows, at), gap in gaps
            for row in rows[gap <= _BINDING_GAP].tolist()
        ]

    def _unpack(self, x: _Variables) -> list[jax.Array]:
        """The angles, magnitudes, real and reactive outputs, and epigraph variables."""
        expected = {name: bound.shape for name, bound in self.bounds[0].items()}
        shapes = {k: jnp.shape(v) for k, v in x.items()} if isinstance(x, Mapping) else None
        if shapes != expected:
            got = type(x).__name__ if shapes is None else shapes
            raise ValueError(f"x must be a dict like start(), of shapes {expected}; got {got}.")
        dtype = jnp.result_type(*x.values())
        if not jnp.issubdtype(dtype, jnp.floating):
            raise ValueError(f"x must hold real floats, like start(); got {dtype}.")
        return [jnp.asarray(x[name], dtype) for name in expected]


def _middle(limits: np.ndarray) -> np.ndarray:
    """The middle of each interval, or its point nearest to 0 if it has no end."""
    return np.clip(np.where(np.isfinite(limits).all(axis=0), limits, 0).mean(axis=0), *limits)


def optimal_power_flow(
    case: CaseSource, load_scale: float = 1.0, outages: Iterable[Outage] = ()
) -> OptimalPowerFlow:
    """The cheapest generation that carries a case's load within its limits.

    Solve it with `minimize(p.objective, p.start(), equalities=p.equalities,
    inequalities=p.inequalities, bounds=p.bounds)`.

    Args:
        case: As for `power_grid`. It must have `gencost`.
        load_scale: Multiplies every real and reactive load.
        outages: Branches to take out of service, as for `power_grid`.

    >>> optimal_power_flow("case30", load_scale=0.9, outages=[(6, 8)])
    <OptimalPowerFlow: 30 buses, 6 generators and 40 branches in service, load_scale=0.9>
    """
    scale = fixed_load_scale(load_scale, "minimize, as args=(load_scale,)")
    tables = read_case(case)
    problem = OptimalPowerFlow(tables, scale, outages)
    warn_of_omissions(tables, problem._generators)
    return problem
