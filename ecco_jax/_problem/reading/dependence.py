"""Which variables each value of a program can depend on, at any x and in any call."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ecco_jax._numerics.jaxprs import opened
from ecco_jax._problem.reading import products, rules
from ecco_jax._problem.reading.folding import Known
from ecco_jax._problem.reading.program import (
    ALL_CALLS,
    Node,
    Program,
    Unreadable,
    body,
    scan_counts,
)
from ecco_jax._problem.reading.rules import Site
from ecco_jax._problem.reading.sets import Sets, Space

# A recurrence whose sets still grow after this many steps is taken to couple all of its state.
_MOST_ROUNDS = 16
_INDEXED = ("gather", "scatter", "dynamic_slice", "dynamic_update_slice", "bcoo_dot", "bcsr_dot")
_WORDS = {"dot_general": "a matrix product", "scan": "a loop (scan)", "while": "a loop (while)"}

# It may change the sets of a value, given by its number, as soon as they are found.
Watcher = Callable[[int, Sets], Sets]


class Dependence:
    """Follows the sets of `program`'s inputs through it.

    Args:
        given: The inputs whose values are known.
        writable: The caller will run `program` itself, so constants can be written into it.
    """

    def __init__(
        self, program: Program, space: Space, given: Mapping[int, Any], writable: bool
    ) -> None:
        self._program, self._space = program, space
        self._known = Known(program, given, writable)
        # The first operation that left many entries each depending on many variables.
        self.suspect: str | None = None

    def follow(
        self, seeds: Mapping[int, Sets], wanted: Sequence[int], watch: Watcher | None = None
    ) -> list[Sets]:
        """The sets of the `wanted` values. Raises `Unreadable` if they pass the budget."""
        types, space = self._program.types, self._space
        nodes, sets = self._program.needed(wanted), dict(seeds)
        last_use = {value: node for node in nodes for value in node.inputs}

        def sets_of(value: int) -> Sets:
            return sets[value] if value in sets else space.nothing(types[value].shape)

        for node in nodes:
            results = [value for value in node.outputs if self._program.is_inexact(value)]
            if not results or not any(value in sets for value in node.inputs):
                continue
            shapes = [types[value].shape for value in node.outputs]
            site = Site(node, [sets_of(value) for value in node.inputs], shapes, space, self._known)
            for value, found in zip(node.outputs, self._apply(site), strict=True):
                if value in results and found.table.nnz:
                    sets[value] = found if watch is None else watch(value, found)
            for value in node.inputs:
                if last_use[value] is node and value not in wanted:
                    sets.pop(value, None)
        return [sets_of(value) for value in wanted]

    def _apply(self, site: Site) -> Sequence[Sets]:
        rule = _call if site.node.name in ALL_CALLS else _RULES.get(site.node.name)
        try:
            found = (rule and rule(site)) or rules.everything(site)
        except Unreadable as error:
            raise Unreadable(self.suspect or self._blame(site.node, str(error))) from None
        if self.suspect is None and any(map(self._is_wide, found)):
            self.suspect = self._blame(site.node, "couples too many variables")
        return found

    def _is_wide(self, sets: Sets) -> bool:
        if sets.index.size < 32 or not sets.table.nnz:
            return False
        sample = sets.index.flat[np.linspace(0, sets.index.size - 1, 16).astype(int)]
        widths = sets.table.indptr[sample + 1] - sets.table.indptr[sample]
        return bool(np.median(widths) > min(self._space.columns / 4, 256))

    def _blame(self, node: Node, fault: str) -> str:
        if not fault.startswith(("couples", "pairs")):
            return fault
        name = _WORDS.get(node.name, f"the operation {node.name}")
        indices = [value for value in node.inputs if not self._program.is_inexact(value)]
        if node.name.startswith(_INDEXED) and any(
            self._known.peek(v, True) is None for v in indices
        ):
            return (
                f"{name} has traced indices, or ones in args that showed little gain. If they are "
                "fixed, close over them as NumPy arrays, outside your jit or vmap. With the sparse "
                "pattern that they give, a mesh may take tens of steps in place of thousands"
            )
        if is_opaque(node):
            return f"{name} is opaque, so each of its results may depend on all of its operands"
        return f"{name} {fault}"


def is_opaque(node: Node) -> bool:
    """Whether no rule tells how `node` passes dependence on."""
    return node.name not in _RULES and node.name not in ALL_CALLS


def _inner(
    site: Site, traced: Any, values: Sequence[int], space: Space
) -> tuple[Program, Dependence]:
    """The analysis of a jaxpr whose first inputs are the outer `values`."""
    program, given = Program(traced), {}
    for inner, outer in zip(program.inputs, values, strict=False):
        if (found := site.known.peek(outer)) is not None:
            site.known.rely(outer)
            given[inner] = found
    return program, Dependence(program, space, given, writable=False)


def _through(site: Site, traced: Any, places: Sequence[int]) -> list[Sets]:
    """The sets of a jaxpr that is called on the operands in these `places`."""
    program, dependence = _inner(site, traced, [site.node.inputs[k] for k in places], site.space)
    pairs = zip(program.inputs, (site.operands[k] for k in places), strict=True)
    return dependence.follow({v: sets for v, sets in pairs if sets.table.nnz}, program.outputs)


def _call(site: Site) -> list[Sets]:
    return _through(site, body(site.node), range(len(site.operands)))


def _linear_solve(site: Site) -> list[Sets]:
    """Of its four jaxprs only `solve` runs, on its own constants and the right-hand side."""
    counts, jaxprs = site.node.params["const_lengths"], site.node.params["jaxprs"]
    first = counts.matvec + counts.vecmat
    places = [*range(first, first + counts.solve), *range(sum(counts), len(site.operands))]
    return _through(site, jaxprs.solve, places)


def _branches(site: Site) -> list[Sets]:
    places = range(1, len(site.operands))
    each = zip(*(_through(site, b, places) for b in site.node.params["branches"]), strict=True)
    return [site.space.union(*pair) for pair in zip(each, site.shapes, strict=True)]


def _scan(site: Site) -> list[Sets]:
    """The body is read once, in its own variables. The carry gets all that it holds at any step."""
    space, traced, length = site.space, body(site.node), site.node.params["length"]
    fixed, carried = scan_counts(site.node.equation)
    whole, shapes = (
        fixed + carried,
        [var.aval.shape for var in opened(traced).invars],
    )
    active = [k for k, sets in enumerate(site.operands) if sets.table.nnz or fixed <= k < whole]
    starts = np.cumsum([0, *(math.prod(shapes[k]) for k in active)]).tolist()
    local = Space(starts[-1])
    program, dependence = _inner(site, traced, site.node.inputs[:fixed], local)
    seeds = {
        program.inputs[k]: local.variables(start, shapes[k])
        for k, start in zip(active, starts, strict=False)
    }
    results = dependence.follow(seeds, program.outputs)
    for sets in results:
        local.afford(sets.index.size, 0)
        local.afford(sets.index.size, sets.widths().sum())
    patterns = [sets.matrix() for sets in results]

    def spread(operands: Sequence[Sets], steps: int) -> Sets:
        """The body's variables at each of `steps`, along the last axis."""
        table, indices = space.together([operands[k] for k in active])
        space.afford(
            steps * max(sum(i.size for k, i in zip(active, indices, strict=True) if k < whole), 1),
            0,
        )
        rows = [
            np.broadcast_to(
                index.reshape(1 if k < whole else steps, -1), (steps, math.prod(shapes[k]))
            )
            for k, index in zip(active, indices, strict=True)
        ]
        return Sets(table, np.concatenate(rows, axis=1))

    if not length:
        return rules.everything(site)
    constants, carry = site.operands[:fixed], site.operands[fixed:whole]
    pooled = [space.reduce(sets, [0]) for sets in site.operands[whole:]]
    for _ in range(min(length, _MOST_ROUNDS)):
        inputs = spread([*constants, *carry, *pooled], 1)
        before, carry = (
            carry,
            [
                space.union([old, space.mix(pattern, inputs, shape)], shape)
                for old, pattern, shape in zip(carry, patterns, site.shapes, strict=False)
            ],
        )
        if all(np.array_equal(a.widths(), b.widths()) for a, b in zip(before, carry, strict=True)):
            break
    else:
        if length > _MOST_ROUNDS:
            return rules.everything(site)
    if carried == len(patterns):
        return carry
    inputs = spread([*constants, *carry, *site.operands[whole:]], length)
    stacked = zip(patterns[carried:], site.shapes[carried:], strict=True)
    return [*carry, *(space.mix(pattern, inputs, shape) for pattern, shape in stacked)]


_RULES = {
    **rules.RULES,
    **products.RULES,
    "cond": _branches,
    "custom_linear_solve": _linear_solve,
    "scan": _scan,
}
