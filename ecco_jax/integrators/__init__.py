"""Integrators take one step of the flow Z dx/dt = -g, and say how far it can be trusted."""

from ecco_jax._parts.protocols import Integrator, Proposal
from ecco_jax.integrators._explicit import forward_euler, momentum, rk4
from ecco_jax.integrators._implicit import implicit, implicit_cg

__all__ = ["Integrator", "Proposal", "forward_euler", "implicit", "implicit_cg", "momentum", "rk4"]
