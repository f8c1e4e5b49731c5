"""The part `warm`: steps from cold and from warm starts, in closed-loop model-predictive control.

At each time both solve the same problem. The cold start holds the present state, with no torque.
The warm one is the last plan, moved on by a time step. The pendulum follows the warm one's plan,
and is disturbed at random.
"""

import statistics

import jax
import jax.numpy as jnp
import numpy as np

import ecco_jax as ecco
from bench.constrained import judge
from bench.constrained.runner import Part, Results, Workers
from bench.harness.common import Record, markdown_table
from bench.peers.derivatives import Dense
from bench.problems import constrained_models as models

_TIMES = 60  # Enough to raise the pendulum, and then to hold it for a while.
_DISTURBANCE = 0.01  # Of the angle and of the speed, at each time.
_STARTS = "cold", "warm"


def _loop(_: str) -> list[Record]:
    rng, dtype, answers = np.random.default_rng(0), jnp.result_type(float), []
    problem = models.in_dtype(models.pendulum(rng), dtype)
    solve = jax.jit(
        lambda x0, now: ecco.minimize(problem.objective, x0, (now,), **problem.keywords())
    )
    plan, (now,) = problem.x0, problem.args
    for _ in range(_TIMES):
        for x0 in (np.tile(np.append(now, 0).astype(dtype), models.HORIZON), plan):
            solution = solve(x0, now)
            x = np.asarray(solution.x)
            said = {"nit": int(solution.nit), "success": bool(solution.success)}
            answers.append({"x": x, "now": now, **said})
        now = np.asarray(models.swing(now, x[2]) + _DISTURBANCE * rng.normal(size=2), dtype)
        plan = np.append(x[3:], x[-3:])
    return answers


def _measure(answers: list[Record]) -> Record:
    dense = Dense(models.pendulum(np.random.default_rng(0)))
    for answer in answers:
        dense.bind(answer.pop("now").astype(float))
        answer |= judge.measure(dense, answer.pop("x").astype(float))
    return {"cold": answers[::2], "warm": answers[1::2]}


def _attempt(workers: Workers, name: str, solver: str) -> Record:
    return workers.call(_measure, workers.call(_loop, name, solver=solver))


def report(results: Results) -> list[str]:
    """Steps and answers that pass, from each kind of start."""
    rows = []
    for solver, record in results["pendulum"].items():
        if "failed" in record:
            rows.append([solver, None, record["failed"], None, None, None])
        for start in _STARTS if "failed" not in record else ():
            steps = [answer["nit"] for answer in record[start]]
            solved = sum(judge.verdicts({solver: a})[solver].solved for a in record[start])
            counts = statistics.median(steps), max(steps), sum(steps)
            rows.append([solver, start, f"{solved} of {len(steps)}", *counts])
    return [markdown_table(["Solver", "Start", "Solved", "Median steps", "Most", "In all"], rows)]


PART = Part("constrained-warm", ("ecco", "ecco32"), 120.0, lambda _: ["pendulum"], _attempt, report)
