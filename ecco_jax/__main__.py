"""`python -m ecco_jax`: solve a power grid or a test function, and print the result."""

import argparse
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import ecco_jax as ecco
from ecco_jax import problems

_STARTS = {case.fun.__name__: case for case in reversed(problems.paper_cases())}
_METHODS = [name for name in ecco.methods.__all__ if name != "minibatch"]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m ecco_jax", description=__doc__)
    add = parser.add_argument
    add(
        "--problem",
        help=f"a PYPOWER case such as case14, or one of {', '.join(sorted(_STARTS))} "
        "(default: case118, or extended_wood if PYPOWER is not installed)",
    )
    add("--method", default="auto", choices=_METHODS, metavar="NAME", help=", ".join(_METHODS))
    add("--load-scale", type=float, help="multiplies a grid's load and generation (default: 1.5)")
    add("--source-stepping", type=float, metavar="STEP", help="wrap the method in source stepping")
    add("--gtol", type=float, help="stop once max|g| is this small (default: near rounding)")
    add("--max-steps", type=int, help="the most steps to take")
    add("--progress", action="store_true", help="show a progress bar")
    return parser


def _pose(options: argparse.Namespace) -> tuple[str, Callable[..., Any], Any, Any]:
    """The title, the objective, the start, and the grid if it is one."""
    name = options.problem or "case118"
    if name in _STARTS:
        if options.load_scale is not None:
            raise ValueError(f"--load-scale is for grids, and {name} is a test function.")
        return name, _STARTS[name].fun, jnp.asarray(_STARTS[name].x0, float), None
    if not name.startswith("case"):
        raise ValueError(
            f"Unknown problem {name!r}. Name a PYPOWER case such as case14, or one of "
            f"{', '.join(sorted(_STARTS))}."
        )
    scale = 1.5 if options.load_scale is None else options.load_scale
    try:
        grid = problems.power_grid(name, load_scale=scale)
    except ImportError:
        if options.problem or options.load_scale is not None:
            raise
        print("The power grid needs PYPOWER (pip install pypower); solving a test function.\n")
        return _pose(argparse.Namespace(problem="extended_wood", load_scale=None))
    title = f"power grid {name} at {scale:g}x load, from a flat start"
    return title, grid.objective, grid.flat_start(), grid


def _describe(x: jax.Array, grid: Any) -> list[tuple[str, str]]:
    if grid is None:
        return [
            ("x", np.array2string(np.asarray(x), precision=6, threshold=6, suppress_small=True))
        ]
    size = np.abs(grid.voltages(x))
    worst = grid.worst_buses(x)
    if worst[0][1] < 1e-6:
        verdict = f"feasible (largest violation {worst[0][1]:.1e} p.u.)"
    else:
        verdict = "violations left at bus " + ", ".join(f"{bus} ({v:.3g})" for bus, v in worst)
    return [("voltages", f"{size.min():.4f} to {size.max():.4f} p.u."), ("grid", verdict)]


def main(arguments: list[str] | None = None) -> int:
    """Run the command line. The exit status is 0 on success, 1 on failure, 2 on bad options."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    parser = _parser()
    options = parser.parse_args(arguments)
    with jax.enable_x64():
        try:
            title, fun, x0, grid = _pose(options)
            method = options.method
            if options.source_stepping is not None:
                method = ecco.source_stepping(method, options.source_stepping)
            began = time.perf_counter()
            limits = {"gtol": options.gtol, "max_steps": options.max_steps}
            sol = ecco.minimize(fun, x0, method=method, progress=options.progress, **limits)
        except (ValueError, ImportError) as error:
            parser.error(str(error))
        status = f"{ecco.Status(int(sol.status)).name}. {sol.message}"
        seconds = time.perf_counter() - began
        rows = [
            ("problem", f"{title} ({x0.size} variables)"),
            ("method", options.method + " with source stepping" * (method != options.method)),
            ("status", status),
            ("f", f"{sol.fun:.6g}, with max|g| = {jnp.abs(sol.grad).max():.1e}"),
            *_describe(sol.x, grid),
            ("work", f"{sol.nit} steps, {sol.nfev} gradients, {sol.nhev} Hessian-vector products"),
            ("time", f"{seconds:.1f} s, compilation included"),
        ]
    print("\n".join(f"{label:9}{text}" for label, text in rows))
    return 0 if sol.success else 1


if __name__ == "__main__":
    sys.exit(main())
