"""The line search, which accepts a point by a funnel (Kiessling, Leyffer and Vanaret, 2024).

The funnel is a limit on θ, the norm of the residuals. A step that promises much for the merit,
which is f plus the barrier, must deliver that and stay in the funnel. Any other must narrow it,
and improve on θ or on the merit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ecco_jax._interior.barrier import Barrier
from ecco_jax._interior.direction import FIRST_DAMPING, Direction, NewtonSystem
from ecco_jax._interior.model import NOISE_DECAY, LocalModel, deviation, objective_weight
from ecco_jax._interior.scaling import updated_scales
from ecco_jax._interior.state import Damping, InteriorState, NoiseSamples
from ecco_jax._numerics.devices import when, while_loop
from ecco_jax._numerics.tree import clip, max_abs, norm, select, sums, where
from ecco_jax._problem.lagrangian import Lagrangian
from ecco_jax._problem.objective import Point

# A step leaves each gap and multiplier this share of its value, or μ if that is less,
_MARGIN = 0.01
# but at least this many eps, so that rounding does not take it to zero.
_MIN_MARGIN = 10
# The share of the predicted decrease that Armijo's condition asks for.
_ARMIJO = 1e-4
# A gap that opens by more than this factor counts as that much in the prediction. Its logarithm
# would never deliver the share of the rest.
_MAX_OPENING = 1e3
# A trial that narrows θ must reach this share of the funnel, and a correction that of the last θ.
_NARROWING = 0.99
# If it does not raise θ, it may raise the merit by up to this many times the size of f.
_MAX_RISE = 1e5
# Or it may raise θ, if it lowers the merit by this share of θ. Raising both lets a step from a
# singular Jacobian go anywhere in a wide funnel.
_LEAST_FALL = 1e-5
# The funnel then moves half way to θ, but not below this. In a narrower one, a step along a curved
# constraint could only creep.
_NARROWEST = 1e-4
# If the first trial fails and θ rose, up to this many second-order corrections are tried.
_MAX_CORRECTIONS = 2
_MAX_HALVINGS = 20
# After this many halvings the next step is damped more: by 4, and by 2 for each past the second,
_DAMPING_HALVINGS = 3
# up to this much.
_MAX_DAMPING_GROWTH = 400
# That floor then falls by this factor with each step, and is dropped once it is below the second.
_FLOOR_DECAY, _MIN_FLOOR = 8, 1e-8
# A multiplier stays within this factor of μ/t.
_MAX_OFF_CENTRE = 1e10


class Attempt(NamedTuple):
    """The point at this `length` along `direction`, with its unscaled `constraints`.

    Attributes:
        falls: It meets Armijo's condition on the merit.
        gains: It lowers the merit by more than its noise.
        narrows: It was judged by θ, and not by the merit.
        short: The step is so short that it is a sample of the noise.
        sample: That of f.
    """

    direction: Direction
    length: Array
    point: Point
    constraints: Array
    gaps: Array
    residuals: Array
    accepted: Array
    falls: Array
    gains: Array
    narrows: Array
    short: Array
    sample: Array


class Search(NamedTuple):
    """A search along the `newton` direction.

    Attributes:
        length: The next length along that.
        correcting: The next trial is along a corrected direction instead.
    """

    newton: Direction
    latest: Attempt
    length: Array
    correcting: Array
    trials: Array
    halvings: Array


class FunnelSearch:
    """The search from `point`."""

    def __init__(
        self,
        problem: Lagrangian,
        barrier: Barrier,
        model: LocalModel,
        point: Point,
        state: InteriorState,
    ) -> None:
        self._problem, self._barrier, self._model = problem, barrier, model
        self._point, self._state = point, state
        self._violation = norm(model.residuals)

    def _longest(self, values: Array, changes: Array) -> Array:
        """The longest step, up to 1, that keeps `values` positive by the margin."""
        share = 1 - clip(self._state.barrier, _MIN_MARGIN * self._problem.eps, _MARGIN)
        return share / jnp.maximum(jnp.max(self._barrier.masked(-changes / values)), share)

    def _slope(self, direction: Direction) -> Array:
        """The derivative of the merit. While restoring, θ²/2v takes the place of f."""
        model, state = self._model, self._state
        rows = jnp.sum(model.residuals * direction.residuals) / state.restoring
        objective = jnp.sum((model.grad - direction.force) * direction.x)
        barrier = state.barrier * jnp.sum(jnp.minimum(direction.gaps / state.gaps, _MAX_OPENING))
        return objective + where(state.restoring > 0, rows, 0.0) - barrier

    def _attempt(self, direction: Direction, length: Array, predicted: Array) -> Attempt:
        """One trial, from which the merit's slope has `predicted` a change."""
        barrier, model, state, old = self._barrier, self._model, self._state, self._point
        eps, restoring, weight = self._problem.eps, state.restoring > 0, objective_weight(state)
        # f never sees a NaN in x. The trial fails all the same.
        x = barrier.clip(old.x + where(jnp.isnan(direction.x), 0.0, length * direction.x))
        point, constraints = self._problem.evaluate(x)
        c, step = state.scales.rows * constraints, point.x - old.x
        gaps = barrier.corrected(state.gaps + length * direction.gaps, point.x, c, eps)
        residuals = barrier.residuals(c, gaps)
        violation = norm(residuals)

        grad = where(barrier.free > 0, point.grad, 0.0)
        excess = jnp.abs(step) - eps**0.5 * (jnp.abs(old.x) + state.scales.length)
        short = jnp.max(excess) <= 0
        from_start, from_end, pushed = sums(model.grad * step, grad * step, direction.force * step)
        rise = weight * (point.value - old.value).astype(step.dtype)
        sample = where(short, deviation(rise, from_start, weight * from_end), 0.0)
        squares = jnp.sum((residuals - model.residuals) * (residuals + model.residuals))
        rise += where(restoring, squares / (2 * state.restoring), 0.0) - pushed
        rise -= state.barrier * jnp.sum(jnp.log(gaps / state.gaps))
        allowed = model.noise + sample + _MIN_MARGIN * eps * state.barrier * len(gaps)
        falls = rise <= _ARMIJO * jnp.minimum(predicted, 0) + allowed

        narrows = ~restoring & (-predicted < self._violation**2)
        tolerance = norm(model.row_tolerance)
        funnel = where(narrows, _NARROWING * state.funnel, state.funnel) + tolerance
        nearer = violation <= self._violation + tolerance
        nearer &= rise <= _MAX_RISE * (1 + jnp.abs(model.value)) + allowed
        improves = jnp.where(narrows, nearer | (rise <= -_LEAST_FALL * self._violation), falls)
        accepted = improves & (restoring | (violation <= funnel))
        finite = jnp.isfinite(rise + violation + from_end + predicted + max_abs(direction.x))
        return Attempt(
            direction=direction,
            length=length,
            point=point,
            constraints=constraints,
            gaps=gaps,
            residuals=residuals,
            accepted=accepted & finite,
            falls=falls,
            gains=rise < -allowed,
            narrows=narrows,
            short=short,
            sample=sample,
        )

    def run(self, system: NewtonSystem) -> Search:
        """Try the whole step, then its corrections, and then halves of it.

        One loop makes every solve and every evaluation, so that each is compiled once.
        """
        model, state = self._model, self._state

        def trial(search: Search) -> Search:
            latest, first = search.latest, search.trials == 0
            linear = model.residuals + latest.length * latest.direction.residuals
            missed = where(first, 0.0, (latest.residuals - linear) / latest.length)
            damping = where(first, system.least_damping, search.newton.damping)
            solves = first | search.correcting
            direction = when(
                solves, lambda _: system.solve(model.row_errors + missed, damping), search.newton
            )
            length = where(solves, self._longest(state.gaps, direction.gaps), search.length)
            newton, along = select(first, (direction, length), (search.newton, search.length))
            new = self._attempt(direction, length, along * self._slope(newton))
            violation = norm(new.residuals)
            rose = (violation >= self._violation) & (violation < jnp.inf)
            helped = search.correcting & (violation < _NARROWING * norm(latest.residuals))
            correcting = where(first, rose, helped) & (search.trials < _MAX_CORRECTIONS)
            halves = ~new.accepted & ~correcting
            return Search(
                newton=newton,
                latest=new,
                length=where(halves, along / 2, along),
                correcting=correcting,
                trials=search.trials + 1,
                halvings=search.halvings + halves,
            )

        def unfinished(search: Search) -> Array:
            return ~search.latest.accepted & (search.halvings < _MAX_HALVINGS)

        return while_loop(unfinished, trial, self._blank())

    def _blank(self) -> Search:
        x, gaps, rows = self._point.x, self._state.gaps, self._model.residuals
        number, no, zero = self._violation, jnp.array(False), jnp.int32(0)
        direction = Direction(x=x, gaps=gaps, duals=gaps, residuals=rows, force=x, damping=number)
        attempt = Attempt(
            direction=direction,
            length=number,
            point=self._point,
            constraints=rows,
            gaps=gaps,
            residuals=rows,
            accepted=no,
            falls=no,
            gains=no,
            narrows=no,
            short=no,
            sample=number,
        )
        return Search(direction, attempt, length=number, correcting=no, trials=zero, halvings=zero)

    def moved(self, search: Search) -> InteriorState:
        """The state at the point that `search` accepted."""
        barrier, model, state, new = self._barrier, self._model, self._state, search.latest
        changes = new.direction.duals
        duals = state.duals + self._longest(state.duals, changes) * changes
        centre = state.barrier / new.gaps
        duals = jnp.clip(duals, centre / _MAX_OFF_CENTRE, centre * _MAX_OFF_CENTRE)
        step = new.point.x - self._point.x
        samples = NoiseSamples(
            value=jnp.maximum(new.sample, NOISE_DECAY * state.noise.value),
            rows=model.sampled,
            step=step,
            change=state.scales.rows * (new.constraints - state.constraints),
            expected=model.jacobian.times(step),
        )
        narrowed = jnp.maximum((state.funnel + norm(new.residuals)) / 2, _NARROWEST)
        return state._replace(
            constraints=new.constraints,
            gaps=new.gaps,
            duals=barrier.masked(duals, state.duals + new.length * changes),
            funnel=where(new.narrows, jnp.minimum(narrowed, state.funnel), state.funnel),
            scales=updated_scales(state.scales, new.point),
            noise=jax.tree.map(lambda each: where(new.short, each, 0.0), samples),
        )


def next_damping(old: Damping, search: Search, probing: Array) -> Damping:
    """A step that had to be cut a lot shortens the next time step."""
    used = where(probing, 0.0, search.newton.damping)
    growth = jnp.minimum(jnp.exp2(search.halvings.astype(used.dtype)), _MAX_DAMPING_GROWTH)
    raised = jnp.maximum(used, FIRST_DAMPING / 4) * growth
    faded = where(old.floor > _MIN_FLOOR, old.floor / _FLOOR_DECAY, 0.0)
    return Damping(
        floor=where(search.halvings >= _DAMPING_HALVINGS, raised, faded),
        last=where(used > 0, used, old.last),
    )
