"""Every solver by name. A name that is not a peer's is the name of an ecco method."""

import functools
import importlib
from collections.abc import Callable
from typing import Any

import jax

from bench.harness.common import compile_timed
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
PEERS = (*JAX_PEERS, *SCIPY_PEERS)
DENSE_PEERS = ("optimistix_bfgs", "jax_bfgs", "scipy_bfgs", "scipy_trust_exact")


def _ecco() -> Any:
    """The package, imported late so that the peers can run while it is being edited."""
    return importlib.import_module("ecco_jax")


def select(names: list[str], peers: tuple[str, ...] = PEERS) -> list[str]:
    """The solvers named on a command line, where "peers" stands for all of `peers`."""
    chosen = [each for name in names for each in (peers if name == "peers" else [name])]
    for name in chosen:
        if name not in PEERS and not callable(getattr(_ecco().methods, name, None)):
            raise SystemExit(
                f"Unknown solver {name!r}. Name an ecco method such as auto, or peers, "
                f"or one of {', '.join(PEERS)}."
            )
    return list(dict.fromkeys(chosen))


def overrun(solver: str) -> int:
    """Evaluations allowed past the budget: optax cannot be stopped inside a line search."""
    return jax_peers.OPTAX_SEARCH_STEPS if solver == "optax_lbfgs" else 0


def status_name(solver: str, answer: Answer) -> str:
    """Why a solver says that it stopped, where it does say."""
    return (answer.status or "") if solver in PEERS else _ecco().Status(int(answer.status)).name


def _ecco_method(
    method: str, fun: Callable[..., jax.Array], x0: jax.Array, args: tuple[Any, ...], stop: Stop
) -> Answer:
    limits = {"max_evals": stop.budget} if stop.count_products else {}
    sol = _ecco().minimize(
        fun, x0, args=args, method=method, gtol=stop.gtol, max_steps=stop.budget, **limits
    )
    return Answer(sol.x, sol.success, sol.nfev, sol.nhev, sol.status)


@functools.lru_cache(maxsize=32)
def prepare(solver: str, problem: Problem, stop: Stop) -> Runner:
    """Compile a solver for a problem. JAX solvers take a batch of starts through vmap."""
    if solver in SCIPY_PEERS:
        return scipy_peers.prepare(SCIPY_PEERS[solver], problem, stop)
    solve = JAX_PEERS.get(solver, functools.partial(_ecco_method, solver))

    def run(x0: jax.Array, args: tuple[Any, ...]) -> Answer:
        return solve(problem.fun, x0, args, stop)

    mapped = jax.vmap(run, in_axes=(0, None)) if problem.x0.ndim == 2 else run
    return Runner(*compile_timed(mapped, problem.x0, problem.args))
