"""Run one of the paper's experiments, in float64, and print its tables."""

import argparse

import jax

from bench.harness.common import hardware
from bench.paper import flow, functions, grid, outages, searches
from bench.paper.runs import Experiment

TABLES = {
    "functions": functions.table,
    "searches": searches.table,
    "rk23": flow.table,
    "grid": grid.table,
    "outages": outages.table,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.paper", description=__doc__)
    parser.add_argument("table", choices=TABLES)
    parser.add_argument("--quick", action="store_true", help="a few small cases")
    parser.add_argument("--fresh", action="store_true", help="ignore saved results")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(TABLES[options.table](Experiment(options.table, options.quick, options.fresh)))
    print(f"\nTimes are process CPU time, without compilation; {hardware()}")


if __name__ == "__main__":
    main()
