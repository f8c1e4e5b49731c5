"""The parts `cutest` and `large`: sif2jax's constrained problems."""

import statistics
from collections import Counter
from pathlib import Path

from bench.constrained import catalogue, judge, solvers
from bench.constrained.judge import Verdict
from bench.constrained.runner import Part, Results, Workers
from bench.constrained.solvers import ECCO, ECCO32, IPOPTS, SLSQP
from bench.harness.common import Record, markdown_table
from bench.problems.constrained import is_hock_schittkowski, names

_SOLVERS = ECCO, ECCO32, *IPOPTS, SLSQP


def sized(folder: Path, small: bool) -> list[str]:
    """The small problems, with Hock and Schittkowski's first; or the large ones."""
    sizes = catalogue.sizes(names(), folder)
    chosen = [name for name in sizes if (sizes[name]["n"] <= catalogue.SMALL) == small]
    return sorted(chosen, key=lambda name: not is_hock_schittkowski(name))


def attempt(workers: Workers, name: str, solver: str) -> Record:
    answer = workers.call(solvers.solve, name, solver, solver=solver)
    return workers.call(solvers.measure, name, answer)


def families(results: Results) -> dict[str, Results]:
    """The problems used in tuning, the others, and all, where there are both kinds."""
    tuning = {name: each for name, each in results.items() if is_hock_schittkowski(name)}
    others = {name: each for name, each in results.items() if name not in tuning}
    groups = {"Hock-Schittkowski": tuning, "Others": others, "All": tuning and others and results}
    return {title: group for title, group in groups.items() if group}


def _judged(results: Results) -> Results:
    return {
        name: {s: {**answers[s], "verdict": v} for s, v in judge.verdicts(answers).items()}
        for name, answers in results.items()
    }


def _counts(group: Results, solver: str) -> list[int]:
    own = [answers[solver] for answers in group.values() if solver in answers]
    found = Counter(each["verdict"] for each in own)
    claimed = Counter(each["verdict"] for each in own if each.get("success"))
    best, other = found[Verdict.BEST], found[Verdict.OTHER]
    unclaimed = best + other - claimed[Verdict.BEST] - claimed[Verdict.OTHER]
    wrong = claimed[Verdict.VIOLATED], claimed[Verdict.NOT_STATIONARY]
    return [len(own), best + other, best, other, unclaimed, *wrong, found[Verdict.FAILED]]


def _solved(group: Results, solver: str, also_run: str) -> set[str]:
    both = (name for name, answers in group.items() if {solver, also_run} <= answers.keys())
    return {name for name in both if group[name][solver]["verdict"].solved}


def _comparison(group: Results, ours: str, theirs: str) -> list[object] | None:
    own, other = _solved(group, ours, theirs), _solved(group, theirs, ours)
    if not (both := own & other):
        return None
    steps = [statistics.median(group[name][s]["nit"] for name in both) for s in (ours, theirs)]
    ratio = steps[0] / steps[1] if steps[1] else None
    share = f"{len(both) / len(other):.1%}"
    return [len(both), len(own - other), len(other - own), share, *steps, ratio]


def _lists(results: Results, pairs: list[tuple[str, str]]) -> list[str]:
    lists = {}
    for ours, theirs in pairs:
        own, other = _solved(results, ours, theirs), _solved(results, theirs, ours)
        lists[f"Solved by {theirs}, not by {ours}"] = other - own
        lists[f"Solved by {ours}, not by {theirs}"] = own - other
    for solver in _SOLVERS:
        claimed = {name for name in results if results[name].get(solver, {}).get("success")}
        lists[f"Claimed by {solver}, not solved"] = claimed - _solved(results, solver, solver)
    return [f"- {title}: {', '.join(sorted(found))}" for title, found in lists.items() if found]


def report(results: Results) -> list[str]:
    """What each solver solved, ecco beside each peer, and the names behind the differences."""
    results = _judged(results)
    pairs = [*((ECCO, peer) for peer in (*IPOPTS, SLSQP)), (ECCO32, ECCO)]
    counts, comparisons = [], []
    for title, group in families(results).items():
        counts += [[title, s, *row] for s in _SOLVERS if (row := _counts(group, s))[0]]
        comparisons += [[title, *p, *row] for p in pairs if (row := _comparison(group, *p))]
    first = ["Problems", "Solver", "Run", "Solved", "At the best f", "At another KKT point"]
    first += ["Solved, not claimed", "Claimed, infeasible", "Claimed, not stationary", "No answer"]
    second = ["Problems", "A", "B", "Both solve", "Only A", "Only B", "Share of B's"]
    second += ["A's median steps", "B's", "Ratio"]
    tables = [markdown_table(*each) for each in ((first, counts), (second, comparisons)) if each[1]]
    return [*tables, "\n".join(_lists(results, pairs))]


SMALL = Part(
    store="constrained-cutest",
    solvers=_SOLVERS,
    cap=60.0,
    names=lambda folder: sized(folder, small=True),
    attempt=attempt,
    report=report,
    for_tuning=is_hock_schittkowski,
)
LARGE = SMALL._replace(
    store="constrained-large",
    solvers=(ECCO, "ipopt"),
    cap=40.0,
    names=lambda folder: sized(folder, small=False),
)
