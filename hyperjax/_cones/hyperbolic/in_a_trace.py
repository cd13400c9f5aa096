"""The test of a polynomial whose numbers are traced, for which no search for a witness can run.

Let H be the Hessian of −log p at the direction e. Then u·Hu is the sum of the squares of u's
eigenvalues, which are the roots of λ ↦ p(u − λe). If p is hyperbolic those are real, and so H is
positive semidefinite. That decides the question for a quadratic. For a higher degree it is only
necessary.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Matrix, Vector
from hyperjax._cones.general.frame import oracle_near
from hyperjax._linalg import dense
from hyperjax._platform.precision import full_precision
from hyperjax._platform.unpooled import unpooled

# In more variables than this, H is tested on a random subspace of this dimension.
_MOST_DIRECTIONS = 64


@unpooled
@full_precision(traced=True)
def is_convex_at(cone: Any, e: Vector) -> Flag:
    """Return whether the cone's −log p is finite at e, and H is semidefinite up to rounding."""
    e = jnp.asarray(e, float)
    basis = np.eye(cone.dim) if cone.dim <= _MOST_DIRECTIONS else _random_rows(cone.dim)
    basis = basis * xp.positive_or(abs(e), abs(e).mean())  # a guess at each variable's unit
    stack_of_one = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], cone)
    log_p, _, images = oracle_near(stack_of_one, e[None]).derivatives(e[None], basis[:, None])
    hessian = images[:, 0] @ basis.T
    rounding = xp.eps(e) ** 0.5 * abs(hessian).max() * jnp.eye(len(hessian), dtype=e.dtype)
    return xp.isfinite(log_p).all() & dense.is_definite(hessian + rounding)[0]


def _random_rows(dim: int) -> Matrix:
    return np.random.default_rng(0).standard_normal((_MOST_DIRECTIONS, dim))
