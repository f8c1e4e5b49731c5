"""The one place that imports Matplotlib."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes(ax: "Axes | None") -> "Axes":
    """`ax`, or those of a new figure."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "ecco_jax.plot needs Matplotlib. Install it with: pip install 'ecco-jax[plot]'"
        ) from error
    return pyplot.subplots(layout="constrained")[1]
