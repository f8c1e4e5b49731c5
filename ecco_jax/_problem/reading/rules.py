"""How each primitive passes dependence on. A rule may overstate it, and must never understate it.

A rule gets the operands' `Sets`, and returns those of the outputs; or None if it cannot tell, and
then every output is taken to depend on every operand.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax import lax

from ecco_jax._problem.reading import movement
from ecco_jax._problem.reading.folding import Known
from ecco_jax._problem.reading.program import Node
from ecco_jax._problem.reading.sets import Sets, Space


class Site(NamedTuple):
    """A node, with its operands' sets, its outputs' shapes, and the means to work on them."""

    node: Node
    operands: list[Sets]
    shapes: list[tuple[int, ...]]
    space: Space
    known: Known


Rule = Callable[[Site], Sequence[Sets] | None]

_ELEMENTWISE = """
    abs acos acosh add add_any asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil clamp
    complex conj convert_element_type cos cosh digamma div erf erf_inv erfc exp exp2 expm1 floor
    igamma igammac imag integer_pow lgamma log log1p logistic max min neg nextafter polygamma pow
    real reduce_precision regularized_incomplete_beta rem round rsqrt sign sin sinh sqrt square
    stop_gradient sub tan tanh zeta
"""


def _elementwise(site: Site) -> list[Sets]:
    return [site.space.union(site.operands, site.shapes[0])]


def _masked(part: Sets, mask: np.ndarray | None) -> Sets:
    return part if mask is None else part.at(np.where(mask, 0, part.index))


def _multiply(site: Site) -> list[Sets]:
    parts = [
        _masked(part, site.known.zeros(other))
        for part, other in zip(site.operands, site.node.inputs[::-1], strict=True)
        if part.table.nnz
    ]
    return [site.space.union(parts, site.shapes[0])]


def _select(site: Site) -> list[Sets]:
    which, cases = site.known.peek(site.node.inputs[0]), site.operands[1:]
    # An integer that names no case picks one that the compiler chooses.
    if which is not None and np.all((which >= 0) & (which < len(cases))):
        site.known.rely(site.node.inputs[0])
        cases = [_masked(case, which != number) for number, case in enumerate(cases)]
    return [site.space.union(cases, site.shapes[0])]


def _move(site: Site) -> list[Sets]:
    if site.node.name != "broadcast_in_dim":
        site.space.afford(int(np.prod(site.shapes[0])), 0)
    table, indices = site.space.together(site.operands)
    moved = movement.MOVES[site.node.name](indices, site.node.params)
    return [Sets(table, index) for index in moved]


def _reduce(site: Site) -> list[Sets]:
    reduced = site.space.reduce(site.operands[0], site.node.params["axes"])
    return [reduced.at(reduced.index.reshape(site.shapes[0]))]


def _along(site: Site, axes: Sequence[int]) -> list[Sets]:
    """Dependence on whole lines along `axes`."""
    lines = [site.space.reduce(part, axes) for part in site.operands]
    return [site.space.union(lines, shape) for shape in site.shapes]


def _fourier(site: Site) -> list[Sets]:
    rank = len(site.shapes[0])
    return _along(site, range(rank - len(site.node.params["fft_lengths"]), rank))


def _matrices(site: Site) -> list[Sets]:
    """A function of each member of a batch, whose last operand is a matrix."""
    batch = site.operands[-1].index.shape[:-2]
    parts = [site.space.reduce(p, range(len(batch), p.index.ndim)) for p in site.operands]
    each = site.space.union([part.at(part.index.reshape(batch)) for part in parts], batch)
    padded = [each.index.reshape(batch + (1,) * (len(s) - len(batch))) for s in site.shapes]
    return [each.at(np.broadcast_to(i, s)) for i, s in zip(padded, site.shapes, strict=True)]


def _triangular_solve(site: Site) -> list[Sets]:
    """Each right-hand side is solved apart. That is where `vmap` puts a batch with one matrix."""
    (matrix, sides), rank = site.operands, len(site.shapes[0])
    whole = site.space.reduce(matrix, [rank - 2, rank - 1])
    lines = site.space.reduce(sides, [rank - 2 if site.node.params["left_side"] else rank - 1])
    return [site.space.union([whole, lines], site.shapes[0])]


def _indices(site: Site, axes: Sequence[int]) -> tuple[np.ndarray, list[int]]:
    """The indices of a gather or scatter into `axes`, with 0 where unknown, and the axes of those.

    In `a[rows, pivots]` they are joined from one array for each axis, and only some may be known.
    """
    program, value = site.known.program, site.node.inputs[1]
    node, last = program.maker.get(value), program.types[value].ndim - 1
    parts: Sequence[int] = [value]
    if node is not None and node.name == "concatenate" and node.params["dimension"] == last:
        parts = node.inputs
    columns, unknown = [], list[bool]()
    for part in parts:
        found, shape = site.known.index(part), program.types[part].shape
        columns.append(np.zeros(shape, int) if found is None else found)
        unknown += [found is None] * shape[-1]
    return np.concatenate(columns, -1), list(itertools.compress(axes, unknown))


def _gather(site: Site) -> list[Sets] | None:
    part, params = site.operands[0], site.node.params
    site.space.afford(int(np.prod(site.shapes[0])), 0)
    numbers = params["dimension_numbers"]
    indices, unknown = _indices(site, numbers.start_index_map)
    if unknown:
        # Any place along those axes may be read, so each gets the sets of all.
        part = site.space.union([site.space.reduce(part, unknown)], part.index.shape)
    if not part.index.size:
        return None
    places, inside = movement.gathered(part.index.shape, indices, numbers, params["slice_sizes"])
    index = part.index.ravel()[places]
    fills = params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
    return [part.at(np.where(inside, index, 0) if fills else index)]


def _scatter(site: Site) -> list[Sets] | None:
    (part, _, updates), shape, space = site.operands, site.shapes[0], site.space
    numbers, mode = site.node.params["dimension_numbers"], site.node.params["mode"]
    indices, unknown = _indices(site, indexed := numbers.scatter_dims_to_operand_dims)
    if not part.index.size:
        return None
    places, inside = movement.scattered(shape, indices, numbers, updates.index.shape)
    if not np.all(inside) and mode != lax.GatherScatterMode.CLIP:
        # Backends differ on whether the inner part of a window that sticks out is written.
        if not set(indexed).issubset(numbers.inserted_window_dims):
            unknown = indexed
        elif mode == lax.GatherScatterMode.FILL_OR_DROP:
            updates = _masked(updates, ~inside)
    added = space.collect(updates, updates.index, places, shape)
    if unknown:
        added = space.reduce(added, unknown)
    elif site.node.name == "scatter":
        overwritten = np.zeros(part.index.size, bool)
        overwritten[places[inside]] = True
        part = _masked(part, overwritten.reshape(shape))
    return [space.union([part, added], shape)]


def _starts(site: Site, first: int) -> tuple[list[np.ndarray], list[int]]:
    """The starts of a dynamic slice, with 0 for those that are unknown, and the axes of those."""
    starts = [site.known.index(value) for value in site.node.inputs[first:]]
    unknown = [axis for axis, start in enumerate(starts) if start is None]
    return [np.array(0) if start is None else start for start in starts], unknown


def _dynamic_slice(site: Site) -> list[Sets]:
    part, (starts, unknown) = site.operands[0], _starts(site, 1)
    shape = part.index.shape
    if unknown := [axis for axis in unknown if site.shapes[0][axis] < shape[axis]]:
        part = site.space.union([site.space.reduce(part, unknown)], shape)
    return [part.at(part.index[movement.window(shape, starts, site.shapes[0])])]


def _dynamic_update_slice(site: Site) -> list[Sets]:
    (part, update, *_), shape, (starts, unknown) = site.operands, site.shapes[0], _starts(site, 2)
    unknown = [axis for axis in unknown if update.index.shape[axis] < shape[axis]]
    table, (index, new) = site.space.together(
        [site.space.nothing(shape) if unknown else part, update]
    )
    index = np.array(index)
    index[movement.window(shape, starts, new.shape)] = new
    if not unknown:
        return [Sets(table, index)]
    return [site.space.union([part, site.space.reduce(Sets(table, index), unknown)], shape)]


def everything(site: Site) -> list[Sets]:
    """The rule that is true of any primitive."""
    whole = [site.space.reduce(part, range(part.index.ndim)) for part in site.operands]
    one = site.space.union([part.at(part.index.reshape(())) for part in whole], ())
    return [one.at(np.broadcast_to(one.index, shape)) for shape in site.shapes]


def _each(names: str, rule: Rule) -> dict[str, Rule]:
    return dict.fromkeys(names.split(), rule)


RULES: dict[str, Rule] = {
    **_each(_ELEMENTWISE, _elementwise),
    **dict.fromkeys(movement.MOVES, _move),
    **_each("reduce_sum reduce_prod reduce_max reduce_min", _reduce),
    **_each(
        "cumsum cumprod cummax cummin cumlogsumexp", lambda s: _along(s, [s.node.params["axis"]])
    ),
    **_each("cholesky lu eigh qr svd tridiagonal_solve", _matrices),
    **_each("scatter scatter-add scatter-sub scatter-mul scatter-min scatter-max", _scatter),
    **_each("scatter_add scatter_sub scatter_mul scatter_min scatter_max", _scatter),
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "fft": _fourier,
    "gather": _gather,
    "mul": _multiply,
    "select_n": _select,
    "sort": lambda site: _along(site, [site.node.params["dimension"]]),
    "triangular_solve": _triangular_solve,
}
