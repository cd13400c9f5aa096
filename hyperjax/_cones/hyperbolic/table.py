"""The cone of a `Polynomial`, as the intersection of the cones of its factors.

Each factor is a `Table` of monomials. Its block is a `BlackBox`, as for a user's function, except
that the derivatives come from the table itself. So they compile nothing, and keep their digits
where the terms cancel. e is the direction, and H the Hessian of −log p.
"""

import math
from dataclasses import replace

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Matrix, Scalar, Vector, record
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
    is_black_box = False

    def oracle(self, e: Vector) -> Oracle:
        return oracle_near(self.cone, e, TableOracle)


@record
class TableOracle(Oracle):
    cone: "TableCone"

    # JAX's derivative of `Table.derivatives` is that of the floats, which may have cancelled.
    differentiable = False

    def _scaled(self, x: Vector, rows: Array) -> tuple[Scalar, Vector, Array]:
        """Return log p, its gradient g = ∇p/p, and H = ggᵀ − ∇²p/p times each row.

        `Oracle.derivatives` has multiplied x and the rows by `scale`, to keep p in range. It undoes
        that in the results.
        """
        value, gradient, images = self.cone.table.derivatives(x, rows)
        g = gradient / value
        return xp.log(value), g, g * xp.dot(g, rows) - images / value


class TableCone(Cone):
    """The cone of one table, which is positive at the direction."""

    _block = TableBlock

    def __init__(self, table: Table, direction: Vector) -> None:
        self.table = table
        self.direction = direction
        self.dim = table.monomials.dim
        self.degree = table.monomials.degree

    def __repr__(self) -> str:
        return f"Hyperbolic(dim={self.dim}, degree={self.degree})"

    def log_polynomial(self, x: Vector) -> Scalar:
        return log_in_range(self.table(x))

    def _log_abs_polynomial(self, x: Vector) -> Scalar:
        return TableBlock(self).log_p(x[None])[0, 0]

    def _polynomial(self, x: Vector) -> Scalar:
        return self.table(x)

    def _gradient_cost(self) -> float:
        # Each product in the table's circuit counts as so many operations of a matrix product.
        return 3e3 * self.table.monomials.cost


def log_in_range(value: Scalar) -> Scalar:
    """Return log(value), in a form whose derivatives do not overflow.

    They hold powers of 1/value. So the value is first divided by its own size, held constant.
    """
    size = abs(xp.constant(value))
    size = xp.where((size > 0) & (size < np.inf), size, 1)
    return xp.log(value * (1 / size)) + xp.log(size)


def sign_at(table: Table, e: Vector) -> Scalar:
    """Return −1 if the table is negative at e, and else 1."""
    table, e = xp.constant((table, e / abs(e).max()))
    no_rows = e[None][:0]
    value, _, _ = table.derivatives(e, no_rows)  # unlike table(e), it is right if the terms cancel
    return xp.where(value[0] < 0, -1.0, 1.0)


def subjects_of(p: Polynomial) -> list[Subject]:
    """Return the factors that are not constant, in the form that the checks examine."""
    return [_subject(factor) for factor in p._factors if factor.monomials.degree]


def _subject(factor: Factor) -> Subject:
    table = factor.table()
    # The direction may not be known yet, and `derivatives` does not read it.
    oracle = TableOracle(TableCone(table, direction=None), scale=1.0)

    def derivatives(x: Vector, rows: Matrix) -> tuple[Vector, Matrix]:
        _, gradient, images = oracle.derivatives(x, rows)
        return gradient, images

    return Subject(
        values=TableValues(table),
        degree=factor.monomials.degree,
        derivatives=derivatives,
        factor=factor,
    )


def cone_of(p: Polynomial, e: Vector) -> tuple[Cone, Scalar]:
    """Return p's cone around e, and the number c with p = c·(the polynomial of that cone).

    Each factor is given the sign that makes it positive at e. A monomial then becomes a bound on
    each of its variables, and a linear factor one inequality. Any other factor becomes a
    `TableCone` in just the variables that it uses. A factor appears as often as its power, so that
    the cone has the degree and the eigenvalues of p.
    """
    cones: list[Cone] = []
    inequalities: list[Sparse] = []  # each is a matrix T that stands for T x ≥ 0
    constants = []  # their product is c
    for factor in p._factors:
        table = factor.table()
        power = factor.power
        exponents = factor.monomials.exponents
        if len(exponents) == 1:
            variables = selection(np.arange(p.dim).repeat(exponents[0]), p.dim)
            signs = xp.where(variables @ e < 0, -1.0, 1.0)
            inequalities += [Sparse(signs, variables.pattern)] * power
            constants.append((table.coefficients[0] * signs.prod()) ** power)
            continue

        used = np.flatnonzero(exponents.any(axis=0))
        sign = sign_at(table, e)
        constants.append(sign**power)
        positive = replace(table, parts=sign * table.parts)
        if factor.monomials.degree == 1:
            row = sign * table.coefficients @ exponents[:, used].astype(float)
            one_row = Pattern(rows=0 * used, columns=used, shape=(1, p.dim))
            inequalities += [Sparse(row, one_row)] * power
        elif used.size == p.dim:
            cones += [TableCone(positive, e)] * power
        else:
            in_used_variables = replace(positive, monomials=Monomials(exponents[:, used]))
            inner = TableCone(in_used_variables, e[used])
            cones += [Pullback(inner, selection(used, p.dim), e)] * power

    if inequalities:
        T = stack(inequalities)
        if T.shape[0]:  # a constant factor is a monomial with no variables, and gives no row
            cones.append(Pullback(Nonnegative(T.shape[0]), T, e))
    cone = cones[0] if len(cones) == 1 else Intersection(*cones, direction=e)
    return cone, math.prod(constants, start=np.ones(()))
