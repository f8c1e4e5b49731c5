"""Checks of what a part returns, made as a solve is traced. Their errors name the part."""

from collections.abc import Callable

import chex
import jax
from jax import Array

from ecco_jax._numerics.tree import PyTree, select
from ecco_jax._parts.assembly import Assembly
from ecco_jax._parts.protocols import Proposal
from ecco_jax._parts.traits import Feature, mismatch, traits_of


def check_proposal(method: Assembly, proposal: Proposal) -> None:
    """An integrator need not declare what it lacks, so that may show only now."""
    for need, given in (Feature.ERROR, proposal.error), (Feature.MODEL, proposal.predicted):
        if given is None and need in traits_of(method.stepper).needs:
            raise mismatch(method.stepper, method.integrator, need)


def check_state(part: object, new: PyTree, old: PyTree) -> None:
    """The loop can carry `new` only if it has as many arrays as `old`, of the same shapes."""
    types = ([jax.typeof(leaf) for leaf in jax.tree.leaves(each)] for each in (new, old))
    _require(part, chex.assert_trees_all_equal_shapes, *types)


def next_state(part: object, moved: Array, new: PyTree, old: PyTree) -> PyTree:
    """The `new` state of `part` if the solve `moved`, else the `old`."""
    _require(part, chex.assert_trees_all_equal_structs, new, old)
    check_state(part, state := select(moved, new, old), old)
    return state


def _require(part: object, assertion: Callable[..., None], *trees: PyTree) -> None:
    try:
        assertion(*trees)
    except AssertionError as error:
        raise ValueError(
            f"{traits_of(part).name} must keep the structure and the shapes of the state that its "
            f"init made. {error}"
        ) from None
