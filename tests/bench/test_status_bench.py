"""The judge of bench.status, against closed forms."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from bench.problems.fits import FITS
from bench.problems.program import NO_BOUNDS, Program
from bench.problems.unseen_status import UNSEEN
from bench.problems.wide import WIDE
from bench.status import __main__ as command
from bench.status import catalogue, instance, judge, noise, report, runner, solvers


def judge_of(fun, precision="float64", **more):
    judged = judge.Judge(Program(fun, None, **more), fun, precision)
    return lambda x, data=(): judged(np.asarray(x, precision), np.ones(len(x), precision), data)


@pytest.mark.parametrize("amplitude", [1e-15, 1.0, 1e15])
def test_the_gain_is_the_height_above_the_minimum_at_any_scale(amplitude):
    units = np.array([1e-6, 1e6])
    bowl = judge_of(lambda x, a: a * (1 + jnp.sum((x / units - 1) ** 2)))
    above, bottom = (bowl(units * [1, k], amplitude) for k in (1.001, 1))
    assert above["gain"] == pytest.approx(1e-6 * amplitude, rel=1e-6, abs=0)
    assert judge.false_success({**above, "success": True})
    assert judge.false_failure({**bottom, "success": False})


def test_the_polish_finds_a_slope_that_the_hessian_rounds_away():
    k = np.arange(30.0)
    t, y = 1.7e9 + k, 20 + k / 10
    verdict = judge_of(FITS["line_abscissa"].fun)([y.mean() / t.mean(), 0], (t, y))
    assert verdict["gain"] == pytest.approx(y.var(), rel=1e-6)


@pytest.mark.parametrize("name", ["conditioned_8", "dummies", "normal"])
def test_the_polish_agrees_with_the_closed_forms(name):
    closed = FITS[name]
    programs = closed, dataclasses.replace(closed, minimiser=None)
    judges = [judge.Judge(program, closed.fun, "float64") for program in programs]
    for seed in range(3):
        x0, data = catalogue.draw(f"fits/{name}", seed, "float64")
        exact, polished = (each(x0, x0, data)["gain"] for each in judges)
        assert polished == pytest.approx(exact, rel=1e-6, abs=0)


def test_the_polish_leaves_a_maximum_but_not_a_local_minimum():
    wells = judge_of(lambda x, tilt: (x @ x - 1) ** 2 + tilt * x[0])
    assert wells([0.0], 0.0)["gain"] == pytest.approx(1)
    assert judge.at_answer(wells([np.roots([4, 0, -4, 0.5]).max()], 0.5))


def test_a_parameter_that_runs_off_is_at_the_answer_once_f_has_settled():
    tail = judge_of(lambda x, _: 1 + jnp.exp(x[0]), "float32")
    assert tail([-5])["gain"] == pytest.approx(np.exp(-5))
    assert not judge.at_answer(tail([-5]))
    assert judge.at_answer(tail([-20]))


def test_success_is_false_where_f_is_not_finite_or_not_bounded():
    slope = judge_of(lambda x, _: -x[0])
    collapsed = judge_of(lambda x, _: x @ x, bounded=lambda x: False)
    for verdict in (slope([1.0]), slope([np.nan]), collapsed([0.0])):
        assert judge.false_success({**verdict, "success": True})


def test_the_noise_of_a_cancelling_sum_is_measured():
    def value(x):
        return (1e6 + np.sin(x[0])) - 1e6

    uniform = np.spacing(1e6) / np.sqrt(12)
    assert uniform / 2 < noise.by_differences(value, np.array([0.7])) < 2 * uniform


def test_the_rise_from_one_rounding_ignores_the_slope():
    rise = noise.rounding(lambda x: (x[0] - 1000) ** 2, np.array([1001.0]), np.dtype("float32"))
    assert rise == pytest.approx(float(np.spacing(np.float32(1001))) ** 2)


def test_float32_is_judged_on_the_constants_as_it_has_them():
    centre = np.array([0.1])
    verdict = judge_of(lambda x, _: jnp.sum((x - centre.astype(x.dtype)) ** 2), "float32")([0.1])
    assert verdict["f"] == 0


def test_a_solve_can_be_replayed_in_its_own_precision_only():
    replay = functools.partial(instance, "fits/peak_centre", 3, "float32")
    with jax.enable_x64(False):
        (fun, x0, data), (_, again, _) = replay(), replay()
        assert fun(x0, data).dtype == np.float32
    np.testing.assert_array_equal(x0, again)
    with pytest.raises(ValueError, match="jax_enable_x64"):
        replay()


def test_the_seed_ranges_never_meet():
    tuning, held_out = (catalogue.seeds("fits/units", kind, 1e9) for kind in catalogue.SEEDS)
    assert tuning[-1] < held_out[0]


def test_idle_work_is_counted_from_the_first_settled_step():
    assert runner.idle_share(np.array([1, 10, 30]), np.array([5, 1e-9, 0]), 1e-8, 40) == 0.75


def test_lost_solves_are_shown_and_never_at_the_answer():
    labels = {"program": "fits/units", "solver": "auto", "precision": "float32"}
    denied = {**labels, "success": False, "bounded": True, "gain": 0.0, "noise": 1.0}
    records = [denied, {**labels, "lost": "time cap"}]
    row = report.rates(records, ["family"]).splitlines()[-1]
    cells = [cell.strip() for cell in row.split("|")[1:8]]
    assert cells == ["fits", "2", "1", "0 (0.0%)", "0 (0.0%)", "1 (100.0%)", "1 (50.0%)"]
    assert "1 of auto, float32, fits/units (time cap)" in report.losses(records)


@pytest.mark.parametrize(
    ("f", "gain", "bounded", "matters"),
    [
        (-100.0, 0.2, True, True),
        (-100.0, 0.05, True, False),
        (1e-6, 1e-6, True, False),
        (0.0, 0.0, False, True),
    ],
)
def test_a_false_success_matters_if_it_shows_in_three_digits(f, gain, bounded, matters):
    record = {"success": True, "f": f, "gain": gain, "noise": 1e-12, "bounded": bounded}
    assert judge.false_success(record)
    assert judge.matters(record) == matters
    assert not judge.matters({**record, "success": False})


def test_the_polish_leaves_the_wrong_bounds_and_stops_on_the_right_ones():
    rng = np.random.default_rng(0)
    design, truth = rng.normal(size=(12, 6)), np.array([-2, 0.5, 3, 2, 0.3, -1])
    y, inf = design @ truth, np.inf
    bounds = np.array([0, 0, -inf, -1, -1, -inf]), np.array([inf, inf, 1, 1, 1, inf])
    best = scipy.optimize.lsq_linear(design, y, bounds, "bvls")
    fit = judge_of(FITS["units"].fun, bounds=bounds)
    verdict = fit([1, 0, 0, -1, 1, 0], (design, y))
    assert verdict["f"] - verdict["gain"] == pytest.approx(2 * best.cost, rel=1e-9)
    assert judge.at_answer(fit(np.clip(best.x, *bounds), (design, y)))
    assert judge.false_success({**fit(truth, (design, y)), "success": True})


def test_the_probes_of_noise_stay_within_the_bounds():
    x, bounds, single = np.array([1.0, 1.5, 2.0]), (1.0, 2.0), np.dtype("float32")

    def value(point):
        assert ((point >= 1) & (point <= 2)).all()
        return (1e6 + np.sum((point - 1.5) ** 2 + point)) - 1e6

    assert noise.by_differences(value, x, bounds) > 0
    assert noise.against(value, value, x, single, bounds) == 0
    assert noise.rounding(value, x, single, bounds) < 1e-9


@pytest.mark.parametrize(
    "name", ["collinear_17", "soft_20", "factors_14", "dependent_20", "gaussians_40", "boxed_60"]
)
def test_the_polish_agrees_with_the_minimisers_of_the_wide_family(name):
    closed = WIDE[name]
    x0, data = catalogue.draw(f"wide/{name}", 0, "float32")
    x0, data = jax.tree.map(lambda leaf: leaf.astype(float), (x0, data))
    polished = judge.Judge(dataclasses.replace(closed, minimiser=None), closed.fun, "float64")
    best = polished(closed.minimiser(x0, data), x0, data)
    assert judge.at_answer(best)
    assert best["f"] < polished(x0, x0, data)["f"]


def test_the_minimisers_of_the_unseen_family_are_stationary_within_their_bounds():
    for name, program in UNSEEN.items():
        if program.minimiser:
            x0, data = catalogue.draw(f"unseen/{name}", 0, "float64")
            x, gradient = program.minimiser(x0, data), jax.jit(jax.grad(program.fun))
            lower, upper = program.bounds or NO_BOUNDS
            slope = np.asarray(gradient(x, data))
            held = np.where(slope > 0, x == lower, x == upper)
            np.testing.assert_array_equal(np.clip(x, lower, upper), x)
            assert np.abs(slope[~held]).max() < 1e-9 * np.abs(gradient(x0, data)).max()


@pytest.mark.parametrize("family", ["wide", "models", "unseen"])
def test_programs_keep_their_precision_and_start_within_their_bounds(family):
    for name in catalogue.names(family):
        with jax.enable_x64(False):
            fun, x0, data = instance(name, 0, "float32")
            value = jax.eval_shape(fun, x0, data)
        assert (value.shape, value.dtype) == ((), np.float32)
        if bounds := catalogue.bounds(name):
            np.testing.assert_array_equal(np.clip(np.asarray(x0), *bounds), x0)


def test_only_solvers_that_take_bounds_get_them():
    name = "wide/gaussians_40"
    takers = [s for s in ("auto", *solvers.PEERS) if solvers.applies(s, catalogue.bounds(name))]
    assert takers == ["auto", "scipy_lbfgsb"]
    _, x0, data = instance(name, 0, "float64")
    answer = solvers.prepare("scipy_lbfgsb", catalogue.load(name, "float64"))(x0, data)
    assert answer["x"].min() == 0


def test_the_unseen_family_runs_only_when_it_is_named(monkeypatch, tmp_path):
    runs = []
    monkeypatch.setattr(catalogue, "_cutest_names", list)
    monkeypatch.setattr(runner, "run", lambda batches, *_: runs.append(batches))
    for more in ([], ["--families", "unseen"]):
        command.main(["--solvers", "scipy_lbfgsb", "--results", str(tmp_path), *more])
    usual, named = ({batch.program.partition("/")[0] for batch in run} for run in runs)
    assert {"wide", "models"} <= usual and "unseen" not in usual
    assert named == {"unseen"}
