"""Read the numbers between a pair of square brackets."""

import re
from array import array
from collections import Counter
from collections.abc import Callable

import numpy as np

from ecco_jax.problems._mfile.limits import MAX_ROW, Budget, Refusal, TooLarge, quote
from ecco_jax.problems._mfile.statements import breaks

_ROW = re.compile(r"[^;\s][^;\n]*+")
_EMPTY_CELL = re.compile(r"^,|,\s*+,")
_COMMA_IN_NUMBER = re.compile(r"[-+]?(?:\d++,\d++|\d{1,3}(?:,\d{3})++\.\d*+)(?:[eE][-+]?\d++)?")
# A row with fewer spaces than this is a short list, such as [3,4 5], and not a row of data.
_FEWEST_SPACES = 4


def read_table(
    body: str, line: int, budget: Budget, work_out: Callable[[str, int], list[float]]
) -> tuple[np.ndarray, np.ndarray]:
    """The table, and the line of each row. `work_out` reads a row that holds arithmetic."""
    values, lines, widths, position = array("d"), [], [], 0
    for found in _ROW.finditer(body):
        line += breaks(body, position, found.start())
        position, row = found.start(), found[0]
        if len(row) > MAX_ROW:
            raise TooLarge(f"This row is longer than the limit of {MAX_ROW:,} characters.", line)
        if "," in row:
            _check_commas(row, line)
        cells = _plain(row) or work_out(row, line)
        budget.spend("table rows", line=line)
        budget.spend("numbers", len(cells), line)
        values.extend(cells)
        lines.append(line)
        widths.append(len(cells))
    width = Counter(widths).most_common(1)[0][0] if widths else 0
    for line, count in zip(lines, widths, strict=True):
        if count != width:
            raise Refusal(
                f"This row has {count} values, but the row on line "
                f"{lines[widths.index(width)]} has {width}.",
                line,
            )
    return np.array(values).reshape(len(lines), width), np.array(lines, np.int32)


def _plain(row: str) -> list[float] | None:
    """The row's numbers, if it holds nothing else. Nearly every row is read here."""
    if "_" in row or not row.isascii():  # Python's numbers can have these, and MATLAB's cannot
        return None
    try:
        return list(map(float, row.replace(",", " ").split()))
    except ValueError:
        return None


def _check_commas(row: str, line: int) -> None:
    if _EMPTY_CELL.search(row):
        raise Refusal("A value is missing before a comma.", line)
    cells = row.split()
    if len(cells) > _FEWEST_SPACES:
        joined = [cell for cell in cells if "," in cell]
        if all(map(_COMMA_IN_NUMBER.fullmatch, joined)):
            raise Refusal(
                f"{quote(joined[0])} could be one number or two. Write a decimal point and no "
                "thousands separator, or put a space after a comma that parts two values.",
                line,
            )
