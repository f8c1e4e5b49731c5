"""Follow a case file's statements: apply the arithmetic, skip what is harmless, refuse the rest.

An assignment that cannot be evaluated leaves its variable unknown. That is an error only if the
variable is part of the power-flow data, or is later used for it.
"""

import re

import numpy as np

from ecco_jax.problems._mfile import vocabulary
from ecco_jax.problems._mfile.control_flow import LOOPS, ControlFlow, Runs
from ecco_jax.problems._mfile.expressions import Expression, unknown_variable
from ecco_jax.problems._mfile.limits import (
    MAX_CLAUSE,
    MAX_DEPTH,
    MAX_PREFIX,
    Budget,
    LimitExceeded,
    Quota,
    ReadError,
    quote,
)
from ecco_jax.problems._mfile.statements import NAME, Statement, count_line_breaks

_NAME = re.compile(NAME, re.ASCII)
_EMPTY_STRUCT = re.compile(r"struct\s*+(?:\(\s*+\))?|\[\s*+\]")
# The data of a power flow, in the order that a file of version 1 returns them.
_FIELDS = ("baseMVA", "bus", "gen", "branch")


class CaseInterpreter:
    """Follows a list of statements as it is constructed, and holds the results.

    Attributes:
        variables: The value of each variable, or the error that left it unknown. A field such as
            `mpc.bus` counts as a variable.
        lines: For each variable, an array of its shape with the line that set each number.
        assigned: For each variable, the line of its last assignment as a whole.
        last_line: The line on which the last statement ends.
        struct: The name of the struct that the file returns, or None if it returns separate tables.
        names: The variable that holds each of `_FIELDS`.
        cost_name: The variable that holds the generators' costs, if the file has them. A power flow
            does not need it, so it may be left unknown.
    """

    def __init__(self, statements: list[Statement], budget: Budget) -> None:
        self.variables: dict[str, np.ndarray | ReadError] = {}
        self.lines: dict[str, np.ndarray] = {}
        self.assigned: dict[str, int] = {}
        self.last_line = 1
        self._budget = budget
        self._fields: dict[str, set[str]] = {}  # the variables inside each struct

        self.struct, self.names, self.cost_name = _outputs(statements)
        is_function = bool(statements) and statements[0].keyword == "function"
        self._control_flow = ControlFlow(is_function, self._test_condition)
        body = statements[1:] if is_function else statements
        local = {_function_name(s) for s in body if s.keyword == "function"}
        self._unsafe = vocabulary.UNSAFE_FUNCTIONS | local
        if len(local) > MAX_DEPTH:
            raise LimitExceeded(f"The file defines more than {MAX_DEPTH} functions.", body[-1].line)

        for statement in body:
            self.last_line = statement.line + count_line_breaks(
                statement.text, 0, len(statement.text)
            )
            try:
                self._follow(statement)
            except ReadError as error:
                error.line = error.line or statement.line
                raise
        self._control_flow.check_closed()

    def _follow(self, statement: Statement) -> None:
        remainder = self._control_flow.follow(statement)
        if self._control_flow.runs == "no":
            return
        is_loop = statement.keyword in LOOPS
        if is_loop and (counter := _NAME.search(statement.text, len(statement.keyword))):
            self._mark_unknown(counter[0], self._control_flow.why_uncertain(), statement)
        elif remainder and remainder.equals:
            self._check_calls(remainder.text[remainder.equals[0] :])
            self._assignment(remainder)
        elif remainder:
            self._check_calls(remainder.text)
            self._command(remainder)

    def _test_condition(self, condition: str, line: int) -> Runs:
        self._check_calls(condition)
        try:
            value = self._expression(condition, line).value()
        except LimitExceeded:
            raise
        except ReadError:
            return "maybe"
        self._budget.spend(Quota.NUMBERS, value.size)
        if np.isnan(value).any():
            return "maybe"
        return "yes" if value.size and value.all() else "no"

    def _check_calls(self, text: str) -> None:
        """Refuse a call of `eval` and its like, or of a function that the file itself defines."""
        if not any(name in text for name in self._unsafe):  # far quicker on a long table
            return
        for call in _NAME.finditer(text):
            self._budget.spend(Quota.TERMS)
            if call[0] in self._unsafe and call[0] not in self.variables:
                raise ReadError(f"{quote(call[0])} could change the data, and is never run.")

    def _command(self, statement: Statement) -> None:
        """Follow a statement that is not an assignment."""
        text, keyword = statement.text, statement.keyword
        certain = self._control_flow.runs == "yes"
        if len(text) > MAX_CLAUSE:
            raise LimitExceeded(f"{quote(text)} is longer than {MAX_CLAUSE:,} characters.")
        if keyword in ("clear", "clearvars"):
            self._budget.spend(Quota.TERMS, len(text.split()[1:] or self.variables))
        if text in ("return", "define_constants", "define_constants()") and not certain:
            raise self._control_flow.why_uncertain()
        if text == "return":
            self._control_flow.returned = True
        elif text in ("define_constants", "define_constants()"):
            for numbers in vocabulary.INDEX_FUNCTIONS.values():
                for name, number in numbers.items():
                    self._set(name, np.array([[float(number)]]), statement.line, statement)
        elif keyword in ("clear", "clearvars") and self._can_clear(text.split()[1:]):
            for name in text.split()[1:] or list(self.variables):
                if name in self.variables:
                    self._mark_unknown(name, ReadError("It is cleared."), statement)
        elif not (
            keyword in vocabulary.HARMLESS_COMMANDS
            or (keyword in self.variables and re.fullmatch(rf"{NAME}(?:\(.*\))?", text))
            or text == self.struct
            or (keyword in ("break", "continue", "error", "assert") and not certain)
        ):
            if text.isdigit():
                raise ReadError(
                    f"{quote(text)} stands alone. Is the comma before it a decimal comma?"
                )
            raise ReadError(
                f"{quote(text)} is not supported, and a case file is never run as code."
            )

    def _can_clear(self, cleared: list[str]) -> bool:
        """Whether clearing these variables, or all if none is named, would lose no case data."""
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
        text = statement.text
        sign = statement.equals[0]
        target, source = text[:sign].strip(), text[sign + 1 :]
        if len(statement.equals) > 1:
            second = statement.line + count_line_breaks(text, 0, statement.equals[1])
            raise ReadError("This statement has a second `=`.", second)
        if len(target) > MAX_CLAUSE:
            raise LimitExceeded(f"The left side is longer than {MAX_CLAUSE:,} characters.")
        if target.startswith("[") and target.endswith("]"):
            return self._unpack(target[1:-1], source.strip(), statement)
        found = _NAME.match(target)
        if not found or re.match(r"\s+[\w.]", target[found.end() :]):
            raise ReadError(f"{quote(target)} is not something to assign to.")
        name, subscripts = found[0], target[found.end() :]
        if (
            target == self.struct
            and _EMPTY_STRUCT.fullmatch(source.strip())
            and self._can_clear([])
        ):
            return None
        if name == f"{self.struct}.version":
            source = source.replace('"', "")
        line = statement.line + count_line_breaks(text, 0, sign)
        try:
            if self._control_flow.runs == "maybe":
                raise self._control_flow.why_uncertain()
            if self._is_data(name) and name not in self.names.values():
                raise ReadError(f"{quote(text)} is not supported. Assign each table by its name.")
            if subscripts:
                self._assign_cells(
                    name, subscripts, self._expression(source, line).value(), statement
                )
            else:
                self._assign_whole(name, source, line, statement)
        except LimitExceeded:
            raise
        except ReadError as error:
            self._mark_unknown(name, error, statement)

    def _unpack(self, targets: str, source: str, statement: Statement) -> None:
        """`[a, b] = f`, whose values are known only if f is one of MATPOWER's index functions."""
        names = targets.replace(",", " ").split()
        self._budget.spend(Quota.TERMS, len(names))
        numbers = list(vocabulary.INDEX_FUNCTIONS.get(source.removesuffix("()"), {}).values())
        plain = all(name == "~" or name.isidentifier() for name in names)
        if plain and len(names) <= len(numbers) and self._control_flow.runs == "yes":
            for name, number in zip(names, numbers, strict=False):
                self._set(name, np.array([[float(number)]]), statement.line, statement)
        else:
            for name in _NAME.findall(targets):
                self._mark_unknown(
                    name, ReadError(f"{quote(statement.text)} is not supported."), statement
                )

    def _assign_whole(self, name: str, source: str, line: int, statement: Statement) -> None:
        expression = self._expression(source, line)
        value = expression.value()
        rows = expression.row_lines
        if rows is not None and len(rows) == len(value):
            self._set(name, value, rows[:, None], statement)
        else:
            self._set(name, value, self.lines.get(source.strip(), statement.line), statement)

    def _assign_cells(
        self, name: str, subscripts: str, value: np.ndarray, statement: Statement
    ) -> None:
        """`name(rows, columns) = value`."""
        table = self.variables.get(name)
        if isinstance(table, ReadError):
            raise unknown_variable(name, table)
        if not subscripts.lstrip().startswith("("):
            raise ReadError(f"{quote(statement.text)} is not supported.")
        if table is None:
            raise ReadError(f"{quote(name)} is changed before it is defined.")
        if not statement.ended:  # a file cut from `/ 1e3` to `/ 1` would still parse
            raise ReadError("The file stops in this statement. If it is whole, end it with `;`.")
        cells = self._expression(subscripts, statement.line).subscripts(table.shape)
        shape = cells[0].size, cells[1].size
        if value.shape == (0, 0):
            raise ReadError("Deleting rows or columns is not supported.")
        if value.size != 1 and value.shape != shape:
            if 1 not in shape or value.shape != shape[::-1]:
                raise ReadError(f"Values of size {value.shape} do not fit a place of size {shape}.")
            value = value.T
        if table.dtype != value.dtype:
            self._budget.spend(Quota.NUMBERS, table.size if table.dtype == bool else 0)
            table = self.variables[name] = table.astype(float, copy=False)
        # A number that does not change, such as a zero in a unit conversion, keeps its line.
        old = table[cells]
        same = (old == value) | (np.isnan(old) & np.isnan(value))
        table[cells] = value
        self.lines[name][cells] = np.where(same, self.lines[name][cells], statement.line)

    def _expression(self, text: str, line: int) -> Expression:
        return Expression(text, line, self.variables, self._budget)

    def _set(
        self, name: str, value: np.ndarray, lines: np.ndarray | int, statement: Statement
    ) -> None:
        if name == self.struct:
            raise ReadError(f"{quote(statement.text)} replaces the case with a number.")
        self._budget.spend(Quota.NUMBERS, value.size)
        self._budget.spend(Quota.TERMS)
        self._drop_fields(name)
        self.variables[name] = value.copy()
        self.lines[name] = np.full(value.shape, lines, np.int32)
        self.assigned[name] = statement.line

    def _mark_unknown(self, name: str, reason: ReadError, statement: Statement) -> None:
        """Record why `name` has no value. That is fatal at once if it is case data."""
        if self._is_data(name):
            raise reason
        reason.line = reason.line or statement.line
        self._drop_fields(name)
        self.variables[name] = reason.with_traceback(None)
        self.assigned[name] = statement.line

    def _drop_fields(self, name: str) -> None:
        """Forget the fields of `name`, which has a new value, and list it under its own structs."""
        for field in self._fields.pop(name, ()):
            self.variables.pop(field, None)
        parts = name.split(".", MAX_DEPTH)
        for k in range(1, len(parts)):
            self._fields.setdefault(".".join(parts[:k]), set()).add(name)


def _function_name(header: Statement) -> str:
    found = _NAME.search(header.text, header.equals[0] if header.equals else len("function"))
    if not found:
        raise ReadError("This function has no name.", header.line)
    return found[0]


def _outputs(statements: list[Statement]) -> tuple[str | None, dict[str, str], str]:
    """The `struct`, `names` and `cost_name` of a file."""
    if statements and statements[0].keyword == "function":
        header = statements[0]
        if not header.equals:
            raise ReadError("This function returns nothing, so it is not a case.", header.line)
        names = _NAME.findall(header.text[len("function") : header.equals[0]][:MAX_PREFIX])
    else:  # a script
        assigned = {statement.keyword for statement in statements}
        names = list(_FIELDS) if "bus" in assigned and "mpc.bus" not in assigned else []
    if len(names) >= len(_FIELDS):  # version 1 returns the tables one by one
        # The costs are the sixth output, or the fifth if the areas are left out.
        later = [name for name in names[4:6] if name != "areas"] or ["gencost"]
        return None, dict(zip(_FIELDS, names, strict=False)), later[-1]
    struct = names[0] if names else "mpc"
    return struct, {field: f"{struct}.{field}" for field in _FIELDS}, f"{struct}.gencost"
