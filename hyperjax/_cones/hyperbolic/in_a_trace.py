"""The test of a polynomial whose numbers are traced, for which no search for a witness can run.

For a direction u, the gradient of log p at e gives the sum of u's eigenvalues, and the Hessian H of
−log p the sum of their squares. So if p is hyperbolic, H is positive semidefinite. That decides the
question for a quadratic. For a higher degree it is only necessary.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._cones.general.frame import oracle_near
from hyperjax._linalg import dense
from hyperjax._platform.precision import full_precision
from hyperjax._platform.unpooled import unpooled

# In more variables than this, H is tested on a random subspace of this dimension.
_MOST_DIRECTIONS = 64


@unpooled
@full_precision(traced=True)
def is_convex_at(cone: Any, e: Array) -> Array:
    """Whether −log p is finite at e, and its Hessian there is semidefinite up to rounding."""
    e = jnp.asarray(e, float)
    directions = np.eye(cone.dim) if cone.dim <= _MOST_DIRECTIONS else _random_rows(cone.dim)
    directions = directions * xp.positive_or(abs(e), abs(e).mean())
    stack = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], cone)
    value, _, images = oracle_near(stack, e[None]).derivatives(e[None], directions[:, None])
    matrix = images[:, 0] @ directions.T
    rounding = xp.eps(e) ** 0.5 * abs(matrix).max() * jnp.eye(len(matrix), dtype=e.dtype)
    return xp.isfinite(value).all() & dense.is_definite(matrix + rounding)[0]


def _random_rows(dim: int) -> Array:
    return np.random.default_rng(0).standard_normal((_MOST_DIRECTIONS, dim))
