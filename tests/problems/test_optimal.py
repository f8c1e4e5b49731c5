"""Optimal power flow, against PYPOWER's, and against costs worked out by hand."""

import copy
import functools
import re
import warnings
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pypower import api
from scipy.io import loadmat

import ecco_jax as ecco
from ecco_jax.problems import optimal_power_flow, power_grid
from ecco_jax.problems._files import find_case
from ecco_jax.problems._matpower import read_matpower
from tests.problems.feeder import COSTS, GENCOST, TEXT, tables


def pypower_optimum(case):
    tight = {f"PDIPM_{name}TOL": 1e-9 for name in ["FEAS", "GRAD", "COMP", "COST"]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = api.runopf(copy.deepcopy(case), api.ppoption(VERBOSE=0, OUT_ALL=0, **tight))
    assert result["success"]
    return result


def solve(p, *args, dtype=float):
    constraints = {"equalities": p.equalities, "inequalities": p.inequalities, "bounds": p.bounds}
    return ecco.minimize(p.objective, p.start(dtype), args, **constraints)


def awkward_case():
    """IEEE-30 with one of every irregularity, and limits of each kind that bind."""
    case = api.case30()
    bus, gen, branch = case["bus"], case["gen"].astype(float), case["branch"]
    gen = np.vstack([gen, gen[[1, 1, 1]]])
    gen[6:, [0, 7]] = [[2, 1], [5, 0], [26, 1]]  # a second unit, one off, and one on a dead bus
    gen[3, 3], gen[2, 8], gen[6, 9] = 5, 15, 20  # QMAX, PMAX and PMIN
    bus[25, 1] = 4
    bus[0, 8] = 20.0
    bus[3, 4:6] = 2.0, -3.0  # a lossy shunt
    branch[10, 8:10] = 0.97, 2.0  # a phase shifter with a tap
    branch[2, 10] = branch[4, 5] = 0  # out of service, and unrated
    branch[9, 5], branch[28, 5] = 34, 22
    branch[1, 12], branch[15, 11] = 2.0, -1.0
    costs = np.zeros((9, 8))
    costs[:, :4] = 2, 0, 0, 4
    costs[:, 5:] = case["gencost"][[0, 1, 2, 3, 4, 5, 3, 1, 1], 4:]
    costs[0, 4], costs[3, 7] = 1e-4, 30  # a cubic, and a constant
    return case | {"gen": gen, "gencost": costs}


@functools.cache
def awkward_optimum():
    return pypower_optimum(awkward_case())


def awkward_x():
    result = awkward_optimum()
    bus, gen = np.delete(result["bus"], 25, axis=0), result["gen"][:7]
    x = {"angle": np.deg2rad(bus[:, 8]), "magnitude": bus[:, 7], "cost": np.zeros(0)}
    return x | {"real": gen[:, 1] / 100, "reactive": gen[:, 2] / 100}


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, reader=optimal_power_flow):
        (tmp_path / "feeder.m").write_text(text, "utf-8")
        return reader(tmp_path / "feeder.m")

    return write_and_read


def test_pypowers_optimum_has_its_cost_balance_and_flows():
    p, x, result = optimal_power_flow(awkward_case()), awkward_x(), awkward_optimum()
    evaluate = lambda x: (p.objective(x), p.equalities(x), p.inequalities(x), p.dispatch(x))
    cost, balance, margins, dispatch = jax.jit(evaluate)(x)
    assert cost == pytest.approx(result["f"], rel=1e-12)
    np.testing.assert_allclose(list(balance.values()), 0, atol=1e-8)
    np.testing.assert_allclose(dispatch, np.r_[result["gen"][:7, 1:3] @ [1, 1j], 0, 0])
    rated = np.delete(result["branch"], [2, 4, 33], axis=0) / 100
    for name, column in ("flow_from", 13), ("flow_to", 15):
        spare = rated[:, 5] ** 2 - rated[:, column] ** 2 - rated[:, column + 1] ** 2
        np.testing.assert_allclose(margins[name], spare / (2 * rated[:, 5]), atol=1e-10)
    np.testing.assert_allclose([margins["angle_min"], margins["angle_max"]], 0, atol=1e-8)


def test_the_binding_limits_are_those_with_multipliers_in_pypower():
    result = awkward_optimum()
    multipliers = {
        "bus": {"VMAX": [15], "VMIN": [16]},
        "gen": {"PMAX": [21], "PMIN": [22], "QMAX": [23], "QMIN": [24]},
        "branch": {"RATE_A": [17, 18], "ANGMIN": [19], "ANGMAX": [20]},
    }
    expected = {
        (name, row)
        for table, names in multipliers.items()
        for name, columns in names.items()
        for row in np.flatnonzero(result[table][:, columns].sum(axis=1) > 1e-4)
    }
    limits = optimal_power_flow(awkward_case()).binding_limits(awkward_x())
    assert {limit[:2] for limit in limits} == expected
    assert {"RATE_A", "VMAX", "PMIN", "PMAX", "QMAX"} < {name for name, _ in expected}
    assert ("ANGMIN", 15, (12, 13), -1.0) in limits and ("PMIN", 6, (2,), 20.0) in limits


def test_methods_keep_float32_and_take_a_traced_load_scale():
    case = awkward_case()
    p, x = optimal_power_flow(case, 3.0), jax.tree.map(np.float32, awkward_x())
    methods = p.objective, p.equalities, p.inequalities
    results = jax.jit(jax.vmap(lambda s: [f(x, s) for f in methods]))(np.array([1.0, 1.5]))
    assert {a.dtype.name for a in jax.tree.leaves([results, p.start("float32")])} == {"float32"}
    load = np.delete(case["bus"], 25, axis=0)[:, 2:4] / 100
    for name, column in ("real_balance", 0), ("reactive_balance", 1):
        np.testing.assert_allclose(
            results[1][name], np.outer([0, -0.5], load[:, column]), atol=1e-5
        )


def test_float32_flows_keep_their_digits_across_a_tiny_impedance():
    case = tables() | {"gencost": GENCOST}
    case["branch"][:, 2:4] = 1e-6, 1e-5
    p = optimal_power_flow(case)
    x = p.start() | {"angle": np.arange(4) * 1e-5, "magnitude": 1.03 + np.arange(4) * 1e-5}
    single = jax.tree.map(np.float32, x)
    found, exact = (
        jax.jit(p.equalities)(jax.tree.map(t, single)) for t in (np.float32, np.float64)
    )
    np.testing.assert_allclose(list(found.values()), list(exact.values()), atol=1e-5)


def test_curves_and_polynomials_of_real_and_reactive_power():
    reactive = [[1, 0, 0, 3, -2, 6, 0, 0, 2, 8], [1, 0, 0, 2, 0, 1, 2, 5, 0, 0]]
    p = optimal_power_flow(tables() | {"gencost": GENCOST + reactive})
    x = p.start() | {"real": np.array([0.2, 0.3]), "reactive": np.array([-0.1, 0.4])}
    x["cost"] = np.zeros(2)
    # Lower each epigraph variable onto its curve.
    x["cost"] = -np.reshape(jax.jit(p.inequalities)(x)["cost_segment"], (2, 2)).min(axis=1)
    expected = (0.5 * 2**2 + 40 * 2 + 7) + (50 + 60 * 1.5) + 3 + (1 + 2 * 4)
    assert jax.jit(p.objective)(x) == pytest.approx(expected)


def test_a_curve_that_is_straight_but_for_rounding_is_one_line():
    rounded = [1, 0, 0, 3, 0, 0, 3.333, 66.67, 9, 180]
    p = optimal_power_flow(tables() | {"gencost": [GENCOST[0], rounded]})
    x = p.start() | {"real": np.array([0, 0.3])}
    assert x["cost"].size == 0 and jax.jit(p.objective)(x) == pytest.approx(7 + 60)


@pytest.mark.parametrize(
    ("limits", "lower", "upper"),
    [
        ((0, 0), [], []),
        ((-360, 360), [], []),
        ((-np.inf, 30), [], [30]),
        ((0, 400), [0], []),
        ((-10, 0), [10], [0]),
    ],
)
def test_angle_limits_follow_matpower(limits, lower, upper):
    case = tables() | {"gencost": GENCOST}
    case["branch"][1, 11:13] = limits
    p = optimal_power_flow(case)
    margins = jax.jit(p.inequalities)(p.start())
    assert np.rad2deg(np.asarray(margins["angle_min"])).tolist() == pytest.approx(lower)
    assert np.rad2deg(np.asarray(margins["angle_max"])).tolist() == pytest.approx(upper)


def test_each_island_has_a_fixed_angle_and_the_start_is_within_the_bounds():
    case = tables() | {"gencost": GENCOST}
    case["bus"][0, 12], case["bus"][3, 1], case["branch"] = 1.05, 3, case["branch"][:, :11]
    p = optimal_power_flow(case, outages=[(20, 30)])
    (lower, upper), x = p.bounds, p.start()
    np.testing.assert_allclose(np.rad2deg(lower["angle"]), [0, -np.inf, -2, -3])
    np.testing.assert_allclose(np.rad2deg(upper["angle"]), [0, np.inf, -2, -3])
    np.testing.assert_array_equal(upper["reactive"], [np.inf, 0.5])
    for name, values in x.items():
        assert np.isfinite(values).all()
        np.testing.assert_array_equal(np.clip(np.asarray(values), lower[name], upper[name]), values)


@pytest.mark.parametrize(
    "outputs", ["[baseMVA, bus, gen, branch, areas, c]", "[baseMVA bus gen branch c]", None]
)
def test_version_1_returns_its_costs_last(outputs, read):
    text = (TEXT + COSTS).replace("mpc.version = '2';", "").replace("mpc.", "")
    if outputs:
        text = text.replace("mpc =", f"{outputs} =").replace("gencost", "c")
    else:
        text = text.replace("function mpc = feeder", "")
    np.testing.assert_array_equal(read(text, read_matpower)["gencost"], GENCOST)


def test_statements_change_the_costs(read):
    case = read(f"{TEXT}{COSTS}mpc.gencost(1, COST) = 3;", read_matpower)
    np.testing.assert_array_equal(case["gencost"][:, 4], [3, 0])


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        (COSTS, "", 23, "ends without mpc.gencost"),
        (COSTS, "mpc.gencost = [];", 24, "0 rows in the gencost table"),
        (COSTS, "mpc.gencost = [2 0 0; 2 0 0];", 24, "at least 4 columns"),
        (COSTS, "mpc.gencost = [2 0 0 1 5];", 24, "one for each of the 2 generators"),
        ("\t9\t500;", ";", 26, "This row has 8 values"),
        ("\t40\t7", "\t4O\t7", 25, "`4O` is not a number"),
        ("\t40\t7", "\tNaN\t7", 25, "value of nan in row 1"),
        ("\t2\t0\t0\t3", "\t3\t0\t0\t3", 25, "MODEL is 3"),
        ("\t2\t0\t0\t3", "\t2\t0\t0\t2.5", 25, "NCOST is 2.5"),
        ("\t1\t0\t0\t3", "\t1\t0\t0\t1", 26, "2 or more"),
        ("\t1\t0\t0\t3", "\t1\t0\t0\t4", 26, "8 values must follow it, not 6"),
        ("\t9\t500", "\t1.5\t500", 26, "1.5 follows 1.5"),
        ("\t9\t500", "\t9\t200", 26, "slope falls from 30 to 20 at an output of 1.5"),
        ("500;\n];", "500;\n];\nmpc.gencost(2, 8) = 400;", 28, "not convex"),
        ("500;\n];", "500;\n];\nmpc.gencost(:, 5) = price(1);", 28, "`price` is not"),
        ("\t-1\t20\t1\t1.1", "\t-1\t20\t1\tNaN", 7, "VMAX is nan in row 2"),
        ("\t-1\t20\t1\t1.1", "\t-1\t20\t1\t0.8", 7, "VMIN (0.9) is above VMAX (0.8)"),
        ("5\t-5", "5\tInf", 13, "QMIN is inf"),
        ("5\t-5", "NaN\t-5", 13, "QMAX is nan"),
        ("500;\n];", "500;\n];\nmpc.gen(1, PMAX) = -1;", 28, "PMIN (0) is above PMAX (-1)"),
        ("\t4\t6\t0\t0", "\t4\t6\t0\t-1", 18, "RATE_A is -1 in row 3"),
    ],
)
def test_damaged_costs_and_limits_stop_only_the_optimal_flow(old, new, line, words, read):
    assert (TEXT + COSTS).count(old) == 1
    text = (TEXT + COSTS).replace(old, new)
    with pytest.raises(ValueError, match=rf"feeder\.m, line {line}: .*{re.escape(words)}"):
        read(text)
    assert list(read(text, power_grid).bus_numbers) == [10, 30, 20, 40]


def test_what_is_out_of_service_is_not_checked(read):
    p = read(f"{TEXT}{COSTS}mpc.gen(2, GEN_STATUS:PMAX) = [0 NaN]; mpc.gencost(2, :) = NaN;")
    assert p.start()["real"].shape == (1,) and list(p.generator_buses) == [10, 20]


def test_wrong_arguments_say_what_to_change():
    with pytest.raises(ValueError, match="no 'gencost'"):
        optimal_power_flow(tables())
    case = tables() | {"gencost": GENCOST}
    with pytest.raises(ValueError, match=r"case\['bus'\] must be a table with at least 13"):
        optimal_power_flow(case | {"bus": case["bus"][:, :9]})
    with pytest.raises(ValueError, match="no generator in service"):
        optimal_power_flow(case | {"gen": []})
    with pytest.raises(TypeError, match=r"args=\(load_scale,\)"):
        jax.jit(lambda scale: optimal_power_flow(case, scale))(1.0)
    p = optimal_power_flow(case)
    for x in np.zeros(13), p.start() | {"real": np.zeros(3)}:
        with pytest.raises(ValueError, match=r"a dict like start\(\)"):
            p.objective(x)
    with pytest.raises(TypeError, match="sol.multipliers"):
        p.prices(SimpleNamespace(x=p.start()))


@pytest.mark.parametrize(
    ("code", "words"),
    [
        ("mpc.gen(2, [QMAX PMAX PMIN]) = [0 0 -1];", "dispatchable loads .*first in row 2"),
        (
            "mpc.gen = [10 0 0 5 -5 1 10 1 9 0 0 9 -5 5 -5 5;"
            "20 0 0 5 -5 1 10 1 9 0 0 9 -5 5 -2 5];",
            r"capability curve .*\(1 here, the first in row 2",
        ),
        ("mpc.A = sparse(1, 1, 1, 1, 12); mpc.N = [];", "own linear constraints"),
        ("mpc.user_constraints.nli = {};", "own nonlinear constraints"),
        ("mpc.dcline = [10 40 1 5 5];", "DC lines"),
    ],
)
def test_what_is_not_modelled_gets_a_warning(code, words, read):
    with pytest.warns(UserWarning, match=f"line 28: .*{words}") as caught:
        read(TEXT + COSTS + code)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["awkward", "case9", "case24_ieee_rts", "case30pwl", "case39"])
def test_the_optimum_is_pypowers(name):
    case = awkward_case() if name == "awkward" else getattr(api, name)()
    case["gen"], case["gencost"] = case["gen"].astype(float), case["gencost"].astype(float)
    if name == "case30pwl":  # PYPOWER fails unless some cost is a polynomial
        case["gencost"][0] = [2, 0, 0, 3, 0.3, 10, 0, *[0] * 5]
    p, result = optimal_power_flow(case), pypower_optimum(case)
    sol, bus = solve(p), result["bus"][result["bus"][:, 1] != 4]
    # PYPOWER's own total leaves out the polynomials if the case has curves too.
    costs = api.totcost(case["gencost"], result["gen"][:, 1])[
        result["order"]["gen"]["status"]["on"]
    ]
    assert sol.success and sol.fun == pytest.approx(costs.sum(), rel=1e-7)
    np.testing.assert_allclose(p.dispatch(sol.x).real, result["gen"][:, 1], atol=1e-2)
    np.testing.assert_allclose(p.prices(sol.multipliers), bus[:, 13], rtol=1e-4)
    voltages = bus[:, 7] * np.exp(1j * np.deg2rad(bus[:, 8]))
    np.testing.assert_allclose(p.voltages(sol.x), voltages, atol=1e-4)


@pytest.mark.slow
def test_the_optimum_is_the_one_that_matpower_stores():
    folder = find_case("case9.m").parents[1] / "lib" / "t"
    p, stored = optimal_power_flow(folder / "t_case9_opf.m"), loadmat(folder / "soln9_opf.mat")
    sol = solve(p)
    assert sol.success and sol.fun == pytest.approx(stored["f_soln"].item(), rel=1e-7)
    np.testing.assert_allclose(p.dispatch(sol.x).real, stored["gen_soln"][:, 1], atol=1e-3)
    np.testing.assert_allclose(p.prices(sol.multipliers), stored["bus_soln"][:, 13], rtol=1e-4)


@pytest.mark.slow
def test_prices_are_the_slope_of_the_cost_in_the_load():
    case = read_matpower(find_case("case30Q.m"))
    case["bus"][:, 3] = 0  # so that load_scale changes real load alone
    p = optimal_power_flow(case)
    sols = jax.jit(jax.vmap(lambda scale: solve(p, scale)))(jnp.array([0.999, 1.0, 1.001]))
    assert sols.success.all()
    slope = float(sols.fun[2] - sols.fun[0]) / 0.002
    assert p.prices(sols.multipliers)[1] @ case["bus"][:, 2] == pytest.approx(slope, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["case9", "case57"])  # a dense Newton matrix, and a sparse one
def test_cost_dispatch_and_prices_have_pypowers_derivative_in_the_load(name):
    def theirs(scale):
        case = getattr(api, name)()
        case["gen"], case["branch"][:, 5] = case["gen"].astype(float), 900
        case["bus"][:, 2:4] *= scale
        result = pypower_optimum(case)
        return case, np.r_[result["f"], result["gen"][0, 1], result["bus"][4, 13]]

    def ours(scale):
        sol = solve(p, scale)
        return jnp.stack([sol.fun, p.dispatch(sol.x)[0].real, p.prices(sol.multipliers)[4]])

    p = optimal_power_flow(theirs(1)[0])
    slopes = (theirs(1.001)[1] - theirs(0.999)[1]) / 0.002
    np.testing.assert_allclose(jax.jit(jax.jacrev(ours))(1.0), slopes, rtol=1e-3)


@pytest.mark.slow
def test_float32_reaches_the_cost():
    sol = solve(optimal_power_flow(awkward_case()), dtype=jnp.float32)
    assert sol.success and sol.fun.dtype == jnp.float32
    assert sol.fun == pytest.approx(awkward_optimum()["f"], rel=1e-4)
