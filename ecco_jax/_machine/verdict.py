"""The default test of success, and what follows from it.

A solve has succeeded when a search around x finds no point that is lower by clearly more than the
noise of f, and the slope and curvature there promise none. If the search finds one, the solve moves
there and goes on.
"""

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ecco_jax._machine.certificate import ALWAYS_COMPLETE, JIGGLES, Findings, search
from ecco_jax._machine.history import Record
from ecco_jax._machine.ledger import Ledger
from ecco_jax._machine.noise import CLEARLY, Noise
from ecco_jax._machine.status import Cause, Status
from ecco_jax._machine.stopping import CREEPING, ENDLESS, SETTLED, STUCK, Limits, Monitor, first_status, refreshed
from ecco_jax._machine.trial import Run, remember, work_left
from ecco_jax._numerics.tree import max_abs, select
from ecco_jax._problem.objective import Objective


def judge(
    objective: Objective, run: Run, monitor: Monitor, limits: Limits, until: Array, signed: bool
) -> tuple[Run, Monitor, Array]:
    """Answer the ledger's request, if it has one. The last result says that the solve has moved.

    The search may take a step, so it waits while `run.nit` is at `until`, unless no call will follow.
    """
    ledger, point, work = monitor.ledger, run.point, run.nfev + run.nhev
    request, may_move = ledger.request, run.nit < until
    asked = (request != 0) & (run.status == Status.RUNNING) & (may_move | (until >= limits.max_steps))
    noise = Noise.of(objective.precision, point.value, ledger.descent, monitor.negligible)
    effort = jnp.where(request == SETTLED, jnp.maximum(work >> 4, 3), jnp.maximum(work >> 2, 16))
    most = jnp.where(asked, jnp.int32(work_left(run, limits)), 0)
    glance = request == ENDLESS
    most = jnp.where(glance, jnp.minimum(most, JIGGLES), most)
    found = search(objective, point, noise, monitor.length, effort, most)

    noise, value = found.noise, point.value.astype(found.drop.dtype)
    clear, stake = found.drop > CLEARLY * noise.whole, jnp.maximum(found.promise, found.drop)
    # Below what f resolves the gradient may still lead on, for as long as its promise shrinks.
    refining = (found.drop > CLEARLY * noise.level) & (found.promise < monitor.recheck)
    # If f will not follow its gradient over so small a gain, their disagreement is the noise.
    hidden = found.contradicted & (found.promise <= noise.most / 100)
    level = ((stake <= CLEARLY * noise.whole) | hidden & ~clear) & ~(refining & may_move)
    # A few probes can understate the noise. That shows when the solve gets no further.
    further = clear & (found.promise < monitor.recheck) & (request != CREEPING)
    level |= (stake <= CLEARLY**2 * noise.whole) & ~further & ~refining
    # Where f and x tend to zero together, rounding shrinks with them and sets no end.
    arrived = found.stride <= 4 * max(jax.tree.leaves(objective.precision.x)) ** 0.5
    faded = (stake <= CLEARLY * monitor.negligible) & (arrived | ~clear | (request == CREEPING))
    steady = found.finished & (level | faded) & ~found.kinked & ~found.edge

    # Along a curved valley the method's own steps may go where the search cannot.
    doubtful = steady & found.curved & ~faded
    tried = (monitor.recheck == 0) & (ledger.since <= CLEARLY * noise.whole) | (request == CREEPING)
    retry = doubtful & may_move & ~tried
    steady &= ~retry & ~(doubtful & tried & (ledger.hope > 100 * noise.whole))

    moved = may_move & (found.drop > 0)
    enough = jnp.minimum(ledger.worthwhile(value, monitor.negligible, work), jnp.abs(value) / 4)
    enough = jnp.where(request == CREEPING, enough, 0)
    onward = (clear | refining) & (found.drop > enough) & ~retry
    # A method that has only settled gets one more chance after a search that came to nothing.
    stuck = found.finished & ~onward & ~retry & ((request != SETTLED) | (monitor.recheck == 0))
    lost = asked & _singular(objective, found, ledger, value, signed, ~steady & (stuck | glance))
    status = first_status(
        (lost, Status.UNBOUNDED), (steady, Status.CONVERGED), (stuck, STUCK)
    )
    end = select(moved, found.point, point)
    run = run._replace(
        point=end,
        status=select(asked, status, run.status),
        nit=run.nit + moved.astype(jnp.int32),
        nfev=run.nfev + found.evaluations,
    )
    zero, work = jnp.zeros_like(found.drop), work + found.evaluations
    record = Record(
        run.nit, end.value, max_abs(end.grad), zero, zero, found.evaluations, run.nfev, run.nhev
    )
    patient = optax.tree.size(point.x) > ALWAYS_COMPLETE
    ledger = ledger.credited(jnp.where(moved, found.drop, 0), noise.level, work, patient)
    ledger = ledger._replace(
        request=jnp.where(found.finished & may_move, 0, request),
        due=work + 1 + jnp.where(retry, 4 * optax.tree.size(point.x) + 8, work >> 2),
        scatter=noise.level,
        since=zero,
        hope=zero,
        cause=_cause(found, request, lost, steady),
    )
    glanced = monitor._replace(ledger=monitor.ledger._replace(request=0 * request, cause=ledger.cause))
    judged = select(onward | retry, refreshed(monitor, run.nit), monitor)._replace(
        recheck=jnp.where(onward, found.promise / 4 + noise.level, 0), ledger=ledger
    )
    return remember(run, record, moved), select(asked, select(glance, glanced, judged), monitor), moved & onward | retry


def _cause(found: Findings, request: Array, lost: Array, steady: Array) -> Array:
    kind = jnp.select(
        [lost, steady, found.edge, found.kinked, found.wrong | found.contradicted, request == CREEPING],
        [jnp.int32(each) for each in (Cause.FUNNEL, Cause.SEARCHED, Cause.EDGE, Cause.KINK, Cause.MISMATCH, Cause.CREEP)],
        jnp.int32(Cause.NARROW),
    )
    return Cause.of(kind, found.culprit)


def _singular(
    objective: Objective, found: Findings, ledger: Ledger, value: Array, signed: bool, endless: Array
) -> Array:
    """Whether f has fallen into a funnel, which grows narrower without end.

    Its width is then next to nothing beside x, as it was not at the start. Either the rounding of
    x holds the solve back, or it is `endless` and still on its way down.
    """
    eps, shock = objective.precision.value, found.shock
    held = (shock > 3e-3 * ledger.descent) & (shock > 3e3 * ledger.grain)
    narrow = shock > 1e8 * eps * (eps * ledger.descent + ledger.grain)
    # Where f tends to zero, rounding x changes it by about as much as is left.
    vanishing = (value < 100 * found.noise.grain) & (found.noise.grain < 10 * value + ledger.grain)
    fallen = (ledger.descent > 0) & ((value < 0) | signed & ~vanishing)
    return fallen & (held | narrow & endless & ~found.kinked) & jnp.isfinite(shock)
