"""Choose a projector by its cost, and refuse one that cannot fit in memory."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from hyperjax._cones.interface.stacked import Stack, StackedCone, separable_rows
from hyperjax._linalg.operators import Entries
from hyperjax._linalg.sparse import Pattern
from hyperjax._platform.memory import fits, require_room
from hyperjax._projectors.augmented import AugmentedProjector
from hyperjax._projectors.base import Core, Projector
from hyperjax._projectors.bordered import is_factored
from hyperjax._projectors.dense import DenseProjector
from hyperjax._projectors.elimination import plan_elimination
from hyperjax._projectors.fill import estimate_fill
from hyperjax._projectors.gram import plan_gram
from hyperjax._projectors.iterative import IterativeCore, pivots_for
from hyperjax._projectors.low_rank import LowRankProjector, substitute
from hyperjax._projectors.saddle import DirectCore
from hyperjax._projectors.sparse import SparseProjector, plan_sparse
from hyperjax._projectors.structured import StructuredCore, kept_terms

# About how many vectors of the cone's dimension a solve holds at once.
VECTORS = 100.0
# Up to this many variables and rows, dense matrices are faster under `vmap`.
SMALL = 300

# Costs are in operations of a matrix product, for one round.
_SOLVES = 20
_MEMORY_BOUND = 10.0  # how much slower an operation of a triangular solve is
# Steps of conjugate gradients under a rough preconditioner, and what any one of them costs.
_STEPS_IF_ROUGH, _STEP = 40, 1e6
# Of the sparse projector: a trace's callbacks in one round, and each entry of the matrix.
_CALLBACKS, _HOST_ENTRY = 2e7, 5e3
# And of its factor, as estimated: each multiplication, and each entry in a solve.
_MULTIPLICATION, _FILLED_ENTRY = 8.0, 30.0
# What it costs to plan the projectors that are not sparse.
_PLANNING = 1e8
# A callback keeps JAX from exporting or caching a trace, so the host must save it this much.
_HOST_RELUCTANCE = 2e11
# A careful step may keep this many rows of G for each variable and equality. Every step pays for
# the memory of that matrix.
_MOST_AUGMENTED = 3
# After a stall, another projector's step may cost this many times the first one's, or this much.
_DEARER, _ANY_STEP = 10.0, 1e10
_MOST_SPARSE_ENTRIES = _ANY_STEP / _HOST_ENTRY

# A pattern, or the shape of a dense matrix.
Structure = Pattern | tuple[int, int]


class Shapes(NamedTuple):
    """All that the choice depends on."""

    A: Structure
    G: Structure
    P: Structure | None
    cone: Any  # the structure of its pytree
    name: str  # of the projector that was asked for
    host: bool  # whether the solve runs there, in a plain call on a CPU
    # Whether the last block stands for P. Its H⁻¹ keeps too few digits for duals that give P x.
    epigraph: bool = False
    radial: bool = False  # whether it is for one of Renegar's methods


class Plan(NamedTuple):
    projector: Projector
    name: str
    factor_cost: float
    solve_cost: float
    numbers: float
    exact: bool = True  # or else it may stall before a tight tolerance

    @property
    def cost(self) -> float:
        return self.factor_cost + _SOLVES * self.solve_cost


def shape_of(structure: Structure) -> tuple[int, int]:
    return structure.shape if isinstance(structure, Pattern) else structure


def pattern_of(structure: Structure) -> Pattern:
    if isinstance(structure, Pattern):
        return structure
    rows, columns = np.indices(structure, np.int32)
    return Pattern(rows.ravel(), columns.ravel(), structure)


def entries_of(structure: Structure) -> int:
    return structure.rows.size if isinstance(structure, Pattern) else structure[0] * structure[1]


def _direct(V: Pattern | None, top: int, bottom: int, cone: StackedCone) -> tuple[Any, ...]:
    """The core, and its figures for a `Plan`."""
    gram, cost, numbers = plan_gram(V, top, cone)
    size = float(top + bottom)
    cost += size**3 + 600 * size**2 if bottom else size**3 / 2 + 200 * size**2
    return DirectCore(gram), cost, 2 * _MEMORY_BOUND * size**2, numbers + 4 * size**2


def _dense(A: Structure, G: Structure, P: Structure | None, cone: StackedCone) -> Plan:
    p, n = shape_of(A)
    core, *figures = _direct(G if isinstance(G, Pattern) else None, n, p, cone)
    return Plan(DenseProjector(core), "dense", *figures)


def eliminating(
    A: Structure, G: Structure, P: Structure | None, cone: StackedCone, host: bool
) -> Plan:
    of_A, of_G, of_P = (pattern_of(part or (0, 0)) for part in (A, G, P))
    projector, entries, cost, numbers = plan_elimination(of_A, of_G, of_P, cone, not host)
    wide, core = map(float, projector.ordering.dense.shape)
    factor = cost + 1e3 * entries + (core + 2 * wide + 200) * core**2 + 60 * wide * core
    solve = 100 * entries + 2 * _MEMORY_BOUND * (core + 2 * wide) * core
    return Plan(
        projector, "dense", factor, solve, numbers + 20 * entries + 4 * (core + wide) * core
    )


def has_sum_of_squares(A: Pattern, G: Pattern) -> bool:
    """Whether a quarter of the variables are like the t of ‖t‖², with t = M x − v."""
    in_A, in_G = (np.bincount(M.columns, minlength=M.shape[1]) for M in (A, G))
    return 4 * np.sum((in_A == 1) & (in_G == 0)) >= in_A.size


def _is_worth_eliminating(
    A: Structure, G: Structure, P: Structure | None, cone: StackedCone
) -> bool:
    """Beside an orthant alone, eliminating an l1 term's variables would lose digits."""
    if not (isinstance(A, Pattern) and isinstance(G, Pattern) and isinstance(P, Pattern | None)):
        return False
    flat = separable_rows(cone)
    pinned = np.unique(G.columns[~flat[G.rows]]).size
    return (P is not None and has_sum_of_squares(A, G)) or (
        not flat.all() and 4 * pinned <= 3 * G.shape[1]
    )


def _substituting(parts: tuple[Any, Pattern, Pattern], core: Core, full: bool) -> Projector:
    C, border = (Entries(None, part.rows, part.columns, part.shape) for part in parts[1:])
    return LowRankProjector(parts[0], C, border, core, full)


def _low_rank(A: Structure, G: Structure, P: Structure | None, cone: StackedCone) -> Plan:
    if P is not None:
        raise ValueError(
            'the low-rank projector takes no quadratic objective; pass projector="auto"'
        )
    parts = _, C, border = substitute(pattern_of(A), pattern_of(G))
    full = 4 * C.rows.size > C.shape[0] * C.shape[1]
    core, factor, solve, numbers = _direct(None if full else C, C.shape[1], border.shape[0], cone)
    ratio = cone.costs.inverse_ratio or 1
    factor, solve = ratio * factor, 2 * (solve + ratio * cone.costs.hessian)
    return Plan(_substituting(parts, core, full), "low-rank", factor, solve, numbers)


def sparse(
    A: Structure,
    G: Structure,
    P: Structure | None,
    cone: StackedCone,
    host: bool = True,
    radial: bool = False,
) -> Plan:
    of_A, of_G, of_P = (pattern_of(part or (0, 0)) for part in (A, G, P))
    projector, entries = plan_sparse(of_A, of_G, of_P, cone, radial)
    cost = _CALLBACKS * (not host) + _HOST_ENTRY * entries
    return Plan(projector, "sparse", cost / 2, cost / (2 * _SOLVES), 60 * entries)


def with_fill(plan: Plan) -> Plan:
    """A sparse plan's cost is a lower bound until this is added, which takes time."""
    if plan.name != "sparse":
        return plan
    host = cast(SparseProjector, plan.projector).host
    entries, multiplications = estimate_fill(*host.structure[:3])
    return plan._replace(
        factor_cost=plan.factor_cost + _MULTIPLICATION * multiplications,
        solve_cost=plan.solve_cost + _FILLED_ENTRY * entries,
    )


def cheapest(plans: list[Plan], cost: Callable[[Plan], float]) -> Plan:
    first = min(plans, key=cost)
    return min((with_fill(plan) if plan is first else plan for plan in plans), key=cost)


def _selects(structure: Structure) -> bool:
    """Whether no row has two entries."""
    return isinstance(structure, Pattern) and np.bincount(structure.rows, minlength=1).max() <= 1


def _is_split(stack: Stack) -> bool:
    block = stack.block
    return block.is_low_rank and kept_terms(stack) == stack.count * block.approximation_rank


def _has_cheap_entries(stack: Stack) -> bool:
    return stack.block.reads_entries and not stack.block.costs.entries(1)


def _product_cost(A: Structure, G: Structure, cone: StackedCone) -> float:
    return cone.costs.hessian + 200.0 * (entries_of(A) + entries_of(G))


def structured(A: Structure, G: Structure, P: Structure | None, cone: StackedCone) -> Plan:
    """The preconditioner holds the diagonal of GᵀHG + P, and each block's low-rank terms."""
    (p, size), product = shape_of(A), _product_cost(A, G, cone)
    terms = sum(map(kept_terms, cone.stacks))
    diagonal = _selects(G) and (P is None or _selects(P))
    diagonal = diagonal and is_factored(p, entries_of(A) * isinstance(A, Pattern))
    exact = diagonal and all(_is_split(stack) for stack in cone.stacks)
    solve = (3 if exact else _STEPS_IF_ROUGH) * (_STEP + product + 40.0 * terms * size)
    factor = 2.0 * size * (terms + min(p, 3000)) ** 2 + terms * product
    near = diagonal and not any(_has_cheap_entries(s) for s in cone.stacks if not _is_split(s))
    projector = DenseProjector(StructuredCore())
    return Plan(projector, "matrix-free", factor, solve, 4.0 * terms * size, near)


def _matrix_free(A: Structure, G: Structure, P: Structure | None, cone: StackedCone) -> Plan:
    """Conjugate gradients run in the equalities if that leaves no border, else in the unknowns."""
    if not cone.standard:
        return structured(A, G, P, cone)
    (p, size), product = shape_of(A), _product_cost(A, G, cone)
    projector: Projector = DenseProjector(IterativeCore(pivots_for(size)))
    if p and P is None and cone.invertible and isinstance(G, Pattern):
        parts = _, C, border = substitute(pattern_of(A), G)
        if not border.shape[0]:
            size = C.shape[1]
            projector = _substituting(parts, IterativeCore(pivots_for(size)), False)
    pivots = pivots_for(size)
    return Plan(
        projector, "matrix-free", pivots * product, 300 * product, 4.0 * pivots * size, False
    )


_PLANNERS = {"dense": _dense, "low-rank": _low_rank, "sparse": sparse, "matrix-free": _matrix_free}


def named(name: str, A: Structure, G: Structure, P: Structure | None, cone: StackedCone) -> Plan:
    """For "auto" it is the last resort."""
    plan = _PLANNERS["matrix-free" if name == "auto" else name](A, G, P, cone)
    cure = "use a larger machine" if name == "auto" else 'pass projector="auto"'
    require_room(working_numbers(cone) + plan.numbers, f"the {plan.name} projector", cure)
    return plan


def exact_plans(
    A: Structure, G: Structure, P: Structure | None, cone: StackedCone, host: bool
) -> list[Plan]:
    """Planning takes time too, so what cannot win is left out."""
    plans, (p, n) = [], shape_of(A)
    if host and isinstance(G, Pattern):
        plans.append(sparse(A, G, P, cone, host))
        bordered = all(own[3] for own in cast(SparseProjector, plans[0].projector).host.blocks)
        limit = _PLANNING + min(p, n) ** 3
        if bordered and plans[0].cost < limit and with_fill(plans[0]).cost < limit:
            return plans
    plans.append(_dense(A, G, P, cone))
    if isinstance(G, Pattern) and cone.invertible and P is None and (p or not host or n > SMALL):
        plans.append(_low_rank(A, G, P, cone))
    least = min(plan.cost for plan in plans)
    if isinstance(G, Pattern) and not host and least > _CALLBACKS:
        plans.append(sparse(A, G, P, cone, host))
    if (least > _PLANNING or (P is not None and not host)) and _is_worth_eliminating(A, G, P, cone):
        plans.append(eliminating(A, G, P, cone, host))
    if not cone.standard and (free := structured(A, G, P, cone)).exact:
        plans.append(free)
    return plans


def reluctance(plan: Plan, host: bool) -> float:
    return _HOST_RELUCTANCE if plan.name == "sparse" and not host else 0


def _in_place_of_sparse(plan: Plan, A: Structure, G: Structure, cone: StackedCone) -> Plan:
    """A dense plan for an LP or a QP gets the accuracy that the sparse one would have had."""
    if not (cone.polyhedral and plan.name == "dense" and isinstance(G, Pattern)):
        return plan
    long_rows = np.flatnonzero(np.bincount(G.rows, minlength=G.shape[0]) > 1).astype(np.int32)
    order = sum(shape_of(A))
    numbers = plan.numbers + 4.0 * (order + long_rows.size) ** 2
    if not (0 < long_rows.size <= _MOST_AUGMENTED * order and fits(numbers)):
        return plan
    return plan._replace(projector=AugmentedProjector(plan.projector, long_rows), numbers=numbers)


@functools.lru_cache(maxsize=16)
def plan_hessian(shapes: Shapes) -> Plan:
    """For the cone's own metrics. "auto" is the cheapest exact plan that fits, else matrix-free."""
    A, G, P, structure, name, host, epigraph, radial = shapes
    cone = jax.tree.unflatten(structure, [None] * structure.num_leaves)
    base = working_numbers(cone)
    require_room(base, "this cone", "split its largest block, or use a larger machine")
    plans = exact_plans(A, G, P, cone, host) if name == "auto" else []
    if name == "dense" and P is not None and _is_worth_eliminating(A, G, P, cone):
        plans = [_dense(A, G, P, cone), eliminating(A, G, P, cone, host)]
    plans = [plan for plan in plans if not (epigraph and plan.name == "low-rank")]
    if fitting := [plan for plan in plans if fits(base + plan.numbers)]:
        plan = cheapest(fitting, lambda plan: plan.cost + reluctance(plan, host))
        if any(other.name == "sparse" and other.cost < plan.cost for other in fitting):
            plan = _in_place_of_sparse(plan, A, G, cone)
    else:
        plan = named(name, A, G, P, cone)
    return sparse(A, G, P, cone, host, radial) if radial and plan.name == "sparse" else plan


def more_accurate(shapes: Shapes) -> list[str]:
    """The projectors to try after a stall on the one that "auto" chose, if they are affordable.

    The normal equations of "low-rank" lose the most digits, and the pivoting of "sparse" the
    fewest. But the rounding of the two others differs, and either may get through.
    """
    chosen = plan_hessian(shapes)
    cone = jax.tree.unflatten(shapes.cone, [None] * shapes.cone.num_leaves)
    A, G, P = shapes[:3]
    plans = [_dense(A, G, P, cone)]
    if entries_of(G) <= _MOST_SPARSE_ENTRIES:
        plans.append(sparse(A, G, P, cone, shapes.host))
    most = max(_DEARER * (chosen.cost + cone.costs.scaling), _ANY_STEP)
    plans = [with_fill(plan) for plan in plans if plan.name != chosen.name and plan.cost <= most]
    return [plan.name for plan in plans if plan.cost <= most and fits(plan.numbers)]


def working_numbers(cone: StackedCone) -> float:
    """The floats that a solve holds whatever its projector: vectors and frames."""
    return VECTORS * cone.dim + cone.costs.floats_held
