"""What a part declares about itself. The solver learns nothing else of it, besides its methods."""

import dataclasses
import enum
from typing import Any


class Feature(enum.Enum):
    """What a part may need of the one before it, in the order control, integrator, stepper.

    Attributes:
        DIAGONAL: The control's Z is diagonal.
        ERROR: The integrator's `Proposal` has an `error`.
        MODEL: It has a `predicted` change of f.
        EULER: Its step is Δt times the velocity at the start.
    """

    DIAGONAL = enum.auto()
    ERROR = enum.auto()
    MODEL = enum.auto()
    EULER = enum.auto()


_PHRASES = {
    Feature.DIAGONAL: "a diagonal control",
    Feature.ERROR: "an estimate of the truncation error",
    Feature.MODEL: "a prediction of the change in f",
    Feature.EULER: "a forward Euler step",
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Traits:
    """What a part declares, as its attribute `traits`. A part without one gets these defaults.

    Attributes:
        name: What errors call it; by default, the name of its class.
        summary: What `explain` calls its steps.
        needs: What the part before it must have.
        lacks: What it cannot give the part after it. A control with coupled capacitors lacks
            `DIAGONAL`, which also tells forward Euler to take care at bounds.
        memory_limit: The most bytes that its matrix may take. `covariance=True` keeps to it too.
        blind: A control or an integrator that uses only the gradient at the start of a step. If
            both are, and the stepper is not `monotone`, `as_optax` needs no `value_fn`.
        memoryless: A control whose state follows from the point alone. `as_optax` renews it on
            each batch.
        masks_updates: A control that has `update_if(wanted, state, old, new)`, which changes
            nothing unless `wanted`. That spares a large state a copy in every trial.
        bulky: An integrator whose state is large, and no loss to start afresh. It is dropped while
            another method has its turn.
        monotone: A stepper that never lets f rise. With any other, the lowest point is kept.
        wary: A stepper for which a trial that may have leapt a pole is not `valid`.
        restarts: A stepper whose `init` is called again after each accepted step.

    >>> import ecco_jax as ecco
    >>> ecco.Traits(name="coupled", lacks=(ecco.Feature.DIAGONAL,)).monotone
    True
    """

    name: str = ""
    summary: str = ""
    needs: tuple[Feature, ...] = ()
    lacks: tuple[Feature, ...] = ()
    memory_limit: int | None = None
    blind: bool = False
    memoryless: bool = False
    masks_updates: bool = False
    bulky: bool = False
    monotone: bool = True
    wary: bool = False
    restarts: bool = False

    def __post_init__(self) -> None:
        for field, given in ("needs", self.needs), ("lacks", self.lacks):
            if not isinstance(given, tuple) or not all(isinstance(f, Feature) for f in given):
                raise TypeError(
                    f"{field} must be a tuple of ecco_jax.Feature, such as (Feature.DIAGONAL,); "
                    f"got {given!r}."
                )


def traits_of(part: Any) -> Traits:
    """What `part` declares, with its name filled in."""
    declared = getattr(part, "traits", None)
    traits = declared if isinstance(declared, Traits) else Traits()
    changes: dict[str, Any] = {
        "name": traits.name or type(part).__name__,
        **_plain_attributes(part),
    }
    return dataclasses.replace(traits, **changes)


def _plain_attributes(part: Any) -> dict[str, Any]:
    """The traits that a part may also give as attributes of its own, such as `monotone = False`."""
    names = "name", "memoryless", "monotone", "restarts"
    found = {name: getattr(part, name) for name in names if hasattr(part, name)}
    for name in "needs", "lacks":
        if isinstance(given := getattr(part, name, None), tuple | list):
            found[name] = tuple(f for f in Feature if f in given or _PHRASES[f] in given)
    return found | ({"masks_updates": True} if hasattr(part, "update_if") else {})


def mismatch(taker: object, giver: object, need: Feature) -> ValueError:
    """The error for a part that does not get what it needs from the one before it."""
    return ValueError(
        f"{traits_of(taker).name} cannot be combined with {traits_of(giver).name}: it needs "
        f"{_PHRASES[need]}."
    )
