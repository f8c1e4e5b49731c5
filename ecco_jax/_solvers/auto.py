"""The default, which chooses among Levenberg-Marquardt, damped Newton, BFGS and L-BFGS.

The choice is made once, as the solve is traced, from the structure of f (`Analyser`) and from the
estimated cost of its derivatives (`CostModel`).
"""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ecco_jax._machine.stopping import Limits
from ecco_jax._machine.trial import PartStates
from ecco_jax._numerics.devices import on_several_devices
from ecco_jax._numerics.settings import STATIC, pytree_class
from ecco_jax._numerics.tree import PyTree, dtype_of, explicitly_sharded
from ecco_jax._problem.objective import Objective
from ecco_jax._problem.reading.cost import CALLBACK_COST, cost_of
from ecco_jax._problem.reading.sparsity import Sparsity
from ecco_jax._solvers.analysis import ALWAYS_DENSE, Analyser, Analysis
from ecco_jax._solvers.cost_model import CostModel
from ecco_jax._solvers.schedule import Schedule
from ecco_jax._solvers.solver import Method, Solver
from ecco_jax._solvers.switching import SwitchState
from ecco_jax.controls._bfgs import BFGS
from ecco_jax.controls._lbfgs import LBFGS
from ecco_jax.controls._scaling import FlooredRelative, Relative
from ecco_jax.integrators._gauss_newton import HessianSwitch
from ecco_jax.integrators._levenberg_marquardt import BlockLevenbergMarquardt, LevenbergMarquardt
from ecco_jax.steppers._model_ratio import AcceptDecrease, ModelRatio, ModelRatioState

# Fewer Hessians than this seldom finish a solve that quasi-Newton steps found hard. If `max_evals`
# allows fewer, it is better spent on more quasi-Newton steps.
_MIN_HESSIANS = 20
# The first time step, as a multiple of a cautious one. A small problem has cheap steps, and its
# risk is to jump into the wrong valley, so it starts with heavy damping. A large sparse one starts
# with almost none: damped steps would let its distant parts settle into conflicting local minima.
_DAMPED_START = 1
_NEWTON_START = 1e10


@pytree_class
class Auto(Solver):
    """See `ecco_jax.methods.auto`.

    Attributes:
        newton: The dense damped Newton method, `implicit`.
        quasi_newton: The method whose control is replaced by BFGS or L-BFGS.
        one_circuit: Plan for `circuit.adjoint`, which can follow only one method.
        seeks_root: Plan for `root`, with second-order steps alone wherever their matrix fits. Near
            a zero they are Newton's, while quasi-Newton steps face the squared condition number.
    """

    newton: Method
    quasi_newton: Method
    dense_limit: int = dataclasses.field(metadata=STATIC)
    memory_limit: int = dataclasses.field(metadata=STATIC)
    one_circuit: bool = dataclasses.field(default=False, metadata=STATIC)
    seeks_root: bool = dataclasses.field(default=False, metadata=STATIC)

    def plan(self, objective: Objective, x: PyTree, limits: Limits) -> Schedule:
        analysis = self.analyser().read(objective, x)
        schedule = self._choose(analysis, objective, x, limits)
        if schedule.policy is not None and self.one_circuit:
            schedule = Schedule((schedule.methods[schedule.first_stage],))
        iterative = (
            isinstance(analysis.sparsity, Sparsity) and analysis.sparsity.factoriser.iterative
        )
        return dataclasses.replace(
            schedule,
            may_be_unbounded=analysis.may_be_unbounded,
            iterative_steps=iterative,
            dense_on_auto_axes=optax.tree.size(x) <= self.dense_limit,
        )

    def _choose(
        self, analysis: Analysis, objective: Objective, x: PyTree, limits: Limits
    ) -> Schedule:
        """The first case that applies."""
        if not self.dense_limit:
            return Schedule((self.quasi_newton,))
        traceable = objective.structure is not None
        derivatives = cost_of(jax.make_jaxpr(objective.at)(x)) if traceable else CALLBACK_COST
        costs = CostModel(derivatives=derivatives, size=optax.tree.size(x))
        lbfgs = dataclasses.replace(
            self.quasi_newton, control=LBFGS(costs.lbfgs_pairs, scalar_fallback=True)
        )

        # 1. A sparse Hessian: sparse Levenberg-Marquardt or Newton.
        if isinstance(analysis.sparsity, Sparsity):
            sparse = _sparse_schedule(analysis.sparsity, lbfgs, costs, analysis.may_be_unbounded)
            return Schedule(sparse.methods[-1:]) if self.seeks_root else sparse

        # 2. A few variables, or a root: dense Levenberg-Marquardt if f has nonlinear residuals,
        # else Newton.
        dense = self.newton
        if analysis.nonlinear_residuals:
            stepper = ModelRatio(initial_factor=_DAMPED_START, wary=analysis.may_be_unbounded)
            dense = Method(dense.control, LevenbergMarquardt(sparsity=None), stepper)
        # A pure sum of squares takes few steps, and seldom needs a second derivative.
        least_squares = analysis.nonlinear_residuals and analysis.is_sum_of_squares
        cheap = least_squares or costs.small_hessian_is_cheap
        worthwhile = (cheap and not costs.too_long_to_compile) or self.one_circuit
        wanted = self.seeks_root or (costs.size <= ALWAYS_DENSE and worthwhile)
        if wanted and self._has_room(x, matrices=1) and objective.twice_differentiable():
            return Schedule((dense,))

        # 3. Full BFGS. It learns the curvature for the cost of a few Hessians, so it runs alone.
        has_room = self._has_room(x, matrices=2) and not on_several_devices(x)
        if has_room and costs.bfgs_is_cheap and traceable:
            bfgs = dataclasses.replace(self.quasi_newton, control=BFGS())
            return Schedule((bfgs,), finite_differences=costs.too_long_to_compile)

        # 4. No second derivative: L-BFGS.
        if not objective.twice_differentiable():
            return Schedule((lbfgs,))

        # 5. An affordable Hessian: L-BFGS, switching to dense steps where those do better.
        if self._has_room(x, matrices=1) and costs.large_hessian_is_cheap:
            policy = costs.dense_policy()
            if limits.max_evals is not None:
                needed = policy.patience + _MIN_HESSIANS * costs.size
                policy = dataclasses.replace(policy, affordable=limits.max_evals >= needed)
            return Schedule((lbfgs, dense), policy)

        # 6. Otherwise L-BFGS, with the convergence check's Newton-CG step where it is slow.
        return Schedule(
            (lbfgs,),
            newton_in_reserve=True,
            format_padding=_format_padding(objective, x, analysis.nonlinear_residuals),
            finite_differences=costs.too_long_to_compile,
        )

    def _has_room(self, x: PyTree, matrices: int) -> bool:
        """Whether this many dense n x n matrices are allowed."""
        size = optax.tree.size(x)
        fits = matrices * size * size * dtype_of(x).itemsize <= self.memory_limit
        return fits and size <= self.dense_limit and not explicitly_sharded(x)

    def for_one_circuit(self) -> Self:
        return dataclasses.replace(self, one_circuit=True)

    def for_roots(self) -> Self:
        return dataclasses.replace(self, seeks_root=True)

    def analyser(self) -> Analyser:
        return Analyser(dense_limit=self.dense_limit, memory_limit=self.memory_limit)

    def matrix_limit(self) -> int:
        return self.memory_limit


def _sparse_schedule(
    sparsity: Sparsity, lbfgs: Method, costs: CostModel, may_be_unbounded: bool
) -> Schedule:
    """Sparse steps: alone if f separates into small blocks, and else switching with L-BFGS."""
    small = sparsity.blocks is not None and np.bincount(sparsity.blocks).max() <= ALWAYS_DENSE
    control = Relative() if small else FlooredRelative()
    initial_factor = _DAMPED_START if small else _NEWTON_START
    stepper = ModelRatio(initial_factor=initial_factor, wary=may_be_unbounded)
    if sparsity.blocks is None:
        method = Method(control, LevenbergMarquardt(sparsity), stepper)
    else:
        integrator = BlockLevenbergMarquardt(stepper=stepper, sparsity=sparsity, small=small)
        method = Method(control, integrator, AcceptDecrease())
    if small:
        return Schedule((method,))
    return Schedule((lbfgs, method), costs.sparse_policy(sparsity))


def _format_padding(
    objective: Objective, x: PyTree, nonlinear_residuals: bool
) -> tuple[PartStates, SwitchState]:
    """Unused zeros for a second method, so that a saved state matches format version 2."""
    zero, zero_count = jnp.zeros((), dtype_of(x)), jnp.int32(0)
    zero_value = jnp.zeros_like(jax.eval_shape(objective.at, x).value)
    hessian_switch = HessianSwitch(slow_steps=zero_count, indefinite_trials=zero_count)
    parts = PartStates(
        time_step=zero,
        control=(),
        integrator=(hessian_switch, zero) if nonlinear_residuals else zero,
        stepper=ModelRatioState(shrink=zero, max_growth=zero),
    )
    switch = SwitchState(
        period_start=zero_value,
        period_end=zero_value,
        value=zero_value,
        grad_norm=zero,
        quasi_newton_rate=zero_value,
        second_order_rate=zero_value,
        wait=zero_count,
    )
    return parts, switch
