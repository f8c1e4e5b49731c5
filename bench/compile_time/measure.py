"""Single measurements, each in a process of its own."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from bench.compile_time import jobs
from bench.harness.common import Record
from bench.harness.interface import Stop
from bench.harness.worker import ONE_BLAS_THREAD, JobFailed, Worker

KEY = "job", "solver"
ECCO, OPTAX = "ecco", "optax_lbfgs"

# With a gtol, the peer's loop has no book-keeping. The values do not change what is compiled.
_OPTAX_STOP = Stop(budget=20_000, count_products=False, gtol=1e-5)


def solvers(name: str) -> tuple[str, ...]:
    """Those that are measured on a job."""
    return (ECCO, OPTAX) if name in jobs.COMPARED else (ECCO,)


def solve_with(solver: str, fun: Callable[..., jax.Array]) -> Callable[[Any, Any], Any]:
    """A map from x0 and args to the solver's whole result."""
    if solver == OPTAX:
        from bench.peers.jax_peers import optax_lbfgs

        return lambda x0, args: optax_lbfgs(fun, x0, args, _OPTAX_STOP)
    import ecco_jax as ecco  # Late, so that it can come from another checkout.

    return lambda x0, args: ecco.minimize(fun, x0, args=args)


def equations(jaxpr: Any) -> int:
    """The number of equations in a jaxpr, and in all that are nested in it."""
    settings = jax.tree.leaves([equation.params for equation in jaxpr.eqns])
    return len(jaxpr.eqns) + sum(equations(each) for each in settings if hasattr(each, "eqns"))


def _compile(job: jobs.Job, solver: str) -> Record:
    solve = jax.jit(solve_with(solver, job.fun))
    jax.jit(lambda x: x + 1).lower(1.0).compile()  # Starting the compiler is no part of a job.
    clock = [time.process_time()]
    traced = solve.trace(job.x0, job.args)
    clock.append(time.process_time())
    lowered = traced.lower()
    clock.append(time.process_time())
    lowered.compile()
    clock.append(time.process_time())
    times = {"seconds": clock[-1] - clock[0], "phases": np.diff(clock).tolist()}
    return {**times, "equations": equations(traced.jaxpr)}


def _fit(job: jobs.Job) -> Record:
    import ecco_jax as ecco

    start = time.process_time()
    fit = ecco.least_squares(job.fun, job.x0, job.args, bounds=jobs.FIT_BOUNDS, covariance=True)
    success, *_ = jax.device_get((fit.success, fit.x, fit.stderr))
    return {"seconds": time.process_time() - start, "success": bool(success)}


def _in_worker(name: str, solver: str, checkout: Path) -> Record:
    jax.config.update("jax_enable_x64", False)
    sys.path.insert(0, str(checkout))
    job = jobs.load(name)
    job = jobs.Job(job.fun, *jax.device_put((job.x0, job.args)))
    record = _fit(job) if name == jobs.FIT else _compile(job, solver)
    leaves = jax.tree.leaves(job.x0)
    return {**record, "n": sum(leaf.size for leaf in leaves), "leaves": len(leaves)}


def _command(checkout: Path, cap: float) -> Record:
    # The case is named, since without PYPOWER the default is a test function.
    command = [sys.executable, "-m", "ecco_jax", "--problem", "case118"]
    environment = {**os.environ, **ONE_BLAS_THREAD, "JAX_ENABLE_COMPILATION_CACHE": "false"}
    before = os.times()
    try:
        end = subprocess.run(
            command, cwd=checkout, env=environment, capture_output=True, text=True, timeout=cap
        )
    except subprocess.TimeoutExpired:
        raise JobFailed("time cap") from None
    after = os.times()
    if not end.stdout:
        raise JobFailed(end.stderr.strip().rpartition("\n")[2] or f"exit code {end.returncode}")
    user, system = after.children_user, after.children_system
    seconds = user - before.children_user + system - before.children_system
    return {"seconds": seconds, "success": end.returncode == 0}


def measure(name: str, solver: str, checkout: Path, cap: float) -> Record:
    """One record, with the ecco_jax that is in `checkout`. If it `failed`, that field says why."""
    try:
        if name == jobs.COMMAND:
            record = _command(checkout, cap)
        else:
            with Worker(ONE_BLAS_THREAD) as worker:
                record = worker.call(cap, _in_worker, name, solver, checkout)
    except JobFailed as failure:
        record = {"failed": str(failure).splitlines()[0]}
    return {"job": name, "solver": solver, **record}
