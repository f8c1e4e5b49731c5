"""What the pictures hold, read back from Matplotlib's own objects."""

import dataclasses
import io
import subprocess
import sys

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.contour import ContourSet
from numpy.testing import assert_allclose

import ecco_jax as ecco
from ecco_jax import plot
from tests.problems import feeder

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def render_and_close():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).savefig(io.BytesIO(), format="raw", dpi=20)
    pyplot.close("all")


def bowl(x, offset=0.0):
    return jnp.sum(x**2) / 2 + offset


def halving(x0, fun=bowl, args=(0.0,), gtol=0.6, **settings):
    """A solve that halves x at each step: four times, from (8, 4)."""
    settings = {"history": 8, "record_x": True} | settings
    method = ecco.methods.gradient_descent(0.5)
    return ecco.minimize(fun, x0, args, method=method, gtol=gtol, **settings)


START = np.array([8.0, 4.0])
HALVES = 0.5 ** np.arange(5)


def test_convergence_draws_the_used_rows_of_each_solve():
    ax = plot.convergence({"far": halving(START), "near": halving(START / 4)})
    assert_allclose(ax.lines[0].get_xydata().T, [np.arange(5), 8 * HALVES])
    assert_allclose(ax.lines[1].get_ydata(), [2, 1, 0.5])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["far", "near"]
    assert ax.get_yscale() == "log"


def test_a_negative_f_gets_a_linear_axis():
    ax = plot.convergence([halving(START, args=(-1.0,))], x="evaluations", y="fun")
    assert_allclose(ax.lines[0].get_xydata().T, [np.arange(1, 6), 40 * HALVES**2 - 1])
    assert ax.get_yscale() == "linear"


def test_a_full_ring_shows_the_latest_steps():
    ax = plot.convergence(halving(START, gtol=8 / 2**10))
    assert_allclose(ax.lines[0].get_xdata(), np.arange(3, 11))


def test_trajectories_lie_on_true_contours():
    given = pyplot.subplots()[1]
    assert plot.trajectories(bowl, halving(START), (-3.0,), ax=given) is given
    assert_allclose(given.lines[0].get_xydata(), np.outer(HALVES, START))
    (contours,) = (item for item in given.collections if isinstance(item, ContourSet))
    for level, path in zip(contours.levels, contours.get_paths(), strict=True):
        assert_allclose((path.vertices**2).sum(axis=1) / 2 - 3, level, atol=1e-3)


@pytest.mark.parametrize(
    ("x0", "names"),
    [({"a": 8.0, "b": np.array([4.0])}, ("x['a']", "x['b'][0]")), (8 + 4j, ("Re x", "Im x"))],
)
def test_any_two_numbers_make_a_plane(x0, names):
    def fun(x):
        return sum(jnp.sum(leaf.real**2 + leaf.imag**2) for leaf in jax.tree.leaves(x)) / 2, 1.0

    sol = halving(x0, fun, (), has_aux=True)
    ax = plot.trajectories(fun, sol, has_aux=True, bounds=((0, 9), (-1, 5)))
    assert_allclose(ax.lines[0].get_xydata(), np.outer(HALVES, START))
    assert (ax.get_xlabel(), ax.get_ylabel()) == names
    assert ax.get_ylim() == (-1, 5)


def test_a_batch_shares_one_colour_and_one_label():
    batch = jax.vmap(halving)(np.stack([START, START / 4]))
    ax = plot.trajectories(bowl, {"starts": batch})
    assert [len(line.get_xdata()) for line in ax.lines] == [5, 3]
    assert ax.lines[0].get_color() == ax.lines[1].get_color()
    assert len(ax.get_legend().get_texts()) == 1
    with pytest.raises(ValueError, match="not a batch of 2"):
        plot.time_steps(batch)


def test_time_steps_shows_the_error_if_there_is_one():
    sol = halving(START)
    step, error = plot.time_steps(sol).lines
    assert_allclose(step.get_ydata()[1:], 0.5)
    assert_allclose(error.get_ydata()[1:], HALVES[:4])  # ½ Δt max|g - g⁺|
    blind = dataclasses.replace(sol, history=sol.history._replace(error=np.full(8, np.nan)))
    assert [line.get_label() for line in plot.time_steps(blind).lines] == ["Δt"]


def test_a_solve_of_no_steps_can_be_drawn():
    sol = halving(np.zeros(2))
    assert plot.convergence(sol).get_yscale() == "linear"
    assert not plot.time_steps(sol).lines
    assert plot.trajectories(bowl, sol).get_xlim() == (-0.15, 0.15)


def test_errors_say_what_to_change():
    sol = halving(START)

    def with_x(x):
        return dataclasses.replace(sol, history=sol.history._replace(x=x))

    for call, words in [
        (lambda: plot.convergence({"a": dataclasses.replace(sol, history=None)}), "'a'.*history=N"),
        (lambda: plot.time_steps(dataclasses.replace(sol, history=None)), "history=N"),
        (lambda: plot.trajectories(bowl, with_x(None)), "record_x=True"),
        (lambda: plot.trajectories(bowl, with_x(np.zeros((8, 3)))), "2 real numbers, not 3"),
        (lambda: plot.trajectories(bowl, with_x(np.full((8, 2), np.nan))), "finite point"),
        (lambda: plot.trajectories(bowl, sol, bounds=(0, 1, 0, 1)), "bounds must be"),
        (lambda: plot.convergence(sol, y="f"), "'grad_norm', 'fun'"),
        (lambda: plot.convergence({}), "empty"),
        (lambda: plot.convergence(sol.history), "not be a Record"),
        (lambda: jax.jit(plot.convergence)(sol), "inside jit"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            call()
    assert not pyplot.get_fignums()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_voltages_are_drawn_in_the_cases_order():
    grid = ecco.problems.power_grid(feeder.tables())
    ax = plot.voltages(grid, grid.stored_start())
    assert_allclose(ax.lines[1].get_ydata(), [1.02, 0.99, 1.01, 0.97])
    assert [ax.xaxis.get_major_formatter()(k) for k in (-1, 1, 2, 4)] == ["", "30", "20", ""]
    assert legend(ax) == ["Lowest: bus 40 (0.9700)", "Highest: bus 10 (1.0200)"]


def test_violations_name_the_buses_that_fall_short():
    case = feeder.tables()
    case["bus"][:, 2:6] = 0
    case["bus"][[1, 3], 2:4] = [3, 4], [8, 6]  # 0.5 and 1 per unit
    case["gen"][:, 1], case["gen"][:, 5] = 0, 1
    grid = ecco.problems.power_grid(case)
    ax = plot.violations(grid, grid.flat_start())
    tops = [segment[1, 1] for segment in ax.collections[0].get_segments()]
    assert_allclose(tops, [0, 0.5, 0, 1], atol=1e-12)
    assert legend(ax) == ["Bus 40 (1)", "Bus 30 (0.5)"]
    unloaded = plot.violations(grid, grid.flat_start(), load_scale=0.0)
    assert unloaded.get_legend() is None and "Feasible" in unloaded.texts[0].get_text()


def test_errors_about_a_grid_say_what_to_change():
    grid = ecco.problems.power_grid(feeder.tables())
    for call, words in [
        (lambda: plot.voltages("case9", grid.flat_start()), "from power_grid"),
        (lambda: plot.violations(grid, halving(START)), "Pass sol.x"),
        (lambda: plot.voltages(grid, np.full(11, np.nan)), "bus 10 is not finite"),
        (lambda: jax.jit(lambda x: plot.voltages(grid, x))(grid.flat_start()), "inside jit"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            call()
    assert not pyplot.get_fignums()


def test_matplotlib_is_needed_only_to_draw(monkeypatch):
    code = "import sys, ecco_jax.plot; assert 'matplotlib' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"ecco-jax\[plot\]"):
        plot.convergence(halving(START))
