"""AC power flow as unconstrained least squares."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from ecco_jax.problems._case import (
    CaseSource,
    CaseTables,
    power_flow_buses,
    read_branches,
    read_case,
)
from ecco_jax.problems._equations import PowerFlowEquations
from ecco_jax.problems._exceeded import ExceededLimit, exceeded_limits
from ecco_jax.problems._network import (
    Outage,
    fixed_load_scale,
    traced_load_scale,
    trip,
)
from ecco_jax.problems._topology import flat_angles

# A grid is reported as feasible if no violation reaches this, in per unit. It is 100 W on the usual
# base of 100 MVA.
FEASIBLE_VIOLATION = 1e-6


class Island(NamedTuple):
    """A part of a grid that no closed branch joins to the rest."""

    buses: tuple[int, ...]  # their numbers, in the case's order
    reference: int | None  # the bus that balances it, or None if it is unserved
    load: complex  # MW + j MVAr


class PowerGrid:
    """A power-flow problem. Build one with `power_grid`.

    Methods compute in the dtype of `x`. Their `load_scale` (a scalar) and `in_service` (one
    value per row of the case's branch table, 1 for in and 0 for out) replace the grid's own.
    Both may be traced, batched and differentiated in the methods that return JAX arrays.
    """

    def __init__(self, case: CaseTables, equations: PowerFlowEquations, load_scale: float) -> None:
        self._case = case
        self._equations = equations
        self._load_scale = load_scale
        self._case_order = np.argsort(equations.buses.rows)

    def __repr__(self) -> str:
        return (
            f"<PowerGrid: {len(self.bus_numbers)} buses, {self.in_service.sum()} branches in "
            f"service, {sum(self._equations.sizes)} variables, load_scale={self._load_scale:g}>"
        )

    @property
    def bus_numbers(self) -> np.ndarray:
        """The case's numbers for the buses in service, in its order. Labels per-bus results."""
        return self._equations.buses.numbers[self._case_order]

    @property
    def in_service(self) -> np.ndarray:
        """For each row of the case's branch table, whether it is in service."""
        return self._equations.branches.in_service.copy()

    def flat_start(self, dtype: DTypeLike = float) -> jax.Array:
        """Each voltage at its set point, or else 1, at the nearest reference bus's angle.

        The phase shifts of the transformers on the way are taken off that angle.
        """
        buses, is_reference = self._equations.buses, self._equations.roles().promoted
        is_reference[self._equations.reference] = True
        voltage = np.exp(
            1j * flat_angles(self._equations.branches, is_reference, buses.stored_angle)
        )
        voltage[self._equations.reference] = buses.reference_voltage
        voltage[self._equations.pv] *= buses.pv_voltage
        sources = np.zeros(sum(self._equations.sizes[2:]))
        return jnp.asarray(np.concatenate([voltage.real, voltage.imag, sources]), dtype)

    def stored_start(self, dtype: DTypeLike = float) -> jax.Array:
        """The case's VM and VA, with set points where a generator holds the voltage.

        The reactive outputs and the reference currents are those that best balance these voltages.
        """
        equations = self._equations
        buses, branches = equations.buses, equations.branches
        size = np.where(equations.roles().unserved, 1, buses.stored_magnitude)
        size[equations.reference] = np.abs(buses.reference_voltage)
        size[equations.pv] = buses.pv_voltage
        if (bad := np.flatnonzero(~(np.isfinite(size) & (size > 0)))).size:
            raise ValueError(
                f"The stored voltage VM at bus {buses.numbers[bad[0]]} is {size[bad[0]]:g}, "
                "but it must be positive and finite. Use a flat start."
            )
        voltage = size * np.exp(1j * buses.stored_angle)
        current = buses.shunt * voltage + np.conj(self._load_scale * buses.net_load / voltage)
        ends = branches.ends[branches.in_service]
        admittance = branches.admittance[branches.in_service]
        np.add.at(current, ends, np.einsum("kij,kj->ki", admittance, voltage[ends]))
        reactive = (voltage * current.conj()).imag[equations.pv]
        source = current[equations.reference]
        through = np.zeros(2 * len(equations.couplers))
        blocks = [voltage.real, voltage.imag, reactive, source.real, source.imag, through]
        return jnp.asarray(np.concatenate(blocks), dtype)

    def objective(
        self, x: ArrayLike, load_scale: ArrayLike | None = None, in_service: ArrayLike | None = None
    ) -> jax.Array:
        """½‖r‖², plus half the square of each unserved load. It is zero only at a feasible flow."""
        inputs = self._inputs(x, load_scale, in_service)
        value = 0.5 * jnp.sum(self._equations.residual(*inputs) ** 2)
        unserved = self._equations.unserved_load(*inputs[1:])
        return value if unserved is None else value + 0.5 * jnp.sum(unserved**2)

    def residual(
        self, x: ArrayLike, load_scale: ArrayLike | None = None, in_service: ArrayLike | None = None
    ) -> jax.Array:
        """The vector r of current mismatches and voltage errors, as long as `x`.

        It is zero where the served buses are solved, and the unserved ones have no voltage.
        """
        return self._equations.residual(*self._inputs(x, load_scale, in_service))

    def voltages(self, x: ArrayLike) -> jax.Array:
        """The complex voltage at each of `bus_numbers`, in per unit."""
        re, im, *_ = self._equations.split(self._unknowns(x))
        return jax.lax.complex(re, im)[self._case_order]

    def violations(
        self, x: ArrayLike, load_scale: ArrayLike | None = None, in_service: ArrayLike | None = None
    ) -> jax.Array:
        """The norm of the residuals and any unserved load, at each of `bus_numbers`.

        Half their squares sum to f.
        """
        equations, inputs = self._equations, self._inputs(x, load_scale, in_service)
        blocks = equations.split(equations.residual(*inputs))
        re, im, pv, reference_re, reference_im, *across = (block**2 for block in blocks)
        errors = equations.pad_to_buses(pv, equations.pv)
        errors += equations.pad_to_buses(reference_re + reference_im, equations.reference)
        for block in across:
            errors = errors.at[equations.branches.ends[equations.couplers, 0]].add(block)
        if (unserved := equations.unserved_load(*inputs[1:])) is not None:
            errors += unserved**2
        return jnp.sqrt(re + im + errors)[self._case_order]

    def feasible(
        self,
        x: ArrayLike,
        load_scale: ArrayLike | None = None,
        in_service: ArrayLike | None = None,
        *,
        tolerance: ArrayLike = FEASIBLE_VIOLATION,
    ) -> jax.Array:
        """Whether every bus is served, and balances in both current and power to `tolerance`."""
        unserved = self._equations.roles(self._inputs(x, load_scale, in_service)[2]).unserved
        return ~jnp.any(unserved) & jnp.all(self._imbalances(x, load_scale, in_service) < tolerance)

    def worst_buses(
        self,
        x: ArrayLike,
        load_scale: ArrayLike | None = None,
        in_service: ArrayLike | None = None,
        *,
        count: int = 5,
    ) -> list[tuple[int, float]]:
        """`(bus number, violation)` for the `count` largest violations, largest (or NaN) first."""
        if count < 0:
            raise ValueError(f"count must not be negative, got {count}.")
        violations = np.asarray(self.violations(x, load_scale, in_service))
        worst = np.argsort(violations)[::-1][:count]
        return list(zip(self.bus_numbers[worst].tolist(), violations[worst].tolist(), strict=True))

    def single_outages(self) -> np.ndarray:
        """A batch of `in_service` vectors, in which row k also has branch k out."""
        return self.in_service & ~np.eye(len(self.in_service), dtype=bool)

    def splits(self, in_service: ArrayLike | None = None) -> np.ndarray:
        """Whether some bus has no path to a reference bus. Takes one vector or a batch."""
        status = self.in_service if in_service is None else np.asarray(in_service)
        self._check_status(status.shape[-1:])
        cut_off = [
            self._equations.roles(status[index]).island.max() >= self._equations.reference.stop
            for index in np.ndindex(status.shape[:-1])
        ]
        return np.array(cut_off, bool).reshape(status.shape[:-1])[()]

    def islands(
        self, load_scale: ArrayLike | None = None, in_service: ArrayLike | None = None
    ) -> list[Island]:
        """The separate parts of the grid, as `(buses, reference, load)`, the unserved ones last."""
        scale, status = self._on_host(load_scale, in_service)
        buses, roles = self._equations.buses, self._equations.roles(status)
        order = self._case_order[np.argsort(roles.island[self._case_order], kind="stable")]
        firsts, starts = np.unique(roles.island[order], return_index=True)
        return [
            Island(
                buses=tuple(buses.numbers[members].tolist()),
                reference=None if roles.unserved[first] else int(buses.numbers[first]),
                load=complex(scale * self._case.base * buses.load[members].sum()),
            )
            for first, members in zip(firsts, np.split(order, starts[1:]), strict=True)
        ]

    def unserved(
        self, load_scale: ArrayLike | None = None, in_service: ArrayLike | None = None
    ) -> dict[int, complex]:
        """The load, as MW + j MVAr, at each bus that has no path to a reference or PV bus."""
        scale, status = self._on_host(load_scale, in_service)
        cut_off = self._equations.roles(status).unserved[self._case_order]
        load = scale * self._case.base * self._equations.buses.load[self._case_order]
        return dict(zip(self.bus_numbers[cut_off].tolist(), load[cut_off].tolist(), strict=True))

    def exceeded_limits(
        self, x: ArrayLike, load_scale: ArrayLike | None = None, in_service: ArrayLike | None = None
    ) -> list[ExceededLimit]:
        """The case's limits that x is past, as `(name, row, buses, value, excess)`.

        A power flow enforces none. Generators on one bus are judged by their totals.
        """
        unknowns = np.asarray(self._unknowns(x), float)
        return exceeded_limits(
            self._case, self._equations, unknowns, *self._on_host(load_scale, in_service)
        )

    def _imbalances(self, x: ArrayLike, *inputs: ArrayLike | None) -> jax.Array:
        """`violations`, as power where that is the larger."""
        return self.violations(x, *inputs) * jnp.maximum(jnp.abs(self.voltages(x)), 1)

    def _on_host(
        self, load_scale: ArrayLike | None, in_service: ArrayLike | None
    ) -> tuple[float, np.ndarray]:
        status = self.in_service if in_service is None else np.asarray(in_service)
        self._check_status(status.shape)
        scale = self._load_scale if load_scale is None else load_scale
        return fixed_load_scale(scale, "feasible or violations"), status

    def _unknowns(self, x: ArrayLike) -> jax.Array:
        x = jnp.asarray(x)
        size = sum(self._equations.sizes)
        if x.shape != (size,) or not jnp.issubdtype(x.dtype, jnp.floating):
            raise ValueError(
                f"x must be {size} real floats, like flat_start(); got {x.dtype} {x.shape}."
            )
        return x

    def _check_status(self, shape: tuple[int, ...]) -> None:
        if shape != self.in_service.shape:
            raise ValueError(
                f"in_service needs one value for each of the {len(self.in_service)} rows of "
                f"case['branch'], got shape {shape}."
            )

    def _inputs(
        self, x: ArrayLike, load_scale: ArrayLike | None, in_service: ArrayLike | None
    ) -> tuple[jax.Array, jax.Array, jax.Array | None]:
        x = self._unknowns(x)
        scale = traced_load_scale(load_scale, self._load_scale, x.dtype)
        if in_service is None:
            return x, scale, None
        status = jnp.asarray(in_service, x.dtype)
        self._check_status(status.shape)
        return x, scale, status


def power_grid(
    case: CaseSource, load_scale: float = 1.0, outages: Iterable[Outage] = ()
) -> PowerGrid:
    """The power flow of a case, as an objective whose minimum is 0 if the case is feasible.

    Args:
        case: The path of a MATPOWER `.m` file, which is read and never run; a PYPOWER case dict,
            which is left unchanged; or the name of a case that PYPOWER ships.
        load_scale: Multiplies every load and every scheduled generator output.
        outages: Branches to take out of service. Each is a row of `case["branch"]`, counted
            from 0, or a pair of bus numbers.

    >>> power_grid("case118", load_scale=1.5, outages=[(8, 5)])
    <PowerGrid: 118 buses, 185 branches in service, 291 variables, load_scale=1.5>
    """
    scale = fixed_load_scale(load_scale, "the objective: grid.objective(x, load_scale)")
    tables = read_case(case)
    buses = power_flow_buses(tables)
    branches = trip(read_branches(tables, buses.rows), outages)
    return PowerGrid(tables, PowerFlowEquations(buses, branches), scale)
