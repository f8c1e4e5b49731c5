"""Follow a case file's statements: apply the arithmetic, skip what is harmless, refuse the rest.

An assignment that cannot be worked out leaves its variable unknown. That is an error only if the
variable is part of the power-flow data, or is later used for it.
"""

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ecco_jax.problems._mfile import vocabulary
from ecco_jax.problems._mfile.expressions import NAME, Expression, unknown
from ecco_jax.problems._mfile.limits import MAX_DEPTH, Budget, Refusal, TooLarge, quote
from ecco_jax.problems._mfile.statements import Statement, breaks

FIELDS = ("baseMVA", "bus", "gen", "branch")

_NAME = re.compile(NAME, re.ASCII)
_ENDS = {"end", "endif", "endfor", "endwhile", "endswitch", "endfunction", "end_try_catch"}
_OPENERS = {"if", "for", "parfor", "while", "switch", "try", "function"}
_BRANCHES = {"elseif", "else", "case", "otherwise", "catch"}
_TWO_OPERANDS = re.compile(r"[\w)\]\"]\s++[A-Za-z]|\)[A-Za-z]")
_NO_FIELDS = re.compile(r"struct\s*+(?:\(\s*+\))?|\[\s*+\]")
# The longest statement that is not an assignment, and the longest left side of one.
_MAX_COMMAND = 10_000

_Runs = Literal["yes", "no", "maybe"]


@dataclass
class _Block:
    keyword: str
    line: int
    runs: _Runs  # the present branch
    taken: _Runs = "no"  # an earlier one


class Interpreter:
    """The variables that a list of statements leaves, and the line that set each number."""

    def __init__(self, statements: list[Statement], budget: Budget) -> None:
        self.variables: dict[str, np.ndarray | Refusal] = {}
        self.lines: dict[str, np.ndarray] = {}  # shaped as the variable is
        self.assigned: dict[str, int] = {}  # the line of the last statement to touch each
        self.last_line = 1
        self._budget = budget
        self._fields: dict[str, set[str]] = {}  # the variables inside each struct
        self._blocks: list[_Block] = []
        self._returned = self._closed = False

        self._is_function = bool(statements) and _keyword(statements[0]) == "function"
        self.struct, self.names = _outputs(statements, self._is_function)
        body = statements[self._is_function :]
        local = {_function_name(s) for s in body if _keyword(s) == "function"}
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
        for block in self._blocks:
            if block.keyword != "function":
                raise Refusal(f"This `{block.keyword}` has no `end`.", block.line)

    def _runs(self) -> _Runs:
        states = {block.runs for block in self._blocks}
        return "no" if self._returned or "no" in states else "maybe" if "maybe" in states else "yes"

    def _follow(self, statement: Statement) -> None:
        keyword = _keyword(statement)
        if self._closed and not self._blocks and keyword != "function":
            raise Refusal("This statement comes after the function's `end`.")
        if keyword in _ENDS | _OPENERS | _BRANCHES:
            self._control(keyword, statement)
        elif self._runs() != "no":
            self._check_calls(statement.text[statement.equals[0] if statement.equals else 0 :])
            if statement.equals:
                self._assignment(statement)
            else:
                self._command(keyword, statement)

    def _check_calls(self, text: str) -> None:
        if not any(name in text for name in self._hidden):  # far quicker on a long table
            return
        for call in _NAME.finditer(text):
            self._budget.spend("terms of arithmetic")
            if call[0] in self._hidden and call[0] not in self.variables:
                raise Refusal(f"{quote(call[0])} could change the data, and is never run.")

    def _control(self, keyword: str, statement: Statement) -> None:
        rest = statement.text[len(keyword) :]
        if keyword in ("else", "try", "otherwise") and rest:  # a statement follows on the line
            self._control(keyword, statement._replace(text=keyword, equals=[]))
            margin = len(statement.text) - len(rest.lstrip())
            equals = [k - margin for k in statement.equals]
            following = statement._replace(text=rest.lstrip(), equals=equals)
            if _keyword(following) in ("else", "try", "otherwise"):
                raise Refusal(f"Start a new line after `{keyword}`.")
            return self._follow(following)
        loop = keyword in ("for", "parfor")
        if keyword != "function" and (
            len(statement.equals) > loop
            or _TWO_OPERANDS.search(re.sub(r"\[[^][]*+\]|\{[^{}]*+\}", "0", rest))
            or (keyword in _ENDS and rest)
        ):
            raise Refusal(f"Put the statement that follows `{keyword}` on a line of its own.")

        if keyword in _ENDS and not self._blocks and self._is_function:
            self._closed = True
        elif keyword not in _OPENERS and not self._blocks:
            raise Refusal(f"This `{keyword}` belongs to no block.")
        elif keyword in _ENDS:
            self._blocks.pop()
        else:
            if keyword in _OPENERS:
                if len(self._blocks) >= MAX_DEPTH:
                    raise TooLarge(f"Blocks nest more than {MAX_DEPTH} deep.")
                self._blocks.append(_Block(keyword, statement.line, "no"))
            self._enter(self._blocks[-1], keyword, rest, statement.line)
            if loop and self._runs() != "no" and (counter := _NAME.search(rest)):
                self._forget(counter[0], self._doubt(), statement)

    def _enter(self, block: _Block, keyword: str, condition: str, line: int) -> None:
        """Decide whether the branch that starts here runs."""
        if block.taken != "yes" and block.runs != "no":
            block.taken = block.runs
        block.runs = "yes"
        if block.keyword == "function" or block.taken == "yes" or self._runs() == "no":
            block.runs = "no"
            return
        self._check_calls(condition)
        if keyword in ("if", "elseif"):
            try:
                value = self._expression(condition, line).value()
                self._budget.spend("numbers", value.size)
                truth: _Runs = "yes" if value.size and value.all() else "no"
                block.runs = "maybe" if np.isnan(value).any() else truth
            except TooLarge:
                raise
            except Refusal:
                block.runs = "maybe"
        if block.runs == "yes" and (block.keyword != "if" or block.taken == "maybe"):
            block.runs = "maybe"

    def _doubt(self) -> Refusal:
        block = next(block for block in self._blocks if block.runs == "maybe")
        why = "whose condition is unknown" if block.keyword == "if" else "which is never run"
        return Refusal(f"This depends on the `{block.keyword}` of line {block.line}, {why}.")

    def _command(self, keyword: str, statement: Statement) -> None:
        text, certain = statement.text, self._runs() == "yes"
        if text in ("return", "define_constants", "define_constants()") and not certain:
            raise self._doubt()
        if text == "return":
            self._returned = True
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
            or keyword in self.variables and re.fullmatch(rf"{NAME}(?:\(.*\))?", text)
            or text == self.struct
            or (keyword in ("break", "continue", "error", "assert") and not certain)
        ):  # fmt: skip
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
            if self._runs() == "maybe":
                raise self._doubt()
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
        if plain and len(names) <= len(numbers) and self._runs() == "yes":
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
        table[cells], self.lines[name][cells] = value, statement.line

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


def _keyword(statement: Statement) -> str:
    found = _NAME.match(statement.text)
    return found[0] if found else ""


def _function_name(header: Statement) -> str:
    found = _NAME.search(header.text, header.equals[0] if header.equals else len("function"))
    if not found:
        raise Refusal("This function has no name.", header.line)
    return found[0]


def _outputs(statements: list[Statement], is_function: bool) -> tuple[str | None, dict[str, str]]:
    """The struct that the file returns, if it has one, and the variable for each of `FIELDS`."""
    if is_function:
        header = statements[0]
        if not header.equals:
            raise Refusal("This function returns nothing, so it is not a case.", header.line)
        names = _NAME.findall(header.text[len("function") : header.equals[0]][:_MAX_COMMAND])
    else:  # a script
        assigned = {_keyword(statement) for statement in statements}
        names = list(FIELDS) if "bus" in assigned and "mpc.bus" not in assigned else []
    if len(names) >= len(FIELDS):  # version 1 returns the tables one by one
        return None, dict(zip(FIELDS, names, strict=False))
    struct = names[0] if names else "mpc"
    return struct, {field: f"{struct}.{field}" for field in FIELDS}
