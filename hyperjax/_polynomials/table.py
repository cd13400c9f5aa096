"""A polynomial as monomials and coefficients: in floats, or exactly where its terms cancel.

Near the boundary of its cone, p can be far smaller than its terms, and their sum in floats is then
noise. Every float is an integer over a power of two. So such a point is evaluated again in Python's
integers, with no rounding at all. In a trace, that is a callback to the host.

Only the coefficients then limit the accuracy. So each is kept as a sum of several floats, its
*parts*, of which all but the first are zero unless the user gave an exact number such as 1/3.
"""

import functools
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Mask, Matrix, Scalar, Vector, namespace, record, static
from hyperjax._platform.callback import on_the_host
from hyperjax._platform.loops import rarely
from hyperjax._polynomials.monomials import Monomials

# A coefficient is the sum of this many floats, which hold about 64 digits.
_PARTS = 4
# Floats serve while p keeps this share of their digits. A larger share means more exact
# evaluations, which are slow.
_SHARE_OF_DIGITS = 1 / 3
# The bits of a float64's mantissa.
_MANTISSA_BITS = 53
# `Table.single` is a float, so that it can be a leaf beside the coefficients.
_NOT_SINGLE = np.float64(0)


def rounding_of(values: Array, single: Scalar = False) -> Array:
    """Guess from its bits the relative error of each float: 0 if it seems to be meant exactly.

    Rounding hardly ever leaves the last quarter of a mantissa zero. So a number is taken as exact
    if it needs only three quarters of a float32's bits, or is whole and needs only that share of
    its own. One that fills a float32 and no more was probably made by JAX, whose default that is,
    and gets the error of a float32.

    `single` says that the values are known to have been float32. A large one is then a whole number
    whether it was rounded or not, so only the plainest are taken as exact.
    """

    def fits(dtype: Any, share: float) -> Mask:
        """Return which mantissas need no more than this share of the bits of `dtype`."""
        bits = int(share * (np.finfo(dtype).nmant + 1))
        return np.ldexp(np.frexp(values)[0], bits) % 1 == 0

    is_whole = values % 1 == 0
    if single:
        is_exact = fits(np.float32, 0.5) | (is_whole & (abs(values) < 2**24))
    else:
        is_exact = fits(np.float32, 0.75) | (fits(values.dtype, 0.75) & is_whole)
    return ~is_exact * np.where(fits(np.float32, 1), np.finfo(np.float32).eps, xp.eps(values))


def _as_integers(values: Array) -> tuple[Array, int]:
    """Return an array of Python's integers, and a shift, with values = integers / 2^shift."""
    mantissas, exponents = np.frexp(values.astype(float))
    shift = _MANTISSA_BITS - int(exponents.min(initial=_MANTISSA_BITS))
    integers = np.ldexp(mantissas, _MANTISSA_BITS).astype(np.int64).astype(object)
    return integers << (exponents + (shift - _MANTISSA_BITS)).astype(object), shift


def _exact_derivatives(
    monomials: Monomials, parts: Matrix, single: Scalar, x: Vector, rows: Matrix
) -> Vector:
    """Return `Table.derivatives` at one point from exact arithmetic, joined in one vector.

    p is given as 0 if the rounding of its coefficients could account for all of it.
    """
    eps = xp.eps(parts)
    is_double = parts.dtype == np.float64
    # A coefficient with a second part is known to all its parts. Any other is judged by its bits.
    relative_errors = np.where(
        is_double & (parts[1] != 0), eps**_PARTS, rounding_of(parts[0], single or not is_double)
    )
    uncertainty = relative_errors @ abs(parts[0] * monomials.at(x))

    part_count = _PARTS if is_double and parts[1].any() else 1
    integer_parts, coefficient_shift = _as_integers(parts[:part_count])
    vectors, vector_shift = _as_integers(np.vstack([x, rows]))
    terms, gradient, images = monomials.derivatives(
        integer_parts.sum(axis=0), vectors[0], vectors[1:]
    )
    denominator = 1 << (coefficient_shift + vector_shift * monomials.degree)
    value = terms.sum() / denominator
    # The gradient and the images have one degree less than p, in x and the rows together.
    gradient = (gradient.ravel() << vector_shift) / denominator
    images = (images.ravel() << vector_shift) / denominator
    value = value * (abs(value) > uncertainty)
    return np.concatenate([[value], gradient, images], dtype=float, casting="unsafe")


def _redo_exactly(
    monomials: Monomials,
    has_cancelled: Array,
    in_floats: Matrix,
    parts: Array,
    single: Vector,
    x: Matrix,
    rows: Array,
) -> Vector:
    """Return `in_floats` flattened, with exact results for the points whose terms have cancelled.

    `in_floats` and x have a row for each point. `parts` and `single` have an entry for each table,
    and the points cycle through the tables.
    """
    results = in_floats.copy()
    for k in np.flatnonzero(has_cancelled):
        table = k % len(parts)
        results[k] = _exact_derivatives(monomials, parts[table], single[table], x[k], rows[:, k])
    return results.ravel()


@record
class Table:
    """One polynomial, or a stack of them that have the same monomials."""

    parts: Array  # (..., _PARTS, monomials): they sum to the coefficients, and the largest is first
    monomials: Monomials = static()
    single: Scalar = _NOT_SINGLE  # 1 if the coefficients were given in float32, else 0

    @property
    def coefficients(self) -> Vector:
        """The coefficients, each rounded to one float."""
        return self.parts[..., 0, :]

    def __call__(self, x: Vector) -> Scalar:
        """Return p at a real or complex x, in floats alone however far the terms cancel."""
        x = namespace(self.parts, x).asarray(x)
        weights = self.coefficients.astype(np.finfo(x.dtype).dtype)
        return (weights * self.monomials.at(x)).sum(axis=-1)

    def derivatives(self, x: Vector, rows: Array) -> tuple[Scalar, Vector, Array]:
        """Return p(x), its gradient, and ∇²p times each of the `rows`, which lie along axis 0.

        p keeps a third of its digits or more, however far its terms cancel: where floats would keep
        fewer, all three are computed exactly. Only the cancellation in p itself is tested.
        """
        space = namespace(self.parts, x, rows)
        x = space.asarray(x)
        parts = space.asarray(self.parts, x.dtype)
        rows = xp.broadcast_to(rows, (len(rows), *x.shape)).astype(x.dtype)
        terms, gradient, images = self.monomials.derivatives(parts[..., 0, :], x, rows)
        value = xp.total(terms)
        size = xp.total(abs(terms))
        # Only finite numbers can be turned into integers.
        has_cancelled = (abs(value) < xp.eps(x) ** (1 - _SHARE_OF_DIGITS) * size) & (size < np.inf)
        has_cancelled &= xp.isfinite(gradient + images.sum(axis=0)).all(axis=-1, keepdims=True)
        if not xp.traced(has_cancelled) and not has_cancelled.any():
            return value, gradient, images

        # The callback returns one array, so each point's results are packed into one row.
        count, k, dim = has_cancelled.size, len(rows), x.shape[-1]
        images_by_point = images.reshape(k, count, dim).swapaxes(0, 1).reshape(count, k * dim)
        in_floats = xp.concatenate(
            [value.reshape(count, 1), gradient.reshape(count, dim), images_by_point]
        )
        arguments = (
            has_cancelled.astype(x.dtype),
            in_floats,
            parts.reshape(-1, *parts.shape[-2:]),
            space.asarray(self.single, x.dtype).ravel(),
            x.reshape(count, dim),
            rows.reshape(k, count, dim),
        )
        arguments = xp.constant(arguments)  # a callback cannot be differentiated
        redo = functools.partial(_redo_exactly, self.monomials)
        if xp.traced(has_cancelled):
            _, constant_floats, *_ = arguments
            unchanged = constant_floats.ravel()
            packed = rarely(
                has_cancelled.any(),
                lambda: on_the_host(redo, unchanged.size, *arguments),
                unchanged,
            )
            # This adds zero, but gives the results the derivatives of those in floats.
            packed = packed + (in_floats.ravel() - unchanged)
        else:
            packed = redo(*arguments)

        packed = packed.reshape(count, -1)
        images = packed[:, 1 + dim :].reshape(count, k, dim).swapaxes(0, 1).reshape(rows.shape)
        return packed[:, 0].reshape(value.shape), packed[:, 1 : 1 + dim].reshape(x.shape), images


def table_of(
    monomials: Monomials, floats: Vector, exact: Sequence[Fraction] | None, single: bool
) -> Table:
    """Return the table with these coefficients. `exact` has their unrounded values, if known."""
    parts = [floats] + [xp.zeros_like(floats)] * (_PARTS - 1)
    if exact is not None:
        remainders = exact
        for k in range(1, _PARTS):  # each part is the rounding of what those before it leave
            pairs = zip(remainders, parts[k - 1], strict=True)
            remainders = [remainder - Fraction(part) for remainder, part in pairs]
            parts[k] = np.array(remainders, float)
            if not parts[k].any():
                break
    return Table(xp.stack(parts), monomials, np.float64(single))


def on_a_line(monomials: Monomials, weights: Sequence[Fraction], x: Vector, e: Vector) -> list[int]:
    """Return the exact coefficients of a positive multiple of λ ↦ p(x − λe), highest power first.

    p has the coefficients `weights`. Once it, x and e are scaled to integers, one evaluation does:
    at λ = 2^bits, the value has the coefficients as its digits in that base (Kronecker's
    substitution). The digits have signs, so the base must exceed twice any coefficient.
    """
    denominator = math.lcm(*(c.denominator for c in weights))
    integers = np.array([c.numerator * (denominator // c.denominator) for c in weights], object)
    (x, e), _ = _as_integers(np.array([x, e]))
    bound = abs(integers).sum() * (abs(x) + abs(e)).max() ** monomials.degree
    bits = (2 * bound).bit_length()
    value = (integers * monomials.at(x - (e << bits))).sum()
    half_base = 1 << (bits - 1)
    digits = []
    for _ in range(monomials.degree + 1):
        value, digit = divmod(value + half_base, 2 * half_base)
        digits.append(digit - half_base)
    return digits[::-1]
