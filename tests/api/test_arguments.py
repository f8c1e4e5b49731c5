"""What the front door accepts, and how it refuses the rest."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ecco_jax as ecco
from ecco_jax import controls, integrators, methods, steppers


def bowl(x):
    return sum(jnp.sum((leaf - 0.5) ** 2) for leaf in jax.tree.leaves(x))


@pytest.mark.parametrize("x0", [3, 3.0, [1.0, 2.0], np.arange(3)])
def test_plain_numbers_come_back_in_the_same_structure(x0):
    sol = ecco.minimize(bowl, x0)
    assert jax.tree.structure(sol.x) == jax.tree.structure(x0)
    np.testing.assert_allclose(sol.x, np.full(np.shape(x0), 0.5), strict=True)


def test_a_value_of_shape_one_is_a_scalar():
    sol = ecco.minimize(lambda x: (x - 0.5) ** 2, np.zeros(1))
    assert sol.fun.shape == ()
    np.testing.assert_allclose(sol.x, [0.5])


def test_the_gradient_of_complex_parameters_is_that_of_jax():
    fun = lambda z: jnp.abs(z - (1 + 2j)) ** 4
    sol = ecco.minimize(fun, 0j, max_steps=1)
    np.testing.assert_allclose(sol.grad, jax.grad(fun)(sol.x))


def test_new_args_and_new_settings_do_not_trace_again():
    traces = []

    def fun(x, a):
        traces.append(a)
        return (x - a) ** 2

    for a, eta in (1, 0.1), (2, 0.01), (3, 0.5):
        sol = ecco.minimize(fun, 0.0, (a,), method=methods.fe_gradient(eta=eta), gtol=1e-8 * a)
        np.testing.assert_allclose(sol.x, a)
    assert len(traces) == 1


def test_methods_with_the_same_settings_do_not_share_a_program():
    methods = "fe_hessian", "fe_gradient"
    counts = [ecco.minimize(bowl, 3.0, method=m, gtol=1e-6).nhev for m in methods]
    assert counts[0] > 0 == counts[1]


def test_args_may_hold_shapes_flags_text_and_unhashable_objects():
    @dataclasses.dataclass
    class Target:
        value: float

    def fun(x, size, name, flag, target):
        assert (name, flag) == ("name", True)
        return jnp.sum((x - target.value * jnp.ones(size)) ** 2)

    np.testing.assert_allclose(ecco.minimize(fun, 0.0, (3, "name", True, Target(2.0))).x, 2)


@pytest.mark.parametrize(
    ("call", "error", "text"),
    [
        (lambda: ecco.minimize(bowl, {"w": 1.0, "act": jnp.tanh}), TypeError, r"x0\['act'\]"),
        (lambda: ecco.minimize(bowl, [1.0, "one"]), TypeError, r"x0\[1\] is 'one'"),
        (lambda: ecco.minimize(bowl, np.array([True])), TypeError, "not a number"),
        (lambda: ecco.minimize(bowl, np.zeros(0)), ValueError, "no numbers"),
        (lambda: ecco.minimize(1.0, bowl), TypeError, "x0"),
        (lambda: ecco.minimize(None, 1.0), TypeError, "fun must be a function"),
        (lambda: ecco.minimize(lambda x: x, np.ones(3)), ValueError, r"shape \(3,\)"),
        (lambda: ecco.minimize(lambda x: 1, 1.0), TypeError, "floating-point"),
        (lambda: ecco.minimize(lambda x: x * 1j, 1.0), TypeError, "real"),
        (lambda: ecco.minimize(lambda x: (x, x), 1.0), TypeError, "has_aux=True"),
        (lambda: ecco.minimize(lambda x: None, 1.0), TypeError, "NoneType"),
        (lambda: ecco.minimize(bowl, 1.0, has_aux=True), TypeError, "pair"),
        (lambda: ecco.minimize(np.cos, 1.0), TypeError, "scipy_method"),
        (lambda: ecco.minimize(bowl, 1.0, 2.0), TypeError, r"args=\(a,\)"),
        (lambda: ecco.minimize(bowl, 1.0, method="bfgs"), ValueError, "quasi_newton.*'bfgs'"),
        (lambda: ecco.minimize(bowl, 1.0, method=methods.auto), TypeError, r"add \(\)"),
        (lambda: ecco.minimize(bowl, 1.0, method="minibatch"), ValueError, "as_optax"),
        (lambda: ecco.minimize(bowl, 1.0, tol=1), TypeError, "tol"),
        (lambda: ecco.minimize(bowl, 1.0, gtol=-1), ValueError, "gtol"),
        (lambda: ecco.minimize(bowl, 1.0, gtol=np.ones(2)), ValueError, "gtol.*vmap"),
        (lambda: ecco.minimize(bowl, 1.0, ftol=np.nan), ValueError, "ftol"),
        (lambda: ecco.minimize(bowl, 1.0, max_steps=-1), ValueError, "max_steps"),
        (lambda: ecco.minimize(bowl, 1.0, max_steps=2.5), ValueError, "max_steps.*whole"),
        (lambda: ecco.minimize(bowl, 1.0, history=-1), ValueError, "history"),
        (lambda: ecco.minimize(bowl, 1.0, record_x=True), ValueError, "history=N"),
        (lambda: methods.fe_hessian(eta=0), ValueError, r"eta must be in \(0, inf"),
        (lambda: methods.fe_hessian(eta="1"), TypeError, "eta must be a number"),
        (lambda: methods.fe_hessian(alpha=1), ValueError, r"alpha must be in \(0, 1\)"),
        (lambda: methods.rk4_gradient(beta=1), ValueError, r"beta must be in \(1, inf"),
        (lambda: methods.fe_hessian(delta=-1), ValueError, "delta"),
        (lambda: methods.fe_hessian(normalize="sum"), ValueError, "'max', 'l2', None"),
        (lambda: methods.fe_hessian(rate=1), TypeError, "'rate'.*eta, alpha"),
        (lambda: methods.gradient_flow(delta=1), TypeError, "'delta'"),
        (lambda: methods.implicit(theta=0), ValueError, "theta"),
        (lambda: methods.quasi_newton(memory=0), ValueError, "memory"),
        (lambda: methods.heavy_ball(momentum=1), ValueError, "momentum"),
        (lambda: ecco.source_stepping("auto", step=0), ValueError, "step"),
        (lambda: ecco.source_stepping(ecco.source_stepping()), ValueError, "already"),
        (lambda: ecco.step(bowl, (1.0, 2.0)), TypeError, "pair"),
        (
            lambda: ecco.minimize(bowl, np.ones(200_000), method="implicit"),
            ValueError,
            "1 GiB.*_cg",
        ),
        (lambda: ecco.minimize(bowl, np.ones(200_000), method="newton_flow"), ValueError, "_cg"),
        (lambda: jax.jit(lambda x: ecco.minimize(bowl, x).message)(1.0), TypeError, "status"),
    ],
)
def test_a_wrong_argument_is_named(call, error, text):
    with pytest.raises(error, match=text):
        call()


@pytest.mark.parametrize(
    ("control", "integrator", "stepper", "text"),
    [
        (controls.identity(), integrators.momentum(), steppers.eatss(), "eatss.*momentum"),
        (controls.identity(), integrators.implicit(), steppers.eatss(), "eatss.*implicit"),
        (controls.identity(), integrators.rk4(), steppers.model_ratio(), "model_ratio.*rk4"),
        (controls.identity(), integrators.momentum(), steppers.line_search(), "line_search"),
        (controls.newton(), integrators.implicit(), steppers.model_ratio(), "implicit.*newton"),
        (controls.identity, integrators.rk4(), steppers.eatss(), "control must be"),
        (controls.identity(), steppers.eatss(), integrators.rk4(), "integrator must be"),
    ],
)
def test_a_senseless_combination_is_refused_by_name(control, integrator, stepper, text):
    with pytest.raises((TypeError, ValueError), match=text):
        ecco.Method(control, integrator, stepper)


@pytest.mark.parametrize(
    ("function", "keyword", "advice"),
    [
        (ecco.minimize, "tol", "Use gtol="),
        (ecco.minimize, "maxiter", "Use max_steps="),
        (ecco.minimize, "jac", "Leave it out.*custom_vjp"),
        (ecco.minimize, "options", "max_steps= for maxiter"),
        (ecco.minimize, "solver", "Use method="),
        (ecco.minimize, "max_step", "Did you mean max_steps="),
        (ecco.least_squares, "max_nfev", "Use max_evals="),
        (ecco.least_squares, "verbose", "Use progress="),
        (ecco.init, "maxiter", "max_steps= of minimize"),
        (ecco.step, "rtol", "Use gtol="),
        (ecco.explain, "throw", "status"),
    ],
)
def test_a_keyword_of_another_library_is_answered_with_ours(function, keyword, advice):
    with pytest.raises(
        TypeError, match=f"{function.__name__} has no keyword '{keyword}'.*{advice}"
    ):
        function(bowl, 1.0, **{keyword: 1})
