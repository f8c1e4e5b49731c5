"""MATPOWER's cases from a flat start, beside PYPOWER. Run it on a quiet machine."""

import argparse
import resource
import statistics
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
from pypower.api import case118, ppoption, runpf

import ecco_jax as ecco
from bench.harness import common
from bench.harness.common import Record, format_seconds, markdown_table, progress
from bench.harness.worker import ONE_BLAS_THREAD, JobFailed, Worker
from ecco_jax.problems._files import find_case
from ecco_jax.problems._matpower import read_matpower

AGREE = 1e-6  # The largest difference of complex voltages, in per unit.
CAP = 400.0  # CPU seconds for one case.
LOAD = 1.5
_TYPE, _VM, _VA, _STATUS, _ISOLATED = 1, 7, 8, 10, 4


def power_flow(case: dict[str, Any], **options: Any) -> np.ndarray | None:
    """PYPOWER's voltages at the buses in service, or None if it does not converge."""
    with warnings.catch_warnings(action="ignore"):
        result, converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, **options))
    bus = result["bus"][result["bus"][:, _TYPE] != _ISOLATED]
    return bus[:, _VM] * np.exp(1j * np.deg2rad(bus[:, _VA])) if converged else None


def starting_at(case: dict[str, Any], voltages: jax.Array) -> dict[str, Any]:
    """The case with these for its stored voltages."""
    bus = case["bus"].astype(float)
    kept = bus[:, _TYPE] != _ISOLATED
    bus[kept, _VM], bus[kept, _VA] = np.abs(voltages), np.angle(voltages, deg=True)
    return case | {"bus": bus}


def _gap(voltages: Any, reference: np.ndarray | None) -> float:
    missing = voltages is None or reference is None
    return np.inf if missing else float(np.abs(voltages - reference).max())


def measure(name: str) -> Record:
    """One case. PYPOWER's answer from the stored voltages is the reference."""
    with warnings.catch_warnings(action="ignore"):  # DC lines, which neither side models.
        case = read_matpower(find_case(f"{name}.m"))
    grid = ecco.problems.power_grid(case)
    x0 = grid.flat_start()
    solve, compile_seconds = common.compile_timed(lambda x: ecco.minimize(grid.objective, x), x0)
    sol, seconds = common.run_timed(lambda: solve(x0))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    # Its default tolerance is below the rounding of one case, whose impedances are tiny.
    reference = power_flow(case)
    reference = power_flow(case, PF_TOL=1e-6) if reference is None else reference
    flat = starting_at(case, grid.voltages(x0))
    theirs, their_seconds = common.run_timed(lambda: power_flow(flat), 0.2)
    if theirs is None:  # It is given every chance, though ten iterations are its default.
        theirs, their_seconds = common.timed(lambda: power_flow(flat, PF_MAX_IT=30, PF_TOL=1e-6))
    return {
        "buses": len(grid.bus_numbers),
        "status": ecco.Status(int(sol.status)).name,
        "steps": sol.nit,
        "f": sol.fun,
        "gap": _gap(grid.voltages(sol.x), reference),
        "seconds": seconds,
        "compile_seconds": compile_seconds,
        "peak_bytes": peak,
        "their_gap": _gap(theirs, reference),
        "their_seconds": their_seconds,
    }


def outages() -> Record:
    """IEEE-118's outages that leave it whole, from flat starts: one batch, and PYPOWER's loop."""
    case = case118()
    case["gen"] = case["gen"].astype(float)
    case["bus"][:, 2:4] *= LOAD
    case["gen"][:, 1:3] *= LOAD
    grid = ecco.problems.power_grid(case)
    x0, masks = grid.flat_start(), grid.single_outages()
    masks, case = masks[~grid.splits(masks)], starting_at(case, grid.voltages(x0))
    cases = [case | {"branch": case["branch"].copy()} for _ in masks]
    for each, mask in zip(cases, masks, strict=True):
        each["branch"][:, _STATUS] = mask
    solve = jax.vmap(lambda on: ecco.minimize(grid.objective, x0, args=(None, on)))
    batch, compile_seconds = common.compile_timed(solve, masks)
    sol, seconds = common.run_timed(lambda: batch(masks), 3)
    theirs, their_seconds = common.run_timed(lambda: [power_flow(each) for each in cases], 3)
    gaps = list(map(_gap, jax.vmap(grid.voltages)(sol.x), theirs))
    return {
        "count": len(masks),
        "converged": int(sol.success.sum()),
        "they_converged": sum(each is not None for each in theirs),
        "agree": sum(gap <= AGREE for gap in gaps),
        "most_steps": int(sol.nit.max()),
        "seconds": seconds,
        "compile_seconds": compile_seconds,
        "their_seconds": their_seconds,
    }


def summary(records: list[Record]) -> str:
    """Who solves what, and the ratio of run times where both do."""
    ours = [r for r in records if r.get("gap", np.inf) <= AGREE and r["status"] == "CONVERGED"]
    theirs = [r for r in records if r.get("their_gap", np.inf) <= AGREE]
    text = f"Of {len(records)} cases, ecco solves {len(ours)} and PYPOWER {len(theirs)}."
    for title, solved in ("ecco", ours), ("PYPOWER", theirs):
        misses = ", ".join(r["case"] for r in records if r not in solved)
        text += f"\n{title} misses: {misses or 'none'}."
    for title, least in ("", 0), (" of 1,000 buses or more", 1000):
        both = [r for r in ours if r in theirs and r["buses"] >= least]
        if ratios := [r["seconds"] / r["their_seconds"] for r in both]:
            text += (
                f"\nOn the {len(ratios)}{title} that both solve, ecco takes "
                f"{statistics.geometric_mean(ratios):.2g}× PYPOWER's time in geometric mean, and "
                f"{max(ratios):.2g}× at worst."
            )
    return text


def _row(record: Record) -> list[Any]:
    if "failed" in record:
        return [record["case"], None, record["failed"], *[None] * 7]
    times = (format_seconds(record[key]) for key in ("seconds", "compile_seconds"))
    return [
        *(record[key] for key in ("case", "buses", "status", "steps", "gap")),
        *times,
        f"{record['peak_bytes'] / 2**20:,.0f} MiB",
        record["their_gap"],
        format_seconds(record["their_seconds"]),
    ]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--cases", nargs="+", metavar="NAME", help="only these, such as case118")
    add("--quick", action="store_true", help="only case14, and no outages")
    add("--redo", action="store_true", help="run again what is saved")
    add("--results", type=Path, default=common.RESULTS, metavar="FOLDER")
    options = parser.parse_args(arguments)
    files = sorted(find_case("case9.m").parent.glob("case*.m"), key=lambda p: p.stat().st_size)
    names = ["case14"] if options.quick else options.cases or [*(f.stem for f in files), "outages"]
    store = common.Store("grids", ("case",), options.results)
    for name in names:
        if options.redo or (name,) not in store.load():
            # A process for each, so that its compilation is cold and its peak memory its own.
            with Worker(ONE_BLAS_THREAD) as worker:
                try:
                    record = worker.call(
                        CAP, *([outages] if name == "outages" else [measure, name])
                    )
                except JobFailed as failure:
                    record = {"failed": str(failure)}
            store.add({"case": name, **record})
            progress(f"{name}: {record}")
    saved = store.load()
    records = [saved[name,] for name in names if name != "outages"]
    header = ["Case", "Buses", "Status", "Steps", "Gap", "Run", "Compile", "Peak memory"]
    print(f"From a flat start, in float64; {common.hardware()}\n")
    print(markdown_table([*header, "PYPOWER's gap", "Its run"], map(_row, records)))
    print(f"\n{summary(records)}")
    if "outages" in names:
        batch = {key: value for key, value in saved["outages",].items() if key != "case"}
        table = markdown_table(list(batch), [list(batch.values())])
        print(f"\nIEEE-118's outages at {LOAD}× load\n\n{table}")


if __name__ == "__main__":
    main()
