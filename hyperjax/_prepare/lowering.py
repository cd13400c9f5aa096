"""From the user's `Problem` to a `Program` over stacked blocks, with its hints."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from hyperjax._arrays.checks import real_array, real_vector, require_finite
from hyperjax._arrays.trees import Array, has_tracer, namespace, record, static
from hyperjax._cones.base import Cone
from hyperjax._cones.interface.stacked import StackedCone, separable_rows, stack_cone, stack_of
from hyperjax._cones.interior import depth
from hyperjax._cones.nonnegative import orthant_of
from hyperjax._cones.second_order.cone import RotatedSecondOrder
from hyperjax._linalg.operators import as_operator
from hyperjax._linalg.sparse import Pattern, Sparse, as_sparse, identity, stack
from hyperjax._model.options import Options
from hyperjax._model.problem import Problem
from hyperjax._model.quadratic import root
from hyperjax._model.solution import Solution
from hyperjax._platform.memory import require_room
from hyperjax._platform.precision import concretely
from hyperjax._prepare.program import Program
from hyperjax._prepare.task import Hints
from hyperjax._projectors.base import Projector
from hyperjax._projectors.choice import VECTORS, Shapes, plan_hessian
from hyperjax._projectors.euclidean import Euclidean


@record
class Lowered:
    """A program, and what it takes to state its solution in the user's terms."""

    program: Program
    hints: Hints
    map: Sparse  # from the user's s to the program's
    G: Any  # the user's, with their defaults filled in
    h: Array
    sign: int = static()
    epigraph: tuple[Program, Projector] | None = None  # P as a cone, for Renegar's methods
    own_start: bool = static(default=False)  # whether e is a projection's, and needs no check
    # Each is there once a stage that needs it has been chosen.
    projector: Projector | None = None
    euclidean: Euclidean | None = None


def _structure(matrix: Any) -> Any:
    return matrix.pattern if isinstance(matrix, Sparse) else getattr(matrix, "shape", None)


def _no_equalities(n: int) -> tuple[Sparse, Array]:
    nothing = np.zeros(0)
    return Sparse(nothing, Pattern(nothing, nothing, (0, n))), nothing


def explicit_data(problem: Problem) -> tuple[Any, Array, Any, Array]:
    """A, b, G and h, with what None stands for."""
    n, A, b = np.shape(problem.c)[0], problem._A, problem.b
    if A is None or not A.shape[0]:
        A, b = _no_equalities(n)
    return (
        (A, b, -identity(n), np.zeros(n)) if problem._G is None else (A, b, problem._G, problem.h)
    )


def lower(
    problem: Problem,
    e: Array | None,
    options: Options,
    host: bool,
    own_start: bool = False,
) -> tuple[Lowered, Shapes]:
    """With `own_start`, e is a projection's own, and is known to be strictly feasible."""
    require_room(VECTORS * problem.cone.dim, "this cone", "split it, or use a larger machine")
    A, b, G, h = explicit_data(problem)
    cone, T = stack_cone(problem.cone)
    tightened = h
    if has_tracer(options.margin) or options.margin:
        tightened = h - options.margin * problem.cone.direction
    stacked_h = T @ tightened
    stacked_G = _without_idle_entries(T @ G, stacked_h, cone)
    matrices = Program(
        problem.c, A, b, stacked_G, stacked_h, problem.sign * problem.offset, cone, problem._P
    )
    program, shapes = _for_kernels(matrices, options.projector, host)
    if e is not None and not own_start:
        e = real_vector(e, "e", program.c.size, ", one for each variable")
        require_finite(e, "e")
        if not has_tracer((program, e)):
            _require_strictly_feasible(program, A @ e - b, T @ (tightened - G @ e), e)
    warm = None if options.warm_start is None else _warm(options.warm_start, program, T)
    hints = Hints(e, warm, None)
    return Lowered(program, hints, map=T, G=G, h=h, sign=problem.sign, own_start=own_start), shapes


def for_renegar(problem: Problem, lowered: Lowered, options: Options, host: bool) -> Lowered:
    """Add what only Renegar's methods need: P as a cone, and the inner product."""
    program, (A, *_) = lowered.program, explicit_data(problem)
    if program.P is not None:
        G = _without_idle_entries(lowered.map @ lowered.G, program.h, program.cone)
        matrices = _lifted(replace(program, A=A, G=G, P=problem._P))
        lifted, own = _for_kernels(matrices, options.projector, host)
        projector = plan_hessian(own._replace(epigraph=True, radial=True)).projector
        A, lowered = matrices.A, replace(lowered, epigraph=(lifted, projector))
    if options.hessian_metric:
        return lowered
    metric = _metric(options, A, program.c.size, host)
    return replace(lowered, hints=lowered.hints._replace(metric=metric))


def lower_projection(
    cone: Cone, point: Array, e: Array, projector: str, host: bool
) -> tuple[Lowered, Shapes]:
    """The least ½‖x‖² with point + x in the cone, from a strictly feasible e."""
    require_room(VECTORS * cone.dim, "this cone", "split it, or use a larger machine")
    (stacked, T), unit = stack_cone(cone), identity(cone.dim)
    c, (A, b) = namespace(point).zeros_like(point), _no_equalities(cone.dim)
    matrices = Program(c, A, b, -T, T @ point, np.zeros(()), stacked, P=unit, is_distance=True)
    program, shapes = _for_kernels(matrices, projector, host)
    hints = Hints(e, None, None)
    return Lowered(program, hints, map=T, G=-unit, h=point, sign=1, own_start=True), shapes


def _for_kernels(matrices: Program, projector: str, host: bool) -> tuple[Program, Shapes]:
    """A program whose matrices are still the host's, as one for kernels."""
    A, G, P, cone = matrices.A, matrices.G, matrices.P, jax.tree.structure(matrices.cone)
    shapes = Shapes(_structure(A), _structure(G), _structure(P), cone, projector, host)
    return replace(matrices, A=as_operator(A), G=as_operator(G), P=as_operator(P)), shapes


def _lifted(matrices: Program) -> Program:
    """Minimise c·x + t with (t, 1, F x) in a rotated second-order cone, where FᵀF = P."""
    c, h, n = matrices.c, matrices.h, matrices.c.size
    F = root(jax.lax.stop_gradient(matrices.P) if has_tracer(matrices.P) else matrices.P)
    head = Sparse(-np.ones(1), Pattern([0], [n], (2, n + 1)))
    parts = [_widened(matrices.G), head, -_widened(F)]
    if any(isinstance(part, Sparse) for part in (matrices.G, F)):
        G = stack([as_sparse(part) for part in parts])
    else:
        G = namespace(parts).concatenate([parts[0], head.to_dense(), parts[2]])
    cone = StackedCone((*matrices.cone.stacks, stack_of(RotatedSecondOrder(2 + F.shape[0]))))
    c, h = namespace(c).append(c, 1), namespace(h).append(h, np.arange(2 + F.shape[0]) == 1)
    return Program(c, _widened(matrices.A), matrices.b, G, h, matrices.offset, cone)


def _widened(matrix: Any) -> Any:
    """With a column of zeros at the end."""
    if not isinstance(matrix, Sparse):
        return namespace(matrix).pad(matrix, ((0, 0), (0, 1)))
    pattern, (height, width) = matrix.pattern, matrix.shape
    return Sparse(matrix.values, Pattern(pattern.rows, pattern.columns, (height, width + 1)))


def _without_idle_entries(G: Any, h: Array, cone: StackedCone) -> Any:
    """Take the rows with h = ∞ out of the pattern, so that no projector relies on them."""
    if has_tracer(h) or np.isfinite(h).all():
        return G
    if not (np.isfinite(h) | ((h == np.inf) & separable_rows(cone))).all():
        raise ValueError("h may be infinite only in a Nonnegative block; remove that constraint")
    if not isinstance(G, Sparse):
        return G
    kept = np.flatnonzero(np.isfinite(h[G.pattern.rows]))
    return Sparse(G.values[kept], Pattern(G.pattern.rows[kept], G.pattern.columns[kept], G.shape))


def _require_strictly_feasible(program: Program, residual: Array, s: Array, e: Array) -> None:
    cure = "pass a strictly feasible point, or leave e out to have one found"
    with concretely():
        if residual.size and not program.meets_equalities(e):
            row = np.argmax(np.abs(residual))
            raise ValueError(
                f"e is not feasible: A e − b is {residual[row]:.3g} in row {row}; {cure}"
            )
        smallest = float(depth(program.cone, s))
    if not smallest > 0:
        raise ValueError(
            f"e is not strictly feasible: the smallest eigenvalue of its slack is {smallest:.3g}, "
            f"and must be positive; {cure}"
        )


def has_known_interior_e(lowered: Lowered) -> bool:
    """Whether NumPy can tell, in a trace, that the given e is strictly feasible."""
    program, e = lowered.program, lowered.hints.e
    if e is None or has_tracer((program.A, program.b, program.G, program.h, program.cone, e)):
        return False
    with concretely():
        return bool(program.meets_equalities(e) and depth(program.cone, program.slack(e)) > 0)


def _warm(earlier: Solution, program: Program, T: Sparse) -> tuple[Array, ...]:
    other = "; it belongs to a problem of another shape"
    x = real_vector(earlier.x, "warm_start.x", program.c.size, other)
    y = real_vector(earlier.y, "warm_start.y", program.b.size, other)
    return x, y, real_vector(earlier._block_duals, "warm_start.z", T.shape[0], other)


def _metric(options: Options, A: Any, n: int, host: bool) -> tuple[Any, Any]:
    """An epigraph's variable, which comes after the n of x, is orthogonal to them."""
    size = A.shape[1]
    factor: Any = identity(size)
    if not isinstance(options.metric, str):
        given = options.metric
        matrix = real_array(given.toarray() if hasattr(given, "toarray") else given, "metric")
        if matrix.shape != (n, n):
            raise ValueError(f"metric has shape {matrix.shape}, but must be {n} × {n}, as x is")
        require_finite(matrix, "metric")
        try:
            xp = namespace(matrix)
            padded = xp.pad((matrix + matrix.T) / 2, (0, size - n)) + np.diag(np.arange(size) >= n)
            factor = xp.linalg.cholesky(padded).T
        except np.linalg.LinAlgError:
            raise ValueError(
                "metric is no inner product; pass a positive definite matrix"
            ) from None
    cone = jax.tree.structure(orthant_of(size))
    shapes = Shapes(_structure(A), _structure(factor), None, cone, options.projector, host)
    return plan_hessian(shapes).projector, as_operator(factor)
