"""Our methods at their defaults, after equal steps: beside their peers, and on a rescaled loss."""

from bench.harness.common import Record, markdown_table
from bench.training.runner import Runner
from bench.training.scores import averaged, label, runs_of, summary, verdict
from bench.training.tasks import SMALL, TASKS
from bench.training.tuning import ADAM, PEERS, tuned_peer

OURS = ("kronecker", "minibatch")
WITH_DECAY = "kronecker with decay"
_UNTUNED = {
    "minibatch with the loss": {},
    "kronecker with the loss": {},
    "Adam": {"learning_rate": 1e-3},
    "Prodigy": {},
}


def runs_with_decay(runner: Runner, task: str, steps: int | None = None) -> list[Record]:
    steps = steps or runner.steps(task)
    return runs_of(runner, task, WITH_DECAY, {"steps": float(steps)}, steps)


def table(runner: Runner) -> str:
    """The scores, and then the verdicts on each form of `kronecker`.

    Each tuned peer has its rate in brackets, and a star if it took every matrix.
    """
    scores, verdicts = [], []
    for task in TASKS:
        runs = {name: runs_of(runner, task, name) for name in OURS}
        forms = runs_with_decay(runner, task), runs["kronecker"], averaged(runs["kronecker"])
        cells = [summary(each) for each in (*forms, runs["minibatch"])]
        for peer in PEERS:
            name, settings = tuned_peer(runner, task, peer)
            runs[peer] = runs_of(runner, task, name, settings)
            star = "" if name == peer else "*"
            cells.append(f"{summary(runs[peer])} ({settings['learning_rate']:g}{star})")
        scores.append([label(task), *cells])
        verdicts.append([task, *(verdict(f, runs[peer]) for f in forms for peer in (ADAM, "Muon"))])
    names = WITH_DECAY, "kronecker", "averaged"
    beside = [f"{name}, beside {peer}" for name in names for peer in ("Adam", "Muon")]
    first = markdown_table(["Task", *names, "minibatch", *PEERS], scores)
    return f"{first}\n\n{markdown_table(['Task', *beside], verdicts)}"


def untuned_table(runner: Runner) -> str:
    rows = [
        [label(task), *(summary(runs_of(runner, task, *entry)) for entry in _UNTUNED.items())]
        for task in SMALL
    ]
    return markdown_table(["Task", *_UNTUNED], rows)


def scale_table(runner: Runner) -> str:
    cases = [(name, scale) for name in OURS for scale in (1e-3, 1e3)]
    rows = [
        [label(task), *(summary(runs_of(runner, task, name, scale=k)) for name, k in cases)]
        for task in SMALL
    ]
    return markdown_table(["Task", *(f"{name}, × {scale:g}" for name, scale in cases)], rows)
