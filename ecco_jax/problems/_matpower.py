"""Read a MATPOWER `.m` file into a PYPOWER case dict."""

import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ecco_jax.problems._mfile.expressions import unknown
from ecco_jax.problems._mfile.interpreter import Interpreter
from ecco_jax.problems._mfile.limits import Budget, Refusal
from ecco_jax.problems._mfile.statements import split
from ecco_jax.problems._mfile.text import read_text

# The columns that every version of the format has, and the defaults of those that version 2 adds.
_WIDTHS = {"bus": 13, "gen": 10, "branch": 11}
_ADDED: dict[str, list[float]] = {"bus": [], "gen": [0] * 11, "branch": [-360, 360]}


class CaseFile(NamedTuple):
    """A case, and where in its file each part came from."""

    case: dict[str, Any]
    path: Path
    lines: dict[str, np.ndarray]  # for each table, the line that last changed each number
    starts: dict[str, int]  # the line on which each table is assigned


def read_matpower(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The `version`, `baseMVA`, `bus`, `gen` and `branch` of a file, in the layout of version 2."""
    return read_file(path).case


def read_file(path: str | os.PathLike[str]) -> CaseFile:
    """Read a case file. One that is damaged or unsupported raises a `ValueError` with its line."""
    path, budget = Path(os.path.expanduser(path)), Budget()
    try:
        file = Interpreter(split(read_text(path), budget), budget)
        case = _case(file)
    except Refusal as refusal:
        raise ValueError(f"{place(path, refusal.line)}: {refusal.reason}") from None
    dc_lines = file.variables.get(name := f"{file.struct}.dcline", np.empty(0))
    if isinstance(dc_lines, Refusal) or dc_lines.size:
        count = "" if isinstance(dc_lines, Refusal) else f" ({len(dc_lines)} here)"
        warnings.warn(
            f"{place(path, file.assigned[name])}: DC lines{count} are not modelled, "
            "so the power that they carry is left out.",
            stacklevel=4,  # the caller of power_grid
        )
    lines = {key: file.lines[name] for key, name in file.names.items()}
    return CaseFile(case, path, lines, {k: file.assigned[name] for k, name in file.names.items()})


def place(path: Path, line: int | None) -> str:
    return f"{path}, line {line}" if line else str(path)


def _case(file: Interpreter) -> dict[str, Any]:
    if missing := [name for name in file.names.values() if name not in file.variables]:
        raise Refusal(
            f"The file ends without {', '.join(missing)}. It is cut short, "
            "or is not a MATPOWER case.",
            file.last_line,
        )
    base = _value(file, file.names["baseMVA"])
    if base.size != 1 or not 0 < base.item() < np.inf:
        raise Refusal("baseMVA must be one positive number.", file.assigned[file.names["baseMVA"]])
    version = _version(file)
    tables = {key: _table(file, key, version) for key in _WIDTHS}
    return {"version": "2", "baseMVA": base.item(), **tables}


def _value(file: Interpreter, name: str) -> np.ndarray:
    if isinstance(value := file.variables[name], Refusal):
        raise Refusal(unknown(name, value).reason, file.assigned[name])
    return value.astype(float, copy=False)


def _version(file: Interpreter) -> int:
    if (name := f"{file.struct}.version") not in file.variables:
        return 2 if file.struct else 1
    version = _value(file, name)
    if version.size != 1 or version.item() not in (1, 2):
        raise Refusal("Only versions 1 and 2 of the format can be read.", file.assigned[name])
    return int(version.item())


def _table(file: Interpreter, key: str, version: int) -> np.ndarray:
    name, width, added = file.names[key], _WIDTHS[key], _ADDED[key]
    table = _value(file, name)
    if not table.size:
        return np.zeros((0, width + len(added)))
    if table.shape[1] < width:
        raise Refusal(
            f"The rows of {name} need at least {width} values, and have {table.shape[1]}.",
            int(file.lines[name][0, 0]),
        )
    # In version 1, a solved case has its results where version 2 has the added columns.
    kept = width if version == 1 and table.shape[1] != width + len(added) else table.shape[1]
    defaults = np.tile(added[kept - width :], (len(table), 1))
    return np.hstack([table[:, :kept], defaults, table[:, kept:]])
