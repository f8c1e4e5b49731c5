"""Pictures of a power grid, bus by bus."""

from typing import TYPE_CHECKING

import jax
import numpy as np
from jax.typing import ArrayLike

from ecco_jax._api.solution import Solution
from ecco_jax._unstable.tracing import is_tracer
from ecco_jax.plot._solves import axes
from ecco_jax.problems._grid import FEASIBLE_VIOLATION, PowerGrid

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# One for each of the worst buses. A legend names them, since labels on neighbours would overlap.
_MARKERS = "osD^v"


def voltages(grid: PowerGrid, x: ArrayLike, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the voltage magnitude at each bus, and name the lowest and the highest.

    Args:
        grid: From `problems.power_grid`.
        x: Its unknowns, such as `sol.x`.
        ax: The axes to draw on.
    """
    _check_arguments(grid, x)
    sizes = np.abs(_finite(grid, grid.voltages(x), "voltage"))
    ax = axes(ax)
    ax.axhline(1, color="0.6", linewidth=0.8, zorder=1)
    ax.plot(sizes, ".", markersize=np.clip(100 / np.sqrt(len(sizes)), 1.5, 8))
    for word, marker, k in ("Lowest", "v", sizes.argmin()), ("Highest", "^", sizes.argmax()):
        _mark(ax, k, sizes[k], marker, f"{word}: bus {grid.bus_numbers[k]} ({sizes[k]:.4f})")
    return _label_axes(ax, grid, "Voltage (p.u.)", columns=2)


def violations(
    grid: PowerGrid,
    x: ArrayLike,
    load_scale: ArrayLike | None = None,
    in_service: ArrayLike | None = None,
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the violation at each bus, and name the five largest.

    Args:
        grid: From `problems.power_grid`.
        x: Its unknowns, such as `sol.x`.
        load_scale: As given to the objective, if it was.
        in_service: Likewise.
        ax: The axes to draw on.
    """
    _check_arguments(grid, x)
    sizes = _finite(grid, grid.violations(x, load_scale, in_service), "violation")
    ax = axes(ax)
    ax.vlines(np.arange(len(sizes)), 0, sizes, linewidth=np.clip(200 / len(sizes), 0.6, 4))
    for marker, k in zip(_MARKERS, np.argsort(-sizes, kind="stable"), strict=False):
        if sizes[k] >= FEASIBLE_VIOLATION:
            _mark(ax, k, sizes[k], marker, f"Bus {grid.bus_numbers[k]} ({sizes[k]:.3g})")
    if grid.feasible(x, load_scale, in_service):
        note = f"Feasible: the largest violation is {sizes.max():.1e}"
        ax.text(0.5, 0.5, note, ha="center", transform=ax.transAxes)
    ax.set_ylim(0, 1.08 * max(sizes.max(), FEASIBLE_VIOLATION))
    return _label_axes(ax, grid, "Violation (p.u.)", columns=3)


def _check_arguments(grid: object, x: object) -> None:
    if not isinstance(grid, PowerGrid):
        raise TypeError(f"grid must come from power_grid, not be a {type(grid).__name__}.")
    if isinstance(x, Solution):
        raise TypeError("x must be the grid's unknowns. Pass sol.x, not the whole solution.")


def _finite(grid: PowerGrid, values: jax.Array, noun: str) -> np.ndarray:
    if is_tracer(values):
        raise TypeError("Nothing can be drawn inside jit or vmap. Return the solution first.")
    if (bad := grid.bus_numbers[~np.isfinite(values)]).size:
        raise ValueError(f"The {noun} at bus {bad[0]} is not finite, so it cannot be drawn.")
    return np.asarray(values)


def _mark(ax: "Axes", position: np.integer, value: float, marker: str, label: str) -> None:
    ax.plot(position, value, marker, color="C3", markerfacecolor="none", markersize=8, label=label)


def _label_axes(ax: "Axes", grid: PowerGrid, ylabel: str, columns: int) -> "Axes":
    """Buses are evenly spaced, whatever the gaps in their numbers, and ticks show the numbers."""
    numbers = grid.bus_numbers

    def number(position: float, _: object) -> str:
        return str(numbers[round(position)]) if 0 <= round(position) < len(numbers) else ""

    ax.locator_params(axis="x", integer=True, min_n_ticks=1, nbins=7)
    ax.xaxis.set_major_formatter(number)
    ax.set(xlabel="Bus, in the case's order", ylabel=ylabel)
    if ax.get_legend_handles_labels()[1]:  # above the axes, where it hides no bus
        ax.legend(
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            ncols=columns,
            fontsize="small",
            frameon=False,
            handletextpad=0.2,
            columnspacing=1,
        )
    return ax
