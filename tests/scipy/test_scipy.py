import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize as so
import scipy.sparse
from scipy.optimize import rosen, rosen_der, rosen_hess, rosen_hess_prod
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import ecco_jax as ecco

X0 = [-1.2, 1.0]


def solve(fun, x0=X0, **settings):
    return so.minimize(fun, x0, method=ecco.scipy_method, **settings)


class Counted:
    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x, *rest):
        assert type(x) is np.ndarray and x.dtype == np.float64
        self.points.append(x.tobytes())
        result = self.function(x, *rest)
        x[:] = np.nan  # The solver must have handed over a copy.
        return result


@pytest.mark.parametrize(
    "derivatives",
    [
        {},
        {"jac": rosen_der},
        {"hess": rosen_hess},
        {"jac": rosen_der, "hess": rosen_hess},
        {"jac": rosen_der, "hess": lambda x: scipy.sparse.csr_array(rosen_hess(x))},
        {"jac": rosen_der, "hess": lambda x: aslinearoperator(rosen_hess(x))},
        {"jac": rosen_der, "hessp": rosen_hess_prod},
    ],
)
def test_solves_and_counts_every_call(derivatives):
    fun, given = Counted(rosen), {name: Counted(each) for name, each in derivatives.items()}
    result = solve(fun, **given)
    assert isinstance(result, so.OptimizeResult) and result.success is True and result.status == 0
    np.testing.assert_allclose(result.x, 1, atol=1e-6)
    assert result.fun == rosen(result.x) and result.x.flags.writeable
    np.testing.assert_allclose(result.jac, rosen_der(result.x), atol=1e-7)
    assert result.nfev == len(fun.points) == len(set(fun.points))
    assert "jac" not in given or result.njev == len(given["jac"].points)
    second = given.get("hess", given.get("hessp"))
    assert result.nhev == (len(second.points) if second else 0) and bool(second) == bool(
        result.nhev
    )


@pytest.mark.parametrize("hess", [None, "2-point", "3-point"])
def test_jac_true_with_args(hess):
    both = Counted(lambda x, a: (rosen(x - a), rosen_der(x - a)))
    result = solve(both, jac=True, hess=hess, args=(2.0,))
    assert result.success and result.nfev == len(both.points)
    np.testing.assert_allclose(result.x, 3, atol=1e-8)


def noisy(size):
    rng = np.random.default_rng(0)
    return lambda x: rosen(x) + size * rng.normal()


@pytest.mark.parametrize(
    ("fun", "x0", "answer", "tolerance"),
    [
        (lambda x: 1e12 * np.sum((x - 1) ** 2), [0, 0], 1, 1e-8),
        (lambda x: 1e-10 * np.sum((x - 1) ** 2), [0, 0], 1, 1e-8),
        (lambda x: 1e6 + rosen(x), X0, 1, 1e-4),
        (lambda x: rosen(1e7 * x), [0, 0], 1e-7, 1e-13),
        (lambda x: np.sum((x - 1e8) ** 2), [0, 0], 1e8, 1),
        (rosen, [1e-14, 1e-14], 1, 1e-6),
        (lambda x: np.sum(1 - np.cos(x)), [1, 0.5], 0, 1e-7),
        (lambda x: np.sum(x**2 - np.log(x)) if min(x) > 0 else np.inf, [3, 5], 0.5**0.5, 1e-8),
        (lambda x: 1 + 1e12 * (x[0] - x[1]) ** 2 + (x.sum() - 2) ** 2, [0, 3], 1, 1e-5),
        (lambda x: (x[0] - 1) ** 2 + 3, [0, 1], 1, 1e-7),
        (noisy(1e-9), X0, 1, 1e-3),
        (lambda x: np.sum((x - 1) ** 4), [0, 3], 1, 1e-5),
    ],
)
def test_differences_succeed_at_a_minimum(fun, x0, answer, tolerance):
    result = solve(fun, x0)
    assert result.success
    np.testing.assert_allclose(result.x, answer, rtol=0, atol=tolerance)


def line_fit(u):
    """Least at (0, 0), for a peak's centre and its log-width."""
    t = np.linspace(-5, 5, 40)
    return np.sum((np.exp(-(((t - u[0]) / np.exp(u[1])) ** 2)) - np.exp(-(t**2))) ** 2)


@pytest.mark.parametrize(("centre", "width"), [(6563, 0.01), (1.7e9, 100), (-1, 1e-6)])
@pytest.mark.parametrize(
    "shape",
    [
        lambda u: -np.exp(-(u @ u) / 2),
        lambda u: 5 - 1 / (1 + u @ u),
        lambda u: rosen(1 - 4 * u),
        lambda u: line_fit(np.clip(u, -50, 50)),
    ],
    ids=["gaussian", "lorentzian", "valley", "fit"],
)
def test_differences_follow_a_feature_far_narrower_than_x(shape, centre, width):
    x0, points = centre + width * np.array([0.5, 0.1]), []
    result = solve(lambda x: shape((x - centre) / width), x0, callback=points.append)
    assert result.success and result.nfev < 1000
    np.testing.assert_allclose([result.x, points[-1]], centre, rtol=0, atol=1e-4 * width)


def test_an_operator_is_given_only_vectors():
    d = np.array([1.0, 30.0])
    hess = lambda x: LinearOperator((2, 2), matvec=lambda p: d * p, dtype=float)
    result = solve(lambda x: d @ (x - 2) ** 2 / 2, jac=lambda x: d * (x - 2), hess=hess)
    assert result.success and result.nhev > 0
    np.testing.assert_allclose(result.x, 2)


@pytest.mark.parametrize(
    "settings",
    [
        {"hess": so.BFGS()},
        {"hess": so.SR1(), "jac": rosen_der},
        {"hess": "2-point"},
        {"bounds": [(None, None), (-np.inf, np.inf)]},
        {"bounds": so.Bounds()},
    ],
)
def test_scipys_ways_to_say_no_hessian_and_no_bounds(settings):
    result = solve(rosen, **settings)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: 1e20 + rosen(x),
        lambda x: 100 * abs(x[0] - x[1]) + 1e-3 * (x.sum() - 9) ** 2,
        lambda x: -x.sum(),
        lambda x: np.nan,
        noisy(10.0),
    ],
    ids=["swamped", "kink", "unbounded", "nan", "noise"],
)
def test_differences_claim_no_false_success(fun):
    result = solve(fun, options={"maxiter": 300})
    assert result.success is False and result.status > 0 and np.all(np.isfinite(result.x))


def test_wrong_jac_is_not_success():
    result = solve(rosen, jac=lambda x: -rosen_der(x))
    assert not result.success and "wrong jac" in result.message and result.fun <= rosen(X0)


def test_tol_maxiter_and_disp(capsys):
    loose, tight = solve(rosen, tol=1e-2), solve(rosen, tol=1e-2, options={"gtol": 1e-7})
    assert loose.success and tight.success and loose.nit < tight.nit
    assert abs(rosen_der(loose.x)).max() <= 1e-2 and abs(rosen_der(tight.x)).max() <= 1e-7
    assert not solve(lambda x: 1e9 + rosen(x), tol=1e-12).success
    assert capsys.readouterr() == ("", "")
    short = solve(rosen, options={"maxiter": 3, "disp": True})
    assert (short.nit, short.status, short.success) == (3, ecco.Status.MAX_STEPS, False)
    assert f"nfev: {short.nfev}" in capsys.readouterr().out


def test_takes_the_steps_of_minimize():
    fun = lambda x: (x**4).sum() + (x.sum() - 1) ** 2
    x0, method = np.linspace(0, 1, 70), ecco.methods.implicit(theta=0.75)
    result = solve(
        fun,
        x0,
        jac=lambda x: 4 * x**3 + 2 * (x.sum() - 1),
        hessp=lambda x, v: 12 * x**2 * v + 2 * v.sum(),
        options={"method": method, "maxiter": 4, "gtol": 0},
    )
    sol = ecco.minimize(fun, x0, method=method, max_steps=4, gtol=0)
    np.testing.assert_allclose(result.x, sol.x, atol=1e-11)
    assert result.nhev == sol.nhev


def test_both_callback_signatures():
    points, results = [], []

    def stop_at_five(intermediate_result):
        results.append(intermediate_result)
        if len(results) == 5:
            raise StopIteration

    whole = solve(rosen, jac=rosen_der, callback=points.append)
    assert len(points) == whole.nit and np.array_equal(points[-1], whole.x)
    stopped = solve(rosen, jac=rosen_der, callback=stop_at_five)
    assert (stopped.success, stopped.status, stopped.nit) == (False, 99, 5)
    np.testing.assert_array_equal([each.x for each in results], points[:5])
    assert results[-1].fun == stopped.fun == rosen(stopped.x)


@pytest.mark.parametrize("kind", [ZeroDivisionError, KeyboardInterrupt, StopIteration])
@pytest.mark.parametrize("where", ["fun", "jac", "hess", "callback"])
def test_exception_arrives_as_itself(where, kind, capfd, caplog):
    error = kind("mine") if (where, kind) != ("callback", StopIteration) else SystemExit()
    functions = {"fun": rosen, "jac": rosen_der, "hess": rosen_hess, "callback": lambda x: None}
    original, calls = functions[where], []

    def failing(x):
        calls.append(x)
        if len(calls) >= 4:
            raise error
        return original(x)

    with pytest.raises(type(error)) as caught:
        solve(**functions | {where: failing})
    assert caught.value is error and len(calls) == 4
    assert capfd.readouterr() == ("", "") and not caplog.records


def test_float64_with_x64_off_and_jax_inside_fun():
    seen = set()

    def fun(x):
        seen.add((jnp.asarray(x).dtype.name, threading.get_ident()))
        return rosen(x - 1e-9)

    @jax.jit
    def jitted(x):
        # Large enough for XLA to use its threads.
        return jnp.sum(jnp.cosh(x - 1)) * (jnp.ones((200, 200)) @ jnp.full(200, 1 + 0 * x[0]))[0]

    with jax.enable_x64(False):
        double, single = solve(fun, jac=lambda x: rosen_der(x - 1e-9)), solve(jitted)
        hidden = solve(lambda x: float(jitted(x)))
        assert not jax.config.jax_enable_x64
    assert seen == {("float32", threading.get_ident())}
    assert double.success and single.success and hidden.success
    np.testing.assert_allclose(double.x, 1 + 1e-9, rtol=0, atol=1e-11)
    np.testing.assert_allclose([single.x, hidden.x], 1, atol=1e-3)


def test_fun_may_itself_solve():
    inner = lambda a: solve(lambda x: np.sum((x - a) ** 2 + x**2), jac=lambda x: 4 * x - 2 * a).x
    np.testing.assert_allclose(solve(lambda a: np.sum((inner(a) - 1) ** 2)).x, 2, atol=1e-6)


def test_new_function_does_not_compile(caplog):
    solve(rosen, jac=rosen_der)
    with jax.log_compiles():
        result = solve(lambda x: rosen(x + 1), jac=lambda x: rosen_der(x + 1))
    assert result.success and not [r for r in caplog.records if "Compiling" in r.getMessage()]


def test_inside_global_optimisers():
    wells = lambda x: np.sum((x**2 - 1) ** 2 + 0.3 * x)
    lowest, local = min(np.roots([4, 0, -4, 0.3])), {"method": ecco.scipy_method}
    hopped = so.basinhopping(wells, [1, 1], 40, stepsize=2, minimizer_kwargs=local, rng=0)
    sampled = so.shgo(wells, [(-2, 2)] * 2, n=64, sampling_method="sobol", minimizer_kwargs=local)
    np.testing.assert_allclose([hopped.x, sampled.x], lowest, atol=1e-6)
    assert hopped.minimization_failures == 0
    positive = {"type": "ineq", "fun": lambda x: x[0]}
    with pytest.raises(ValueError, match="constraints"):
        so.shgo(wells, [(-2, 2)] * 2, constraints=positive, minimizer_kwargs=local)


@pytest.mark.parametrize("sampling", ["simplicial", "sobol"])
def test_shgo_keeps_to_its_bounds_and_hands_on_derivatives(sampling):
    centre, calls = np.array([3, -0.5]), []

    def jac(x):
        calls.append(x)
        return 2 * (x - centre)

    local = {"method": ecco.scipy_method, "jac": jac}
    fun = lambda x: np.sum((x - centre) ** 2)
    result = so.shgo(fun, [(-1, 1)] * 2, sampling_method=sampling, minimizer_kwargs=local)
    assert result.success and np.abs(calls).max() <= 1
    np.testing.assert_allclose(result.x, [1, -0.5], atol=1e-7)


def test_unknown_option_warns_at_the_caller():
    with pytest.warns(so.OptimizeWarning, match="Unknown solver options: xtol, eps") as caught:
        assert solve(rosen, options={"xtol": 1, "eps": 2}).success
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("settings", "kind", "message"),
    [
        ({"bounds": [(0, 1), (2, 1)]}, ValueError, r"bounds of x0\[1\] are crossed"),
        ({"bounds": so.Bounds(np.nan, 1)}, ValueError, "bounds.*NaN"),
        ({"constraints": {"type": "eq", "fun": sum}}, ValueError, "constraints.*SLSQP"),
        ({"constraints": [so.LinearConstraint([1, 1], 0, 1)]}, ValueError, "constraints"),
        ({"fun": lambda x: x}, ValueError, r"real scalar; got shape \(2,\)"),
        ({"fun": lambda x: None}, TypeError, "real scalar; got None"),
        ({"fun": lambda x: (rosen(x), x)}, TypeError, "jac=True"),
        ({"jac": lambda x: np.ones(3)}, ValueError, r"jac must return.*\(2,\).*\(3,\)"),
        ({"hess": lambda x: np.ones(2)}, ValueError, r"hess must return.*\(2, 2\)"),
        ({"hess": np.eye(2)}, TypeError, "hess must be"),
        ({"bounds": [None, 1]}, ValueError, "bounds must be.*pairs"),
        ({"callback": 3}, TypeError, "callback must be"),
        ({"x0": [1j, 0]}, TypeError, "must be real"),
        ({"x0": []}, ValueError, "at least one"),
        ({"tol": -1}, ValueError, "tol must be"),
        ({"options": {"maxiter": -1}}, ValueError, "maxiter must be"),
        ({"options": {"method": "bfgs"}}, ValueError, "method must be one of"),
        ({"options": {"method": "implicit"}}, ValueError, "Pass hess or hessp"),
    ],
)
def test_bad_input(settings, kind, message):
    with pytest.raises(kind, match=message):
        solve(**{"fun": rosen} | settings)


class Nested:
    """Newton's step, with f asked for inside each kind of program that JAX nests."""

    def init(self, flow):
        return ()

    def propose(self, flow, state, time_step):
        objective, (x, _, grad, _) = flow.objective, flow.point
        step, _ = jax.scipy.sparse.linalg.cg(objective.linearize(x), -grad, tol=1e-12)
        whole = jax.pure_callback(np.ones_like, jax.ShapeDtypeStruct((), np.int32), np.int32(0))
        evaluate = jax.custom_jvp(jax.checkpoint(objective.at))
        evaluate.defjvp(lambda primals, tangents: None)
        return ecco.integrators.Proposal(evaluate(x + whole * step))


def test_a_part_may_use_any_nested_program_and_its_own_callback():
    matrix, load = np.array([[3.0, 1.0], [1.0, 2.0]]), np.array([1.0, -4.0])
    method = ecco.Method(ecco.controls.identity(), Nested(), ecco.steppers.line_search())
    result = solve(
        Counted(lambda x: x @ matrix @ x / 2 - load @ x),
        jac=lambda x: matrix @ x - load,
        hessp=lambda x, v: matrix @ v,
        options={"method": method, "gtol": 1e-9},
    )
    assert result.success and result.nit == 1
    np.testing.assert_allclose(result.x, np.linalg.solve(matrix, load))
