"""How long a new user waits for the compiler, beside optax's L-BFGS in a `while_loop`.

Each job is in float32, with its data in `args`, and both solvers get the same pytree. The time is
that to trace, lower and compile under `jit`, with ecco's default settings. Equations are those of
the traced program; a nested program counts in full at each place that calls it.

The jobs `one_array` and `twelve_leaves` are one problem in two forms, and are not in the mean.
`bounded_fit` is the time to a first answer of `least_squares` with bounds and standard errors,
outside `jit` and without imports. `command` is all of `python -m ecco_jax` on IEEE-118.

Every measurement has a new process with no persistent cache, and is in CPU seconds of all its
threads. Only the public API is used, so that --checkout can name an older version.
"""
