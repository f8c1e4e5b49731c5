"""An off-the-shelf RK23 on Rosenbrock's gradient flow, beside forward Euler with EATSS."""

import numpy as np
import scipy.integrate
import scipy.optimize

import ecco_jax as ecco
from bench.harness.common import Record, markdown_table
from bench.paper.runs import GRADIENT, RULES, Experiment
from ecco_jax.problems import rosenbrock

START = (-2.0, -2.0)
_GTOL = RULES[GRADIENT].gtol


def _summary(fun: np.ndarray, grad_norm: np.ndarray, nfev: int, time: float) -> Record:
    return {
        "Steps": len(fun) - 1,
        "Evaluations": int(nfev),
        "Simulated time": float(time),
        "Steps that raise f": int(np.sum(np.diff(fun) > 0)),
        "Final f": float(fun[-1]),
        "Final max abs(g)": float(grad_norm[-1]),
        "Reached 1e-5": "yes" if grad_norm[-1] <= _GTOL else "no",
    }


def rk23(rtol: float, atol: float, stop_time: float) -> Record:
    """SciPy's Bogacki-Shampine pair, as in MATLAB's ode23, to the gradient test or `stop_time`."""

    def velocity(_: float, x: np.ndarray) -> np.ndarray:
        return -scipy.optimize.rosen_der(x)

    solver = scipy.integrate.RK23(velocity, 0.0, START, stop_time, rtol=rtol, atol=atol)
    points, norms = [solver.y], [np.abs(solver.f).max()]
    while solver.status == "running" and norms[-1] > _GTOL:
        solver.step()
        points.append(solver.y)
        norms.append(np.abs(solver.f).max())
    values = scipy.optimize.rosen(np.transpose(points))
    return _summary(values, np.array(norms), solver.nfev, solver.t)


def eatss() -> Record:
    """The same flow by `gradient_flow`, to the gradient test."""
    sol = ecco.minimize(
        rosenbrock, np.array(START), method="gradient_flow", gtol=_GTOL, history=100_001
    )
    columns = sol.history.fun, sol.history.grad_norm, sol.history.time_step
    fun, grad_norm, time_step = (np.asarray(column)[: int(sol.nit) + 1] for column in columns)
    return _summary(fun, grad_norm, sol.nfev, time_step.sum())


def table(experiment: Experiment) -> str:
    """RK23 at the default tolerances of SciPy and MATLAB, and at tighter ones."""
    stop_time = 1.0 if experiment.quick else 60.0
    records = {"Forward Euler, EATSS": experiment.record("EATSS", eatss)}
    for rtol, atol in (1e-3, 1e-6), (1e-6, 1e-9), (1e-9, 1e-12):
        name = f"RK23, rtol {rtol:.0e}"
        records[name] = experiment.record(name, rk23, rtol, atol, stop_time)
    rows = [[name, *record.values()] for name, record in records.items()]
    return markdown_table(["Integrator", *records[name]], rows)
