"""`averaged_params`: the running average that a training method's parameters are tied to."""

import jax
from jax.tree_util import KeyPath, keystr

from ecco_jax._numerics.tree import PyTree
from ecco_jax._optax import named
from ecco_jax._optax.minibatch import State
from ecco_jax._problem.layout import Layout

_SHARES = {m.state_type: m.integrator.share for m in (named.minibatch(), named.kronecker())}


def averaged_params(state: PyTree, params: PyTree) -> PyTree:
    """A less noisy copy of `params`, to evaluate or to ship. Go on training `params` themselves.

    `minibatch` and `kronecker` keep the parameters a little ahead of a running average. This is
    that average. It is wrong if a later member of a chain rescales the updates.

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
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, State))
    found = [node for node in nodes if isinstance(node, State)]
    if not found:
        raise TypeError(
            f"Found no state of minibatch or kronecker in this {type(state).__name__}, and no "
            "other method keeps an average. Call averaged_params(state, params)."
        )
    for each in found:
        params = _without_lead(each, params)
    return params


def _without_lead(state: State, params: PyTree) -> PyTree:
    """Leaves are matched by their paths, since NNX wraps those of a state in other classes."""
    leads = dict(jax.tree.leaves_with_path(state.lead))

    def average(path: KeyPath, leaf: PyTree) -> PyTree:
        if path not in leads:
            return leaf
        layout, lead = Layout(leaf), leads.pop(path)
        x = layout.to_working(leaf)
        if x.shape != lead.shape:
            raise _mismatch(path, "has another shape")
        return layout.to_user(x - _SHARES[type(state)] * lead)

    params = jax.tree.map_with_path(average, params)
    if leads:
        raise _mismatch(next(iter(leads)), "is missing")
    return params


def _mismatch(path: KeyPath, fault: str) -> ValueError:
    return ValueError(
        f"params must be like those that this state trains, but params{keystr(path)} {fault}."
    )
