"""Runs a program with its small operations gathered into a few CPU kernels.

XLA compiles and launches a kernel for nearly every scalar that a solver keeps. On a small problem
that is most of both the compile time and the run time. But it emits one kernel for a whole call
that has the attribute `xla_cpu_small_call`, even if the call holds loops. So the operations that
`eligible` admits are grouped, and each group becomes such a call.
"""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np
from jax import Array

from ecco_jax._unstable import Piece, eligible, falls_back
from ecco_jax._unstable.float64 import programs_in_float64
from ecco_jax._unstable.jaxprs import (
    constants_of,
    evaluate,
    inner_programs,
    is_literal,
    map_programs,
    opened,
    rebuilt,
    variables,
)

# XLA cannot fuse or fold constants across a kernel's boundary. Fewer operations do not repay that.
_MIN_OPERATIONS = 12
# If both matrices of a product have more rows than this, a library call repays leaving the kernel.
_MAX_LOOPED_ROWS = 16


@falls_back(Piece.KERNELS, to=evaluate)
def run_in_kernels(program: Any, *operands: Any) -> list[Any]:
    """The outputs of `program`. Call it only in a trace that is being lowered for a CPU."""
    if not eligible.supported():
        raise NotImplementedError(f"jaxlib {jaxlib.__version__} has not been tested")
    return _KernelBuilder().run(_with_looped_products(program), *operands)


class _Eligibility(NamedTuple):
    """Whether `all` of some code can be in a kernel, and how many `operations` can."""

    all: bool
    operations: int


def _combined(parts: Iterable[_Eligibility]) -> _Eligibility:
    parts = list(parts)
    return _Eligibility(all=all(p.all for p in parts), operations=sum(p.operations for p in parts))


class _KernelBuilder:
    """Runs programs in kernels. It examines a jaxpr only once, however often that is called."""

    def __init__(self) -> None:
        self._of_jaxpr = functools.cache(lambda jaxpr: _combined(map(self._of, jaxpr.eqns)))

    def _of(self, equation: Any) -> _Eligibility:
        if widened := programs_in_float64(equation):
            return self._of_jaxpr(opened(widened[0]))
        fits = eligible.fits(equation)
        if not (programs := inner_programs(equation)):
            return _Eligibility(all=fits, operations=int(fits))
        inner = _combined(self._of_jaxpr(opened(program)) for program in programs)
        return _Eligibility(all=fits and inner.all, operations=inner.operations)

    def run(self, program: Any, *operands: Any) -> list[Any]:
        """The outputs of `program`."""
        # XLA cannot remove dead code that feeds a kernel, such as the gradient that is traced
        # again with each Hessian-vector product.
        jaxpr = _without_dead_code(opened(program))
        values = dict(zip(jaxpr.constvars, constants_of(program), strict=True))
        values.update(zip(jaxpr.invars, operands, strict=True))
        groups = self._groups(jaxpr)
        reads = [variables(atom for each in group for atom in each.invars) for group in groups]
        last_read = {
            var: index
            for index, read in enumerate([*reads, variables(jaxpr.outvars)])
            for var in read
        }
        for index, (group, read) in enumerate(zip(groups, reads, strict=True)):
            defined = dict.fromkeys(var for equation in group for var in equation.outvars)
            inputs = [var for var in read if var not in defined]
            outputs = [var for var in defined if last_read.get(var, index) > index]
            eligibility = _combined(map(self._of, group))
            is_kernel = eligibility.all and eligibility.operations >= _MIN_OPERATIONS
            equations = group if is_kernel else [map_programs(self._nested, e) for e in group]
            part = rebuilt(jaxpr, inputs, outputs, equations)
            results = (_call_as_kernel if is_kernel else evaluate)(part, *map(values.get, inputs))
            values.update(zip(outputs, results, strict=True))
        return [atom.val if is_literal(atom) else values[atom] for atom in jaxpr.outvars]

    def _groups(self, jaxpr: Any) -> list[list[Any]]:
        """The equations in groups that are alternately eligible and not, in an order that can run.

        Each goes in the latest group of its kind that is no later than any reader of its results.
        """
        # Groups are numbered from the end, and the odd ones are eligible.
        groups: list[list[Any]] = []
        earliest_reader: dict[Any, int] = {}
        for equation in reversed(jaxpr.eqns):
            index = max((earliest_reader.get(var, 0) for var in equation.outvars), default=0)
            index += (index + self._of(equation).all) % 2
            groups.extend([] for _ in range(index + 1 - len(groups)))
            groups[index].append(equation)
            for var in variables(equation.invars):
                earliest_reader[var] = max(earliest_reader.get(var, 0), index)
        return [group[::-1] for group in reversed(groups) if group]

    def _nested(self, program: Any) -> Any:
        """The program of a call or loop that is not in a kernel, with kernels inside it."""
        jaxpr = opened(program)
        if jaxpr.effects or self._of_jaxpr(jaxpr).operations < _MIN_OPERATIONS:
            return program
        types = (var.aval for var in jaxpr.invars)
        return jax.make_jaxpr(functools.partial(self.run, program))(*types)


def _call_as_kernel(jaxpr: Any, *operands: Any) -> list[Any]:
    from jax.experimental.xla_metadata import set_xla_metadata

    def kernel(*operands: Any) -> list[Any]:
        # XLA aborts if it finds a parameter to be unused, so an extra result reads all of them.
        firsts = (jax.lax.slice(a, (0,) * a.ndim, (1,) * a.ndim).reshape(()) for a in operands)
        extra = sum((jax.lax.convert_element_type(a, np.float32) for a in firsts), np.float32(0))
        return [*evaluate(jaxpr, *operands), extra]

    # Without the barrier a constant operand is folded into the kernel, and its parameter is unused.
    results = jax.jit(kernel)(*jax.lax.optimization_barrier(operands))[:-1]
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")


def _without_dead_code(jaxpr: Any) -> Any:
    from jax.interpreters.partial_eval import dce_jaxpr

    return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0]


def _with_looped_products(program: Any) -> Any:
    """`program`, with each small matrix-matrix product as a loop of matrix-vector products.

    A kernel can hold only the loop. Forming a Hessian turns each product of a matrix with x into
    a matrix-matrix product, so these are common.
    """

    @functools.cache
    def rewrite_program(program: Any) -> Any:
        jaxpr = opened(program)
        new = jaxpr.replace(eqns=[rewrite_equation(equation) for equation in jaxpr.eqns])
        return new if jaxpr is program else program.replace(jaxpr=new)

    def rewrite_equation(equation: Any) -> Any:
        if not _is_worth_looping(equation):
            return map_programs(rewrite_program, equation)
        ((axis_a,), (axis_b,)), _ = equation.params["dimension_numbers"]
        looped = jax.jit(lambda a, b: _row_products(a if axis_a else a.T, b if axis_b else b.T))
        (call,) = jax.make_jaxpr(looped)(*(atom.aval for atom in equation.invars)).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)

    return rewrite_program(program)


def _is_worth_looping(equation: Any) -> bool:
    if equation.primitive.name != "dot_general" or eligible.fits(equation):
        return False
    (contracted, _), (batch, _) = equation.params["dimension_numbers"]
    a, _, out = types = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    matrices = all(aval.ndim == 2 and aval.dtype == a.dtype for aval in types)
    small = all(0 < aval.size < eligible.SMALL for aval in types)
    ordinary = len(contracted) == 1 and not batch
    return matrices and small and ordinary and min(out.shape) <= _MAX_LOOPED_ROWS


def _row_products(a: Array, b: Array) -> Array:
    """a bᵀ, by a loop over the rows of the matrix that has fewer."""
    if len(a) > len(b):
        return _row_products(b, a).T
    return jax.lax.map(lambda row: b @ row, a)
