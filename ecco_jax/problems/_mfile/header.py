"""Read `function` lines, which say which variables hold the case."""

import re

from ecco_jax.problems._mfile.limits import Refusal
from ecco_jax.problems._mfile.statements import NAME, Statement

_FIELDS = ("baseMVA", "bus", "gen", "branch")
_NAME = re.compile(NAME, re.ASCII)


def function_name(header: Statement) -> str:
    found = _NAME.search(header.text, header.equals[0] if header.equals else len("function"))
    if not found:
        raise Refusal("This function has no name.", header.line)
    return found[0]


def outputs(statements: list[Statement]) -> tuple[str | None, dict[str, str]]:
    """The struct that the file returns, if it has one, and the variable for each of `_FIELDS`."""
    if statements and statements[0].keyword == "function":
        header = statements[0]
        if not header.equals:
            raise Refusal("This function returns nothing, so it is not a case.", header.line)
        names = _NAME.findall(header.text[len("function") : header.equals[0]][:1000])
    else:  # a script
        assigned = {statement.keyword for statement in statements}
        names = list(_FIELDS) if "bus" in assigned and "mpc.bus" not in assigned else []
    if len(names) >= len(_FIELDS):  # version 1 returns the tables one by one
        return None, dict(zip(_FIELDS, names, strict=False))
    struct = names[0] if names else "mpc"
    return struct, {field: f"{struct}.{field}" for field in _FIELDS}
