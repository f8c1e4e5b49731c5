"""Split MATLAB text into statements, without their comments or the contents of their strings."""

import re
from typing import NamedTuple

from ecco_jax.problems._mfile.limits import MAX_DEPTH, Budget, Refusal, TooLarge

# Stands for `...` and its line end. It is white space that counts as a line but ends no row.
CONTINUED = "\v"
NAME = r"[A-Za-z]\w*+(?:\.[A-Za-z]\w*+)*+"  # with its fields, as in mpc.bus

_DOTS = "\f"  # stands for `...`, because a search for single characters is far quicker
_IN_BRACKETS = re.compile(r"""[][(){}%#'"\f\x1b]""")
_OUTSIDE = re.compile(r"""[][(){}%#'"\f\x1b;,\n]|[=<>~!]?=""")
_NAMES = re.compile(r"(?:'[^'\n]*+'[ \t\n,;]++){2,1000}+")  # a run of them, as in mpc.bus_name
_STRING = re.compile(r"""'(?:[^'\n]++|'')*+'|"(?:[^"\n]++|"")*+\"""")
_BLOCK_MARK = re.compile(r"^[ \t]*+[%#]([{}])[ \t]*+$", re.MULTILINE)
_COMMENT_LINE = re.compile(r"[ \t]*+[%#]")
_BLANK = re.compile(r"\s*+")
_CLOSER = {"(": ")", "[": "]", "{": "}"}


class Statement(NamedTuple):
    """One statement. Its text keeps its line breaks, so a position in it gives a line."""

    line: int
    text: str
    equals: list[int]  # the positions of its assignment signs
    ended: bool  # False if the file stops with no `;` or line end after it

    @property
    def keyword(self) -> str:
        """The name that it starts with, if any."""
        found = re.match(NAME, self.text[:1000], re.ASCII)
        return found[0] if found else ""


def breaks(text: str, start: int, stop: int) -> int:
    """How many lines of the file lie between two positions in a statement."""
    return text.count("\n", start, stop) + text.count(CONTINUED, start, stop)


def split(text: str, budget: Budget) -> list[Statement]:
    """The statements of a file, whose brackets, strings and block comments must all close."""
    return _Splitter(text.replace("...", _DOTS), budget).run()


class _Splitter:
    def __init__(self, text: str, budget: Budget) -> None:
        self.text, self.budget = text, budget
        self.position, self.line = 0, 1
        self.open: list[tuple[str, int]] = []
        self.statements: list[Statement] = []
        self._begin()

    def run(self) -> list[Statement]:
        text = self.text
        while found := (_IN_BRACKETS if self.open else _OUTSIDE).search(text, self.position):
            self._keep(found.start())
            self.budget.spend("comments, strings and brackets", line=self.line)
            mark = found[0]
            if mark in "%#":
                self._comment("\n")
            elif mark == "\x1b":
                raise Refusal("This line holds a terminal's escape code. Remove it.", self.line)
            elif mark == _DOTS:
                self._continuation()
            elif mark == '"' or (mark == "'" and not self._transposes()):
                self._string()
            elif mark in ";,\n":
                self._finish(ended=True)
                self.position += 1
                self.line += mark == "\n"
                self._begin()
            else:
                self._note(mark)
                self._keep(found.end())
        if self.open:
            mark, line = self.open[0]
            raise Refusal(
                f"This `{mark}` is never closed. A `{_CLOSER[mark]}` is missing, "
                "or the file is cut short.",
                line,
            )
        self._keep(len(text))
        self._finish(ended=False)
        return self.statements

    def _begin(self) -> None:
        self._skip_to(_BLANK.match(self.text, self.position).end())  # type: ignore[union-attr]
        self.pieces: list[str] = []
        self.equals: list[int] = []
        self.length, self.first_line = 0, self.line

    def _finish(self, ended: bool) -> None:
        whole = "".join(self.pieces)
        if text := whole.strip():
            margin = len(whole) - len(whole.lstrip())
            line = self.first_line + breaks(whole, 0, margin)
            self.budget.spend("statements", line=line)
            self.statements.append(Statement(line, text, [k - margin for k in self.equals], ended))

    def _add(self, piece: str) -> None:
        self.pieces.append(piece)
        self.length += len(piece)

    def _keep(self, stop: int) -> None:
        self._add(self.text[self.position : stop])
        self._skip_to(stop)

    def _skip_to(self, stop: int) -> None:
        self.line += self.text.count("\n", self.position, stop)
        self.position = stop

    def _skip_line(self) -> None:
        end = self.text.find("\n", self.position)
        self.position = len(self.text) if end < 0 else end

    def _note(self, mark: str) -> None:
        if mark == "=":
            self.equals.append(self.length)
        elif mark in _CLOSER:
            self.open.append((mark, self.line))
            if len(self.open) > MAX_DEPTH:
                raise TooLarge(f"Brackets nest more than {MAX_DEPTH} deep.", self.line)
        elif mark in _CLOSER.values():
            if not self.open:
                raise Refusal(f"This `{mark}` closes nothing.", self.line)
            opener, line = self.open.pop()
            if _CLOSER[opener] != mark:
                raise Refusal(f"This `{mark}` does not match `{opener}` of line {line}.", self.line)

    def _comment(self, line_break: str) -> None:
        """Skip to the end of the comment's last line."""
        text, first = self.text, self.line
        start = self.position
        if text.startswith("{", start + 1):
            start = text.rfind("\n", 0, start) + 1
        if (mark := _BLOCK_MARK.match(text, start)) is None or mark[1] == "}":
            return self._skip_line()
        depth = 0
        for mark in _BLOCK_MARK.finditer(text, start):
            self.budget.spend("comments, strings and brackets", line=first)
            depth += 1 if mark[1] == "{" else -1
            if not depth:
                self._skip_to(mark.end())
                return self._add(line_break * (self.line - first))
        raise Refusal("This block comment is never closed.", first)

    def _continuation(self) -> None:
        """Skip the rest of the line, and any lines of comment before the statement goes on."""
        self._skip_line()
        while True:
            self._add(CONTINUED)
            self._skip_to(min(self.position + 1, len(self.text)))
            if not (comment := _COMMENT_LINE.match(self.text, self.position)):
                return
            self.budget.spend("comments, strings and brackets", line=self.line)
            self.position = comment.end() - 1
            self._comment(CONTINUED)

    def _transposes(self) -> bool:
        before = self.text[self.position - 1] if self.position else " "
        if before.isspace() and self.equals and not self.open:  # as in `x = y '`
            before = (self.pieces[-1].rstrip() or self.pieces[-2])[-1:] or " "
        return before.isalnum() or before in "_)]}.'"

    def _string(self) -> None:
        if self.open and (names := _NAMES.match(self.text, self.position)):
            self._add('"" ' + "\n" * names[0].count("\n"))
            return self._skip_to(names.end())
        if not (string := _STRING.match(self.text, self.position)):
            raise Refusal("This line's string is never closed.", self.line)
        contents = string[0][1:-1]
        self._add(f'"{contents}"' if contents.isdigit() else '""')  # the version is read
        self.position = string.end()
