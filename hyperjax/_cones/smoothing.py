"""The paper's smoothed eigenvalues f_μ and f̂_μ, and three independent routes to their gradient."""

import functools

import jax
import jax.numpy as jnp
from jax.scipy.linalg import expm

from hyperjax._arrays.checks import real_vector, require_choice
from hyperjax._arrays.trees import Array, has_tracer
from hyperjax._cones.base import Cone
from hyperjax._cones.general.frame import GeneralFrame, stacked_soft_min
from hyperjax._cones.general.lines import Lines, lines_of
from hyperjax._cones.interface.block import Block
from hyperjax._cones.interface.frame import Frame, SoftMin, soft_weights
from hyperjax._cones.interface.stacked import StackedCone, StackedFrame, combine, stack_cone
from hyperjax._cones.packing import rebuilt, unpack
from hyperjax._platform.kernels import call
from hyperjax._platform.precision import precise
from hyperjax._polynomials.companion import companion_matrix, spread
from hyperjax._polynomials.derivatives import gradient_by_roots

ROUTES = ("auto", "analytic", "autodiff", "contour")


def _through_companion(lines: Lines, u: Array, mu: Array) -> SoftMin:
    """Differentiate −μ log tr exp(−C/μ), which is smooth where the roots of C meet."""
    known, degree = lines.moments(u), lines.cone.degree
    sigma = lines.smallest(u, known).smallest
    unit = jnp.maximum(jnp.where(known.scatter > 0, spread(degree, known), 0), mu)

    def value(x: Array) -> Array:
        C = companion_matrix(lines.log_p, degree, (x - known.mean * lines.e) / unit, lines.e)
        shifted = (sigma - known.mean) * jnp.eye(degree) - unit * C
        return sigma - mu * jnp.log(jnp.trace(expm(shifted / mu, max_squarings=40)))

    return SoftMin(sigma, *jax.value_and_grad(value)(u))


def _by_route(block: Block, frame: Frame, e: Array, u: Array, mu: Array, via: str) -> SoftMin:
    general = isinstance(frame, GeneralFrame)
    if via == "analytic" and not general:
        return frame.soft_min(u, mu)

    def one(cone: Cone, e: Array, u: Array, smallest: Array) -> SoftMin:
        if via == "autodiff" and not general:
            both = jax.value_and_grad(lambda x: soft_weights(cone._eigenvalues(x, e), mu)[0][0])
            return SoftMin(smallest, *both(u))
        lines = lines_of(cone, e)
        if via == "contour":
            return lines.soft_min(u, mu)
        if via == "autodiff":
            return _through_companion(lines, u, mu)
        return SoftMin(smallest, *gradient_by_roots(lines.log_p, u, e, mu, *lines.roots(u)))

    return stacked_soft_min(one, block.cone, e, u, frame.min_eigenvalue(u))


def soft_min(frame: StackedFrame, u: Array, mu: Array, via: str, rough: bool = False) -> SoftMin:
    """f̂_μ(u) by the route `via`. "auto" takes closed forms where they exist, else the contour."""
    if via == "auto":
        return frame.rough_soft_min(u, mu) if rough else frame.soft_min(u, mu)
    cone, route = frame.cone, functools.partial(_by_route, mu=mu, via=via)
    return combine(cone.over(route, list(frame.frames), frame.point, u), mu)


def _evaluate(cone: StackedCone, x: Array, mu: Array, e: Array, via: str, part: str) -> Array:
    if part == "smallest":
        return cone.smallest(x, e)
    return getattr(soft_min(cone.frame(e), x, mu, via), part)


def checked_mu(mu: Array) -> Array:
    mu = real_vector(mu, "mu", 1).reshape(())
    if not has_tracer(mu) and not 0 < mu < float("inf"):
        raise ValueError(f"mu must be positive and finite, not {mu}")
    return mu


def _smoothed(cone: Cone, x: Array, mu: Array, e: Array | None, via: str, part: str) -> Array:
    cone._require_polynomial("a smoothed eigenvalue")
    x, vectors = cone._point(x, "x"), cone._of_spectrum()
    if e is None and via == "auto" and vectors is not None and not cone._block.standard:
        # The eigenvectors have no derivative where eigenvalues meet, and need none.
        if part != "gradient":
            return _smoothed(
                vectors, jnp.linalg.eigvalsh(unpack(x, cone._hermitian)), mu, None, via, part
            )
        if not has_tracer(x):
            values, basis = jnp.linalg.eigh(unpack(x, cone._hermitian))
            return rebuilt(basis, _smoothed(vectors, values, mu, None, via, part))
    e, mu = cone._base(e), checked_mu(mu)
    stacked, T = stack_cone(cone)
    result = call(_evaluate, stacked, T @ x, mu, T @ e, via=via, part=part)
    return T.T @ result if part == "gradient" else result


@precise
def smooth_min(cone: Cone, x: Array, mu: Array, e: Array | None = None) -> Array:
    """The paper's f̂_μ(x) = −μ log Σ exp(−λᵢ(x)/μ), with eigenvalues relative to e.

    It is concave, within μ log(degree) below λ_min, and `jax.grad` of it is right at repeated
    eigenvalues.

    >>> from hyperjax import Nonnegative
    >>> float(smooth_min(Nonnegative(2), [1.0, 5.0], 0.01))
    1.0
    """
    return _smoothed(cone, x, mu, e, "auto", "value")


@precise
def smooth_max(cone: Cone, x: Array, mu: Array, e: Array | None = None) -> Array:
    """The paper's f_μ(x) = μ log Σ exp(λᵢ(x)/μ), with eigenvalues relative to e."""
    return -_smoothed(cone, -cone._point(x, "x"), mu, e, "auto", "value")


@precise
def smooth_min_grad(
    cone: Cone, x: Array, mu: Array, e: Array | None = None, via: str = "auto"
) -> Array:
    """The gradient of `smooth_min`.

    `via` is "analytic" (the paper's formula with multiplicities), "autodiff" (through the companion
    matrix), "contour" (no roots at all), or "auto".
    """
    require_choice(via, "via", ROUTES)
    return _smoothed(cone, x, mu, e, via, "gradient")


@precise
def radial_projection(cone: Cone, x: Array, e: Array | None = None) -> Array:
    """The paper's π(x) = e + (x − e)/(1 − λ_min(x)).

    It is where the ray from e through x leaves the cone, and NaN if it never does: λ_min(x) ≥ 1.

    >>> from hyperjax import Nonnegative
    >>> radial_projection(Nonnegative(2), [-1.0, 5.0])
    array([0., 3.])
    """
    cone._require_polynomial("radial_projection")
    x, e = cone._point(x, "x"), cone._base(e)
    smallest = _smoothed(cone, x, 1.0, e, "auto", "smallest")
    return e + (x - e) / jnp.where(smallest < 1, 1 - smallest, jnp.nan)
