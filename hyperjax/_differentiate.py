"""Derivatives of a solution, by differentiating the central path's equations at the final point.

    c + P x + Aᵀy + Gᵀz = 0,    A x = b,    z = μ ∇log p(s),    s = h − G x.

One factorisation gives them, whatever the number of rounds. The optimal value's derivative comes
from the envelope theorem instead, which needs no solve and holds at a degenerate solution too.
The splitting follows no path, and has a way of its own.

A second derivative differentiates that linear system, in which the final point moves too. Only the
factors, which precondition it, stay frozen.
"""

import functools
from dataclasses import replace
from typing import Any, NamedTuple, NoReturn, cast

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record, static
from hyperjax._arrays.xp import join
from hyperjax._cones.interface.block import Block
from hyperjax._cones.interface.stacked import StackedCone, separable_rows
from hyperjax._linalg.krylov import accepted_residual, refine
from hyperjax._methods.stage import Stage
from hyperjax._model.solution import Status
from hyperjax._platform.batching import batched_like
from hyperjax._platform.precision import without_tf32
from hyperjax._platform.refusal import first_order_only
from hyperjax._platform.surrogates import with_derivatives_of
from hyperjax._prepare.program import Program, Vectors
from hyperjax._prepare.task import Task
from hyperjax._projectors.base import CAREFUL

_MOST_REFINEMENTS = 20
# A second derivative is NaN if the barrier's third misses Euler's identity by this share.
_EULER = 1e-2

_NO_SECOND = (
    "this solve may end on a method that follows no central path, such as the splitting, and then "
    'x, s, y and z have no second derivatives; pass method="primal-dual"'
)


class Answer(NamedTuple):
    """The differentiable part of a solution."""

    x: Array
    y: Array
    z: Array
    drift: Array  # zero, with the derivative of the slack
    objective: Array
    bound: Array


@record
class Ending:
    stages: tuple[Stage, ...] = static()
    states: tuple[Any, ...]
    last: Array  # the place of the stage that ended the solve

    def anchor(self, task: Task) -> tuple[Array, Array]:
        """The slack and each row's μ, from the stage that ended on the central path."""
        pairs = [pair for pair in zip(self.stages, self.states, strict=True) if not pair[0].respond]
        if any(stage.anchor is None for stage, _ in pairs):
            raise TypeError(
                'method="main" and "agm" end at no centred point, and cannot be differentiated; '
                'use "recentered" or "primal-dual", or wrap the problem in jax.lax.stop_gradient'
            )

        def by_row(stage: Stage, state: Any) -> tuple[Array, Array]:
            s, mu = cast(Any, stage.anchor)(task, state)
            return s, jnp.broadcast_to(mu, s.shape)

        anchors = [functools.partial(by_row, *pair) for pair in pairs]
        return jax.lax.switch(self.last - (len(self.stages) - len(pairs)), anchors)


class Context(NamedTuple):
    task: Task
    ending: Ending
    usable: Array  # where it is False, every derivative is zero


def differentiable(program: Program, answer: Answer, context: Context) -> Answer:
    """`answer`, with its dependence on `program` attached."""
    answer = batched_like(context.usable, answer._replace(drift=jnp.zeros_like(answer.z)))
    if context.ending.stages[0].respond:
        answer = with_derivatives_of(_off_the_path, answer, program.cone)
    return _attached(program, answer, context)


def _off_the_path(_: StackedCone) -> NoReturn:
    raise NotImplementedError(
        "this solve may end on the splitting, which has no derivatives in a cone's own numbers; "
        'pass method="primal-dual", or wrap the cone in jax.lax.stop_gradient'
    )


@jax.custom_jvp
def _attached(program: Program, answer: Answer, context: Context) -> Answer:
    return answer


@jax.custom_jvp
def is_differentiated(program: Program) -> Array:
    """True only where a derivative's rule stands in for this function."""
    return jnp.array(False)


@is_differentiated.defjvp
def _(*_: Any) -> tuple[Array, Array]:
    return jnp.array(True), np.zeros((), jax.dtypes.float0)


def has_derivatives(status: Array, bound: Array, only_optimal: bool) -> Array:
    """Whether a solve that ended so has any. If not, they are zero."""
    if only_optimal:
        return status == Status.OPTIMAL
    failed = (status == Status.INFEASIBLE) | (status == Status.UNBOUNDED)
    return xp.isfinite(bound) & ~(failed | (status == Status.INVALID_DATA))


def gated(usable: Array, tree: Any) -> Any:
    """`tree`, through which a derivative passes only if `usable`, be it NaN.

    On the way in, that keeps a failed member of a batch out of the gradient of a shared value.
    """

    def gate(leaf: Array) -> Array:
        moves = xp.traced(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return jnp.where(usable, leaf, jax.lax.stop_gradient(leaf)) if moves else leaf

    return jax.tree.map(gate, tree)


def _floats(tangent: Any, primal: Any) -> Any:
    """The tangent of a pytree as such a pytree: index arrays have none, and are carried over."""
    return jax.tree.map(lambda t, p: p if t.dtype == jax.dtypes.float0 else t, tangent, primal)


def _where_usable(usable: Array, tree: Any) -> Any:
    def mask(leaf: Array) -> Array:
        return jnp.where(usable, leaf, 0) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(mask, tree)


@_attached.defjvp
@without_tf32
def _tangent(primals: Any, tangents: Any) -> tuple[Answer, Answer]:
    (program, _, context), answer = primals, _attached(*primals)
    task, ending, usable = jax.lax.stop_gradient(context)
    cone, d = program.cone, _floats(tangents[0], program)
    # A failed problem's numbers are replaced, since 0·NaN would spoil a batch's shared gradient.
    x, y, z, drift, _, _ = _where_usable(usable, answer)
    weights = _where_usable(usable, task.units.weights)
    d_pull = d.c if program.P is None else d.c + (d.P @ x + d.P.T @ x) / 2
    changes = Vectors(-d_pull - d.dual_image(y, z), d.b - d.A @ x, d.h - d.G @ x)
    d_value = d.value(x, weights.x) - (weights.y * y) @ changes.y - (weights.z * z) @ changes.z

    def along_the_path(usable: Array) -> tuple[list[Array], Array]:
        own = replace(_where_usable(usable, replace(program, cone=None)), cone=cone)
        return _on_the_path(task, own, ending.anchor(task), drift, changes, tangents[0], usable)

    def by_splitting(usable: Array) -> tuple[list[Array], Array]:
        moved = cast(Any, ending.stages[0].respond)(task, ending.states[0], changes, usable)
        return [*moved, jnp.zeros_like(drift)], jnp.zeros_like(d_value)

    if not ending.stages[0].respond:
        moved, of_cone = along_the_path(usable)
    elif len(ending.stages) == 1:
        moved, of_cone = by_splitting(usable)
    else:
        later = ending.last > 0
        moved, of_cone = jax.lax.cond(
            later, lambda: along_the_path(usable & later), lambda: by_splitting(usable & ~later)
        )
    if ending.stages[0].respond:
        moved = [first_order_only(part, program, _NO_SECOND, lenient=True) for part in moved]
    return answer, _where_usable(usable, Answer._make([*moved, *[d_value + of_cone] * 2]))


def _on_the_path(
    task: Task,
    program: Program,
    anchor: tuple[Array, Array],
    drift: Array,
    changes: Vectors,
    d_program: Program,
    usable: Array,
) -> tuple[list[Array], Array]:
    """dx, dy, dz and ds, and what the change of the cone's own numbers adds to the value.

    With W = μH, a curved block has dz = −W ds. An inequality keeps its dz as an unknown, since its
    W is boundless where it is always tight. The factors, which only precondition, see it capped.
    """
    frozen = xp.constant(program)
    A, G, cone, (p, n) = frozen.A, frozen.G, frozen.cone, frozen.A.shape
    s, flat = jnp.where(usable, anchor[0], cone.direction()), separable_rows(cone)
    mu = jnp.where(usable, anchor[1], 1)
    point, moving = s / jnp.sqrt(mu), (s + drift) / jnp.sqrt(mu)  # W is H at this point
    capped = jnp.where(flat, jnp.sqrt(point**2 + xp.eps(s) ** 0.7), point)
    frame = cone.frame(capped)
    factor = task.projector.factor(A, G, frame, xp.full((), CAREFUL, s), frozen.P).unrefined()

    d_log, d_gradient = jnp.zeros((), s.dtype), 0.0
    if jax.tree.leaves(cone):
        weights = mu * _where_usable(usable, task.units.weights.z)
        barrier = functools.partial(_barrier, point=moving, weights=weights)
        d_log, d_gradient = jax.jvp(barrier, (program.cone,), (d_program.cone,))[1]

    # A curved block's ds is an unknown too, so that W multiplies no difference of large terms.
    splits, curved = [n, n + p, n + p + s.size], not flat.all()

    def system(program: Program, point: Array, unknowns: Array) -> Array:
        dx, dy, dz, ds = jnp.split(unknowns, splits)
        top, rest = program.dual_image(dy, dz) + program.curvature(dx), []
        if curved:
            image = frame.hessian(ds)
            if program is not frozen:
                image = with_derivatives_of(_bent, image, program.cone, point, ds, last=True)
            rest = [_by_row(flat, ds, dz + image)]
        rows = program.G @ dx + _by_row(flat, -(point**2) * dz, ds)
        return join([top, program.A @ dx, rows, *rest])

    def precondition(right: Array) -> Array:
        top, middle, rows, last = jnp.split(right, splits)

        def dz(ds: Array) -> Array:
            return _by_row(flat, -ds / capped**2, last - frame.hessian(ds) if curved else ds)

        dx, dy, image = factor.solve_with_image(top - G.T @ (at_rest := dz(rows)), middle)
        moved = dz(ds := rows - G @ dx)
        if image is not None:
            moved = _by_row(flat, moved, at_rest + image)
        return join([dx, dy, moved, *([_by_row(flat, last, ds)] if curved else [])])

    last = [_by_row(flat, 0 * changes.z, jnp.sqrt(mu) * d_gradient + 0 * changes.z)]
    right = join([*changes, *last[:curved]])
    # W is as large as 1/μ, and so is the rounding of the last equations.
    weight = join([jnp.ones(splits[-1], s.dtype), jnp.minimum(mu, 1)]) if curved else 1.0

    def solve(_: Any, right: Array) -> Array:
        size, eps = xp.largest(weight * right), xp.eps(right)
        # From 0, the noise of the first pass could outweigh a load that is all in the last rows.
        found = refine(
            lambda u: weight * system(frozen, point, u), lambda r, _: precondition(r / weight),
            weight * right, eps**0.6 * size, _MOST_REFINEMENTS,
        )  # fmt: skip
        return jnp.where(found.error <= accepted_residual(right) * size, found.x, jnp.nan)

    live = functools.partial(system, program, moving)
    dx, dy, dz, ds = jnp.split(
        jax.lax.custom_linear_solve(live, right, solve, symmetric=True), splits
    )
    return [dx, dy, dz, _by_row(flat, -(moving**2) * dz, ds)], -d_log


def _barrier(cone: StackedCone, point: Array, weights: Array) -> tuple[Array, Array]:
    """Σ weight·log p and ∇log p, of the blocks that have numbers of their own."""

    def own(block: Block, s: Array, weight: Array) -> tuple[Array, Array]:
        if not jax.tree.leaves(block):
            return jnp.zeros_like(s), jnp.zeros_like(s)
        return weight[:, :1] * block.log_p(s), block.gradient(s)

    logs, gradients = zip(*cone.over(own, point, weights), strict=True)
    return jnp.sum(join(logs)), join(gradients)


def _bent(cone: StackedCone, point: Array, u: Array) -> Array:
    """H u for the curved blocks, by a route that JAX can differentiate.

    Its derivative along the point itself is −2Hu. Where rounding has spoilt that, it is NaN.
    """

    def own(block: Block, s: Array, u: Array) -> Array:
        if block.separable:
            return jnp.zeros_like(u)

        def image(block: Block, s: Array, u: Array) -> Array:
            return -jax.jvp(block.gradient, (s,), (u,))[1]

        fixed, at, along = xp.constant((block, s, u))
        plain, slope = jax.jvp(lambda s: image(fixed, s, along), (at,), (at,))
        sound = ~(xp.norm(slope + 2 * plain) > _EULER * (xp.norm(plain) + xp.norm(along)))
        return jnp.where(sound, 1, jnp.nan) * image(block, s, u)

    return join(cone.over(own, point, u))


def _by_row(flat: Array, inequalities: Array, others: Array) -> Array:
    if flat.all() or not flat.any():
        return inequalities if flat.all() else others
    return jnp.where(flat, inequalities, others)
