"""Why a file is refused, and how much work one file may ask for."""

MAX_BYTES = 64_000_000
MAX_DEPTH = 32  # of brackets, and of blocks
MAX_ROW = 1_000_000  # characters in one row of a table
_ALLOWANCE = {
    "statements": 20_000,
    "comments, strings and brackets": 600_000,
    "table rows": 600_000,
    "terms of arithmetic": 200_000,
    "numbers": 30_000_000,  # read or computed, so it bounds the memory too
}


class Refusal(Exception):
    """The file cannot be read. Whoever first knows the line fills it in."""

    def __init__(self, reason: str, line: int | None = None) -> None:
        super().__init__(reason)
        self.reason, self.line = reason, line


class TooLarge(Refusal):
    """A limit is passed, which ends the reading even in a statement that could be skipped."""


class Budget:
    """What is left of one file's allowance. It counts work, so every machine agrees."""

    def __init__(self) -> None:
        self._left = dict(_ALLOWANCE)

    def spend(self, what: str, amount: int = 1, line: int | None = None) -> None:
        self._left[what] -= amount
        if self._left[what] < 0:
            raise TooLarge(f"The file passes the limit of {_ALLOWANCE[what]:,} {what}.", line)


def quote(text: str) -> str:
    """The start of some of the file's text, fit for a one-line message."""
    text = " ".join(text[:400].split())
    text = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
    return f"`{text}`" if len(text) <= 60 else f"`{text[:57]}...`"
