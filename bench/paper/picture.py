"""Draw the README's picture: the default and the paper's `fe_hessian` on Rosenbrock's function."""

import argparse
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import ecco_jax as ecco
from ecco_jax.problems import rosenbrock

_METHODS = {"fe_hessian": "the paper's", "auto": "the default"}


def draw() -> Figure:
    """The two paths on contours, beside their convergence to a gradient of 1e-6."""
    solutions = {}
    for method, role in _METHODS.items():
        sol = ecco.minimize(
            rosenbrock, np.full(2, -2.0), method=method, gtol=1e-6, history=100_001, record_x=True
        )
        solutions[f"{method} ({role}): {int(sol.nit):,} steps"] = sol
    figure = Figure(figsize=(10, 3.9), layout="constrained")
    left, right = figure.subplots(1, 2)
    ecco.plot.trajectories(rosenbrock, solutions, bounds=((-2.3, 1.7), (-2.4, 2.4)), ax=left)
    ecco.plot.convergence(solutions, ax=right)
    left.set_title("Rosenbrock's function from (−2, −2)")
    left.get_legend().remove()
    right.set_title("The gradient after each step")
    figure.legend(*right.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    right.get_legend().remove()
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.paper.picture", description=__doc__)
    default = Path(__file__).parents[2] / "docs" / "img" / "rosenbrock.png"
    parser.add_argument("--output", type=Path, default=default, help="the PNG file to write")
    output = parser.parse_args().output
    jax.config.update("jax_enable_x64", True)
    output.parent.mkdir(parents=True, exist_ok=True)
    draw().savefig(output, dpi=110, metadata={"Software": None})


if __name__ == "__main__":
    main()
