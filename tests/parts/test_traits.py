"""What users' parts declare, and what they are told when they break a contract."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ecco_jax as ecco
from ecco_jax import Feature, Traits, controls, integrators, steppers

EULER = integrators.forward_euler(error=None)


class Reckless:
    """On x² its first step halves x, and each later one triples it."""

    def init(self, flow):
        return 0.25, None

    def judge(self, state, trial):
        return steppers.Decision(True, 2.0)


class Plain(Reckless):
    monotone = False


class Declared(Reckless):
    traits = Traits(monotone=False)


class Delegating(Plain):
    def __getattr__(self, name):
        return getattr(steppers.line_search(), name)


class PassingOn(Reckless):
    monotone = steppers.fixed(1.0).monotone


@pytest.mark.parametrize("stepper", [Plain, Declared, Delegating, PassingOn, Reckless])
def test_a_stepper_that_lets_f_rise_says_so_and_keeps_the_lowest_point(stepper):
    method = ecco.Method(controls.identity(), EULER, stepper())
    sol = ecco.minimize(jnp.square, 1.0, method=method, gtol=0, max_steps=3)
    assert sol.x == (4.5 if stepper is Reckless else 0.5)


class Coupled(NamedTuple):
    inverse: np.ndarray
    traits = Traits(name="my capacitors", lacks=(Feature.DIAGONAL,))

    def init(self, objective, point):
        return ()

    def update(self, objective, state, old, new, time_step):
        return state

    def apply(self, state, vector):
        return self.inverse @ vector


def test_coupled_capacitors_that_say_so_work_with_bounds_and_are_refused_by_name():
    matrix = np.array([[2.0, 1.9], [1.9, 2.0]])
    control, fun = Coupled(np.linalg.inv(matrix)), lambda x: x @ matrix @ x / 2 - x[0]
    method = ecco.Method(control, EULER, steppers.line_search())
    sol = ecco.minimize(fun, np.array([0.1, 1e-3]), method=method, bounds=(0, None), gtol=1e-9)
    assert sol.success
    np.testing.assert_allclose(sol.x, [0.5, 0], atol=1e-8)
    with pytest.raises(ValueError, match="implicit cannot be combined with my capacitors.*diag"):
        ecco.Method(control, integrators.implicit(), steppers.model_ratio())


def test_a_users_stepper_may_need_a_feature():
    class Needy(Reckless):
        traits = Traits(needs=(Feature.ERROR,))

    with pytest.raises(ValueError, match="Needy cannot be combined with.*truncation error"):
        ecco.Method(controls.identity(), EULER, Needy())
    for wrong in Feature.ERROR, ("error",):
        with pytest.raises(TypeError, match="needs must be a tuple of ecco_jax.Feature"):
            Traits(needs=wrong)


def test_attributes_that_are_no_traits_are_left_alone():
    class Unrelated(Reckless):
        traits, needs = {"colour": "red"}, 3

    method = ecco.Method(controls.identity(), EULER, Unrelated())
    assert ecco.minimize(jnp.square, 1.0, method=method, gtol=0, max_steps=1).x == 0.5


class Growing(NamedTuple):
    later: object

    def init(self, objective, point):
        return jnp.ones(())

    def update(self, objective, state, old, new, time_step):
        return self.later

    def apply(self, state, vector):
        return vector


class Forgetful(Reckless):
    def init(self, flow):
        return 0.25, jnp.zeros(2)


@pytest.mark.parametrize(
    ("control", "stepper", "name"),
    [
        (Growing(np.ones(3)), Reckless(), "Growing"),
        (Growing((1.0, 2.0)), Reckless(), "Growing"),
        (controls.identity(), Forgetful(), "Forgetful"),
    ],
)
def test_a_part_that_changes_its_state_is_named(control, stepper, name):
    method = ecco.Method(control, EULER, stepper)
    with pytest.raises(ValueError, match=f"{name} must keep the structure and the shapes"):
        jax.eval_shape(lambda: ecco.minimize(jnp.square, 1.0, method=method, gtol=0))


class TwoHalves(NamedTuple):
    inner: object

    def init(self, flow):
        return self.inner.init(flow)

    def propose(self, flow, state, time_step):
        first = self.inner.propose(flow, state, time_step / 2)
        second = self.inner.propose(flow.move(first.point, time_step / 2), state, time_step / 2)
        return integrators.Proposal(second.point, state)


def test_the_work_of_our_part_inside_a_users_is_counted():
    method = ecco.Method(controls.identity(), TwoHalves(integrators.implicit()), Plain())
    sol = ecco.minimize(lambda x: x @ x, np.ones(3), method=method, gtol=0, max_steps=4)
    assert (sol.nfev, sol.nhev) == (1 + 4 * 2, 4 * 2 * 3)
