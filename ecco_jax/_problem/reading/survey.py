"""A first, cheap reading of the objective itself: is it sparse at all, and which sums are wide?

A sum over many variables that is then bent, as in (Σx)², makes the Hessian dense, but only by a
term of low rank. Such a sum is *cut*: it becomes a variable of its own, tied to its old value by a
constraint, and the larger system is sparse again.

Nothing here is proof. The patterns that are used come from the derivatives' own programs.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ecco_jax._problem.reading.dependence import Dependence
from ecco_jax._problem.reading.glance import LONGEST_ROW, refuse_if_plainly_dense
from ecco_jax._problem.reading.program import Unreadable
from ecco_jax._problem.reading.sets import Sets, Space
from ecco_jax._problem.reading.terms import Terms

_MOST_CUTS = 24


class Survey(NamedTuple):
    """For each value that is cut, the flat entries that are; and the sets of all the terms."""

    cuts: dict[int, np.ndarray]
    sets: list[Sets]


def survey(terms: Terms, count: int) -> Survey:
    """Survey a program whose first `count` inputs are x. Raises `Unreadable` if it is dense."""
    program, cuts = terms.program, dict[int, np.ndarray]()
    leaves = program.inputs[:count]
    refuse_if_plainly_dense(program, leaves, terms.wanted)
    starts = np.cumsum([0, *(program.types[leaf].size for leaf in leaves)]).tolist()
    size, space = starts[-1], Space(starts[-1] + _MOST_CUTS)
    dependence = Dependence(program, space, {}, writable=True)
    read = {value for node in program.needed(terms.wanted) for value in node.inputs}
    read.update(each.value for each in terms.residuals)
    widest = min(max(size**0.5, 128), size / 2)

    def watch(value: int, sets: Sets) -> Sets:
        if dependence.suspect is not None:
            raise Unreadable(dependence.suspect)
        if value not in read or np.diff(sets.table.indptr).max() <= widest:
            return sets
        widths, used = sets.widths(), sum(map(len, cuts.values()))
        wide, real = (
            np.flatnonzero(widths > widest),
            jnp.issubdtype(program.types[value].dtype, jnp.floating),
        )
        if not (real and 0 < len(wide) <= min(_MOST_CUTS, size // 8) - used):
            if widths.max(initial=0) > min(size / 2, LONGEST_ROW):
                raise Unreadable(
                    f"too many of its values depend on {widths.max():,} variables or so"
                )
            return sets
        cuts[value] = wide
        table, (index, own) = space.together([sets, space.variables(size + used, wide.shape)])
        index = np.array(index)
        index.flat[wide] = own
        return Sets(table, index)

    seeds = {
        leaf: space.variables(start, program.types[leaf].shape)
        for leaf, start in zip(leaves, starts, strict=False)
    }
    found = dependence.follow(seeds, terms.wanted, watch)
    for place, each in enumerate(terms.residuals):
        found[place] = found[place].at(np.asarray(each.arranged(found[place].index)))
    return Survey(cuts, found)
