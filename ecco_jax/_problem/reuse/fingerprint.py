"""A key that is equal for two traces only if they compute the same, and so do their derivatives."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from ecco_jax._problem.tracing import NO_RULE, Traced, is_lowerable, primitives
from ecco_jax._unstable.jaxpr_key import CUSTOM_RULES, JaxprKey, jaxpr_key
from ecco_jax._unstable.tracing import is_tracer


def fingerprint(traced: Traced, x: Sequence[Any], constants: Sequence[Any]) -> JaxprKey:
    """The key of a trace. It does not depend on the values of the leaves `x` or of `constants`."""
    programs = [traced.jaxpr]
    # A custom derivative rule is Python code that the trace does not show.
    if any("custom" in name or "hi_primitive" in name for name in primitives(traced.jaxpr)):
        programs += _derivative_programs(traced, x, constants)
    key = jaxpr_key(programs)
    # The structure compares its static fields by ==, and its text tells 1 from 1.0 and True.
    signature = traced.given, traced.closed, traced.outputs, str(traced.outputs)
    return key._replace(operations=(key.operations, signature))


def _derivative_programs(traced: Traced, x: Sequence[Any], constants: Sequence[Any]) -> list[Any]:
    """The program of the first derivative, and of the second if the first still has custom rules.

    The derivative is in x and the traced constants, or failing that in x alone. Reverse mode is
    tried before forward mode, and each attempt that fails leaves None in the list.
    """
    inputs = [*x, *constants]
    differentiable = [
        index
        for index, value in enumerate(inputs)
        if index < len(x) or (is_tracer(value) and jnp.issubdtype(value.dtype, jnp.inexact))
    ]

    def first(reverse: bool, primals: list[Any], inputs: list[Any]) -> Any:
        def outputs(run: Callable[..., Any], primals: list[Any]) -> Any:
            replaced = dict(zip(differentiable, primals, strict=False))
            merged = [replaced.get(index, value) for index, value in enumerate(inputs)]
            return run(merged[: len(x)], merged[len(x) :])

        if reverse:
            return jax.grad(functools.partial(outputs, traced.scalar))(primals)
        return jax.jvp(functools.partial(outputs, traced.run), (primals,), (primals,))

    def second(reverse: bool, primals: list[Any], inputs: list[Any]) -> Any:
        return jax.jvp(lambda primals: first(reverse, primals, inputs), (primals,), (primals,))

    def try_tracing(derivative: Callable[..., Any], reverse: bool, count: int) -> Any:
        primals = [inputs[index] for index in differentiable[:count]]
        try:
            program = jax.make_jaxpr(functools.partial(derivative, reverse))(primals, inputs)
        except Exception as error:
            # A rule need not allow derivatives in the constants, and JAX has many ways to say so.
            if count == len(x) and not isinstance(error, NO_RULE):
                raise
            return None
        return program if is_lowerable(program) else None

    programs: list[Any] = []
    for count in dict.fromkeys((len(differentiable), len(x))):
        for reverse in True, False:
            programs.append(program := try_tracing(first, reverse, count))
            if program is not None:
                if not CUSTOM_RULES.isdisjoint(primitives(program)):
                    programs.append(try_tracing(second, reverse, count))
                return programs
    return programs
