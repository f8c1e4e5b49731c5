"""AC power flow as unconstrained least squares."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from ecco_jax.problems._case import CaseSource, power_flow_buses, read_branches, read_case
from ecco_jax.problems._equations import PowerFlowEquations
from ecco_jax.problems._network import (
    Outage,
    fixed_load_scale,
    nearest_reference,
    traced_load_scale,
    trip,
)

# A grid is reported as feasible if no violation reaches this, in per unit. It is 100 W on the usual
# base of 100 MVA.
FEASIBLE_VIOLATION = 1e-6


class PowerGrid:
    """A power-flow problem. Build one with `power_grid`.

    Methods compute in the dtype of `x`. Their `load_scale` (a scalar) and `in_service` (one
    value per row of the case's branch table, 1 for in and 0 for out) replace the grid's own.
    Both may be traced, batched and differentiated, except in `worst_buses` and `splits`.
    """

    def __init__(self, equations: PowerFlowEquations, load_scale: float) -> None:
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
        """Each voltage at its set point, or else 1, at the nearest reference bus's angle."""
        buses = self._equations.buses
        nearest = self._nearest_reference(self.in_service)
        voltage = np.exp(1j * np.angle(buses.reference_voltage))[np.maximum(nearest, 0)]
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
        size = buses.stored_magnitude.copy()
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
        blocks = [voltage.real, voltage.imag, reactive, source.real, source.imag]
        return jnp.asarray(np.concatenate(blocks), dtype)

    def objective(
        self, x: ArrayLike, load_scale: ArrayLike | None = None, in_service: ArrayLike | None = None
    ) -> jax.Array:
        """½‖r‖², which is zero exactly where the power flow is solved."""
        return 0.5 * jnp.sum(self.residual(x, load_scale, in_service) ** 2)

    def residual(
        self, x: ArrayLike, load_scale: ArrayLike | None = None, in_service: ArrayLike | None = None
    ) -> jax.Array:
        """The vector r of current mismatches and voltage errors, as long as `x`."""
        return self._equations.residual(*self._inputs(x, load_scale, in_service))

    def voltages(self, x: ArrayLike) -> jax.Array:
        """The complex voltage at each of `bus_numbers`, in per unit."""
        re, im, *_ = self._equations.split(self._unknowns(x))
        return jax.lax.complex(re, im)[self._case_order]

    def violations(
        self, x: ArrayLike, load_scale: ArrayLike | None = None, in_service: ArrayLike | None = None
    ) -> jax.Array:
        """The norm of the residuals at each of `bus_numbers`; half their squares sum to f."""
        equations = self._equations
        blocks = equations.split(self.residual(x, load_scale, in_service))
        re, im, pv, reference_re, reference_im = (block**2 for block in blocks)
        errors = equations.pad_to_buses(pv, equations.pv)
        errors += equations.pad_to_buses(reference_re + reference_im, equations.reference)
        return jnp.sqrt(re + im + errors)[self._case_order]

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
            self._nearest_reference(status[index]).min() < 0
            for index in np.ndindex(status.shape[:-1])
        ]
        return np.array(cut_off, bool).reshape(status.shape[:-1])[()]

    def _nearest_reference(self, in_service: np.ndarray) -> np.ndarray:
        buses, branches = self._equations.buses, self._equations.branches
        is_reference = np.arange(len(buses.numbers)) < len(buses.reference_voltage)
        return nearest_reference(branches.ends[branches.usable & (in_service != 0)], is_reference)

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
    return PowerGrid(PowerFlowEquations(buses, branches), scale)
