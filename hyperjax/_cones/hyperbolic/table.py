"""The cone of a `Polynomial`: an intersection, with a block for each factor."""

import math
from dataclasses import replace

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record
from hyperjax._cones.base import Cone
from hyperjax._cones.general.black_box import BlackBox
from hyperjax._cones.general.frame import Oracle, oracle_near
from hyperjax._cones.hyperbolic.hyperbolicity import Subject
from hyperjax._cones.intersection import Intersection
from hyperjax._cones.nonnegative import Nonnegative
from hyperjax._cones.pullback import Pullback
from hyperjax._linalg.sparse import Pattern, Sparse, selection, stack
from hyperjax._polynomials.monomials import Monomials
from hyperjax._polynomials.oracle import TableValues
from hyperjax._polynomials.polynomial import Factor, Polynomial
from hyperjax._polynomials.table import Table


@record
class TableBlock(BlackBox):
    def oracle(self, e: Array) -> Oracle:
        return oracle_near(self.cone, e, TableOracle)


@record
class TableOracle(Oracle):
    cone: "TableCone"

    differentiable = False

    def _scaled(self, x: Array, rows: Array) -> tuple[Array, Array, Array]:
        value, gradient, second = self.cone.table.derivatives(x, rows)
        g = gradient / value
        return xp.log(value), g, g * xp.dot(g, rows) - second / value


class TableCone(Cone):
    """The cone of one table, which is positive at the direction."""

    _block = TableBlock

    def __init__(self, table: Table, direction: Array) -> None:
        self.table, self.direction = table, direction
        self.dim, self.degree = table.monomials.dim, table.monomials.degree

    def __repr__(self) -> str:
        return f"Hyperbolic(dim={self.dim}, degree={self.degree})"

    def log_polynomial(self, x: Array) -> Array:
        return log_in_range(self.table(x))

    def _log_size(self, x: Array) -> Array:
        return TableBlock(self).log_p(x[None])[0, 0]

    def _polynomial(self, x: Array) -> Array:
        return self.table(x)

    def _gradient_cost(self) -> float:
        return 3e3 * self.table.monomials.cost


def log_in_range(value: Array) -> Array:
    """p is divided by its own size, or the powers of 1/p in its derivatives would overflow."""
    size = abs(xp.constant(value))
    size = xp.where((size > 0) & (size < np.inf), size, 1)
    return xp.log(value * (1 / size)) + xp.log(size)


def sign_at(table: Table, e: Array) -> Array:
    table, e = xp.constant((table, e / abs(e).max()))
    return xp.where(table.derivatives(e, e[None][:0])[0][0] < 0, -1.0, 1.0)


def subjects_of(p: Polynomial) -> list[Subject]:
    def subject(factor: Factor) -> Subject:
        oracle = TableOracle(TableCone(table := factor.table(), None), 1.0)
        return Subject(
            TableValues(table),
            factor.monomials.degree,
            lambda *at: oracle.derivatives(*at)[1:],
            factor,
        )

    return [subject(factor) for factor in p._factors if factor.monomials.degree]


def cone_of(p: Polynomial, e: Array) -> tuple[Cone, Array]:
    """A cone whose polynomial is positive at e, and the number by which p is that times.

    Linear factors and single terms are inequalities. Any other factor gets only its own variables.
    """
    cones, rows, multiples = list[Cone](), list[Sparse](), []
    for factor in p._factors:
        table, power, exponents = factor.table(), factor.power, factor.monomials.exponents
        if len(exponents) == 1:
            own = selection(np.arange(p.dim).repeat(exponents[0]), p.dim)
            signs = xp.where(own @ e < 0, -1.0, 1.0)
            rows += [Sparse(signs, own.pattern)] * power
            multiples.append((table.coefficients[0] * signs.prod()) ** power)
            continue
        used, sign = np.flatnonzero(exponents.any(axis=0)), sign_at(table, e)
        multiples.append(sign**power)
        signed = replace(table, parts=sign * table.parts)
        if factor.monomials.degree == 1:
            row = sign * table.coefficients @ exponents[:, used].astype(float)
            rows += [Sparse(row, Pattern(0 * used, used, (1, p.dim)))] * power
        elif used.size == p.dim:
            cones += [TableCone(signed, e)] * power
        else:
            inner = TableCone(replace(signed, monomials=Monomials(exponents[:, used])), e[used])
            cones += [Pullback(inner, selection(used, p.dim), e)] * power
    if rows and (T := stack(rows)).shape[0]:
        cones.append(Pullback(Nonnegative(T.shape[0]), T, e))
    whole = cones[0] if len(cones) == 1 else Intersection(*cones, direction=e)
    return whole, math.prod(multiples, start=np.ones(()))
