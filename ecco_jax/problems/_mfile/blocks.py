"""Keep track of `if`, loops and functions, to say whether a statement would run."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from ecco_jax.problems._mfile.limits import MAX_DEPTH, Refusal, TooLarge
from ecco_jax.problems._mfile.statements import Statement

Runs = Literal["yes", "no", "maybe"]

LOOPS = {"for", "parfor"}
_OPENERS = {"if", "while", "switch", "try", "function", *LOOPS}
_ENDS = {"end", "endif", "endfor", "endwhile", "endswitch", "endfunction", "end_try_catch"}
_KEYWORDS = {"elseif", "else", "case", "otherwise", "catch", *_OPENERS, *_ENDS}
_BARE = {"else", "try", "otherwise"}  # these take no condition, so a statement can follow at once
_LIST = re.compile(r"\[[^][]*+\]|\{[^{}]*+\}")
_TWO_OPERANDS = re.compile(r"[\w)\"]\s++[A-Za-z]|\)[A-Za-z]")
_MAX_CONDITION = 10_000  # characters


@dataclass
class _Block:
    keyword: str
    line: int
    runs: Runs = "no"  # the present branch
    taken: Runs = "no"  # an earlier one


class Blocks:
    """The open blocks. Only an `if` is ever decided, by `test(condition, line)`."""

    def __init__(self, in_function: bool, test: Callable[[str, int], Runs]) -> None:
        self.returned = False
        self._in_function, self._test = in_function, test
        self._open: list[_Block] = []
        self._closed = False  # the file's own function has had its `end`

    @property
    def runs(self) -> Runs:
        states = {block.runs for block in self._open}
        return "no" if self.returned or "no" in states else "maybe" if "maybe" in states else "yes"

    def doubt(self) -> Refusal:
        """Why it is not known whether a statement runs."""
        block = next(block for block in self._open if block.runs == "maybe")
        why = "whose condition is unknown" if block.keyword == "if" else "which is never run"
        return Refusal(f"This depends on the `{block.keyword}` of line {block.line}, {why}.")

    def check_closed(self) -> None:
        for block in self._open:
            if block.keyword != "function":
                raise Refusal(f"This `{block.keyword}` has no `end`.", block.line)

    def follow(self, statement: Statement) -> Statement | None:
        """Open or close a block. Returns the ordinary statement that is left, if there is one."""
        keyword = statement.keyword
        if self._closed and not self._open and keyword != "function":
            raise Refusal("This statement comes after the function's `end`.")
        if keyword not in _KEYWORDS:
            return statement
        rest = statement.text[len(keyword) :]
        following = None
        if keyword in _BARE and rest:
            margin = len(statement.text) - len(rest.lstrip())
            equals = [k - margin for k in statement.equals]
            following = statement._replace(text=rest.lstrip(), equals=equals)
            crowded = following.keyword in _KEYWORDS - {"if"}
        elif len(rest) > _MAX_CONDITION:
            raise TooLarge(f"This `{keyword}` is longer than {_MAX_CONDITION:,} characters.")
        else:
            crowded = keyword != "function" and (
                len(statement.equals) > (keyword in LOOPS)
                or bool(rest if keyword in _ENDS else _TWO_OPERANDS.search(_LIST.sub("0", rest)))
            )
        if crowded:
            raise Refusal(f"Put the statement that follows `{keyword}` on a line of its own.")
        self._step(keyword, "" if following else rest, statement.line)
        return following and self.follow(following)

    def _step(self, keyword: str, condition: str, line: int) -> None:
        if keyword in _OPENERS:
            if len(self._open) >= MAX_DEPTH:
                raise TooLarge(f"Blocks nest more than {MAX_DEPTH} deep.")
            self._open.append(_Block(keyword, line))
        if not self._open:
            if keyword not in _ENDS or not self._in_function:
                raise Refusal(f"This `{keyword}` belongs to no block.")
            self._closed = True
        elif keyword in _ENDS:
            self._open.pop()
        else:
            self._enter(self._open[-1], keyword, condition, line)

    def _enter(self, block: _Block, keyword: str, condition: str, line: int) -> None:
        """Decide whether the branch that starts here runs."""
        if block.taken != "yes" and block.runs != "no":
            block.taken = block.runs
        block.runs = "yes"  # for now, so that `self.runs` speaks of the outer blocks
        if block.keyword == "function" or block.taken == "yes" or self.runs == "no":
            block.runs = "no"
            return
        truth = "yes" if keyword in _BARE else self._test(condition, line)
        doubtful = block.keyword != "if" or (truth == "yes" and block.taken == "maybe")
        block.runs = "maybe" if doubtful else truth
