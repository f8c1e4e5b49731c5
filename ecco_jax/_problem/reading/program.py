"""A jaxpr as one flat list of operations on numbered values, to be read and run in part."""

import dataclasses
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from ecco_jax._numerics.devices import vary
from ecco_jax._numerics.jaxprs import constants_of, opened

# Primitives that call a jaxpr once on their own operands; the second kind with its own derivative.
PLAIN_CALLS = frozenset({"jit", "closed_call", "core_call", "eval_jaxpr"})
ALL_CALLS = PLAIN_CALLS | {"custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint"}
# JAX's own rules that agree with the derivative of their bodies, and would hide a wide sum. If one
# is renamed, its objective only counts as dense.
_FAITHFUL_RULES = ("_logsumexp_impl", "_softmax")


class Unreadable(Exception):
    """The program shows no structure to use. The message says why, for `explain`."""


@dataclasses.dataclass(frozen=True, eq=False)
class Node:
    """One operation. `inputs` and `outputs` are the numbers of values."""

    equation: Any
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    home: Any

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def params(self) -> dict[str, Any]:
        return self.equation.params

    def apply(self, operands: Sequence[Any]) -> Sequence[Any]:
        """The outputs, by JAX."""
        old = self.equation
        inputs, outputs = ([core.Var(v.aval) for v in side] for side in (old.invars, old.outvars))
        equations = [old.replace(invars=inputs, outvars=outputs)]
        alone = self.home.replace(constvars=[], invars=inputs, outvars=outputs, eqns=equations)
        return jax.core.eval_jaxpr(alone, [], *operands)


def body(node: Node) -> Any:
    """The jaxpr that a call or a scan runs."""
    return node.params["jaxpr" if "jaxpr" in node.params else "call_jaxpr"]


def scan_counts(equation: Any) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many after those are carried.

    The rest lose their first axis. That shows in every release of JAX; its parameters change.
    """
    jaxpr = opened(equation.params["jaxpr"])

    def unsliced(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    carried = unsliced(equation.outvars, jaxpr.outvars)
    return unsliced(equation.invars, jaxpr.invars) - carried, carried


def _is_faithful(node: Node) -> bool:
    if node.name != "custom_jvp_call":
        return False
    return opened(body(node)).debug_info.func_name in _FAITHFUL_RULES


class Program:
    """`traced`, with the `calls` in it inlined and each repeated operation done once.

    Attributes:
        types: The abstract value of each number.
        constants: The values that are written into the program.
        nodes: The operations, in order.
        maker: The node that makes each value.
        relied: The values that a pattern has been built on.
    """

    def __init__(self, traced: Any, calls: Collection[str] = ALL_CALLS) -> None:
        self.types: list[Any] = []
        self.constants: dict[int, Any] = {}
        self.nodes: list[Node] = []
        self.maker: dict[int, Node] = {}
        self.relied: set[int] = set()
        self._calls = calls
        self._seen: dict[Hashable, tuple[int, ...]] = {}
        self.inputs = [self._new(var.aval) for var in opened(traced).invars]
        self.outputs = self._inline(traced, self.inputs)

    def _new(self, aval: Any) -> int:
        if not isinstance(aval, jax.core.ShapedArray):
            raise Unreadable(f"fun holds a {type(aval).__name__}, which is not a plain array")
        self.types.append(aval)
        return len(self.types) - 1

    def _constant(self, value: Any, aval: Any) -> int:
        plain = aval.ndim == 0 and jnp.issubdtype(aval.dtype, jnp.number)
        key = (str(aval), aval.weak_type, repr(complex(value)), str(value)) if plain else id(value)
        if key not in self._seen:
            self._seen[key] = (self._new(aval),)
            self.constants[self._seen[key][0]] = value
        return self._seen[key][0]

    def _inline(self, traced: Any, inputs: Sequence[int]) -> list[int]:
        jaxpr = opened(traced)
        numbers = dict(zip(jaxpr.invars, inputs, strict=True))
        for var, value in zip(jaxpr.constvars, constants_of(traced), strict=True):
            numbers[var] = self._constant(value, var.aval)

        def number(atom: Any) -> int:
            literal = isinstance(atom, core.Literal)
            return self._constant(atom.val, atom.aval) if literal else numbers[atom]

        for equation in jaxpr.eqns:
            node = Node(equation, tuple(map(number, equation.invars)), (), jaxpr)
            inlined = node.name in self._calls or _is_faithful(node)
            outputs = self._inline(body(node), node.inputs) if inlined else self._add(node)
            numbers.update(zip(equation.outvars, outputs, strict=True))
        return [number(atom) for atom in jaxpr.outvars]

    def _add(self, node: Node) -> Sequence[int]:
        key: Hashable = node.name, node.inputs, tuple(node.params.items())
        try:
            hash(key)
        except TypeError:
            key = node
        if node.equation.effects or key not in self._seen:
            outputs = self._seen[key] = tuple(self._new(var.aval) for var in node.equation.outvars)
            self.nodes.append(dataclasses.replace(node, outputs=outputs))
            self.maker.update(dict.fromkeys(outputs, self.nodes[-1]))
        return self._seen[key]

    def substitute(self, aliases: Mapping[int, int]) -> None:
        """Read the value `aliases[k]`, which is equal to it, wherever k is read."""

        def renamed(values: Iterable[int]) -> tuple[int, ...]:
            return tuple(aliases.get(value, value) for value in values)

        self.nodes = [dataclasses.replace(node, inputs=renamed(node.inputs)) for node in self.nodes]
        self.maker = {value: node for node in self.nodes for value in node.outputs}
        self.outputs = list(renamed(self.outputs))

    def needed(self, wanted: Iterable[int], given: Collection[int] = ()) -> list[Node]:
        """The nodes, in order, that make `wanted` from `given`, the inputs and the constants."""
        live, nodes = set(wanted), []
        for node in reversed(self.nodes):
            if any(value in live and value not in given for value in node.outputs):
                live.update(node.inputs)
                nodes.append(node)
        return nodes[::-1]

    def is_inexact(self, value: int) -> bool:
        """Whether a value can have a derivative."""
        return jnp.issubdtype(self.types[value].dtype, jnp.inexact)

    def reached(self, sources: Iterable[int]) -> set[int]:
        """The values that can have a derivative in `sources`."""
        reached = set(sources)
        for node in self.nodes:
            if not reached.isdisjoint(node.inputs):
                reached.update(filter(self.is_inexact, node.outputs))
        return reached

    def run(
        self,
        wanted: Sequence[int],
        given: Mapping[int, Any],
        edits: Mapping[int, Callable[[Any], Any]] | None = None,
    ) -> list[Any]:
        """The `wanted` values. Each of `edits` changes one value as soon as it is made."""
        values, edits = {**self.constants, **given}, edits or {}
        for value in self.constants.keys() & self.maker.keys():
            # It was folded, and inside `shard_map` must keep the type that its node gave it.
            values[value] = vary(values[value], self.types[value].manual_axis_type.varying)
        for node in self.needed(wanted, values):
            results = node.apply([values[value] for value in node.inputs])
            for value, result in zip(node.outputs, results, strict=True):
                if value not in values:
                    values[value] = edits[value](result) if value in edits else result
        return [values[value] for value in wanted]
