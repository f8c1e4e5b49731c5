"""Every solver by name. A name that is not a peer's is the name of an ecco method."""

import functools
import importlib
from collections.abc import Callable
from typing import Any

import jax

from bench.harness.common import compile_in_phases
from bench.harness.interface import Answer, Problem, Runner, Stop
from bench.peers import jax_peers, scipy_peers

JAX_PEERS = {
    "optax_lbfgs": jax_peers.optax_lbfgs,
    "optimistix_bfgs": functools.partial(jax_peers.optimistix_solver, "BFGS"),
    "optimistix_lbfgs": functools.partial(jax_peers.optimistix_solver, "LBFGS"),
    "jax_bfgs": jax_peers.jax_bfgs,
}
SCIPY_PEERS = {
    "scipy_bfgs": "BFGS",
    "scipy_lbfgsb": "L-BFGS-B",
    "scipy_trust_exact": "trust-exact",
    "scipy_trust_ncg": "trust-ncg",
}
SCIPY_BOUNDED = {"scipy_tnc": "TNC", "scipy_trust_constr": "trust-constr"}
BOUNDED_PEERS = ("scipy_lbfgsb", *SCIPY_BOUNDED, "jaxopt_lbfgsb")
SCIPY_METHODS = SCIPY_PEERS | SCIPY_BOUNDED
# These run only on problems that come with residuals. The sparse ones are by their `x_scale`.
SPARSE_FITTERS = {"scipy_least_squares": 1.0, "scipy_least_squares_scaled": "jac"}
JAX_FITTERS = {
    "optimistix_lm": functools.partial(jax_peers.optimistix_fit, False),
    "optimistix_lm_normal": functools.partial(jax_peers.optimistix_fit, True),
}
LEAST_SQUARES_PEERS = (*JAX_FITTERS, "scipy_lm", *SPARSE_FITTERS)
# `minimize` with no settings at all.
DEFAULTS = "defaults"
MINIMISER_PEERS = (*JAX_PEERS, *SCIPY_PEERS)
UNBOUNDED_PEERS = (*MINIMISER_PEERS, *LEAST_SQUARES_PEERS)
PEERS = tuple(dict.fromkeys((*UNBOUNDED_PEERS, *BOUNDED_PEERS)))
DENSE_PEERS = ("optimistix_bfgs", "jax_bfgs", "scipy_bfgs", "scipy_trust_exact")
DENSE_FITTERS = (*JAX_FITTERS, "scipy_lm")


def _ecco() -> Any:
    """The package, imported late so that the peers can run while it is being edited."""
    return importlib.import_module("ecco_jax")


def select(names: list[str], peers: tuple[str, ...] = UNBOUNDED_PEERS) -> list[str]:
    """The solvers named on a command line, where "peers" stands for all of `peers`."""
    chosen = [each for name in names for each in (peers if name == "peers" else [name])]
    for name in chosen:
        if name not in (*PEERS, DEFAULTS) and not callable(getattr(_ecco().methods, name, None)):
            raise SystemExit(
                f"Unknown solver {name!r}. Name an ecco method such as auto, or peers, "
                f"or one of {', '.join(PEERS)}."
            )
    return list(dict.fromkeys(chosen))


def overrun(solver: str) -> int:
    """Evaluations allowed past the budget: these cannot be stopped inside a line search."""
    return jax_peers.OPTAX_SEARCH_STEPS if solver in ("optax_lbfgs", "jaxopt_lbfgsb") else 0


def status_name(solver: str, answer: Answer) -> str:
    """Why a solver says that it stopped, where it does say."""
    return (answer.status or "") if solver in PEERS else _ecco().Status(int(answer.status)).name


def _ecco_method(
    method: str,
    fun: Callable[..., jax.Array],
    x0: jax.Array,
    args: tuple[Any, ...],
    stop: Stop,
    bounds: Any = None,
) -> Answer:
    def solve(max_evals: Any) -> Answer:
        limits = {"gtol": stop.gtol, "max_steps": stop.budget, "max_evals": max_evals}
        settings = {} if method == DEFAULTS else {"method": method, **limits}
        sol = _ecco().minimize(fun, x0, args=args, bounds=bounds, **settings)
        return Answer(sol.x, sol.success, sol.nfev, sol.nhev, sol.status)

    if not stop.count_products:
        return solve(None)

    # A dense Hessian in the last trial may pass `max_evals`. Such a run is repeated with less.
    def again(last: tuple[Answer, jax.Array]) -> tuple[Answer, jax.Array]:
        return solve(stop.budget - last[1]), 4 * last[1] + 32

    untried = Answer(x0, False, stop.budget + 1, 0, 0), 0
    return jax.lax.while_loop(lambda c: c[0].nfev + c[0].nhev > stop.budget, again, untried)[0]


@functools.lru_cache(maxsize=32)
def prepare(solver: str, problem: Problem, stop: Stop) -> Runner:
    """Compile a solver for a problem. JAX solvers take a batch of starts through vmap."""
    if solver in SCIPY_METHODS:
        return scipy_peers.prepare(SCIPY_METHODS[solver], problem, stop)
    if solver in LEAST_SQUARES_PEERS and solver not in JAX_FITTERS:
        peer = importlib.import_module("bench.peers.least_squares")  # It imports the package.
        if solver in SPARSE_FITTERS:
            return peer.prepare(SPARSE_FITTERS[solver], problem, stop)
        return peer.prepare_dense(problem, stop)
    known = JAX_PEERS | JAX_FITTERS | {"jaxopt_lbfgsb": jax_peers.jaxopt_lbfgsb}
    solve = known.get(solver, functools.partial(_ecco_method, solver))
    if problem.bounds is not None:
        solve = functools.partial(solve, bounds=problem.bounds)
    fun = problem.residual if solver in JAX_FITTERS else problem.fun

    def run(x0: jax.Array, args: tuple[Any, ...]) -> Answer:
        return solve(fun, x0, args, stop)

    compiled, phases = compile_in_phases(problem.over_batch(run), problem.x0, problem.args)
    return Runner(compiled, sum(phases), phases)
