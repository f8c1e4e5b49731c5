"""Read the numbers between a pair of square brackets."""

import re
from array import array
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ecco_jax.problems._mfile.limits import MAX_ROW, Budget, Refusal, TooLarge, quote
from ecco_jax.problems._mfile.statements import CONTINUED, breaks

_ROW = re.compile(r"[^;\s][^;\n]*+")
_MARGIN = "; \t\x1c\x1d\x1e\x1f"  # with all that NumPy would take for a blank line
_EMPTY_CELL = re.compile(r",\s*+,")
# One number with a decimal comma, or with commas between its thousands.
_NUMBER = re.compile(r"[-+]?(?:\d++,\d++|\d{1,3}(?:,\d{3})++\.\d*+)(?:[eE][-+]?\d++)?,?")
# A row with fewer spaces than this is a short list, such as [3,4 5], and not a row of data.
_FEWEST_SPACES = 4
# Characters read at a time, so that one odd row slows only its own block.
_BLOCK = 50_000

_WorkOut = Callable[[str, int], list[float]]


class _Part(NamedTuple):
    """Some rows of a table."""

    values: np.ndarray  # flat
    lines: list[int]
    widths: list[int]
    doubts: list[tuple[str, int]]  # from `_doubtful_comma`


def read_table(
    body: str, line: int, budget: Budget, work_out: _WorkOut
) -> tuple[np.ndarray, np.ndarray]:
    """The table, and the line of each row. `work_out` reads a row that holds arithmetic."""
    parts: list[_Part] = []
    start = 0
    while start < len(body):
        stop = body.find("\n", start + _BLOCK) + 1 or len(body)
        block = body[start:stop]
        parts.append(_at_once(block, line, budget) or _row_by_row(block, line, budget, work_out))
        start, line = stop, line + breaks(body, start, stop)
    if not any(part.lines for part in parts):
        return np.zeros((0, 0)), np.zeros(0, np.int32)
    lines = [line for part in parts for line in part.lines]
    widths = [width for part in parts for width in part.widths]
    counts, doubts = Counter(widths), [doubt for part in parts for doubt in part.doubts]
    # Such commas do part values if the rows line up, and a plain row or a decimal point agrees.
    agreed = len(doubts) < len(lines) or (len(lines) > 1 and "." in body)
    if doubts and (len(counts) > 1 or not agreed):
        cell, line = doubts[0]
        raise Refusal(
            f"{quote(cell)} could be one number or two. Write a decimal point and no thousands "
            "separator, or put a space after a comma that parts two values.",
            line,
        )
    if len(counts) > 1:
        width = counts.most_common(1)[0][0]
        odd = next(k for k, count in enumerate(widths) if count != width)
        raise Refusal(
            f"This row has {widths[odd]} values, but the row on line "
            f"{lines[widths.index(width)]} has {width}.",
            lines[odd],
        )
    values = np.concatenate([part.values for part in parts])
    return values.reshape(len(lines), -1), np.array(lines, np.int32)


def _at_once(block: str, line: int, budget: Budget) -> _Part | None:
    """Many lines that each hold one row of plain numbers, as nearly all of a large file does."""
    if not _BLOCK // 100 < len(block) < 2 * _BLOCK or CONTINUED in block or not block.isascii():
        return None
    rows = [row.strip(_MARGIN) for row in block.split("\n")]
    lines = [line + k for k, row in enumerate(rows) if row]
    budget.spend("table rows", len(rows) - len(lines), line)
    if not lines:
        return _Part(np.zeros(0), [], [], [])
    doubts = []
    if "," in block:
        for k in lines:
            if ";" in rows[k - line]:
                return None
            doubts += _doubtful_comma(rows[k - line], k)
        rows = [row.replace(",", " ") for row in rows]
    try:
        table = np.loadtxt(rows, comments=None, ndmin=2)
    except ValueError:
        return None
    budget.spend("table rows", len(table), line)
    budget.spend("numbers", table.size, line)
    return _Part(table.ravel(), lines, [table.shape[1]] * len(lines), doubts)


def _row_by_row(block: str, line: int, budget: Budget, work_out: _WorkOut) -> _Part:
    values, lines, widths, doubts, position = array("d"), [], [], [], 0
    for found in _ROW.finditer(block):
        line += breaks(block, position, found.start())
        position, row = found.start(), found[0]
        if len(row) > MAX_ROW:
            raise TooLarge(f"This row is longer than the limit of {MAX_ROW:,} characters.", line)
        doubts += _doubtful_comma(row, line)
        cells = _plain(row) or work_out(row, line)
        budget.spend("table rows", line=line)
        budget.spend("numbers", len(cells), line)
        values.fromlist(cells)
        lines.append(line)
        widths.append(len(cells))
    return _Part(np.array(values), lines, widths, doubts)


def _plain(row: str) -> list[float] | None:
    """The row's numbers, if it holds nothing else."""
    if "_" in row or not row.isascii():  # Python's numbers can have these, and MATLAB's cannot
        return None
    try:
        return list(map(float, row.replace(",", " ").split()))
    except ValueError:
        return None


def _doubtful_comma(row: str, line: int) -> list[tuple[str, int]]:
    """The first value with a comma inside, and its line, if spaces part the row's values."""
    if "," not in row:
        return []
    if row[0] == "," or _EMPTY_CELL.search(row):
        raise Refusal("A value is missing before a comma.", line)
    cells = row.replace(", ", " ").split()
    joined = [cell for cell in cells if "," in cell[:-1]]
    if len(cells) <= _FEWEST_SPACES or not joined or not all(map(_NUMBER.fullmatch, joined)):
        return []
    return [(joined[0], line)]
