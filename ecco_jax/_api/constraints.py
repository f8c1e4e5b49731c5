"""The keywords `equalities=` and `inequalities=`, and what cannot go with them."""

from collections.abc import Callable
from typing import Any

from ecco_jax._problem.constraints import Constrained
from ecco_jax._solvers.auto import Auto
from ecco_jax._solvers.constrained import InteriorPoint
from ecco_jax._solvers.solver import Solver

_UNSUPPORTED = {
    "ftol": "f may rise on the way to a feasible point. Leave it out, or use gtol or max_steps.",
    "covariance": (
        "Leave it out. For standard errors, remove the active constraints by a change of variables."
    ),
}


def with_constraints(
    fun: Any, method: Solver, equalities: Any, inequalities: Any, **given: bool
) -> tuple[Callable[..., Any], Solver]:
    """The function to trace and the solver to run. `given` says which options the user has set."""
    if equalities is None and inequalities is None or not callable(fun):
        return fun, method
    function = Constrained(fun=fun, equalities=equalities, inequalities=inequalities)
    if not isinstance(method, Auto) or not method.dense_limit:
        raise ValueError(
            "Only method='auto' takes equalities and inequalities, and it needs a matrix for them. "
            "Leave method out, or pass ecco_jax.methods.auto(memory_limit=...). Every method "
            "takes bounds."
        )
    for name, advice in _UNSUPPORTED.items():
        if given.get(name):
            raise ValueError(f"{name} is not supported with equalities or inequalities. {advice}")
    return function, InteriorPoint(method.analyser())
