"""What every reader of traced programs needs."""

from collections.abc import Iterable, Sequence
from typing import Any

from jax.extend import core


def opened(program: Any) -> Any:
    """The jaxpr of a program, without its constants."""
    return getattr(program, "jaxpr", program)


def constants_of(program: Any) -> Sequence[Any]:
    """The values of its `constvars`. A bare jaxpr has none."""
    return getattr(program, "consts", ())


def variables(atoms: Iterable[Any]) -> list[Any]:
    """The `atoms` that are not literals, once each and in order."""
    return list(dict.fromkeys(atom for atom in atoms if not isinstance(atom, core.Literal)))
