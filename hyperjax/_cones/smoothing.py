"""The paper's smoothed eigenvalues, and three independent routes to their gradient.

With λᵢ(x) the eigenvalues of x relative to an interior point e, and μ > 0,

    f̂_μ(x) = −μ log Σ exp(−λᵢ(x)/μ)  smooths λ_min, and  f_μ(x) = −f̂_μ(−x)  smooths λ_max.

A user picks a route with `via`. A *standard* block is an orthant, a second-order or a PSD cone.

    route       for a standard block            for any other
    "analytic"  its closed form                 the paper's Proposition 3.3, from all the roots
    "autodiff"  JAX, through its eigenvalues    JAX, through the companion matrix
    "contour"   a contour integral, which needs no root but the least
    "auto"      its closed form                 its frame's choice, which is usually the contour
"""

import functools

import jax
import jax.numpy as jnp
from jax.scipy.linalg import expm

from hyperjax._arrays.checks import real_vector, require_choice
from hyperjax._arrays.trees import Array, Scalar, Vector, has_tracer
from hyperjax._cones.base import Cone
from hyperjax._cones.general.frame import GeneralFrame, stacked_soft_min
from hyperjax._cones.general.lines import Lines, lines_of
from hyperjax._cones.interface.block import Block
from hyperjax._cones.interface.frame import Frame, SoftMin, soft_weights
from hyperjax._cones.interface.stacked import (
    StackedCone,
    StackedFrame,
    soft_min_of_product,
    stack_cone,
)
from hyperjax._cones.packing import rebuilt, unpack
from hyperjax._platform.kernels import call
from hyperjax._platform.precision import precise
from hyperjax._polynomials.companion import companion_matrix, spread
from hyperjax._polynomials.derivatives import gradient_by_roots

# `Options` checks a solve's `via` against these too, and Renegar's methods pass it to `soft_min`.
# A new route needs a branch in `_by_route`, whose last case is "analytic".
ROUTES = ("auto", "analytic", "autodiff", "contour")

# `expm` gives NaN for a matrix whose norm needs more squarings than this. The norm here is about
# the eigenvalues' spread over μ, so this allows a ratio of about 2⁴⁰.
_MOST_SQUARINGS = 40


def _through_companion(lines: Lines, u: Vector, mu: Scalar) -> SoftMin:
    """Differentiate −μ log tr exp(−C/μ), where the companion matrix C has u's eigenvalues.

    Unlike the eigenvalues themselves, that is smooth where they meet. C is formed for u centred on
    its mean eigenvalue and divided by their spread, where it is most accurate. The exponent is
    shifted by λ_min, so that it does not overflow.
    """
    degree = lines.cone.degree
    moments = lines.moments(u)
    smallest = lines.smallest(u, moments).smallest
    unit = jnp.maximum(jnp.where(moments.scatter > 0, spread(degree, moments), 0), mu)

    def soft_minimum(x: Vector) -> Scalar:
        C = companion_matrix(lines.log_p, degree, (x - moments.mean * lines.e) / unit, lines.e)
        shifted = (smallest - moments.mean) * jnp.eye(degree) - unit * C  # has λ_min − λᵢ
        return smallest - mu * jnp.log(jnp.trace(expm(shifted / mu, max_squarings=_MOST_SQUARINGS)))

    value, gradient = jax.value_and_grad(soft_minimum)(u)
    return SoftMin(smallest, value, gradient)


def _by_route(block: Block, frame: Frame, e: Vector, u: Vector, mu: Scalar, via: str) -> SoftMin:
    """f̂_μ(u) for one stack, by any route but "auto".

    `stacked_soft_min` maps `of_one_block` over the stack, so a route must work under `vmap`. There
    the cone is one block's, e and u have the shape (dim,), and `smallest`, which is λ_min(u), has
    the shape (1,). A route returns a gradient like u, and two numbers of the shape () or (1,).
    """
    has_closed_form = not isinstance(frame, GeneralFrame)
    if via == "analytic" and has_closed_form:
        return frame.soft_min(u, mu)

    def of_one_block(cone: Cone, e: Vector, u: Vector, smallest: Scalar) -> SoftMin:
        def through_eigenvalues(x: Vector) -> Scalar:
            value, _ = soft_weights(cone._eigenvalues(x, e), mu)
            return value[0]

        if via == "autodiff" and has_closed_form:
            value, gradient = jax.value_and_grad(through_eigenvalues)(u)
            return SoftMin(smallest, value, gradient)
        lines = lines_of(cone, e)
        if via == "contour":
            return lines.soft_min(u, mu)
        if via == "autodiff":
            return _through_companion(lines, u, mu)
        roots, root_spread = lines.roots(u)
        value, gradient = gradient_by_roots(lines.log_p, u, e, mu, roots, root_spread)
        return SoftMin(smallest, value, gradient)

    return stacked_soft_min(of_one_block, block.cone, e, u, frame.min_eigenvalue(u))


def soft_min(frame: StackedFrame, u: Vector, mu: Scalar, via: str, rough: bool = False) -> SoftMin:
    """f̂_μ(u) by the route `via`. `rough` lets "auto" save work, and keep about three digits."""
    if via == "auto":
        return frame.rough_soft_min(u, mu) if rough else frame.soft_min(u, mu)
    route = functools.partial(_by_route, mu=mu, via=via)
    per_stack = frame.cone.over(route, list(frame.frames), frame.point, u)
    return soft_min_of_product(per_stack, mu)


def _stacked_field(
    cone: StackedCone, x: Vector, mu: Scalar, e: Vector, via: str, field: str
) -> Array:
    """The part of `_soft_min_field` that is compiled."""
    if field == "smallest":
        return cone.smallest(x, e)
    return getattr(soft_min(cone.frame(e), x, mu, via), field)


def checked_mu(mu: Scalar) -> Scalar:
    """Return a user's μ as one number. Raise if it is concrete, and not positive and finite."""
    mu = real_vector(mu, "mu", 1).reshape(())
    if not has_tracer(mu) and not 0 < mu < float("inf"):
        raise ValueError(f"mu must be positive and finite, not {mu}")
    return mu


def _soft_min_field(
    cone: Cone, x: Vector, mu: Scalar, e: Vector | None, via: str, field: str
) -> Array:
    """Check a user's arguments, and return one field of `SoftMin`, named by `field`.

    A cone of matrices that depends on their eigenvalues alone, and has no closed form, hands the
    work to the far smaller cone of those eigenvalues. They are relative to the identity, which is
    its direction, so it does that only if no e is given.
    """
    cone._require_polynomial("a smoothed eigenvalue")
    x = cone._point(x, "x")
    spectrum_cone = cone._spectrum_cone()
    if e is None and via == "auto" and spectrum_cone is not None and not cone._block.standard:
        # Eigenvectors have no derivative where eigenvalues meet. A value needs none of them. The
        # gradient does, so it takes this way only if nothing can differentiate it.
        if field != "gradient":
            spectrum = jnp.linalg.eigvalsh(unpack(x, cone._hermitian))
            return _soft_min_field(spectrum_cone, spectrum, mu, None, via, field)
        if not has_tracer(x):
            spectrum, basis = jnp.linalg.eigh(unpack(x, cone._hermitian))
            return rebuilt(basis, _soft_min_field(spectrum_cone, spectrum, mu, None, via, field))
    e = cone._checked_e(e)
    mu = checked_mu(mu)
    stacked, T = stack_cone(cone)
    result = call(_stacked_field, stacked, T @ x, mu, T @ e, via=via, field=field)
    return T.T @ result if field == "gradient" else result


@precise
def smooth_min(cone: Cone, x: Vector, mu: Scalar, e: Vector | None = None) -> Scalar:
    """The paper's f̂_μ(x) = −μ log Σ exp(−λᵢ(x)/μ), with eigenvalues relative to e.

    It is concave, within μ log(degree) below λ_min, and `jax.grad` of it is right at repeated
    eigenvalues.

    >>> from hyperjax import Nonnegative
    >>> float(smooth_min(Nonnegative(2), [1.0, 5.0], 0.01))
    1.0
    """
    return _soft_min_field(cone, x, mu, e, via="auto", field="value")


@precise
def smooth_max(cone: Cone, x: Vector, mu: Scalar, e: Vector | None = None) -> Scalar:
    """The paper's f_μ(x) = μ log Σ exp(λᵢ(x)/μ), with eigenvalues relative to e."""
    return -_soft_min_field(cone, -cone._point(x, "x"), mu, e, via="auto", field="value")


@precise
def smooth_min_grad(
    cone: Cone, x: Vector, mu: Scalar, e: Vector | None = None, via: str = "auto"
) -> Vector:
    """The gradient of `smooth_min`.

    `via` is "analytic" (the paper's formula with multiplicities), "autodiff" (through the companion
    matrix), "contour" (no root but the least), or "auto".
    """
    require_choice(via, "via", ROUTES)
    return _soft_min_field(cone, x, mu, e, via=via, field="gradient")


@precise
def radial_projection(cone: Cone, x: Vector, e: Vector | None = None) -> Vector:
    """The paper's π(x) = e + (x − e)/(1 − λ_min(x)).

    It is where the ray from e through x leaves the cone, and NaN if it never does: λ_min(x) ≥ 1.

    >>> from hyperjax import Nonnegative
    >>> radial_projection(Nonnegative(2), [-1.0, 5.0])
    array([0., 3.])
    """
    cone._require_polynomial("radial_projection")
    x = cone._point(x, "x")
    e = cone._checked_e(e)
    smallest = _soft_min_field(cone, x, 1.0, e, via="auto", field="smallest")  # μ plays no part
    return e + (x - e) / jnp.where(smallest < 1, 1 - smallest, jnp.nan)
