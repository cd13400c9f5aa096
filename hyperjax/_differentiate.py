"""Derivatives of a solution, by differentiating the central path's equations at the final point.

    c + P x + Aᵀy + Gᵀz = 0,    A x = b,    G x + s = h,    z = μ ∇log p(s).

Here p is the cone's polynomial, and H below is the Hessian of its barrier −log p. A change
(dc, dP, dA, db, dG, dh) of the data moves the solution by the answer to a symmetric linear system:

    P dx + Aᵀdy + Gᵀdz = −(dc + dP x + dAᵀy + dGᵀz)
    A dx               = db − dA x
    G dx + ds          = dh − dG x
    dz + W ds          = μ d∇log p(s),    where W = μ H(s).

The last right side is zero unless the cone has numbers of its own that change, such as a power
cone's exponent. The method supplies the s and μ to use, which are its *anchor*. An iterate is not
exactly on the path, so each block may have its own μ, and that s need not be the slack. The
primal–dual method gives μ = s z on an orthant, and a scaling point in the other standard blocks.

One factorisation solves this system, whatever the number of rounds. The optimal value's derivative
comes from the envelope theorem instead, which needs no solve and holds at a degenerate solution
too. The splitting follows no path, so it answers the first three right sides by its own
`Stage.respond`.

A second derivative differentiates the linear system, in which the final point moves too. Only the
factors, which precondition it, stay frozen. μ is a constant in both derivatives.

The way in is `differentiable`. All of this is in the units of the scaled program, and the values
leave out the offset. `_driver/answer.py` calls it, between two uses of `gated`: on the data and on
the solution's fields. Smoothed derivatives come this way too, from the solve that
`minimise_with_barrier` runs. That solve has its own `Options`, and not the user's.
"""

import functools
from dataclasses import replace
from typing import Any, NamedTuple, NoReturn, cast

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Flag, Mask, Scalar, Vector, record, static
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

# This bounds the time spent on a system that refinement cannot solve, whose derivatives are NaN.
_MOST_REFINEMENTS = 20
# Refinement gives up after this many steps that do not halve the residual. Nearly parallel
# equalities hide an eigenvalue below the regularisation, and a few such steps pass before it shows.
_PATIENCE = 5
# Refinement aims at a relative residual of eps to this power: 4e-10 in double precision. It may
# fall short: the derivative is NaN only beyond `accepted_residual`, which is 7e-4 there.
_RESIDUAL_POWER = 0.6
# The factors see an inequality's W capped at 1 / eps to this power: 9e10 in double precision. A
# higher cap is truer to the system, and a lower one leaves the factorisation more digits.
_CAP_POWER = 0.7
# A second derivative is NaN if the barrier's third misses Euler's identity by this share.
_EULER_TOLERANCE = 1e-2

_NO_SECOND_DERIVATIVE = (
    "this solve may end on a method that follows no central path, such as the splitting, and then "
    'x, s, y and z have no second derivatives; pass method="primal-dual"'
)


class Answer(NamedTuple):
    """The differentiable part of a solution."""

    x: Vector
    y: Vector
    z: Vector
    drift: Vector  # zero, with the derivative ds. A second derivative moves the anchor by it
    objective: Scalar
    bound: Scalar


@record
class Ending:
    """The stages of a traced solve, with their last states. Which one ended it is traced too."""

    stages: tuple[Stage, ...] = static()
    states: tuple[Any, ...]
    last_stage: Scalar  # the index of the stage that ended the solve

    def anchor(self, task: Task) -> tuple[Vector, Vector]:
        """Return the anchor's s and each row's μ, from the stage that ended on the central path."""
        on_the_path = [
            (stage, state)
            for stage, state in zip(self.stages, self.states, strict=True)
            if not stage.respond
        ]
        if any(stage.anchor is None for stage, _ in on_the_path):
            raise TypeError(
                'method="main" and "agm" end at no centred point, and cannot be differentiated; '
                'use "recentered" or "primal-dual", or wrap the problem in jax.lax.stop_gradient'
            )

        def anchor_of(stage: Stage, state: Any) -> tuple[Vector, Vector]:
            s, mu = cast(Any, stage.anchor)(task, state)
            return s, jnp.broadcast_to(mu, s.shape)

        branches = [functools.partial(anchor_of, stage, state) for stage, state in on_the_path]
        skipped = len(self.stages) - len(on_the_path)  # the splitting, which can only come first
        # If the splitting ended the solve, `switch` clamps the index −1, and the result is unused.
        return jax.lax.switch(self.last_stage - skipped, branches)


class DerivativeContext(NamedTuple):
    """What the derivative's rule reads beside the data and the answer. It is not differentiated."""

    task: Task
    ending: Ending
    usable: Flag  # where it is False, every derivative is zero


def differentiable(program: Program, answer: Answer, context: DerivativeContext) -> Answer:
    """Return `answer` with the same values, and with its dependence on `program` attached."""
    # Under `vmap`, the value of a custom rule must be batched wherever its derivative may be.
    answer = batched_like(context.usable, answer._replace(drift=jnp.zeros_like(answer.z)))
    if context.ending.stages[0].respond:
        answer = with_derivatives_of(_refuse_derivatives_in_the_cone, answer, program.cone)
    return _attached(program, answer, context)


def _refuse_derivatives_in_the_cone(_: StackedCone) -> NoReturn:
    """Raise an error. As a surrogate, this is called only if the cone's numbers have a tangent."""
    raise NotImplementedError(
        "this solve may end on the splitting, which has no derivatives in a cone's own numbers; "
        'pass method="primal-dual", or wrap the cone in jax.lax.stop_gradient'
    )


@jax.custom_jvp
def is_differentiated(program: Program) -> Flag:
    """Return whether a derivative is being taken through `program`.

    Under a derivative, JAX calls the rule below in place of this function, and the rule says True.
    This sets `settings.differentiated`, so that the primal–dual method ends better centred.
    """
    return jnp.array(False)


@is_differentiated.defjvp
def _is_differentiated_jvp(*_: Any) -> tuple[Flag, Array]:
    return jnp.array(True), np.zeros((), jax.dtypes.float0)


def has_derivatives(status: Scalar, bound: Scalar, only_optimal: bool) -> Flag:
    """Return whether a solve with this status and bound has derivatives. If not, they are zero.

    A stalled solve with a finite bound has them, unless `only_optimal` is set, as by a `Layer`.
    The result is the flag `usable`. `_driver/answer.py` also clears that flag for an uncertified
    solve that has met a candidate ray.
    """
    if only_optimal:
        return status == Status.OPTIMAL
    has_ray = (status == Status.INFEASIBLE) | (status == Status.UNBOUNDED)
    return xp.isfinite(bound) & ~(has_ray | (status == Status.INVALID_DATA))


def gated(usable: Flag, tree: Any) -> Any:
    """Return `tree`, through which a derivative passes only if `usable`. Even a NaN is stopped.

    Applied to the data, this keeps a failed member of a batch out of a shared value's gradient.
    """

    def gate(leaf: Array) -> Array:
        has_tangent = xp.traced(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return jnp.where(usable, leaf, jax.lax.stop_gradient(leaf)) if has_tangent else leaf

    return jax.tree.map(gate, tree)


def _with_indices_of(primal: Any, tangent: Any) -> Any:
    """Fill in a tangent's index arrays from the primal, so that its sparse matrices can multiply.

    JAX gives an integer leaf an empty tangent, of the dtype float0.
    """

    def filled(change: Array, value: Array) -> Array:
        return value if change.dtype == jax.dtypes.float0 else change

    return jax.tree.map(filled, tangent, primal)


def _zero_unless(usable: Flag, tree: Any) -> Any:
    """Replace the floats of a failed solve by zero: 0·NaN would spoil a batch's shared gradient."""

    def masked(leaf: Array) -> Array:
        return jnp.where(usable, leaf, 0) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(masked, tree)


class _SolutionChange(NamedTuple):
    dx: Vector
    dy: Vector
    dz: Vector
    ds: Vector
    d_value_by_cone: Scalar  # what the change of the cone's own numbers adds to the optimal value


@jax.custom_jvp
def _attached(program: Program, answer: Answer, context: DerivativeContext) -> Answer:
    """Return `answer`. This identity exists to carry the rule below."""
    return answer


@_attached.defjvp
@without_tf32
def _attached_jvp(primals: Any, tangents: Any) -> tuple[Answer, Answer]:
    """Return the answer and its change, for a change of the program.

    This forms the first three right sides of the module's system, and the change of the optimal
    value. The stage that ended the solve then decides how the system is solved.
    """
    program, _, context = primals
    program_tangent, _, _ = tangents
    # Going through `_attached` again lets a second derivative see how the answer itself moves.
    answer = _attached(*primals)
    task, ending, usable = jax.lax.stop_gradient(context)
    d = _with_indices_of(program, program_tangent)  # d.c is dc, d.A is dA, and so on
    x, y, z, drift, _, _ = _zero_unless(usable, answer)
    weights = _zero_unless(usable, task.units.weights)

    d_gradient = d.c if program.P is None else d.c + (d.P @ x + d.P.T @ x) / 2
    # `d.dual_image(y, z)` is dAᵀy + dGᵀz.
    right_sides = Vectors(x=-d_gradient - d.dual_image(y, z), y=d.b - d.A @ x, z=d.h - d.G @ x)
    # By the envelope theorem, the value changes as the Lagrangian does at a fixed x, y and z. The
    # weights undo the separate cost units of a problem's independent parts: each is its part's
    # unit of cost, over the unit in which values are reported.
    d_value = (
        d.value(x, weights.x) - (weights.y * y) @ right_sides.y - (weights.z * z) @ right_sides.z
    )

    def along_the_path(usable: Flag) -> _SolutionChange:
        data = _zero_unless(usable, replace(program, cone=None))
        masked = replace(data, cone=program.cone)  # a cone with zeros for its numbers is no cone
        anchor = ending.anchor(task)
        return _change_on_the_path(
            task, masked, anchor, drift, right_sides, program_tangent.cone, usable
        )

    def by_splitting(usable: Flag) -> _SolutionChange:
        respond = cast(Any, ending.stages[0].respond)
        dx, dy, dz = respond(task, ending.states[0], right_sides, usable)
        return _SolutionChange(
            dx, dy, dz, ds=jnp.zeros_like(drift), d_value_by_cone=jnp.zeros_like(d_value)
        )

    starts_with_splitting = bool(ending.stages[0].respond)
    if not starts_with_splitting:
        change = along_the_path(usable)
    elif len(ending.stages) == 1:
        change = by_splitting(usable)
    else:
        # Under `vmap` both branches run, so each is told which members are its own.
        handed_over = ending.last_stage > 0
        change = jax.lax.cond(
            handed_over,
            lambda: along_the_path(usable & handed_over),
            lambda: by_splitting(usable & ~handed_over),
        )

    dx, dy, dz, ds, d_value_by_cone = change
    if starts_with_splitting:
        # A second derivative of these raises in reverse mode. `lenient` makes it NaN in forward.
        dx, dy, dz, ds = (
            first_order_only(vector, program, _NO_SECOND_DERIVATIVE, lenient=True)
            for vector in (dx, dy, dz, ds)
        )
    d_optimum = d_value + d_value_by_cone
    tangent = Answer(x=dx, y=dy, z=dz, drift=ds, objective=d_optimum, bound=d_optimum)
    return answer, _zero_unless(usable, tangent)


def _change_on_the_path(
    task: Task,
    program: Program,
    anchor: tuple[Vector, Vector],
    drift: Vector,
    right_sides: Vectors,
    d_cone: StackedCone,
    usable: Flag,
) -> _SolutionChange:
    """Solve the module's linear system at the anchor (s, μ), by iterative refinement.

    The barrier is homogeneous, so W = μ H(s) is H at the point s/√μ. The unknowns are one vector,
    (dx, dy, dz, ds), and the cone's rows are of two kinds:

    - An *inequality* is a row of an orthant. It has W = 1/point², which is unbounded where the row
      is always tight. So its ds = −point²·dz is substituted into the third equation. Its entry of
      ds in the unknowns is then a dummy, whose fourth equation says that it is zero.
    - A row of any other block is *curved*, and keeps both dz and ds. W then multiplies ds itself,
      and never the difference of large terms dh − G dx.

    If no row is curved, ds and the fourth equation are left out altogether.

    The projector's factors only precondition, so they may see a capped W. `custom_linear_solve`
    gives reverse mode, and second derivatives. For those it differentiates `system`, and never the
    factors or the refinement. Reverse mode uses the same `solve` for the transpose, so `system`
    must stay symmetric. That is why `equation_weights` are applied only inside `solve`.
    """
    frozen = xp.constant(program)
    A, G, cone = frozen.A, frozen.G, frozen.cone
    equalities, variables = A.shape
    is_inequality = separable_rows(cone)
    has_curved_rows = not is_inequality.all()

    # A failed solve gets a harmless anchor, so that its factorisation makes no NaN.
    s, mu = anchor
    s = jnp.where(usable, s, cone.direction())
    mu = jnp.where(usable, mu, 1)
    point = s / jnp.sqrt(mu)
    # This is the same point, as a second derivative must see it. The anchor is taken to move as
    # the slack does, since the two are equal on the central path.
    moving_point = (s + drift) / jnp.sqrt(mu)
    capped_point = jnp.where(is_inequality, jnp.sqrt(point**2 + xp.eps(s) ** _CAP_POWER), point)
    frame = cone.frame(capped_point)
    # `solve` below refines the whole system, so these factors need no refinement of their own.
    factor = task.projector.factor(A, G, frame, xp.full((), CAREFUL, s), frozen.P).unrefined()

    # These are the changes of μ log p and of ∇log p at the point, as the cone's numbers change.
    # The path minimises the objective minus μ log p, so by the envelope theorem the value changes
    # by −`d_log_p`. log p at the point differs from that at s by a constant, for a fixed degree.
    d_log_p = jnp.zeros((), s.dtype)
    d_gradient = 0.0
    if jax.tree.leaves(cone):  # the cone has numbers of its own
        weights = mu * _zero_unless(usable, task.units.weights.z)
        at_the_point = functools.partial(_log_p_and_gradient, point=moving_point, weights=weights)
        _, (d_log_p, d_gradient) = jax.jvp(at_the_point, (program.cone,), (d_cone,))

    # dy, dz and ds start at these entries of the unknowns. The four equations split there too.
    ds_start = variables + equalities + s.size
    splits = [variables, variables + equalities, ds_start]

    def by_row(for_inequalities: Vector, for_curved: Vector) -> Vector:
        return _by_kind_of_row(is_inequality, for_inequalities, for_curved)

    def system(program: Program, point: Vector, unknowns: Vector) -> Vector:
        """Return the left sides of the equations, joined."""
        dx, dy, dz, ds = jnp.split(unknowns, splits)
        first = program.dual_image(dy, dz) + program.curvature(dx)  # Aᵀdy + Gᵀdz + P dx
        fourth = []
        if has_curved_rows:
            # The cap changes only inequalities, so `frame` has the true W in the rows that use it.
            W_ds = frame.hessian(ds)
            # `solve` passes `frozen`, and needs no derivative. Nor does a program with no tracer,
            # which `xp.constant` returns as it is.
            if program is not frozen:  # `frame` is frozen, so W's derivative is attached to it
                # That serves the solution's second derivative, and `last` refuses a third.
                W_ds = with_derivatives_of(_hessian_times, W_ds, program.cone, point, ds, last=True)
            fourth = [by_row(ds, dz + W_ds)]
        third = program.G @ dx + by_row(-(point**2) * dz, ds)
        return join([first, program.A @ dx, third, *fourth])

    def precondition(right: Vector) -> Vector:
        """Solve the system with the capped W, by eliminating ds and dz.

        With ds = third − G dx and dz = fourth − W ds, what is left is the projector's system:
        (P + GᵀWG) dx + Aᵀdy = first − Gᵀ(fourth − W third), and A dx = second.
        """
        first, second, third, fourth = jnp.split(right, splits)

        def dz_for(ds: Vector) -> Vector:
            return by_row(
                -ds / capped_point**2, fourth - frame.hessian(ds) if has_curved_rows else ds
            )

        dz_without_dx = dz_for(third)
        # The third result is W G dx, for the capped W. Some projectors give None for it.
        dx, dy, W_G_dx = factor.solve_with_image(first - G.T @ dz_without_dx, second)
        ds = third - G @ dx
        dz = dz_for(ds)
        if W_G_dx is not None:  # these factors know it to more digits than a product with W gives
            dz = by_row(dz, dz_without_dx + W_G_dx)
        if not has_curved_rows:
            return join([dx, dy, dz])
        return join([dx, dy, dz, by_row(fourth, ds)])

    # At s, μ d∇log p is √μ times its change at the point. The added zeros give it its shape
    # even if the cone has no numbers.
    fourth_side = by_row(0 * right_sides.z, jnp.sqrt(mu) * d_gradient + 0 * right_sides.z)
    if has_curved_rows:
        right = join([*right_sides, fourth_side])
        # W is as large as 1/μ, and so is the rounding of the fourth equation. So that weighs less.
        equation_weights = join([jnp.ones(ds_start, s.dtype), jnp.minimum(mu, 1)])
    else:
        right = join(right_sides)
        equation_weights = 1.0

    def solve(_: Any, right: Vector) -> Vector:
        """Return the unknowns, or NaN if refinement cannot make the residual small."""
        size = xp.largest(equation_weights * right)
        # `refine` takes the first solve whole, and must not compare it with the start at 0: its
        # noise could outweigh a right side that is all in the fourth equation.
        refined = refine(
            lambda unknowns: equation_weights * system(frozen, point, unknowns),
            lambda residual, _: precondition(residual / equation_weights),
            equation_weights * right,
            xp.eps(right) ** _RESIDUAL_POWER * size,
            _MOST_REFINEMENTS,
            _PATIENCE,
        )
        return jnp.where(refined.error <= accepted_residual(right) * size, refined.x, jnp.nan)

    moving_system = functools.partial(system, program, moving_point)
    unknowns = jax.lax.custom_linear_solve(moving_system, right, solve, symmetric=True)
    dx, dy, dz, ds = jnp.split(unknowns, splits)
    ds = by_row(-(moving_point**2) * dz, ds)
    return _SolutionChange(dx, dy, dz, ds, d_value_by_cone=-d_log_p)


def _log_p_and_gradient(cone: StackedCone, point: Vector, weights: Vector) -> tuple[Scalar, Vector]:
    """Return Σ weight·log p over the blocks, and ∇log p, for a derivative in the cone's numbers.

    A block without such numbers gives zeros. Each block takes the weight of its first row.
    """

    def of_stack(block: Block, s: Vector, weight: Vector) -> tuple[Array, Vector]:
        if not jax.tree.leaves(block):
            return jnp.zeros_like(s), jnp.zeros_like(s)
        return weight[:, :1] * block.log_p(s), block.gradient(s)

    logs, gradients = zip(*cone.over(of_stack, point, weights), strict=True)
    return jnp.sum(join(logs)), join(gradients)


def _hessian_times(cone: StackedCone, point: Vector, u: Vector) -> Vector:
    """Return H(point) u in the curved blocks, by a route that JAX can differentiate.

    Its derivative is the barrier's third, which rounding can spoil. H is homogeneous of degree −2,
    so by Euler's identity the derivative of H u along the point itself must be −2 H u. A block that
    fails this test gives NaN.
    """

    def product(block: Block, s: Vector, u: Vector) -> Vector:
        _, d_gradient = jax.jvp(block.gradient, (s,), (u,))
        return -d_gradient

    def of_stack(block: Block, s: Vector, u: Vector) -> Vector:
        if block.separable:
            return jnp.zeros_like(u)
        fixed_block, fixed_s, fixed_u = xp.constant((block, s, u))
        Hu, slope = jax.jvp(lambda s: product(fixed_block, s, fixed_u), (fixed_s,), (fixed_s,))
        euler_error = xp.norm(slope + 2 * Hu)
        is_sound = ~(euler_error > _EULER_TOLERANCE * (xp.norm(Hu) + xp.norm(fixed_u)))
        return jnp.where(is_sound, 1, jnp.nan) * product(block, s, u)

    return join(cone.over(of_stack, point, u))


def _by_kind_of_row(is_inequality: Mask, for_inequalities: Vector, for_curved: Vector) -> Vector:
    """Choose as `where` does, by a concrete mask. If all rows are alike, the other is not read."""
    if is_inequality.all():
        return for_inequalities
    if not is_inequality.any():
        return for_curved
    return jnp.where(is_inequality, for_inequalities, for_curved)
