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
    read_branches,
    read_case,
    running_generators,
)
from ecco_jax.problems._costs import read_costs
from ecco_jax.problems._limits import (
    AT_LIMIT,
    BindingLimit,
    InService,
    OperatingLimits,
    check_limits,
    limits_within,
    read_limits,
    warn_of_omissions,
)
from ecco_jax.problems._network import (
    Outage,
    fixed_load_scale,
    traced_load_scale,
    trip,
)
from ecco_jax.problems._polar import PolarNetwork, take
from ecco_jax.problems._topology import flat_angles, leaders

_Variables = Mapping[str, ArrayLike]


class _Unpacked(NamedTuple):
    """The entries of x. `coupler` is None if the grid has no couplers."""

    angle: jax.Array
    magnitude: jax.Array
    real: jax.Array
    reactive: jax.Array
    cost: jax.Array
    coupler: jax.Array | None = None


class OptimalPowerFlow:
    """An optimal power flow problem. Build one with `optimal_power_flow`.

    `x` is a dict like `start()`, and methods compute in its dtype. Their `load_scale` replaces the
    problem's own, and may be traced, batched and differentiated.
    """

    def __init__(self, case: CaseTables, load_scale: float, outages: Iterable[Outage]) -> None:
        self._case = case
        self._load_scale = load_scale
        buses = np.flatnonzero(case.bus["BUS_TYPE"] != ISOLATED)
        generators, generator_bus = running_generators(case, buses)
        if not generators.size:
            raise case.gen.error("The case has no generator in service.")
        branches = trip(read_branches(case, buses), outages)
        self._rows = InService(buses, generators, np.flatnonzero(branches.in_service))

        self._network = PolarNetwork(case, buses, generator_bus, branches)
        self._costs = read_costs(case, generators)
        check_limits(case, self._rows)
        self._limits = read_limits(case, self._rows)
        is_reference = case.bus["BUS_TYPE"][buses] == REFERENCE
        # An island with no reference bus measures its angles from its first bus.
        island = leaders(branches.ends, branches.in_service, len(buses))
        is_reference[np.setdiff1d(island, island[is_reference])] = True
        self._is_reference = is_reference
        self._flat_angle = flat_angles(branches, is_reference, np.deg2rad(case.bus["VA"][buses]))

    def __repr__(self) -> str:
        buses, generators, branches = map(len, self._rows)
        return (
            f"<OptimalPowerFlow: {buses} buses, {generators} generators and "
            f"{branches} branches in service, load_scale={self._load_scale:g}>"
        )

    @property
    def bus_numbers(self) -> np.ndarray:
        """The case's numbers for the buses in service, in its order. Labels per-bus results."""
        return self._case.bus["BUS_I"][self._rows.buses].astype(np.int64)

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
                **self._coupler_flows(none),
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
            **self._coupler_flows(0.0),
        }
        return {name: jnp.asarray(values, dtype) for name, values in x.items()}

    def objective(self, x: _Variables, load_scale: ArrayLike | None = None) -> jax.Array:
        """The cost in $/h. It takes `load_scale` only because the constraints share its `args`."""
        _, _, real, reactive, cost, _ = self._unpack(x)
        cast = partial(jnp.asarray, dtype=real.dtype)
        output = jnp.concatenate([real, reactive])
        total = cast(self._costs.polynomial[-1])
        for coefficient in self._costs.polynomial[-2::-1]:
            total = total * output + cast(coefficient)
        return total.sum() + (cast(self._costs.scale) * cost).sum()

    def equalities(
        self, x: _Variables, load_scale: ArrayLike | None = None
    ) -> dict[str, jax.Array]:
        """Generation less load and outflow at each of `bus_numbers`, in per unit. It must be 0.

        So must the differences of voltage across any couplers.
        """
        angle, magnitude, real, reactive, _, coupler = self._unpack(x)
        scale = traced_load_scale(load_scale, self._load_scale, angle.dtype)
        surplus = self._network.surplus(angle, magnitude, coupler, (real, reactive), scale)
        rows = {"real_balance": surplus[0], "reactive_balance": surplus[1]}
        if coupler is not None:
            rows["coupler"] = self._network.across_couplers(angle, magnitude)
        return rows

    def inequalities(
        self, x: _Variables, load_scale: ArrayLike | None = None
    ) -> dict[str, jax.Array]:
        """The margin to each limit of a branch, and above each segment of a cost curve.

        That of a flow S is (rating² - |S|²) / (2 rating), which is smooth, and near the limit is
        the spare capacity in per unit.
        """
        angle, magnitude, real, reactive, cost, coupler = self._unpack(x)
        cast = partial(jnp.asarray, dtype=angle.dtype)
        margins = {}
        rated = np.flatnonzero(np.isfinite(self._limits.rating))
        rating = self._limits.rating[rated]
        flows = self._network.flows(angle, magnitude, coupler)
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
        _, _, real, reactive, *_ = self._unpack(x)
        output = self._case.base * jax.lax.complex(real, reactive)
        return jnp.zeros(len(self._case.gen), output.dtype).at[self._rows.generators].set(output)

    def prices(self, multipliers: Any) -> jax.Array:
        """The cost of more load at each of `bus_numbers`, in $/MWh, from `sol.multipliers`."""
        if not hasattr(multipliers, "equalities"):
            raise TypeError(f"prices takes sol.multipliers, got {type(multipliers).__name__}.")
        return multipliers.equalities["real_balance"] / self._case.base

    def binding_limits(self, x: _Variables) -> list[BindingLimit]:
        """The limits that x reaches or passes, as `(name, row, buses, value)`, by name and row.

        A voltage or an output whose two limits are equal is left out.
        """
        v, limits = self._unpack(x), self._limits
        flows = self._network.flows(v.angle, v.magnitude, v.coupler)

        def unless_fixed(values: jax.Array, sides: np.ndarray) -> np.ndarray:
            return np.where(sides[0] < sides[1], values, np.nan)

        values = OperatingLimits(
            magnitude=unless_fixed(v.magnitude, limits.magnitude),
            real=unless_fixed(v.real, limits.real),
            reactive=unless_fixed(v.reactive, limits.reactive),
            angle=np.asarray(self._network.angle_differences(v.angle)),
            rating=np.max([np.hypot(p, q) for p, q in flows], axis=0),
        )
        found = limits_within(AT_LIMIT, self._case, self._rows, limits, values)
        return [limit for limit, _ in found]

    def _coupler_flows(self, value: float) -> dict[str, np.ndarray]:
        """The entry of x for the real and reactive power through couplers, if there are any."""
        count = len(self._network.couplers)
        return {"coupler": np.full((2, count), value)} if count else {}

    def _unpack(self, x: _Variables) -> _Unpacked:
        expected = {name: bound.shape for name, bound in self.bounds[0].items()}
        shapes = {k: jnp.shape(v) for k, v in x.items()} if isinstance(x, Mapping) else None
        if shapes != expected:
            got = type(x).__name__ if shapes is None else shapes
            raise ValueError(f"x must be a dict like start(), of shapes {expected}; got {got}.")
        dtype = jnp.result_type(*x.values())
        if not jnp.issubdtype(dtype, jnp.floating):
            raise ValueError(f"x must hold real floats, like start(); got {dtype}.")
        return _Unpacked(**{name: jnp.asarray(x[name], dtype) for name in expected})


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
    warn_of_omissions(tables, problem._rows.generators)
    return problem
