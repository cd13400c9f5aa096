"""A search for a witness that a homogeneous polynomial is not hyperbolic in the direction e.

If t ↦ p(x + te) has real roots, its modulus rises as t moves straight away from the real axis. The
Hessian and the roots on some lines only say where it may fall instead. p is refused for a fall that
is far above its rounding, so a repeated root that rounding scatters refuses nothing. Where the
coefficients are known exactly, Sturm's sequence decides instead.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from hyperjax._arrays.trees import Array
from hyperjax._cones.hyperbolic.audit import TOLERANCE, in_range, require_nonzero, sizes_of
from hyperjax._polynomials.oracle import Values
from hyperjax._polynomials.polynomial import Factor
from hyperjax._polynomials.sturm import is_real_rooted
from hyperjax._polynomials.table import on_a_line

# The operations to spend, and the least and most lines that they buy, or steps of Lanczos.
_BUDGET, _LINES, _STEPS = 2e7, (2, 512), (6, 30)
# Up to this dimension the whole Hessian is formed.
DENSE = 400
# Roots are eigenvalues up to the first degree, are iterated for up to the second, and then dropped.
_LOW_DEGREE, _HIGH_DEGREE = 64, 500
_TURNS = np.exp(1j * np.arange(12))[:, None]
# A descent has this many rounds of this many moves. It is judged after each round.
_ROUNDS, _MOVES = 10, 25
# Of each batch of lines, so many go to exact arithmetic.
_SUSPECTS = 2
_ENTRIES_SHOWN = 50


class Effort(NamedTuple):
    """Of the descents: the operations to spend, and the most of them."""

    budget: float
    starts: int


# One descent in six refutes the non-Pappus matroid, which no random line has been seen to.
NONE, BRIEF, THOROUGH = Effort(0, 0), Effort(_BUDGET, 64), Effort(30 * _BUDGET, 512)


class Subject(NamedTuple):
    """A polynomial under examination, or one of its factors."""

    values: Values
    degree: int
    slopes: Callable[[Array, Array], tuple[Array, Array]]  # ∇log p at a point, and H times rows
    table: Factor | None = None


class Hyperbolicity(NamedTuple):
    """What `check_hyperbolic` finds. It is true unless there is a witness.

    Attributes:
        direction: The one that was tried.
        lines: How many lines had their roots examined.
        witness: An x for which λ ↦ p(x − λ·direction) has a root that is not real, or None.
        root: Such a root, if one was located.
        exact: Whether the witness was confirmed in exact arithmetic.
    """

    direction: Array
    lines: int
    witness: Array | None = None
    root: complex | None = None
    exact: bool = False

    def __bool__(self) -> bool:
        return self.witness is None

    def __str__(self) -> str:
        if self.witness is None:
            return f"no witness against hyperbolicity on {self.lines:,} lines: evidence, no proof"
        entries = ", ".join(repr(v).removesuffix(".0") for v in (self.witness + 0).tolist())
        shown = self.witness.size <= _ENTRIES_SHOWN
        line = f"x = [{entries}]" if shown else "the witness x of check_hyperbolic"
        roots = "roots that are not real" if self.root is None else f"the root {self.root:.4g}"
        return (
            f"p is not hyperbolic in this direction: it is not real-rooted, since for {line}, "
            f"λ ↦ p(x − λ·direction) has {roots}{' (proven in exact arithmetic)' * self.exact}"
        )


def examine(subjects: Sequence[Subject], direction: Array, effort: Effort) -> Hyperbolicity:
    """A product is hyperbolic just if each of its factors is."""
    points, count = [in_range(own.values, direction) for own in subjects], 0
    for own, e in zip(subjects, points, strict=True):
        require_nonzero(own.values, e)
    for own, e in zip(subjects, points, strict=True):
        if own.table and (own.degree == 1 or own.table.monomials.count == 1):
            continue
        e = e * abs(own.values.at(e)) ** (-1 / own.degree)
        for looked, suspects in _suspects(own, e, effort):
            count += looked
            for x, root, falls in suspects:
                if own.table and (falls or own.table.is_rational):
                    if proof := _confirmed(own.table, x, direction):
                        return Hyperbolicity(direction, count, *proof)
                elif falls:
                    root = root and -root * abs(e).max() / abs(direction).max()
                    return Hyperbolicity(direction, count, x, root)
    return Hyperbolicity(direction, count)


def _confirmed(table: Factor, x: Array, direction: Array) -> tuple[Array, complex, bool] | None:
    """A witness in the smallest integers that serve, its root, and whether that is a proof."""
    line = functools.partial(on_a_line, table.monomials, table.fractions(), e=direction)
    if is_real_rooted(line(x)):
        return None
    rounded = (np.rint(2**bits * x / abs(x).max()) for bits in (1, 2, 3, 4, 6, 8, 12, 20, 30))
    for own in (*rounded, x):
        if not is_real_rooted(whole := line(own)):
            unit = Fraction(abs(own).max() / abs(direction).max())
            roots = np.roots([float(c / (whole[0] * unit**k)) for k, c in enumerate(whole)])
            root = complex(roots[roots.imag.argmax()])
            if own is x or root.imag > 1e-3 * abs(roots).max():
                return own, root * float(unit), not table.irrational
    return None


# A line x, a root of t ↦ p(x + te) that seems not to be real, and whether |p| clearly falls there.
_Suspect = tuple[Array, complex | None, bool]


def _suspects(own: Subject, e: Array, effort: Effort) -> Iterator[tuple[int, list[_Suspect]]]:
    """From the Hessian, from random lines, and from descents. Each batch says how many lines."""
    p, degree, random, sizes = own.values, own.degree, np.random.default_rng(0), sizes_of(e)

    def centred(rows: Array) -> tuple[Array, Array]:
        """The rows, moved along e until their eigenvalues have the mean 0; and H times those."""
        gradient, images = own.slopes(e, rows)
        if not (np.isfinite(gradient).all() and np.isfinite(images).all()):
            raise ValueError(
                "p's derivatives are NaN at the direction. JAX's second derivative of x ** E is "
                "NaN where x is 0 and the exponent is an array or a float; write such powers as "
                "products or with Python integers, or give p as a Polynomial"
            )
        means = _dots(rows, gradient[None]) / degree
        return rows - means * e, images - means * gradient

    steps = 1 + degree // 10 if degree <= _LOW_DEGREE else 40
    cost = steps * degree * (p.cost + 10 * degree**2)
    count = int(np.clip(_BUDGET / cost, *_LINES))
    starts = min(int(effort.budget / (cost * _ROUNDS * _MOVES)), effort.starts)
    starts *= 2 < degree <= _LOW_DEGREE  # the Hessian decides for a quadric
    lines = random.standard_normal((max(count, starts), e.size))
    if e.size <= DENSE:
        basis, images = centred(np.diag(sizes))
        # The Hessian knows the units where e has zeros. Half of the lines take its word.
        squares = np.abs(np.sum(basis * images, axis=1))
        lines[::2] /= np.sqrt(np.where(squares > 0, squares, 1))
        lines, of_lines = _dots(lines, basis.T), _dots(lines, images.T)
    else:
        start = sizes * random.standard_normal(e.size)
        basis, images = _krylov(centred, start, sizes, int(np.clip(_BUDGET / p.cost, *_STEPS)))
        lines, of_lines = centred(sizes * lines)
    lines, squares = _of_unit_spread(lines, of_lines, degree)
    bent = np.vstack([_most_negative(basis, images), lines[squares < 0][:1]])
    # As p(e + isx) = (is)ᵈ p(x − ie/s), this is the rise from infinitely far up.
    step = 1j * np.tile([0.5, 0.1, 0.01], len(bent))
    falls = _falls(p, bent, e, np.repeat(np.arange(len(bent)), 3), (0, 1), (step, 1))
    yield 0, [(x, None, any(some)) for x, some in zip(bent, falls.reshape(-1, 3), strict=True)]
    if not 1 < degree <= _HIGH_DEGREE:
        return
    roots_of = functools.partial(roots_on, p, e=e, degree=degree, steps=steps)
    yield len(lines), _off_the_axis(p, lines, e, roots_of(lines))
    if starts:
        for found, roots in _descend(roots_of, lines, e, starts):
            yield starts * _MOVES, _off_the_axis(p, found, e, roots)


def _descend(
    roots_of: Callable[[Array], Array], pool: Array, e: Array, starts: int
) -> Iterator[tuple[Array, Array]]:
    """Random moves that bring two roots closer, until they meet and leave the axis.

    The square of their distance is then negative. Each line is kept at mean 0 and spread 1.
    """
    random = np.random.default_rng(1)

    def judged(lines: Array) -> tuple[Array, Array, Array]:
        roots = roots_of(lines)
        roots = roots - (mean := roots.real.mean(axis=1, keepdims=True))
        spread = np.sqrt(np.mean(abs(roots) ** 2, axis=1, keepdims=True))
        i, j = np.triu_indices(roots.shape[1], 1)
        gaps = (((roots[:, i] - roots[:, j]) / spread) ** 2).real.min(axis=1, keepdims=True)
        return (lines + mean * e) / spread, roots / spread, gaps

    best, length = judged(pool[:starts]), np.full((starts, 1), 0.3)
    for _ in range(_ROUNDS):
        for _ in range(_MOVES):
            moves = pool[random.integers(len(pool), size=(2, starts))]
            new = judged(best[0] + length * np.sum(random.normal(size=(2, starts, 1)) * moves, 0))
            better = new[2] < best[2]
            best = tuple(np.where(better, a, b) for a, b in zip(new, best, strict=True))
            # The length settles where one move in five gains.
            length = np.minimum(length * np.where(better, 1.5, 0.9), 1)
        yield best[:2]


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


def roots_on(p: Values, lines: Array, e: Array, degree: int, steps: int) -> Array:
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


def _off_the_axis(p: Values, lines: Array, e: Array, roots: Array) -> list[_Suspect]:
    """|p| falls towards a root off the axis: from afar if it stands apart, else from nearby."""
    which, places = np.nonzero(abs(roots.imag) > TOLERANCE)
    z, falls = roots[which, places], np.zeros(which.size, bool)
    size = np.maximum(abs(z), 1)
    for share in (0.5, 0.02):
        low, high = ((1 / size, (z - 1j * s * z.imag) / size) for s in (share, share / 16))
        falls |= _falls(p, lines, e, which, low, high)
    order = np.lexsort((-z.imag, ~falls))[:_SUSPECTS]
    return [(lines[which[k]], complex(z[k]), bool(falls[k])) for k in order]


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
