"""Signs of a dense objective that show in shapes alone, so that giving up is cheap at any size."""

import math
from collections.abc import Collection, Sequence

from ecco_jax._problem.reading.dependence import is_opaque
from ecco_jax._problem.reading.folding import Known
from ecco_jax._problem.reading.products import contraction, is_mostly_zero
from ecco_jax._problem.reading.program import Node, Program, Unreadable, body, scan_counts

# No sparse row is longer than this.
LONGEST_ROW = 1000
# So few wide values can still be kept apart, as a term of low rank.
_FEW = 32


def refuse_if_plainly_dense(program: Program, leaves: Sequence[int], wanted: Sequence[int]) -> None:
    """Raise `Unreadable` if making `wanted` from the `leaves` of x mixes too much at once."""
    types, reached, known = program.types, program.reached(leaves), Known(program, {}, False)
    size = sum(types[leaf].size for leaf in leaves)
    for node in program.needed(wanted):
        if reached.isdisjoint(node.outputs):
            continue
        if node.name == "dot_general":
            length = contraction(node, 0, types[node.inputs[0]].shape)[1][2]
            wide = types[node.outputs[0]].size > _FEW and length > min(size / 3, 128)
            if wide and not any(is_mostly_zero(known, value) for value in node.inputs):
                raise Unreadable(f"a dense matrix product sums over {length:,} entries")
        elif is_opaque(node):
            if sum(types[v].size for v in reached.intersection(node.inputs)) > min(
                size / 2, LONGEST_ROW
            ):
                raise Unreadable(
                    f"the operation {node.name} is opaque, and may couple all that it reads"
                )
        elif (length := _mixed(program, node, reached)) > LONGEST_ROW:
            raise Unreadable(f"the operation {node.name} couples {length:,} entries")


def _mixed(program: Program, node: Node, reached: Collection[int]) -> int:
    """How many entries of an operand each of many outputs reads, where the shapes say so."""
    shape = program.types[node.inputs[0]].shape
    if node.name.startswith("cum"):
        return shape[node.params["axis"]]
    if node.name == "sort":
        return shape[node.params["dimension"]]
    if node.name == "fft":
        return math.prod(node.params["fft_lengths"])
    if node.name == "scan" and node.params["length"] > LONGEST_ROW:
        # A recurrence: what is scanned over enters the carry, and the carry is put out.
        inner, (fixed, carried) = Program(body(node)), scan_counts(node.equation)
        pairs = list(zip(inner.inputs, node.inputs, strict=True))[fixed + carried :]
        fed = inner.reached(own for own, outer in pairs if outer in reached)
        carry = zip(inner.inputs[fixed:], inner.outputs[:carried], strict=False)
        if not inner.reached(old for old, new in carry if new in fed).isdisjoint(
            inner.outputs[carried:]
        ):
            return node.params["length"]
    return 0
