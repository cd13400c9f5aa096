"""Derivatives of a solution, by differentiating the central path's equations at the final point.

    c + P x + Aᵀy + Gᵀz = 0,    A x = b,    z = μ ∇log p(s),    s = h − G x.

One factorisation gives them, whatever the number of rounds. The optimal value's derivative comes
from the envelope theorem instead, which needs no solve and holds at a degenerate solution too.
The splitting follows no path, and has a way of its own.
"""

import functools
from dataclasses import replace
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._backend import xp
from hyperjax._backend.arrays import Array, record, static, without_tf32
from hyperjax._backend.first_order import first_order_only
from hyperjax._backend.krylov import refine
from hyperjax._backend.operators import entrywise
from hyperjax._backend.xp import join
from hyperjax._blocks.stacked import StackedCone, separable_rows
from hyperjax._methods.stage import Stage
from hyperjax._prepare.program import Program, Vectors
from hyperjax._prepare.task import Task
from hyperjax._projectors.base import CAREFUL
from hyperjax._projectors.low_rank import LowRankProjector

_MOST_REFINEMENTS = 20
# A linear solve whose residual is above this power of the rounding, beside its right side, is NaN.
_ACCEPTED = 0.2


class Answer(NamedTuple):
    """The differentiable part of a solution."""

    x: Array
    y: Array
    z: Array
    objective: Array
    bound: Array


@record
class Ending:
    stages: tuple[Stage, ...] = static()
    states: tuple[Any, ...]
    last: Array  # the place of the stage that ended the solve

    def anchor(self, task: Task) -> tuple[Array, Array]:
        """Of the stage that ended it, among those that follow the central path."""
        pairs = [pair for pair in zip(self.stages, self.states, strict=True) if not pair[0].respond]
        if any(stage.anchor is None for stage, _ in pairs):
            raise TypeError(
                'method="main" and "agm" end at no centred point, and cannot be differentiated; '
                'use "recentered" or "primal-dual", or wrap the problem in jax.lax.stop_gradient'
            )
        anchors = [functools.partial(cast(Any, stage.anchor), task, own) for stage, own in pairs]
        return jax.lax.switch(self.last - (len(self.stages) - len(pairs)), anchors)


class Context(NamedTuple):
    task: Task
    ending: Ending
    usable: Array  # where it is False, every derivative is zero


@jax.custom_jvp
def differentiable(program: Program, answer: Answer, context: Context) -> Answer:
    """`answer`, with its dependence on `program` attached."""
    return answer


@jax.custom_jvp
def is_differentiated(program: Program) -> Array:
    """True only where a derivative's rule stands in for this function."""
    return jnp.array(False)


@is_differentiated.defjvp
def _(*_: Any) -> tuple[Array, Array]:
    return jnp.array(True), np.zeros((), jax.dtypes.float0)


def gated(usable: Array, tree: Any) -> Any:
    """`tree`, through which a derivative passes only if `usable`, be it NaN.

    On the way in, that keeps a failed member of a batch out of the gradient of a shared value.
    """

    def gate(leaf: Array) -> Array:
        moves = isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return jnp.where(usable, leaf, jax.lax.stop_gradient(leaf)) if moves else leaf

    return jax.tree.map(gate, tree)


def _floats(tangent: Any, primal: Any) -> Any:
    """The tangent of a pytree as such a pytree: index arrays have none, and are carried over."""
    return jax.tree.map(lambda t, p: p if t.dtype == jax.dtypes.float0 else t, tangent, primal)


def _where_usable(usable: Array, tree: Any) -> Any:
    def mask(leaf: Array) -> Array:
        return jnp.where(usable, leaf, 0) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(mask, tree)


@differentiable.defjvp
@without_tf32
def _tangent(primals: Any, tangents: Any) -> tuple[Answer, Answer]:
    (program, _, context), answer = primals, differentiable(*primals)
    task, ending, usable = jax.lax.stop_gradient(context)
    cone, d = program.cone, _floats(tangents[0], program)
    # A failed problem's numbers are replaced, since 0·NaN would spoil a batch's shared gradient.
    x, y, z, _, _ = _where_usable(usable, answer)
    weights = _where_usable(usable, task.units.weights)
    d_pull = d.c if program.P is None else d.c + (d.P @ x + d.P.T @ x) / 2
    changes = Vectors(-d_pull - d.dual_image(y, z), d.b - d.A @ x, d.h - d.G @ x)
    d_value = d.value(x, weights.x) - (weights.y * y) @ changes.y - (weights.z * z) @ changes.z

    def along_the_path(usable: Array) -> tuple[Vectors, Array]:
        own = xp.constant(replace(_where_usable(usable, replace(program, cone=None)), cone=cone))
        return _on_the_path(task, own, ending.anchor(task), changes, tangents[0].cone, usable)

    def by_splitting(usable: Array) -> tuple[Vectors, Array]:
        respond = cast(Any, ending.stages[0].respond)
        return respond(task, ending.states[0], changes, usable), jnp.zeros_like(d_value)

    if not ending.stages[0].respond:
        moved, of_cone = along_the_path(usable)
    elif len(ending.stages) == 1:
        moved, of_cone = by_splitting(usable)
    else:
        later = ending.last > 0
        moved, of_cone = jax.lax.cond(
            later, lambda: along_the_path(usable & later), lambda: by_splitting(usable & ~later)
        )
    moved = Vectors(*(first_order_only(part, program) for part in moved))
    return answer, _where_usable(usable, Answer(*moved, d_value + of_cone, d_value + of_cone))


def _on_the_path(
    task: Task,
    program: Program,
    anchor: tuple[Array, Array],
    changes: Vectors,
    d_cone: StackedCone,
    usable: Array,
) -> tuple[Vectors, Array]:
    """(dx, dy, dz), and what the change of the cone's own numbers adds to the value.

    With W = μH, a curved block has dz = −W ds. An inequality keeps its dz as an unknown, since its
    W is boundless where it is always tight. The factors, which only precondition, see it capped.
    """
    A, G, cone, (p, n) = program.A, program.G, program.cone, program.A.shape
    s = jnp.where(usable, anchor[0], xp.constant(cone.direction()))
    mu, weights = jnp.where(usable, anchor[1], 1), _where_usable(usable, task.units.weights)
    point, flat = s / jnp.sqrt(mu), separable_rows(cone)
    capped = jnp.where(flat, jnp.sqrt(point**2 + xp.eps(s) ** 0.7), point)
    frame, caution = cone.frame(capped), jnp.full_like(mu, CAREFUL)
    factor = task.projector.factor(A, G, frame, caution, program.P)

    def barrier(cone: StackedCone) -> tuple[Array, Array]:
        logs = cone.over(lambda block, own, weight: weight[:, :1] * block.log_p(own), s, weights.z)
        return jnp.sum(join(logs)), jnp.sqrt(mu) * cone.frame(point).gradient()

    d_log, d_gradient = jnp.zeros_like(mu), 0.0
    if jax.tree.leaves(cone):
        d_log, d_gradient = jax.jvp(barrier, (cone,), (d_cone,))[1]

    # A curved block's ds is an unknown too, so that W multiplies no difference of large terms.
    splits, curved = [n, n + p, n + p + s.size], not flat.all()

    def system(unknowns: Array) -> Array:
        dx, dy, dz, ds = jnp.split(unknowns, splits)
        top = program.dual_image(dy, dz) + program.curvature(dx)
        rest = [_by_row(flat, ds, dz + frame.hessian(ds))] if curved else []
        return join([top, A @ dx, G @ dx + _by_row(flat, -(point**2) * dz, ds), *rest])

    def precondition(right: Array) -> Array:
        top, middle, rows, last = jnp.split(right, splits)

        def dz(ds: Array) -> Array:
            return _by_row(flat, -ds / capped**2, last - frame.hessian(ds) if curved else ds)

        dx, dy = factor.solve(top - G.T @ dz(rows), middle)
        ds = rows - G @ dx
        moved = dz(ds)
        if curved and isinstance(task.projector, LowRankProjector):
            # Its dx has the rounding of W⁻¹, which W would blow up. So dz is read off the top.
            missed = top - program.dual_image(dy, moved)
            lone = ~flat & (entrywise(lambda v: jnp.sign(v) ** 2, G) @ jnp.ones_like(dx) == 1)
            squares = entrywise(jnp.square, G).T @ lone.astype(dx.dtype)
            moved += lone * (G @ (missed / xp.positive_or(squares, 1)))
        return join([dx, dy, moved, *([_by_row(flat, last, ds)] if curved else [])])

    last = [_by_row(flat, 0 * changes.z, d_gradient + 0 * changes.z)] if curved else []
    right = join([*changes, *last])
    # W is as large as 1/μ, and so is the rounding of the last equations.
    weight = jnp.where(np.arange(right.size) < splits[-1], 1, jnp.minimum(mu, 1))

    def solve(apply: Any, right: Array) -> Array:
        size, eps = xp.largest(weight * right), xp.eps(right)
        # From 0, the noise of the first pass could outweigh a load that is all in the last rows.
        found = refine(
            lambda u: weight * apply(u), lambda r: precondition(r / weight), precondition(right),
            weight * right, eps**0.6 * size, _MOST_REFINEMENTS,
        )  # fmt: skip
        return jnp.where(found.error <= eps**_ACCEPTED * size, found.x, jnp.nan)

    found = jax.lax.custom_linear_solve(system, right, solve, symmetric=True)
    return Vectors(*jnp.split(found, splits)[:3]), -mu * d_log


def _by_row(flat: Array, inequalities: Array, others: Array) -> Array:
    if flat.all() or not flat.any():
        return inequalities if flat.all() else others
    return jnp.where(flat, inequalities, others)
