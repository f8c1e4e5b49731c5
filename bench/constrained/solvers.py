"""Jobs that solve and measure one of sif2jax's constrained problems, or an infeasible variant."""

import functools
import time
from typing import Any

import jax
import numpy as np

import ecco_jax as ecco
from bench.constrained import judge
from bench.constrained.catalogue import SMALL
from bench.harness.common import Record
from bench.peers import constrained_peers as peers
from bench.peers.derivatives import Dense, Sparse
from bench.problems import constrained_infeasible
from bench.problems.constrained import Problem

ECCO, ECCO32, SLSQP = "ecco", "ecco32", "slsqp"
# Neither of IPOPT's two rules for the barrier is the better everywhere. The first is its default.
IPOPTS = {"ipopt": {}, "ipopt_adaptive": {"mu_strategy": "adaptive"}}

_load = functools.lru_cache(maxsize=1)(constrained_infeasible.load)


@functools.lru_cache(maxsize=1)
def _dense(name: str) -> Dense:
    return Dense(_load(name))


@functools.lru_cache(maxsize=1)
def _sparse(name: str) -> Sparse:
    return Sparse(_load(name), _dense(name) if _load(name).x0.size <= SMALL else None)


def claims(solution: Any) -> Record:
    """What a solution of ecco's says of itself."""
    status = ecco.Status(int(solution.status)).name
    said = {"success": bool(solution.success), "infeasible": status == "INFEASIBLE"}
    return {"nit": int(solution.nit), "status": status, **said}


def _ecco(problem: Problem) -> Record:
    solution = ecco.minimize(problem.objective, problem.x0, **problem.keywords())
    sides = jax.tree.leaves((solution.multipliers.equalities, solution.multipliers.inequalities))
    multipliers = np.concatenate([np.ravel(side) for side in sides])
    return {"x": np.asarray(solution.x, float), "multipliers": multipliers, **claims(solution)}


def solve(name: str, solver: str) -> Record:
    """An answer, with the CPU seconds that it took, compilation included."""
    problem, start = _load(name), time.process_time()
    if solver in IPOPTS:
        answer = peers.ipopt(_sparse(name), **IPOPTS[solver])
    else:
        answer = peers.slsqp(_dense(name)) if solver == SLSQP else _ecco(problem)
    return {**answer, "seconds": time.process_time() - start}


def measure(name: str, answer: Record) -> Record:
    """The answer with its measures. Only a small problem's x is kept."""
    x, multipliers = answer.pop("x"), answer.pop("multipliers", None)
    with np.errstate(all="ignore"):
        if x.size > SMALL:
            return {**answer, **judge.measure_large(_load(name), x, multipliers)}
        return {**answer, **judge.measure(_dense(name), x), "x": x}
