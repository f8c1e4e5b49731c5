"""Whole runs against the clock: what a step costs, and the scores after equal time."""

import numpy as np

from bench.harness.common import (
    Record,
    Store,
    format_seconds,
    markdown_table,
    progress,
    timed,
)
from bench.training.comparison import OURS, WITH_DECAY, runs_with_decay
from bench.training.runner import Runner, prepare
from bench.training.scores import label, runs_of, summary, verdict
from bench.training.tasks import TASKS
from bench.training.tuning import ADAM, PEERS, tuned_peer

KEY = ("task", "steps")


def _race(runner: Runner, task: str) -> Record:
    """Each optimiser's seconds along a run. They take turns, to share any noise."""
    steps, trainings = runner.steps(task), {}
    entries = {WITH_DECAY: (WITH_DECAY, {"steps": float(steps)})}
    entries |= {name: (name, {}) for name in OURS}
    entries |= {peer: tuned_peer(runner, task, peer) for peer in PEERS}
    for contender, entry in entries.items():
        # A spare run takes the compilation.
        spare, trainings[contender] = (
            prepare(task, *entry, 0, length, runner.folder) for length in (2, steps)
        )
        timed(lambda spare=spare: spare.advance(spare.chunks[0]))
    chunks = trainings[ADAM].chunks
    seconds = {name: [] for name in entries}
    for chunk in chunks:
        for name, training in trainings.items():
            seconds[name].append(timed(lambda t=training, c=chunk: t.advance(c))[1])
    return {
        "task": task,
        "steps": steps,
        "done": np.cumsum([len(chunk) for chunk in chunks]).tolist(),
        "seconds": {name: np.cumsum(times).tolist() for name, times in seconds.items()},
    }


def steps_in_time(race: Record, name: str) -> int:
    """How many steps `name` had taken when Adam finished, rounded down to ten."""
    seconds = race["seconds"]
    reached = np.interp(seconds[ADAM][-1], [0, *seconds[name]], [0, *race["done"]])
    return max(int(reached) // 10 * 10, 1)


def _row(runner: Runner, race: Record) -> list[str | int]:
    task, totals = race["task"], {name: times[-1] for name, times in race["seconds"].items()}
    adam, steps = totals.pop(ADAM), steps_in_time(race, WITH_DECAY)
    ours = runs_with_decay(runner, task, steps)
    theirs = runs_of(runner, task, *tuned_peer(runner, task, ADAM))
    ratios = (f"{total / adam:.2f}×" for total in totals.values())
    step = format_seconds(adam / race["steps"])
    return [label(task), step, *ratios, steps, f"{summary(ours)}, {verdict(ours, theirs)}"]


def table(runner: Runner) -> str:
    store = Store(f"{runner.name}-race", KEY)
    saved, races = {} if runner.fresh else store.load(), []
    for task in TASKS:
        if (race := saved.get((task, runner.steps(task)))) is None:
            progress(f"timing {task}")
            store.add(race := _race(runner, task))
        races.append(race)
    others = [name for name in races[0]["seconds"] if name != ADAM]
    header = ["Task", "Adam's step", *others, "Steps with decay", "Beside Adam"]
    return markdown_table(header, [_row(runner, race) for race in races])
