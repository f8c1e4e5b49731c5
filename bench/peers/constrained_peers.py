"""IPOPT with MUMPS, SciPy's SLSQP and slsqp-jax, on exact derivatives."""

from typing import Any

import numpy as np
import scipy.optimize

from bench.harness.common import Record
from bench.peers.derivatives import Dense, Sparse
from bench.problems.constrained import Problem

MAX_STEPS = 3000  # IPOPT's default. SLSQP's own 100 would stop it early.

# Its defaults allow a violation of 1e-4, or 1e-2 at the "acceptable" level, and relax each bound
# by 1e-8 of its size. These hold it to the violation by which it is judged.
_IPOPT = {
    "constr_viol_tol": 1e-6,
    "acceptable_constr_viol_tol": 1e-6,
    "bound_relax_factor": 1e-10,
    "max_iter": MAX_STEPS,
    "print_level": 0,
    "sb": "yes",
}
_IPOPT_SUCCESS, _IPOPT_INFEASIBLE = (0, 1, 6), 2  # Solved, acceptable, a square system's root.
SLSQP_FTOL = 1e-10  # Its default of 1e-6 stops short of the judge's test.
_SLSQP_JAX_TOLERANCE = {"float64": 1e-6, "float32": 1e-4}  # The violations that are allowed.


def ipopt(derivatives: Sparse, **options: Any) -> Record:
    """The answer from the problem's start. The multipliers have ecco's sign."""
    import ipyopt

    problem, steps = derivatives.problem, [0]
    upper = np.repeat([0.0, np.inf], [derivatives.equalities, derivatives.inequalities])

    def filling(function: Any) -> Any:
        def callback(*arguments: Any) -> np.ndarray:
            *inputs, out = arguments
            out[:] = function(*inputs)
            return out

        return callback

    def count(_: int, step: int, *rest: float) -> bool:
        steps[0] = step
        return True

    solver = ipyopt.Problem(
        *(problem.x0.size, *map(np.array, problem.box())),
        *(upper.size, np.zeros(upper.size), upper),
        tuple(each.astype(np.int64) for each in derivatives.jacobian_indices),
        tuple(each.astype(np.int64) for each in derivatives.hessian_indices),
        lambda x: float(derivatives.values(x)[0]),
        filling(lambda x: derivatives.slopes(x)[0]),
        filling(lambda x: derivatives.values(x)[1]),
        filling(lambda x: derivatives.slopes(x)[1]),
        filling(lambda x, y, weight: derivatives.hessian(x, np.append(weight, y))),
        intermediate_callback=count,
        ipopt_options=_IPOPT | options,
    )
    multipliers = np.zeros(upper.size)
    x, _, status = solver.solve(problem.x0.copy(), mult_g=multipliers)
    claims = {"success": status in _IPOPT_SUCCESS, "infeasible": status == _IPOPT_INFEASIBLE}
    return {"x": x, "multipliers": -multipliers, "nit": steps[0], "status": status, **claims}


def slsqp(derivatives: Dense, ftol: float = SLSQP_FTOL) -> Record:
    """The answer from the problem's start."""
    problem, split = derivatives.problem, derivatives.equalities
    kinds = ("eq", split, slice(split)), ("ineq", derivatives.inequalities, slice(split, None))
    constraints = [
        {
            "type": kind,
            "fun": lambda x, own=own: derivatives.values(x)[1][own],
            "jac": lambda x, own=own: derivatives.slopes(x)[1][own],
        }
        for kind, count, own in kinds
        if count
    ]
    result = scipy.optimize.minimize(
        lambda x: float(derivatives.values(x)[0]),
        problem.x0,
        jac=lambda x: derivatives.slopes(x)[0].copy(),
        method="SLSQP",
        bounds=problem.bounds and scipy.optimize.Bounds(*problem.bounds),
        constraints=constraints,
        options={"maxiter": MAX_STEPS, "ftol": ftol},
    )
    claims = {"success": bool(result.success), "infeasible": False}
    return {"x": result.x, "nit": result.get("nit", 0), "status": result.get("status"), **claims}


def slsqp_jax(problem: Problem, args: Any) -> Record:
    """The answer for these args. It can be traced."""
    import optimistix
    import slsqp_jax as peer

    def with_args(function: Any) -> Any:
        return function and (lambda x, args: function(x, *args))

    equalities, inequalities = problem.counts()
    tolerance = _SLSQP_JAX_TOLERANCE[problem.x0.dtype.name]
    limits = peer.ToleranceConfig(rtol=tolerance, atol=tolerance)
    direct = peer.ProximalConfig(tau=0.0)  # It solved more portfolios than the default, and sooner.
    solver = peer.SLSQP(
        eq_constraint_fn=with_args(problem.equalities),
        n_eq_constraints=equalities,
        ineq_constraint_fn=with_args(problem.inequalities),
        n_ineq_constraints=inequalities,
        bounds=problem.bounds and np.stack(problem.bounds, axis=1),
        config=peer.SLSQPConfig(tolerance=limits, proximal=direct),
    )
    solution = optimistix.minimise(
        *(lambda x, args: (problem.objective(x, *args), None), solver, problem.x0, args),
        has_aux=True,
        max_steps=limits.max_steps,
        throw=False,
    )
    success = solution.result == optimistix.RESULTS.successful
    return {"x": solution.value, "nit": solution.stats["num_steps"], "success": success}
