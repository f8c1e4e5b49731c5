"""Runs a JAX function that asks the host for values, with no host callback.

A callback runs inside XLA's runtime: there an exception is wrapped and logged, Ctrl-C may not
arrive, and a function that itself uses JAX can wait for ever on the thread that it occupies. So the
traced program is cut at each `ask`. The pieces between are compiled, the loops and branches around
an `ask` run in Python, and the host answers by an ordinary call, with the caller's JAX settings.

So a part may evaluate f inside any call, loop, branch or linear solve of JAX, and may have
callbacks of its own.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from ecco_jax._numerics.jaxprs import constants_of, opened, variables
from ecco_jax._numerics.tree import PyTree
from ecco_jax._problem.reading.program import scan_counts

Host = Callable[..., Sequence[Any]]
_Routine = Callable[[Host, Sequence[Any]], Sequence[Any]]
# It tells an `ask` from any other callback.
_SCOPE = "ecco_jax_ask"


def ask(shapes: PyTree, *operands: Any) -> PyTree:
    """`host(*operands)`, inside a staged function. Each `vmap` adds an axis to every operand."""
    with jax.named_scope(_SCOPE):
        return jax.pure_callback(_unstaged, shapes, *operands, vmap_method="expand_dims")


def stage(function: Callable[..., PyTree], *like: PyTree) -> tuple[Callable[..., PyTree], PyTree]:
    """`function` in float64, as a callable of `(host, *args)`, and the shapes that it returns."""
    with own_settings():
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*like)
    routine, structure = _routine(traced), jax.tree.structure(shapes)

    def staged(host: Host, *args: PyTree) -> PyTree:
        return jax.tree.unflatten(structure, routine(host, jax.tree.leaves(args)))

    return staged, shapes


def _unstaged(*operands: Any) -> None:
    raise RuntimeError("ask works only inside a function that is run by stage.")


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Float64, and no stop at a NaN: a trial may well give one, and is then rejected."""
    with jax.enable_x64(True), jax.debug_nans(False), jax.debug_infs(False):
        yield


def _asks(equation: Any) -> bool:
    if equation.primitive.name == "pure_callback":
        return _SCOPE in str(equation.source_info.name_stack)
    inner = core.jaxprs_in_params(equation.params)
    return any(_asks(each) for program in inner for each in program.eqns)


def _constant(literal: Any) -> np.ndarray:
    return np.asarray(literal.val, literal.aval.dtype)


def _routine(closed: Any) -> _Routine:
    """A program as a sequence of compiled pieces and Python steps."""
    program = opened(closed)
    groups = [(asks, list(group)) for asks, group in itertools.groupby(program.eqns, _asks)]
    pieces: list[tuple[_Routine, Sequence[Any], Sequence[Any]]] = []
    needed = set(variables(program.outvars))
    for asks, equations in reversed(groups):
        made = [variable for equation in equations for variable in equation.outvars]
        read = variables([atom for equation in equations for atom in equation.invars])
        if asks:
            pieces[:0] = [(_in_python(each), each.invars, each.outvars) for each in equations]
        elif outputs := [variable for variable in made if variable in needed]:
            local = set(made)
            inputs = [variable for variable in read if variable not in local]
            piece = program.replace(constvars=[], invars=inputs, outvars=outputs, eqns=equations)
            pieces.insert(0, (_compiled(piece), inputs, outputs))
        needed.update(read)

    def run(host: Host, arguments: Sequence[Any]) -> Sequence[Any]:
        names = [*program.constvars, *program.invars]
        values = dict(zip(names, [*constants_of(closed), *arguments], strict=True))

        def look_up(atoms: Sequence[Any]) -> list[Any]:
            return [_constant(a) if isinstance(a, core.Literal) else values[a] for a in atoms]

        for piece, inputs, outputs in pieces:
            values.update(zip(outputs, piece(host, look_up(inputs)), strict=True))
        return look_up(program.outvars)

    return run


def _compiled(piece: Any) -> _Routine:
    """Compiled at its first call, so that a branch which is never taken costs nothing."""
    function = jax.jit(lambda *arguments: jax.core.eval_jaxpr(piece, [], *arguments))

    def run(host: Host, arguments: Sequence[Any]) -> Sequence[Any]:
        with own_settings():
            return function(*arguments)

    return run


def _in_python(equation: Any) -> _Routine:
    name, params = equation.primitive.name, equation.params
    if name == "pure_callback":
        return lambda host, arguments: host(*[np.asarray(each) for each in arguments])
    if name == "cond":
        branches = [_routine(branch) for branch in params["branches"]]
        return lambda host, arguments: branches[np.asarray(arguments[0])](host, arguments[1:])
    if name == "while":
        return _while(params)
    if name == "scan":
        return _scan(equation)
    if name == "custom_linear_solve":
        return _linear_solve(params)
    # All else that holds a program is a call of it: jit, checkpoint, and custom rules of any kind.
    (called,) = (each for each in params.values() if isinstance(opened(each), core.Jaxpr))
    return _routine(called)


def _linear_solve(params: dict[str, Any]) -> _Routine:
    """Its operands are the constants of each of its programs, and then the right-hand side."""
    solve, counts = _routine(params["jaxprs"].solve), params["const_lengths"]
    first = counts.matvec + counts.vecmat
    own, rhs = slice(first, first + counts.solve), slice(sum(counts), None)
    return lambda host, arguments: solve(host, [*arguments[own], *arguments[rhs]])


def _while(params: dict[str, Any]) -> _Routine:
    test, body = _routine(params["cond_jaxpr"]), _routine(params["body_jaxpr"])
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def run(host: Host, arguments: Sequence[Any]) -> Sequence[Any]:
        carry = arguments[second:]
        while np.asarray(test(host, [*arguments[:first], *carry])[0]):
            carry = body(host, [*arguments[first:second], *carry])
        return carry

    return run


def _scan(equation: Any) -> _Routine:
    closed, length = equation.params["jaxpr"], equation.params["length"]
    body, order = _routine(closed), -1 if equation.params["reverse"] else 1
    fixed, carried = scan_counts(equation)
    sliced = fixed + carried

    def run(host: Host, arguments: Sequence[Any]) -> Sequence[Any]:
        constants, carry = arguments[:fixed], arguments[fixed:sliced]
        rows = []
        for index in range(length)[::order]:
            items = [np.asarray(each)[index] for each in arguments[sliced:]]
            outputs = body(host, [*constants, *carry, *items])
            carry = outputs[:carried]
            rows.append(outputs[carried:])
        return [*carry, *[np.stack(column) for column in zip(*rows[::order], strict=True)]]

    return run
