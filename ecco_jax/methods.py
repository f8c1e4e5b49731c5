"""The named methods. Each name that `method=` takes is a factory here, with its settings.

>>> import ecco_jax as ecco
>>> sol = ecco.minimize(lambda x: 2.5 * x**2 + x, 1.0, method=ecco.methods.fe_hessian(eta=0.01))
>>> print(f"{sol.x:.4f}")
-0.2000
"""

from ecco_jax._optax.kronecker import kronecker
from ecco_jax._optax.minibatch import minibatch
from ecco_jax._solvers.named import (
    auto,
    fe_gradient,
    fe_hessian,
    gradient_descent,
    gradient_flow,
    heavy_ball,
    implicit,
    implicit_cg,
    nesterov,
    newton_flow,
    quasi_newton,
    rk4_gradient,
    rk4_hessian,
)

__all__ = [
    "auto",
    "fe_gradient",
    "fe_hessian",
    "gradient_descent",
    "gradient_flow",
    "heavy_ball",
    "implicit",
    "implicit_cg",
    "kronecker",
    "minibatch",
    "nesterov",
    "newton_flow",
    "quasi_newton",
    "rk4_gradient",
    "rk4_hessian",
]
