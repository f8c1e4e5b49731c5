"""The stored formats: every name that a saved state has for the solver's own arrays.

A state that a user holds is made of the records here, and of no class that the solver works with.
So files, Orbax, Flax and pickles see only these names, and any working class may be renamed, moved
or reordered. To change a record is to change a format: raise its version, and add a migration to
`_api/stored`. Records keep the names of the release that brought them in; search for `_format.Name`
to find the class that is `stored_as` one, which says what its fields mean. The outer records of the
training methods are in `_api/stored/training_state.py`.
"""

from collections import namedtuple
from collections.abc import Callable
from typing import Any, TypeVar

import jax

STATE_VERSION = 2
# Of optimiser states. Version 2 changed only those of the training methods.
SEARCH_VERSION = 1
TRAINING_VERSION = 2

# A field with a default is missing from the pickles of version 1.
Relay = namedtuple("Relay", "stage monitor parts turn", defaults=[None])
Monitor = namedtuple(
    "Monitor", "trials deadline grad_norm length recheck negligible horizon ledger", defaults=[None]
)
Ledger = namedtuple(
    "Ledger",
    "request due audit steps descent recent last since hope period before scatter grain cause",
)
Turn = namedtuple("Turn", "start end value grad_norm cheap dear wait")
Parts = namedtuple("Parts", "time_step control integrator stepper")
Homotopy = namedtuple("Homotopy", "origin source stage stage_end inner")
Run = namedtuple("Run", "point status nit nfev nhev memory best last history")
Point = namedtuple("Point", "x value grad aux")

# A migration cannot evaluate f, so it leaves what it adds as zeros, for `Schedule.resume` to fill
# in. `Ledger.audit` is then 0. If the whole `Relay` is zeros its `stage` is BLANK, or CARRIED if
# only its first control was kept. Users may have stored such states, so these are in the format.
BLANK, CARRIED = -1, -2

# The memory of a solve with constraints, in the place of a `Relay`.
Iterate = namedtuple(
    "Iterate",
    "constraints gaps duals barrier funnel restoring best_violation scales damping noise watch",
)
Scales = namedtuple("Scales", "objective rows length")
Damping = namedtuple("Damping", "floor last")
Samples = namedtuple("Samples", "value rows step change expected")
Watch = namedtuple("Watch", "error shortfall stationary centred mark idle failures limit cause")
Report = namedtuple("Report", "multipliers violation")
Multipliers = namedtuple("Multipliers", "equalities inequalities")

# Controls.
Diagonal = namedtuple("Diagonal", "chosen smooth step_power change_power lead")
# An optimiser state's records can gain no field, not even one that is None: Flax compares them.
Weighed = namedtuple("Weighed", "chosen smooth step_power change_power lead merit")
Ring = namedtuple("Ring", "diagonal steps changes coupling pairs")
Full = namedtuple("Full", "diagonal unexplained measured")
Capacitors = namedtuple("Capacitors", "mean_square frames reach")
Frame = namedtuple("Frame", "rows columns")
Side = namedtuple("Side", "gram basis")

# Integrators.
Past = namedtuple("Past", "x velocity gaps")
Dense = namedtuple("Dense", "hessian stale indefinite")
Course = namedtuple("Course", "slow indefinite")
Stamp = namedtuple("Stamp", "curvature stale extra")
Curvature = namedtuple("Curvature", "jacobian second")
Circuits = namedtuple("Circuits", "course time_step stepper")

# Steppers.
Search = namedtuple("Search", "growths shrinking")
Caution = namedtuple("Caution", "shrink growth")
Stride = namedtuple("Stride", "shrink growth travel")

_Class = TypeVar("_Class", bound=type)
# For each class, those that it can become, each with the source of each of its fields.
_Table = dict[type, list[tuple[Any, dict[str, str]]]]
_TO_RECORDS: _Table = {}
_FROM_RECORDS: _Table = {}


def stored_as(
    *records: Any, retired: tuple[str, ...] = (), **renamed: str
) -> Callable[[_Class], _Class]:
    """Store a `NamedTuple` as the first of `records` that has all its fields which are not None.

    Give `stored="own"` for a field that the class calls otherwise. A `retired` field is one that
    the class no longer has. It is ignored when read, and written as zeros like the field before it.
    """

    def declare(cls: Any) -> Any:
        forms = [
            (each, {name: renamed.get(name, name) for name in each._fields if name not in retired})
            for each in records
        ]
        if odd := sorted(set(forms[-1][1].values()) ^ set(cls._fields)):
            raise TypeError(
                f"{cls.__name__} and its stored record differ in {', '.join(odd)}. Tell stored_as "
                "of a renamed field. A new one needs a new version of the format."
            )
        _TO_RECORDS[cls] = forms
        for record, names in forms:
            _FROM_RECORDS[record] = [(cls, {own: name for name, own in names.items()})]
        return cls

    return declare


def to_records(tree: Any) -> Any:
    """`tree`, as a user may hold it."""
    return _converted(tree, _TO_RECORDS)


def from_records(tree: Any) -> Any:
    """The inverse of `to_records`."""
    return _converted(tree, _FROM_RECORDS)


def _converted(tree: Any, table: _Table) -> Any:
    def convert(node: Any) -> Any:
        if type(node) not in table:
            return node
        held = {name for name, value in node._asdict().items() if value is not None}
        *narrow, widest = table[type(node)]
        kind, names = next((form for form in narrow if held <= set(form[1].values())), widest)
        fields: list[Any] = []
        for name in kind._fields:
            if name in names:
                fields.append(_converted(getattr(node, names[name]), table))
            elif table is _TO_RECORDS:
                fields.append(jax.numpy.zeros_like(fields[-1]))
        return kind(*fields)

    return jax.tree.map(convert, tree, is_leaf=lambda node: type(node) in table)
