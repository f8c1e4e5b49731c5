"""Decides which constants of a traced function are compiled in, and which are passed as arguments.

An argument can change without a new compilation, but its value is unknown when the method is
chosen. So a constant is compiled in if its value shows structure: an exponent, which may be the 2
of a sum of squares, or the indices and masks that make a pattern sparse.

Constants are named by their positions in the list that `Traced.run` takes. The `known` ones are
those whose values are available, and may be compiled in.
"""

import contextlib
import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ecco_jax._problem.layout import working_dtype
from ecco_jax._problem.reading.program import PLAIN_CALLS, NoStructure, Program
from ecco_jax._problem.reading.sets import Sets, is_crowded
from ecco_jax._problem.reading.survey import survey
from ecco_jax._problem.reading.terms import Terms
from ecco_jax._problem.tracing import Traced, primitives
from ecco_jax._unstable import Piece, falls_back

# An integer array in `args` is worth compiling in if, without its values, the widest term depends
# on over this many times as many variables. An unknown index widens a term to a whole axis, and an
# unknown mask widens it little.
_MIN_WIDENING = 2


class _Findings(NamedTuple):
    """The constants that are `structural`, and what each term depends on if a pattern was found."""

    structural: set[int]
    dependencies: list[Sets]

    def widest_term(self) -> int:
        """The most variables that any one term depends on."""
        return max(sets.widths().max(initial=0) for sets in self.dependencies)


def can_be_passed(constant: Any) -> bool:
    """Whether a constant can be an argument. One that is committed to a device may clash with x."""
    if isinstance(constant, jax.Array):
        committed = constant.committed and jax.device_count() > 1
        return not (committed and constant.is_fully_addressable)
    return isinstance(constant, np.ndarray | np.generic) and constant.dtype != jax.dtypes.float0


def structural_constants(
    traced: Traced, x: Sequence[Any], constants: Sequence[Any], known: Sequence[int], patterns: bool
) -> set[int]:
    """Which of the `known` constants are exponents or, with `patterns`, give a sparse pattern.

    To miss one is safe, since nothing is assumed about the value of an argument.
    """
    if not (patterns or "pow" in primitives(traced.jaxpr)):
        return set()
    return _analyse(_value_program(traced, x, constants), x, constants, known, patterns).structural


def worth_pinning(
    traced: Traced,
    x: Sequence[Any],
    constants: Sequence[Any],
    known: Sequence[int],
    indices: Sequence[int],
) -> set[int]:
    """Which of the `indices` make the pattern much sparser, and the `known` constants they need.

    `indices` are the integer arrays in `args`. Labels, counts and tokens are left out: the problem
    is as dense, or as sparse, whatever they hold.
    """
    program = _value_program(traced, x, constants)
    analyse = functools.partial(_analyse, program, x, constants, patterns=True)
    best = analyse([*known, *indices])
    if not best.dependencies or is_crowded(best.dependencies, sum(leaf.size for leaf in x)):
        return set()
    needed = best.structural
    for index in sorted(needed.intersection(indices)):
        without = analyse(needed - {index})
        if without.dependencies and without.widest_term() <= _MIN_WIDENING * best.widest_term():
            needed = without.structural
    return set() if needed.isdisjoint(indices) else needed


def _value_program(traced: Traced, x: Sequence[Any], constants: Sequence[Any]) -> Any:
    return jax.make_jaxpr(lambda x, constants: traced.scalar(x, constants))(x, constants)


def _no_findings(*_: Any, **__: Any) -> _Findings:
    return _Findings(structural=set(), dependencies=[])


@falls_back(Piece.STRUCTURE, to=_no_findings)
def _analyse(
    jaxpr: Any, x: Sequence[Any], constants: Sequence[Any], known: Iterable[int], patterns: bool
) -> _Findings:
    try:
        program = Program(jaxpr, PLAIN_CALLS)
    except NoStructure:
        return _no_findings()
    positions = {program.inputs[len(x) + k]: k for k in known}
    exponents = {node.inputs[-1] for node in program.nodes if node.name == "pow"}
    used = {value for value in exponents if not program.types[value].shape}
    dependencies: list[Sets] = []
    if patterns:
        program.constants.update({value: constants[k] for value, k in positions.items()})
        with contextlib.suppress(NoStructure):
            dependencies = survey(Terms(program, len(x), working_dtype(x)), len(x)).sets
            used.update(program.relied, *(node.inputs for node in program.needed(program.relied)))
    structural = {positions[value] for value in used & positions.keys()}
    return _Findings(structural=structural, dependencies=dependencies)
