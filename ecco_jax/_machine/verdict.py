"""The default test of success, and what follows from it.

A solve has succeeded when a search around x finds no point that is lower by clearly more than the
noise of f, and the slope and curvature there promise none. If the search finds one, the solve moves
there and goes on.
"""

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ecco_jax._machine.certificate import ALWAYS_COMPLETE, Findings, search
from ecco_jax._machine.history import Record
from ecco_jax._machine.ledger import Ledger
from ecco_jax._machine.noise import CLEARLY, Noise
from ecco_jax._machine.status import Status
from ecco_jax._machine.stopping import CREEPING, SETTLED, STUCK, Limits, Monitor, first_status, refreshed
from ecco_jax._machine.trial import Run, remember, work_left
from ecco_jax._numerics.tree import max_abs, select
from ecco_jax._problem.objective import Objective


def judge(
    objective: Objective, run: Run, monitor: Monitor, limits: Limits, until: Array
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
    lost = _ran_away(found, ledger, value)

    moved = may_move & (found.drop > 0)
    enough = jnp.where(request == CREEPING, ledger.worthwhile(value), 0)
    onward = (clear | refining) & (found.drop > enough)
    # A method that has only settled gets one more chance after a search that came to nothing.
    stuck = found.finished & ~onward & ((request != SETTLED) | (monitor.recheck == 0))
    status = first_status(
        (lost & (steady | stuck), Status.UNBOUNDED), (steady, Status.CONVERGED), (stuck, STUCK)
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
    judged = select(onward, refreshed(monitor, run.nit), monitor)._replace(
        recheck=jnp.where(onward, found.promise / 4 + noise.level, 0), ledger=ledger
    )
    return remember(run, record, moved), select(asked, judged, monitor), moved & onward


def _ran_away(found: Findings, ledger: Ledger, value: Array) -> Array:
    """Whether f has plunged until only the rounding of x holds it back.

    The noise is then a fair share of the whole descent, and far more than it was at the start.
    """
    grain = found.noise.grain
    return (value < 0) & (grain > 1e-4 * ledger.descent) & (grain > 100 * ledger.grain)
