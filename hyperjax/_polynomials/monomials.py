"""A table's monomials as a circuit, in which each is the product of two from the level below.

A level splits the variables in halves, or at last the exponents, and equal factors are shared. So
only the top level is about as long as the table. Sums and products are all that it takes, so the
same text serves floats, complex numbers and Python's integers. A stack lies along the first axes.
"""

import functools
from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array


def _pick(values: Array, indices: Array) -> Array:
    if xp.traced(values):
        return values.at[..., indices.astype(np.int32)].get(mode="promise_in_bounds")
    return values.take(indices, axis=-1, mode="clip")  # the mode that is fastest


class _Level(NamedTuple):
    left: Array
    right: Array
    # Each use of a factor, sorted by that factor: the product that it is in, and its partner there.
    factor: Array
    product: Array
    partner: Array
    starts: Array

    def collect(self, uses: Array) -> Array:
        """For each factor, the sum over its uses."""
        if not xp.traced(uses):
            return np.add.reduceat(uses, self.starts, axis=-1)
        sums = xp.sum_by(uses.T, self.factor.astype(np.int32), len(self.starts))
        return sums.T


def _split(rows: Array, left: Array) -> tuple[_Level, Array]:
    """The level that makes these monomials, and the distinct factors that it needs."""
    both = np.ascontiguousarray(np.concatenate([left, rows - left]))
    keys = both.view(f"V{both.shape[1] * both.itemsize}").ravel()
    _, first, places = np.unique(keys, return_index=True, return_inverse=True)
    order, count = np.argsort(places, kind="stable"), len(rows)
    factor, partner = places[order], np.roll(places, count)[order]
    starts = np.searchsorted(factor, np.arange(first.size))
    return _Level(places[:count], places[count:], factor, order % count, partner, starts), both[
        first
    ]


class Monomials:
    """Exponents with one sum in every row. They are hashable, so that they can be static."""

    def __init__(self, exponents: Array) -> None:
        self.exponents = np.ascontiguousarray(exponents, np.min_scalar_type(exponents.max()))
        (self.count, self.dim), self.degree = exponents.shape, int(exponents[0].sum())
        self._key = exponents.shape, self.exponents.tobytes()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Monomials) and self._key == other._key

    @functools.cached_property
    def _circuit(self) -> tuple[list[_Level], Array]:
        """The levels from the bottom up, and the variable at each input; `dim` stands for 1."""
        rows, levels = self.exponents, list[_Level]()
        while not levels or rows.sum(axis=1).max() > 1:
            parts = 2 << len(levels)
            lower = (
                np.arange(self.dim) * parts // self.dim % 2 == 0 if parts < 2 * self.dim else None
            )
            level, rows = _split(rows, rows // 2 if lower is None else rows * lower)
            levels.append(level)
        return levels[::-1], np.where(rows.any(axis=1), rows.argmax(axis=1), self.dim)

    @functools.cached_property
    def _outputs(self) -> Array:
        """The input that each variable is, or one past the last if it is not used."""
        inputs = self._circuit[1]
        return xp.put(np.full(self.dim + 1, inputs.size), inputs, np.arange(inputs.size))[:-1]

    @property
    def cost(self) -> int:
        """The products that a value takes."""
        return sum(level.left.size for level in self._circuit[0])

    def _inputs(self, x: Array, constant: int) -> Array:
        last = xp.full_like(x[..., :1], constant)
        return _pick(xp.concatenate([x, last]), self._circuit[1])

    def at(self, x: Array) -> Array:
        """Each monomial's value."""
        values = self._inputs(x, 1)
        for level in self._circuit[0]:
            values = _pick(values, level.left) * _pick(values, level.right)
        return values

    def derivatives(self, weights: Array, x: Array, rows: Array) -> tuple[Array, Array, Array]:
        """The terms of a weighted sum, its gradient, and its second derivative times each row."""
        *lower, top = self._circuit[0]
        values, slopes = [self._inputs(x, 1)], [self._inputs(rows, 0)]
        for level in lower:
            (a, da), (b, db) = ((_pick(values[-1], k), _pick(slopes[-1], k)) for k in level[:2])
            values.append(a * b)
            slopes.append(a * db + da * b)
        terms = weights * _pick(values[-1], top.left) * _pick(values[-1], top.right)
        weights = _pick(weights, top.product)
        pull, bend = (top.collect(weights * _pick(v.pop(), top.partner)) for v in (values, slopes))
        for level in reversed(lower):
            value, slope = (_pick(v.pop(), level.partner) for v in (values, slopes))
            pull, bend = _pick(pull, level.product), _pick(bend, level.product)
            pull, bend = level.collect(pull * value), level.collect(bend * value + pull * slope)
        padded = (xp.concatenate([v, xp.zeros_like(v[..., :1])]) for v in (pull, bend))
        return terms, *(_pick(v, self._outputs) for v in padded)
