"""Whether this method runs. It is asked before anything of the matrix's size is planned."""

import math
from typing import NamedTuple

import jax
import numpy as np

from hyperjax._backend import xp
from hyperjax._backend.arrays import Array
from hyperjax._blocks.stacked import stack_of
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
# The gradients for each digit of tol that this share must afford.
_FOR_A_DIGIT = 70
# In operations of a matrix product: any one gradient; what each entry of R adds to it; an entry of
# a sparse cost, for each column; and a second.
_LEAST_COST, _ENTRY, _SPARSE, _SPEED = 2e6, 150, 20, 2e10


class LowRank(NamedTuple):
    problem: Problem  # without derivatives, and with the margin in its h
    statement: Statement
    holding: Holding
    budget: float  # the gradients after which it hands over
    pace: float  # the seconds of a round, roughly


def choose_low_rank(
    problem: Problem, e: Array | None, options: Options, traced: bool
) -> LowRank | None:
    """ "auto" takes it only in a plain call, since a trace may ask for the derivative of x."""
    if options.method == "burer-monteiro":
        _require_no_more(e, options)
        return _read(problem, outline_of(problem), options)._replace(budget=math.inf)
    if traced or e is not None or not options.asked == options.projector == "auto":
        return None
    needed = _FOR_A_DIGIT * -math.log10(options.tol)
    try:
        outline = outline_of(problem)
        order = outline.shape.order
        if _budget(outline, order, _gradient_cost(outline, order, 0)) < needed:
            return None
        chosen = _read(problem, outline, options)
    except Unsuited:
        return None
    return chosen if chosen.holding.fixed_blocks and chosen.budget >= needed else None


def _require_no_more(e: Array | None, options: Options) -> None:
    given = {
        "e": e is not None,
        "projector": options.projector != "auto",
        "metric": not options.hessian_metric,
        "via": options.via != "auto",
    }
    for name in filter(given.get, given):
        raise ValueError(
            f'method="burer-monteiro" has no use for {name}; leave it out, or pass method="auto"'
        )


def _read(problem: Problem, outline: Outline, options: Options) -> LowRank:
    fixed = jax.tree.map(_without_derivative, problem)
    if xp.traced(margin := _without_derivative(options.margin)) or margin:
        _, _, fixed._G, h = explicit_data(fixed)
        fixed.h = h - margin * problem.cone.direction
    statement = read(fixed, outline, bool(options.keep_iterates))
    cost, count = statement.cost, statement.b.size
    each = _gradient_cost(outline, count, cost.size if xp.traced(cost) else np.count_nonzero(cost))
    budget = _budget(outline, count, each)
    return LowRank(fixed, statement, find_manifold(statement), budget, 10 * each / _SPEED)


def _without_derivative(leaf: Array) -> Array:
    leaf = xp.constant(leaf)
    return leaf if xp.traced(leaf) else np.asarray(leaf, float)


def _gradient_cost(outline: Outline, constraints: int, entries: int) -> float:
    order = outline.shape.order
    product = 2 * min(order**2, _SPARSE * entries) * (1 + outline.shape.hermitian)
    width = first_rank(order, constraints) * (1 + outline.shape.hermitian)
    return _LEAST_COST + width * (_ENTRY * order + product)


def _budget(outline: Outline, constraints: int, gradient: float) -> float:
    return _SHARE * STEPS * stack_of(outline.cone).block.scaling_cost / gradient
