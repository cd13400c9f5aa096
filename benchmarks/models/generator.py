"""A small model for each seed, whose status is known by construction."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from benchmarks.models.degenerate import FAMILIES
from benchmarks.models.parts import Parts
from benchmarks.models.terms import TERMS, constraints, term

Point = dict[cp.Variable, np.ndarray]


class Model(NamedTuple):
    problem: cp.Problem
    status: str  # "optimal", "infeasible" or "unbounded"
    planted: Point  # it is feasible, unless the model is not
    units: dict[cp.Variable, float]
    families: list[str]
    void: set[int]  # the ids of constraints that hold nothing but rounding


def generate(seed: int) -> Model:
    """Of every ten seeds, those that end in 6 and 7 give a degenerate semidefinite model."""
    return _degenerate(seed) if seed % 10 in (6, 7) else _well_posed(seed)


def _degenerate(seed: int) -> Model:
    p = Parts(seed)
    p.units.clear()
    family, hermitian = p.pick(*FAMILIES), p.chance(0.4)
    cost, rules, status = FAMILIES[family](p, hermitian)
    problem = cp.Problem(cp.Minimize(p.magnitude(-3, 6) * cost), rules)
    planted = {variable: np.array(variable.value) for variable in p.units}
    return Model(problem, status, planted, p.units, [family, *["complex"] * hermitian], p.void)


def _well_posed(seed: int) -> Model:
    p = Parts(seed)
    families = sorted({"linear", *(p.pick(*TERMS) for _ in range(p.pick(1, 1, 2)))})
    curved = [family for family in families if family != "linear"] or families
    cost = term(p, curved) + sum(
        p.magnitude(-3, 3) * term(p, families) for _ in range(p.pick(0, 2))
    )
    rules = [rule for _ in range(p.pick(1, 2, 3, 4)) for rule in constraints(p, families)]
    status = p.pick(*["optimal"] * 8, "infeasible", "unbounded")
    if status == "infeasible":
        rules += _contradiction(p, families)
    rules += [_fence(p, variable, families) for variable in p.units]
    if status == "unbounded":
        gain, more = _opening(p, families)
        cost, rules = cost - gain, rules + more
    cost = p.magnitude(-6, 9) * cost + p.pick(0, 0, 0, 1) * p.magnitude(0, 6)
    objective = cp.Minimize(cost) if p.chance(0.5) else cp.Maximize(-cost)
    planted = {variable: np.array(variable.value) for variable in p.units}
    return Model(cp.Problem(objective, rules), status, planted, p.units, families, p.void)


def _fence(p: Parts, variable: cp.Variable, families: list[str]) -> cp.Constraint:
    """It keeps the variable bounded, so that an optimum is attained."""
    reach = p.units[variable] * p.random.uniform(1, 4)
    away = cp.vec(variable - variable.value, "F")
    if away.is_complex():
        away = cp.hstack([cp.real(away), cp.imag(away)])
    if "second-order" in families and p.chance(0.5):
        return cp.norm(away) <= reach
    return p.pick(cp.abs(away), cp.norm1(away), cp.hstack([away, -away])) <= reach


def _contradiction(p: Parts, families: list[str]) -> list[cp.Constraint]:
    """Constraints that miss each other by a clear part of their size."""
    t, scale = p.linear(2), p.magnitude(-2, 12)
    choices = [[scale * t[0] >= scale * (t.value[0] + 0.5), t[0] <= t.value[0]]]
    choices.append([t >= 1, scale * cp.sum(t) == scale])
    if "second-order" in families or "quadratic" in families:
        choices.append([cp.sum_squares(scale**0.5 * t) <= scale, cp.sum(t) >= 1.6])
    if "exponential" in families:
        level = np.log(scale)
        choices.append([cp.exp(t[0] + level) <= scale, t[0] >= 0.5])
    if "power" in families:
        choices.append([cp.power(scale * t[0], 0.3, approx=False) >= scale**0.3, t[0] <= 0.5])
    if "semidefinite" in families:
        choices.append([cp.bmat([[scale**2, scale * t[0]], [scale * t[0], 1]]) >> 0, t[0] >= 1.5])
    return p.pick(choices[0], *choices, *choices[2:])


def _opening(p: Parts, families: list[str]) -> tuple[cp.Expression, list[cp.Constraint]]:
    """A gain without end: along a ray, or at times along a curve."""
    t = p.plant(cp.Variable(2), np.ones(2), p.magnitude(-3, 3))
    rules = [t[0] <= 2 * t[1] + cp.abs(cp.sum(row := p.linear(1)).value) + row]
    gains = [t[0], t[0] - t[1]]
    gains += [cp.log(t[0])] * ("exponential" in families)
    gains += [cp.sqrt(t[0])] * ("second-order" in families)
    return p.pick(*gains), rules
