"""The equivalent circuit of an objective."""

from ecco_jax.circuit._adjoint import Adjoint, adjoint
from ecco_jax.circuit._netlist import netlist

__all__ = ["Adjoint", "adjoint", "netlist"]
