"""The rules of dependence for matrix products and convolutions, which use a constant's zeros."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ecco_jax._problem.reading import movement
from ecco_jax._problem.reading.folding import Known
from ecco_jax._problem.reading.program import Node
from ecco_jax._problem.reading.rules import Rule, Site
from ecco_jax._problem.reading.sets import Sets, incidence


def is_mostly_zero(known: Known, value: int) -> bool:
    """Whether a value is a constant that is worth treating as sparse, judged by a sample."""
    matrix = known.peek(value)
    if matrix is None or not matrix.size:
        return False
    places = np.arange(min(matrix.size, 4096), dtype=np.int64) * 2654435761 % matrix.size
    return bool(np.count_nonzero(matrix.flat[places]) < 0.5 * len(places))


def contraction(node: Node, side: int, shape: Sequence[int]) -> tuple[list[int], list[int]]:
    """The order of axes that makes an operand (batch, free, summed), and those three lengths."""
    summed, batch = (list(pair[side]) for pair in node.params["dimension_numbers"])
    free = [axis for axis in range(len(shape)) if axis not in summed + batch]
    lengths = [math.prod(shape[axis] for axis in axes) for axes in (batch, free, summed)]
    return batch + free + summed, lengths


def _dot(site: Site) -> list[Sets]:
    def arranged(array: np.ndarray, side: int) -> np.ndarray:
        order, lengths = contraction(site.node, side, array.shape)
        return array.transpose(order).reshape(lengths)

    space, parts = site.space, []
    (batch, left, _), (_, right, _) = (
        contraction(site.node, side, site.operands[side].index.shape)[1] for side in (0, 1)
    )
    site.space.afford(batch * left * right, 0)
    for side, part in enumerate(site.operands):
        if not part.table.nnz:
            continue
        index, other = arranged(part.index, side), site.node.inputs[1 - side]
        zeros = site.known.zeros(other) if is_mostly_zero(site.known, other) else None
        if zeros is None:
            found = space.reduce(part.at(index), [2])
        else:
            space.afford(zeros.size // max(index.shape[2], 1), int(np.sum(~zeros)))
            member, row, column = np.nonzero(~arranged(zeros, 1 - side))
            shape = batch, index.shape[1], (right, left)[side]
            space.afford(math.prod(shape), len(row) * shape[1] / 4)
            targets = (member[:, None] * shape[1] + np.arange(shape[1])) * shape[2] + row[:, None]
            found = space.collect(part, index[member, :, column], targets, shape)
        parts.append(found.at(found.index.swapaxes(1, 2)) if side else found)
    result = space.union(parts, (batch, left, right))
    return [result.at(result.index.reshape(site.shapes[0]))]


def _sparse_dot(site: Site) -> list[Sets] | None:
    """A plain matrix of `jax.experimental.sparse`, in either format, times a dense array."""
    (data, *_, dense), params = site.operands, site.node.params
    (summed, dense_summed), (batch, _) = params["dimension_numbers"]
    shape, indices = params["lhs_spinfo"].shape, list(map(site.known.index, site.node.inputs[1:-1]))
    plain = len(shape) == 2 and data.index.ndim == 1 and len(summed) == 1 and not batch
    arrays = [array for array in indices if array is not None]
    if not plain or data.table.nnz or len(arrays) < len(indices):
        return None
    if len(arrays) == 2:
        rows = np.searchsorted(arrays[1], np.arange(len(arrays[0])), "right") - 1
        arrays = [np.stack([rows, arrays[0]], axis=1)]
    if np.any(arrays[0] < 0):
        return None
    # Padding lies out of bounds.
    rows, columns = arrays[0][np.all(arrays[0] < shape, axis=1)].T
    pattern = incidence(rows, columns, shape)
    pattern = pattern if summed[0] else pattern.T
    index = np.moveaxis(dense.index, dense_summed[0], -1)
    result = site.space.mix(pattern, dense.at(index), (*index.shape[:-1], pattern.shape[0]))
    return [result.at(np.moveaxis(result.index, -1, 0))]


def _windows(
    index: np.ndarray, sizes: Sequence[int], site: Site, names: Sequence[str]
) -> np.ndarray:
    """The windows over the last axes of `index`, along new last axes."""
    strides, padding, spacing, dilation = (site.node.params[name] for name in names)
    lead = index.ndim - len(sizes)
    config = [(*ends, gap - 1) for ends, gap in zip(padding, spacing, strict=True)]
    index = movement.pad(index, 0, [(0, 0, 0)] * lead + config)
    spans = [(size - 1) * step + 1 for size, step in zip(sizes, dilation, strict=True)]
    view = sliding_window_view(index, spans, tuple(range(lead, index.ndim)))  # type: ignore[call-overload]
    return view[tuple(slice(None, None, step) for step in (*[1] * lead, *strides, *dilation))]


def _convolution(site: Site) -> list[Sets] | None:
    (image, kernel), params = site.operands, site.node.params
    if kernel.table.nnz or params["batch_group_count"] > 1 or not math.prod(site.shapes[0]):
        return None
    image_axes, kernel_axes, result_axes = params["dimension_numbers"]
    sizes = [kernel.index.shape[axis] for axis in kernel_axes[2:]]
    names = "window_strides", "padding", "lhs_dilation", "rhs_dilation"
    windows = _windows(image.index.transpose(image_axes), sizes, site, names)
    if (zeros := site.known.zeros(site.node.inputs[1])) is not None:
        site.space.afford(windows.size, 0)
        windows = np.where(zeros.transpose(kernel_axes).all(axis=(0, 1)), 0, windows)
    found = site.space.reduce(image.at(windows), [1, *range(2 + len(sizes), windows.ndim)])
    index = found.index.reshape(found.index.shape[: 2 + len(sizes)])
    return [found.at(np.broadcast_to(index.transpose(np.argsort(result_axes)), site.shapes[0]))]


def _pooling(site: Site) -> list[Sets] | None:
    part, sizes = site.operands[0], site.node.params["window_dimensions"]
    if not math.prod(site.shapes[0]):
        return None
    names = "window_strides", "padding", "base_dilation", "window_dilation"
    windows = _windows(part.index, sizes, site, names)
    found = site.space.reduce(part.at(windows), range(len(sizes), windows.ndim))
    return [found.at(found.index.reshape(site.shapes[0]))]


RULES: dict[str, Rule] = {
    "bcoo_dot_general": _sparse_dot,
    "bcsr_dot_general": _sparse_dot,
    "conv_general_dilated": _convolution,
    "dot_general": _dot,
    "reduce_window_sum": _pooling,
}
