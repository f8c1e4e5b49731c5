"""One implicit step on the curvature that was read from f."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from ecco_jax import _format
from ecco_jax._numerics.box import zeroed
from ecco_jax._numerics.devices import when
from ecco_jax._numerics.tree import PyTree, clip, scramble, where
from ecco_jax._parts.protocols import Flow, Forecast
from ecco_jax._problem.objective import whole_gradient
from ecco_jax._problem.reading.sparsity import Curvature, Sparsity
from ecco_jax.integrators._circuits import Separate, Whole
from ecco_jax.integrators._diodes import Model, settle
from ecco_jax.integrators._implicit import NUDGE
from ecco_jax.integrators._local import MOST_MENDS, faded, limited, reinforced
from ecco_jax.integrators._systems import Linearised, System, dense_system, sparse_system

# Gauss-Newton gives way to the full Hessian after this many steps in a row that each remove less
# than the first share of the sum of squares. It returns after one that removes the second.
_PATIENCE = 3
_SLOW, _FAST = 0.2, 0.9
_SETTLING = 1e-3


@_format.stored_as(_format.Course)
class Course(NamedTuple):
    """What a circuit remembers between trials.

    Attributes:
        slow: Steps in a row that lowered f by only a small share of the sum of squares.
        indefinite: Trials in a row whose matrix was not positive definite.
    """

    slow: Array
    indefinite: Array

    @property
    def exact(self) -> Array:
        """Whether the residual has stayed large for long enough to call for the full Hessian."""
        return self.slow >= _PATIENCE

    def after(self, change: Array, squares: Array) -> "Course":
        """The course after a step that changed f from a point with this sum of `squares`."""
        size, change = jnp.abs(squares), change.astype(squares.dtype)
        fast = -change >= jnp.where(self.exact, _FAST * size, _SLOW * size)
        # Only the full Hessian sees a saddle, so it must be in use before the solve has settled.
        slow = jnp.where(
            -change < _SETTLING * size, _PATIENCE, jnp.minimum(self.slow + 1, _PATIENCE)
        )
        slow = jnp.where(fast, 0, slow)
        return Course(slow, jnp.zeros_like(self.indefinite))

    def after_refined(self, change: Array, step: "Step", bent: Array) -> "Course":
        """The same, but Gauss-Newton is not blamed for the pace of a curved valley.

        There it still forecasts a large gain, or its corrections make most of the step. The full
        Hessian would be indefinite all along the valley, and so take far shorter steps.
        """
        size, change = jnp.abs(step.squares), change.astype(step.squares.dtype)
        onward = self.after(change, step.squares)
        hopeful = -step.forecast.change >= _SLOW * size
        slow = jnp.where(hopeful, jnp.minimum(self.slow, onward.slow), onward.slow)
        slow = jnp.where(bent & (-change >= _SETTLING * size), 0, slow)
        return onward._replace(slow=jnp.where(self.exact, onward.slow, slow))

    def refused(self, passive: Array) -> "Course":
        """The course after a trial that was rejected."""
        return Course(self.slow, jnp.where(passive, 0, self.indefinite + 1))


@_format.stored_as(_format.Stamp)
class Stamp(NamedTuple):
    """What a sparse step keeps between trials.

    Attributes:
        curvature: The latest one.
        stale: Whether x has moved since.
        extra: The damping of each node's extra capacitor; None if failures cannot be located.
    """

    curvature: Curvature
    stale: Array
    extra: Array | None

    def moved(self, nodes: Array | bool = True) -> "Stamp":
        """The stamp after these nodes have taken their step."""
        extra = None if self.extra is None else jnp.where(nodes, faded(self.extra), self.extra)
        return Stamp(self.curvature, jnp.array(True), extra)


class Step:
    """(Z/Δt + JᵀW J + S) s = -g from `flow.point`, for each of `circuits`.

    Without a `sparsity` the matrix is dense.

    Attributes:
        vector: s, flat. It is zero in a circuit that is not `passive`.
        passive: Whether the matrix was positive definite.
        stopped: Whether a bound changed the step, so that the factor no longer fits it.
        slope: gᵀs.
        forecast: What the model expects of s.
        squares: ½ rᵀW r at the start.
        resolution: How much rounding x can change f.
        products: The work that it took.
        stamp: The given one, brought up to date; None for a dense step.
    """

    def __init__(
        self,
        flow: Flow,
        sparsity: Sparsity | None,
        circuits: Whole | Separate,
        course: Course,
        time_step: Array,
        stamp: Stamp | None,
    ) -> None:
        objective, point = flow.objective, flow.point
        assert objective.structure is not None
        self._flow, self._circuits, self._course = flow, circuits, course
        self._here = here = objective.structure.expand(point.x)
        self._shares = here.terms.shares(here.weights, here.values)
        nothing = jax.tree.map(jnp.zeros_like, self._shares.others)
        self.squares = circuits.sum_terms(self._shares._replace(others=nothing))
        grad, self.unravel = ravel_pytree(point.grad)
        self.resolution = circuits.sum(ravel_pytree(objective.precision.rounding(point))[0])
        z = ravel_pytree(flow.apply(jax.tree.map(jnp.ones_like, point.x)))[0]
        loads = here.loads(circuits.spread_terms(course.exact, here.values.residuals))
        self.products: Array | int = z.size
        if sparsity is not None and stamp is not None:
            stamp, self.products = self._restamped(sparsity, stamp, loads)
        self.stamp = stamp
        info = jnp.finfo(z.dtype)
        damping = clip(1 / (circuits.spread(time_step) * z), float(info.tiny), float(info.max) / 4)
        extra = None if stamp is None else stamp.extra
        push, loaded = self._nudged(grad, z, extra), damping if extra is None else damping + extra
        model = Linearised(flow, here, loads, course.exact)
        if sparsity is not None and stamp is not None:
            system = sparse_system(model, sparsity, stamp.curvature, loaded)
        else:
            system = dense_system(model, damping)
        self._held = None if objective.box is None else ravel_pytree(objective.held(point))[0]
        self._factor = system.factor(self._held, zeroed(self._held, -push))
        step = zeroed(self._held, self._factor.solution)
        self.passive = (
            circuits.sum((~(self._factor.passive & jnp.isfinite(step))).astype(z.dtype)) == 0
        )
        step = jnp.where(circuits.spread(self.passive), step, 0)
        self.vector = step if extra is None else limited(step, extra, point.x)
        work, stored = circuits.sum(-push * step), circuits.sum(damping * step * step)
        self.slope = -work
        # The linear system gives sᵀHs without another product.
        held = stored if extra is None else circuits.sum(loaded * step * step)
        self.forecast = Forecast(-(work + held) / 2, time_step * (stored / work))
        self._z, self.stopped = z, self.passive & False
        if objective.box is not None:
            self._keep_inside(system, push, loaded)
        if sparsity is not None and extra is not None:
            self._mend(sparsity, damping)

    def _keep_inside(self, system: System, push: Array, damping: Array) -> None:
        """Bring the step within the bounds, with its slope and forecast."""
        objective, point, circuits = self._flow.objective, self._flow.point, self._circuits
        assert objective.box is not None and self._held is not None

        def solve(held: Array, rhs: Array, _: Array, *leak: Array) -> tuple[Array, int]:
            factor = system.factor(held, rhs, *leak)
            return where(factor.passive, factor.solution, jnp.nan), 0

        push = jnp.where(self._held, ravel_pytree(whole_gradient(point))[0], push)
        room = objective.box.flat(point.x).room(ravel_pytree(point.x)[0])
        model = Model(room, push, system.product(), solve, system.price)
        if self.stamp is not None:
            model = model._replace(capacitance=1 / self._z)
        step, products, self.stopped, energy, falls = settle(
            model, self.vector, self._held, self.allowance, circuits
        )
        self.products += products
        self.passive &= falls
        self.vector = jnp.where(circuits.spread(self.passive), step, 0)
        slope, stored = circuits.sum(push * step), circuits.sum(damping * step * step)
        self.slope = jnp.where(self.stopped, slope, self.slope)
        change = jnp.where(self.stopped, slope + (energy - stored) / 2, self.forecast.change)
        self.forecast = self.forecast._replace(change=change)

    def _nudged(self, grad: Array, z: Array, extra: Array | None) -> Array:
        """The gradient, with noise if the last matrix was indefinite.

        On a plane of symmetry the flow runs into a saddle. Thermal noise would tip a circuit off.
        Where the fault was located the noise stays there, as the rest is hardly damped.
        """
        circuits = self._circuits
        if extra is None:
            power = circuits.spread(circuits.sum(grad * z * grad)) / z
        else:
            power = extra * circuits.spread(circuits.sum(grad * grad) / circuits.sum(extra))
        noise = NUDGE * (2 * scramble(grad, 0) - 1) * jnp.sqrt(power)
        wanted = circuits.spread(self._course.indefinite > 0) & jnp.isfinite(noise)
        return grad + jnp.where(wanted, noise, 0)

    def _mend(self, sparsity: Sparsity, damping: Array) -> None:
        """Add capacitors around the pivots that failed, for the next trial."""
        stamp, failed = self.stamp, ~self._factor.passive
        assert stamp is not None and stamp.extra is not None

        def mend(before: tuple[Array, Array]) -> tuple[Array, Array]:
            extra, bending = reinforced(sparsity, stamp.curvature, before[0], damping, failed)
            return extra, self._circuits.sum(bending) > 0

        extra, bent = when(jnp.any(failed), mend, (stamp.extra, self.passive & False))
        self.stamp = stamp._replace(extra=extra)
        mended = bent & (self._course.indefinite < MOST_MENDS)
        self.forecast = self.forecast._replace(mended=mended)

    def _restamped(
        self, sparsity: Sparsity, stamp: Stamp, loads: list[Array]
    ) -> tuple[Stamp, Array]:
        """The stamp with the curvature here, and the products that this took."""
        objective, exact = self._flow.objective, jnp.any(self._course.exact)
        # The last of a budget goes on steps with the old curvature, so that it is never passed.
        renew = stamp.stale & (sparsity.products(exact) < objective.allowance)

        def renewed(_: Stamp) -> Stamp:
            return Stamp(self._here.curvature(sparsity, loads, exact), ~renew, stamp.extra)

        return when(renew, renewed, stamp), jnp.where(renew, sparsity.products(exact), 0)

    @property
    def allowance(self) -> Array | int:
        """The work that is left for this trial."""
        return self._flow.objective.allowance - self.products

    def spread(self, each: Array) -> Array:
        """For each variable, its circuit's entry."""
        return self._circuits.spread(each)

    def end(self, vector: Array) -> PyTree:
        """x after the step `vector`."""
        return self._flow.objective.moved(self._flow.point.x, self.unravel(vector))

    def height(self) -> Array:
        """The size of what each circuit adds to f, which sets its rounding."""
        return self._circuits.sum_terms(jax.tree.map(jnp.abs, self._shares))

    def change(self, vector: Array) -> tuple[Array, list[Array]]:
        """How much the step `vector` changes each circuit's share of f; and r at its end."""
        here, source = self._here, self._flow.objective.source
        box, end = self._flow.objective.box, self.end(vector)
        values = here.at(end if box is None else box.confine(end))
        shares = here.terms.shares(here.weights, values)
        change = self._circuits.sum_terms(jax.tree.map(jnp.subtract, shares, self._shares))
        if box is not None:
            vector = ravel_pytree(jax.tree.map(jnp.subtract, end, self._flow.point.x))[0]
            change = change + self._circuits.sum(0 * vector)  # It is NaN if the step is.
        if source is not None:
            change = change + self._circuits.sum(ravel_pytree(source)[0] * vector)
        return change, values.residuals

    def resolves(self) -> Array:
        """Whether the forecast stands well clear of the rounding of f."""
        noise = 1000 * self._flow.objective.precision.value * self.height() + self.resolution
        return self.passive & (-self.forecast.change > noise)

    def defect(self) -> Callable[[list[Array], Array], Array]:
        """A map from r at the end of a step to the correction towards r + J s, if it is wanted."""
        here = self._here
        moves = here.jacobian(self.unravel(self.vector))
        expected = list(map(jnp.add, here.values.residuals, moves))

        def correction(residuals: list[Array], wanted: Array) -> Array:
            pull = ravel_pytree(here.pull(list(map(jnp.subtract, expected, residuals))))[0]
            pull = zeroed(self._held, jnp.where(self.spread(wanted), pull, 0))
            return zeroed(self._held, self._factor.solve(pull))

        return correction

    def length(self, vector: Array) -> Array:
        """vᵀZ v."""
        return self._circuits.sum(vector * vector / self._z)
