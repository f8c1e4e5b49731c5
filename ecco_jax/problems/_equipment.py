"""Warnings for the tables of a case that could change its flow, and are not modelled."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ecco_jax.problems._matpower import CaseFile, location

# The tables that MATPOWER, MatACDC, PowerModels and their like are known to add.
_EQUIPMENT = {
    "DC lines": "dcline",
    "HVDC equipment": "(bus|conv|branch)_?dc|dc_?(bus|conv|branch)",
    "Three-phase equipment": ".*3p|buslink",
    "Switches": "switch",
    "Storage units": "storage",
}
# Any other table of numbers may be equipment too, if it has this many columns. Narrower ones are
# labels or coordinates.
_MIN_COLUMNS = 4
# These are read, or belong to costs, markets, plans or results. So they change no flow.
_HARMLESS = (
    "bus|gen|branch|.*cost|areas|reserves|if|softlims|[ANH]|Cw|fparm|order|om|var|lin|nl[nei]|raw"
    "|ne_.*|.*_ne|.*_(name|data|geo)|.*coord.*"
)


def warn_of_equipment(case: Mapping[str, Any], file: CaseFile | None) -> None:
    """Name each such table, with its line if it is in a file."""
    for name, table in (file.fields if file else case).items():
        if subject := _describe(str(name), table):
            place = f"{location(file.path, file.starts[name])}: " if file else ""
            warnings.warn(
                f"{place}{subject} cannot be modelled, so the flow may be wrong.",
                stacklevel=4,  # the caller of power_grid or optimal_power_flow
            )


def _describe(name: str, table: Any) -> str | None:
    """The equipment that this field may hold. One that could not be read has no shape."""
    shape = (table if isinstance(table, np.ndarray) else np.array(table, object)).shape
    if table is None or 0 in shape:
        return None
    for kind, names in _EQUIPMENT.items():
        if re.fullmatch(names, name, re.IGNORECASE):
            count = f" ({shape[0]} here)" if len(shape) == 2 else ""
            return f"{kind}{count}, in the table {name},"
    wide = len(shape) == 2 and shape[1] >= _MIN_COLUMNS
    if wide and not re.fullmatch(_HARMLESS, name):
        return f"Any equipment in the unknown table {name}"
    return None
