"""All the Python state that a function can read, by value. While it is unchanged, so is the trace.

This only saves time. Whatever is not understood gives no snapshot, and the function is traced anew.
"""

import dis
import enum
import functools
import hashlib
import inspect
import struct
import types
import weakref
from collections.abc import Hashable, Iterable
from typing import Any

import jax
import numpy as np

# Libraries whose own globals do not change what a trace records.
_STEADY = {
    *("abc", "builtins", "cmath", "collections", "dataclasses", "enum", "functools", "_functools"),
    *("itertools", "math", "operator", "_operator", "typing"),
    *("chex", "diffrax", "ecco_jax", "equinox", "flax", "jax", "jaxlib", "jaxtyping", "lineax"),
    *("ml_dtypes", "numpy", "optax", "optimistix", "scipy"),
}
# The ways in which those reach files, or variables that the code does not name.
_ESCAPES = {
    *("__import__", "eval", "exec", "globals", "input", "open"),
    *("fromfile", "genfromtxt", "load", "loadmat", "loadtxt", "memmap"),
}
_JITTED = type(jax.jit(abs))
_FIXED = (np.dtype, np.ufunc, type(np.sum), jax.sharding.Sharding, jax.Device)
_PLAIN = frozenset({type(None), type(...), bool, int, str, bytes, range, object})
_CONTAINERS = (tuple, list, set, frozenset)
_FIELDS: dict[type, tuple[str, ...]] = {
    types.MethodType: ("__func__", "__self__"),
    types.SimpleNamespace: ("__dict__",),
    functools.partial: ("func", "args", "keywords", "__dict__"),
    property: ("fget",),
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
    slice: ("start", "stop", "step"),
}
# Beyond this many objects, or bytes of NumPy arrays, tracing is as quick.
_MOST_OBJECTS = 5000
_MOST_BYTES = 2**23


class _Opaque(Exception):
    """Some state cannot be seen."""


def content(array: Any) -> Hashable:
    """A stand-in for a concrete array that is equal only for the same type and bits."""
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        return array.dtype, content(jax.random.key_data(array))
    array = np.asarray(array)
    if array.nbytes <= 256:
        return array.dtype, array.shape, array.tobytes()
    bits = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
    return array.dtype, array.shape, hashlib.sha256(bits.data).digest()


def _is_steady(module: object) -> bool:
    return isinstance(module, str) and module.partition(".")[0] in _STEADY


@functools.lru_cache(maxsize=1024)
def _global_names(code: types.CodeType) -> tuple[str, ...] | None:
    """The globals that `code` and the functions inside it read; None if they may read more."""
    names: list[str] = []
    for instruction in dis.get_instructions(code):
        if instruction.opname == "IMPORT_NAME":
            return None
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS"):
            names.append(instruction.argval)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            if (more := _global_names(inner)) is None:
                return None
            names += more
    return tuple(dict.fromkeys(names)) if _ESCAPES.isdisjoint(code.co_names) else None


def cell_contents(function: types.FunctionType) -> list[Any]:
    """What `function` closes over, with None for a variable that has no value."""
    return [
        None if cell == types.CellType() else cell.cell_contents
        for cell in function.__closure__ or ()
    ]


@functools.lru_cache(maxsize=256)
def _slots(kind: type) -> list[Any]:
    members = (each for base in kind.__mro__ for each in vars(base).values())
    return [each for each in members if isinstance(each, types.MemberDescriptorType)]


@functools.lru_cache(maxsize=256)
def _hides_state(kind: type) -> bool:
    """Whether instances are larger than their attributes explain, as those of C types are."""
    base = next((each for each in (*_CONTAINERS, dict) if issubclass(kind, each)), object)
    pointers = len(_slots(kind)) + (kind.__dictoffset__ > 0) + (kind.__weakrefoffset__ > 0)
    pointers += base is tuple and kind.__dictoffset__ < 0
    return kind.__basicsize__ > base.__basicsize__ + pointers * struct.calcsize("P")


class Snapshot:
    """The state that can be reached from `roots`. It keeps no array and no instance alive."""

    def __init__(self, roots: Iterable[object]) -> None:
        self._marks: list[Any] = []
        self._watched: list[weakref.ref[Any]] = []
        self._bytes = 0
        queue, seen = list(roots), dict[int, int]()
        try:
            # The queue keeps every object alive meanwhile, so that no id is used twice.
            for place, item in enumerate(queue):
                if len(queue) > _MOST_OBJECTS:
                    raise _Opaque
                if type(item) in _PLAIN:
                    self._marks.append((type(item), item))
                elif type(item) in (float, complex):
                    self._marks.append(repr(item))
                elif seen.setdefault(id(item), place) != place:
                    self._marks.append(seen[id(item)])
                else:
                    mark, children = self._open(item)
                    self._marks.append((mark, len(children)))
                    queue += children
        except (_Opaque, TypeError, AttributeError):
            # The others come from objects that only pose as what they seem, as proxies do.
            self._marks.clear()

    @property
    def complete(self) -> bool:
        """Whether all of the state could be seen."""
        return bool(self._marks)

    def matches(self, later: "Snapshot") -> bool:
        """Whether nothing has changed."""
        alive = all(each() is not None for each in self._watched)
        return self.complete and alive and self._marks == later._marks

    def _open(self, item: Any) -> tuple[Any, list[Any]]:
        """A mark for what `item` is, and the objects that it leads to."""
        kind = type(item)
        if kind is types.FunctionType:
            return item.__code__, self._function(item)
        if kind is types.ModuleType and _is_steady(item.__name__):
            return item, []
        if isinstance(item, type):
            return item, self._class(item)
        if kind in _FIELDS:
            return kind, [getattr(item, name) for name in _FIELDS[kind]]
        if isinstance(item, np.ndarray | np.generic):
            self._bytes += item.nbytes
            if self._bytes > _MOST_BYTES or item.dtype.hasobject or getattr(item, "__dict__", None):
                raise _Opaque
            return (kind, content(item)), []
        if kind is jax.tree_util.PyTreeDef:
            return kind, [*(item.node_data() or [item.num_leaves]), *item.children()]
        if kind is types.BuiltinFunctionType:
            return item.__qualname__, [item.__self__]
        if isinstance(item, _FIXED):
            return (kind, item), []
        if kind is inspect.Signature:
            return kind, [
                each.default for each in item.parameters.values() if each.default is not each.empty
            ]
        if isinstance(item, enum.Enum):
            return item.name, [kind, item.value]
        if kind is _JITTED or isinstance(item, jax.Array):
            self._watched.append(weakref.ref(item))
            return id(item), [item.__wrapped__] if kind is _JITTED else []
        return kind, self._instance(item)

    def _function(self, function: types.FunctionType) -> list[Any]:
        found = [function.__defaults__, function.__kwdefaults__, *cell_contents(function)]
        if _is_steady(function.__globals__.get("__name__")):
            return found
        if (names := _global_names(function.__code__)) is None:
            raise _Opaque
        return [*found, vars(function), *(function.__globals__.get(name, ...) for name in names)]

    def _class(self, kind: type) -> list[Any]:
        if _is_steady(kind.__module__):
            return []
        found: list[Any] = list(kind.__bases__)
        for name, value in vars(kind).items():
            special = name.startswith("__") and name.endswith("__")
            bookkeeping = name in ("_abc_impl", "__repr__") or (special and not callable(value))
            field = type(value).__name__ in ("member_descriptor", "_tuplegetter")
            if not (bookkeeping or field):
                found += [name, value]
        return found

    def _instance(self, item: Any) -> list[Any]:
        kind: Any = type(item)
        found: list[Any] = []
        if isinstance(item, dict):
            found += [*item, *dict.values(item)]
        elif isinstance(item, _CONTAINERS):
            found += item
        if kind in (dict, *_CONTAINERS):
            return found
        if isinstance(item, types.ModuleType) or _hides_state(kind):
            raise _Opaque
        for slot in _slots(kind):
            try:
                found.append(slot.__get__(item))
            except AttributeError:
                found.append(...)
        return [kind, getattr(item, "__dict__", None), *found]
