"""λ_min of any cone, with a derivative that is right at repeated eigenvalues.

For a cone with no polynomial, λ_min(u) is the largest λ with u − λe in the cone, as it is for the
others. Its gradient is the cone's normal there, which is the barrier's gradient a little inside,
scaled to a product of 1 with e. That weighs equal eigenvalues equally, and needs no eigenvector.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, has_tracer
from hyperjax._arrays.xp import join
from hyperjax._cones.base import Cone
from hyperjax._cones.general.black_box import BlackBox
from hyperjax._cones.general.lines import lines_of
from hyperjax._cones.interface.block import Block
from hyperjax._cones.interface.stacked import StackedCone, stack_cone
from hyperjax._cones.packing import unpack
from hyperjax._platform.kernels import call
from hyperjax._platform.loops import rarely, while_anyone
from hyperjax._platform.precision import is_traced, precise, without_tf32
from hyperjax._polynomials.cluster import cluster_mean

# A point is clear of rounding where two roundings of p agree to this share. Two values that are
# only rounding would too often agree to a coarser one.
_AGREEMENT = 1e-3
# What multiplies the depth of a point that is not clear of rounding.
_DEEPER = 4.0
# A root that is clear of rounding within this many units of it is not worth a contour.
_ALL_DIGITS = 1e5


class _SmallestRoot(NamedTuple):
    """For each block of a stack. Each row of an orthant is a block."""

    smallest: Array
    doubt: Array  # how far rounding may have moved it
    spread: Array  # roughly that of the eigenvalues


def _may_cancel(block: Block) -> bool:
    """Whether p is a user's function, whose rounding may hide a repeated root."""
    return type(block) is BlackBox and block.cone._may_cancel


def _root(block: Block, u: Array, e: Array) -> _SmallestRoot:
    if block.separable:
        return _SmallestRoot(u / e, *(xp.zeros_like(e),) * 2)
    smallest = block.smallest(u, e)
    spread = xp.norm(u - smallest * e) / xp.norm(e) + xp.eps(u) ** 0.25 * abs(smallest)
    root = _SmallestRoot(smallest, xp.zeros_like(smallest), xp.positive_or(spread, 1))
    if not _may_cancel(block):
        return root
    oracle = cast(BlackBox, block).oracle(e)

    def deepen(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        depth = xp.where(carry[1], _DEEPER * carry[0], carry[0])
        point = (u - (smallest - depth) * e) / root.spread
        once, again = oracle.twice(point, point[None][:0])[0]
        return depth, ~(abs(again - once) < _AGREEMENT) & (depth < root.spread)

    start = xp.eps(u) * root.spread, xp.full_like(smallest, True, bool)
    return root._replace(doubt=while_anyone(lambda carry: carry[1].any(), deepen, start)[0])


def _cluster_means(cone: Any, u: Array, e: Array, root: _SmallestRoot) -> Array:
    def one(cone: Any, u: Array, e: Array, root: _SmallestRoot) -> Array:
        return cluster_mean(lines_of(cone, e).log_p, u, e, root.smallest[0], root.spread[0])

    return jax.vmap(one)(cone, u, e, root)[:, None]


def _polished(block: Block, u: Array, e: Array, root: _SmallestRoot) -> Array:
    """Where rounding hides the root, the mean of those that it cannot be told from."""
    if not _may_cancel(block):
        return root.smallest
    is_hidden = root.doubt > _ALL_DIGITS * xp.eps(u) * root.spread
    means = rarely(
        is_hidden.any(), lambda: call(_cluster_means, block.cone, u, e, root), root.smallest
    )
    means = means if xp.traced(means) else np.asarray(means)
    return xp.where(is_hidden & (abs(means - root.smallest) < root.doubt), means, root.smallest)


def lowest(cone: StackedCone, u: Array, e: Array, from_below: bool = False) -> Array:
    """λ_min(u) relative to e. If it is wanted `from_below`, p's rounding cannot lift it."""
    fixed, fixed_u, fixed_e = xp.constant((cone, u, e))
    roots = fixed.over(_root, fixed_u, fixed_e)
    if from_below:
        values = [root.smallest - root.doubt for root in roots]
    else:
        values = fixed.over(_polished, fixed_u, fixed_e, roots)
    smallest = xp.lowest(join(values))
    if not has_tracer((cone, u, e)):
        return smallest
    # The error of a normal grows with its depth, and its rounding falls.
    depths = [xp.maximum(xp.eps(u) ** 0.6 * root.spread, root.doubt) for root in roots]
    levels = [value - depth for value, depth in zip(values, depths, strict=True)]
    binding = [value == smallest for value in values]
    return _with_normal(cone, u, e, _Contact(smallest, levels, binding))


class _Contact(NamedTuple):
    """Where the line through u along e meets the boundary. A list has an entry for each stack."""

    smallest: Array
    levels: list[Array]  # for each block, a λ a little below its own λ_min
    binding: list[Array]  # whether a block's λ_min is the least of all


@jax.custom_jvp
def _with_normal(cone: StackedCone, u: Array, e: Array, contact: _Contact) -> Array:
    return contact.smallest


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero)


def _change(function: Callable[[Any], Array], tree: Any, tangents: Any) -> Array:
    """The derivative of `function` along those leaves' tangents that are not known to be zero."""
    (leaves, structure), tangents = jax.tree.flatten(tree), jax.tree.leaves(tangents)
    moves = {k: tangent for k, tangent in enumerate(tangents) if _moves(tangent)}

    def of_moving(moving: dict[int, Array]) -> Array:
        return function(
            jax.tree.unflatten(structure, [moving.get(k, v) for k, v in enumerate(leaves)])
        )

    return jax.jvp(of_moving, ({k: leaves[k] for k in moves},), (moves,))[1] if moves else 0.0


@without_tf32
def _along_the_normal(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """u − λe stays on a level set of log p. Blocks that tie have equal shares."""
    cone, u, e, contact = primals
    smallest = _with_normal(*primals)
    direction = _change(lambda both: both[0] - smallest * both[1], (u, e), tangents[1:3]) + 0 * u

    def of_a_stack(
        block: Block, moved: Block, u: Array, e: Array, along: Array, level: Array, binds: Array
    ) -> Array:
        if block.separable:
            return jnp.where(binds, along / e, 0)
        # The level follows λ_min, for the sake of second derivatives. A block that does not bind
        # is taken at e, where nothing can go wrong.
        point = jnp.where(binds, u - (level + (smallest - contact.smallest)) * e, e)
        normal = block.gradient(point)
        change = xp.dot(normal, along) + _change(lambda own: own.log_p(point), block, moved)
        return jnp.where(binds, change / xp.dot(normal, e), 0)

    moved = [stack.block for stack in tangents[0].stacks]
    changes = cone.over(of_a_stack, moved, u, e, direction, contact.levels, contact.binding)
    return smallest, join(changes).sum() / join(contact.binding).sum(dtype=smallest.dtype)


_with_normal.defjvp(_along_the_normal, symbolic_zeros=True)


@precise
def min_eigenvalue(cone: Cone, x: Array, e: Array | None = None) -> Array:
    """λ_min(x), the least root of λ ↦ p(x − λe). e is interior, by default the cone's `direction`.

    It finds no other root, and has all its digits at a repeated one. There, `jax.grad` gives the
    mean of the repeated eigenvalues' gradients.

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
    x, vectors = cone._point(x, "x"), cone._of_spectrum()
    if e is None and vectors is not None and not has_tracer(x):
        return min_eigenvalue(vectors, np.linalg.eigvalsh(unpack(x, cone._hermitian)))
    (stacked, T), e = stack_cone(cone), cone._base(e)
    if is_traced((stacked, x, e)):
        return call(lowest, stacked, T @ x, T @ e)
    with np.errstate(all="ignore"):
        return lowest(stacked, T @ x, T @ e)
