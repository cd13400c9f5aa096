"""Checks that a user's function is a homogeneous polynomial. Each error says which one failed."""

import numpy as np

from hyperjax._arrays.trees import Array
from hyperjax._polynomials.oracle import Values

COMPLEX_CURE = (
    "build it from sums and products alone, with no abs, norm, vdot, conj, real, eigh, cholesky or "
    "real scratch array (write x @ x for a squared norm, and det for a determinant)"
)
_RANGE_CURE = "If p overflows or underflows there, subclass Cone and give log_polynomial"
_MOST_DEGREE = 100_000
TOLERANCE = 1e-6


def sizes_of(direction: Array) -> Array:
    """A guess at each variable's unit."""
    return np.where(direction != 0, np.abs(direction), np.abs(direction).mean())


def _samples(direction: Array, count: int) -> Array:
    return sizes_of(direction) * np.random.default_rng(0).standard_normal((count, direction.size))


def in_range(p: Values, direction: Array) -> Array:
    """A multiple of `direction` at which p neither overflows nor underflows."""
    for exponent in (0, *(sign * 2.0**k for k in range(-3, 7) for sign in (1, -1))):
        if 1e-250 < np.abs(p.at(2.0**exponent * direction).real) < 1e250:
            return 2.0**exponent * direction
    raise ValueError(
        f"p(direction) is {p.at(direction).real}, but must be non-zero and finite; "
        f"pass a direction inside the cone, not on its boundary. {_RANGE_CURE}"
    )


def require_nonzero(p: Values, e: Array) -> None:
    nearby = e + 1e-6 * (e != 0) * _samples(e, 1)[0] / e.size**0.5
    if abs(p.at(e).real) < 1e-8 * abs(p.at(nearby).real):
        raise ValueError(
            "p(direction) is zero up to rounding, but must be non-zero; "
            "pass a direction inside the cone, not on its boundary"
        )


def degree_of(p: Values, e: Array) -> int:
    """p(te) = tᵈ p(e)."""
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


def check_polynomial(p: Values, e: Array, claimed: int | None) -> int:
    """p's degree, once it has proved a homogeneous polynomial. It must be in range at e."""
    samples = _samples(e, 4)
    try:
        require_nonzero(p, e)
        degree = degree_of(p, e)
        require_degree(claimed, degree)
        for sample in samples:
            _check_homogeneous(p, e + 0.3 * sample / (degree * e.size) ** 0.5, degree)
        _check_on_line(p, e, samples[0] * min(1.0, 10 / degree), degree)
    except ValueError:
        # Noise fails any of the checks, and is then the cause to name.
        _check_digits(p, e + 0.3 * samples[0] / e.size**0.5)
        raise
    return degree


def _check_digits(p: Values, x: Array) -> None:
    """A change in x's last bits moves p by about its rounding error."""
    values = np.array([p.at(x * (1 + k * 2.0**-50)).real for k in range(4)])
    if np.ptp(values) > TOLERANCE * np.abs(values).max() / 10:
        raise ValueError(
            f"p loses its digits: near the direction, rounding alone moves it from "
            f"{values.min():.8g} to {values.max():.8g}; write it without large terms that cancel"
        )


def _check_homogeneous(p: Values, x: Array, degree: int) -> None:
    value, turn = p.at(x).real, np.exp(0.7j)
    if not abs(p.at(2 ** (1 / degree) * x).real - 2 * value) <= TOLERANCE * abs(value):
        raise ValueError(
            f"p is not homogeneous: p(tx) differs from t^{degree} p(x); give every term the "
            "same degree, with an extra variable if need be"
        )
    turned = p.at(turn * x)
    if not np.isfinite(turned):
        raise ValueError(f"p is {turned} on complex input near the direction. {_RANGE_CURE}")
    if not abs(turned - turn**degree * value) <= TOLERANCE * abs(value):
        raise ValueError(
            f"p is wrong on complex input: p(ζx) differs from ζ^{degree} p(x); {COMPLEX_CURE}"
        )


def _check_on_line(p: Values, e: Array, along: Array, degree: int) -> None:
    """A polynomial's samples on a circle hold no frequency above its degree."""
    count = degree + 4
    values = p.on_lines(along[None], e, np.exp(2j * np.pi * np.arange(count) / count), 1, 0)
    spectrum = np.abs(np.fft.fft(values))
    if np.isfinite(values).all() and spectrum[degree + 1 :].max() > TOLERANCE * spectrum.max():
        raise ValueError(
            "p is not a polynomial, though it is homogeneous; multiply out its roots and quotients"
        )
