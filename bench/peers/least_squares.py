"""SciPy's `least_squares` with an exact, compiled, sparse Jacobian."""

from typing import Any

import jax
import numpy as np
import scipy.optimize
import scipy.sparse

from bench.harness.common import compile_timed, timed
from bench.harness.interface import TIGHT, Answer, Problem, Runner, Stop
from ecco_jax._numerics.sparse.colouring import colour_columns
from ecco_jax._problem.reading.coloured import Derivative


def prepare(x_scale: Any, problem: Problem, stop: Stop) -> Runner:
    """Compile the residuals and their Jacobian, which is coloured just as ecco's is.

    Its own `gtol` bounds max|g|, as every other solver's does. Its other tests are off.
    """
    function = problem.residual
    assert function is not None and not problem.args
    derivative, reading = timed(lambda: Derivative(lambda x, _: function(x), problem.x0, ()))
    pattern, colours = derivative.pattern, colour_columns(derivative.pattern)
    residual, first = compile_timed(function, problem.x0)
    entries, second = compile_timed(lambda x: derivative.entries(colours, x, ()), problem.x0)

    def jacobian(x: np.ndarray) -> scipy.sparse.csr_matrix:
        stored = np.array(entries(x)), pattern.indices, pattern.indptr
        return scipy.sparse.csr_matrix(stored, pattern.shape)

    def run(x0: jax.Array, args: tuple[Any, ...]) -> Answer:
        result = scipy.optimize.least_squares(
            *(lambda x: np.array(residual(x)), np.array(x0), jacobian),
            ftol=None,
            xtol=None,
            gtol=TIGHT if stop.gtol is None else stop.gtol,
            x_scale=x_scale,
            max_nfev=stop.budget,
        )
        return Answer(result.x, result.success, result.nfev, 0, result.message)

    return Runner(run, reading + first + second)
