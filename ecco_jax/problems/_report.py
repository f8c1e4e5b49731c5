"""What the command line says about a grid's answer: labelled rows, and the columns of its CSV."""

import itertools
from typing import Any

import jax
import numpy as np

from ecco_jax.problems._grid import FEASIBLE_VIOLATION, PowerGrid
from ecco_jax.problems._optimal import BindingLimit, OptimalPowerFlow

# The most places that one row names. It keeps the row to a line or so.
_MAX_NAMED = 4
# The unit of a limit, by the first letter of its name.
_UNITS = {"R": "MVA", "A": "deg", "V": "p.u.", "P": "MW", "Q": "MVAr"}

Rows = list[tuple[str, str]]


def flow_rows(grid: PowerGrid, x: jax.Array) -> Rows:
    """The range of the voltages, and the buses that a power flow leaves out of balance."""
    worst = grid.worst_buses(x)
    _, largest = worst[0]
    if largest < FEASIBLE_VIOLATION:
        summary = f"feasible (largest violation {largest:.1e} p.u.)"
    else:
        summary = "violations left at bus " + ", ".join(f"{bus} ({v:.3g})" for bus, v in worst)
    return [_voltage_row(grid.voltages(x)), ("grid", summary)]


def optimal_rows(problem: OptimalPowerFlow, sol: Any, infeasible: bool) -> Rows:
    """The cost, prices and binding limits; or, if `infeasible`, what is in conflict."""
    limits = _limit_lines(problem.binding_limits(sol.x))
    if infeasible:
        return _labelled("conflict", _imbalance_lines(problem, sol.x) + limits)
    rows = [("cost", f"{sol.fun:.2f} $/h" + ("" if sol.success else ", not at an optimum"))]
    if sol.success:
        prices = problem.prices(sol.multipliers)
        rows.append(("prices", f"{prices.min():.2f} to {prices.max():.2f} $/MWh"))
    return [
        *rows,
        _voltage_row(problem.voltages(sol.x)),
        ("grid", f"largest violation {sol.violation:.1e} p.u."),
        *_labelled("binding", limits or ["no limit"]),
    ]


def flow_columns(grid: PowerGrid, x: jax.Array) -> dict[str, Any]:
    """A value for each bus in service."""
    return _bus_columns(grid, x) | {"violation_pu": grid.violations(x)}


def optimal_columns(problem: OptimalPowerFlow, sol: Any) -> dict[str, Any]:
    """Those of a power flow, and then each bus's generation, and its price if there is one."""
    generation = dict.fromkeys(problem.bus_numbers.tolist(), 0j)
    for bus, output in zip(problem.generator_buses, problem.dispatch(sol.x).tolist(), strict=True):
        if bus in generation:
            generation[bus] += output
    total = np.array(list(generation.values()))
    return _bus_columns(problem, sol.x) | {
        "violation_pu": np.linalg.norm(list(problem.equalities(sol.x).values()), axis=0),
        "generation_mw": total.real,
        "generation_mvar": total.imag,
        "price_per_mwh": np.where(sol.success, problem.prices(sol.multipliers), np.nan),
    }


def _bus_columns(grid: PowerGrid | OptimalPowerFlow, x: Any) -> dict[str, Any]:
    voltages = np.asarray(grid.voltages(x))
    return {
        "bus": grid.bus_numbers,
        "voltage_pu": np.abs(voltages),
        "angle_deg": np.angle(voltages, deg=True),
    }


def _voltage_row(voltages: jax.Array) -> tuple[str, str]:
    size = np.abs(voltages)
    return "voltages", f"{size.min():.4f} to {size.max():.4f} p.u."


def _labelled(label: str, lines: list[str]) -> Rows:
    return [("" if k else label, line) for k, line in enumerate(lines)]


def _first_few(places: list[str]) -> str:
    more = len(places) - _MAX_NAMED
    return ", ".join(places[:_MAX_NAMED]) + (f" and {more} more" if more > 0 else "")


def _limit_lines(limits: list[BindingLimit]) -> list[str]:
    lines = []
    for name, found in itertools.groupby(limits, key=lambda limit: limit.name):
        group = list(found)
        places = [f"{'-'.join(map(str, k.buses))} ({k.value:g} {_UNITS[name[0]]})" for k in group]
        where = "at bus" if len(group[0].buses) == 1 else "on branch"
        lines.append(f"{name} {where} {_first_few(places)}")
    return lines


def _imbalance_lines(problem: OptimalPowerFlow, x: Any) -> list[str]:
    """The buses that lack power, or have too much, with the worst first."""
    lines = []
    numbers, base = problem.bus_numbers, problem._case.base
    for unit, surplus in zip(["MW", "MVAr"], problem.equalities(x).values(), strict=True):
        for word, sign in ("short", -1), ("over", 1):
            size = sign * np.asarray(surplus)
            worst = np.argsort(-size, kind="stable")[: (size >= FEASIBLE_VIOLATION).sum()]
            if places := [f"{numbers[k]} ({base * size[k]:.3g})" for k in worst]:
                total = f"{base * size[worst].sum():.4g} {unit}"
                lines.append(f"{total} {word}, at bus {_first_few(places)}")
    return lines
