"""A model's value and violation at a point, by CVXPY's own arithmetic and no solver's."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.constraints import PSD, Equality
from scipy.sparse import issparse

import hyperjax as hj
from benchmarks.allowance import violation
from benchmarks.models.generator import Model, Point

_NUDGE = 1e-7


class Reading(NamedTuple):
    cost: float  # the objective, as one to minimise
    size: float  # of the objective's terms
    violation: float  # the largest of a row, over 1 plus its terms
    strict: float  # the same with the variables' units in place of that 1


def read(model: Model, point: Point) -> Reading:
    """An atom's domain counts as a constraint, and an argument just outside it is clipped."""
    for variable, value in point.items():
        variable.save_value(value)
    problem, objective = model.problem, model.problem.objective.expr
    rules = [each for each in problem.constraints if each.id not in model.void] + objective.domain
    rules += [rule for each in problem.constraints for rule in each.expr.domain]
    own, in_units = _Sizes({}), _Sizes(model.units)
    with np.errstate(all="ignore"):
        value, size = own.of(objective)
        loose = [_violation(rule, own, 1) for rule in rules]
        strict = [_violation(rule, in_units, 1e-300) for rule in rules]
    sign = 1 if isinstance(problem.objective, cp.Minimize) else -1
    return Reading(sign * float(value), float(size), np.max(loose), np.max(strict))


def _violation(rule: Any, sizes: "_Sizes", floor: float) -> float:
    value, size = sizes.of(rule.expr)
    if not np.isfinite(value).all():
        return np.inf
    if isinstance(rule, PSD):
        value = (value + value.conj().T) / 2
        value = np.block([[value.real, -value.imag], [value.imag, value.real]])
        size = np.tile(floor + size, (2, 2))
        return violation(hj.PSD(len(value)), hj.svec(value), hj.svec((size + size.T) / 2))
    missed = np.abs(value) if isinstance(rule, Equality) else np.maximum(value, 0)
    return float(np.max(missed / (floor + size)))


class _Sizes:
    """Each expression's value, and how far it moves if every term moves by its own size."""

    def __init__(self, least: dict[cp.Variable, float]) -> None:
        self._least = {variable.id: unit for variable, unit in least.items()}
        self._known: dict[int, tuple[Any, Any, Any]] = {}

    def of(self, node: Any) -> tuple[Any, Any]:
        if id(node) not in self._known:
            self._known[id(node)] = node, *self._measured(node)  # held, so that its id stays taken
        return self._known[id(node)][1:]

    def _measured(self, node: Any) -> tuple[Any, Any]:
        if not node.args:
            value = np.asarray(node.value.toarray() if issparse(node.value) else node.value)
            return value, np.abs(value) + self._least.get(getattr(node, "id", -1), 0)
        values, sizes = map(list, zip(*map(self.of, node.args), strict=True))
        if issubclass(type(node), AffAtom):
            if isinstance(node, cp.imag):
                return node.numeric(values), sizes[0]
            return node.numeric(values), np.abs(node.numeric(sizes))
        value = _clipped(node, values)
        moved = [v + _NUDGE * s * np.sign(v.real) for v, s in zip(values, sizes, strict=True)]
        return value, np.abs(value) + np.abs(_clipped(node, moved) - value) / _NUDGE


def _clipped(atom: Any, values: list[Any]) -> Any:
    value = np.asarray(atom.numeric(values))
    if not np.isfinite(value).all() and not isinstance(atom, cp.log_det):
        value = np.asarray(atom.numeric([np.maximum(each, 1e-30) for each in values]))
    return value.reshape(atom.shape)
