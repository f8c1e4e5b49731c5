"""Which branches are out, and which buses they leave connected."""

from collections.abc import Iterable

import numpy as np

from ecco_jax.problems._case import Branches, Buses

Outage = int | tuple[int, int]


def trip(branches: Branches, outages: Iterable[Outage]) -> Branches:
    """Take branches out of service, each named by its row or by its two buses."""
    if not isinstance(outages, Iterable):
        raise TypeError(f"outages must be a list, such as [7] or [(8, 5)], got {outages!r}.")
    in_service = branches.in_service.copy()
    for outage in outages:
        in_service[_row(branches, outage)] = False
    return branches._replace(in_service=in_service)


def _row(branches: Branches, outage: Outage) -> int:
    named, count = np.asarray(outage), len(branches.numbers)
    if named.dtype.kind not in "iu" or named.shape not in ((), (2,)):
        raise TypeError(
            f"An outage is a row of case['branch'] or a pair of bus numbers, got {outage!r}."
        )
    if named.ndim == 0:
        if not 0 <= named < count:
            raise ValueError(f"Outage {named} is not a row of case['branch'], 0 to {count - 1}.")
        return int(named)
    rows = np.flatnonzero((np.sort(branches.numbers, axis=1) == np.sort(named)).all(axis=1))
    if len(rows) == 0:
        raise ValueError(f"No branch joins buses {named[0]} and {named[1]}.")
    if len(rows) > 1:
        raise ValueError(
            f"Rows {rows.tolist()} of case['branch'] all join buses {named[0]} and {named[1]}; "
            "name the outage by its row."
        )
    return int(rows[0])


def nearest_reference(buses: Buses, branches: Branches, in_service: np.ndarray) -> np.ndarray:
    """For each bus, the reference bus fewest branches away, or -1 where there is no path."""
    ends = branches.ends[branches.usable & (in_service != 0)]
    source, target = np.concatenate([ends, ends[:, ::-1]]).T
    nearest = np.arange(len(buses.numbers))
    nearest[len(buses.reference_voltage) :] = -1
    while (frontier := (nearest[source] >= 0) & (nearest[target] < 0)).any():
        nearest[target[frontier]] = nearest[source[frontier]]
    return nearest
