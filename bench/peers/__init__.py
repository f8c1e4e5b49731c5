"""The solvers that ecco is compared with."""
