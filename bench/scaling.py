"""Time per step and memory of the matrix-free methods, up to a million variables."""

import argparse
from pathlib import Path
from typing import Any

import jax

import ecco_jax as ecco
from bench.harness import common, solvers
from bench.harness.common import Record, format_seconds
from bench.problems.workloads import random_wood

SIZES = (10_000, 100_000, 1_000_000)
METHODS = ("auto", "quasi_newton", "implicit_cg")
STEPS = 30  # Enough to fill a quasi-Newton memory, and far too few to converge.
WORK = 300  # Ends the run sooner if its steps take many Hessian-vector products.


def footprint(compiled: Any) -> int:
    """The bytes that a compiled program holds: arguments, results and scratch."""
    memory = compiled.memory_analysis()
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    return held - memory.alias_size_in_bytes


def measure(method: str, n: int) -> Record:
    """One method's first steps on Extended Wood, against one value-and-gradient."""
    problem = random_wood(n)
    fun, x0 = problem.fun, problem.x0
    objective, _ = common.compile_timed(jax.value_and_grad(fun), x0)
    solve, compile_seconds = common.compile_timed(
        lambda x: ecco.minimize(fun, x, method=method, max_steps=STEPS, max_evals=WORK), x0
    )
    sol, seconds = common.run_timed(lambda: solve(x0))
    return {
        "method": method,
        "n": n,
        "steps": int(sol.nit),
        "work": int(sol.nfev + sol.nhev),
        "run_seconds": seconds,
        "compile_seconds": compile_seconds,
        "objective_seconds": common.run_timed(lambda: objective(x0), 0.1)[1],
        "vectors": (footprint(solve) - footprint(objective)) / x0.nbytes,
    }


def _row(record: Record) -> dict[str, Any]:
    per_step = record["run_seconds"] / max(record["steps"], 1)
    return {
        "Method": record["method"],
        "n": f"{record['n']:,}",
        "Steps": record["steps"],
        "Evaluations": record["work"],
        "Time per step": format_seconds(per_step),
        "ns per step and variable": 1e9 * per_step / record["n"],
        "ns per evaluation and variable": 1e9
        * record["run_seconds"]
        / record["work"]
        / record["n"],
        "One gradient": format_seconds(record["objective_seconds"]),
        "Extra vectors": f"{record['vectors']:.1f}",
        "Compile": format_seconds(record["compile_seconds"]),
    }


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", default=list(METHODS), metavar="NAME")
    parser.add_argument("--quick", action="store_true", help="only the smallest size")
    parser.add_argument("--results", type=Path, default=common.RESULTS, metavar="FOLDER")
    options = parser.parse_args(arguments)
    if any(name in (*solvers.PEERS, "peers") for name in options.methods):
        parser.error("--methods takes ecco's methods, not peers")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    store, rows = common.Store("scaling", ("method", "n"), options.results), []
    for method in solvers.select(options.methods):
        for n in SIZES[:1] if options.quick else SIZES:
            store.add(record := measure(method, n))
            rows.append(_row(record))
            common.progress(f"{method}, n = {n:,}: {rows[-1]['Time per step']} per step")
    print(f"Extended Wood from a random start, in float64; {common.hardware()}\n")
    print(common.markdown_table(list(rows[0]), [list(row.values()) for row in rows]))
    print(
        "\nEvaluations include Hessian-vector products. Extra vectors: the compiled solve's memory "
        "less that of one compiled value-and-gradient, in vectors of n floats."
    )


if __name__ == "__main__":
    main()
