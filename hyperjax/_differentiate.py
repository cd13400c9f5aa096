"""Derivatives of a solution, by differentiating the central path's equations at the final point.

    c + P x + Aᵀy + Gᵀz = 0,    A x = b,    z = μ ∇log p(s),    s = h − G x.

One factorisation gives them, whatever the number of rounds. The optimal value's derivative comes
from the envelope theorem instead, which needs no solve and holds at a degenerate solution too.
"""

import functools
from dataclasses import replace
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp

from hyperjax._backend.arrays import Array, record, static
from hyperjax._backend.operators import entrywise
from hyperjax._blocks.stacked import StackedCone, join
from hyperjax._methods.stage import Stage
from hyperjax._prepare.program import Program
from hyperjax._prepare.task import Task
from hyperjax._projectors.base import CAREFUL

_REFINEMENTS = 3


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
        if any(stage.anchor is None for stage in self.stages):
            raise TypeError(
                'method="main" and "agm" end at no centred point, and cannot be differentiated; '
                'use "recentered" or "primal-dual", or wrap the problem in jax.lax.stop_gradient'
            )
        pairs = zip(self.stages, self.states, strict=True)
        anchors = [
            functools.partial(cast(Any, stage.anchor), task, state) for stage, state in pairs
        ]
        return jax.lax.switch(self.last, anchors)


class Context(NamedTuple):
    task: Task
    ending: Ending
    usable: Array  # where it is False, every derivative is zero


@jax.custom_jvp
def differentiable(program: Program, answer: Answer, context: Context) -> Answer:
    """`answer`, with its dependence on `program` attached."""
    return answer


def _floats(tangent: Any, primal: Any) -> Any:
    """The tangent of a pytree as such a pytree: index arrays have none, and are carried over."""
    return jax.tree.map(lambda t, p: p if t.dtype == jax.dtypes.float0 else t, tangent, primal)


def _where_usable(usable: Array, tree: Any) -> Any:
    def mask(leaf: Array) -> Array:
        return jnp.where(usable, leaf, 0) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(mask, tree)


@differentiable.defjvp
def _tangent(primals: Any, tangents: Any) -> tuple[Answer, Answer]:
    (program, _, context), answer = primals, differentiable(*primals)
    task, ending, usable = jax.lax.stop_gradient(context)
    projector, (point, mu) = task.projector, ending.anchor(task)
    cone, d = program.cone, _floats(tangents[0], program)
    # A failed problem's numbers are replaced, since 0·NaN would spoil a batch's shared gradient.
    program, (x, y, z, _, _) = _where_usable(usable, (replace(program, cone=None), answer))
    A, G, direction = program.A, program.G, jax.lax.stop_gradient(jnp.asarray(cone.direction()))
    s = jnp.where(usable, point, direction)
    mu, frame = jnp.where(usable, mu, 1), cone.frame(s)
    weights = _where_usable(usable, task.units.weights)

    def barrier(cone: StackedCone) -> tuple[Array, Array]:
        logs = cone.over(lambda block, own, weight: weight[0] * block.cone._log(own), s, weights.z)
        return jnp.sum(join(logs)), cone.frame(s).gradient()

    d_log, d_gradient = 0.0, 0.0
    if jax.tree.leaves(cone):
        d_log, d_gradient = jax.jvp(barrier, (cone,), (tangents[0].cone,))[1]
    d_slack, d_residual = d.h - d.G @ x, d.b - d.A @ x
    d_value = d.value(x, weights.x) - (weights.y * y) @ d_residual - (weights.z * z) @ d_slack
    d_value -= mu * d_log

    P, d_pull = None, d.c
    if program.P is not None:
        P, d_pull = entrywise(lambda v: v / mu, program.P), d.c + (d.P @ x + d.P.T @ x) / 2
    factor = projector.factor(*jax.lax.stop_gradient((A, G, frame, jnp.full_like(mu, CAREFUL), P)))

    def system(unknowns: Array) -> Array:
        dx, dy = jnp.split(unknowns, [x.size])
        top = G.T @ frame.hessian(G @ dx) + A.T @ dy
        return jnp.concatenate([top if P is None else top + P @ dx, A @ dx])

    def solve(apply: Any, right: Array) -> Array:
        def refine(_: int, found: Array) -> Array:
            return found + jnp.concatenate(factor.solve(*jnp.split(right - apply(found), [x.size])))

        return jax.lax.fori_loop(0, _REFINEMENTS, refine, jnp.zeros_like(right))

    pushed = d_gradient - frame.hessian(d_slack)
    right = jnp.concatenate([-(d_pull + d.dual_image(y, z)) / mu - G.T @ pushed, d_residual])
    dx, dy = jnp.split(jax.lax.custom_linear_solve(system, right, solve, symmetric=True), [x.size])
    dz = mu * (d_gradient - frame.hessian(d_slack - G @ dx))
    return answer, _where_usable(usable, Answer(dx, mu * dy, dz, d_value, d_value))
