"""Sparse symmetric systems whose pattern is known at trace time."""
