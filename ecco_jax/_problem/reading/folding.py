"""The values in a program that are the same at every call: indices, masks and constant matrices."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ecco_jax._problem.reading.movement import MOVES
from ecco_jax._problem.reading.program import Node, Program

# No larger value is computed at trace time.
_MOST_ENTRIES = 2**24
# NumPy does these as XLA does, without the compilation that JAX would need for each.
_UFUNCS: dict[str, Callable[..., Any]] = {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative},
    **{"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal},
    **{"eq": np.equal, "ne": np.not_equal, "min": np.minimum, "max": np.maximum},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert},
    "select_n": lambda which, *cases: np.choose(which.astype(np.intp), cases),
}


class Known:
    """Computes, on demand, the values of `program` that follow from its constants and `given`.

    Compiled arithmetic may round differently, and an index such as `floor(t / h)` would then differ
    from the one that a pattern was built on. So a value that involved rounding is written into the
    program once it is relied on; or, where the program is not ours to run, it counts as unknown.
    """

    def __init__(self, program: Program, given: Mapping[int, Any], writable: bool) -> None:
        self.program, self._writable = program, writable
        self._values: dict[int, Any] = {**program.constants, **given}
        self._rounded: set[int] = set()
        self._fixed = set(self._values)
        for node in program.nodes:
            if self._fixed.issuperset(node.inputs) and self._may_fold(node):
                self._fixed.update(node.outputs)

    def _may_fold(self, node: Node) -> bool:
        types = [self.program.types[value] for value in node.outputs]
        small = all(each.size <= _MOST_ENTRIES for each in types) or node.name in MOVES
        same = node.name in MOVES or not any(each.manual_axis_type.varying for each in types)
        pure = not node.equation.effects and "callback" not in node.name
        return small and same and pure and (self._writable or not self._rounds(node))

    def _rounds(self, node: Node) -> bool:
        inexact = self.program.is_inexact
        if node.name in MOVES or node.name == "select_n":
            return False
        if node.name == "convert_element_type" and not inexact(node.inputs[0]):
            return False
        return any(map(inexact, node.inputs + node.outputs))

    def peek(self, value: int, compile_too: bool = False) -> np.ndarray | None:
        """A value, or None. Without `compile_too`, None also if NumPy alone cannot find it."""
        if value not in self._fixed or not self._is_plain(value):
            return None
        nodes = [] if value in self._values else self.program.needed([value], self._values)
        if not (compile_too or all(map(self._in_numpy, nodes))):
            return None
        for node in nodes:
            self._values.update(zip(node.outputs, self._compute(node), strict=True))
            if self._rounds(node) or not self._rounded.isdisjoint(node.inputs):
                self._rounded.update(node.outputs)
        return np.asarray(self._values[value], self.program.types[value].dtype)

    def rely(self, value: int) -> None:
        """Make sure that the program runs with the value that `peek` gave."""
        self.program.relied.add(value)
        if value in self._rounded:
            self.program.constants[value] = self.peek(value)

    def index(self, value: int) -> np.ndarray | None:
        """A value that is worth compiling for, relied on."""
        found = self.peek(value, compile_too=True)
        self.rely(value)
        return found

    def zeros(self, value: int) -> np.ndarray | None:
        """Where a value is zero, relied on; or None if it is unknown or nowhere zero."""
        found = self.peek(value)
        if found is None or found.all():
            return None
        self.rely(value)
        return found == 0

    def _is_plain(self, value: int) -> bool:
        return not jnp.issubdtype(self.program.types[value].dtype, jax.dtypes.extended)

    def _in_numpy(self, node: Node) -> bool:
        if not all(map(self._is_plain, node.inputs)):
            return False
        if node.name == "convert_element_type":
            source, target = (self.program.types[v].dtype for v in node.inputs + node.outputs)
            return np.can_cast(source, target, "same_kind")
        return node.name in MOVES or node.name in _UFUNCS or node.name == "iota"

    def _compute(self, node: Node) -> Sequence[Any]:
        types = self.program.types
        if not self._in_numpy(node):
            with jax.ensure_compile_time_eval():
                return node.apply([self._values[value] for value in node.inputs])
        operands = [np.asarray(self._values[value], types[value].dtype) for value in node.inputs]
        if node.name in MOVES:
            return MOVES[node.name](operands, node.params)
        result = types[node.outputs[0]]
        with np.errstate(all="ignore"):
            if node.name == "iota":
                operands = [np.indices(result.shape, sparse=True)[node.params["dimension"]]]
            array = _UFUNCS[node.name](*operands) if node.name in _UFUNCS else operands[0]
            return [
                np.broadcast_to(np.asarray(array).astype(result.dtype, copy=False), result.shape)
            ]
