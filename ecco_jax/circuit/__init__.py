"""The equivalent circuit of an objective."""

from ecco_jax.circuit._netlist import netlist

__all__ = ["netlist"]
