"""Finds each peer's best rate for a task, on the validation split."""

from bench.training.runner import Runner, Settings
from bench.training.tasks import TASKS

ADAM = "Adam with cosine decay"
# Each tuned peer, and the forms of it that are tried.
PEERS = {
    ADAM: (ADAM,),
    "schedule-free AdamW": ("schedule-free AdamW",),
    "Muon": ("Muon", "Muon on every matrix"),
}
_RATES = [1e-3 * 2.0**power for power in range(-3, 14)]


def _climb(
    runner: Runner, task: str, name: str, grid: list[Settings], best: int, seeds: range
) -> int:
    """Walk along `grid` from `best`, to the first place with a worse one on each side."""
    while True:
        found = grid.index(runner.tuned(task, name, grid[max(best - 1, 0) : best + 2], seeds))
        if found == best:
            return best
        best = found


def tuned_peer(runner: Runner, task: str, peer: str) -> tuple[str, Settings]:
    """The best form of `peer` and its settings. One seed finds the place, and all refine it."""
    grid = [{"learning_rate": rate, "steps": float(runner.steps(task))} for rate in _RATES]
    large, first = TASKS[task].large, range(1)
    best, places = _RATES.index(2e-3 if large else 16e-3), {}
    for name in PEERS[peer][: 1 if large else None]:
        if task == "regression":
            # Its loss has more than one dip along the grid.
            best = grid.index(runner.tuned(task, name, grid[4::2], first))
        best = places[name] = _climb(runner, task, name, grid, best, first)
    name = min(places, key=lambda name: runner.badness(task, name, grid[places[name]], first))
    return name, grid[
        _climb(runner, task, name, grid, places[name], first if large else runner.seeds)
    ]
