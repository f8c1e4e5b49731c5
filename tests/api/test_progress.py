import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tqdm

import ecco_jax as ecco
from ecco_jax._api import progress


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


@pytest.fixture
def bars(monkeypatch):
    """Every bar that is opened, with the step at each of its updates."""
    opened = []

    class Recorded(tqdm.tqdm):
        monitor_interval = 0

        def __init__(self, **settings):
            super().__init__(**settings)
            self.steps = []
            opened.append(self)

        def update(self, n):
            super().update(n)
            self.steps.append(self.n)

    monkeypatch.setattr(tqdm, "tqdm", Recorded)
    return opened


def closed(bar):
    return bar.disable and not progress._open_bars


def test_bar_is_throttled_and_fresh_on_each_call(bars, capsys):
    def solve(steps):
        settings = {"method": ecco.methods.gradient_descent(1e-4), "gtol": 0.0}
        return ecco.minimize(rosenbrock, jnp.zeros(2), max_steps=steps, progress=True, **settings)

    compiled = jax.jit(solve)
    for count, steps in enumerate([50_000, 7, 0], start=1):
        sol = jax.block_until_ready(compiled(steps))
        assert len(bars) == count and closed(bars[-1])
        assert bars[-1].steps[0] == 0 and bars[-1].steps[-1] == sol.nit == steps
        assert len(bars[-1].steps) < 50
        out, err = capsys.readouterr()
        last = f"step {steps}, f={sol.fun:.6g}, |g|={np.abs(sol.grad).max():.2e} ["
        assert not out and err.split("\r")[-1].startswith(last) and err.count("\n") == 1


def test_slow_steps_are_shown_one_by_one_and_change_nothing(bars, monkeypatch):
    monkeypatch.setattr(progress, "_INTERVAL", 0)
    x0 = jnp.array([-1.2, 1.0])
    shown, plain = (ecco.minimize(rosenbrock, x0, progress=flag) for flag in (True, False))
    assert shown.success and (shown.nit, shown.nfev) == (plain.nit, plain.nfev)
    np.testing.assert_allclose(shown.x, plain.x, rtol=1e-14)
    assert len(bars) == 1 and sorted(set(bars[0].steps)) == list(range(shown.nit + 1))


def test_nested_batches_share_one_bar(bars, capsys):
    def solve(a):
        fun = lambda x: (x - a) ** 4 + a
        return ecco.minimize(fun, 0.0, method="implicit", gtol=1e-9, progress=True)

    sol = jax.block_until_ready(
        jax.vmap(jax.vmap(solve))(jnp.array([[1, jnp.nan, 3], [9, 2, 0.5]]))
    )
    assert sol.success.sum() == 5
    assert len(bars) == 1 and closed(bars[0]) and bars[0].steps[-1] == sol.nit.max()
    last = capsys.readouterr().err.split("\r")[-1]
    assert "f=0.5," in last and "done=6/6" in last


def test_under_grad_with_source_stepping(bars):
    def minimiser(a):
        method = ecco.source_stepping("implicit", step=0.5)
        fun = lambda x: jnp.cosh(x - a**2)
        return ecco.minimize(fun, 0.0, method=method, gtol=1e-12, progress=True).x

    value, slope = jax.block_until_ready(jax.value_and_grad(minimiser)(1.5))
    np.testing.assert_allclose([value, slope], [2.25, 3.0])
    assert len(bars) == 1 and closed(bars[0])


def test_without_tqdm(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm", None)
    with pytest.raises(ImportError, match="progress=True needs tqdm.*pip install"):
        ecco.minimize(rosenbrock, jnp.zeros(2), progress=True)
