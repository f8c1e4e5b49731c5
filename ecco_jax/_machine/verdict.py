"""The default test of success, and what follows from it.

A solve has succeeded when a search around x finds no point that is lower by clearly more than the
noise of f, and the slope and curvature there promise none. If the search finds one, the solve moves
there and goes on.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ecco_jax._machine.directions import capacity
from ecco_jax._machine.history import Record
from ecco_jax._machine.ledger import Ledger
from ecco_jax._machine.noise import CLEARLY, Noise
from ecco_jax._machine.run import Run, remember, work_left
from ecco_jax._machine.search import ALWAYS_COMPLETE, JIGGLES, Findings, Search
from ecco_jax._machine.status import Cause, Status
from ecco_jax._machine.stopping import (
    CREEPING,
    ENDLESS,
    SETTLED,
    STUCK,
    Limits,
    Monitor,
    first_status,
    refreshed,
)
from ecco_jax._numerics.tree import dot, max_abs, select
from ecco_jax._problem.objective import Objective, Precision


class _Ground(NamedTuple):
    """What the search shows of f around x.

    Attributes:
        level: It is smooth, and nothing is to be had beyond the noise.
        clear: The search's point is clearly lower.
        refining: It is lower by what the gradient resolves, and the solve is still getting further.
        faded: f tends to zero, and what is left is negligible.
        linear: f is in proportion to x.
        kinked: The slope of f jumps at x.
    """

    level: Array
    clear: Array
    refining: Array
    faded: Array
    linear: Array
    kinked: Array


class _Ruling(NamedTuple):
    """What the findings mean.

    Attributes:
        steady: Success.
        onward: The solve goes on from a lower point.
        retry: Its method tries again, with a long step.
        pays: It creeps, but at a pace that is worth the work.
        kinked: The slope of f jumps at x.
    """

    steady: Array
    onward: Array
    retry: Array
    pays: Array
    kinked: Array


def judge(
    objective: Objective,
    run: Run,
    monitor: Monitor,
    limits: Limits,
    until: Array,
    signed: bool,
    fixed: bool,
) -> tuple[Run, Monitor, Array]:
    """Answer the ledger's request, if it has one. The last result asks the method to start anew.

    The search may take a step, so it waits while `run.nit` is at `until`, unless that is the end.
    A method with a `fixed` time step keeps to its own path, so there the search only looks.
    """
    ledger, point, work = monitor.ledger, run.point, run.nfev + run.nhev
    request, in_time, size = ledger.request, run.nit < until, optax.tree.size(point.x)
    asked = (
        (request != 0) & (run.status == Status.RUNNING) & (in_time | (until >= limits.max_steps))
    )
    # A solve that is still gaining needs only a glance, to see whether it is in a funnel.
    glance = request == ENDLESS
    most = jnp.where(asked, jnp.int32(work_left(run, limits)), 0)
    effort = jnp.where(request == STUCK, work >> 2, work >> 4)
    effort = jnp.maximum(effort, jnp.where(request == SETTLED, jnp.int32(3), 16))
    if ALWAYS_COMPLETE < size == capacity(size):
        # So much work for each variable is a sign of soft directions, which a few probes may miss.
        effort = jnp.where(work >= 5 * size, jnp.maximum(effort, size), effort)
    # Where f has faded to nothing but could go below it, the first probes reach past that level.
    value = point.value.astype(monitor.negligible.dtype)
    faded = signed & (jnp.abs(value) <= monitor.negligible)
    least = jnp.where(faded, 300 * monitor.negligible, 0)
    found = Search(objective, point, monitor.length, effort, least).run(
        Noise.of(objective.precision, point.value, ledger.descent, monitor.negligible),
        jnp.where(glance, jnp.minimum(most, JIGGLES), most),
    )

    may_move = in_time & (not fixed)
    level = found.noise.level
    steady, onward, retry, pays, kinked = _rule(
        objective.precision, found, monitor, value, work, may_move
    )
    # A method that has only settled gets one more chance after a search that came to nothing.
    stuck = found.finished & ~(onward | retry | pays)
    stuck &= (request != SETTLED) | (monitor.recheck == 0)
    if fixed:
        stuck = found.finished & (request == STUCK)
    # Far out along a null direction all looks narrow beside x, though not so that f can feel it.
    felt, seen = found.shock > found.noise.rounding, found.directions
    # What probes took for noise, where a method is stuck in a curved valley, may be its walls.
    walled = (request == STUCK) & seen.rough & seen.curved
    endless = jnp.where(steady, walled & felt, glance | stuck & felt)
    lost = asked & _singular(objective, found, ledger, value, signed, endless)
    status = first_status((lost, Status.UNBOUNDED), (steady, Status.CONVERGED), (stuck, STUCK))
    moved = may_move & (found.drop > 0) & (steady | onward | ~pays)
    run = _stepped(run._replace(status=select(asked, status, run.status)), found, moved)

    zero, work = jnp.zeros_like(level), work + found.evaluations
    ledger = ledger._replace(cause=_cause(found, request, lost, steady, kinked))
    wait = jnp.where(onward & (size <= ALWAYS_COMPLETE), 0, work >> 2)
    # No method can leave a point where the gradient is zero.
    flat = moved & (max_abs(run.point.grad) == 0)
    glanced = monitor._replace(ledger=ledger._replace(request=0 * request))
    ledger = ledger.credited(jnp.where(moved, found.drop, 0), level, work)._replace(
        request=jnp.where(found.finished & in_time, STUCK * flat.astype(jnp.int32), request),
        due=work + 1 + jnp.where(retry, 4 * size + 8, wait),
        scatter=level,
        since=zero,
        hope=zero,
    )
    judged = select(onward | retry, refreshed(monitor, run.nit), monitor)._replace(
        recheck=jnp.where(onward, seen.gain / 4 + level, 0), ledger=ledger
    )
    monitor = select(asked, select(glance, glanced, judged), monitor)
    return run, monitor, moved & onward | retry


def _rule(
    precision: Precision,
    found: Findings,
    monitor: Monitor,
    value: Array,
    work: Array,
    may_move: Array,
) -> _Ruling:
    ground = _ground(precision, found, monitor, value, may_move)
    steady, retry = _doubted(ground, found, monitor, value, may_move)
    onward, pays = _worth_going_on(ground, found, monitor, value, work)
    return _Ruling(steady, onward & ~retry, retry, pays, ground.kinked)


def _ground(
    precision: Precision, found: Findings, monitor: Monitor, value: Array, may_move: Array
) -> _Ground:
    ledger, noise, drop, seen = monitor.ledger, found.noise, found.drop, found.directions
    stake, clearly = jnp.maximum(seen.gain, drop), CLEARLY * noise.whole
    clear, creeps = drop > clearly, ledger.request == CREEPING
    # The solve has got further since the last verdict.
    further = (seen.gain < monitor.recheck) | (ledger.since > 100 * clearly)
    # Below what f resolves the gradient may still lead on, for as long as its promise shrinks.
    # The search takes this drop itself, so a slight one calls for no second search.
    refining = (drop > jnp.minimum(CLEARLY**2 * noise.level, clearly)) & further
    # If f will not follow its gradient over so small a gain, their disagreement is the noise.
    hidden = found.contradicted & (seen.gain <= noise.most / 100) & ~clear
    level = ((stake <= clearly) | hidden) & ~(refining & may_move)
    # A few probes can understate the noise. That shows when the solve gets no further.
    level |= (stake <= CLEARLY * clearly) & ~refining & ~(clear & further & ~creeps)
    # Where f and x tend to zero together, rounding shrinks with them and sets no end.
    arrived = found.stride <= 4 * max(jax.tree.leaves(precision.x)) ** 0.5
    faded = (stake <= CLEARLY * monitor.negligible) & (
        arrived | ~clear | creeps | (drop < stake / 10)
    )
    # There f is of degree gᵀx / f in x: 2 or more if it is smooth, and 1 at the kink of |x|.
    degree = dot(found.point.grad, found.point.x) / found.point.value.astype(value.dtype)
    linear = jnp.abs(degree - 1) < 1e-3
    pointed = jnp.where(level, linear, jnp.abs(degree - 0.8) < 0.5)
    kinked = seen.kinked | faded & pointed
    level = found.finished & (level | faded) & ~kinked & ~seen.edge
    return _Ground(level, clear, refining, faded, linear, kinked)


def _doubted(
    ground: _Ground, found: Findings, monitor: Monitor, value: Array, may_move: Array
) -> tuple[Array, Array]:
    """Whether level ground is a success, or else calls for a long step where probes cannot see."""
    ledger, noise, drop, seen = monitor.ledger, found.noise, found.drop, found.directions
    clearly, creeps = CLEARLY * noise.whole, ledger.request == CREEPING

    # Along a curved valley the method's own steps may go, and its model see, where probes cannot.
    # A model's long step also tells a ripple from noise, by leaving it.
    gaining = creeps & (ledger.before > 25 * clearly)
    unseen = seen.curved | seen.muddled | gaining | seen.rough & (ledger.hope > 0)
    doubtful = ground.level & unseen & ~ground.faded & (jnp.abs(value) > 30 * noise.whole)
    tried = (monitor.recheck == 0) & ((ledger.since + drop <= clearly) | creeps) | creeps & ~gaining
    retry = doubtful & may_move & ~tried
    unsettled = (ledger.hope > 20 * noise.whole) | gaining
    # Far down an endless valley, rounding swamps the slope along it, or hides it from the probes.
    swamped = seen.muddled & seen.rough & (noise.grain > noise.rounding / 100)
    steady = ground.level & ~((found.point.value < 0) & (swamped | ground.linear))
    return steady & ~retry & ~(doubtful & tried & unsettled), retry


def _worth_going_on(
    ground: _Ground, found: Findings, monitor: Monitor, value: Array, work: Array
) -> tuple[Array, Array]:
    """Whether the solve should go on from the search's point; and whether its own pace pays."""
    ledger, drop, (_, clear, refining, faded, _, kinked) = monitor.ledger, found.drop, ground
    creeps = ledger.request == CREEPING

    enough = ledger.worthwhile(value, monitor.negligible, work, ~kinked)
    pays = creeps & ((ledger.before + drop > enough) | clear & (drop > jnp.abs(value) / 4))
    # A method whose own pace pays is left to it, unless the search is far ahead. One with a model
    # takes steps of the same kind, and has no path of its own to keep to.
    ahead = drop > ledger.before * jnp.where(ledger.hope > 0, 1, 100).astype(drop.dtype)
    needed = ~creeps | pays & ((ledger.before <= enough) | ahead)
    onward = (clear | refining) & needed & ~faded
    # A method that is stuck at a kink will be stuck at the next, so only a large drop goes on.
    large = drop > jnp.minimum(jnp.abs(value), ledger.descent) / 100
    onward &= large | ~(kinked & (ledger.request == STUCK))
    return onward, pays & ~faded


def _stepped(run: Run, found: Findings, moved: Array) -> Run:
    """The run with the search's work, and with its point as a step of no time if it `moved`."""
    end, zero = select(moved, found.point, run.point), jnp.zeros_like(found.drop)
    nit, nfev = run.nit + moved.astype(jnp.int32), run.nfev + found.evaluations
    record = Record(
        nit, end.value, max_abs(end.grad), zero, zero, found.evaluations, nfev, run.nhev
    )
    return remember(run._replace(point=end, nit=nit, nfev=nfev), record, moved)


def _cause(found: Findings, request: Array, lost: Array, steady: Array, kinked: Array) -> Array:
    seen = found.directions
    kind = first_status(
        (lost, Cause.FUNNEL),
        (steady, Cause.SEARCHED),
        (seen.edge, Cause.EDGE),
        (kinked, Cause.KINK),
        (seen.wrong | found.contradicted & ~seen.curved, Cause.MISMATCH),
        (request == CREEPING, Cause.CREEP),
        (True, Cause.NARROW),
    )
    return Cause.of(kind, found.culprit)


def _singular(
    objective: Objective,
    found: Findings,
    ledger: Ledger,
    value: Array,
    signed: bool,
    endless: Array,
) -> Array:
    """Whether f has fallen into a funnel, which grows narrower without end.

    Its width is then next to nothing beside x, as it was not at the start. Either the rounding of
    x holds the solve back, or it is `endless` and still on its way down.
    """
    eps, shock = objective.precision.value, found.shock
    held = (shock > 3e-3 * ledger.descent) & (shock > 3e3 * ledger.grain)
    # After a very high start the descent is no measure, but a depth that is all noise still is.
    # One jiggle may happen to run along a valley, so the grain counts too.
    held |= (value < -1e6) & (jnp.maximum(shock, 36 * found.noise.grain) > -value)
    narrow = shock > 1e8 * eps * (eps * ledger.descent + ledger.grain)
    # Where f tends to zero, rounding x changes it by about as much as is left.
    vanishing = (value < 100 * found.noise.grain) & (found.noise.grain < 10 * value + ledger.grain)
    vanishing &= value < ledger.descent / 100
    fallen = (ledger.descent > 0) & ((value < 0) | signed & ~vanishing)
    return (
        fallen
        & (held | narrow & endless & ~found.directions.kinked)
        & (found.evaluations >= JIGGLES)
    )
