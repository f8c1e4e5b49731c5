"""Performance profiles, after Dolan and Moré."""

from pathlib import Path

import numpy as np

from bench.harness.solvers import PEERS


def ratios(costs: dict[str, dict[str, int]]) -> dict[str, list[float]]:
    """Each solver's sorted costs over the cheapest solver's. `costs` holds only solved problems."""

    def cheapest(problem: str) -> int:
        return min(solved[problem] for solved in costs.values() if problem in solved)

    return {
        solver: sorted(cost / cheapest(problem) for problem, cost in solved.items())
        for solver, solved in costs.items()
    }


def save(costs: dict[str, dict[str, int]], total: int, title: str, path: Path) -> None:
    """Draw the share of `total` problems solved within each multiple of the least work."""
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4.2), layout="constrained")
    axes = figure.subplots()
    curves = ratios(costs)
    right = 2 * max((ratio for curve in curves.values() for ratio in curve), default=1)
    colours = colormaps["tab20"].colors
    for index, (solver, curve) in enumerate(curves.items()):
        share = np.append(np.arange(len(curve) + 1), len(curve)) * 100 / total
        style = {"ls": "--", "lw": 1.3} if solver in PEERS else {"lw": 2.2}
        colour = (colours[::2] + colours[1::2])[index % 20]
        axes.step([1, *curve, right], share, where="post", label=solver, color=colour, **style)
    axes.set(xscale="log", xlim=(1, right), ylim=(0, 100), title=title)
    axes.set(xlabel="Work, as a multiple of the least that solved it", ylabel="Problems solved, %")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)
