"""Read a MATPOWER `.m` file into a PYPOWER case dict."""

import errno
import math
import os
import stat
from pathlib import Path
from typing import Any, NamedTuple

import charset_normalizer
import numpy as np

from ecco_jax.problems._mfile.expressions import unknown_variable
from ecco_jax.problems._mfile.interpreter import CaseInterpreter
from ecco_jax.problems._mfile.limits import MAX_BYTES, Budget, ReadError
from ecco_jax.problems._mfile.statements import split

# The number of columns that every version of the format has.
_MIN_COLUMNS = {"bus": 13, "gen": 10, "branch": 11}
# The defaults of the columns that version 2 adds.
_VERSION_2_DEFAULTS: dict[str, list[float]] = {"bus": [], "gen": [0] * 11, "branch": [-360, 360]}

# The code in a file is ASCII, so any single-byte code page reads it correctly, and a wrong one
# spoils only comments and names. Multi-byte code pages, which could swallow ASCII, are left out.
# cp1251 makes letters of nearly all other bytes, so that comments in any script look like text to
# the detector, which might otherwise prefer UTF-16.
_CODE_PAGES = ["latin_1", "cp1251"]
# With "ascii" among these, the detector stops early at text that is plausible as UTF-8.
_UNICODE = [
    "ascii",
    "utf_8",
    "utf_16",
    "utf_16_le",
    "utf_16_be",
    "utf_32",
    "utf_32_le",
    "utf_32_be",
]
_UNDECODABLE = "The file is binary, or its text encoding is damaged. Save it as UTF-8."
# What word processors, web pages and joined files leave in text, and what it stands for.
_LOOKALIKES = {
    **dict.fromkeys("\v\f\xa0\u2002\u2003\u2007\u2009\u202f\u3000", " "),
    **dict.fromkeys("\ufeff\u200b", ""),
    **{"\ufeff".encode().decode(page): "" for page in _CODE_PAGES},  # a stray UTF-8 mark
    "\u2212": "-",
}


class CaseFile(NamedTuple):
    """A case, and where in its file each part came from."""

    case: dict[str, Any]
    path: Path
    lines: dict[str, np.ndarray]  # for each table, the line that last changed each number
    starts: dict[str, int]  # the line on which each table, or other field with a value, is assigned
    fields: dict[str, np.ndarray | ReadError]  # the value of each such field, or why it is unknown
    cost_error: str | None  # why `case` has no gencost, with the line


def read_matpower(path: str | os.PathLike[str]) -> dict[str, Any]:
    """A file's `version`, `baseMVA`, `bus`, `gen` and `branch`, in the layout of version 2.

    It also has `gencost`, if the file has one that can be read.
    """
    return read_file(path).case


def read_file(path: str | os.PathLike[str]) -> CaseFile:
    """Read a case file. One that is damaged or unsupported raises a `ValueError` with its line."""
    path = Path(os.path.expanduser(path))
    budget = Budget()
    try:
        file = CaseInterpreter(split(_read_text(path), budget), budget)
        case = _case(file)
    except ReadError as error:
        raise ValueError(f"{location(path, error.line)}: {error.reason}") from None
    names, cost_error = file.names, None
    try:
        case["gencost"] = _cost_table(file)
        names = names | {"gencost": file.cost_name}
    except ReadError as error:
        cost_error = f"{location(path, error.line)}: {error.reason}"
    fields = _fields(file)
    return CaseFile(
        case=case,
        path=path,
        lines={key: file.lines[name] for key, name in names.items()},
        starts={key: file.assigned[name] for key, name in (fields | names).items()},
        fields={key: file.variables[name] for key, name in fields.items()},
        cost_error=cost_error,
    )


def location(path: Path, line: int | None) -> str:
    """The start of a message about a file."""
    return f"{path}, line {line}" if line else str(path)


def _read_bytes(path: Path) -> bytes:
    status = path.stat()
    if stat.S_ISDIR(status.st_mode):
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), str(path))
    if not stat.S_ISREG(status.st_mode):  # a pipe or a device might never end
        raise ReadError("This is not a regular file.")
    if status.st_size > MAX_BYTES:
        raise ReadError(f"The file has {status.st_size:,} bytes, and the limit is {MAX_BYTES:,}.")
    return path.read_bytes()


def _read_text(path: Path) -> str:
    """The file's text, with plain spaces, minus signs and line feeds."""
    # A table of numbers does not look like prose, so no decoding is rejected for looking odd.
    decoded = charset_normalizer.from_bytes(
        _read_bytes(path), cp_isolation=_UNICODE + _CODE_PAGES, threshold=math.inf
    ).best()
    if decoded is None:
        raise ReadError(_UNDECODABLE)
    text = str(decoded).rstrip("\x1a")  # DOS's end-of-file mark
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if (position := text.find("\0")) >= 0:
        raise ReadError(
            "This line holds a zero byte, so the file is binary or damaged, or is not valid UTF-16 "
            "or UTF-32. MATPOWER's savecase turns a .mat file into a .m file.",
            text.count("\n", 0, position) + 1,
        )
    # Damaged UTF-16 can be valid in the other byte order, but then no code or comment is left.
    if not (text.isascii() or "=" in text or "%" in text):
        raise ReadError(_UNDECODABLE, 1)
    for odd, plain in _LOOKALIKES.items():
        text = text.replace(odd, plain)
    return text


def _case(file: CaseInterpreter) -> dict[str, Any]:
    if missing := [name for name in file.names.values() if name not in file.variables]:
        raise ReadError(
            f"The file ends without {', '.join(missing)}. It is cut short, "
            "or is not a MATPOWER case.",
            file.last_line,
        )
    base = _value(file, file.names["baseMVA"])
    if base.size != 1 or not 0 < base.item() < np.inf:
        raise ReadError(
            "baseMVA must be one positive number.", file.assigned[file.names["baseMVA"]]
        )
    version = _version(file)
    tables = {key: _table(file, key, version) for key in _MIN_COLUMNS}
    return {"version": "2", "baseMVA": base.item(), **tables}


def _value(file: CaseInterpreter, name: str) -> np.ndarray:
    if isinstance(value := file.variables[name], ReadError):
        raise ReadError(unknown_variable(name, value).reason, file.assigned[name])
    return value.astype(float, copy=False)


def _cost_table(file: CaseInterpreter) -> np.ndarray:
    costs = file.variables.get(file.cost_name)
    if costs is None:
        reason = f"The file ends without {file.cost_name}, the costs of its generators."
        raise ReadError(reason, file.last_line)
    if isinstance(costs, ReadError):
        first = costs.__cause__ if isinstance(costs.__cause__, ReadError) else costs
        raise ReadError(f"{file.cost_name} cannot be read. {first.reason}", first.line)
    return costs.astype(float, copy=False)


def _fields(file: CaseInterpreter) -> dict[str, str]:
    """The variable of each field of the case's struct that is not known to be empty."""
    return {
        name.split(".")[1]: name
        for name, value in file.variables.items()
        if name.startswith(f"{file.struct}.") and (isinstance(value, ReadError) or value.size)
    }


def _version(file: CaseInterpreter) -> int:
    if (name := f"{file.struct}.version") not in file.variables:
        return 2 if file.struct else 1
    version = _value(file, name)
    if version.size != 1 or version.item() not in (1, 2):
        raise ReadError("Only versions 1 and 2 of the format can be read.", file.assigned[name])
    return int(version.item())


def _table(file: CaseInterpreter, key: str, version: int) -> np.ndarray:
    """One table, padded to the columns of version 2."""
    name = file.names[key]
    width = _MIN_COLUMNS[key]
    defaults = _VERSION_2_DEFAULTS[key]
    table = _value(file, name)
    if not table.size:
        return np.zeros((0, width + len(defaults)))
    if table.shape[1] < width:
        raise ReadError(
            f"The rows of {name} need at least {width} values, and have {table.shape[1]}.",
            int(file.lines[name][0, 0]),
        )
    # In version 1, a solved case has its results where version 2 has the added columns.
    kept = width if version == 1 and table.shape[1] != width + len(defaults) else table.shape[1]
    padding = np.tile(defaults[kept - width :], (len(table), 1))
    return np.hstack([table[:, :kept], padding, table[:, kept:]])
