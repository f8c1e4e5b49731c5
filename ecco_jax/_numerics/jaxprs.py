"""What every reader of traced programs needs."""

from collections.abc import Iterable
from typing import Any

from jax.extend import core


def opened(program: Any) -> Any:
    """The jaxpr of a program, without its constants."""
    return getattr(program, "jaxpr", program)


def variables(atoms: Iterable[Any]) -> list[Any]:
    """The `atoms` that are not literals, once each and in order."""
    return list(dict.fromkeys(atom for atom in atoms if not isinstance(atom, core.Literal)))
