"""A simulator's inner loop: mend a poor step with the factor in hand, before paying for another."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ecco_jax._numerics.devices import when, while_loop
from ecco_jax._numerics.tree import clip
from ecco_jax.integrators._gauss_newton import GaussNewton

# A step is corrected until f falls by the first share of the forecast, and shortened if it still
# falls by less than the second. One that gains more than the third is stretched.
_GOOD, _POOR, _SHORT = 0.9, 0.5, 1.15
_MOST_CORRECTIONS = 8
_MOST_CUTS = 3
_STRETCH = 1.7


class _Search(NamedTuple):
    """The step to try next, the best so far and its change of f, and how the search stands.

    `share` is 1 while corrections go on, and after that the multiple of the step that is tried.
    `bent` says that the best step owes most of its gain to corrections.
    """

    vector: Array
    best: Array
    lowest: Array
    share: Array
    tries: Array
    cuts: Array
    going: Array
    bent: Array


class Refined(NamedTuple):
    """A step; and for each circuit, its change of f and whether it followed a bend.

    Each try after the first counts as one of the `evaluations`.
    """

    vector: Array
    change: Array
    bent: Array
    evaluations: Array | int = 0


def refined(step: GaussNewton, correct: bool, rescale: bool, quorum: bool = False) -> Refined:
    """The best step that is found for each circuit.

    Args:
        correct: Where the residuals bend away from the model's r + J s, as along a curved valley,
            solve for what would bring them back.
        rescale: If the step still overshoots, or falls short, try other lengths.
        quorum: Go on only while over a quarter of the unfinished circuits want to.
    """
    if not (correct or rescale):
        return Refined(step.vector, step.change(step.vector)[0], step.passive & False)
    first, predicted, resolves = step.vector, step.forecast.change, step.resolves()
    most = step.allowance
    correction, spread = step.defect() if correct else None, step.circuits.spread

    def lap(search: _Search) -> _Search:
        vector, best, lowest, share, tries, cuts, active, bent = search
        change, residuals = step.change(vector)
        better = active & ((change < lowest) | ~jnp.isfinite(lowest))
        doubled = (tries > 0) & (change < jnp.minimum(2 * lowest, 0))
        bent = jnp.where(better, (cuts == 0) & (bent | doubled), bent)
        best, lowest = jnp.where(spread(better), vector, best), jnp.where(better, change, lowest)
        may_try, going = active & resolves & (tries + 1 < most), jnp.zeros_like(active)
        if correction is not None:
            going = may_try & (cuts == 0) & (tries < _MOST_CORRECTIONS) & ~step.stopped
            going &= jnp.isfinite(change) & (lowest > _GOOD * predicted)
            vector = when(jnp.any(going), lambda v: v + correction(residuals, going), vector)
            # Corrections that outgrow the step itself are diverging.
            going &= step.length(vector - first) <= step.length(first)
        if rescale:
            overshot = ~(lowest <= _POOR * predicted) & ((cuts == 0) | ~(lowest < 0))
            cut = ~going & may_try & overshot & (cuts < _MOST_CUTS)
            # The lowest point of the parabola with the step's slope and its last change.
            slope, reached = share * step.slope, jnp.where(cuts == 0, lowest, change)
            share = jnp.where(cut, share * clip(slope / (2 * (slope - reached)), 0.1, 0.7), share)
            # Where f is flatter ahead than the model, as on a quartic wall, the step falls short.
            short = (tries == 0) & (lowest < _SHORT * predicted) | (share > 1) & better
            stretch = ~going & may_try & short & (cuts < _MOST_CUTS)
            share, cut = jnp.where(stretch, _STRETCH * share, share), cut | stretch
            vector = jnp.where(spread(cut), spread(share) * first, vector)
            going, cuts = going | cut, cuts + cut.astype(jnp.int32)
        return _Search(vector, best, lowest, share, tries + 1, cuts, going, bent)

    # Separate blocks are each judged by their change, so all of them need the first lap.
    going = jnp.ones_like(resolves) if resolves.ndim else resolves
    one, cuts = jnp.ones_like(predicted), jnp.zeros_like(predicted, jnp.int32)
    start = _Search(first, first, one * jnp.inf, one, jnp.int32(0), cuts, going, cuts > 0)
    too_few = jnp.sum(resolves) // 4 if quorum else 0
    end = while_loop(lambda search: jnp.sum(search.going) > too_few, lap, start)
    return Refined(end.best, end.lowest, end.bent, jnp.maximum(end.tries - 1, 0))
