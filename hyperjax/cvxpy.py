"""hyperjax as a CVXPY solver, a constraint for any hyperjax cone, and a model as a JAX function.

>>> import cvxpy as cp
>>> from hyperjax import ElementarySymmetric
>>> x = cp.Variable(3)
>>> constraints = [cp.sum(x) == 1, InCone(x, ElementarySymmetric(3, 2))]
>>> value = cp.Problem(cp.Minimize(x[0]), constraints).solve(solver=HyperJAX())
>>> print(round(value, 5))
-0.33333
"""

from hyperjax._platform.messages import require_extra as _require_extra

_require_extra("cvxpy", "hyperjax.cvxpy", "cvxpy")

from hyperjax._cvxpy.atoms import log_polynomial, min_eigenvalue, quotient, root  # noqa: E402
from hyperjax._cvxpy.conflict import conflict  # noqa: E402
from hyperjax._cvxpy.constraint import InCone  # noqa: E402
from hyperjax._cvxpy.layer import Layer  # noqa: E402
from hyperjax._cvxpy.solver import HyperJAX  # noqa: E402

__all__ = [
    "HyperJAX",
    "InCone",
    "Layer",
    "conflict",
    "log_polynomial",
    "min_eigenvalue",
    "quotient",
    "root",
]
