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
from ecco_jax._machine.status import Status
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
    level = ~clear & ((stake <= CLEARLY * noise.whole) | hidden) & ~(refining & may_move)
    # Where f and x tend to zero together, rounding shrinks with them and sets no end.
    arrived = found.stride <= 4 * max(jax.tree.leaves(objective.precision.x)) ** 0.5
    faded = (stake <= CLEARLY * monitor.negligible) & (arrived | ~clear | (request == CREEPING))
    steady = found.finished & (level | faded) & ~found.kinked & ~found.edge

    moved = may_move & (found.drop > 0)
    enough = jnp.where(request == CREEPING, ledger.worthwhile(value), 0)
    onward = (clear | refining) & (found.drop > enough)
    # A method that has only settled gets one more chance after a search that came to nothing.
    stuck = found.finished & ~onward & ((request != SETTLED) | (monitor.recheck == 0))
    lost = signed and _singular(objective, found, ledger, value, steady, stuck | glance) & asked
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
        due=jnp.where(onward, ledger.due, work + 1 + (work >> 2)),
        scatter=noise.level,
    )
    glanced = monitor._replace(ledger=monitor.ledger._replace(request=0 * request))
    judged = select(onward, refreshed(monitor, run.nit), monitor)._replace(
        recheck=jnp.where(onward, found.promise / 4 + noise.level, 0), ledger=ledger
    )
    return remember(run, record, moved), select(asked, select(glance, glanced, judged), monitor), moved & onward


def _singular(
    objective: Objective, found: Findings, ledger: Ledger, value: Array, steady: Array, endless: Array
) -> Array:
    """Whether f has fallen into a funnel, which grows narrower without end.

    Its width is then next to nothing beside x, as it was not at the start. A solve that is `steady`
    is held back only by the rounding of x, and one that is `endless` is still on its way down.
    """
    eps, shock = objective.precision.value, found.shock
    held = (shock > 3e-3 * ledger.descent) & (shock > 3e3 * ledger.grain)
    narrow = shock > 1e8 * eps * (eps * ledger.descent + ledger.grain)
    # Where f tends to zero, rounding x changes it by as much as is left.
    fallen = (ledger.descent > 0) & ((value < 0) | (value > found.noise.grain * 100))
    return fallen & (held | narrow & endless & ~steady & ~found.kinked) & jnp.isfinite(shock)
