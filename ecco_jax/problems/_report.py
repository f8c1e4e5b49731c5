"""What the command line says about a grid's answer: labelled rows, and the columns of its CSV."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ecco_jax.problems._exceeded import ExceededLimit
from ecco_jax.problems._grid import FEASIBLE_VIOLATION, PowerGrid
from ecco_jax.problems._limits import BindingLimit
from ecco_jax.problems._optimal import OptimalPowerFlow

# The most places that one row names. It keeps the row to a line or so.
_MAX_NAMED = 4
# The row of violations names as many buses as `worst_buses` does.
_MAX_WORST = 5
_NOT_ENFORCED = "not enforced on voltage, real and reactive output, flow or angle"
# The unit of a limit, by the first letter of its name.
_UNITS = {"R": "MVA", "A": "deg", "V": "p.u.", "P": "MW", "Q": "MVAr"}

Rows = list[tuple[str, str]]


def flow_rows(grid: PowerGrid, x: jax.Array) -> Rows:
    """The range of the voltages, what is unserved or out of balance, and the limits exceeded."""
    unserved = grid.unserved()
    served = ~np.isin(grid.bus_numbers, list(unserved))
    numbers, sizes = grid.bus_numbers[served], np.asarray(grid._imbalances(x))[served]
    if sizes.max() < FEASIBLE_VIOLATION:
        verdict = "not all served; the rest is balanced" if unserved else "feasible"
        summary = f"{verdict} (largest violation {sizes.max():.1e} p.u.)"
    else:
        worst = np.argsort(sizes)[::-1][:_MAX_WORST]
        summary = "violations left at bus " + ", ".join(
            f"{numbers[k]} ({sizes[k]:.3g})" for k in worst
        )
    rows = [_voltage_row(grid.voltages(x)[served]), ("grid", summary)]
    if unserved:
        total, by_load = sum(unserved.values()), sorted(unserved, key=lambda k: -abs(unserved[k]))
        places = _first_few([f"{bus} ({unserved[bus].real:g} MW)" for bus in by_load])
        cut_off = f"{total.real:g} MW and {total.imag:g} MVAr, cut off at bus {places}"
        rows.append(("unserved", cut_off))
    if len(references := [str(k.reference) for k in grid.islands() if k.reference is not None]) > 1:
        rows.append(("islands", f"{len(references)}, balanced by bus {_first_few(references)}"))
    exceeded = sorted(grid.exceeded_limits(x), key=lambda limit: (limit.name, -limit.excess))
    heading = f"{_NOT_ENFORCED}; {'these are' if exceeded else 'none is'} exceeded"
    return rows + _labelled("limits", [heading, *_limit_lines(exceeded)])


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
        "violation_pu": np.hypot(*_balances(problem, sol.x)),
        "generation_mw": total.real,
        "generation_mvar": total.imag,
        "price_per_mwh": np.where(sol.success, problem.prices(sol.multipliers), np.nan),
    }


def _balances(problem: OptimalPowerFlow, x: Any) -> tuple[jax.Array, jax.Array]:
    rows = problem.equalities(x)
    return rows["real_balance"], rows["reactive_balance"]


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


def _place(limit: BindingLimit | ExceededLimit) -> str:
    past = f", by {limit.excess:.3g}" if isinstance(limit, ExceededLimit) else ""
    return f"{'-'.join(map(str, limit.buses))} ({limit.value:g} {_UNITS[limit.name[0]]}{past})"


def _limit_lines(limits: Sequence[BindingLimit | ExceededLimit]) -> list[str]:
    lines = []
    for name, found in itertools.groupby(limits, key=lambda limit: limit.name):
        group = list(found)
        places = [_place(limit) for limit in group]
        where = "at bus" if len(group[0].buses) == 1 else "on branch"
        lines.append(f"{name} {where} {_first_few(places)}")
    return lines


def _imbalance_lines(problem: OptimalPowerFlow, x: Any) -> list[str]:
    """The buses that lack power, or have too much, with the worst first."""
    lines = []
    numbers, base = problem.bus_numbers, problem._case.base
    for unit, surplus in zip(["MW", "MVAr"], _balances(problem, x), strict=True):
        for word, sign in ("short", -1), ("over", 1):
            size = sign * np.asarray(surplus)
            worst = np.argsort(-size, kind="stable")[: (size >= FEASIBLE_VIOLATION).sum()]
            if places := [f"{numbers[k]} ({base * size[k]:.3g})" for k in worst]:
                total = f"{base * size[worst].sum():.4g} {unit}"
                lines.append(f"{total} {word}, at bus {_first_few(places)}")
    return lines
