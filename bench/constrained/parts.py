"""The parts of the benchmark, by their names on the command line."""

from bench.constrained import batch, compiling, cutest, grids, infeasible, roots, warm

PARTS = {
    "cutest": cutest.SMALL,
    "infeasible": infeasible.PART,
    "large": cutest.LARGE,
    "roots": roots.PART,
    "grids": grids.PART,
    "batch": batch.PART,
    "warm": warm.PART,
    "compile": compiling.PART,
}
