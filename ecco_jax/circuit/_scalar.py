"""Scalar expressions in ngspice's language, as a graph with constants folded."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


@dataclasses.dataclass(eq=False, repr=False, slots=True)
class Node:
    """A quantity that depends on the node voltages. Truth values are 0 and 1."""

    template: str  # ngspice text, with one {} for each argument
    args: tuple["Scalar", ...] = ()
    start: float = math.nan  # the value at x0
    undefined: "Scalar" = 0.0  # true wherever a function is outside its domain on the way here
    refusal: str = ""  # what kept this quantity from being written, if anything did
    attained: dict["Scalar", "Scalar"] | None = None  # of an extremum: when each item equals it


Scalar = Node | float
# ngspice's divisions and logarithms are right down to this size.
SMALLEST = 1e-285


def start(a: Scalar) -> float:
    """The value at x0."""
    return a.start if isinstance(a, Node) else a


def undefined(a: Scalar) -> Scalar:
    """A truth value: whether `a` comes from a function outside its domain."""
    return a.undefined if isinstance(a, Node) else 0.0


def operation(template: str, evaluate: Callable[..., Any]) -> Callable[..., Scalar]:
    """A function of scalars, from its ngspice text and the same in NumPy."""

    def apply(*args: Scalar) -> Scalar:
        value = float(evaluate(*(np.float64(start(a)) for a in args)))
        if not any(isinstance(a, Node) for a in args):
            return value
        return Node(template, args, value, functools.reduce(_either, map(undefined, args)))

    return apply


def _either(a: Scalar, b: Scalar) -> Scalar:
    if a == 0 or b == 0 or a is b:
        return b if a == 0 else a
    return Node("max({},{})", (a, b), max(start(a), start(b)))


def within_domain(result: Scalar, margin: Scalar) -> Scalar:
    """`result`, marked as undefined wherever `margin` is negative by more than rounding."""
    return unless(operation("({}<{})", operator.lt)(margin, -1e-9), result)


def unless(outside: Scalar, result: Scalar) -> Scalar:
    """`result`, marked as undefined wherever `outside` is true."""
    if not isinstance(result, Node):
        return math.nan if outside == 1 else result
    return dataclasses.replace(result, undefined=_either(result.undefined, outside))


def add(a: Scalar, b: Scalar) -> Scalar:
    return b if a == 0 else a if b == 0 else operation("({}+{})", operator.add)(a, b)


def neg(a: Scalar) -> Scalar:
    return operation("(-{})", operator.neg)(a)


def sub(a: Scalar, b: Scalar) -> Scalar:
    return a if b == 0 else operation("({}-{})", operator.sub)(a, b)


def mul(a: Scalar, b: Scalar) -> Scalar:
    if a == 0 or b == 0:
        return 0.0
    return b if a == 1 else a if b == 1 else operation("({}*{})", operator.mul)(a, b)


def div(a: Scalar, b: Scalar) -> Scalar:
    """a / b. The 1e-300 that ngspice adds to the size of b would spoil it under `SMALLEST`."""
    if not isinstance(b, Node):
        if isinstance(a, Node) and 0 < abs(b) < SMALLEST:
            return div(mul(a, 2.0**100), b * 2.0**100)
        return a if b == 1 else operation("({}/{})", operator.truediv)(a, b)
    # Zero itself must give a number that cannot overflow: a branch that is not chosen may hold it.
    quotient = operation("({}/({}==0 ? 1e-32 : {}))", lambda a, b, _: a / b)(a, b, b)
    return unless(mul(lt(absolute(b), SMALLEST), gt(absolute(b), 0.0)), quotient)


absolute = operation("abs({})", np.abs)


def select(condition: Scalar, yes: Scalar, no: Scalar) -> Scalar:
    """`yes` if `condition` else `no`. Only the chosen one has to be defined."""
    if not isinstance(condition, Node):
        return yes if condition else no
    if yes == no:
        return yes
    # A truth value may have passed through the simulator's linear solve, so it is not exact.
    chosen = yes if condition.start > 0.5 else no
    flag = _either(condition.undefined, select(condition, undefined(yes), undefined(no)))
    return Node("({}>0.5 ? {} : {})", (condition, yes, no), start(chosen), flag)


def _comparison(symbol: str, test: Callable[[Any, Any], Any]) -> Callable[..., Scalar]:
    def compare(a: Scalar, b: Scalar) -> Scalar:
        # Voltages are finite, which settles JAX's tests for NaN and infinity.
        if a is b and isinstance(a, Node):
            return float(test(0, 0))
        if any(isinstance(v, float) and not math.isfinite(v) for v in (a, b)):
            return float(test(*(0.0 if isinstance(v, Node) else v for v in (a, b))))
        return operation(f"({{}}{symbol}{{}})", test)(a, b)

    return compare


lt, le = _comparison("<", operator.lt), _comparison("<=", operator.le)
gt, ge = _comparison(">", operator.gt), _comparison(">=", operator.ge)


def eq(a: Scalar, b: Scalar) -> Scalar:
    """a == b.

    JAX finds the largest item by comparing each with the maximum. Two node voltages need not
    agree to the last bit, so that question is answered by comparing the items with each other.
    """
    for item, best in (a, b), (b, a):
        if isinstance(best, Node) and best.attained and item in best.attained:
            return best.attained[item]
    return _comparison("==", operator.eq)(a, b)


def either(a: Scalar, b: Scalar) -> Scalar:
    return select(a, 1.0, b)


def extremum(items: Sequence[Scalar], *, largest: bool) -> Scalar:
    """The maximum or the minimum."""
    neutral = -math.inf if largest else math.inf
    items = [item for item in dict.fromkeys(items) if item != neutral]
    if len(items) < 2:
        return items[0] if items else neutral
    pick = operation("max({},{})", np.maximum) if largest else operation("min({},{})", np.minimum)
    wins = ge if largest else le
    levels = [items]  # a knock-out tournament
    while len(row := levels[-1]) > 1:
        levels.append([functools.reduce(pick, row[k : k + 2]) for k in range(0, len(row), 2)])
    attained: list[Scalar] = [1.0]
    for row in levels[-2::-1]:
        attained = [
            mul(attained[k // 2], wins(item, row[k ^ 1]) if k ^ 1 < len(row) else 1.0)
            for k, item in enumerate(row)
        ]
    if isinstance(best := levels[-1][0], Node):
        best.attained = dict(zip(items, attained, strict=True))
    return best
