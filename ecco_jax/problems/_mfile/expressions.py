"""Work out the value of one MATLAB expression, from the whitelist in `vocabulary`."""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ecco_jax.problems._mfile.limits import MAX_DEPTH, Budget, Refusal, TooLarge, quote
from ecco_jax.problems._mfile.statements import NAME, breaks
from ecco_jax.problems._mfile.tables import read_table
from ecco_jax.problems._mfile.vocabulary import BINDING, CONSTANTS, FUNCTIONS, OPERATORS

_TOKEN = re.compile(
    r"(\s*+)(?:(?P<number>(?:\d++(?:\.(?![*/^'])\d*+)?|\.\d++)(?:[eEdD][-+]?\d++)?)"
    rf"|(?P<name>{NAME})|(?P<sign>\.[*/^']|[=~!<>]=|&&|\|\||\"\d*+\"|.|$))",
    re.ASCII,
)
_BRACKET = re.compile(r"[][]")

# A variable whose value could not be worked out holds the reason.
Variables = Mapping[str, np.ndarray | Refusal]


class Expression:
    """Evaluates as it parses. Every value is a two-dimensional array of floats or booleans."""

    def __init__(
        self, text: str, line: int, variables: Variables, budget: Budget, depth: int = 0
    ) -> None:
        self._text, self._variables, self._budget, self._depth = text, variables, budget, depth
        self._line, self._start, self._stop = line, 0, 0
        self._in_row = False  # directly inside [ ], where a space can part two values
        self._ends: list[int] = []  # what `end` means in each open subscript
        self.row_lines: np.ndarray | None = None  # of the table that the expression starts with
        self._advance()

    def value(self) -> np.ndarray:
        """The value of the whole text."""
        return self._whole(self._binary)

    def subscripts(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns, counted from 0, that the text `(rows, columns)` picks."""
        return self._whole(lambda: self._cells(shape))

    def _whole(self, read: Callable[[], Any]) -> Any:
        try:
            with np.errstate(all="ignore", invalid="raise"):
                result = read()
            self._expect("")
        except FloatingPointError:
            raise Refusal("The result is not a real number.", self._line) from None
        except Refusal as refusal:
            refusal.line = refusal.line or self._line
            raise
        return result

    def _advance(self) -> str:
        """Step to the next token, and return the one left behind."""
        passed = self._text[self._start : self._stop]
        found = _TOKEN.match(self._text, self._stop)
        assert found and found.lastgroup  # any character is a token, and so is the end
        self._line += breaks(self._text, self._start, found.end(1))
        self._budget.spend("terms of arithmetic", line=self._line)
        self._start, self._stop = found.end(1), found.end()
        self._kind, self._token, self._spaced = found.lastgroup, found[found.lastgroup], found[1]
        return passed

    def _expect(self, token: str) -> None:
        if self._token != token:
            raise self._surprise()
        self._advance()

    def _surprise(self) -> Refusal:
        if not self._token:
            return Refusal("A value is missing at the end.")
        what = "Text in quotes" if self._token[0] == '"' else quote(self._token)
        return Refusal(f"{what} is not understood here.")

    def _parted(self) -> bool:
        return self._in_row and bool(self._spaced)

    def _binary(self, loosest: int = 0) -> np.ndarray:
        self._depth += 1
        if self._depth > 2 * MAX_DEPTH:
            raise TooLarge("The arithmetic nests too deeply.")
        left = self._signed(self._power)
        while (binding := BINDING.get(self._token, -1)) >= loosest:
            tight = not self._text[self._stop : self._stop + 1].isspace()
            if self._token in "+-" and self._parted() and tight:
                break  # [1 -2] is two values, while [1 - 2] and [1-2] are one
            sign, right = self._advance(), self._binary(binding + 1)
            left = self._range(left, right) if sign == ":" else self._apply(sign, left, right)
        self._depth -= 1
        return left

    def _signed(self, read: Callable[[], np.ndarray]) -> np.ndarray:
        signs = []
        while self._token in ("+", "-", "~", "!"):
            signs.append(self._advance())
        value = read()
        for sign in reversed(signs):
            self._budget.spend("numbers", value.size)
            value = value == 0 if sign in "~!" else value * float(f"{sign}1")
        return value

    def _power(self) -> np.ndarray:
        value = self._operand()
        while self._token in ("^", ".^", "'", ".'"):
            sign = self._advance()
            value = (
                value.T if "'" in sign else self._apply(sign, value, self._signed(self._operand))
            )
        return value

    def _operand(self) -> np.ndarray:
        if self._kind == "number":
            if re.match(r"[\w.]", after := self._text[self._stop : self._stop + 2]) and (
                after not in (".*", "./", ".^", ".'")
            ):
                word = self._text[self._start : self._start + 60].split()[0]
                raise Refusal(f"{quote(word)} is not a number.")
            return np.array([[float(self._advance().lower().replace("d", "e"))]])
        if self._kind == "name":
            return self._named()
        if self._token == "[":
            return self._table()
        if self._token == "(":
            return self._arguments(1)[0]
        raise self._surprise()

    def _named(self) -> np.ndarray:
        name, value = self._token, self._variables.get(self._token)
        if isinstance(value, Refusal):
            raise unknown(name, value)
        if name == "end" and self._ends:
            value = np.array([[float(self._ends[-1])]])
        elif value is None and name in CONSTANTS:
            value = np.array([[CONSTANTS[name]]])
        elif value is None and name not in FUNCTIONS:
            raise Refusal(f"{quote(name)} is not a number, a variable or a supported function.")
        self._advance()
        called = self._token == "(" and not self._parted()
        if value is not None:
            return value[self._cells(value.shape)] if called else value
        if not called:
            raise Refusal(f"{name} needs an argument.")
        arguments = self._arguments(2 if name == "size" else 1)
        self._budget.spend("numbers", arguments[0].size if name != "size" else 2)
        return np.atleast_2d(FUNCTIONS[name](*(x.astype(float, copy=False) for x in arguments)))

    def _arguments(self, most: int) -> list[np.ndarray]:
        in_row, self._in_row = self._in_row, False
        self._expect("(")
        values = [self._binary()]
        while self._token == "," and len(values) < most:
            self._advance()
            values.append(self._binary())
        self._expect(")")
        self._in_row = in_row
        return values

    def _cells(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        in_row, self._in_row = self._in_row, False
        self._expect("(")
        rows = self._subscript(shape[0], "row")
        if self._token == ")":
            raise Refusal("A subscript must give both the rows and the columns.")
        self._expect(",")
        columns = self._subscript(shape[1], "column")
        self._expect(")")
        self._in_row = in_row
        self._budget.spend("numbers", rows.size * columns.size)
        return rows[:, None], columns[None, :]

    def _subscript(self, count: int, noun: str) -> np.ndarray:
        if self._token == ":":
            self._advance()
            self._budget.spend("numbers", count)
            return np.arange(count)
        self._ends.append(count)
        picks = self._binary()
        self._ends.pop()
        self._budget.spend("numbers", picks.size)
        picks = np.flatnonzero(picks.T) + 1 if picks.dtype == bool else picks.T.ravel()
        if (bad := picks[(picks < 1) | (picks > count) | (picks != np.floor(picks))]).size:
            raise Refusal(f"There is no {noun} {bad[0]:g}; the table has {count}.")
        return picks.astype(int) - 1

    def _table(self) -> np.ndarray:
        close = _BRACKET.search(self._text, self._stop)
        if close is None or close[0] == "[":
            raise Refusal("Square brackets inside a table are not supported.")
        body = self._text[self._stop : close.start()]
        truths = 0

        def work_out(text: str, line: int) -> list[float]:
            nonlocal truths
            row = Expression(text, line, self._variables, self._budget, self._depth)
            row._in_row, row._ends = True, self._ends
            cells = row._whole(row._row)
            truths += sum(isinstance(cell, bool) for cell in cells)
            return cells

        table, lines = read_table(body, self._line, self._budget, work_out)
        if not self._text[: self._start].strip():
            self.row_lines = lines
        self._stop = close.end()
        self._advance()
        return table != 0 if 0 < truths == table.size else table

    def _row(self) -> list[float]:
        cells: list[float] = []
        while self._token:
            value = self._binary()
            if len(value) != 1:
                raise Refusal("Joining tables is not supported.")
            self._budget.spend("numbers", 4 * value.size)  # a float in a list takes that room
            cells += value[0].tolist()
            if self._token == ",":
                self._advance()
            elif self._token and not self._spaced:
                raise self._surprise()
        return cells

    def _range(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        step = np.ones((1, 1))
        if self._token == ":":
            self._advance()
            step, last = last, self._binary(BINDING[":"] + 1)
        if not all(x.size == 1 and float(x.item()).is_integer() for x in (first, step, last)):
            raise Refusal("A range must be made of whole numbers.")
        start, stride, stop = (int(x.item()) for x in (first, step, last))
        count = max((stop - start) // stride + 1, 0) if stride else 0
        self._budget.spend("numbers", count)
        return start + stride * np.arange(count, dtype=float)[None, :]

    def _apply(self, sign: str, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        one, other = left.size == 1, right.size == 1
        if not {"*": one or other, "/": other, "^": one and other}.get(sign, True):
            raise Refusal(f"`{sign}` on tables is matrix algebra, which is not supported.")
        try:
            shape = np.broadcast_shapes(left.shape, right.shape)
        except ValueError:
            raise Refusal(f"The sizes {left.shape} and {right.shape} do not match.") from None
        self._budget.spend("numbers", math.prod(shape))
        return OPERATORS[sign](left.astype(float, copy=False), right.astype(float, copy=False))


def unknown(name: str, cause: Refusal) -> Refusal:
    """The refusal to use a variable. It cites the first cause, however long the chain."""
    first = cause.__cause__ if isinstance(cause.__cause__, Refusal) else cause
    refusal = Refusal(f"{quote(name)} is unknown because of line {first.line}: {first.reason}")
    refusal.__cause__ = first
    return refusal
