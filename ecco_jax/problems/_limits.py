"""The operating limits of a case, by MATPOWER's conventions, and warnings of those left out."""

import warnings
from typing import NamedTuple

import numpy as np

from ecco_jax.problems._case import CaseTable, CaseTables
from ecco_jax.problems._matpower import location

# MATPOWER takes a rating of this many MVA or more, or an angle of this many degrees, as no limit.
_NO_RATING, _NO_ANGLE = 1e10, 360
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


def read_limits(
    case: CaseTables, buses: np.ndarray, generators: np.ndarray, branches: np.ndarray
) -> OperatingLimits:
    """The limits in these rows of the three tables. Other rows are not checked."""
    case.bus.require("VMIN")
    case.gen.require("PMIN")
    _refuse(case.bus, buses, "VMAX", ~(case.bus["VMAX"] > 0), "positive")
    rating = case.branch["RATE_A"]
    _refuse(case.branch, branches, "RATE_A", ~(rating >= 0), "positive, or 0 for no limit")
    rating = np.where((rating == 0) | (rating >= _NO_RATING), np.inf, rating)
    angle = _interval(case.branch, branches, "ANGMIN", "ANGMAX")
    # One zero is a limit, and two are none.
    limited = angle.any(axis=0) & (angle * [[-1], [1]] < _NO_ANGLE)
    return OperatingLimits(
        magnitude=np.maximum(_interval(case.bus, buses, "VMIN", "VMAX"), 0),
        real=_interval(case.gen, generators, "PMIN", "PMAX") / case.base,
        reactive=_interval(case.gen, generators, "QMIN", "QMAX") / case.base,
        angle=np.where(limited, np.deg2rad(angle), [[-np.inf], [np.inf]]),
        rating=rating[branches] / case.base,
    )


def _refuse(table: CaseTable, rows: np.ndarray, column: str, wrong: np.ndarray, need: str) -> None:
    if (bad := rows[wrong[rows]]).size:
        message = f"{column} is {table[column][bad[0]]:g} in row {table.row(bad[0])}"
        raise table.error(f"{message}; it must be {need}.", column, bad[0])


def _interval(table: CaseTable, rows: np.ndarray, lower: str, upper: str) -> np.ndarray:
    low, high = table[lower], table[upper]
    _refuse(table, rows, lower, ~(low < np.inf), "a number, or -Inf for no limit")
    _refuse(table, rows, upper, ~(high > -np.inf), "a number, or Inf for no limit")
    if (bad := rows[(low > high)[rows]]).size:
        row = bad[0]
        message = (
            f"{lower} ({low[row]:g}) is above {upper} ({high[row]:g}) in row {table.row(row)}."
        )
        raise ValueError(table.locate(message, [lower, upper], row))
    return np.array([low[rows], high[rows]])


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
