"""The primal-dual Newton direction, with the least damping that gives the right inertia."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ecco_jax._interior.barrier import Barrier
from ecco_jax._interior.model import LocalModel, curvature_tolerance
from ecco_jax._interior.state import InteriorState
from ecco_jax._numerics.devices import while_loop
from ecco_jax._numerics.kkt import KKT
from ecco_jax._numerics.matrices import Matrix, squared
from ecco_jax._numerics.tree import hash_uniform, max_abs, norm, safe_max, sums, where
from ecco_jax._problem.lagrangian import Lagrangian

# The first damping that is tried, and its growth until the inertia is right.
FIRST_DAMPING, _FIRST_GROWTH = 1e-4, 100
# Later steps begin at this share of the last damping, and raise it more gently.
_DECAY, _GROWTH = 1 / 3, 8
# Rounding can give a singular matrix the right inertia. It then shows by an undamped step of this
# many times the size of x.
_SINGULAR_STEP = 1e5
# That crosses the whole range of float32.
_MAX_FACTORISATIONS = 60
# A step may change the multipliers by about this many times their size to remove the residuals.
# Beyond that it leaves some, as it must if the linearised constraints conflict.
_DUAL_REACH = 1e4
# A multiplier y may double only to remove a residual r with |y r| above this many times μ.
_DOUBLING_COST = 100
# In that limit |y| counts as at least this, since ordinary multipliers must be free to grow. The
# floor rises for a row that was scaled down, as its multiplier does.
_LEAST_DUAL = 1e4
# A row with no gradient is regularised as one with this much, squared.
_MIN_ROW = 1e-6
# At a saddle point, a random force moves x by about this share of its scale.
_KICK = 1e-2


class Direction(NamedTuple):
    """Changes of `x`, the `gaps` and the `duals`, and the linear change of the `residuals`.

    Attributes:
        force: The random force that was added to -∇f. The search treats it as part of f.
    """

    x: Array
    gaps: Array
    duals: Array
    residuals: Array
    force: Array
    damping: Array


def compliance(jacobian: Matrix, stiffness: Array) -> Array:
    """`KKT.compliance`."""
    return squared(jacobian).times(1 / stiffness) + _MIN_ROW / jnp.max(stiffness)


def _dual_damping(model: LocalModel, y: Array, mu: Array, scales: Array) -> Array:
    """The residual that a step may leave in each row, for each unit by which its multiplier moves.

    Some residuals can be removed only by huge multipliers, which would also inflate the noise that
    a success may leave. That happens where the linearised rows conflict, where rounding makes
    redundant rows conflict, and where the constraints leave the barrier no interior.
    """
    conflict = jnp.maximum(norm(model.residuals) / _DUAL_REACH, model.row_noise)
    least = _LEAST_DUAL / jnp.minimum(scales, 1)
    no_interior = _DOUBLING_COST * mu / jnp.maximum(jnp.abs(y), least) ** 2
    return conflict / jnp.maximum(norm(y), 1) + no_interior


class NewtonSystem:
    """The equations for a step from `state`.

    After a step that was negligible, the system is a *probe* of the curvature. Its damping is then
    relative to the stiffness, and the first that it tries is the tolerance. If it needs more, the
    point is a saddle, where no gradient leads away. So a random force is added.
    """

    def __init__(
        self,
        problem: Lagrangian,
        barrier: Barrier,
        model: LocalModel,
        state: InteriorState,
        x: Array,
    ) -> None:
        self._problem, self._barrier, self._model, self._state = problem, barrier, model, state
        gaps, duals, y = state.gaps, state.duals, barrier.rows(state.duals)
        self.probing = state.watch.stationary
        self._tolerance = curvature_tolerance(problem.eps)
        self._metric = where(self.probing, model.stiffness, 1.0)
        self._conductance = barrier.masked(duals / gaps)
        # Where f is flat, the barrier would drive x off to infinity. So each variable is damped as
        # if by a bound at the distance of its own size.
        drag = (state.barrier + model.resolution) / jnp.maximum(x * x, 1)
        has_barrier = jnp.any(barrier.present)
        drag = where(has_barrier, drag, 0.0)
        self._primal = jnp.add(*barrier.sides(self._conductance)) + drag + (1 - barrier.free)
        self._resistance = barrier.rows(barrier.masked(gaps / duals))
        mu = where(has_barrier, state.barrier, 0.0)
        regularisation = _dual_damping(model, y, mu, state.scales.rows)
        self._dual = self._resistance + where(state.restoring > 0, state.restoring, regularisation)
        # What the complementarity t z = μ asks of each multiplier, and of each slack.
        self._centring = barrier.masked(state.barrier / gaps - duals)
        self._slack_centring = barrier.rows(barrier.masked(state.barrier / duals - gaps))
        reach = jnp.maximum(_KICK * state.scales.length, problem.eps**0.5 * jnp.abs(x))
        self._longest = _SINGULAR_STEP * jnp.maximum(max_abs(x), 1)
        self._kick = barrier.free * reach * (2 * hash_uniform(x, 0) - 1)

    @property
    def least_damping(self) -> Array:
        """The first that is tried."""
        return where(self.probing, 0.0, self._state.damping.floor)

    def is_convex(self, direction: Direction) -> Array:
        """Whether its damping shows that no direction along the constraints curves down."""
        return direction.damping <= where(self.probing, self._tolerance, direction.damping * 0)

    def decrement(self, direction: Direction) -> Array:
        """The Newton decrement, squared: twice the fall of the merit that the model predicts."""
        dx, restoring = direction.x, self._state.restoring
        curved = self._model.hessian.times(dx) + direction.damping * self._metric * dx
        rows = where(restoring > 0, jnp.sum(direction.residuals**2) / restoring, 0.0)
        gaps = jnp.sum(self._conductance * direction.gaps * direction.gaps)
        return jnp.abs(sums(dx * curved)[0] + gaps + rows)

    def solve(self, row_errors: Array, damping: Array) -> Direction:
        """The direction that removes `row_errors`, with at least this `damping`.

        It is NaN if no damping gives the right inertia.
        """
        model, barrier, last = self._model, self._barrier, self._state.damping.last
        pull = barrier.force(self._centring) - model.dual_errors

        def force(damping: Array) -> Array:
            saddle = self.probing & (damping > self._tolerance)
            return where(saddle, damping * self._metric * self._kick, 0.0)

        def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            _, damping, _, attempts = carry
            first = where(
                self.probing, self._tolerance, where(last > 0, _DECAY * last, FIRST_DAMPING)
            )
            growth = where((last > 0) | self.probing, _GROWTH, jnp.full_like(last, _FIRST_GROWTH))
            damping = where(attempts == 0, damping, where(damping > 0, growth * damping, first))
            added = damping * self._metric
            stiffness = model.stiffness + added
            system = KKT(
                hessian=model.hessian,
                jacobian=model.jacobian,
                primal=jnp.minimum(self._primal + added, safe_max(added.dtype)),
                dual=self._dual,
                stiffness=stiffness,
                compliance=compliance(model.jacobian, stiffness),
            )
            rhs = jnp.concatenate([pull + force(damping), self._slack_centring - row_errors])
            solution, right_inertia = self._problem.solve(system, rhs)
            singular = (damping == 0) & (max_abs(solution[: len(pull)]) > self._longest)
            solved = right_inertia & ~singular & jnp.isfinite(max_abs(solution))
            return where(solved, solution, jnp.nan), damping, solved, attempts + 1

        blank = jnp.zeros_like(jnp.concatenate([pull, row_errors]))
        solution, damping, *_ = while_loop(
            lambda carry: ~carry[2] & (carry[3] < _MAX_FACTORISATIONS),
            attempt,
            (blank, damping, jnp.array(False), jnp.int32(0)),
        )
        dx, dy = solution[: len(pull)], -solution[len(pull) :]
        slacks = self._slack_centring - self._resistance * dy
        gaps = barrier.masked(barrier.join(dx, -dx, slacks))
        return Direction(
            x=dx,
            gaps=gaps,
            duals=barrier.with_rows(self._centring - self._conductance * gaps, dy),
            residuals=model.jacobian.times(dx) - slacks,
            force=force(damping),
            damping=damping,
        )
