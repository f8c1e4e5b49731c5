"""Bounds and `hess_inv` through `scipy.optimize.minimize`."""

import pickle

import numpy as np
import pytest
import scipy.optimize as so

import ecco_jax as ecco

LOWER, UPPER = np.array([-2, 0.3, -np.inf, 0.01]), np.array([0.5, 2, np.inf, 0.01])


def fenced(function, lower=LOWER, upper=UPPER):
    def checked(x, *rest):
        assert np.all((lower <= x) & (x <= upper)), x
        return function(x, *rest)

    return checked


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"jac": fenced(so.rosen_der)},
        {
            "jac": fenced(so.rosen_der),
            "hess": fenced(so.rosen_hess),
            "options": {"method": "implicit"},
        },
        {"jac": fenced(so.rosen_der), "hess": "3-point", "options": {"method": "implicit_cg"}},
        {"hess": "2-point", "options": {"method": "implicit"}},
    ],
)
@pytest.mark.slow
def test_no_function_is_called_outside_the_bounds(settings):
    pairs = [(-2, 0.5), (0.3, 2), (None, None), (0.01, 0.01)]
    want = so.minimize(so.rosen, [0.4] * 4, jac=so.rosen_der, bounds=pairs, tol=1e-15)
    for bounds in pairs, so.Bounds(LOWER, UPPER):
        result = so.minimize(
            fenced(so.rosen), [3.0, 0, 0, 0], method=ecco.scipy_method, bounds=bounds, **settings
        )
        assert result.success, result.message
        np.testing.assert_allclose(result.x, want.x, atol=1e-6)
        assert result.x[[0, 1, 3]].tolist() == [0.5, 0.3, 0.01]


@pytest.mark.parametrize("centre", [6562.99, 6563.0000001, 6563.004, 6563.02])
@pytest.mark.slow
def test_differences_in_a_narrow_box_far_from_zero(centre):
    low, high = 6563.0, 6563.01
    dip = fenced(lambda x: -np.exp(-(((x[0] - centre) / 0.01) ** 2)), low, high)
    result = so.minimize(dip, [6563.005], method=ecco.scipy_method, bounds=so.Bounds(low, high))
    assert result.success, result.message
    assert result.x[0] == pytest.approx(np.clip(centre, low, high), abs=1e-8)


@pytest.mark.parametrize(
    ("bounds", "words"),
    [
        ([(0, 1), (1, 0)], r"x0\[1\] are crossed"),
        ([(0, np.nan), (0, 1)], r"x0\[0\] hold a NaN"),
        ([(0, 1)] * 3, "3 pairs, but x0 has 2"),
    ],
)
def test_bad_bounds(bounds, words):
    with pytest.raises(ValueError, match=words):
        so.minimize(so.rosen, [0.0, 0.0], method=ecco.scipy_method, bounds=bounds)


@pytest.mark.parametrize(
    ("settings", "rtol"),
    [
        ({}, 1e-2),
        ({"jac": so.rosen_der}, 1e-3),
        ({"jac": so.rosen_der, "hess": so.rosen_hess}, 1e-8),
    ],
)
def test_hess_inv(settings, rtol):
    result = so.minimize(so.rosen, [0.0] * 3, method=ecco.scipy_method, **settings)
    np.testing.assert_allclose(result.hess_inv, np.linalg.inv(so.rosen_hess(result.x)), rtol=rtol)


@pytest.mark.slow
def test_hess_inv_of_bounded_and_undetermined_variables():
    fun = lambda x: 2 * (x[0] - 1) ** 2 + (x[1] + 1) ** 2 + (x[2] + x[3]) ** 2
    bounds = so.Bounds([-9, 0, -9, -9], 9)
    result = so.minimize(fun, [0.5] * 4, method=ecco.scipy_method, bounds=bounds)
    np.testing.assert_allclose(result.hess_inv, np.diag([0.25, 0, np.inf, np.inf]), atol=1e-4)


@pytest.mark.slow
def test_hess_inv_of_many_variables_is_an_operator_that_pickles():
    result = so.minimize(so.rosen, np.full(100, 1.2), jac=so.rosen_der, method=ecco.scipy_method)
    matrix = pickle.loads(pickle.dumps(result)).hess_inv.todense()
    assert matrix.shape == (100, 100) and np.linalg.eigvalsh(matrix)[0] > 0
    assert not np.allclose(matrix, np.eye(100))
