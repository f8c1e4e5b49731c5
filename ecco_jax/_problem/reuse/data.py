"""Tells a program's data, which a compiled solve takes as arguments, from what it is built on."""

import contextlib
import dataclasses
import functools
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from ecco_jax._problem.layout import working_dtype
from ecco_jax._problem.reading.program import PLAIN_CALLS, Program, Unreadable
from ecco_jax._problem.reading.sets import Sets, is_crowded
from ecco_jax._problem.reading.survey import survey
from ecco_jax._problem.reading.terms import Terms
from ecco_jax._problem.traced import Traced, primitives

# A program with more numbers than this is unrolled, and passing them would cost at every call.
_MOST_NUMBERS = 64
# An array in `args` is worth compiling for if the widest term grows by more than this factor
# without it. An unknown index widens a term to a whole axis, and an unknown mask by little.
_LEAST_GAIN = 2


def numbers_as_constants(traced: Traced, constants: list[Any]) -> tuple[Traced, list[Any]]:
    """The same program, with the numbers in its outermost operations among its constants.

    Operations that were alike share their numbers, so that they still are. Other numbers stay
    apart even if they are equal, which they may not be in the next call.
    """
    same: dict[Any, Hashable] = {}
    operations: dict[Hashable, int] = {}
    numbers: dict[tuple[int, int], tuple[Any, np.ndarray]] = {}
    equations = []
    for equation in traced.jaxpr.eqns:
        operands = tuple(
            (each.aval, repr(each.val)) if isinstance(each, core.Literal) else same.get(each, each)
            for each in equation.invars
        )
        try:
            key = equation.primitive, operands, tuple(equation.params.items())
            first = operations.setdefault(key, len(operations))
        except TypeError:
            first = operations.setdefault(object(), len(operations))
        same.update({var: (first, place) for place, var in enumerate(equation.outvars)})
        inputs: list[Any] = list(equation.invars)
        for place, each in enumerate(inputs):
            if isinstance(each, core.Literal) and _is_number(each.aval):
                aval: Any = each.aval
                new = core.Var(aval), np.asarray(each.val, aval.dtype)
                inputs[place] = numbers.setdefault((first, place), new)[0]
        equations.append(equation.replace(invars=inputs))
    if not 0 < len(numbers) <= _MOST_NUMBERS:
        return traced, constants
    variables, values = zip(*numbers.values(), strict=True)
    jaxpr = traced.jaxpr.replace(invars=[*traced.jaxpr.invars, *variables], eqns=equations)
    return dataclasses.replace(traced, jaxpr=jaxpr), [*constants, *values]


def _is_number(aval: Any) -> bool:
    return not aval.shape and jax.dtypes.issubdtype(aval.dtype, np.number)


def can_be_passed(constant: Any) -> bool:
    """Whether a constant can be an argument. One that is tied to a device may clash with x."""
    if isinstance(constant, jax.Array):
        tied = constant.committed and jax.device_count() > 1
        return not (tied and constant.is_fully_addressable)
    return isinstance(constant, np.ndarray | np.generic) and constant.dtype != jax.dtypes.float0


def relied_on(
    traced: Traced, x: Sequence[Any], constants: Sequence[Any], known: Sequence[int], patterns: bool
) -> set[int]:
    """Which of the `known` constants are exponents or, with `patterns`, give a sparse pattern.

    To miss one is safe: what is passed as an argument counts as unknown when the plan is made.
    """
    if not (patterns or "pow" in primitives(traced.jaxpr)):
        return set()
    return _read(_whole(traced, x, constants), x, constants, known, patterns)[0]


def worth_pinning(
    traced: Traced,
    x: Sequence[Any],
    constants: Sequence[Any],
    known: Sequence[int],
    indices: Sequence[int],
) -> set[int]:
    """Which of the `indices` make the pattern much sparser, and the `known` constants they need.

    Labels, counts and tokens do not: the problem is as dense, or as sparse, whatever they hold.
    """
    read = functools.partial(_read, _whole(traced, x, constants), x, constants, patterns=True)
    relied, sets = read([*known, *indices])
    if not sets or is_crowded(sets, sum(leaf.size for leaf in x)):
        return set()
    for place in sorted(relied.intersection(indices)):
        fewer, wider = read(relied - {place})
        if wider and _widest(wider) <= _LEAST_GAIN * _widest(sets):
            relied = fewer
    return set() if relied.isdisjoint(indices) else relied


def _widest(sets: list[Sets]) -> int:
    return max(each.widths().max(initial=0) for each in sets)


def _whole(traced: Traced, x: Sequence[Any], constants: Sequence[Any]) -> Any:
    return jax.make_jaxpr(lambda x, constants: traced.run(x, constants)[0])(x, constants)


def _read(
    whole: Any, x: Sequence[Any], constants: Sequence[Any], known: Iterable[int], patterns: bool
) -> tuple[set[int], list[Sets]]:
    """What `relied_on` gives; and the sets of the terms, if a pattern was found."""
    try:
        program, sets = Program(whole, PLAIN_CALLS), []
    except Unreadable:
        return set(), []
    places = {program.inputs[len(x) + place]: place for place in known}
    used = {node.inputs[-1] for node in program.nodes if node.name == "pow"}
    used = {value for value in used if not program.types[value].shape}
    if patterns:
        program.constants.update({value: constants[place] for value, place in places.items()})
        with contextlib.suppress(Unreadable):
            sets = survey(Terms(program, len(x), working_dtype(x)), len(x)).sets
            used.update(program.relied, *(node.inputs for node in program.needed(program.relied)))
    return {places[value] for value in used & places.keys()}, sets
