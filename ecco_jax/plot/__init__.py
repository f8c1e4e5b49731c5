"""Pictures of solves and of power grids. They need Matplotlib: `pip install 'ecco-jax[plot]'`.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

from ecco_jax.plot._grids import violations, voltages
from ecco_jax.plot._solves import convergence, time_steps, trajectories

__all__ = ["convergence", "time_steps", "trajectories", "violations", "voltages"]
