"""How long EATSS searches on the test functions, and how much η matters."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import ecco_jax as ecco
from bench.harness.common import Record, markdown_table
from bench.paper.runs import PAPER, RULES, Experiment
from ecco_jax.problems import paper_cases
from ecco_jax.steppers import Decision, Trial

_MAX_STEPS = 100_000
_C = 1e-4


class FirstPass:
    """EATSS, but the history's `error` is the number of the first trial that passed both tests."""

    def __init__(self, eta: float | Array, start: str) -> None:
        self.eta, self.search = eta, ecco.steppers.eatss(eta, c=_C, start=start)
        self.restarts = start == "passive"

    def init(self, flow: Any) -> tuple[Array, Any]:
        time_step, search = self.search.init(flow)
        return time_step, (search, jnp.int32(1), jnp.array(False))

    def judge(self, state: Any, trial: Trial) -> Decision:
        search, number, found = state
        accept, time_step, search, _ = self.search.judge(search, trial)
        found |= trial.valid & (trial.change <= _C * trial.slope) & (trial.error <= self.eta)
        state = search, jnp.where(accept, 1, number + ~found), found & ~accept
        return Decision(accept, time_step, state, number)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _solve(funs: tuple[Callable[..., Array], ...], start: str, *case: Any) -> ecco.Solution:
    index, x0, eta = case
    control, integrator = ecco.controls.second_order(), ecco.integrators.forward_euler()
    return ecco.minimize(
        lambda x: jax.lax.switch(index, funs, x),  # One program serves every function of a size.
        x0,
        method=ecco.Method(control, integrator, FirstPass(eta, start)),
        max_steps=_MAX_STEPS,
        history=_MAX_STEPS + 1,
        **RULES[PAPER]._asdict(),
    )


def measure(cases: list[Any], start: str, eta: float) -> Record:
    """For each case: the steps, the trials, and the searches that were short by each measure."""
    columns: Record = {"steps": [], "trials": [], "ended": [], "passed": []}
    for _, fun, x0 in cases:
        funs = tuple(dict.fromkeys(case.fun for case in cases if case.x0.shape == x0.shape))
        history = jax.device_get(_solve(funs, start, funs.index(fun), x0, eta).history)
        trials, first = history.trials[history.step > 0], history.error[history.step > 0]
        counts = len(trials), trials.sum(), np.sum(trials <= 2), np.sum(first <= 2)
        for column, count in zip(columns.values(), counts, strict=True):
            column.append(int(count))
    return columns


def table(experiment: Experiment) -> str:
    """`fe_hessian` under the paper's rule, from each first Δt and for several η."""
    cases = [case for case in paper_cases() if not experiment.quick or "booth" in case.name]
    settings = [("previous", eta) for eta in (0.001, 0.01, 0.1, 1.0)]
    rows = []
    for start, eta in settings if experiment.quick else [*settings, ("passive", 0.1)]:
        record = experiment.record(f"{start}, eta = {eta}", measure, cases, start, eta)
        steps = np.array(record["steps"])
        shares = [
            f"{sum(record[key]) / steps.sum():.0%} ({np.mean(record[key] / steps):.0%})"
            for key in ("ended", "passed")
        ]
        mean_steps = f"{np.exp(np.log(steps).mean()):.0f}"
        rows.append([start, eta, mean_steps, f"{sum(record['trials']) / steps.sum():.1f}", *shares])
    header = ["Start", "η", "Steps", "Trials a step", "Ends in two trials", "Passes in two trials"]
    return (
        f"{markdown_table(header, rows)}\n\nSteps are a geometric mean over {len(cases)} cases. "
        "Shares are of all searches; in brackets is the mean of each case's share."
    )
