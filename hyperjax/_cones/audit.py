"""Checks that a user's function is a hyperbolic polynomial. Each error says which check failed."""

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._backend.arrays import Array
from hyperjax._backend.kernels import ONCE, SMALL, call
from hyperjax._blocks.lines import lines_of
from hyperjax._cones.base import Cone
from hyperjax._polynomials.line import slope
from hyperjax._polynomials.traced import TracedFunction

COMPLEX_CURE = (
    "build it from sums and products alone, with no abs, norm, vdot, conj, real, eigh, cholesky or "
    "real scratch array (write x @ x for a squared norm, and det for a determinant)"
)
_RANGE_CURE = "If p overflows or underflows there, subclass Cone and give log_polynomial"
_LINES = 4
_MOST_DEGREE = 100_000
_TOLERANCE = 1e-6
# The points on a line that are evaluated at once, and the most entries that all of them may have.
_BATCH, _GRID = 256, 2_000_000


def _real_probe(p: TracedFunction, x: Array) -> tuple[Array, Array]:
    """p(x) and ∇p(x)·x."""
    return jax.jvp(p, (x,), (x,))


def _complex_probe(p: TracedFunction, x: Array) -> Array:
    return p(x)


def _real(p: TracedFunction, x: Array) -> Array:
    return np.array(call(_real_probe, p, x, effort=ONCE))


def _complex(p: TracedFunction, x: Array) -> complex:
    return complex(call(_complex_probe, p, x, effort=ONCE))


def _samples(direction: Array) -> Array:
    """Seeded vectors that are about as large as the direction, entry by entry."""
    sizes = np.where(direction != 0, np.abs(direction), np.abs(direction).mean())
    return sizes * np.random.default_rng(0).standard_normal((_LINES, direction.size))


def _in_range(p: TracedFunction, direction: Array) -> Array:
    """A multiple of `direction` at which p neither overflows nor underflows."""
    for exponent in (0, *(sign * 2.0**k for k in range(-3, 7) for sign in (1, -1))):
        if 1e-250 < np.abs(_real(p, 2.0**exponent * direction)[0]) < 1e250:
            return 2.0**exponent * direction
    raise ValueError(
        f"p(direction) is {_real(p, direction)[0]}, but must be non-zero and finite; "
        f"pass a direction inside the cone, not on its boundary. {_RANGE_CURE}"
    )


def _check_digits(p: TracedFunction, e: Array) -> None:
    """A change in x's last bits moves p by about its rounding error."""
    x = e + 0.3 * _samples(e)[0] / e.size**0.5
    values = np.array([_real(p, x * (1 + k * 2.0**-50))[0] for k in range(4)])
    if np.ptp(values) > _TOLERANCE * np.abs(values).max() / 10:
        raise ValueError(
            f"p loses its digits: near the direction, rounding alone moves it from "
            f"{values.min():.8g} to {values.max():.8g}; write it without large terms that cancel"
        )


def degree_of(p: TracedFunction, direction: Array) -> int:
    """Euler's identity: the degree is ∇p(e)·e / p(e)."""
    value, derivative = _real(p, direction)
    with np.errstate(all="ignore"):
        degree = derivative / value
        if np.isnan(derivative):  # as for a norm at 0; the later checks name that
            degree = np.log(_real(p, 1.001 * direction)[0] / value) / np.log(1.001)
    if not (0.5 < degree < _MOST_DEGREE and abs(degree - round(degree)) < 1e-4):
        raise ValueError(
            f"p is not homogeneous: ∇p(e)·e / p(e) is {degree:.6g} at the direction e, which is no "
            "degree; give every term the same positive degree, with an extra variable if need be"
        )
    return round(degree)


def check_polynomial(p: TracedFunction, direction: Array, claimed: int | None) -> tuple[int, float]:
    """p's degree and its sign in the cone, once it has proved a homogeneous polynomial."""
    e = _in_range(p, direction)
    try:
        return _check_in_range(p, e, claimed)
    except ValueError:
        _check_digits(p, e)  # noise fails any of the checks, and is then the cause to name
        raise


def _check_in_range(p: TracedFunction, e: Array, claimed: int | None) -> tuple[int, float]:
    nearby = e + 1e-3 * _samples(e) / e.size**0.5
    if abs(_real(p, e)[0]) < 1e-11 * np.abs(_real(p, e + 1e-3 * (nearby[0] - e))[0]) * 1e3:
        raise ValueError(
            "p(direction) is zero up to rounding, but must be non-zero; "
            "pass a direction inside the cone, not on its boundary"
        )
    degree = degree_of(p, e)
    if claimed not in (None, degree):
        raise ValueError(f"degree is {claimed}, but p has degree {degree}; leave degree out")
    stretch, turn = 2 ** (1 / degree), np.exp(0.7j)
    for x in e + 0.3 * _samples(e) / (degree * e.size) ** 0.5:
        value = _real(p, x)[0]
        if not abs(_real(p, stretch * x)[0] - 2 * value) <= _TOLERANCE * abs(value):
            raise ValueError(
                f"p is not homogeneous: p(tx) differs from t^{degree} p(x); give every term the "
                "same degree, with an extra variable if need be"
            )
        turned = _complex(p, turn * x)
        if not np.isfinite(turned):
            raise ValueError(f"p is {turned} on complex input near the direction. {_RANGE_CURE}")
        if not abs(turned - turn**degree * value) <= _TOLERANCE * abs(value):
            raise ValueError(
                f"p is wrong on complex input: p(ζx) differs from ζ^{degree} p(x); {COMPLEX_CURE}"
            )
    _check_polynomial_on_line(p, e, degree)
    return degree, float(np.sign(_real(p, e)[0]))


def _check_polynomial_on_line(p: TracedFunction, e: Array, degree: int) -> None:
    """A polynomial's samples on a circle hold no frequency above its degree."""
    count = degree + 4
    nodes = np.exp(2j * np.pi * np.arange(count) / count)
    along = _samples(e)[0] * min(1.0, 10 / degree)
    values = np.array([_complex(p, e + node * along) for node in nodes])
    spectrum = np.abs(np.fft.fft(values))
    if np.isfinite(values).all() and spectrum[degree + 1 :].max() > _TOLERANCE * spectrum.max():
        raise ValueError(
            "p is not a polynomial, though it is homogeneous; multiply out its roots and quotients"
        )


def _probe_roots(cone: Cone, samples: Array) -> tuple[Array, Array]:
    """Each line's roots, and whether each is confirmed to lie off the real axis.

    Rounding scatters a repeated real root into the plane too. But only a true root is a pole of
    the logarithmic derivative at every small distance.
    """
    lines = lines_of(cone, cone.direction)

    def one(x: Array) -> tuple[Array, Array]:
        found, unit = lines.roots(x, steps=40)
        root = found.values[jnp.argmax(jnp.abs(found.values.imag) / (found.errors + 1e-9 * unit))]
        offsets = jnp.array([1e-2, 1e-3, 1e-4]) * root.imag
        points = (x - (root + offsets[:, None]) * lines.e) / unit
        ratios = jax.vmap(lambda point: slope(lines.log_p, point, lines.e)[1])(points)
        residues = jnp.abs(ratios * offsets / unit)
        is_pole = jnp.all((residues > 0.3) & (residues < 2 * cone.degree))
        return root, is_pole & (jnp.abs(root.imag) > 1e-6 * unit)

    def guarded(x: Array) -> tuple[Array, Array]:
        # Real roots have a real spread. Without one, the circle for the roots has no size.
        mean = slope(lines.log_p, lines.e, x)[1] / cone.degree
        rest = x - mean * lines.e
        square = -jax.jvp(lambda at: slope(lines.log_p, at, rest)[1], (lines.e,), (rest,))[1]
        root, complex_root = one(x)
        # With real roots, |p(rest + iye)/p(e)| = ∏|λ + iy| is between yⁿ and (y² + spread²)^(n/2).
        height = 0.7 * jnp.linalg.norm(x) / jnp.linalg.norm(lines.e)
        excess = lines.log_p(rest / height + 1j * lines.e).real - lines.log_p(lines.e)
        most = cone.degree / 2 * jnp.log1p(square / (cone.degree * height**2))
        unreal = (square < -1e-8 * (1 + mean**2)) | (excess < -1e-6) | (excess > most + 1e-6)
        return jnp.where(complex_root & ~unreal, root, jnp.nan), complex_root | unreal

    return jax.lax.map(guarded, samples)


def _signs(p: TracedFunction, x: Array, e: Array, angles: Array) -> Array:
    return jnp.sign(jax.vmap(lambda t: p(jnp.cos(t) * e + jnp.sin(t) * x))(angles))


def changes_sign_enough(p: TracedFunction, direction: Array, degree: int) -> bool:
    """Whether p changes sign `degree` times on each line, which shows its roots to be real.

    Half a turn from e to −e passes all of a line. This compiles far less than `check_real_roots`,
    but cannot see roots that repeat or lie very close.
    """
    e, most = _in_range(p, direction), min(_GRID // direction.size, 64 * degree**2 + _BATCH)

    def count(x: Array, batches: int) -> int:
        angles = np.linspace(0, np.pi, batches * _BATCH).reshape(batches, -1)
        signs = np.concatenate([call(_signs, p, x, e, part, effort=ONCE) for part in angles])
        return int(np.sum(signs[1:] * signs[:-1] < 0))

    sizes = [4**k for k in range(8) if 4**k * _BATCH <= most]
    return all(any(count(x, size) == degree for size in sizes) for x in _samples(e))


def check_real_roots(cone: Cone) -> None:
    effort = ONCE if cone.dim * cone.degree**2 < 10**5 else SMALL
    found, complex_roots = map(
        np.array, call(_probe_roots, cone, _samples(cone.direction), effort=effort)
    )
    if complex_roots.any():
        root = found[complex_roots][0]
        evidence = f"the root {root:.4g}" if np.isfinite(root) else "roots that are not real"
        raise ValueError(
            f"p is not hyperbolic in this direction: it is not real-rooted, since for a random x, "
            f"λ ↦ p(x − λ·direction) has {evidence}; check the formula and the direction"
        )
