"""Convex scalar expressions and constraints, by the cones that they need."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from benchmarks.models.parts import Parts


def _inner(C: np.ndarray, X: cp.Expression) -> Any:
    return cp.real(cp.trace(C @ X)) if X.is_complex() else cp.trace(C @ X)


def _priced(p: Parts, hermitian: bool = False) -> Any:
    X = p.matrix(hermitian)
    return _inner(p.definite(X.shape[0], hermitian) - np.eye(X.shape[0]), X)


def _hinge(p: Parts) -> Any:
    return cp.sum(cp.pos(1 - cp.multiply(np.sign(p.random.normal(size=4)), p.linear(4))))


def _large(p: Parts) -> Any:
    return p.magnitude() * p.positive()


TERMS: dict[str, list[Callable[[Parts], Any]]] = {
    "linear": [
        lambda p: cp.sum(p.affine()),
        lambda p: cp.norm1(p.affine()),
        lambda p: cp.norm_inf(p.affine()),
        lambda p: cp.max(p.affine()),
        lambda p: -cp.sum(cp.minimum(p.affine(2), p.affine(2))),
        lambda p: cp.sum_largest(p.affine(4), 2),
        _hinge,
    ],
    "quadratic": [
        lambda p: cp.sum_squares(p.affine()),
        lambda p: cp.quad_form(p.linear(3), cp.psd_wrap(p.definite(3))),
        lambda p: cp.sum(cp.huber(p.affine())),
        lambda p: cp.sum(cp.square(cp.pos(p.affine()))),
    ],
    "second-order": [
        lambda p: cp.norm(p.affine(3)),
        lambda p: cp.quad_over_lin(p.affine(), (u := p.linear(1)[0]) - u.value + 1),
        lambda p: -cp.sum(cp.sqrt(_large(p))),
        lambda p: cp.sum(cp.inv_pos(p.positive())),
        lambda p: -cp.geo_mean(p.positive(3)),
        lambda p: cp.sum(cp.norm(cp.vstack([p.affine(3), p.affine(3)]), axis=0)),
    ],
    "semidefinite": [
        _priced,
        lambda p: cp.lambda_max(p.matrix()),
        lambda p: -cp.lambda_min(p.matrix()),
        lambda p: cp.sigma_max(cp.vstack([p.affine(2), p.affine(2)])),
        lambda p: cp.normNuc(cp.vstack([p.affine(2), p.affine(2)])),
    ],
    "hermitian": [lambda p: _priced(p, True), lambda p: cp.lambda_max(p.matrix(True))],
    "exponential": [
        lambda p: cp.sum(cp.exp(p.affine() / 2)),
        lambda p: -cp.sum(cp.log(_large(p))),
        lambda p: -cp.sum(cp.entr(p.positive())),
        lambda p: cp.sum(cp.kl_div(p.positive(3), p.random.uniform(0.1, 2, 3))),
        lambda p: cp.sum(cp.rel_entr(p.positive(2), p.positive(2))),
        lambda p: cp.log_sum_exp(p.affine(3)),
        lambda p: cp.sum(cp.logistic(p.affine())),
    ],
    "power": [
        lambda p: cp.sum(cp.power(p.positive(), p.pick(1.5, 2.7, -0.5), approx=False)),
        lambda p: -cp.sum(cp.power(_large(p), p.pick(0.3, 0.8), approx=False)),
        lambda p: cp.pnorm(p.affine(3), p.pick(1.5, 3, 7), approx=False),
        lambda p: -cp.geo_mean(p.positive(3), [1, 2, 4], approx=False),
    ],
    "log_det": [lambda p: -cp.log_det(p.matrix())],
}


def term(p: Parts, families: list[str]) -> Any:
    return p.pick(*TERMS[p.pick(*families)])(p)


def _sublevel(p: Parts, families: list[str]) -> list[cp.Constraint]:
    f, scale = term(p, families), p.magnitude()
    level = f.value + p.random.uniform(0.02, 0.5) * max(1, abs(f.value) / 10)
    return [scale * f <= p.datum(scale * level)]


def _inequalities(p: Parts) -> list[cp.Constraint]:
    rows, scale = p.affine(), p.magnitude()
    return [scale * rows >= p.datum(scale * (rows.value - p.random.uniform(0.02, 1, rows.size)))]


def _equality(p: Parts) -> list[cp.Constraint]:
    row = p.magnitude() * p.linear(1)
    return [row == p.datum(row.value)]


def _redundant(p: Parts) -> list[cp.Constraint]:
    row = p.linear(1)
    level = row.value
    return p.pick(
        [row == level, row <= level],
        [row >= level, row <= level],
        [row == level, 0.1 * row == 0.1 * level],
    )


def _rounding(p: Parts) -> list[cp.Constraint]:
    """An equality resolved along two axes, of which one holds only rounding."""
    x: Any = next(iter(p.units))
    angles = np.radians(p.random.choice([90.0, 270.0], x.size))
    across = np.cos(angles) @ x == 0
    p.void.add(across.id)
    return [across, np.sin(angles) @ x == np.sin(angles) @ x.value]


def _far_limit(p: Parts) -> list[cp.Constraint]:
    return [p.affine() <= 1e3 * p.magnitude(0, 9)]


def _budget(p: Parts) -> list[cp.Constraint]:
    spend, budget = p.linear(1), 10 * p.magnitude(0, 11)
    left = budget * (1 - (spend - spend.value) / 10)
    return [cp.log(left) >= np.log(0.9 * budget)]


def _matrix_inequality(p: Parts, hermitian: bool) -> list[cp.Constraint]:
    X = p.matrix(hermitian)
    order, rules = X.shape[0], []
    if p.chance(0.5):
        rules.append(_inner(np.eye(order), X) == np.trace(X.value).real)
    if X.variables()[0].ndim == 2 and p.chance(0.3):  # X is a mixture, known up to rounding
        U, share = p.rotation(order, hermitian), p.linear(1)[0]
        state = U @ (U.conj().T @ X.value @ U) @ U.conj().T
        return [X - state == (share - share.value) * (np.eye(order) - state), X >> 0]
    D = np.diag([p.magnitude(-2, 4) for _ in range(order)])
    return [*rules, D @ X @ D >> 0]


def constraints(p: Parts, families: list[str]) -> list[cp.Constraint]:
    """A few that hold at the planted point."""
    if p.chance(0.5):
        return _sublevel(p, families)
    if {"semidefinite", "hermitian"} & {*families} and p.chance(0.6):
        return _matrix_inequality(p, "hermitian" in families)
    kinds = [_inequalities, _inequalities, _equality, _equality, _redundant, _rounding, _far_limit]
    return p.pick(*kinds, *[_budget] * ("exponential" in families))(p)
