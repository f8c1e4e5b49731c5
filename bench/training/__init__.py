"""Training benchmarks for `ecco.as_optax`: run `python -m bench.training --help`."""
