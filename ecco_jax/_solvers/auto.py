"""The default method: which steps to take for a given problem, and in what order."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from ecco_jax._machine.stopping import Limits
from ecco_jax._numerics.classes import STATIC, pytree_class
from ecco_jax._numerics.devices import on_several_devices
from ecco_jax._numerics.sparse.choice import TooLarge
from ecco_jax._numerics.tree import PyTree, dtype_of, explicitly_sharded
from ecco_jax._parts import Method
from ecco_jax._problem.objective import UNLIMITED, Objective
from ecco_jax._problem.reading.program import Unreadable
from ecco_jax._problem.reading.sparsity import Sparsity
from ecco_jax._problem.reading.terms import Terms
from ecco_jax._solvers.relay import Relay
from ecco_jax.controls._scaling import Levelled, Relative
from ecco_jax.integrators._implicit import KrylovImplicit
from ecco_jax.integrators._structured import Factored, MatrixFree, SideBySide
from ecco_jax.steppers._travel import Overseer, TravelRatio

# Up to this size a Hessian costs about as much as a few quasi-Newton steps. No pattern is sought.
ALWAYS_DENSE = 16
# Fewer Hessians than this seldom finish a solve that quasi-Newton steps found hard.
_FEWEST_HESSIANS = 20
# A quasi-Newton step takes about as long as this many multiplications in a factorisation, for each
# variable. Those steps go first if a few factorisations are worth at least the second number.
_CHEAP_STEP = 50
_WORTH_TRYING = 500


class Findings(NamedTuple):
    """What `auto` has to go on.

    Attributes:
        terms: f as a sum of terms, if its program could be read.
        sparsity: Its patterns, or why none is used.
    """

    terms: Terms | None
    sparsity: Sparsity | Exception

    @property
    def curved(self) -> bool:
        """Whether Gauss-Newton's curvature differs from the Hessian."""
        return self.terms is not None and self.terms.curved

    @property
    def signed(self) -> bool:
        """Whether f has other terms than squares, so that it may fall without limit."""
        return self.terms is None or bool(self.terms.others)


@pytree_class
class Auto:
    """See `ecco_jax.methods.auto`."""

    dense: Method
    cheap: Method
    krylov: Method
    dense_limit: int = dataclasses.field(metadata=STATIC)
    memory_limit: int = dataclasses.field(metadata=STATIC)

    def read(self, objective: Objective, x: PyTree) -> Findings:
        """Read as much of the objective as could change the plan."""
        structure, size = objective.structure, optax.tree.size(x)
        if structure is None or not self.dense_limit:
            return Findings(None, Unreadable("dense_limit is 0"))
        if isinstance(terms := structure.terms(x), str):
            return Findings(None, Unreadable(terms))
        if size <= ALWAYS_DENSE:
            found: Sparsity | Exception = Unreadable("a dense step is as cheap at this size")
        elif explicitly_sharded((x, structure.traced)) or (
            size > self.dense_limit and on_several_devices(x)
        ):
            found = Unreadable("a factorisation would gather arrays that are sharded")
        else:
            found = structure.sparsity(x, self.memory_limit)
        if (
            terms.curved or not isinstance(found, Unreadable)
        ) and not objective.twice_differentiable():
            return Findings(None, Unreadable("JAX cannot differentiate fun twice"))
        return Findings(terms, found)

    def plan(self, objective: Objective, x: PyTree, limits: Limits) -> Relay:
        findings = self.read(objective, x)
        relay = self._relay(findings, objective, x, limits)
        return dataclasses.replace(relay, signed=findings.signed)

    def _relay(self, findings: Findings, objective: Objective, x: PyTree, limits: Limits) -> Relay:
        size = optax.tree.size(x)
        if isinstance(sparsity := findings.sparsity, Sparsity):
            return self._sparse(sparsity, size, findings.signed)
        if self._may_be_dense(objective, x):
            gauss_newton = Method(
                self.dense.control, Factored(None), TravelRatio(1, findings.signed)
            )
            return self._dense(gauss_newton if findings.curved else self.dense, size, limits)
        # Conjugate gradients gain on quasi-Newton steps only where those need more than n or so.
        patience = min(2 * size, 10_000)
        if findings.curved:
            assert isinstance(solver := self.krylov.integrator, KrylovImplicit)
            krylov = dataclasses.replace(self.krylov, integrator=MatrixFree(solver))
            return Relay((self.cheap, krylov), (patience,))
        if isinstance(sparsity, TooLarge):
            return Relay((self.cheap, self.krylov), (patience,))
        return Relay((self.cheap,))

    def plain_plan(self, objective: Objective, x: PyTree, limits: Limits) -> Relay:
        """The plan for an objective in which nothing was found."""
        if self._may_be_dense(objective, x):
            return self._dense(self.dense, optax.tree.size(x), limits)
        return Relay((self.cheap,))

    def _may_be_dense(self, objective: Objective, x: PyTree) -> bool:
        size = optax.tree.size(x)
        fits = size <= self.dense_limit and size * size * dtype_of(x).itemsize <= self.memory_limit
        return fits and not explicitly_sharded(x) and objective.twice_differentiable()

    def _dense(self, method: Method, size: int, limits: Limits) -> Relay:
        if size <= ALWAYS_DENSE:
            return Relay((method,))
        # About the time of a few dense steps, each of which costs as much as n²/2,000 cheap ones.
        handover: int | Array = max(size * size // 600, 100)
        if limits.max_evals is not None:
            affordable = limits.max_evals >= handover + _FEWEST_HESSIANS * size
            handover = jnp.where(affordable, jnp.int32(handover), UNLIMITED)
        return Relay((self.cheap, method), (handover,))

    def _sparse(self, sparsity: Sparsity, size: int, wary: bool) -> Relay:
        # A small circuit's steps are cheap, and its risk is the wrong valley, so it starts with
        # care. A large one starts with Newton's step: damped ones let local folds form first.
        small = sparsity.blocks is not None and np.bincount(sparsity.blocks).max() <= ALWAYS_DENSE
        control, stepper = (
            (Relative(), TravelRatio(1, wary)) if small else (Levelled(), TravelRatio(1e10, wary))
        )
        if sparsity.blocks is None:
            method = Method(control, Factored(sparsity), stepper)
        else:
            method = Method(control, SideBySide(stepper, sparsity, small), Overseer())
        handover = int(4 * sparsity.factoriser.flops / (_CHEAP_STEP * size))
        return (
            Relay((method,))
            if handover < _WORTH_TRYING
            else Relay((self.cheap, method), (handover,))
        )
