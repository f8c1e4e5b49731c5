"""Equivalent Circuit Controlled Optimization for JAX."""
