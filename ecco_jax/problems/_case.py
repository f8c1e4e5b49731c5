"""Load and check a case, and convert it to per unit, in NumPy."""

import importlib
import os
import pkgutil
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ecco_jax.problems._equipment import warn_of_equipment
from ecco_jax.problems._matpower import CaseFile, location, read_file
from ecco_jax.problems._mfile.vocabulary import INDEX_FUNCTIONS

# The values of BUS_TYPE. A PQ bus has a fixed load, a PV bus has a fixed real power and voltage
# magnitude, and a reference (slack) bus has a fixed complex voltage.
_PQ, _PV, REFERENCE, ISOLATED = range(1, 5)

# The position of each named column in its table.
_COLUMNS = {name: k - 1 for names in INDEX_FUNCTIONS.values() for name, k in names.items()}
# The columns of each table that must be present and finite, in order.
_REQUIRED = {
    "bus": ["BUS_I", "BUS_TYPE", "PD", "QD", "GS", "BS", "VA"],
    "gen": ["GEN_BUS", "PG", "QG", "VG", "GEN_STATUS"],
    "branch": ["F_BUS", "T_BUS", "BR_R", "BR_X", "BR_B", "TAP", "SHIFT", "BR_STATUS"],
}

# A branch with at most this impedance, in per unit, is a *coupler*, and is taken to have none. It
# would drop a millionth of the voltage at 1,000 MVA, and its admittance would swamp all others.
_COUPLER_IMPEDANCE = 1e-7

CaseSource = str | os.PathLike[str] | Mapping[str, Any]


class CaseTable:
    """The columns of one table, by name, and how a message points at one of its rows."""

    def __init__(self, case: Mapping[str, Any], key: str, file: CaseFile | None) -> None:
        self._key = key
        self._file = file
        self.name = f"the {key} table" if file else f"case[{key!r}]"
        self.values = _numbers(case, key)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, column: str) -> np.ndarray:
        """A column, or zeros if the table stops short of it."""
        return self.get(column, 0.0)

    def get(self, column: str, default: float) -> np.ndarray:
        """A column, or this value in each row if the table stops short of it."""
        k = _COLUMNS[column]
        return self.values[:, k] if k < self.values.shape[1] else np.full(len(self), default)

    def require(self, column: str) -> None:
        """Check that this is a table, and reaches as far as `column`."""
        width = _COLUMNS[column] + 1
        if self.values.size == 0:
            self.values = np.zeros((0, width))
        if self.values.ndim != 2 or self.values.shape[1] < width:
            raise self.error(
                f"{self.name} must be a table with at least {width} columns, "
                f"got shape {self.values.shape}."
            )

    def row(self, index: int) -> str:
        """A row's number as its user counts: from 1 in MATLAB, and from 0 in Python."""
        return f"{index + 1 if self._file else index} of {self.name}"

    def locate(self, message: str, columns: Sequence[str | int] = (), row: int = 0) -> str:
        """A message with the line that last set any of these numbers, or else the table's line."""
        if self._file is None:
            return message
        line = self._file.starts[self._key]
        if columns:
            indices = [_COLUMNS[k] if isinstance(k, str) else k for k in columns]
            line = self._file.lines[self._key][row].take(indices, mode="clip").max()
        return f"{location(self._file.path, line)}: {message}"

    def error(self, message: str, column: str | None = None, row: int = 0) -> ValueError:
        """An error about one number, or the whole table, with its line if it came from a file."""
        return ValueError(self.locate(message, [column] if column else [], row))


class CaseTables(NamedTuple):
    """A case whose tables have passed the checks that every problem needs."""

    base: float  # in MVA
    bus: CaseTable
    gen: CaseTable
    branch: CaseTable
    fields: Mapping[str, Any]  # the whole case, unchecked
    file: CaseFile | None


class Buses(NamedTuple):
    """The buses in service, in per unit, sorted: reference buses, then PV, then PQ."""

    numbers: np.ndarray
    rows: np.ndarray  # in the case's bus table
    load: np.ndarray  # complex
    net_load: np.ndarray  # complex; without the reactive output at PV buses, which is unknown
    shunt: np.ndarray  # complex admittance
    reference_voltage: np.ndarray  # complex, one per reference bus
    pv_voltage: np.ndarray  # magnitude, one per PV bus
    stored_magnitude: np.ndarray  # the case's VM, unchecked
    stored_angle: np.ndarray  # the case's VA, in radians


class Branches(NamedTuple):
    """Every row of the case's branch table."""

    numbers: np.ndarray  # (m, 2): the case's from and to bus
    ends: np.ndarray  # (m, 2): their positions among the buses in service, or -1
    admittance: np.ndarray  # (m, 2, 2): the currents into the two ends per volt at each
    series: np.ndarray  # the complex admittance of the series element, or 0 for a coupler
    ratio: np.ndarray  # of the transformer at the from end
    shift: np.ndarray  # likewise, in radians: with no current, the to end lags by this
    usable: np.ndarray  # whether it can be in service
    coupler: np.ndarray  # whether it is usable, and has no impedance
    in_service: np.ndarray


def is_path(case: object) -> bool:
    """Whether `case` names a file. No name of a PYPOWER case has a dot or a slash."""
    return isinstance(case, os.PathLike) or (isinstance(case, str) and bool({*case} & {*"./\\"}))


def read_case(case: CaseSource) -> CaseTables:
    """Load and check a case, which may be a name or a file."""
    file = None
    if isinstance(case, str | os.PathLike) and is_path(case):
        file = read_file(case)
        case = file.case
    elif isinstance(case, str):
        case = _load_pypower_case(case)
    if not isinstance(case, Mapping):
        raise TypeError(
            "case must be a PYPOWER case dict or a name like 'case118', or the path of a MATPOWER "
            f"file; got {type(case).__name__}."
        )
    if missing := [key for key in ("baseMVA", *_REQUIRED) if key not in case]:
        raise ValueError(f"The case has no {' and no '.join(map(repr, missing))}.")
    base = _numbers(case, "baseMVA")
    if base.size != 1 or not 0 < base.item() < np.inf:
        raise ValueError(f"case['baseMVA'] must be a positive number, got {case['baseMVA']!r}.")
    bus, gen, branch = (_required_table(case, key, file) for key in _REQUIRED)
    _check_buses(bus)
    warn_of_equipment(case, file)
    return CaseTables(base.item(), bus, gen, branch, case, file)


def _load_pypower_case(name: str) -> Mapping[str, Any]:
    try:
        import pypower
    except ImportError as error:
        raise ImportError(
            f"Loading {name!r} by name needs PYPOWER: `pip install pypower`, or pass a case dict."
        ) from error
    modules = {module.name for module in pkgutil.iter_modules(pypower.__path__)}
    names = sorted(m for m in modules if m.startswith("case") and m[4:5].isdigit())
    if name not in names:
        raise ValueError(
            f"PYPOWER has no case {name!r}. It has {', '.join(names)}. "
            "The name of a MATPOWER file ends in .m."
        )
    return getattr(importlib.import_module(f"pypower.{name}"), name)()


def _numbers(case: Mapping[str, Any], key: str) -> np.ndarray:
    try:
        return np.array(case[key], dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"case[{key!r}] is not an array of numbers: {error}") from error


def _required_table(case: Mapping[str, Any], key: str, file: CaseFile | None) -> CaseTable:
    table = CaseTable(case, key, file)
    table.require(_REQUIRED[key][-1])
    for name in _REQUIRED[key]:
        if (bad := np.flatnonzero(~np.isfinite(table[name]))).size:
            message = f"{name} is {table[name][bad[0]]} in row {table.row(bad[0])}."
            raise table.error(message, name, bad[0])
    return table


def _check_buses(bus: CaseTable) -> None:
    numbers, kinds = bus["BUS_I"], bus["BUS_TYPE"]
    if (bad := np.flatnonzero(numbers % 1)).size:
        raise bus.error(f"Bus number {numbers[bad[0]]} is not an integer.", "BUS_I", bad[0])
    firsts = np.unique(numbers, return_index=True)[1]
    if (bad := np.delete(np.arange(len(numbers)), firsts)).size:
        message = f"Bus {numbers[bad[0]]:.0f} appears more than once in {bus.name}."
        raise bus.error(message, "BUS_I", bad[0])
    if (bad := np.flatnonzero(~np.isin(kinds, (_PQ, _PV, REFERENCE, ISOLATED)))).size:
        message = (
            f"Bus {numbers[bad[0]]:.0f} has type {kinds[bad[0]]:g}; the types are "
            "1 (PQ), 2 (PV), 3 (reference) and 4 (out of service)."
        )
        raise bus.error(message, "BUS_TYPE", bad[0])


def bus_rows(bus: CaseTable, table: CaseTable, column: str) -> np.ndarray:
    """The rows of the bus table that a column of another table refers to."""
    numbers = table[column]
    if (bad := np.flatnonzero(~np.isin(numbers, bus["BUS_I"]))).size:
        message = (
            f"Row {table.row(bad[0])} names bus {numbers[bad[0]]:.15g}, which is not in {bus.name}."
        )
        raise table.error(message, column, bad[0])
    order = np.argsort(bus["BUS_I"])
    return order[np.searchsorted(bus["BUS_I"], numbers, sorter=order)]


def running_generators(case: CaseTables, buses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the generators in service at these rows of the bus table; and their positions."""
    at_bus = _positions(case.bus, buses)[bus_rows(case.bus, case.gen, "GEN_BUS")]
    rows = np.flatnonzero((case.gen["GEN_STATUS"] > 0) & (at_bus >= 0))
    return rows, at_bus[rows]


def _positions(bus: CaseTable, buses: np.ndarray) -> np.ndarray:
    """For each row of the bus table, its position in `buses`, or -1."""
    position = np.full(len(bus), -1)
    position[buses] = np.arange(len(buses))
    return position


def _bus_kinds(bus: CaseTable, generating: np.ndarray) -> list[np.ndarray]:
    """The rows of the reference, PV and PQ buses, by PYPOWER's rules.

    A bus with no generator in service is PQ. With no reference bus, the first PV bus becomes one.
    """
    declared = bus["BUS_TYPE"]
    kind = np.where(generating | (declared == ISOLATED), declared, _PQ)
    if REFERENCE not in kind:
        if _PV not in kind:
            raise bus.error("The case has no reference or PV bus with a generator in service.")
        kind[np.argmax(kind == _PV)] = REFERENCE
    return [np.flatnonzero(kind == k) for k in (REFERENCE, _PV, _PQ)]


def power_flow_buses(case: CaseTables) -> Buses:
    """The buses in service, with the generation and set points that the case schedules."""
    bus, gen, base = case.bus, case.gen, case.base
    count = len(bus)
    on = gen["GEN_STATUS"] > 0
    gen_bus = bus_rows(bus, gen, "GEN_BUS")[on]
    reference, pv, pq = _bus_kinds(bus, np.bincount(gen_bus, minlength=count) > 0)

    output = np.zeros(count, complex)
    np.add.at(output, gen_bus, (gen["PG"] + 1j * gen["QG"])[on])
    output[pv] = output[pv].real

    set_point = np.ones(count)
    # If a bus has several generators, the last one's set point holds.
    for row, voltage in zip(gen_bus, gen["VG"][on], strict=True):
        set_point[row] = voltage
    for row in (*reference, *pv):
        if set_point[row] <= 0:
            message = f"The set point VG at bus {bus['BUS_I'][row]:.0f} is not positive."
            raise gen.error(message, "VG", np.flatnonzero(on)[gen_bus == row][-1])

    rows = np.concatenate([reference, pv, pq])
    return Buses(
        numbers=bus["BUS_I"][rows].astype(np.int64),
        rows=rows,
        load=(bus["PD"] + 1j * bus["QD"])[rows] / base,
        net_load=(bus["PD"] + 1j * bus["QD"] - output)[rows] / base,
        shunt=(bus["GS"] + 1j * bus["BS"])[rows] / base,
        reference_voltage=(set_point * np.exp(1j * np.deg2rad(bus["VA"])))[reference],
        pv_voltage=set_point[pv],
        stored_magnitude=bus["VM"][rows],
        stored_angle=np.deg2rad(bus["VA"][rows]),
    )


def read_branches(case: CaseTables, buses: np.ndarray) -> Branches:
    """The branches, given the rows of the bus table that are in service, in the order wanted."""
    bus, branch = case.bus, case.branch
    rows = np.stack([bus_rows(bus, branch, end) for end in ("F_BUS", "T_BUS")], axis=1)
    ends = _positions(bus, buses)[rows]
    attached = (ends >= 0).all(axis=1)
    in_service = attached & (branch["BR_STATUS"] != 0)

    impedance = branch["BR_R"] + 1j * branch["BR_X"]
    # An open branch with an impedance of exactly 0 may be a placeholder, so it is never closed.
    usable = in_service | attached & (impedance != 0)
    negligible = np.abs(impedance) <= _COUPLER_IMPEDANCE

    # A pi section behind an ideal transformer at the from end. A tap of 0 means a plain line.
    series = np.where(negligible, 0, 1 / np.where(negligible, 1, impedance))
    own = series + 0.5j * branch["BR_B"]
    ratio = np.where(branch["TAP"] == 0, 1, branch["TAP"])
    shift = np.deg2rad(branch["SHIFT"])
    turns = ratio * np.exp(1j * shift)
    admittance = np.array([[own / ratio**2, -series / turns.conj()], [-series / turns, own]])
    return Branches(
        numbers=bus["BUS_I"][rows].astype(np.int64),
        ends=ends,
        admittance=admittance.transpose(2, 0, 1),
        series=series,
        ratio=ratio,
        shift=shift,
        usable=usable,
        coupler=usable & negligible,
        in_service=in_service,
    )
