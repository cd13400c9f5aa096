"""A search for evidence that a homogeneous polynomial is not hyperbolic in the direction e.

If t ↦ p(x + te) has real roots, its modulus rises as t moves straight away from the real axis. The
Hessian and the roots on random lines only say where it may fall instead. p is refused for a fall
that is far above its rounding, so a repeated root that rounding scatters refuses nothing.
"""

from collections.abc import Callable

import jax
import numpy as np

from hyperjax._backend.arrays import Array
from hyperjax._cones.audit import TOLERANCE, sizes_of
from hyperjax._cones.base import Cone
from hyperjax._polynomials.oracle import Values, derivatives

# The operations to spend, and the least and most lines that they buy, or steps of Lanczos.
_BUDGET, _LINES, _STEPS = 2e7, (2, 512), (6, 30)
# Up to this dimension the whole Hessian is formed.
_DENSE = 400
# Roots are eigenvalues up to the first degree, are iterated for up to the second, and then dropped.
_LOW_DEGREE, _HIGH_DEGREE = 64, 500
_TURNS = np.exp(1j * np.arange(12))[:, None]


def check_hyperbolic(cone: Cone, p: Values, e: Array) -> None:
    """e is a multiple of the cone's direction at which p is in range."""
    degree, random = cone.degree, np.random.default_rng(0)
    e = e * abs(p.at(e)) ** (-1 / degree)
    sizes, stacked = sizes_of(e), jax.tree.map(lambda leaf: np.asarray(leaf)[None], cone)

    def centred(rows: Array) -> tuple[Array, Array]:
        """The rows, moved along e until their eigenvalues have the mean 0; and H times those."""
        _, (gradient,), images = derivatives(stacked, e[None], rows[:, None])
        if not (np.isfinite(gradient).all() and np.isfinite(images).all()):
            raise ValueError(
                "p's derivatives are NaN at the direction. JAX's second derivative of x ** E is "
                "NaN where x is 0 and the exponent is an array or a float; write such powers as "
                "products or with Python integers, or pass a direction with no zero entry"
            )
        means = _dots(rows, gradient[None]) / degree
        return rows - means * e, images[:, 0] - means * gradient

    steps = 1 + degree // 10 if degree <= _LOW_DEGREE else 40
    count = int(np.clip(_BUDGET / (steps * degree * (p.cost + 10 * degree**2)), *_LINES))
    lines = random.standard_normal((count, e.size))
    if e.size <= _DENSE:
        basis, images = centred(np.diag(sizes))
        # The Hessian knows the units where e has zeros. Half of the lines take its word.
        squares = np.abs(np.sum(basis * images, axis=1))
        lines[::2] /= np.sqrt(np.where(squares > 0, squares, 1))
    else:
        start = sizes * random.standard_normal(e.size)
        basis, images = _krylov(centred, start, sizes, int(np.clip(_BUDGET / p.cost, *_STEPS)))
    lines, squares = _of_unit_spread(*centred(sizes * lines), degree)
    bent = np.vstack([_most_negative(basis, images), lines[squares < 0][:1]])
    # As p(e + isx) = (is)ᵈ p(x − ie/s), this is the rise from infinitely far up.
    step = 1j * np.tile([0.5, 0.1, 0.01], len(bent))
    if _falls(p, bent, e, np.repeat(np.arange(len(bent)), 3), (0, 1), (step, 1)).any():
        raise _refusal("some x", "roots that are not real, as −log p is not convex there")
    if 1 < degree <= _HIGH_DEGREE:
        _check_roots(p, lines, e, _roots(p, lines, e, degree, steps))


def _refusal(line: str, evidence: str) -> ValueError:
    return ValueError(
        f"p is not hyperbolic in this direction: it is not real-rooted, since for {line}, "
        f"λ ↦ p(x − λ·direction) has {evidence}; check the formula and the direction"
    )


def _dots(left: Array, right: Array) -> Array:
    """Of all pairs of rows. Those of BLAS wake its threads, which then compete with XLA's."""
    return np.einsum("ik,jk->ij", left, right)


def _krylov(
    centred: Callable[[Array], tuple[Array, Array]], vector: Array, sizes: Array, steps: int
) -> tuple[Array, Array]:
    """Lanczos's basis, orthonormal in units of `sizes` until it is centred, and H times it."""
    own, basis, images = np.zeros((3, steps, sizes.size))
    vector = vector / sizes
    for k in range(steps):
        for _ in range(2):
            vector = vector - np.einsum("ki,kj->j", _dots(own[:k], vector[None]), own[:k])
            vector = vector / (np.sqrt(np.sum(vector**2)) or 1)
        own[k] = vector
        basis[k], images[k] = centred(sizes * vector[None])
        vector = sizes * images[k]
    return basis, images


def _most_negative(basis: Array, images: Array) -> Array:
    """As a row, an x in the span of `basis` with x·Hx = −1; or no row, if H is semidefinite."""
    matrix = _dots(basis, images)
    diagonal = np.abs(np.diag(matrix))
    found = []
    # Scaling shows what odd units hide, but may also magnify rounding, so both are tried.
    for scale in (np.ones(len(matrix)), np.where(diagonal > 0, diagonal, 1) ** -0.5):
        values, vectors = np.linalg.eigh(scale[:, None] * (matrix + matrix.T) / 2 * scale)
        if values[0] < -TOLERANCE * values[-1] and values[0] < 0:
            found.append(scale * vectors[:, 0] / np.sqrt(-values[0]))
    return np.reshape(found, (-1, len(basis))) @ basis


def _of_unit_spread(lines: Array, images: Array, degree: int) -> tuple[Array, Array]:
    """Lines whose eigenvalues have a mean square of ±1 unless it is next to 0; and that square."""
    squares = np.sum(lines * images, axis=1) / degree
    return lines / np.sqrt(np.where(abs(squares) > 1e-12, abs(squares), 1))[:, None], squares


def _roots(p: Values, lines: Array, e: Array, degree: int, steps: int) -> Array:
    """Of t ↦ p(x + te) for each line x, from nothing but p's values at the last estimates."""
    angles = 2 * np.pi * (np.arange(degree) + 0.3) / degree
    z = np.tile(1.5 * np.cos(angles) + 1j * np.sin(angles) * min(1, 8 / degree), (len(lines), 1))
    which, unit = np.arange(len(lines))[:, None], np.eye(degree)
    for _ in range(steps):
        gaps, size = z[:, :, None] - z[:, None] + unit, np.maximum(abs(z), 1)
        logs = np.log(p.on_lines(lines, e, 1 / size, z / size, which) / p.at(e))
        # Weierstrass's corrections, which are the weights of the interpolant's barycentric form.
        weights = _finite(np.exp(logs + degree * np.log(size) - np.log(gaps).sum(axis=2)))
        if degree <= _LOW_DEGREE:
            z = np.linalg.eigvals(z[:, None] * unit - weights[:, None])
        else:
            z = z - _finite(weights / (1 + np.sum(weights[:, None] * (1 - unit) / gaps, axis=2)))
    return z


def _finite(array: Array) -> Array:
    return np.where(abs(array) < 1e100, array, 0)


def _check_roots(p: Values, lines: Array, e: Array, roots: Array) -> None:
    """|p| falls towards a root off the axis: from afar if it stands apart, else from nearby."""
    which, places = np.nonzero(abs(roots.imag) > TOLERANCE)
    z = roots[which, places]
    size = np.maximum(abs(z), 1)
    for share in (0.5, 0.02):
        low, high = ((1 / size, (z - 1j * s * z.imag) / size) for s in (share, share / 16))
        if (found := _falls(p, lines, e, which, low, high)).any():
            raise _refusal("a random x", f"the root {-z[found][0]:.4g}")


def _falls(p: Values, lines: Array, e: Array, which: Array, *ends: tuple[Array, Array]) -> Array:
    """Whether |p(ax + be)| falls from the first (a, b) to the second, on each line of `which`.

    Turning a point in the complex plane keeps |p| and changes its rounding, which so is measured.
    """
    found, other = np.ones(len(which), bool), p.rounded_otherwise()
    for turns in (_TURNS[:2], _TURNS):
        factors = [[turns * np.broadcast_to(v, found.shape)[found] for v in end] for end in ends]
        low, high = (abs(p.on_lines(lines, e, a, b, which[found])) for a, b in factors)
        rounded = [abs(other.on_lines(lines, e, a[0], b[0], which[found])) for a, b in factors]
        noise = np.ptp([*low, rounded[0]], axis=0) + np.ptp([*high, rounded[1]], axis=0)
        clear = low[0] - high[0] > 1e3 * noise + TOLERANCE * low[0]
        found[found] = clear & (high[0] > 1e-250)  # or it may have underflowed
    return found
