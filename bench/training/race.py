"""Whole runs against the clock: what a step costs, and the scores after equal time."""

from pathlib import Path

import numpy as np

from bench.harness.common import (
    RESULTS,
    Record,
    Store,
    format_seconds,
    markdown_table,
    progress,
    timed,
)
from bench.training.comparison import OURS
from bench.training.runner import Runner, prepare
from bench.training.scores import averaged, label, runs_of, summary, verdict
from bench.training.tasks import TASKS
from bench.training.tuning import ADAM, PEERS, tuned_peer

KEY = ("task", "steps")
# The test score is taken about this many times in a run.
_POINTS = 12


def _race(runner: Runner, task: str) -> Record:
    """Each optimiser's seconds and test score along a run. They take turns, to share any noise."""
    entries = {name: (name, {}) for name in OURS}
    entries |= {peer: tuned_peer(runner, task, peer) for peer in PEERS}
    steps, trainings = runner.steps(task), {}
    for contender, entry in entries.items():
        # A spare run takes the compilation.
        spare, trainings[contender] = (
            prepare(task, *entry, 0, length, runner.folder) for length in (2, steps)
        )
        timed(lambda spare=spare: spare.advance(spare.chunks[0]))
    chunks = trainings[ADAM].chunks
    seconds = {name: [] for name in entries}
    scores = {name: [] for name in entries}
    scored = list(range(len(chunks))[:: -max(len(chunks) // _POINTS, 1)])[::-1]
    for place, chunk in enumerate(chunks):
        for name, training in trainings.items():
            seconds[name].append(timed(lambda t=training, c=chunk: t.advance(c))[1])
            if place in scored:
                scores[name].append(runner.test_score(task, training.params()))
    return {
        "task": task,
        "steps": steps,
        "done": np.cumsum([len(chunk) for chunk in chunks]).tolist(),
        "seconds": {name: np.cumsum(times).tolist() for name, times in seconds.items()},
        "scored": scored,
        "scores": scores,
    }


def steps_in_time(race: Record, name: str) -> int:
    """How many steps `name` had taken when Adam finished, rounded down to ten."""
    seconds = race["seconds"]
    reached = np.interp(seconds[ADAM][-1], [0, *seconds[name]], [0, *race["done"]])
    return max(int(reached) // 10 * 10, 1)


def _plot(races: list[Record], against: str, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 9.5), layout="constrained")
    for place, race in enumerate(races, 1):
        axes = figure.add_subplot(-(-len(races) // 4), 4, place)
        for name, scores in race["scores"].items():
            along = race["done"] if against == "steps" else race["seconds"][name]
            axes.plot(np.take(along, race["scored"]), scores, label=name, linewidth=1.3)
        # The ends are what differs, and the starts would flatten them.
        rises = TASKS[race["task"]].sign < 0
        ends = sorted((s[-1] for s in race["scores"].values()), reverse=rises)
        gap = ends[-1] - ends[0]
        axes.set_ylim(sorted([ends[0] - 0.2 * gap, ends[-1] + 2 * gap]))
        axes.set(title=label(race["task"]), xlabel=against, xlim=(0, None))
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.savefig(path, dpi=90)
    progress(f"wrote {path}")


def _row(runner: Runner, race: Record) -> list[str | int]:
    task, totals = race["task"], {name: times[-1] for name, times in race["seconds"].items()}
    adam, steps = totals.pop(ADAM), steps_in_time(race, "kronecker")
    ours = runs_of(runner, task, "kronecker", steps=steps)
    theirs = runs_of(runner, task, *tuned_peer(runner, task, ADAM))
    ratios = (f"{total / adam:.2f}×" for total in totals.values())
    step = format_seconds(adam / race["steps"])
    scores = (f"{summary(runs)}, {verdict(runs, theirs)}" for runs in (ours, averaged(ours)))
    return [label(task), step, *ratios, steps, *scores]


def table(runner: Runner) -> str:
    store = Store(f"{runner.name}-race", KEY)
    saved, races = {} if runner.fresh else store.load(), []
    for task in TASKS:
        if (race := saved.get((task, runner.steps(task)))) is None:
            progress(f"timing {task}")
            store.add(race := _race(runner, task))
        races.append(race)
    for against in "steps", "seconds":
        _plot(races, against, RESULTS / f"training-{against}.png")
    others = [name for name in races[0]["seconds"] if name != ADAM]
    header = ["Task", "Adam's step", *others, "kronecker's steps", "Beside Adam", "Averaged"]
    return markdown_table(header, [_row(runner, race) for race in races])
