"""Islands, phase shifts, couplers, limits and extra tables, against PYPOWER on equivalent grids."""

import copy
import warnings

import jax
import numpy as np
import pytest
from pypower import api

import ecco_jax as ecco
from ecco_jax.__main__ import main
from ecco_jax.problems import optimal_power_flow, power_grid
from ecco_jax.problems._topology import leaders
from tests.problems import test_optimal
from tests.problems.feeder import NEXT_LINE, TEXT, tables
from tests.problems.test_grid import pypower_flow, solve

slow = pytest.mark.slow
TO_BUS_14, TRANSFORMERS = [16, 19], [7, 8, 9]  # rows of IEEE-14's branches


def voltages(grid):
    return np.asarray(grid.voltages(solve(grid)))


def joined(case, rows):
    """The case with the two buses of each of these branches made one; and where each bus went."""
    case, to = copy.deepcopy(case), np.arange(len(case["bus"]) + 1)
    bus, gen, branch = case["bus"], case["gen"], case["branch"]
    for row in rows:
        kept, lost = sorted(to[branch[row, :2].astype(int)])
        bus[kept - 1, 5] += 100 * branch[row, 4]
        if kept != lost:
            bus[kept - 1, 2:6] += bus[lost - 1, 2:6]
            bus[kept - 1, 1], bus[lost - 1, 1] = bus[[kept - 1, lost - 1], 1].max(), 4
            to[to == lost] = kept
    branch[:, :2], gen[:, 0] = to[branch[:, :2].astype(int)], to[gen[:, 0].astype(int)]
    case["branch"] = np.delete(branch, rows, axis=0)
    return case, np.unique(to[1:], return_inverse=True)[1]


def test_traced_leaders_are_scipys():
    rng = np.random.default_rng(0)
    ends, closed = rng.integers(200, size=(260, 2)), rng.random((30, 260)) < rng.random((30, 1))
    traced = jax.jit(jax.vmap(lambda on: leaders(ends, on, 200)))(closed)
    np.testing.assert_array_equal(traced, [leaders(ends, on, 200) for on in closed])


def test_a_load_that_is_cut_off_is_unserved_and_the_rest_is_solved():
    grid, without = power_grid("case14", 2.0, outages=TO_BUS_14), api.case14()
    without["bus"][13, 1] = 4
    x = solve(grid)
    np.testing.assert_allclose(grid.voltages(x), [*pypower_flow(without, 2.0), 0], atol=1e-8)
    assert grid.unserved() == {14: pytest.approx(29.8 + 10j)}
    assert [island[:2] for island in grid.islands()] == [(tuple(range(1, 14)), 1), ((14,), None)]
    assert grid.worst_buses(x, count=1) == [(14, pytest.approx(abs(0.298 + 0.1j)))]
    assert jax.jit(grid.objective)(x) == pytest.approx(abs(0.298 + 0.1j) ** 2 / 2)
    assert not jax.jit(grid.feasible)(x)


def test_an_island_with_generators_takes_the_first_for_its_reference():
    case = api.case14()
    case["branch"][TRANSFORMERS, 10] = 0
    grid = power_grid(case)
    case["bus"][5, 1] = 3
    np.testing.assert_allclose(voltages(grid), pypower_flow(case), atol=1e-8)
    assert [island.reference for island in grid.islands()] == [1, 6]
    assert grid.splits() and not grid.unserved()


def test_traced_outages_make_the_islands_of_a_rebuilt_grid():
    case = api.case14()
    case["branch"][[0, 6], 2:4] = 0
    grid, outages = power_grid(case), [TO_BUS_14, TRANSFORMERS, [0], [0, 1, 6]]
    x = grid.flat_start() + 0.05 * np.random.default_rng(0).normal(size=grid.flat_start().shape)
    masks = np.array([~np.isin(np.arange(20), rows) for rows in outages])
    both = lambda grid, *on: (grid.residual(x, 1.2, *on), grid.violations(x, 1.2, *on))
    residuals, violations = jax.jit(jax.vmap(lambda on: both(grid, on)))(masks)
    for k, rows in enumerate(outages):
        want = jax.jit(lambda rows=rows: both(power_grid(case, outages=rows)))()
        np.testing.assert_allclose(np.r_[residuals[k], violations[k]], np.hstack(want), atol=1e-12)


@slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_default_solves_every_outage_of_a_feeder(dtype):
    grid = power_grid(tables())
    masks, x0 = grid.single_outages(), grid.flat_start(dtype)
    sol = jax.jit(jax.vmap(lambda on: ecco.minimize(grid.objective, x0, (1.0, on))))(masks)
    assert sol.success.all()
    np.testing.assert_allclose(sol.fun, [0, 0, abs(0.12 - 0.025j) ** 2 / 2], atol=1e-8)
    assert [list(grid.unserved(in_service=on)) for on in masks] == [[], [], [40]]
    assert abs(grid.voltages(sol.x[2])[3]) < 1e-5


def test_a_small_current_at_a_huge_voltage_is_not_feasible():
    case = tables()
    case["branch"][2, 2:4] = 0, 1e20
    grid = power_grid(case)
    x = solve(power_grid(tables(), outages=[2]))
    x[3] = 1e9
    assert jax.jit(grid.violations)(x).max() < 1e-6 and not jax.jit(grid.feasible)(x)


@pytest.mark.parametrize("shifts", [[150] * 3, pytest.param([-210, 150, 150], marks=slow)])
def test_shifts_that_only_turn_angles_leave_the_magnitudes(shifts):
    case = api.case14()
    case["branch"][TRANSFORMERS, 9] = shifts
    turn = np.exp(-1j * np.deg2rad(150) * (np.arange(14) >= 5))
    grid, plain = power_grid(case), power_grid("case14")
    starts = [np.asarray(each.voltages(each.flat_start())) for each in (grid, plain)]
    np.testing.assert_allclose(starts[0], turn * starts[1])
    np.testing.assert_allclose(voltages(grid), turn * pypower_flow(api.case14()), atol=1e-8)


def test_a_shifter_that_lines_bypass_does_not_turn_the_start():
    case = api.case14()
    case["branch"][0, 9] = 10
    np.testing.assert_array_equal(power_grid(case).flat_start(), power_grid("case14").flat_start())


@pytest.mark.parametrize(
    ("rows", "reactance"),
    [
        ([6], 1e-9),
        ([0, 1, 4], 0),  # a loop, through the reference bus and a PV bus
        pytest.param([2, 10], 0, marks=slow),
    ],
)
def test_couplers_join_their_buses(rows, reactance):
    case = api.case14()
    case["branch"][rows, 2:4], case["gen"][:3, 5] = (0, reactance), 1.04
    merged, to = joined(case, rows)
    np.testing.assert_allclose(voltages(power_grid(case)), pypower_flow(merged)[to], atol=1e-8)


def test_a_coupler_with_a_tap_is_an_ideal_transformer():
    case = api.case14()
    case["branch"][7, [3, 9]] = 1e-4, 3
    nearly = pypower_flow(case)
    case["branch"][7, 3] = 0
    np.testing.assert_allclose(voltages(power_grid(case)), nearly, atol=2e-4)


@slow
@pytest.mark.parametrize("change", ["coupler", "shift"])
def test_an_optimal_flow_takes_couplers_and_shifts(change):
    case = api.case14()
    case["gen"], case["branch"][:, 5] = case["gen"].astype(float), 900
    same = copy.deepcopy(case)
    if change == "shift":
        case["branch"][TRANSFORMERS, 9] = 150
    else:
        case["branch"][[0, 1, 4], 2:4] = 0
        same = joined(case, [0, 1, 4])[0]
    sol = test_optimal.solve(optimal_power_flow(case))
    assert sol.success and sol.fun == pytest.approx(test_optimal.pypower_optimum(same)["f"], 1e-7)


@slow
def test_an_optimal_flow_with_a_load_that_is_cut_off_is_infeasible():
    problem = optimal_power_flow("case14", outages=TO_BUS_14)
    sol = test_optimal.solve(problem)
    assert sol.status == ecco.Status.INFEASIBLE
    short = -problem.equalities(sol.x)["real_balance"]
    np.testing.assert_allclose(short, 0.149 * (problem.bus_numbers == 14), atol=1e-5)


def test_a_negative_status_is_in_service():
    case = api.case9()
    case["branch"][2, 10] = -1
    assert power_grid(case).in_service.all()


def test_the_limits_exceeded_are_those_of_pypowers_flow():
    case = api.case14()
    del case["gencost"]
    case["gen"] = case["gen"].astype(float)[[0, 1, 2, 3, 4, 1]]  # two units on bus 2
    case["gen"][[1, 5], 3], case["gen"][0, 8], case["branch"][2, [5, 12]] = 10, 150, (50, 5)
    with warnings.catch_warnings(action="ignore"):
        flow, _ = api.runpf(copy.deepcopy(case), api.ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-11))
    bus, gen, branch = flow["bus"], flow["gen"], flow["branch"]
    expected = {
        ("RATE_A", 2, (2, 3), 50): np.hypot(*branch[2, 13:15]) - 50,
        ("ANGMAX", 2, (2, 3), 5): bus[1, 8] - bus[2, 8] - 5,
        ("PMAX", 0, (1,), 150): gen[0, 1] - 150,
        ("QMIN", 0, (1,), 0): -gen[0, 2],
        **{("QMAX", k, (2,), 10): gen[[1, 5], 2].sum() - 20 for k in (1, 5)},
        **{("VMAX", k, (k + 1,), 1.06): bus[k, 7] - 1.06 for k in (5, 6, 7)},
    }
    grid = power_grid(case)
    found = {limit[:4]: limit.excess for limit in grid.exceeded_limits(solve(grid))}
    assert found == pytest.approx(expected)


def test_the_command_names_what_is_unserved_and_what_is_past_its_limit(tmp_path, capsys):
    changes = "mpc.branch(3, BR_STATUS) = 0; mpc.gen(2, QMIN) = -0.01;"
    (tmp_path / "feeder.m").write_text(TEXT + changes, "utf-8")
    assert main(["--problem", str(tmp_path / "feeder.m"), "--method", "implicit"]) == 1
    out = capsys.readouterr().out
    assert "feasible" not in out and "the rest is balanced" in out
    assert "unserved 1.2 MW and -0.25 MVAr, cut off at bus 40 (1.2 MW)" in out
    assert "not enforced" in out and "QMIN at bus 20 (-0.01 MVAr, by" in out


def test_each_table_that_could_change_the_flow_gets_a_warning(tmp_path):
    names = "busdc convdc branchdc dcbus dcconv dcbranch bus3p line3p switch statcom".split()  # noqa: SIM905
    harmless = (
        "mpc.dclinecost = [2 0 0 1 5]; mpc.bus_name = {'a'}; mpc.zone = [1; 2]; mpc.xfmr3p = [];"
    )
    lines = [f"mpc.{name} = [1 2 3 4];" for name in names] + ["mpc.storage = {1 'a'};", harmless]
    (path := tmp_path / "feeder.m").write_text(TEXT + "\n".join(lines), "utf-8")
    with pytest.warns(UserWarning) as caught:
        power_grid(path)
    for k, (name, warning) in enumerate(zip([*names, "storage"], caught, strict=True)):
        assert f"line {NEXT_LINE + k}: " in str(warning.message)
        assert f"table {name}" in str(warning.message)
    with pytest.warns(UserWarning, match=r"^DC lines \(1 here\)"):
        power_grid(tables() | {"dcline": [[10, 40, 1, 5, 5]], "success": 1, "order": {"bus": []}})
