"""Checks that a user's function p is a homogeneous polynomial, and is right on complex input.

They see only p's values, at a few seeded points near e, which is a multiple of the user's
direction. Each raises a `ValueError` that says what failed and how to cure it.
"""

import numpy as np

from hyperjax._arrays.trees import Matrix, Vector
from hyperjax._polynomials.oracle import Values

COMPLEX_CURE = (
    "build it from sums and products alone, with no abs, norm, vdot, conj, real, eigh, cholesky or "
    "real scratch array (write x @ x for a squared norm, and det for a determinant)"
)
_RANGE_CURE = "If p overflows or underflows there, subclass Cone and give log_polynomial"
# A function that grows faster than this power is not taken for a polynomial.
_MOST_DEGREE = 100_000
# The relative error that the checks forgive. So p must keep about six digits.
TOLERANCE = 1e-6
# p is "in range" between these two, which leave room for its values at the points around.
_SMALLEST_VALUE = 1e-250
_LARGEST_VALUE = 1e250


def sizes_of(direction: Vector) -> Vector:
    """Guess each variable's unit: its size in the direction, or the mean size where that is 0."""
    return np.where(direction != 0, np.abs(direction), np.abs(direction).mean())


def _random_offsets(direction: Vector, count: int) -> Matrix:
    """Return random rows in the variables' units. They are the same at every call."""
    return sizes_of(direction) * np.random.default_rng(0).standard_normal((count, direction.size))


def in_range(p: Values, direction: Vector) -> Vector:
    """Return a multiple of `direction` at which p neither overflows nor underflows."""
    # The multiples are 1, and then 2 to the powers ±1/8, ±1/4, …, ±64.
    for exponent in (0, *(sign * 2.0**k for k in range(-3, 7) for sign in (1, -1))):
        multiple = 2.0**exponent * direction
        if _SMALLEST_VALUE < np.abs(p.at(multiple).real) < _LARGEST_VALUE:
            return multiple
    raise ValueError(
        f"p(direction) is {p.at(direction).real}, but must be non-zero and finite; "
        f"pass a direction inside the cone, not on its boundary. {_RANGE_CURE}"
    )


def require_nonzero(p: Values, e: Vector) -> None:
    """Refuse an e at which p is only rounding: a move of 1e-6 then makes p 1e8 times as large."""
    nearby = e + 1e-6 * (e != 0) * _random_offsets(e, 1)[0] / e.size**0.5
    if abs(p.at(e).real) < 1e-8 * abs(p.at(nearby).real):
        raise ValueError(
            "p(direction) is zero up to rounding, but must be non-zero; "
            "pass a direction inside the cone, not on its boundary"
        )


def degree_of(p: Values, e: Vector) -> int:
    """Return the d with p(te) = tᵈ p(e). t is near 1, so that p stays in range at any degree."""
    degree = np.log(p.at(1.001 * e).real / p.at(e).real) / np.log(1.001)
    if not (0.5 < degree < _MOST_DEGREE and abs(degree - round(degree)) < 1e-3):
        raise ValueError(
            f"p is not homogeneous: p(te) grows as t^{degree:.6g} at the direction e, which is no "
            "degree; give every term the same positive degree, with an extra variable if need be"
        )
    return round(degree)


def require_degree(claimed: int | None, degree: int) -> None:
    if claimed not in (None, degree):
        raise ValueError(f"degree is {claimed}, but p has degree {degree}; leave degree out")


def check_polynomial(p: Values, e: Vector, claimed: int | None) -> int:
    """Run all the checks, and return p's degree.

    p must be in range at e. `claimed` is the degree that the user gave, if any.
    """
    offsets = _random_offsets(e, 4)
    try:
        require_nonzero(p, e)
        degree = degree_of(p, e)
        require_degree(claimed, degree)
        # The offsets shrink as the degree grows, so that p stays in range.
        for offset in offsets:
            _check_homogeneous(p, e + 0.3 * offset / (degree * e.size) ** 0.5, degree)
        _check_polynomial_on_a_line(p, e, offsets[0] * min(1.0, 10 / degree), degree)
    except ValueError:
        # Rounding noise can fail any of those checks. If p is noisy, that is the cause to report.
        _check_digits(p, e + 0.3 * offsets[0] / e.size**0.5)
        raise
    return degree


def _check_digits(p: Values, x: Vector) -> None:
    """Refuse a p with too much rounding error, which a change in x's last bits brings out."""
    values = np.array([p.at(x * (1 + k * 2.0**-50)).real for k in range(4)])
    if np.ptp(values) > TOLERANCE * np.abs(values).max() / 10:
        raise ValueError(
            f"p loses its digits: near the direction, rounding alone moves it from "
            f"{values.min():.8g} to {values.max():.8g}; write it without large terms that cancel"
        )


def _check_homogeneous(p: Values, x: Vector, degree: int) -> None:
    """Check that p(tx) = tᵈ p(x): for the real t with tᵈ = 2, and then for a complex one."""
    value = p.at(x).real
    if not abs(p.at(2 ** (1 / degree) * x).real - 2 * value) <= TOLERANCE * abs(value):
        raise ValueError(
            f"p is not homogeneous: p(tx) differs from t^{degree} p(x); give every term the "
            "same degree, with an extra variable if need be"
        )
    phase = np.exp(0.7j)
    turned = p.at(phase * x)
    if not np.isfinite(turned):
        raise ValueError(f"p is {turned} on complex input near the direction. {_RANGE_CURE}")
    if not abs(turned - phase**degree * value) <= TOLERANCE * abs(value):
        raise ValueError(
            f"p is wrong on complex input: p(ζx) differs from ζ^{degree} p(x); {COMPLEX_CURE}"
        )


def _check_polynomial_on_a_line(p: Values, e: Vector, along: Vector, degree: int) -> None:
    """Check that t ↦ p(e + t·along), on the unit circle, holds no frequency above the degree."""
    count = degree + 4
    nodes = np.exp(2j * np.pi * np.arange(count) / count)
    values = p.on_lines(along[None], e, a=nodes, b=1, which=0)
    spectrum = np.abs(np.fft.fft(values))
    if np.isfinite(values).all() and spectrum[degree + 1 :].max() > TOLERANCE * spectrum.max():
        raise ValueError(
            "p is not a polynomial, though it is homogeneous; multiply out its roots and quotients"
        )
