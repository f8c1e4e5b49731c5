"""Three parts that are known to work together."""

from ecco_jax._numerics.classes import pytree_class
from ecco_jax._parts.protocols import Control, Integrator, Stepper
from ecco_jax._parts.traits import mismatch, traits_of

_INTERFACES = {
    "control": ("init", "update", "apply"),
    "integrator": ("init", "propose"),
    "stepper": ("init", "judge"),
}


@pytree_class
class Assembly:
    """What the state machine needs of a `Method`."""

    control: Control
    integrator: Integrator
    stepper: Stepper

    def __post_init__(self) -> None:
        for role, names in _INTERFACES.items():
            part = getattr(self, role)
            if isinstance(part, type) or not all(callable(getattr(part, n, None)) for n in names):
                raise TypeError(
                    f"Method's {role} must be an instance with the methods {', '.join(names)}; "
                    f"got {part!r}. Call one of the factories in ecco_jax.{role}s."
                )
        for giver, taker in (self.control, self.integrator), (self.integrator, self.stepper):
            for need in traits_of(taker).needs:
                if need in traits_of(giver).lacks:
                    raise mismatch(taker, giver, need)
