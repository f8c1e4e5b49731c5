"""Pytree arithmetic, linear solves, and loops on a mesh."""
