"""Whether this method runs. It is asked before anything of the matrix's size is planned."""

import math
from typing import NamedTuple

import jax
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._cones.interface.stacked import stack_of
from hyperjax._methods.burer_monteiro.manifold import Holding, find_manifold
from hyperjax._methods.burer_monteiro.model import first_rank
from hyperjax._methods.burer_monteiro.statement import (
    Outline,
    Statement,
    Unsuited,
    outline_of,
    read,
)
from hyperjax._methods.choice import STEPS
from hyperjax._model.options import Options
from hyperjax._model.problem import Problem
from hyperjax._prepare.lowering import explicit_data

# Before it hands over, it may cost this share of a solve by another method.
_SHARE = 0.2
# The gradients for each digit of tol that this share must afford; and how many times more if some
# constraints are not on the manifold.
_FOR_A_DIGIT, _PENALISED = 70, 3
# In operations of a matrix product: any one gradient; what each entry of R adds to it; an entry of
# a sparse cost, for each column; a term of a penalised constraint; and a second.
_LEAST_COST, _ENTRY, _SPARSE, _TERM, _SPEED = 2e6, 150, 20, 1500, 2e10


class LowRankPlan(NamedTuple):
    problem: Problem  # without derivatives, and with the margin in its h
    statement: Statement
    holding: Holding
    budget: float  # the gradients after which it hands over
    pace: float  # the seconds of a round, roughly


def choose_low_rank(
    problem: Problem, e: Array | None, options: Options, traced: bool
) -> LowRankPlan | None:
    """It runs unasked only in a plain call, since a trace may ask for the derivative of x."""
    if options.method == "burer-monteiro":
        _require_no_more(e, options)
        return _read(problem, outline_of(problem), options)._replace(budget=math.inf)
    if traced or e is not None or not options.asked == options.projector == "auto":
        return None
    needed = _FOR_A_DIGIT * -math.log10(options.tol)
    try:
        outline = outline_of(problem)
        if _budget(outline, _gradient_cost(outline, outline.shape.order, 0, 0)) < needed:
            return None
        chosen = _read(problem, outline, options)
    except Unsuited:
        return None
    statement, holding = chosen.statement, chosen.holding
    if not holding.held[np.unique(statement.A.pattern.rows)].all():
        needed *= _PENALISED
    # With more equalities than this the splitting may be far cheaper than the budget assumes.
    few = statement.b.size**3 / 3 <= _step_cost(outline) and not outline.plain.size
    shown = holding.fixed_blocks or (few and (holding.manifold.shares == 1).all())
    return chosen if shown and chosen.budget >= needed else None


def _require_no_more(e: Array | None, options: Options) -> None:
    given = {
        "e": e is not None,
        "projector": options.projector != "auto",
        "smoothing": options.smoothing is not None,
    }
    for name in filter(given.get, given):
        raise ValueError(
            f'method="burer-monteiro" has no use for {name}; leave it out, or pass method="auto"'
        )


def _read(problem: Problem, outline: Outline, options: Options) -> LowRankPlan:
    fixed = jax.tree.map(_without_derivative, problem)
    if xp.traced(margin := _without_derivative(options.margin)) or margin:
        _, _, fixed._G, h = explicit_data(fixed)
        fixed.h = h - margin * problem.cone.direction
    statement = read(fixed, outline, bool(options.keep_iterates))
    holding, cost, owners = find_manifold(statement), statement.cost, statement.A.pattern.rows
    entries = cost.size if xp.traced(cost) else np.count_nonzero(cost)
    terms = owners.size if xp.traced(holding.held) else (holding.held[owners] == 0).sum()
    each = _gradient_cost(outline, statement.b.size, int(entries), int(terms))
    return LowRankPlan(fixed, statement, holding, _budget(outline, each), 10 * each / _SPEED)


def _without_derivative(leaf: Array) -> Array:
    leaf = xp.constant(leaf)
    return leaf if xp.traced(leaf) else np.asarray(leaf, float)


def _gradient_cost(outline: Outline, constraints: int, entries: int, terms: int) -> float:
    """With so many entries in the cost, and terms in the penalised constraints."""
    order, parts = outline.shape.order, 1 + outline.shape.hermitian
    column = parts * (_ENTRY * order + 2 * parts * min(order**2, _SPARSE * entries))
    return (
        _LEAST_COST * (1 + 2 * (terms > 0))
        + first_rank(order, constraints) * column
        + _TERM * terms
    )


def _step_cost(outline: Outline) -> float:
    """Of the primal–dual method, without its projector."""
    return stack_of(outline.cone).block.costs.scaling


def _budget(outline: Outline, gradient: float) -> float:
    return _SHARE * STEPS * _step_cost(outline) / gradient
