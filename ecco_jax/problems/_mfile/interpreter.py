"""Follow a case file's statements: apply the arithmetic, skip what is harmless, refuse the rest.

An assignment that cannot be worked out leaves its variable unknown. That is an error only if the
variable is part of the power-flow data, or is later used for it.
"""

import re

import numpy as np

from ecco_jax.problems._mfile import vocabulary
from ecco_jax.problems._mfile.blocks import LOOPS, Blocks, Runs
from ecco_jax.problems._mfile.expressions import Expression, unknown
from ecco_jax.problems._mfile.header import function_name, outputs
from ecco_jax.problems._mfile.limits import MAX_DEPTH, Budget, Refusal, TooLarge, quote
from ecco_jax.problems._mfile.statements import NAME, Statement, breaks

_NAME = re.compile(NAME, re.ASCII)
_NO_FIELDS = re.compile(r"struct\s*+(?:\(\s*+\))?|\[\s*+\]")
_MAX_COMMAND = 10_000  # characters in a command, or on the left of an assignment


class Interpreter:
    """The variables that a list of statements leaves, and the line that set each number."""

    def __init__(self, statements: list[Statement], budget: Budget) -> None:
        self.variables: dict[str, np.ndarray | Refusal] = {}
        self.lines: dict[str, np.ndarray] = {}  # shaped as the variable is
        self.assigned: dict[str, int] = {}  # the line of the last statement to touch each
        self.last_line = 1
        self._budget = budget
        self._fields: dict[str, set[str]] = {}  # the variables inside each struct

        self.struct, self.names = outputs(statements)
        is_function = bool(statements) and statements[0].keyword == "function"
        self._blocks = Blocks(is_function, self._test)
        body = statements[is_function:]
        local = {function_name(s) for s in body if s.keyword == "function"}
        self._hidden = vocabulary.HIDDEN_EFFECTS | local
        if len(local) > MAX_DEPTH:
            raise TooLarge(f"The file defines more than {MAX_DEPTH} functions.", body[-1].line)

        for statement in body:
            self.last_line = statement.line + breaks(statement.text, 0, len(statement.text))
            try:
                self._follow(statement)
            except Refusal as refusal:
                refusal.line = refusal.line or statement.line
                raise
        self._blocks.check_closed()

    def _follow(self, statement: Statement) -> None:
        remainder = self._blocks.follow(statement)
        if self._blocks.runs == "no":
            return
        if statement.keyword in LOOPS and (
            counter := _NAME.search(statement.text, len(statement.keyword))
        ):
            self._forget(counter[0], self._blocks.doubt(), statement)
        elif remainder and remainder.equals:
            self._check_calls(remainder.text[remainder.equals[0] :])
            self._assignment(remainder)
        elif remainder:
            self._check_calls(remainder.text)
            self._command(remainder)

    def _test(self, condition: str, line: int) -> Runs:
        self._check_calls(condition)
        try:
            value = self._expression(condition, line).value()
        except TooLarge:
            raise
        except Refusal:
            return "maybe"
        self._budget.spend("numbers", value.size)
        return "maybe" if np.isnan(value).any() else "yes" if value.size and value.all() else "no"

    def _check_calls(self, text: str) -> None:
        if not any(name in text for name in self._hidden):  # far quicker on a long table
            return
        for call in _NAME.finditer(text):
            self._budget.spend("terms of arithmetic")
            if call[0] in self._hidden and call[0] not in self.variables:
                raise Refusal(f"{quote(call[0])} could change the data, and is never run.")

    def _command(self, statement: Statement) -> None:
        text, keyword, certain = statement.text, statement.keyword, self._blocks.runs == "yes"
        if len(text) > _MAX_COMMAND:
            raise TooLarge(f"{quote(text)} is longer than {_MAX_COMMAND:,} characters.")
        if keyword in ("clear", "clearvars"):
            self._budget.spend("terms of arithmetic", len(text.split()[1:] or self.variables))
        if text in ("return", "define_constants", "define_constants()") and not certain:
            raise self._blocks.doubt()
        if text == "return":
            self._blocks.returned = True
        elif text in ("define_constants", "define_constants()"):
            for numbers in vocabulary.INDEX_FUNCTIONS.values():
                for name, number in numbers.items():
                    self._set(name, np.array([[float(number)]]), statement.line, statement)
        elif keyword in ("clear", "clearvars") and self._spares_data(text.split()[1:]):
            for name in text.split()[1:] or list(self.variables):
                if name in self.variables:
                    self._forget(name, Refusal("It is cleared."), statement)
        elif not (
            keyword in vocabulary.HARMLESS
            or (keyword in self.variables and re.fullmatch(rf"{NAME}(?:\(.*\))?", text))
            or text == self.struct
            or (keyword in ("break", "continue", "error", "assert") and not certain)
        ):
            if text.isdigit():
                raise Refusal(
                    f"{quote(text)} stands alone. Is the comma before it a decimal comma?"
                )
            raise Refusal(f"{quote(text)} is not supported, and a case file is never run as code.")

    def _spares_data(self, cleared: list[str]) -> bool:
        if not any(name in self.variables for name in self.names.values()):
            return True
        return bool(cleared) and all(
            name.isidentifier() and name != "all" and not self._is_data(name) for name in cleared
        )

    def _is_data(self, name: str) -> bool:
        """Whether `name` is a table of the power flow, holds one, or is a field of one."""
        return name == self.struct or any(
            f"{name}.".startswith(f"{data}.") for data in self.names.values()
        )

    def _assignment(self, statement: Statement) -> None:
        text, sign = statement.text, statement.equals[0]
        target, source = text[:sign].strip(), text[sign + 1 :]
        if len(statement.equals) > 1:
            second = statement.line + breaks(text, 0, statement.equals[1])
            raise Refusal("This statement has a second `=`.", second)
        if len(target) > _MAX_COMMAND:
            raise TooLarge(f"The left side is longer than {_MAX_COMMAND:,} characters.")
        if target.startswith("[") and target.endswith("]"):
            return self._unpack(target[1:-1], source.strip(), statement)
        found = _NAME.match(target)
        if not found or re.match(r"\s+[\w.]", target[found.end() :]):
            raise Refusal(f"{quote(target)} is not something to assign to.")
        name, subscripts = found[0], target[found.end() :]
        if target == self.struct and _NO_FIELDS.fullmatch(source.strip()) and self._spares_data([]):
            return None
        if name == f"{self.struct}.version":
            source = source.replace('"', "")
        line = statement.line + breaks(text, 0, sign)
        try:
            if self._blocks.runs == "maybe":
                raise self._blocks.doubt()
            if self._is_data(name) and name not in self.names.values():
                raise Refusal(f"{quote(text)} is not supported. Assign each table by its name.")
            if subscripts:
                self._edit(name, subscripts, self._expression(source, line).value(), statement)
            else:
                self._define(name, source, line, statement)
        except TooLarge:
            raise
        except Refusal as refusal:
            self._forget(name, refusal, statement)

    def _unpack(self, targets: str, source: str, statement: Statement) -> None:
        """`[a, b] = f`, whose values are known only if f is one of MATPOWER's index functions."""
        names = targets.replace(",", " ").split()
        self._budget.spend("terms of arithmetic", len(names))
        numbers = list(vocabulary.INDEX_FUNCTIONS.get(source.removesuffix("()"), {}).values())
        plain = all(name == "~" or name.isidentifier() for name in names)
        if plain and len(names) <= len(numbers) and self._blocks.runs == "yes":
            for name, number in zip(names, numbers, strict=False):
                self._set(name, np.array([[float(number)]]), statement.line, statement)
        else:
            for name in _NAME.findall(targets):
                self._forget(name, Refusal(f"{quote(statement.text)} is not supported."), statement)

    def _define(self, name: str, source: str, line: int, statement: Statement) -> None:
        expression = self._expression(source, line)
        value, rows = expression.value(), expression.row_lines
        if rows is not None and len(rows) == len(value):
            self._set(name, value, rows[:, None], statement)
        else:
            self._set(name, value, self.lines.get(source.strip(), statement.line), statement)

    def _edit(self, name: str, subscripts: str, value: np.ndarray, statement: Statement) -> None:
        table = self.variables.get(name)
        if isinstance(table, Refusal):
            raise unknown(name, table)
        if not subscripts.lstrip().startswith("("):
            raise Refusal(f"{quote(statement.text)} is not supported.")
        if table is None:
            raise Refusal(f"{quote(name)} is changed before it is defined.")
        if not statement.ended:  # `/ 1e3` cut to `/ 1` would still be arithmetic
            raise Refusal("The file stops in this statement. If it is whole, end it with `;`.")
        cells = self._expression(subscripts, statement.line).subscripts(table.shape)
        shape = cells[0].size, cells[1].size
        if value.shape == (0, 0):
            raise Refusal("Deleting rows or columns is not supported.")
        if value.size != 1 and value.shape != shape:
            if 1 not in shape or value.shape != shape[::-1]:
                raise Refusal(f"Values of size {value.shape} do not fit a place of size {shape}.")
            value = value.T
        if table.dtype != value.dtype:
            self._budget.spend("numbers", table.size * (table.dtype == bool))
            table = self.variables[name] = table.astype(float, copy=False)
        # A zero or a NaN that a conversion leaves as it was still belongs to its row's line.
        old, lines = table[cells], self.lines[name]
        same = (old == value) | (np.isnan(old) & np.isnan(value))
        table[cells], lines[cells] = value, np.where(same, lines[cells], statement.line)

    def _expression(self, text: str, line: int) -> Expression:
        return Expression(text, line, self.variables, self._budget)

    def _set(
        self, name: str, value: np.ndarray, lines: np.ndarray | int, statement: Statement
    ) -> None:
        if name == self.struct:
            raise Refusal(f"{quote(statement.text)} replaces the case with a number.")
        self._budget.spend("numbers", value.size)
        self._budget.spend("terms of arithmetic")
        self._drop_fields(name)
        self.variables[name] = value.copy()
        self.lines[name] = np.full(value.shape, lines, np.int32)
        self.assigned[name] = statement.line

    def _forget(self, name: str, reason: Refusal, statement: Statement) -> None:
        if self._is_data(name):
            raise reason
        reason.line = reason.line or statement.line
        self._drop_fields(name)
        self.variables[name] = reason.with_traceback(None)
        self.assigned[name] = statement.line

    def _drop_fields(self, name: str) -> None:
        """A new value for `s` replaces `s.a` too."""
        for field in self._fields.pop(name, ()):
            self.variables.pop(field, None)
        parts = name.split(".", MAX_DEPTH)
        for k in range(1, len(parts)):
            self._fields.setdefault(".".join(parts[:k]), set()).add(name)
