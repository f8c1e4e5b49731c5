"""The part `roots`: sif2jax's systems of equations."""

import functools
import re
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import ecco_jax as ecco
from bench.constrained import catalogue
from bench.constrained.judge import violations
from bench.constrained.runner import Part, Results, Workers
from bench.constrained.solvers import ECCO, claims
from bench.harness.common import Record, markdown_table
from bench.peers.derivatives import Dense
from bench.peers.root_peers import PEERS, is_dense
from bench.problems import constrained
from bench.problems.constrained import Problem

ZERO = 1e-6  # For max|r|, and for the distance outside the bounds, in the problem's own units.

_SOLVERS = ECCO, *PEERS
_LIBRARIES = {"any of SciPy's root": "scipy_", "any of optimistix": "optimistix_"}


def family(name: str) -> str:
    """Its first four letters, which related problems such as PALMER1ANE and PALMER2NE share."""
    return re.sub(r"\d.*", "", name)[:4]


def for_tuning(name: str) -> bool:
    """Every fourth family of the alphabet is for development."""
    return family(name) in sorted(set(map(family, constrained.systems())))[::4]


def without_fixed(problem: Problem) -> Problem:
    """In the variables whose bounds differ, from a start within them.

    SIF gives boundary values as fixed variables, which a solver with no bounds would move.
    """
    lower, upper = problem.box()
    x0, free = np.clip(problem.x0, lower, upper), np.flatnonzero(lower < upper)
    bounds = lower[free], upper[free]

    def residual(x: jnp.ndarray) -> jnp.ndarray:
        return problem.equalities(x if free.size == x0.size else jnp.asarray(x0).at[free].set(x))

    limits = bounds if np.isfinite(bounds).any() else None
    return Problem(lambda x: jnp.zeros(()), x0[free], residual, bounds=limits)


@functools.lru_cache(maxsize=1)
def _system(name: str) -> Dense:
    return Dense(without_fixed(constrained.load(name)))


def _solve(name: str, solver: str) -> Record | None:
    system, start = _system(name), time.process_time()
    problem = system.problem
    with np.errstate(all="ignore"):
        if solver == ECCO:
            solution = ecco.root(problem.equalities, problem.x0, bounds=problem.bounds)
            answer = {"x": np.asarray(solution.x), **claims(solution)}
        elif (answer := PEERS[solver](system)) is None:
            return None
        seconds, x = time.process_time() - start, answer.pop("x")
        off = violations(x, system.values(x)[1], system.equalities, problem.box())
    residual, outside = (float(each.max()) for each in np.split(off, [system.equalities]))
    kind = {"dense": is_dense(x.size, system.equalities), "bounded": problem.bounds is not None}
    return {**answer, "residual": residual, "outside": outside, "seconds": seconds, **kind}


def _attempt(workers: Workers, name: str, solver: str) -> Record | None:
    return workers.call(_solve, name, solver)


def _names(folder: Path) -> list[str]:
    """With the large ones last."""
    sizes = catalogue.sizes(constrained.systems(), folder)
    return sorted(sizes, key=lambda name: sizes[name]["n"] > catalogue.SMALL)


def _is_solved(record: Record) -> bool:
    return "failed" not in record and max(record["residual"], record["outside"]) <= ZERO


def _is_false(record: Record) -> bool:
    """A zero outside the bounds is not solved, but is no false claim: most peers take none."""
    return record.get("success", False) and record["residual"] > ZERO


def report(results: Results) -> list[str]:
    """Zeros found and falsely claimed by each solver, and by each library's methods together."""

    def having(test: object, solvers: list[str]) -> set[str]:
        return {n for n, rs in results.items() if any(test(rs[s]) for s in solvers if s in rs)}

    def flagged(field: str) -> set[str]:
        return having(lambda record: record.get(field), list(_SOLVERS))

    entrants = {solver: [solver] for solver in _SOLVERS}
    entrants |= {k: [s for s in PEERS if s.startswith(v)] for k, v in _LIBRARIES.items()}
    entrants["any solver"] = list(_SOLVERS)
    tuning, bounded = set(filter(for_tuning, results)), flagged("bounded")
    everything = set(results)
    groups = {"Solved": everything, "For development": tuning, "Held out": everything - tuning}
    groups |= {"With bounds": bounded, "Large": everything - flagged("dense")}
    solved = {title: having(_is_solved, solvers) for title, solvers in entrants.items()}
    rows = [["(systems)", len(results), *map(len, groups.values()), None, None]]
    for title, solvers in entrants.items():
        if run := having(bool, solvers):
            wrong = having(_is_false, solvers), having(lambda r: "failed" in r, solvers)
            extra = map(len, wrong) if title in _SOLVERS else (None, None)
            rows.append(
                [title, len(run), *(len(solved[title] & g) for g in groups.values()), *extra]
            )
    lists = {"Falsely claimed by ecco": having(_is_false, [ECCO])}
    for title in (*_LIBRARIES, "least_squares"):
        both = having(bool, [ECCO]) & having(bool, entrants[title])
        lists[f"Solved by {title}, not by ecco"] = both & solved[title] - solved[ECCO]
        lists[f"Solved by ecco, not by {title}"] = both & solved[ECCO] - solved[title]
    lines = [f"- {title}: {', '.join(sorted(found))}" for title, found in lists.items() if found]
    header = ["Solver", "Run", *groups, "False claims", "No answer"]
    return [markdown_table(header, rows), "\n".join(lines)]


PART = Part("constrained-roots", _SOLVERS, 40.0, _names, _attempt, report, for_tuning)
