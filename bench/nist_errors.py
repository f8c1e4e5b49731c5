"""NIST's certified parameters and standard deviations, through `least_squares` and `curve_fit`."""

import argparse
import warnings
from pathlib import Path

import jax
import numpy as np
import scipy.optimize

import ecco_jax as ecco
from bench.harness import common, judge
from bench.problems import nist

# The digits that are asked of the parameters, and of their deviations.
WANTED = {"parameters": 6, "deviations": 4}
_TIGHT = {"method": "trf", "max_nfev": 10_000, "ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}


def _ours(dataset: nist.Dataset, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    sol = ecco.least_squares(dataset.residuals, start, covariance=True)
    return np.where(sol.success, sol.x, np.nan), np.asarray(sol.stderr)


def _curve_fit(dataset: nist.Dataset, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With exact derivatives, and tolerances that stop it only when it is stuck."""
    residuals, jacobian = jax.jit(dataset.residuals), jax.jit(jax.jacfwd(dataset.residuals))
    with warnings.catch_warnings(action="ignore"):
        try:
            found, spread = scipy.optimize.curve_fit(
                *(lambda _, *b: residuals(np.array(b)), None, 0 * dataset.response, start),
                jac=lambda _, *b: np.array(jacobian(np.array(b))),
                **_TIGHT,
            )
        except (RuntimeError, ValueError):
            return start * np.nan, start * np.nan
        return found, np.sqrt(np.diag(spread))


SOLVERS = {"least_squares": _ours, "curve_fit": _curve_fit}


def measure(dataset: nist.Dataset, start: int) -> common.Record:
    """Each solver's digits, from the first or second start."""
    record: common.Record = {"problem": f"{dataset.name}-{start}"}
    for solver, fit in SOLVERS.items():
        found = fit(dataset, dataset.starts[start - 1])
        digits = map(judge.digits, found, (dataset.certified, dataset.deviations))
        record[solver] = dict(zip(WANTED, digits, strict=True))
    return record


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, metavar="FOLDER", help="the .dat files")
    parser.add_argument("--quick", action="store_true", help="only the first dataset")
    parser.add_argument("--results", type=Path, default=common.RESULTS, metavar="FOLDER")
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", True)
    try:
        datasets = list(nist.read_folder(options.data).values())
    except (OSError, ValueError) as error:
        parser.error(str(error))
    store, records = common.Store("nist-errors", ("problem",), options.results), []
    for dataset in datasets[:1] if options.quick else datasets:
        for start in 1, 2:
            records.append(measure(dataset, start))
            store.add(records[-1])
            common.progress(str(records[-1]))
    rows = []
    for solver in SOLVERS:
        for kind, wanted in WANTED.items():
            misses = [r["problem"] for r in records if r[solver][kind] < wanted]
            count = f"{len(records) - len(misses)} of {len(records)}"
            rows.append([solver, f"{kind} to {wanted} digits", count, ", ".join(misses)])
    print(common.markdown_table(["Solver", "Test", "Passed", "Misses"], rows))


if __name__ == "__main__":
    main()
