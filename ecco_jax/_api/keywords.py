"""Error messages for an unknown keyword, which translate those of SciPy, optimistix and jaxopt."""

import difflib
import functools
import inspect
from collections.abc import Callable, Collection
from typing import ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# Each of our keywords, and its names in other libraries.
_SYNONYMS = {
    "gtol": "tol atol rtol xtol xatol xrtol tolerance grad_tol",
    "ftol": "fatol",
    "max_steps": "maxiter max_iter max_iters maxiters max_iterations niter num_steps steps",
    "max_evals": "maxfun maxfev max_nfev",
    "progress": "disp verbose iprint",
    "history": "callback return_all",
    "method": "solver optimizer tr_solver",
    "x0": "y0 init_params params p0",
    "fun": "fn f func residual_fun",
    "residual": "fun fn f func residual_fun optimality_fun",
    "bounds": "lower upper lb ub",
    "covariance": "cov pcov hess_inv stderr full_output",
    "loss": "robust",
    "equalities": "eq_constraint_fn",
    "inequalities": "ineq_constraint_fn",
}
# Keywords of other libraries that have no equivalent here, and what to do instead.
_ADVICE = {
    "jac hess hessp grad value_and_grad jac_sparsity diff_step eps": (
        "Leave it out: JAX differentiates the function, and method= chooses what is used. For a "
        "derivative of your own, give the function a jax.custom_jvp or jax.custom_vjp; if it "
        "returns (value, gradient), return the value alone or pass has_aux=True."
    ),
    "options": "Pass each option as a keyword: max_steps= for maxiter, and gtol= for tolerances.",
    "kwargs": "Pass them in args=, or bind them with functools.partial.",
    "throw": "Leave it out: a failure is never raised. Read success and status of the result.",
    "adjoint implicit_diff implicit_diff_solve unroll": (
        "Leave it out: a solve is always differentiated implicitly, in args= and in closures."
    ),
    "jit": "Leave it out: a solve is always compiled.",
    "x_scale norm tags": "Leave it out: the default test and steps do not depend on units.",
    "stepsize learning_rate linesearch maxls history_size maxcor tr_options": (
        "Steps are set by method=; see the factories in ecco_jax.methods."
    ),
    "constraints constraint cons eq ineq eqcons ieqcons f_eqcons f_ieqcons A_eq A_ub": (
        "minimize and least_squares take equalities=h for h(x, *args) == 0, and inequalities=c for "
        "c(x, *args) >= 0. Each is one function, which may return any pytree."
    ),
    "sigma weights": (
        "Divide each residual by its standard deviation. If those are known in absolute terms, "
        "also pass absolute_sigma=True to least_squares."
    ),
    "absolute_sigma scale_covar": (
        "least_squares scales its covariance by the residuals, unless absolute_sigma=True. That of "
        "minimize is never scaled."
    ),
    "fixed fix fixed_params frozen freeze hold vary free ifixb": (
        "Equal bounds fix a variable: bounds=({'a': 1.5}, {'a': 1.5}) for x0['a'], or "
        "bounds=(jnp.where(fixed, x0, -jnp.inf), jnp.where(fixed, x0, jnp.inf)) for a mask over "
        "an array. Or move it from x0 to args."
    ),
}


def _advice(name: str, valid: Collection[str]) -> str:
    """What to write in place of `name`, for a function that takes the `valid` keywords."""
    ours = [keyword for keyword, theirs in _SYNONYMS.items() if name in theirs.split()]
    for keyword in ours:
        if keyword in valid:
            return f"Use {keyword}=."
    for names, advice in _ADVICE.items():
        if name in names.split():
            return advice
    if ours or name in _SYNONYMS:
        return f"See {(ours or [name])[0]}= of minimize or least_squares."
    close = difflib.get_close_matches(name, valid, 1)
    return f"Did you mean {close[0]}=?" if close else ""


def with_advice(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Decorate `function`, so that its error for an unknown keyword says what to write instead."""
    valid = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def checked(*args: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        if unknown := [name for name in keywords if name not in valid]:
            faults = (f"no keyword {name!r}. {_advice(name, valid)}".strip() for name in unknown)
            raise TypeError(
                f"{function.__name__} has {' It has '.join(faults)} It takes {', '.join(valid)}."
            )
        return function(*args, **keywords)

    return checked
