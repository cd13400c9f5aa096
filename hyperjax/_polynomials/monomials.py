"""The monomials of a table as a circuit, in which each is the product of two from the level below.

A *level* splits every monomial into two factors: by halving the variables, or once no two variables
are left together, by halving the exponents. Equal factors are shared, so only the top level is
about as long as the table. The *inputs*, below the lowest level, are single variables or 1.

The circuit takes nothing but sums and products. So the same code serves floats, complex numbers and
Python's integers. Points may be a stack, along the first axes.
"""

import functools
from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Indices, Matrix, Vector


def _pick(values: Vector, indices: Indices) -> Vector:
    """Return values[..., indices], for indices that are known to be in range."""
    if xp.traced(values):
        return values.at[..., indices.astype(np.int32)].get(mode="promise_in_bounds")
    return values.take(indices, axis=-1, mode="clip")  # the mode that is fastest


class _Level(NamedTuple):
    """Products of pairs of factors. Pickles of `Monomials` hold these, so keep the name and order.

    Each product has two *uses* of a factor. The backward pass of a derivative needs the uses of
    each factor together, so the last four fields list all uses, sorted by their factor.
    """

    left: Indices  # for each product, its two factors in the level below
    right: Indices
    factor: Indices  # for each use, the factor
    product: Indices  # for each use, the product that it is in
    partner: Indices  # for each use, the other factor of that product
    starts: Indices  # for each factor, its first use

    def collect(self, uses: Vector) -> Vector:
        """Return for each factor the sum of these numbers over its uses."""
        if not xp.traced(uses):
            return np.add.reduceat(uses, self.starts, axis=-1)
        sums = xp.sum_by(uses.T, self.factor.astype(np.int32), len(self.starts))
        return sums.T


def _split(exponents: Matrix, left_exponents: Matrix) -> tuple[_Level, Matrix]:
    """Return the level that makes these monomials, and the exponents of its distinct factors."""
    count = len(exponents)
    uses = np.ascontiguousarray(np.concatenate([left_exponents, exponents - left_exponents]))
    keys = uses.view(f"V{uses.shape[1] * uses.itemsize}").ravel()  # each row as a string of bytes
    _, first_uses, factor_of_use = np.unique(keys, return_index=True, return_inverse=True)
    by_factor = np.argsort(factor_of_use, kind="stable")
    sorted_factors = factor_of_use[by_factor]
    # Uses j and j + count are the two sides of product j.
    level = _Level(
        left=factor_of_use[:count],
        right=factor_of_use[count:],
        factor=sorted_factors,
        product=by_factor % count,
        partner=np.roll(factor_of_use, count)[by_factor],
        starts=np.searchsorted(sorted_factors, np.arange(first_uses.size)),
    )
    return level, uses[first_uses]


class Monomials:
    """Monomials of one degree, as a row of exponents each. Hashable, so they can be static."""

    def __init__(self, exponents: Matrix) -> None:
        self.exponents = np.ascontiguousarray(exponents, np.min_scalar_type(exponents.max()))
        self.count, self.dim = exponents.shape
        self.degree = int(exponents[0].sum())
        self._key = exponents.shape, self.exponents.tobytes()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Monomials) and self._key == other._key

    @functools.cached_property
    def _circuit(self) -> tuple[list[_Level], Indices]:
        """The levels from the bottom up, and the variable at each input; `dim` stands for 1."""
        exponents = self.exponents
        levels: list[_Level] = []
        while not levels or exponents.sum(axis=1).max() > 1:
            # The variables are cut into 2 ranges, then 4, and so on. Each monomial lies within two
            # neighbouring ranges by then, and its left factor takes the even one.
            range_count = 2 << len(levels)
            if range_count < 2 * self.dim:
                goes_left = np.arange(self.dim) * range_count // self.dim % 2 == 0
                level, exponents = _split(exponents, exponents * goes_left)
            else:
                level, exponents = _split(exponents, exponents // 2)
            levels.append(level)
        return levels[::-1], np.where(exponents.any(axis=1), exponents.argmax(axis=1), self.dim)

    @functools.cached_property
    def _outputs(self) -> Indices:
        """The input that each variable is, or one past the last if it is not used."""
        _, variables = self._circuit
        unused = np.full(self.dim + 1, variables.size)
        return xp.put(unused, variables, np.arange(variables.size))[:-1]

    @property
    def cost(self) -> int:
        """The number of products that one evaluation takes."""
        levels, _ = self._circuit
        return sum(level.left.size for level in levels)

    def _inputs(self, x: Vector, constant: int) -> Vector:
        """Return the circuit's inputs. `constant` is 1 for a point x, and 0 for a tangent."""
        _, variables = self._circuit
        last = xp.full_like(x[..., :1], constant)
        return _pick(xp.concatenate([x, last]), variables)

    def at(self, x: Vector) -> Vector:
        """Return each monomial's value."""
        levels, _ = self._circuit
        values = self._inputs(x, 1)
        for level in levels:
            values = _pick(values, level.left) * _pick(values, level.right)
        return values

    def derivatives(self, weights: Vector, x: Vector, rows: Array) -> tuple[Vector, Vector, Array]:
        """For p = Σ weight·monomial, return its terms, its gradient, and ∇²p times each row.

        `rows` has one more axis than x, in front. This is automatic differentiation written out, so
        that it runs on Python's integers too. The forward pass finds each node's value, and its
        *tangent*, the derivative along each row. The backward pass finds each node's *adjoint*, the
        derivative of p in that node, and the adjoint's tangent. At the inputs those two are the
        gradient and the products with ∇²p.
        """
        *lower, top = self._circuit[0]

        # The lists gain an entry for each level, which the backward pass pops.
        values = [self._inputs(x, 1)]
        tangents = [self._inputs(rows, 0)]
        for level in lower:
            a, da = _pick(values[-1], level.left), _pick(tangents[-1], level.left)
            b, db = _pick(values[-1], level.right), _pick(tangents[-1], level.right)
            values.append(a * b)
            tangents.append(a * db + da * b)
        terms = weights * _pick(values[-1], top.left) * _pick(values[-1], top.right)

        # A factor's adjoint is the sum, over its uses, of the product's adjoint times the partner.
        # At the top the products' adjoints are the weights, which have no tangents.
        weights = _pick(weights, top.product)
        adjoint = top.collect(weights * _pick(values.pop(), top.partner))
        d_adjoint = top.collect(weights * _pick(tangents.pop(), top.partner))
        for level in reversed(lower):
            partner = _pick(values.pop(), level.partner)
            d_partner = _pick(tangents.pop(), level.partner)
            adjoint = _pick(adjoint, level.product)
            d_adjoint = _pick(d_adjoint, level.product)
            d_adjoint = level.collect(d_adjoint * partner + adjoint * d_partner)
            adjoint = level.collect(adjoint * partner)

        # A variable that p does not use reads the zero that is appended here.
        gradient, images = (
            _pick(xp.concatenate([at_inputs, xp.zeros_like(at_inputs[..., :1])]), self._outputs)
            for at_inputs in (adjoint, d_adjoint)
        )
        return terms, gradient, images
