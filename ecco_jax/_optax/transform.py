"""`as_optax`, which makes any method an optax optimiser, and `averaged_params` of its state."""

import numbers
from typing import Any, cast

import jax
import optax
from jax.tree_util import KeyPath, keystr

from ecco_jax._api.request import in_dtype
from ecco_jax._api.stored.training_state import TrainingState
from ecco_jax._numerics.tree import PyTree
from ecco_jax._optax.batch import batch_loss
from ecco_jax._optax.kronecker import kronecker
from ecco_jax._optax.leaves import TrainedLeaves, trainable
from ecco_jax._optax.minibatch import minibatch
from ecco_jax._optax.outline import Outline
from ecco_jax._optax.search import OnBatches
from ecco_jax._problem.layout import Layout, working_dtype
from ecco_jax._problem.partition import is_array
from ecco_jax._solvers.settings import look_up
from ecco_jax._solvers.solver import Solver, Trainer
from ecco_jax._unstable.tracing import is_optax_placeholder, is_tracer


def as_optax(method: str | Solver = "minibatch") -> optax.GradientTransformationExtraArgs:
    """An optax optimiser with no learning rate to tune.

    With `update(grads, state, params)`, the default method replaces `optax.adam(...)`. With the
    keywords `value`, `grad` and `value_fn` too, it checks each step against the loss. The methods
    of `minimize` need `value_fn` unless their steps are fixed, and take one accepted step in each
    update. Other keywords go to `value_fn` if it has parameters of those names.

    `"kronecker"` is called as the default is. It trains networks in fewer, costlier steps. Both
    learn from the moves that `params` really make, so a later member of a chain may freeze, clip,
    project, decay or scale their updates.

    The state has the fields `time_step` and `error`, for logging. An update with a non-finite
    gradient or loss changes neither the parameters nor the state, unless it follows a first step
    from an `initial_time_step` above about 2e-3, which is then partly taken back.

    Args:
        method: A name, the result of a factory in `ecco_jax.methods`, or a `Method`; but not
            `auto` or source stepping.

    >>> import jax.numpy as jnp
    >>> import ecco_jax as ecco
    >>> loss = lambda w: jnp.sum((w - 3.0) ** 2)
    >>> opt = ecco.as_optax()
    >>> w = jnp.ones(2)
    >>> state = opt.init(w)
    >>> @jax.jit
    ... def train(w, state):
    ...     updates, state = opt.update(jax.grad(loss)(w), state, w)
    ...     return optax.apply_updates(w, updates), state
    >>> for _ in range(600):
    ...     w, state = train(w, state)
    >>> print(w.round(1))
    [3. 3.]
    """
    if isinstance(method, numbers.Number) or is_array(method):
        raise TypeError(f"as_optax takes a method, not a learning rate ({method}): use as_optax().")
    trainer = look_up(method).for_training(OnBatches)

    def first_state(params: PyTree) -> PyTree:
        return in_dtype(trainer, working_dtype(params)).init(params)

    outline = Outline(first_state, trainer.outlined)

    def init(params: PyTree) -> PyTree:
        if is_optax_placeholder(params):  # a call from optax.tree_map_params
            return outline.around(params)
        params = trainable(params)
        if not optax.tree.size(params):
            return optax.EmptyState()
        outline.note(params)
        return first_state(params)

    def update(
        updates: PyTree, state: PyTree, params: PyTree = None, **extras: Any
    ) -> tuple[PyTree, PyTree]:
        if not isinstance(state, trainer.state_type) and not optax.tree.size(trainable(updates)):
            return updates, state  # nothing to train, so init gave an EmptyState
        _check_state(state, trainer)
        trained = TrainedLeaves(trainer.vector(state), updates, params)
        updates = trained.take("grads", updates)
        params = None if params is None else trained.take("params", params)
        loss = batch_loss(params, extras, trained)
        steps, state = in_dtype(trainer, state.time_step.dtype).update(updates, state, params, loss)
        return trained.restore(steps), state

    return optax.GradientTransformationExtraArgs(init, update)


def _check_state(state: Any, trainer: Trainer) -> None:
    if not isinstance(state, trainer.state_type):
        raise TypeError(
            "state must come from this optimiser's init or update, and be a "
            f"{trainer.state_type.__name__}; got a {type(state).__name__}. Restore a checkpoint "
            "with opt.init(params) as its target, or pass it to ecco_jax.migrate."
        )
    version = cast(Any, state).version
    if not is_tracer(version) and (version > trainer.version).any():
        raise ValueError(
            f"This state has format {version}, and this ecco_jax reads up to {trainer.version}."
        )


_INTEGRATORS = {m.state_type: m.integrator for m in (minibatch(), kronecker())}


def averaged_params(state: PyTree, params: PyTree) -> PyTree:
    """A less noisy copy of `params`, to evaluate or to ship. Go on training `params` themselves.

    `minibatch` and `kronecker` keep the parameters a little ahead of a weighted Polyak average of
    their iterates. This is that average. It follows the parameters that `update` was given, so it
    allows for whatever else changed them.

    Args:
        state: The state of `as_optax()` or `as_optax("kronecker")`, or a tree that holds some, such
            as the state of a `chain` or a `multi_transform`.
        params: The parameters that go with `state`. Those that it does not train stay as they are.

    >>> import jax.numpy as jnp
    >>> import ecco_jax as ecco
    >>> w = jnp.ones(2)
    >>> print(ecco.averaged_params(ecco.as_optax().init(w), w))
    [1. 1.]
    """
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, TrainingState))
    found = [node for node in nodes if isinstance(node, TrainingState)]
    if not found:
        raise TypeError(
            f"Found no state of minibatch or kronecker in this {type(state).__name__}, and no "
            "other method keeps an average. Call averaged_params(state, params)."
        )
    for each in found:
        params = _average_into(each, params)
    return params


def _average_into(state: TrainingState, params: PyTree) -> PyTree:
    """Leaves are matched by their paths, since Flax NNX wraps a state's leaves in other classes."""
    leads, averages = (dict(jax.tree.leaves_with_path(t)) for t in (state.lead, state.average))
    # Flax NNX wraps the scalars too.
    steps, tracked = jax.tree.leaves((state.steps, state.tracked))

    def average(path: KeyPath, leaf: PyTree) -> PyTree:
        if path not in leads:
            return leaf
        own = state._replace(
            lead=leads.pop(path), average=averages[path], steps=steps, tracked=tracked
        )
        layout = Layout(leaf)
        x = layout.to_working(leaf)
        if x.shape != own.lead.shape:
            raise _mismatch(path, "has another shape")
        _, average = _INTEGRATORS[type(state)].observe(x, own)
        return layout.to_user(average)

    params = jax.tree.map_with_path(average, params)
    if leads:
        raise _mismatch(next(iter(leads)), "is missing")
    return params


def _mismatch(path: KeyPath, fault: str) -> ValueError:
    return ValueError(
        f"params must be like those that this state trains, but params{keystr(path)} {fault}."
    )
