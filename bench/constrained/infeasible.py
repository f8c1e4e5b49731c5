"""The part `infeasible`: how often a problem with no feasible point is reported as such."""

from collections import Counter
from itertools import cycle
from pathlib import Path

from bench.constrained import catalogue, cutest, solvers
from bench.constrained.runner import Part, Results, Workers
from bench.harness.common import Record, markdown_table
from bench.problems import constrained
from bench.problems.constrained import is_hock_schittkowski
from bench.problems.constrained_infeasible import KINDS

_SOLVERS = solvers.ECCO, solvers.ECCO32, *solvers.IPOPTS
_EACH = 30  # Variants of Hock and Schittkowski's problems, and as many of the others.


def _suits(size: Record) -> bool:
    """IPOPT refuses more equalities than variables, and a variant may add one."""
    return 2 <= size["n"] <= catalogue.SMALL and size["equalities"] + 1 < size["n"]


def names(folder: Path) -> list[str]:
    """Problems at even intervals of the alphabet, which take the kinds of variant in turn."""
    sizes = catalogue.sizes(constrained.names(), folder)
    suited = [name for name in sizes if _suits(sizes[name]) and name != "HS105"]  # Slow to compile.
    chosen = []
    for tuning in (True, False):
        family = [name for name in suited if is_hock_schittkowski(name) == tuning]
        chosen += [family[i * len(family) // _EACH] for i in range(_EACH)]
    return [f"{name}+{kind}" for name, kind in zip(chosen, cycle(KINDS))]


def _attempt(workers: Workers, name: str, solver: str) -> Record:
    answer = workers.call(solvers.solve, name, solver, solver=solver)
    return {field: value for field, value in answer.items() if field not in ("x", "multipliers")}


def report(results: Results) -> list[str]:
    """The share reported as infeasible, and how each of the others ended."""
    rows, missed = [], []
    for title, group in cutest.families(results).items():
        for solver in _SOLVERS:
            if own := [answers[solver] for answers in group.values() if solver in answers]:
                said = Counter(k for each in own for k in ("infeasible", "success") if each.get(k))
                share = f"{said['infeasible'] / len(own):.1%}"
                rows.append([title, solver, len(own), said["infeasible"], share, said["success"]])
    for solver in _SOLVERS:
        own = {name: answers[solver] for name, answers in results.items() if solver in answers}
        ends = {
            n: r.get("failed") or r["status"] for n, r in own.items() if not r.get("infeasible")
        }
        if ends:
            missed.append(f"- Missed by {solver}: " + ", ".join(f"{n} ({ends[n]})" for n in ends))
    header = ["Variants of", "Solver", "Run", "Reported infeasible", "Share", "Claimed success"]
    return [markdown_table(header, rows), "\n".join(missed)]


PART = Part("constrained-infeasible", _SOLVERS, 60.0, names, _attempt, report, is_hock_schittkowski)
