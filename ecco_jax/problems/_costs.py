"""The generators' costs: a case's `gencost`, as polynomials and the epigraphs of convex curves."""

from typing import NamedTuple

import numpy as np

from ecco_jax.problems._case import CaseTable, CaseTables

# The values of MODEL.
_PIECEWISE_LINEAR, _POLYNOMIAL = 1, 2
# The column at which a row's coefficients or points start.
_FIRST = 4
# A point of a curve may lie this far above the curve's convex hull, as a fraction of its largest
# cost. Rounding the points of a straight line to four digits can do as much.
_ROUNDING = 1e-3


class Costs(NamedTuple):
    """The cost in $/h of the outputs: each generator's real power, then each one's reactive power.

    It is a polynomial in each per-unit output, plus `scale * y` for each piecewise-linear curve.
    The epigraph variable y must lie on or above every segment of its curve.
    """

    polynomial: np.ndarray  # (degree + 1, outputs), from the constant up
    scale: np.ndarray  # of each curve: its steepest slope, so that y is about as large as an output
    # For each segment, y[curve] >= slope * output + intercept.
    curve: np.ndarray
    output: np.ndarray
    slope: np.ndarray
    intercept: np.ndarray


def read_costs(case: CaseTables, generators: np.ndarray) -> Costs:
    """The costs of these rows of the gen table. Those of other generators are not checked."""
    table = _cost_table(case)
    rows = generators
    if len(table) > len(case.gen):
        rows = np.concatenate([generators, generators + len(case.gen)])
    polynomial = np.zeros((max(2, table.values.shape[1] - _FIRST), 2 * len(generators)))
    scales: list[float] = []
    segments = [np.zeros((4, 0))]
    for output, row in enumerate(rows):
        numbers = _parameters(table, row)
        if table["MODEL"][row] == _POLYNOMIAL:
            polynomial[: len(numbers), output] = numbers[::-1] * case.base ** np.arange(
                len(numbers)
            )
            continue
        power, cost = _convex_curve(table, row, numbers).T
        slope = np.diff(cost) / np.diff(power) * case.base
        intercept = cost[:-1] - slope * power[:-1] / case.base
        if len(slope) == 1:
            polynomial[:2, output] = intercept[0], slope[0]
            continue
        # The cost at the first point is a constant, and stays out of y.
        polynomial[0, output] = cost[0]
        scale = np.abs(slope).max()
        segment = len(scales), output, slope / scale, (intercept - cost[0]) / scale
        segments.append(np.array(np.broadcast_arrays(*segment)))
        scales.append(scale)
    degree = np.flatnonzero(polynomial.any(axis=1)).max(initial=1)
    curves, outputs, slopes, intercepts = np.hstack(segments)
    return Costs(
        polynomial=polynomial[: degree + 1],
        scale=np.array(scales),
        curve=curves.astype(int),
        output=outputs.astype(int),
        slope=slopes,
        intercept=intercepts,
    )


def _cost_table(case: CaseTables) -> CaseTable:
    if case.file and case.file.cost_error:
        raise ValueError(case.file.cost_error)
    if "gencost" not in case.fields:
        raise ValueError("The case has no 'gencost', the costs of its generators.")
    table = CaseTable(case.fields, "gencost", case.file)
    table.require("NCOST")
    if len(table) not in (len(case.gen), 2 * len(case.gen)):
        raise table.error(
            f"There are {len(table)} rows in {table.name}. It needs one for each of the "
            f"{len(case.gen)} generators, or two if reactive power has a cost."
        )
    return table


def _parameters(table: CaseTable, row: int) -> np.ndarray:
    """A row's coefficients, from the highest power down, or its points as power, cost, power..."""
    model, count, where = table["MODEL"][row], table["NCOST"][row], f"in row {table.row(row)}"
    if model not in (_PIECEWISE_LINEAR, _POLYNOMIAL):
        message = f"MODEL is {model:g} {where}; it must be 1 (piecewise linear) or 2 (polynomial)."
        raise table.error(message, "MODEL", row)
    least, length = (0, count) if model == _POLYNOMIAL else (2, 2 * count)
    if not (count >= least and float(count).is_integer()):
        message = f"NCOST is {count:g} {where}; it must be a whole number, {least} or more."
        raise table.error(message, "NCOST", row)
    numbers = table.values[row, _FIRST:]
    if length > len(numbers):
        message = f"NCOST is {count:g} {where}, so {length:g} values must follow it, not "
        raise table.error(f"{message}{len(numbers)}.", "NCOST", row)
    numbers = numbers[: int(length)]
    if (bad := np.flatnonzero(~np.isfinite(numbers))).size:
        message = f"The cost has a value of {numbers[bad[0]]} {where}."
        raise ValueError(table.locate(message, [_FIRST + bad[0]], row))
    return numbers


def _convex_curve(table: CaseTable, row: int, numbers: np.ndarray) -> np.ndarray:
    """The corners of a curve's lower convex hull. That must be the curve, but for rounding."""

    def refuse(reason: str) -> ValueError:
        message = f"The cost curve in row {table.row(row)} {reason}."
        return ValueError(table.locate(message, range(_FIRST, _FIRST + len(numbers)), row))

    points = numbers.reshape(-1, 2)
    power, cost = points.T
    if (bad := np.flatnonzero(np.diff(power) <= 0)).size:
        raise refuse(f"needs rising outputs, but {power[bad[0] + 1]:g} follows {power[bad[0]]:g}")

    def slope(first: int, second: int) -> float:
        return (cost[second] - cost[first]) / (power[second] - power[first])

    hull: list[int] = []  # by Andrew's monotone chain
    for k in range(len(points)):
        while len(hull) > 1 and slope(hull[-2], hull[-1]) >= slope(hull[-1], k):
            hull.pop()
        hull.append(k)
    excess = cost - np.interp(power, power[hull], cost[hull])
    if excess[k := int(excess.argmax())] > _ROUNDING * np.abs(cost).max():
        raise refuse(
            f"is not convex: its slope falls from {slope(k - 1, k):g} to {slope(k, k + 1):g} "
            f"at an output of {power[k]:g}"
        )
    return points[hull]
