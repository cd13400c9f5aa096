"""A table of monomials and its derivatives: in floats, or exactly where its terms cancel."""

import functools
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, namespace, record, static
from hyperjax._platform.callback import on_the_host
from hyperjax._platform.loops import rarely
from hyperjax._polynomials.monomials import Monomials

# A coefficient is the sum of this many floats, which hold about 64 digits.
_PARTS = 4
# Floats serve while p keeps this share of their digits.
_DIGITS = 1 / 3
_NO = np.float64(0)


def rounding_of(values: Array, single: Array = False) -> Array:
    """The relative error that each float may have, judged by its bits.

    A rounding hardly ever leaves the last quarter of them zero. One that fills a float32 and no
    more was probably made by JAX, whose default that is. If the values are known to have been
    `single`, a large one is whole whether it was rounded or not, so only the plainest are exact.
    """

    def fits(dtype: Any, share: float) -> Array:
        return np.ldexp(np.frexp(values)[0], int(share * (np.finfo(dtype).nmant + 1))) % 1 == 0

    whole = values % 1 == 0
    if single:
        exact = fits(np.float32, 0.5) | (whole & (abs(values) < 2**24))
    else:
        exact = fits(np.float32, 0.75) | (fits(values.dtype, 0.75) & whole)
    return ~exact * np.where(fits(np.float32, 1), np.finfo(np.float32).eps, xp.eps(values))


def _integers(values: Array) -> tuple[Array, int]:
    """Python's integers, which are the values times 2 to the second result."""
    mantissas, exponents = np.frexp(values.astype(float))
    shift = 53 - int(exponents.min(initial=53))
    whole = np.ldexp(mantissas, 53).astype(np.int64).astype(object)
    return whole << (exponents + (shift - 53)).astype(object), shift


def _exactly(monomials: Monomials, parts: Array, single: Array, x: Array, rows: Array) -> Array:
    """`Table.derivatives` at one point, joined. p counts as 0 within its coefficients' rounding."""
    eps, wide = xp.eps(parts), parts.dtype == np.float64
    doubts = np.where(
        wide & (parts[1] != 0), eps**_PARTS, rounding_of(parts[0], single or not wide)
    )
    doubt = doubts @ abs(parts[0] * monomials.at(x))
    weights, shift = _integers(parts[: _PARTS if wide and parts[1].any() else 1])
    vectors, unit = _integers(np.vstack([x, rows]))
    terms, *rest = monomials.derivatives(weights.sum(axis=0), vectors[0], vectors[1:])
    scale = 1 << (shift + unit * monomials.degree)
    value = terms.sum() / scale
    rest = [(part.ravel() << unit) / scale for part in rest]
    return np.concatenate([[value * (abs(value) > doubt)], *rest], dtype=float, casting="unsafe")


def _mended(monomials: Monomials, lost: Array, found: Array, *data: Array) -> Array:
    """`found`, with the rows that are `lost` computed exactly."""
    (parts, single, x, rows), found = data, found.copy()
    for k in np.flatnonzero(lost):
        table = k % len(parts)
        found[k] = _exactly(monomials, parts[table], single[table], x[k], rows[:, k])
    return found.ravel()


@record
class Table:
    parts: Array  # of the coefficients, largest first, along the last axis but one
    monomials: Monomials = static()
    single: Array = _NO  # 1 if the coefficients were given in float32

    @property
    def coefficients(self) -> Array:
        return self.parts[..., 0, :]

    def __call__(self, x: Array) -> Array:
        """In floats, which may be complex."""
        x = namespace(self.parts, x).asarray(x)
        weights = self.coefficients.astype(np.finfo(x.dtype).dtype)
        return (weights * self.monomials.at(x)).sum(axis=-1)

    def derivatives(self, x: Array, rows: Array) -> tuple[Array, Array, Array]:
        """p, its gradient, and its second derivative times each row, for a stack of tables.

        Each keeps a third of its digits or more, however far the terms cancel.
        """
        x = (space := namespace(self.parts, x, rows)).asarray(x)
        dim, parts = x.shape[-1], space.asarray(self.parts, x.dtype)
        rows = xp.broadcast_to(rows, (len(rows), *x.shape)).astype(x.dtype)
        terms, gradient, images = self.monomials.derivatives(parts[..., 0, :], x, rows)
        value, size = xp.total(terms), xp.total(abs(terms))
        lost = (abs(value) < xp.eps(x) ** (1 - _DIGITS) * size) & (size < np.inf)
        lost &= xp.isfinite(gradient + images.sum(axis=0)).all(axis=-1, keepdims=True)
        if not xp.traced(lost) and not lost.any():
            return value, gradient, images
        # From here on there is one row for each point.
        count, k = lost.size, len(rows)
        wide = images.reshape(k, count, dim).swapaxes(0, 1).reshape(count, k * dim)
        rough = xp.concatenate([value.reshape(count, 1), gradient.reshape(count, dim), wide])
        points = x.reshape(count, dim), rows.reshape(k, count, dim)
        tables = parts.reshape(-1, *parts.shape[-2:]), space.asarray(self.single, x.dtype).ravel()
        data = lost.astype(x.dtype), rough, *tables, *points
        mend, data = functools.partial(_mended, self.monomials), xp.constant(data)
        if xp.traced(lost):
            fixed = data[1].ravel()
            found = rarely(lost.any(), lambda: on_the_host(mend, fixed.size, *data), fixed)
            found = found + (rough.ravel() - fixed)  # zero, but with the derivatives
        else:
            found = mend(*data)
        found = found.reshape(count, -1)
        images = found[:, 1 + dim :].reshape(count, k, dim).swapaxes(0, 1).reshape(rows.shape)
        return found[:, 0].reshape(value.shape), found[:, 1 : 1 + dim].reshape(x.shape), images


def table_of(
    monomials: Monomials, floats: Array, exact: Sequence[Fraction] | None, single: bool
) -> Table:
    """`exact` are the numbers of which the floats are roundings, if they are known."""
    parts = [floats, *[xp.zeros_like(floats)] * (_PARTS - 1)]
    if exact is not None:
        for k in range(1, _PARTS):
            exact = [c - Fraction(part) for c, part in zip(exact, parts[k - 1], strict=True)]
            parts[k] = np.array(exact, float)
            if not parts[k].any():
                break
    return Table(xp.stack(parts), monomials, np.float64(single))


def on_a_line(monomials: Monomials, weights: Sequence[Fraction], x: Array, e: Array) -> list[int]:
    """A positive multiple of λ ↦ p(x − λe), exactly, with the highest power first.

    Its value at a huge power of two has the coefficients as its digits.
    """
    common = math.lcm(*(c.denominator for c in weights))
    whole = np.array([c.numerator * (common // c.denominator) for c in weights], object)
    (x, e), digits = _integers(np.array([x, e]))[0], []
    bits = (2 * abs(whole).sum() * (abs(x) + abs(e)).max() ** monomials.degree).bit_length()
    value, half = (whole * monomials.at(x - (e << bits))).sum(), 1 << (bits - 1)
    for _ in range(monomials.degree + 1):
        value, digit = divmod(value + half, 2 * half)
        digits.append(digit - half)
    return digits[::-1]
