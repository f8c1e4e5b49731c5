"""Turn a graph of scalar expressions into text of a size linear in the graph's."""

import math
from collections import Counter
from collections.abc import Sequence

from ecco_jax.circuit._scalar import Node, Scalar

# ngspice differentiates each expression symbolically, at a cost that grows faster than its length.
_LONGEST_INLINE = 500


def _ordered(roots: Sequence[Scalar]) -> list[Node]:
    """Every node that the roots read, each after its arguments. Graphs are too deep to recurse."""
    order, seen = [], set()
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        node, ready = stack.pop()
        if not isinstance(node, Node):
            continue
        if ready:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            stack += [(node, True), *((arg, False) for arg in reversed(node.args))]
    return order


def constant(value: float) -> str:
    """A number, as an expression holds it."""
    if not math.isfinite(value):
        raise ValueError(f"The gradient uses the constant {value}, which a netlist cannot hold.")
    if 0 < abs(value) < 1e-286:  # ngspice's power of ten underflows as it reads such a number.
        return f"({constant(value * 1e100)}*1e-100)"
    # ngspice rounds a number in an expression to 11 digits, so a longer one is written as a sum.
    head = float(f"{value:.11g}")
    if abs(value - head) > 2 * math.ulp(value):
        return f"({head:.11g}{value - head:+.6g})"
    return f"({head:.11g})" if value < 0 else f"{abs(head):.11g}"


def write(roots: Sequence[Scalar]) -> tuple[list[str], list[str]]:
    """An expression for each root, and the netlist lines for the nodes n0, n1, ... that they read.

    A quantity that is read twice, or is long, becomes a voltage source of its own.
    """
    order = _ordered(roots)
    if refusals := sorted({node.refusal for node in order if node.refusal}):
        raise NotImplementedError(
            f"The gradient uses operations that a netlist cannot hold: {', '.join(refusals)}."
        )
    reads = Counter([*roots, *(arg for node in order for arg in node.args)])
    texts: dict[Node, str] = {}
    sources: dict[str, tuple[str, float]] = {}  # expression: its node, and its value at x0

    def text(a: Scalar) -> str:
        return texts[a] if isinstance(a, Node) else constant(a)

    for node in order:
        expression = node.template.format(*map(text, node.args))
        if node.args and (reads[node] > 1 or len(expression) > _LONGEST_INLINE):
            name, _ = sources.setdefault(expression, (f"n{len(sources)}", node.start))
            expression = f"v({name})"
        texts[node] = expression

    lines = []
    for expression, (name, start) in sources.items():
        lines.append(f"B{name} {name} 0 V={expression}")
        if math.isfinite(start):
            lines.append(f".ic v({name})={start!r}")
    return [text(root) for root in roots], lines
