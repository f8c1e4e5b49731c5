"""`explain`: the structure that `auto` finds in an objective, and the method that it picks."""

from collections.abc import Callable
from typing import Any

import jax
import optax

from ecco_jax._api.bounds import box_of
from ecco_jax._api.constraints import with_constraints
from ecco_jax._api.keywords import with_advice
from ecco_jax._api.request import Call, Request, open_request
from ecco_jax._interior.plan import InteriorPointPlan
from ecco_jax._numerics.sparse.choice import TooLarge
from ecco_jax._numerics.tree import PyTree, dtype_of
from ecco_jax._problem.lagrangian import Lagrangian
from ecco_jax._problem.modules import split_variables
from ecco_jax._problem.reading.sparsity import Sparsity
from ecco_jax._solvers.analysis import Analysis
from ecco_jax._solvers.settings import make_limits, resolve
from ecco_jax._solvers.solver import Solver

_FORWARD = "by forward mode, one pass for each variable, since fun has no reverse mode"


@with_advice
def explain(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    method: str | Solver = "auto",
    has_aux: bool = False,
    bounds: Any = None,
    equalities: Callable[..., Any] | None = None,
    inequalities: Callable[..., Any] | None = None,
) -> str:
    """What `minimize` would find in `fun`, and the steps that it would take, as text to print.

    It traces `fun`, and neither compiles nor runs a solve. The wording may change between releases.
    The arguments are those of `minimize`; `method` must be `auto`, alone or in source stepping.

    >>> import jax.numpy as jnp
    >>> import ecco_jax as ecco
    >>> print(ecco.explain(lambda x: jnp.sum(jnp.cosh(jnp.diff(x))) + x[0] ** 2, jnp.ones(1000)))
    variables  1,000, in float...
    squares    1 residual that is linear in x, beside other terms
    pattern    the Hessian from 3 products
    factor     a band of half-width 1, factored inside XLA
    steps      sparse damped Newton; if slow, alternating with L-BFGS
    """
    fun, chosen = with_constraints(fun, resolve(method), equalities, inequalities)
    x0, fixed_leaves = split_variables(x0)
    if (analyser := chosen.analyser()) is None:
        raise ValueError(
            "Only 'auto' reads the objective, so there is nothing to explain of another method. "
            "Leave method out, or pass ecco_jax.methods.auto(...)."
        )
    rows: list[tuple[str, str]] = []

    def describe(request: Request, x0: PyTree) -> None:
        problem, (solver, limits) = request.problem(x0), request.method_and_limits()
        x = problem.start(x0)
        objective = problem.objective(x)
        plan = solver.plan(objective.with_bounds(limits.box), x, limits)
        if isinstance(plan, InteriorPointPlan):
            found = _constraints(plan.problem)
        else:
            analysis = analyser.read(objective, x)
            found = [("squares", _squares(analysis)), *_pattern(analysis.sparsity)]
        rows[:] = [
            ("variables", f"{optax.tree.size(x):,}, in {dtype_of(x)}"),
            *([("gradient", _FORWARD)] if problem.forward_only else []),
            *found,
            ("steps", plan.summary),
        ]

    limits = make_limits(chosen)._replace(box=box_of(bounds, x0))
    call = Call(
        fun=fun, args=args, has_aux=has_aux, method=chosen, limits=limits, fixed_leaves=fixed_leaves
    )
    with open_request(call, x0, unshared=True, pin_indices=True) as request:
        jax.jit(describe).trace(request, x0)
    return "\n".join(f"{label:11}{text}" for label, text in rows)


def _squares(analysis: Analysis) -> str:
    if (terms := analysis.terms) is None:
        return "not looked for"
    if not terms.residuals:
        return "none found"
    # The two sides of a weighted product are one residual to the user.
    distinct = [each for place, each in enumerate(terms.residuals) if each.partner >= place]
    count = sum(terms.program.types[each.value].size for each in distinct)
    text = f"{count:,} residual" + "s" * (count != 1)
    if not terms.nonlinear:
        text += f" that {'is' if count == 1 else 'are'} linear in x"
    return text + ", beside other terms" * bool(terms.others)


def _pattern(sparsity: Sparsity | Exception) -> list[tuple[str, str]]:
    if not isinstance(sparsity, Sparsity):
        outcome = "sparse, but not factored" if isinstance(sparsity, TooLarge) else "taken as dense"
        return [("pattern", f"{outcome}: {sparsity}")]
    text = f"the Hessian from {_products(sparsity.second.colouring.count)}"
    if sparsity.jacobian is not None:
        first = sparsity.jacobian.colouring
        text = (
            f"a Jacobian of {len(first.rows):,} entries from {_products(first.count)}, and the "
            f"rest of the Hessian from {sparsity.second.colouring.count}"
        )
    if sums := sparsity.lifted.sums:
        text += f"; {sums} wide sum{'s' * (sums > 1)} kept apart as a term of low rank"
    return [("pattern", text), ("factor", sparsity.factoriser.summary)]


def _constraints(problem: Lagrangian) -> list[tuple[str, str]]:
    inequalities, sparsity = int(problem.is_inequality.sum()), problem.sparsity
    equalities = len(problem.is_inequality) - inequalities
    counts = "rows", f"{equalities:,} for equalities, and {inequalities:,} for inequalities"
    if isinstance(sparsity, str):
        return [counts, ("pattern", f"taken as dense: {sparsity}")]
    text = (
        f"their Jacobian from {_products(sparsity.jacobian_products)}, and the Hessian of the "
        f"Lagrangian from {sparsity.hessian_products}"
    )
    return [counts, ("pattern", text), ("factor", sparsity.solve.summary)]


def _products(count: int) -> str:
    return f"{count} product" + "s" * (count != 1)
