"""Integrators take one step of the flow Z dx/dt = -g, and say how far it can be trusted."""

from ecco_jax._numerics.checks import check_choice, check_count, check_range
from ecco_jax._numerics.dense import DENSE_MEMORY_LIMIT
from ecco_jax._parts.protocols import Integrator, Proposal, Scalar
from ecco_jax.integrators._explicit import ForwardEuler, Momentum, RungeKutta
from ecco_jax.integrators._implicit import DenseImplicit, KrylovImplicit

__all__ = ["Integrator", "Proposal", "forward_euler", "implicit", "implicit_cg", "momentum", "rk4"]


def forward_euler(error: str | None = "embedded") -> Integrator:
    """x⁺ = x - Δt Z⁻¹g.

    Args:
        error: "embedded" estimates the truncation error as ½ Δt max|Z⁻¹g - (Z⁻¹g)⁺|, which
            evaluates the control at every trial. None makes no estimate.
    """
    check_choice("error", error, ("embedded", None))
    return ForwardEuler(error is not None)


def rk4(error: str = "embedded") -> Integrator:
    """The classical Runge-Kutta step, with the control evaluated at each stage.

    Args:
        error: "embedded" is Δt/6 max|k4 - k5|, with k5 the slope at x⁺. "history" is the paper's:
            1/30 of the gap between x⁺ and the Hermite extrapolation of the last three points
            and slopes. It uses "embedded" until there are three.
    """
    check_choice("error", error, ("embedded", "history"))
    return RungeKutta(error)


def momentum(decay: Scalar = 0.9, nesterov: bool = False) -> Integrator:
    """v⁺ = decay v - Z⁻¹g, then x⁺ = x + Δt v⁺, as in `optax.sgd`.

    Args:
        decay: In [0, 1).
        nesterov: Move by decay v⁺ - Z⁻¹g instead, so that x is Nesterov's look-ahead point.
    """
    check_range("momentum", decay, 0, 1, "[)")
    return Momentum(decay, bool(nesterov))


def implicit(theta: Scalar = 1.0, memory_limit: int = DENSE_MEMORY_LIMIT) -> Integrator:
    """One linearised implicit step, (Z/Δt + θH) s = -g, with a dense Hessian.

    Args:
        theta: θ in [½, 1]. 1 is backward Euler, which turns into Newton's method as Δt grows;
            ½ is the trapezoidal rule.
        memory_limit: The most bytes that the Hessian may take. A solve holds about four such.
    """
    check_range("theta", theta, 0.5, 1, "[]")
    check_count("memory_limit", memory_limit, 1)
    return DenseImplicit(theta, memory_limit)


def implicit_cg(theta: Scalar = 1.0, max_products: int = 250) -> Integrator:
    """The step of `implicit` by conjugate gradients, preconditioned by Z, in O(n) memory.

    Args:
        theta: As in `implicit`.
        max_products: The most Hessian-vector products in one trial.
    """
    check_range("theta", theta, 0.5, 1, "[]")
    check_count("max_products", max_products, 1)
    return KrylovImplicit(theta, max_products)
