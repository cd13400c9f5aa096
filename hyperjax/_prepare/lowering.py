"""*Lower* the user's `Problem` to a `Program` over stacked blocks, and check the hints beside it.

A user's cone is a product of blocks behind a linear map. The blocks of one kind and size form a
*stack*, whose rows lie together. The sparse matrix T takes the user's slack to the stacked one, so
the program has T G and T h. Nothing is scaled here; `presolve.py` does that.

`Shapes` is the structure of the program without its numbers, from which a projector is chosen.
`host` says whether the solve runs in NumPy, as a plain call on a CPU does.
"""

from dataclasses import replace
from typing import Any, TypeAlias

import jax
import numpy as np

from hyperjax._arrays.checks import real_array, real_vector, require_finite
from hyperjax._arrays.trees import Matrix, Vector, has_tracer, namespace, record, static
from hyperjax._cones.base import Cone
from hyperjax._cones.interface.stacked import StackedCone, separable_rows, stack_cone, stack_of
from hyperjax._cones.interior import depth
from hyperjax._cones.nonnegative import orthant_of
from hyperjax._cones.second_order.cone import RotatedSecondOrder
from hyperjax._linalg.operators import Operator, as_operator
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

# A matrix as a `Problem` holds it: a dense array or a `Sparse`. The methods take an `Operator`.
StoredMatrix: TypeAlias = Any


@record
class Lowered:
    """A program, and what it takes to state its solution in the user's terms."""

    program: Program
    hints: Hints
    map: Sparse  # T, from the user's s to the program's
    G: StoredMatrix  # the user's G and h, with their defaults filled in and with no margin
    h: Vector
    sign: int = static()  # −1 if the user maximises. The program always minimises
    epigraph: tuple[Program, Projector] | None = None  # P as a cone, for Renegar's methods
    has_trusted_e: bool = static(default=False)  # whether e is a projection's, and needs no check
    # The driver adds each of these once it has chosen a stage that needs it.
    projector: Projector | None = None
    euclidean: Euclidean | None = None


def explicit_data(problem: Problem) -> tuple[StoredMatrix, Vector, StoredMatrix, Vector]:
    """Return A, b, G and h. A missing A has no rows, and a missing G means that s = x."""
    n = np.shape(problem.c)[0]
    A, b = problem._A, problem.b
    if A is None or not A.shape[0]:
        A, b = _no_equalities(n)
    if problem._G is None:
        return A, b, -identity(n), np.zeros(n)
    return A, b, problem._G, problem.h


def lower(
    problem: Problem,
    e: Vector | None,
    options: Options,
    host: bool,
    has_trusted_e: bool = False,
) -> tuple[Lowered, Shapes]:
    """Lower a problem, with the margin taken off its h. It raises if e or the warm start is unfit.

    With `has_trusted_e`, e was made by a projection, and is known to be strictly feasible.
    """
    require_room(VECTORS * problem.cone.dim, "this cone", "split it, or use a larger machine")
    A, b, G, h = explicit_data(problem)
    cone, T = stack_cone(problem.cone)
    tightened_h = h
    if has_tracer(options.margin) or options.margin:
        tightened_h = h - options.margin * problem.cone.direction
    stacked_h = T @ tightened_h
    stored_program = Program(
        c=problem.c,
        A=A,
        b=b,
        G=_without_unbounded_rows(T @ G, stacked_h, cone),
        h=stacked_h,
        offset=problem.sign * problem.offset,
        cone=cone,
        P=problem._P,
    )
    program, shapes = _with_operators(stored_program, options.projector, host)

    if e is not None and not has_trusted_e:
        e = real_vector(e, "e", program.c.size, ", one for each variable")
        require_finite(e, "e")
        if not has_tracer((program, e)):
            _require_strictly_feasible(program, e, residual=A @ e - b, s=T @ (tightened_h - G @ e))
    warm = None if options.warm_start is None else _warm_vectors(options.warm_start, program, T)
    hints = Hints(e=e, warm=warm, metric=None)
    return Lowered(
        program, hints, map=T, G=G, h=h, sign=problem.sign, has_trusted_e=has_trusted_e
    ), shapes


def for_renegar(problem: Problem, lowered: Lowered, options: Options, host: bool) -> Lowered:
    """Add what only Renegar's methods need: P as a cone, and an inner product of the user's."""
    program = lowered.program
    A, *_ = explicit_data(problem)
    if program.P is not None:
        G = _without_unbounded_rows(lowered.map @ lowered.G, program.h, program.cone)
        stored_epigraph = _epigraph(replace(program, A=A, G=G, P=problem._P))
        epigraph, shapes = _with_operators(stored_epigraph, options.projector, host)
        projector = plan_hessian(shapes._replace(epigraph=True, radial=True)).projector
        lowered = replace(lowered, epigraph=(epigraph, projector))
        A = stored_epigraph.A
    if options.hessian_metric:
        return lowered
    metric = _metric(options, A, program.c.size, host)
    return replace(lowered, hints=lowered.hints._replace(metric=metric))


def lower_projection(
    cone: Cone, point: Vector, e: Vector, projector: str, host: bool
) -> tuple[Lowered, Shapes]:
    """State a projection as the least ½‖x‖² with point + x in the cone. e is strictly feasible."""
    require_room(VECTORS * cone.dim, "this cone", "split it, or use a larger machine")
    stacked_cone, T = stack_cone(cone)
    eye = identity(cone.dim)
    A, b = _no_equalities(cone.dim)
    stored_program = Program(
        c=namespace(point).zeros_like(point),
        A=A,
        b=b,
        G=-T,
        h=T @ point,
        offset=np.zeros(()),
        cone=stacked_cone,
        P=eye,
        is_distance=True,
    )
    program, shapes = _with_operators(stored_program, projector, host)
    hints = Hints(e=e, warm=None, metric=None)
    return Lowered(program, hints, map=T, G=-eye, h=point, sign=1, has_trusted_e=True), shapes


def has_known_interior_e(lowered: Lowered) -> bool:
    """Whether NumPy can tell, in a trace, that the given e is strictly feasible."""
    program, e = lowered.program, lowered.hints.e
    if e is None or has_tracer((program.A, program.b, program.G, program.h, program.cone, e)):
        return False
    with concretely():
        return bool(program.meets_equalities(e) and depth(program.cone, program.slack(e)) > 0)


def _no_equalities(n: int) -> tuple[Sparse, Vector]:
    empty = np.zeros(0)
    return Sparse(empty, Pattern(empty, empty, (0, n))), empty


def _structure(matrix: StoredMatrix | None) -> Any:
    """Return a sparse matrix's pattern, a dense one's shape, or None for no matrix."""
    return matrix.pattern if isinstance(matrix, Sparse) else getattr(matrix, "shape", None)


def _with_operators(program: Program, projector: str, host: bool) -> tuple[Program, Shapes]:
    """Turn a program's stored matrices into operators, and also return its shapes."""
    A, G, P = program.A, program.G, program.P
    cone_structure = jax.tree.structure(program.cone)
    shapes = Shapes(_structure(A), _structure(G), _structure(P), cone_structure, projector, host)
    return replace(program, A=as_operator(A), G=as_operator(G), P=as_operator(P)), shapes


def _epigraph(program: Program) -> Program:
    """Restate a program of stored matrices with a linear objective.

    It minimises c·x + t, with (t, 1, F x) in a rotated second-order cone and FᵀF = P. That says
    t ≥ ½ xᵀPx. t is the last variable, and the new block has the last rows.

    F carries no derivative. `_differentiate.py` takes that from P in the original program.
    """
    c, h, n = program.c, program.h, program.c.size
    F = root(jax.lax.stop_gradient(program.P) if has_tracer(program.P) else program.P)
    block_dim = 2 + F.shape[0]
    old_rows = _with_zero_column(program.G)
    t_and_one_rows = Sparse(-np.ones(1), Pattern([0], [n], (2, n + 1)))
    F_rows = -_with_zero_column(F)
    if isinstance(program.G, Sparse) or isinstance(F, Sparse):
        G = stack([as_sparse(rows) for rows in (old_rows, t_and_one_rows, F_rows)])
    else:
        G = namespace(old_rows, F_rows).concatenate([old_rows, t_and_one_rows.to_dense(), F_rows])
    return Program(
        c=namespace(c).append(c, 1),
        A=_with_zero_column(program.A),
        b=program.b,
        G=G,
        h=namespace(h).append(h, np.arange(block_dim) == 1),
        offset=program.offset,
        cone=StackedCone((*program.cone.stacks, stack_of(RotatedSecondOrder(block_dim)))),
    )


def _with_zero_column(matrix: StoredMatrix) -> StoredMatrix:
    """Return the matrix with one more column at its end."""
    if not isinstance(matrix, Sparse):
        return namespace(matrix).pad(matrix, ((0, 0), (0, 1)))
    height, width = matrix.shape
    pattern = Pattern(matrix.pattern.rows, matrix.pattern.columns, (height, width + 1))
    return Sparse(matrix.values, pattern)


def _without_unbounded_rows(G: StoredMatrix, h: Vector, cone: StackedCone) -> StoredMatrix:
    """Take the entries of rows with h = ∞ out of G's pattern, so that no projector relies on them.

    The rows themselves stay, for presolve to switch off. It raises if one is not an inequality.
    """
    if has_tracer(h) or np.isfinite(h).all():
        return G
    if not (np.isfinite(h) | ((h == np.inf) & separable_rows(cone))).all():
        raise ValueError("h may be infinite only in a Nonnegative block; remove that constraint")
    if not isinstance(G, Sparse):
        return G
    kept = np.flatnonzero(np.isfinite(h[G.pattern.rows]))
    return Sparse(G.values[kept], Pattern(G.pattern.rows[kept], G.pattern.columns[kept], G.shape))


def _require_strictly_feasible(program: Program, e: Vector, residual: Vector, s: Vector) -> None:
    """Raise unless e is strictly feasible. `residual` is A e − b, and s is e's stacked slack."""
    advice = "pass a strictly feasible point, or leave e out to have one found"
    with concretely():
        if residual.size and not program.meets_equalities(e):
            row = np.argmax(np.abs(residual))
            raise ValueError(
                f"e is not feasible: A e − b is {residual[row]:.3g} in row {row}; {advice}"
            )
        smallest = float(depth(program.cone, s))
    if not smallest > 0:
        raise ValueError(
            f"e is not strictly feasible: the smallest eigenvalue of its slack is {smallest:.3g}, "
            f"and must be positive; {advice}"
        )


def _warm_vectors(earlier: Solution, program: Program, T: Sparse) -> tuple[Vector, Vector, Vector]:
    """Return an earlier solution's x, y and stacked z, or raise if their sizes do not fit."""
    reason = "; it belongs to a problem of another shape"
    x = real_vector(earlier.x, "warm_start.x", program.c.size, reason)
    y = real_vector(earlier.y, "warm_start.y", program.b.size, reason)
    # `_block_duals` is z before Tᵀ mapped it back to the user's rows.
    z = real_vector(earlier._block_duals, "warm_start.z", T.shape[0], reason)
    return x, y, z


def _metric(options: Options, A: StoredMatrix, n: int, host: bool) -> tuple[Projector, Operator]:
    """Return a projector and a factor R for the inner product (R u)·(R v) of `options.metric`.

    The projector takes R in place of G, over an orthant, so that it factors RᵀR. An epigraph's A
    has one more column than the n of x. That variable is made orthogonal to the others.
    """
    size = A.shape[1]
    R: StoredMatrix = identity(size)
    if not isinstance(options.metric, str):
        R = _metric_factor(options.metric, n, size)
    cone_structure = jax.tree.structure(orthant_of(size))
    shapes = Shapes(_structure(A), _structure(R), None, cone_structure, options.projector, host)
    return plan_hessian(shapes).projector, as_operator(R)


def _metric_factor(metric: Any, n: int, size: int) -> Matrix:
    """Check the user's n × n matrix, extend it to `size` by the identity, and factor it as RᵀR."""
    matrix = real_array(metric.toarray() if hasattr(metric, "toarray") else metric, "metric")
    if matrix.shape != (n, n):
        raise ValueError(f"metric has shape {matrix.shape}, but must be {n} × {n}, as x is")
    require_finite(matrix, "metric")
    space = namespace(matrix)
    padded = space.pad((matrix + matrix.T) / 2, (0, size - n)) + np.diag(np.arange(size) >= n)
    try:
        return space.linalg.cholesky(padded).T
    except np.linalg.LinAlgError:
        raise ValueError("metric is no inner product; pass a positive definite matrix") from None
