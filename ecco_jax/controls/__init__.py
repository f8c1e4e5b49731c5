"""Controls choose the capacitors Z in Z dx/dt = -g. A diagonal one holds z = diag Z⁻¹."""

from ecco_jax._numerics import dense
from ecco_jax._numerics.checks import check_choice, check_count, check_range
from ecco_jax._parts.protocols import Control, Scalar
from ecco_jax.controls._charge import FirstOrder, SecondOrder
from ecco_jax.controls._full import FullSecant
from ecco_jax.controls._newton import Newton
from ecco_jax.controls._scaling import Identity, Relative
from ecco_jax.controls._secant import Secant

__all__ = [
    "Control",
    "first_order",
    "identity",
    "newton",
    "quasi_newton",
    "relative",
    "second_order",
]


def identity() -> Control:
    """Unit capacitors, Z = I: the uncontrolled gradient flow."""
    return Identity()


def relative() -> Control:
    """z = X², with X the largest size that each variable has had, so that units do not matter.

    A variable that starts at zero takes the size of the largest one, or 1 if that is more.
    """
    return Relative()


def second_order(delta: Scalar = 1.0, normalize: str | None = "max") -> Control:
    """The paper's second-order control, z = max(g ⊙ Hg / δ, 1), by one Hessian-vector product.

    Args:
        delta: δ > 0. A large value gives the uncontrolled flow.
        normalize: Divide z by its largest entry ("max"), by its 2-norm ("l2"), or not (None).
    """
    _check_charge_settings(delta, normalize)
    return SecondOrder(delta, normalize)


def first_order(delta: Scalar = 1.0, normalize: str | None = "max") -> Control:
    """The paper's first-order control, z = sqrt(max(-g ⊙ â / δ, 1)), from gradients alone.

    â = (g - g_prev) / Δt_prev, and z = 1 at the start. Arguments are those of `second_order`.
    """
    _check_charge_settings(delta, normalize)
    return FirstOrder(delta, normalize)


def newton(memory_limit: int = dense.DENSE_MEMORY_LIMIT) -> Control:
    """Z = H, plus a multiple of I where H is not positive definite.

    Args:
        memory_limit: The most bytes that the dense Hessian may take.
    """
    check_count("memory_limit", memory_limit, 1)
    return Newton(memory_limit)


def quasi_newton(memory: int | None = 10) -> Control:
    """Coupled capacitors: Z⁻¹ is a BFGS operator over a learnt diagonal.

    Args:
        memory: Pairs of a step and its change of gradient to keep. Each takes two vectors.
            None keeps all, in two n x n matrices, which pays up to about a hundred variables and
            with a dear gradient beyond.
    """
    if memory is None:
        return FullSecant()
    check_count("memory", memory, 1)
    return Secant(memory)


def _check_charge_settings(delta: Scalar, normalize: str | None) -> None:
    check_range("delta", delta, 0)
    check_choice("normalize", normalize, ("max", "l2", None))
