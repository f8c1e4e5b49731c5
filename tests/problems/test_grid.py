import copy
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pypower import api
from scipy.optimize import least_squares
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ecco_jax.problems import power_grid


def pypower_flow(case, scale=1.0):
    """PYPOWER's voltages at the buses in service, or None if it diverges."""
    case = copy.deepcopy(case)
    case["gen"] = case["gen"].astype(float)
    case["bus"][:, 2:4] *= scale
    case["gen"][:, 1:3] *= scale
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result, success = api.runpf(case, api.ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-11))
    bus = result["bus"][result["bus"][:, 1] != 4]
    return bus[:, 7] * np.exp(1j * np.deg2rad(bus[:, 8])) if success else None


def solve(grid, **options):
    residual, jacobian = jax.jit(grid.residual), jax.jit(jax.jacfwd(grid.residual))
    return least_squares(residual, grid.flat_start(), jacobian, gtol=1e-13, **options).x


def awkward_case():
    """IEEE-14 with one of every irregularity."""
    case = api.case14()
    del case["gencost"]
    bus, gen, branch = case["bus"], case["gen"].astype(float), case["branch"]
    extra = gen[[1, 1, 1, 1]]
    extra[:, [0, 1, 2, 7]] = [[2, 15, 3, 1], [9, 12, 7, 1], [3, 500, 0, 0], [12, 40, 0, 1]]
    gen = np.vstack([gen, extra])  # a second unit, one on a PQ bus, one off, one on a dead bus
    gen[4, 7] = 0  # PV bus 8 loses its only generator
    bus[11, 1] = 4  # bus 12 is out of service, with its branches still marked as in
    bus[5, [1, 8]] = 3, 8.0  # a second reference bus
    bus[0, 8] = 20.0
    bus[3, 4:6] = 4.0, -6.0  # a lossy shunt
    branch[7, 9] = 5.0  # a phase shifter with a tap
    branch[2, 9] = -3.0  # and one without
    branch[4, 10] = 0
    branch = np.vstack([branch, branch[0]])  # a parallel line
    numbers = np.array([0, 70, 3, 41, 500, 12, 9, 1000, 33, 2, 64, 18, 7, 250, 99])
    for table, columns in (bus, [0]), (gen, [0]), (branch, [0, 1]):
        table[:, columns] = numbers[table[:, columns].astype(int)]
    return case | {"bus": bus[::-1].copy(), "gen": gen, "branch": branch}


def case_without_its_slack():
    case = api.case14()
    case["gen"][0, 7] = 0
    return case


@pytest.mark.parametrize(
    ("make", "scale"),
    [
        (api.case24_ieee_rts, 1.0),
        (api.case118, 1.5),
        (awkward_case, 1.2),
        (case_without_its_slack, 1.0),
    ],
)
def test_voltages_match_pypower(make, scale):
    case = make()
    grid = power_grid(case, scale)
    np.testing.assert_equal(case, make())
    np.testing.assert_array_equal(grid.bus_numbers, case["bus"][case["bus"][:, 1] != 4, 0])
    x = solve(grid)
    assert jax.jit(grid.objective)(x) < 1e-18
    np.testing.assert_allclose(jax.jit(grid.voltages)(x), pypower_flow(case, scale), atol=1e-8)


def test_case300_balances_at_pypowers_voltages():
    case = api.case300()
    grid, voltage = power_grid(case), pypower_flow(case)
    x, pq = np.array(grid.flat_start()), case["bus"][:, 1] == 1
    order = np.argsort(-case["bus"][:, 1], kind="stable")  # reference, PV, PQ
    x[:600] = np.concatenate([voltage[order].real, voltage[order].imag])
    assert np.asarray(jax.jit(grid.violations)(x))[pq].max() < 1e-9


def test_flat_start_takes_the_slack_angle():
    grid = power_grid("case118")
    assert grid.flat_start().shape == (291,)
    np.testing.assert_allclose(np.angle(jax.jit(grid.voltages)(grid.flat_start()), deg=True), 30)


def test_stored_start_at_pypowers_voltages_is_a_solution():
    case = awkward_case()
    voltage, bus = pypower_flow(case, 1.2), case["bus"]
    bus[bus[:, 1] != 4, 7:9] = np.transpose([np.abs(voltage), np.angle(voltage, deg=True)])
    bus[np.isin(bus[:, 0], [70, 41, 7]), 7] = np.nan  # held by a generator, or out of service
    grid = power_grid(case, 1.2)
    assert np.abs(jax.jit(grid.residual)(grid.stored_start())).max() < 1e-9
    assert grid.stored_start(jnp.float32).dtype == jnp.float32


@pytest.mark.parametrize("junk", [0, np.nan, np.inf])
def test_only_a_stored_start_minds_a_junk_voltage(junk):
    case = api.case9()
    case["bus"][4, 7] = junk
    grid = power_grid(case)
    np.testing.assert_array_equal(grid.flat_start(), power_grid("case9").flat_start())
    with pytest.raises(ValueError, match="VM at bus 5"):
        grid.stored_start()


def test_violations_name_the_buses_that_changed():
    case = awkward_case()
    x, row = solve(power_grid(case)), {n: k for k, n in enumerate(case["bus"][:, 0])}
    case["bus"][row[99], 2:4] += 30, 40  # 0.5 per unit, at a PQ bus
    case["gen"][2, 5] = 1.1  # from 1.01, at PV bus 41
    case["bus"][row[70], 8] += 1  # degree, at a reference bus held at 1.06
    grid = power_grid(case)
    voltage = dict(zip(grid.bus_numbers, np.asarray(jax.jit(grid.voltages)(x)), strict=True))
    numbers, sizes = zip(*grid.worst_buses(x, count=4), strict=True)
    assert numbers[:3] == (99, 41, 70)
    expected = [0.5 / abs(voltage[99]), 1.1**2 - 1.01**2, 2 * 1.06 * np.sin(np.deg2rad(0.5)), 0]
    np.testing.assert_allclose(sizes, expected, atol=1e-9)


def test_batched_outages_match_rebuilt_grids():
    case = awkward_case()
    grid = power_grid(case)
    x = grid.flat_start() + 0.05 * np.random.default_rng(0).normal(size=grid.flat_start().shape)
    batch = jax.jit(jax.vmap(lambda on: grid.residual(x, 1.3, on)))(grid.single_outages())
    for row in (0, 4, 7, 11, 20):  # parallel, already out, shifter, on the dead bus, last
        tripped = copy.deepcopy(case)
        tripped["branch"][row, 10] = 0
        for other in power_grid(tripped, 1.3), power_grid(case, 1.3, outages=[row]):
            np.testing.assert_allclose(batch[row], other.residual(x), atol=1e-12)


def test_splits_matches_scipy():
    grid, ends = power_grid("case118"), api.case118()["branch"][:, :2].astype(int) - 1
    expected = [
        connected_components(coo_array((np.ones(185), ends[on].T), shape=(118, 118)))[0] > 1
        for on in grid.single_outages()
    ]
    assert any(expected)
    np.testing.assert_array_equal(grid.splits(grid.single_outages()), expected)
    assert not grid.splits()
    assert power_grid("case118", outages=[(10, 9)]).splits()


def test_derivatives_match_finite_differences():
    grid, rng = power_grid(awkward_case()), np.random.default_rng(1)
    point = (np.asarray(grid.flat_start()), np.array(1.1), grid.in_service.astype(float))
    fun = jax.jit(grid.objective)
    grads = jax.jit(jax.grad(grid.objective, argnums=(0, 1, 2)))(*point)
    for k, grad in enumerate(grads):
        step = 1e-6 * rng.normal(size=grad.shape)
        up, down = (fun(*point[:k], point[k] + s, *point[k + 1 :]) for s in (step, -step))
        np.testing.assert_allclose(np.vdot(grad, step), (up - down) / 2, rtol=1e-6)


def test_float32_stays_float32():
    grid = power_grid("case14")
    x = grid.flat_start(jnp.float32)
    evaluate = jax.jit(jax.value_and_grad(grid.objective))
    value, grad = evaluate(x, np.float64(1.5), grid.in_service)
    assert value.dtype == grad.dtype == jnp.float32
    assert jax.eval_shape(grid.voltages, x).dtype == jnp.complex64
    np.testing.assert_allclose(value, jax.jit(grid.objective)(grid.flat_start(), 1.5), rtol=1e-4)


def test_one_bus_without_branches():
    case = api.case14()
    grid = power_grid(case | {"bus": case["bus"][:1], "gen": case["gen"][:1], "branch": []})
    np.testing.assert_allclose(grid.voltages(solve(grid)), [1.06])
    assert not grid.splits()


def test_only_names_need_pypower():
    script = """
import sys
sys.modules["pypower"] = None
from ecco_jax.problems import power_grid
bus, gen = [[5, 3, 0, 0, 0, 0, 1, 1, 0]], [[5, 0, 0, 0, 0, 1, 100, 1]]
print(power_grid({"baseMVA": 100, "bus": bus, "gen": gen, "branch": []}))
power_grid("case9")
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "4 variables" in run.stdout
    assert "pip install pypower" in run.stderr


@pytest.mark.parametrize(
    ("table", "index", "value", "message"),
    [
        ("bus", (1, 0), 1, "Bus 1 appears more than once"),
        ("bus", (1, 0), 2.5, "2.5 is not an integer"),
        ("bus", (2, 1), 7, "Bus 3 has type 7"),
        ("bus", (4, 2), np.nan, "PD is nan in row 4"),
        ("gen", (1, 0), 77, r"Row 1 of case\['gen'\] names bus 77"),
        ("gen", (slice(None), 7), 0, "no reference or PV bus"),
        ("gen", (1, 5), 0, "VG at bus 2"),
        ("branch", (3, 1), 77, r"Row 3 of case\['branch'\] names bus 77"),
    ],
)
def test_bad_entry_is_named(table, index, value, message):
    case = api.case14()
    case[table][index] = value
    with pytest.raises(ValueError, match=message):
        power_grid(case)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: power_grid("case119"), "It has case118"),
        (lambda: power_grid(118), "case dict or a name"),
        (lambda: power_grid({"baseMVA": 1, "bus": []}), "no 'gen' and no 'branch'"),
        (lambda: power_grid(api.case9() | {"baseMVA": 0}), "baseMVA"),
        (lambda: power_grid(api.case9() | {"gen": [[1, 2]]}), "at least 8 columns"),
        (lambda: power_grid(api.case9() | {"gen": [[1], [1, 2]]}), "not an array of numbers"),
        (lambda: power_grid("case9", np.inf), "finite number"),
        (lambda: jax.jit(lambda s: power_grid("case9", s))(1.0), "traced load_scale"),
        (lambda: power_grid("case9", outages=3), "must be a list"),
        (lambda: power_grid("case9", outages=[1.5]), "row of .* or a pair"),
        (lambda: power_grid("case9", outages=[9]), "0 to 8"),
        (lambda: power_grid("case9", outages=[(1, 2)]), "No branch joins"),
        (lambda: power_grid("case118", outages=[(42, 49)]), "by its row"),
        (lambda: power_grid("case9").objective(np.ones(3)), "22 real floats"),
        (lambda: power_grid("case9").objective(np.ones(22), np.ones(2)), "must be a scalar"),
        (lambda: power_grid("case9").objective(np.ones(22), 1, np.ones(8)), "each of the 9 rows"),
    ],
)
def test_bad_argument_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
