"""Backtracking searches for a lower point along the directions that the model gives."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from ecco_jax._machine.convergence.hessian import reach
from ecco_jax._machine.convergence.newton import Newton
from ecco_jax._machine.convergence.noise import SIGNIFICANT, Noise
from ecco_jax._machine.status import Cause, first_status
from ecco_jax._numerics.devices import while_loop
from ecco_jax._numerics.tree import PyTree, dot, finite, max_abs, select, sums, where
from ecco_jax._problem.objective import Objective, Point, whole_gradient

# The searches, in their order.
_NEWTON, _SOFT, _AHEAD, _BEHIND, _END = range(5)
# A trial that fails is shortened this many times, and at most this often: by 1e-12 in all.
_SHRINK, _MOST_TRIES = 4, 20
# A gradient may be NaN on a bound alone. Then this share of the step is tried, as an interior-point
# method would.
_OFF_BOUND = 0.995
# A step is lengthened while this share of its slope is left. On x³, Newton's leaves a quarter.
# The longer step is confirmed only if max|g| falls below this share too.
_STEEP = 0.2
# A probe goes as far as should raise f by this many times its noise, so that a cubic term shows,
_PROBE_ENERGY = 1000
# but no further than this share of the size of x. Any shorter step counts as `near`.
_PROBE_REACH = 0.25
# A drop that f and the slopes agree on to one part in this many is real, however far away.
_AGREEMENT = 16


class Search(NamedTuple):
    """What the searches found.

    Attributes:
        point: The lowest point, if `drop` is positive; or else the end of Newton's step, if `flat`.
        drop: How much lower it is; 0 unless that is significant.
        flat: `point` is the end of Newton's step, and less than half of the slope is left there.
        confirmed: The slopes bore out the last step that the model proposed.
        cause: Why Newton's step failed, if it did.
        evaluations: The work.
        direction: The number of the present search.
        tries: The trials so far in it.
        share: The multiple of its step to try next.
    """

    point: Point
    drop: Array
    flat: Array
    confirmed: Array
    cause: Array
    evaluations: Array
    direction: Array
    tries: Array
    share: Array


def search_lower(
    objective: Objective, point: Point, model: Newton, sizes: PyTree, noise: Noise, most_rise: Array
) -> Search:
    """Try Newton's step, the soft step if it promises more, and then both ways along the probe.

    A point is lower only if f and the slopes agree on it. The end of Newton's step needs only the
    slopes, which resolve far less than f does, so long as f rises by no more than `most_rise`.
    """
    grad, height = whole_gradient(point), jnp.abs(point.value).astype(most_rise.dtype)
    across = 1 / reach(model.probe, sizes)
    gentle = jnp.minimum(jnp.sqrt(_PROBE_ENERGY * noise.level), _PROBE_REACH * across)
    length = finite(jnp.where(model.negative, jnp.maximum(jnp.sqrt(height), across), gentle))
    # A far step must owe most of its gain to the soft directions, or x would drift along null ones.
    far = distance(model.soft_step, sizes) > 1
    margin = jnp.maximum(noise.level / SIGNIFICANT, jnp.where(far, model.decrement, 0))
    soft = soft_decrement(grad, model) > model.decrement + margin

    def attempt(state: Search) -> Search:
        newton, probing = state.direction == _NEWTON, state.direction >= _AHEAD
        probe = optax.tree.scale(jnp.where(state.direction == _AHEAD, length, -length), model.probe)
        move = select(probing, probe, select(newton, model.step, model.soft_step))
        new = objective.at(objective.moved(point.x, optax.tree.scale(state.share, move)))
        # Any drop will do to leave a saddle.
        trial = _trial(point, new, sizes, jnp.where(probing & model.saddle, 0, noise.level))
        slope, end_slope, change = trial.slope, trial.end_slope, trial.change

        # A variable that a bound has stopped has no slope left to lose.
        left = end_slope if objective.box is None else dot(new.grad, optax.tree.sub(new.x, point.x))
        flat = (
            ~probing
            & (state.share >= _OFF_BOUND)
            & trial.valid
            & (change <= most_rise)
            & (slope < 0)
        )
        flat &= (jnp.abs(left) <= -slope / 2 + noise.rounding) & (newton | trial.near)
        flat &= (state.share <= 1) | (max_abs(new.grad) < _STEEP * max_abs(point.grad))
        better = trial.drop > state.drop
        chosen, drop = better | flat & (state.drop == 0), jnp.maximum(trial.drop, state.drop)
        again = trial.shorter_may_do & (state.share <= 1)
        again &= probing | ~trial.valid | (-slope > trial.least)
        # Past an inflection, f falls further than the model says.
        longer = newton & (state.share >= 1) & trial.valid & (drop == 0) & (slope < 0)
        longer &= (left < _STEEP * slope - noise.rounding) & (change <= 2 * noise.level)
        share = state.share * where(longer, _SHRINK, jnp.full_like(height, 1 / _SHRINK))
        if objective.box is not None:
            share = where(newton & ~trial.valid & (state.tries == 0), _OFF_BOUND, share)
        over = ~(again | longer) | (state.tries + 1 >= _MOST_TRIES)
        following = state.direction + jnp.where(newton & ~soft, 2, jnp.int32(1))
        following = jnp.where((following >= _AHEAD) & (drop > 0), _END, following)
        cause = _cause_of(trial)
        telling = newton & (state.share < _OFF_BOUND) & (again | (cause == Cause.MISMATCH))
        return Search(
            point=select(chosen, new, state.point),
            drop=drop,
            flat=jnp.where(chosen, flat, state.flat),
            confirmed=flat | state.confirmed & (probing | (state.tries > 0)),
            cause=jnp.where(telling, cause, state.cause),
            evaluations=state.evaluations + 1,
            direction=jnp.where(over, following, state.direction),
            tries=jnp.where(over, 0, state.tries + 1),
            share=where(over, 1.0, share),
        )

    zero, no = jnp.int32(0), jnp.array(False)
    start = Search(
        point=point,
        drop=jnp.zeros_like(height),
        flat=no,
        confirmed=no,
        cause=jnp.int32(Cause.NARROW),
        evaluations=zero,
        direction=zero,
        tries=zero,
        share=jnp.ones_like(height),
    )
    return while_loop(lambda state: state.direction < _END, attempt, start)


def soft_decrement(grad: PyTree, model: Newton) -> Array:
    """What the soft step should gain."""
    return -dot(grad, model.soft_step) / 2


def distance(step: PyTree, sizes: PyTree) -> Array:
    """How many times x grows with `step`, or at least 1. Rounding grows in proportion."""
    return jnp.maximum(max_abs(step) / max_abs(sizes), 1)


class _Trial(NamedTuple):
    """One trial step s.

    Attributes:
        change: That of f.
        slope: gᵀs at its start.
        end_slope: And at its end.
        misfit: How far `change` is from what those slopes make it; 0 on a parabola.
        valid: All of these are finite.
        near: The step is short beside x, so it cannot be a drift along a null direction.
        least: The drop that is significant this far away, with no other evidence.
        drop: How much lower f is, or 0 if not significantly.
        shorter_may_do: It is not, but a shorter step may be.
    """

    change: Array
    slope: Array
    end_slope: Array
    misfit: Array
    valid: Array
    near: Array
    least: Array
    drop: Array
    shorter_may_do: Array


def _trial(old: Point, new: Point, sizes: PyTree, noise: Array) -> _Trial:
    step = optax.tree.sub(new.x, old.x)
    slope, end_slope = sums(*(optax.tree.mul(whole_gradient(end), step) for end in (old, new)))
    change, by_slopes = (new.value - old.value).astype(slope.dtype), (slope + end_slope) / 2
    drop, misfit = -jnp.maximum(change, by_slopes), change - by_slopes
    valid, least = jnp.isfinite(misfit), noise * jnp.maximum(SIGNIFICANT, distance(step, sizes))
    lower = valid & (drop > jnp.clip(_AGREEMENT * jnp.abs(misfit), SIGNIFICANT * noise, least))
    # The depth of the parabola that has these slopes.
    dip = jnp.where(end_slope > 0, slope * (slope / (end_slope - slope)) / 2, -slope)
    hidden = where(_AGREEMENT * jnp.abs(misfit) < change, 0.0, jnp.abs(misfit) / _SHRINK)
    hopeless = where(slope < 0, dip, 0.0) + hidden <= least
    return _Trial(
        change=change,
        slope=slope,
        end_slope=end_slope,
        misfit=misfit,
        valid=valid,
        near=max_abs(step) < _PROBE_REACH * max_abs(sizes),
        least=least,
        drop=jnp.where(lower, drop, 0),
        shorter_may_do=~(lower | valid & hopeless),
    )


def _cause_of(trial: _Trial) -> Array:
    """Why a step failed. This names a stall, and has no part in deciding on success."""
    return first_status(
        (~trial.valid, Cause.EDGE),
        (
            trial.change > jnp.maximum(trial.end_slope, trial.slope) - trial.slope / 2,
            Cause.MISMATCH,
        ),
        # At a kink all of the slope turns at once, and this share is a half.
        (trial.misfit > jnp.abs(trial.end_slope - trial.slope) / 4, Cause.KINK),
        otherwise=Cause.NARROW,
    )
