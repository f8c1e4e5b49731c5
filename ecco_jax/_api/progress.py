"""Chunks of a solve, and the bar that `progress=True` draws between them.

The host times each chunk and chooses the length of the next, so it is called a few times a
second however cheap a step is. Where the chunks end does not change the steps that are taken.
"""

import contextlib
import dataclasses
import itertools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecco_jax._interior.state import InteriorState
from ecco_jax._machine.run import Run
from ecco_jax._machine.status import Status
from ecco_jax._numerics.devices import while_loop
from ecco_jax._numerics.tree import max_abs, where

# The seconds that a chunk aims for: soon enough for a person, and long beside the cost of a call.
_INTERVAL = 0.2
# A chunk has at most this many times the steps of the last, whose time may have been untypical.
_MAX_GROWTH = 8
# And at most this many, so that a count of steps cannot overflow.
_MAX_STEPS = 2**20


class Summary(NamedTuple):
    """One solve or a batch: the most steps, the lowest f, the largest max|g|, and two counts.

    With constraints, the largest `violation` at a best point is shown in place of max|g|. Without,
    it is -1.
    """

    step: Array
    fun: Array
    grad_norm: Array
    violation: Array
    running: Array
    solves: Array


class _Reply(NamedTuple):
    """From the host: the `bar`'s number, the `steps` of the next chunk, and if there is one."""

    bar: Array | np.int32
    steps: Array | np.int32
    going: Array | np.bool_


def require_tqdm() -> Any:
    """The class of the bar."""
    try:
        from tqdm import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm. Install it: pip install tqdm") from error
    return tqdm


def with_progress(advance: Callable[..., Run], run: Run) -> Run:
    """Finish `run` under a bar. `advance(run, steps=n)` takes up to n steps."""

    # No bar has the number 0. The first chunk takes no step, and its report opens one.
    first = _Reply(bar=jnp.int32(0), steps=jnp.int32(0), going=jnp.array(True))
    shapes = jax.eval_shape(lambda: first)

    def chunk(carry: tuple[Run, _Reply]) -> tuple[Run, _Reply]:
        run, reply = carry
        run = advance(run, steps=reply.steps)
        # Unlike io_callback, this is allowed in a caller's own batched loops and branches. The loop
        # needs its reply, so it is never dropped.
        return run, jax.pure_callback(_report, shapes, reply.bar, _pooled(summary_of(run)))

    return while_loop(lambda carry: carry[1].going, chunk, (run, first))[0]


def summary_of(run: Run) -> Summary:
    """That of one solve."""
    running = (run.status == Status.RUNNING).astype(jnp.int32)
    grad_norm, constrained = max_abs(run.point.grad), isinstance(run.memory, InteriorState)
    return Summary(
        step=run.nit,
        fun=run.point.value,
        grad_norm=grad_norm,
        violation=run.memory.best_violation[1] if constrained else jnp.full_like(grad_norm, -1),
        running=running,
        solves=jnp.int32(1),
    )


@jax.custom_batching.custom_vmap
def _pooled(summary: Summary) -> Summary:
    """`summary`, which `vmap` turns into one summary of the whole batch."""
    return summary


@_pooled.def_vmap
def _pool(size: int, batched: list[Summary], summary: Summary) -> tuple[Summary, Summary]:
    step, fun, grad_norm, violation, running, solves = (
        leaf if mapped else jax.lax.broadcast(leaf, (size,))
        for leaf, mapped in zip(summary, batched[0], strict=True)
    )
    pooled = Summary(
        step=jnp.max(step, initial=0),
        fun=jnp.min(where(jnp.isnan(fun), jnp.inf, fun), initial=jnp.inf),
        grad_norm=jnp.max(where(jnp.isnan(grad_norm), 0.0, grad_norm), initial=0),
        violation=jnp.max(violation, initial=-1),
        running=jnp.sum(running, dtype=jnp.int32),
        solves=jnp.sum(solves, dtype=jnp.int32),
    )
    return _pooled(pooled), jax.tree.map(lambda _: False, pooled)


@dataclasses.dataclass
class ChunkTimer:
    """The steps in a chunk, and when the latest began."""

    steps: int = 1
    clock: float = 0.0

    def begin(self) -> np.int32:
        """The steps of a chunk that begins now."""
        self.clock = time.perf_counter()
        return np.int32(self.steps)

    def end(self) -> None:
        """Set the next length from the time of a chunk that ran all its steps."""
        growth = min(_INTERVAL / max(time.perf_counter() - self.clock, 1e-9), _MAX_GROWTH)
        self.steps = min(max(int(self.steps * growth), 1), _MAX_STEPS)


class Bar(contextlib.AbstractContextManager):
    """A line of progress, which opens with the first summary."""

    _display: Any = None

    def show(self, summary: Summary) -> None:
        step, fun, grad_norm, violation, running, solves = (
            np.asarray(leaf).item() for leaf in summary
        )
        text = f"f={fun:.6g}, "
        text += f"|g|={grad_norm:.2e}" if violation < 0 else f"violation={violation:.2e}"
        if solves != 1:
            text += f", done={solves - running}/{solves}"
        if self._display is None:
            layout = "step {n}{postfix} [{elapsed}]"
            self._display = require_tqdm()(bar_format=layout, postfix=text, miniters=0)
        self._display.set_postfix_str(text, refresh=False)
        self._display.update(step - self._display.n)

    def __exit__(self, *_: object) -> None:
        if self._display is not None:
            self._display.close()


_open_bars: dict[int, tuple[Bar, ChunkTimer]] = {}
_numbers = itertools.count(1)


def _report(bar_number: Array, summary: Summary) -> _Reply:
    """Open, update or close the bar of a solve that is one program. Runs on the host."""
    number = int(np.asarray(bar_number)) or next(_numbers)
    bar, timer = _open_bars.setdefault(number, (Bar(), ChunkTimer()))
    bar.show(summary)
    timer.end()
    going = np.bool_(np.asarray(summary.running))
    if not going:
        _open_bars.pop(number)[0].__exit__()
    return _Reply(bar=np.int32(number), steps=timer.begin(), going=going)
