"""λ_min of any cone, with a derivative that is right at repeated eigenvalues.

λ_min(u), relative to an interior point e, is the least root of λ ↦ p(u − λe). It is also the
largest λ with u − λe in the cone, which defines it for a cone with no polynomial.

The value comes from each block's `smallest`. Where the terms of a user's p cancel, rounding hides a
repeated root, and a contour integral then recovers its digits.

The gradient is the cone's normal at u − λ_min·e. That is the barrier's gradient a little inside,
scaled to a product of 1 with e. It weighs a block's equal eigenvalues equally, and needs no
eigenvector. Blocks that tie get equal weights, however many eigenvalues each has there.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Flag, Scalar, Vector, has_tracer
from hyperjax._arrays.xp import join
from hyperjax._cones.base import Cone
from hyperjax._cones.general.black_box import BlackBox
from hyperjax._cones.general.lines import lines_of
from hyperjax._cones.interface.block import Block
from hyperjax._cones.interface.descriptions import PolynomialCone
from hyperjax._cones.interface.stacked import StackedCone, stack_cone
from hyperjax._cones.packing import unpack
from hyperjax._platform.kernels import call
from hyperjax._platform.loops import rarely, while_anyone
from hyperjax._platform.precision import is_traced, precise, without_tf32
from hyperjax._polynomials.cluster import cluster_mean

# A point is clear of rounding where two roundings of p agree to this share. Two values that are
# only rounding would too often agree to a coarser one.
_AGREEMENT = 1e-3
# What multiplies the depth of a point that is not clear of rounding, for the next try. A larger
# factor takes fewer tries, and may overstate the root's uncertainty by as much.
_DEEPER = 4.0
# A root that is uncertain by no more than this many roundings is not worth a contour integral.
_MOST_ROUNDINGS = 1e5
# The normal is taken at a depth of eps to this power, times the eigenvalues' spread. Its error
# grows with its depth, and its rounding falls.
_NORMAL_DEPTH_POWER = 0.6


class _SmallestRoot(NamedTuple):
    """λ_min for each block of a stack. Each row of an orthant is a block."""

    smallest: Scalar
    uncertainty: Scalar  # how far the rounding of p may have moved it
    spread: Scalar  # a rough scale for the distances between the eigenvalues


def _may_cancel(block: Block) -> bool:
    """Whether p is a user's function, whose rounding may hide a repeated root."""
    return block.is_black_box and cast(BlackBox, block).cone._may_cancel


def _smallest_root(block: Block, u: Vector, e: Vector) -> _SmallestRoot:
    """Find λ_min for a stack, and measure its uncertainty if p may cancel.

    The uncertainty is how far one must go from the root into the cone before p has digits again:
    before two different roundings of it agree. That depth starts at `_DEEPER` roundings of the
    spread, and grows up to about the spread itself.
    """
    if block.separable:
        zeros = xp.zeros_like(e)
        return _SmallestRoot(smallest=u / e, uncertainty=zeros, spread=zeros)
    smallest = block.smallest(u, e)
    # The second term keeps the scale above the root's rounding where all eigenvalues are equal.
    spread = xp.norm(u - smallest * e) / xp.norm(e) + xp.eps(u) ** 0.25 * abs(smallest)
    spread = xp.positive_or(spread, 1)
    root = _SmallestRoot(smallest=smallest, uncertainty=xp.zeros_like(smallest), spread=spread)
    if not _may_cancel(block):
        return root
    oracle = cast(BlackBox, block).oracle(e)

    def any_too_shallow(carry: tuple[Scalar, Flag]) -> Flag:
        _, too_shallow = carry
        return too_shallow.any()

    def deepen(carry: tuple[Scalar, Flag]) -> tuple[Scalar, Flag]:
        depth, too_shallow = carry
        depth = xp.where(too_shallow, _DEEPER * depth, depth)
        # The division makes the point about as large as e, where the oracle keeps p in range.
        point = (u - (smallest - depth) * e) / spread
        # `twice` gives log p, ∇log p and H times some rows, each in two roundings. Only log p is
        # wanted here.
        no_rows = point[None][:0]
        (log_p, log_p_again), _, _ = oracle.twice(point, no_rows)
        has_digits = abs(log_p_again - log_p) < _AGREEMENT
        return depth, ~has_digits & (depth < spread)

    start = xp.eps(u) * spread, xp.full_like(smallest, True, bool)
    depth, _ = while_anyone(any_too_shallow, deepen, start)
    return root._replace(uncertainty=depth)


def _cluster_means(cone: PolynomialCone, u: Vector, e: Vector, root: _SmallestRoot) -> Scalar:
    """For each block of a stack, the mean of the roots around λ_min, by a contour integral."""

    def of_one_block(cone: PolynomialCone, u: Vector, e: Vector, root: _SmallestRoot) -> Scalar:
        return cluster_mean(lines_of(cone, e).log_p, u, e, root.smallest[0], root.spread[0])

    return jax.vmap(of_one_block)(cone, u, e, root)[:, None]


def _refined_root(block: Block, u: Vector, e: Vector, root: _SmallestRoot) -> Scalar:
    """Replace a root that rounding hides by the mean of the roots that it cannot be told from.

    That mean keeps its digits. It is taken only if it lies within the root's uncertainty. The
    contour runs only if some block's root is hidden: otherwise `rarely` returns the roots as found.
    """
    if not _may_cancel(block):
        return root.smallest
    is_hidden = root.uncertainty > _MOST_ROUNDINGS * xp.eps(u) * root.spread
    means = rarely(
        is_hidden.any(), lambda: call(_cluster_means, block.cone, u, e, root), root.smallest
    )
    if not xp.traced(means):
        means = np.asarray(means)  # a compiled program returns JAX's arrays
    is_plausible = abs(means - root.smallest) < root.uncertainty
    return xp.where(is_hidden & is_plausible, means, root.smallest)


def lowest(cone: StackedCone, u: Vector, e: Vector, from_below: bool = False) -> Scalar:
    """λ_min(u) relative to e, with derivatives in u, e and the cone's numbers.

    With `from_below`, each root is lowered by its uncertainty and not refined, so that the rounding
    of p cannot lift the result. A radial projection asks for that, so that its point stays inside.

    The value is found with no derivatives, and `_with_normal` then attaches them.
    """
    frozen_cone, frozen_u, frozen_e = xp.constant((cone, u, e))
    roots = frozen_cone.over(_smallest_root, frozen_u, frozen_e)
    if from_below:
        values = [root.smallest - root.uncertainty for root in roots]
    else:
        values = frozen_cone.over(_refined_root, frozen_u, frozen_e, roots)
    smallest = xp.lowest(join(values))
    if not has_tracer((cone, u, e)):
        return smallest

    # Each normal is taken a little inside its block, and deep enough for p to have digits.
    relative_depth = xp.eps(u) ** _NORMAL_DEPTH_POWER
    depths = [xp.maximum(relative_depth * root.spread, root.uncertainty) for root in roots]
    contact = _Contact(
        smallest=smallest,
        shifts=[value - depth for value, depth in zip(values, depths, strict=True)],
        binding=[value == smallest for value in values],
    )
    return _with_normal(cone, u, e, contact)


class _Contact(NamedTuple):
    """Where the line through u along e meets the boundary. A list has an entry for each stack."""

    smallest: Scalar  # λ_min of the whole cone
    shifts: list[Scalar]  # for each block, a λ a little below its λ_min, so that u − λe is inside
    binding: list[Flag]  # for each block, whether its λ_min is the least of all


@jax.custom_jvp
def _with_normal(cone: StackedCone, u: Vector, e: Vector, contact: _Contact) -> Scalar:
    """Return the λ_min in `contact`, with `_tangent_by_normal` as its derivative."""
    return contact.smallest


def _jvp_of_moving_leaves(function: Callable[[Any], Array], tree: Any, tangents: Any) -> Array:
    """The derivative of `function` at a pytree, along tangents of which some are symbolic zeros.

    The leaves of those are held constant, so nothing is traced for them. If all are, this is 0.0.
    """
    leaves, structure = jax.tree.flatten(tree)
    moving_tangents = {
        index: tangent
        for index, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero)
    }
    if not moving_tangents:
        return 0.0

    def of_moving_leaves(moving: dict[int, Array]) -> Array:
        all_leaves = [moving.get(index, leaf) for index, leaf in enumerate(leaves)]
        return function(jax.tree.unflatten(structure, all_leaves))

    moving_leaves = {index: leaves[index] for index in moving_tangents}
    _, tangent = jax.jvp(of_moving_leaves, (moving_leaves,), (moving_tangents,))
    return tangent


@without_tf32
def _tangent_by_normal(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    """The derivative of λ = λ_min, from keeping the point u − λe on a level set of log p.

    With n = ∇log p just inside the boundary, and dlog p the change that comes from the cone's
    numbers, n·(du − λ de − dλ e) + dlog p = 0. So in a block that binds,

        dλ = (n·(du − λ de) + dlog p) / (n·e).

    The result is the mean of that over the blocks that tie for the least eigenvalue.

    A block's `log_p` may leave out a constant that depends on the cone's numbers. Its share of dλ
    is as small as the point's depth, since n·e grows as 1 over that depth.
    """
    cone, u, e, contact = primals
    cone_tangent, u_tangent, e_tangent, _ = tangents
    smallest = _with_normal(*primals)  # unlike `contact.smallest`, this has a derivative

    def boundary_point(u_and_e: tuple[Vector, Vector]) -> Vector:
        u, e = u_and_e
        return u - smallest * e

    # This is du − λ de. Adding 0·u makes it a vector even if neither u nor e moves.
    moves = _jvp_of_moving_leaves(boundary_point, (u, e), (u_tangent, e_tangent)) + 0 * u

    def of_one_stack(
        block: Block,
        block_tangent: Block,
        u: Vector,
        e: Vector,
        move: Vector,
        shift: Scalar,
        binds: Flag,
    ) -> Array:
        if block.separable:
            return jnp.where(binds, move / e, 0)
        # The added term is zero, but makes the shift follow λ_min in a second derivative.
        moving_shift = shift + (smallest - contact.smallest)
        # A block that does not bind is taken at e, where nothing can go wrong.
        point = jnp.where(binds, u - moving_shift * e, e)
        normal = block.gradient(point)
        from_point = xp.dot(normal, move)
        from_cone = _jvp_of_moving_leaves(lambda block: block.log_p(point), block, block_tangent)
        return jnp.where(binds, (from_point + from_cone) / xp.dot(normal, e), 0)

    block_tangents = [stack.block for stack in cone_tangent.stacks]
    changes = cone.over(of_one_stack, block_tangents, u, e, moves, contact.shifts, contact.binding)
    return smallest, join(changes).sum() / join(contact.binding).sum(dtype=smallest.dtype)


_with_normal.defjvp(_tangent_by_normal, symbolic_zeros=True)


@precise
def min_eigenvalue(cone: Cone, x: Vector, e: Vector | None = None) -> Scalar:
    """λ_min(x), the least root of λ ↦ p(x − λe). e is interior, by default the cone's `direction`.

    It finds no other root, and has all its digits at a repeated one. There, `jax.grad` gives the
    mean of the repeated eigenvalues' gradients. If several factors of a product share that root, it
    gives the mean of the factors' means, where each entry of an orthant is a factor.

    >>> from hyperjax import ElementarySymmetric
    >>> float(min_eigenvalue(ElementarySymmetric(4, 3), [2.0, 2.0, 2.0, 9.0]).round(12))
    2.0
    """
    if not isinstance(cone, Cone):
        raise TypeError(
            f"cone must be a hyperjax cone, not a {type(cone).__name__}; "
            "the order is min_eigenvalue(cone, x)"
        )
    cone._require_polynomial("min_eigenvalue")
    x = cone._point(x, "x")
    spectrum_cone = cone._spectrum_cone()
    if e is None and spectrum_cone is not None and not has_tracer(x):
        # With no derivative to take, a cone of matrices needs only their eigenvalues.
        return min_eigenvalue(spectrum_cone, np.linalg.eigvalsh(unpack(x, cone._hermitian)))
    stacked, T = stack_cone(cone)
    e = cone._checked_e(e)
    # Unlike `has_tracer`, `is_traced` is true under `jit` even if every argument is a constant.
    if is_traced((stacked, x, e)):
        return call(lowest, stacked, T @ x, T @ e)
    with np.errstate(all="ignore"):
        return lowest(stacked, T @ x, T @ e)
