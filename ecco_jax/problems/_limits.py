"""The operating limits of a case, by MATPOWER's conventions, and warnings of those left out."""

import warnings
from typing import NamedTuple

import numpy as np

from ecco_jax.problems._case import CaseTable, CaseTables
from ecco_jax.problems._matpower import location

# MATPOWER takes a rating of this many MVA or more, or an angle of this many degrees, as no limit.
_NO_RATING, _NO_ANGLE = 1e10, 360
# A solution is at a limit if it is this near, in per unit or radians, since an interior-point
# method stops a little short. It is 10 kW on the usual base of 100 MVA.
AT_LIMIT = 1e-4
# The fields with which a case extends MATPOWER's problem.
_EXTENSIONS = {
    "A": "linear constraints",
    "N": "costs",
    "user_constraints": "nonlinear constraints",
    "userfcn": "callbacks",
}


class OperatingLimits(NamedTuple):
    """Lower and upper limits, of shape (2, count), in per unit and radians. Inf is no limit."""

    magnitude: np.ndarray  # of each bus's voltage
    real: np.ndarray  # of each generator's output
    reactive: np.ndarray
    angle: np.ndarray  # of each branch: at its from end, less that at its to end
    rating: np.ndarray  # (count,): the most apparent power at either end of each branch


class InService(NamedTuple):
    """The rows of each table that a problem has, in its own order."""

    buses: np.ndarray
    generators: np.ndarray
    branches: np.ndarray


class BindingLimit(NamedTuple):
    """A limit that a solution reaches."""

    name: str  # MATPOWER's name for its column, such as "VMAX"
    row: int  # of the case's bus, gen or branch table, from 0
    buses: tuple[int, ...]  # the number of its bus, or the two of its branch
    value: float  # in the case's units: per unit, MW, MVAr, MVA or degrees


def check_limits(case: CaseTables, rows: InService) -> None:
    """Refuse limits that are missing or damaged. Other rows are not checked."""
    case.bus.require("VMIN")
    case.gen.require("PMIN")
    _refuse(case.bus, rows.buses, "VMAX", ~(case.bus["VMAX"] > 0), "positive")
    negative = ~(case.branch["RATE_A"] >= 0)
    _refuse(case.branch, rows.branches, "RATE_A", negative, "positive, or 0 for no limit")
    _check_interval(case.branch, rows.branches, "ANGMIN", "ANGMAX")
    _check_interval(case.bus, rows.buses, "VMIN", "VMAX")
    _check_interval(case.gen, rows.generators, "PMIN", "PMAX")
    _check_interval(case.gen, rows.generators, "QMIN", "QMAX")


def read_limits(case: CaseTables, rows: InService) -> OperatingLimits:
    """The limits in these rows. One that is missing is no limit."""

    def interval(table: CaseTable, rows: np.ndarray, name: str) -> np.ndarray:
        sides = table.get(f"{name}MIN", -np.inf), table.get(f"{name}MAX", np.inf)
        return np.array(sides)[:, rows]

    rating = case.branch["RATE_A"][rows.branches]
    angle = interval(case.branch, rows.branches, "ANG")
    # One zero is a limit, and two are none.
    limited = angle.any(axis=0) & (angle * [[-1], [1]] < _NO_ANGLE)
    low, high = interval(case.bus, rows.buses, "V")
    return OperatingLimits(
        magnitude=np.array([np.maximum(low, 0), np.where(high > 0, high, np.inf)]),
        real=interval(case.gen, rows.generators, "P") / case.base,
        reactive=interval(case.gen, rows.generators, "Q") / case.base,
        angle=np.where(limited, np.deg2rad(angle), [[-np.inf], [np.inf]]),
        rating=np.where((rating > 0) & (rating < _NO_RATING), rating / case.base, np.inf),
    )


def limits_within(
    margin: float,
    case: CaseTables,
    rows: InService,
    limits: OperatingLimits,
    values: OperatingLimits,
) -> list[tuple[BindingLimit, float]]:
    """The limits whose gap from `values` is at most `margin`, in per unit or radians.

    `values` has one number for each limited thing, or NaN to leave it out. Each limit comes with
    how far it is exceeded, in the case's units. They are sorted by name and row.
    """
    branch = case.branch, rows.branches, ["F_BUS", "T_BUS"]
    generator = case.gen, rows.generators, ["GEN_BUS"]
    gaps = [("RATE_A", branch, case.base, limits.rating - values.rating)]
    for prefix, place, unit, value, (lower, upper) in [
        ("ANG", branch, np.rad2deg(1), values.angle, limits.angle),
        ("V", (case.bus, rows.buses, ["BUS_I"]), 1, values.magnitude, limits.magnitude),
        ("P", generator, case.base, values.real, limits.real),
        ("Q", generator, case.base, values.reactive, limits.reactive),
    ]:
        gaps += [
            (f"{prefix}MIN", place, unit, value - lower),
            (f"{prefix}MAX", place, unit, upper - value),
        ]
    found = []
    for name, (table, own, ends), unit, gap in gaps:
        for k in sorted(np.flatnonzero(gap <= margin), key=lambda k: own[k]):
            row = int(own[k])
            buses = tuple(int(table[end][row]) for end in ends)
            limit = BindingLimit(name, row, buses, float(table[name][row]))
            found.append((limit, float(-unit * gap[k])))
    return found


def _refuse(table: CaseTable, rows: np.ndarray, column: str, wrong: np.ndarray, need: str) -> None:
    if (bad := rows[wrong[rows]]).size:
        message = f"{column} is {table[column][bad[0]]:g} in row {table.row(bad[0])}"
        raise table.error(f"{message}; it must be {need}.", column, bad[0])


def _check_interval(table: CaseTable, rows: np.ndarray, lower: str, upper: str) -> None:
    low, high = table[lower], table[upper]
    _refuse(table, rows, lower, ~(low < np.inf), "a number, or -Inf for no limit")
    _refuse(table, rows, upper, ~(high > -np.inf), "a number, or Inf for no limit")
    if (bad := rows[(low > high)[rows]]).size:
        row = bad[0]
        message = (
            f"{lower} ({low[row]:g}) is above {upper} ({high[row]:g}) in row {table.row(row)}."
        )
        raise ValueError(table.locate(message, [lower, upper], row))


def warn_of_omissions(case: CaseTables, generators: np.ndarray) -> None:
    """Warn of each thing in the case that MATPOWER would add to the problem."""
    gen, file = case.gen, case.file
    messages = []
    # PGLib has generators that look like these, and its baseline leaves their power factor free.
    loads = (gen["PMIN"] < 0) & (gen["PMAX"] == 0) & ((gen["QMIN"] == 0) != (gen["QMAX"] == 0))
    for found, column, what in [
        (loads, "PMIN", "The constant power factor of dispatchable loads"),
        (_has_capability_curve(gen), "PC2", "The capability curve of generators"),
    ]:
        if (rows := generators[found[generators]]).size:
            where = f"{len(rows)} here, the first in row {gen.row(rows[0])}"
            message = f"{what} is not modelled ({where}), so only QMIN and QMAX limit them."
            messages.append(gen.locate(message, [column], rows[0]))
    for field, what in _EXTENSIONS.items():
        message = f"The case's own {what}, in its field {field}, are not modelled."
        if file and field in file.starts:
            messages.append(f"{location(file.path, file.starts[field])}: {message}")
        elif case.fields.get(field) is not None and np.size(case.fields[field]):
            messages.append(message)
    for message in messages:
        warnings.warn(message, stacklevel=3)  # the caller of optimal_power_flow


def _has_capability_curve(gen: CaseTable) -> np.ndarray:
    """Whether the lines through the reactive limits at PC1 and PC2 cut inside QMIN or QMAX."""
    with np.errstate(all="ignore"):  # most generators have no curve, and limits may be infinite
        along = (np.array([gen["PMIN"], gen["PMAX"]]) - gen["PC1"]) / (gen["PC2"] - gen["PC1"])
        low = gen["QC1MIN"] + along * (gen["QC2MIN"] - gen["QC1MIN"])
        high = gen["QC1MAX"] + along * (gen["QC2MAX"] - gen["QC1MAX"])
    return (gen["PC1"] != gen["PC2"]) & ((low > gen["QMIN"]) | (high < gen["QMAX"])).any(axis=0)
