"""Decide whether Burer and Monteiro's method runs, and how much work it may spend.

The driver asks this before it plans anything of the matrix's size. A *gradient* is one product of
the cost with R, and is the unit of the method's budget. Costs are estimates, in operations of a
matrix product. They only steer the choice and the clock, so changing one cannot falsify an answer.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Vector
from hyperjax._cones.interface.stacked import stack_of
from hyperjax._methods.burer_monteiro.manifold import HeldConstraints, find_manifold
from hyperjax._methods.burer_monteiro.model import first_rank
from hyperjax._methods.burer_monteiro.statement import (
    Outline,
    Statement,
    Unsuited,
    outline_of,
    read_statement,
)
from hyperjax._methods.choice import STEPS
from hyperjax._model.options import Options
from hyperjax._model.problem import Problem
from hyperjax._prepare.lowering import explicit_data

# Under "auto", the method may cost this share of a primal–dual solve before it hands over. That is
# about all that a vain attempt wastes.
_BUDGET_SHARE = 0.2
# "auto" takes the method only if the budget affords this many gradients for each digit of tol.
_GRADIENTS_PER_DIGIT = 70
# It must afford this many times more if some constraints are penalised, and not on the manifold.
_PENALISED_SLOWDOWN = 3

_OVERHEAD_COST = 2e6  # of any one gradient; it counts three times if any term is penalised
_FACTOR_ENTRY_COST = 150  # what each entry of R adds to that
_SPARSE_SLOWDOWN = 20  # an entry of a sparse C costs as much as this many of a dense one
_PENALISED_TERM_COST = 1500  # of each term of a penalised constraint
_OPERATIONS_PER_SECOND = 2e10
_GRADIENTS_PER_ROUND = 10  # roughly


class LowRankPlan(NamedTuple):
    """What the driver needs in order to run the method."""

    problem: Problem  # without derivatives, and with the margin in its h
    statement: Statement
    held_constraints: HeldConstraints
    budget: float  # the gradients after which it hands over
    pace: float  # the seconds of a round, roughly


def choose_low_rank(
    problem: Problem, e: Vector | None, options: Options, traced: bool
) -> LowRankPlan | None:
    """Return a plan if this method should run, and None otherwise.

    If it was asked for by name, it runs with no budget, or an error says why it cannot. "auto"
    takes it where the constraints are of a kind on which it is known to work, and its budget is
    likely to be enough. That is never so in a trace, which may ask for the derivative of x.
    """
    if options.method == "burer-monteiro":
        _reject_unused_options(e, options)
        return _plan(problem, outline_of(problem), options)._replace(budget=math.inf)
    # `asked` also counts an option that only another method has, such as `inner`.
    if traced or e is not None or not options.asked == options.projector == "auto":
        return None
    needed_gradients = _GRADIENTS_PER_DIGIT * -math.log10(options.tol)
    try:
        outline = outline_of(problem)
        # An optimistic cost, from the cone alone, spares most problems the reading of their data.
        optimistic_cost = _gradient_cost(
            outline, constraint_count=outline.shape.order, cost_entries=0, penalised_terms=0
        )
        if _budget(outline, optimistic_cost) < needed_gradients:
            return None
        plan = _plan(problem, outline, options)
    except Unsuited:
        return None

    statement, constraints = plan.statement, plan.held_constraints
    if not constraints.held[np.unique(statement.A.pattern.rows)].all():
        needed_gradients *= _PENALISED_SLOWDOWN
    # Equalities are few if their Cholesky factor costs less than a primal–dual step. With more, the
    # splitting may be far cheaper than the budget assumes.
    only_few_equalities = (
        statement.b.size**3 / 3 <= _primal_dual_step_cost(outline) and not outline.plain.size
    )
    has_fixed_diagonal = (constraints.manifold.sphere_weights == 1).all()
    is_known_to_work = constraints.fixed_blocks or (only_few_equalities and has_fixed_diagonal)
    return plan if is_known_to_work and plan.budget >= needed_gradients else None


def _reject_unused_options(e: Vector | None, options: Options) -> None:
    """Refuse what this method would ignore. `Options` itself refuses inner, via and metric."""
    was_passed = {
        "e": e is not None,
        "projector": options.projector != "auto",
        "smoothing": options.smoothing is not None,
    }
    for name in filter(was_passed.get, was_passed):
        raise ValueError(
            f'method="burer-monteiro" has no use for {name}; leave it out, or pass method="auto"'
        )


def _plan(problem: Problem, outline: Outline, options: Options) -> LowRankPlan:
    """Read the problem's data, find its manifold, and estimate the cost of a gradient."""
    constant = jax.tree.map(_without_derivative, problem)  # a copy, which may be changed
    margin = _without_derivative(options.margin)
    if xp.traced(margin) or margin:
        _, _, constant._G, h = explicit_data(constant)
        constant.h = h - margin * problem.cone.direction
    statement = read_statement(constant, outline, touch_all=bool(options.keep_iterates))
    constraints = find_manifold(statement)

    # Where numbers are traced, the worst is assumed: C is dense, and every term is penalised.
    cost = statement.cost
    cost_entries = cost.size if xp.traced(cost) else np.count_nonzero(cost)
    term_constraints = statement.A.pattern.rows
    if xp.traced(constraints.held):
        penalised_terms = term_constraints.size
    else:
        penalised_terms = (constraints.held[term_constraints] == 0).sum()
    gradient_cost = _gradient_cost(
        outline, statement.b.size, int(cost_entries), int(penalised_terms)
    )
    return LowRankPlan(
        problem=constant,
        statement=statement,
        held_constraints=constraints,
        budget=_budget(outline, gradient_cost),
        pace=_GRADIENTS_PER_ROUND * gradient_cost / _OPERATIONS_PER_SECOND,
    )


def _without_derivative(leaf: Array) -> Array:
    leaf = xp.constant(leaf)
    return leaf if xp.traced(leaf) else np.asarray(leaf, float)


def _gradient_cost(
    outline: Outline, constraint_count: int, cost_entries: int, penalised_terms: int
) -> float:
    """Estimate the cost of a gradient at the first rank. `cost_entries` counts C's nonzeros."""
    order = outline.shape.order
    reals_per_entry = 1 + outline.shape.hermitian
    product_cost = 2 * reals_per_entry * min(order**2, _SPARSE_SLOWDOWN * cost_entries)
    column_cost = reals_per_entry * (_FACTOR_ENTRY_COST * order + product_cost)
    overhead = _OVERHEAD_COST * (3 if penalised_terms > 0 else 1)
    return (
        overhead
        + first_rank(order, constraint_count) * column_cost
        + _PENALISED_TERM_COST * penalised_terms
    )


def _primal_dual_step_cost(outline: Outline) -> float:
    """Estimate the cost of a primal–dual step on the whole block, without its projector."""
    return stack_of(outline.cone).block.costs.scaling


def _budget(outline: Outline, gradient_cost: float) -> float:
    """Return the gradients that "auto" allows: a share of a primal–dual solve of `STEPS` steps."""
    return _BUDGET_SHARE * STEPS * _primal_dual_step_cost(outline) / gradient_cost
