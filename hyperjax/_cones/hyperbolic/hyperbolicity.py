"""A search for a witness that a homogeneous polynomial p is not hyperbolic in the direction e.

A vector x stands for the *line* t ↦ x + te. It is a *witness* if p has a root on that line that is
not real. Minus those roots are the eigenvalues of x. H is the Hessian of −log p at e, so that x·Hx
is the sum of their squares, and an *image* is H times a vector.

The search has two parts. The first proposes *suspects*, from three sources that rise in cost:

1. an x with x·Hx < 0, which real eigenvalues cannot give;
2. random lines, whose roots are computed;
3. *descents*, each of which moves a line so that two of its roots meet and leave the real axis.

The second part judges them, since rounding also scatters a repeated real root off the axis. If all
roots are real, |p| rises as t moves straight away from the real axis. So p is refused only where it
*falls* instead, by far more than its rounding. For a table of monomials, Sturm's sequence has the
last word, in exact arithmetic.

All random numbers have fixed seeds, so the same p always gets the same verdict.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from hyperjax._arrays.trees import Array, Indices, Mask, Matrix, Vector
from hyperjax._cones.hyperbolic.audit import TOLERANCE, in_range, require_nonzero, sizes_of
from hyperjax._polynomials.oracle import Values
from hyperjax._polynomials.polynomial import Factor
from hyperjax._polynomials.sturm import is_real_rooted
from hyperjax._polynomials.table import on_a_line

# The operations to spend on random lines, and again on Lanczos's iteration. More would catch rarer
# witnesses, but slow down the making of every cone.
_BUDGET = 2e7
# The least and the most random lines, whatever that budget allows.
_LINE_LIMITS = (2, 512)
# The least and the most steps of Lanczos's iteration, likewise.
_LANCZOS_LIMITS = (6, 30)
# Up to this dimension the whole of H is formed. Above it, Lanczos's iteration samples H.
MOST_DENSE_DIM = 400
# Up to this degree a step of `roots_on` solves an eigenvalue problem, whose cost is cubic.
_MOST_DEGREE_BY_EIGENVALUES = 64
# Above that a step is cheaper but gains less, and this many are taken.
_STEPS_AT_HIGH_DEGREE = 40
# Above this degree no roots are computed, and only H is tested.
_MOST_DEGREE_FOR_ROOTS = 500
# A descent has this many rounds. Its line is judged after each, so a witness ends the search early.
_ROUNDS = 10
# A round tries this many random moves.
_MOVES = 25
# The roots of a batch of lines give at most this many suspects, since exact arithmetic is slow.
_MOST_SUSPECTS = 2
# Multiplying a point by one of these keeps |p| and changes its rounding. They form a column.
_PHASES = np.exp(1j * np.arange(12))[:, None]
# A fall of |p| counts only if it is this many times the rounding that was measured.
_NOISE_MARGIN = 1e3
# A value of |p| below this may have fallen by underflow.
_NEAR_UNDERFLOW = 1e-250
# A message spells out a witness of at most this many entries.
_ENTRIES_SHOWN = 50


class Effort(NamedTuple):
    """The limits on the descents. The search's other two sources are always used.

    `cone.py` picks one of the three below and passes it down to `examine`. No cone stores it.
    """

    budget: float  # in operations
    most_descents: int


# Descents find witnesses that random lines miss. One in six refutes the polynomial of the bases of
# the non-Pappus matroid, which no random line has been seen to. These three are for making the cone
# of a function, making that of a `Polynomial`, and `check_hyperbolic`.
NO_DESCENTS = Effort(budget=0, most_descents=0)
BRIEF = Effort(budget=_BUDGET, most_descents=64)
THOROUGH = Effort(budget=30 * _BUDGET, most_descents=512)


class Subject(NamedTuple):
    """A polynomial under examination: a user's function, or one factor of a `Polynomial`."""

    values: Values
    degree: int
    # Given a point and some rows: ∇log p there, and the Hessian of −log p there times each row.
    derivatives: Callable[[Vector, Matrix], tuple[Vector, Matrix]]
    factor: Factor | None = None  # None for a function


class Hyperbolicity(NamedTuple):
    """What `check_hyperbolic` finds. It is true unless there is a witness.

    Attributes:
        direction: The one that was tried.
        lines: How many lines had their roots examined.
        witness: An x for which λ ↦ p(x − λ·direction) has a root that is not real, or None.
        root: Such a root, if one was located.
        exact: Whether the witness was confirmed in exact arithmetic, for the coefficients as they
            were given. A float counts as the number that it holds.
    """

    direction: Vector
    lines: int
    witness: Vector | None = None
    root: complex | None = None
    exact: bool = False

    def __bool__(self) -> bool:
        return self.witness is None

    def __str__(self) -> str:
        if self.witness is None:
            return f"no witness against hyperbolicity on {self.lines:,} lines: evidence, no proof"
        numbers = (self.witness + 0).tolist()  # adding 0 turns −0.0 into 0.0
        entries = ", ".join(repr(number).removesuffix(".0") for number in numbers)
        is_short = self.witness.size <= _ENTRIES_SHOWN
        line = f"x = [{entries}]" if is_short else "the witness x of check_hyperbolic"
        roots = "roots that are not real" if self.root is None else f"the root {self.root:.4g}"
        proof = " (proven in exact arithmetic)" if self.exact else ""
        return (
            f"p is not hyperbolic in this direction: it is not real-rooted, since for {line}, "
            f"λ ↦ p(x − λ·direction) has {roots}{proof}"
        )


class _Suspect(NamedTuple):
    """A line that may be a witness."""

    x: Vector
    root: complex | None  # a root of t ↦ p(x + te) that seems not to be real; None if H found x
    falls: bool  # whether |p| clearly falls on the line


def examine(subjects: Sequence[Subject], direction: Vector, effort: Effort) -> Hyperbolicity:
    """Return the verdict on the product of the subjects, which is hyperbolic just if each one is.

    It raises `ValueError` if one is zero at the direction, or its derivatives there are NaN.
    """
    multiples = [in_range(subject.values, direction) for subject in subjects]
    for subject, e in zip(subjects, multiples, strict=True):
        require_nonzero(subject.values, e)

    line_count = 0
    for subject, e in zip(subjects, multiples, strict=True):
        factor = subject.factor
        if factor and (subject.degree == 1 or factor.monomials.count == 1):
            continue  # a linear form or a monomial is hyperbolic wherever it is not zero
        e = e * abs(subject.values.at(e)) ** (-1 / subject.degree)  # so that |p(e)| = 1
        for lines_in_batch, suspects in _batches_of_suspects(subject, e, effort):
            line_count += lines_in_batch
            for x, root, falls in suspects:
                # With rounded coefficients, exact arithmetic alone would refuse a p whose repeated
                # root that rounding has split. So |p| must then fall as well.
                if factor and (falls or factor.is_rational):
                    confirmed = _exact_witness(factor, x, direction)
                    if confirmed:
                        x, root = confirmed
                        return Hyperbolicity(
                            direction, line_count, witness=x, root=root, exact=not factor.irrational
                        )
                elif falls:
                    if root:  # from the t of x + te to the λ of x − λ·direction
                        root = -root * abs(e).max() / abs(direction).max()
                    return Hyperbolicity(direction, line_count, witness=x, root=root)
    return Hyperbolicity(direction, line_count)


def _exact_witness(factor: Factor, x: Vector, direction: Vector) -> tuple[Vector, complex] | None:
    """Return a witness and its root λ, if Sturm's sequence shows x to be one; else None.

    For the user's sake, x is rounded to the smallest integers at which a root is still plainly not
    real. Failing that, x itself is returned.
    """
    coefficients_on = functools.partial(
        on_a_line, factor.monomials, factor.fractions(), e=direction
    )
    if is_real_rooted(coefficients_on(x)):
        return None
    roundings = (np.rint(2**bits * x / abs(x).max()) for bits in (1, 2, 3, 4, 6, 8, 12, 20, 30))
    for candidate in (*roundings, x):
        coefficients = coefficients_on(candidate)
        if is_real_rooted(coefficients):
            continue
        # The integers may be too large for floats, until the polynomial is monic in λ/unit.
        unit = Fraction(abs(candidate).max() / abs(direction).max())
        monic = [float(c / (coefficients[0] * unit**k)) for k, c in enumerate(coefficients)]
        roots = np.roots(monic)
        root = complex(roots[roots.imag.argmax()])
        if candidate is x or root.imag > 1e-3 * abs(roots).max():
            return candidate, root * float(unit)
    return None


def _batches_of_suspects(
    subject: Subject, e: Vector, effort: Effort
) -> Iterator[tuple[int, list[_Suspect]]]:
    """Yield the suspects of H, then of random lines, and then of each round of the descents.

    Each batch comes after the number of lines whose roots were computed for it. The work for a
    batch is done only when the caller asks for it.
    """
    p, degree = subject.values, subject.degree
    is_low_degree = degree <= _MOST_DEGREE_BY_EIGENVALUES
    root_steps = 1 + degree // 10 if is_low_degree else _STEPS_AT_HIGH_DEGREE
    cost_of_a_line = root_steps * degree * (p.cost + 10 * degree**2)
    line_count = int(np.clip(_BUDGET / cost_of_a_line, *_LINE_LIMITS))
    descents = 0
    if degree > 2 and is_low_degree:  # for a quadratic, H decides
        affordable = int(effort.budget / (cost_of_a_line * _ROUNDS * _MOVES))
        descents = min(affordable, effort.most_descents)

    lines, negative = _random_and_negative_lines(subject, e, max(line_count, descents))
    yield 0, _suspects_of_hessian(p, negative, e)
    if not 1 < degree <= _MOST_DEGREE_FOR_ROOTS:
        return
    roots_of = functools.partial(roots_on, p, e=e, degree=degree, steps=root_steps)
    yield len(lines), _suspects_of_roots(p, lines, e, roots_of(lines))
    if descents:
        for moved_lines, roots in _descend(roots_of, lines, e, descents):
            yield descents * _MOVES, _suspects_of_roots(p, moved_lines, e, roots)


def _random_and_negative_lines(subject: Subject, e: Vector, count: int) -> tuple[Matrix, Matrix]:
    """Return `count` random lines; and up to three lines with x·Hx < 0, if any are found.

    Each line is a row. A random one has eigenvalues of mean 0 and of mean square ±1, which is what
    `roots_on` expects.
    """
    random = np.random.default_rng(0)
    sizes = sizes_of(e)
    lines = random.standard_normal((count, e.size))
    if e.size <= MOST_DENSE_DIM:
        basis, basis_images = _centred(subject, e, np.diag(sizes))
        # Where e has zeros, `sizes` can only guess a variable's unit, but H's diagonal knows it.
        # Every second line takes its units from there.
        diagonal = np.abs(np.sum(basis * basis_images, axis=1))
        lines[::2] /= np.sqrt(np.where(diagonal > 0, diagonal, 1))
        images = _dots(lines, basis_images.T)
        lines = _dots(lines, basis.T)
    else:
        start = sizes * random.standard_normal(e.size)
        steps = int(np.clip(_BUDGET / subject.values.cost, *_LANCZOS_LIMITS))
        basis, basis_images = _lanczos(subject, e, start, sizes, steps)
        lines, images = _centred(subject, e, sizes * lines)

    mean_squares = np.sum(lines * images, axis=1) / subject.degree
    # A line whose eigenvalues are all next to 0 is left as it is.
    lines = lines / np.sqrt(np.where(abs(mean_squares) > 1e-12, abs(mean_squares), 1))[:, None]
    negative = np.vstack([_most_negative(basis, basis_images), lines[mean_squares < 0][:1]])
    return lines, negative


def _centred(subject: Subject, e: Vector, rows: Matrix) -> tuple[Matrix, Matrix]:
    """Return the rows, moved along e until their eigenvalues have the mean 0; and their images."""
    gradient, images = subject.derivatives(e, rows)
    if not (np.isfinite(gradient).all() and np.isfinite(images).all()):
        raise ValueError(
            "p's derivatives are NaN at the direction. JAX's second derivative of x ** E is "
            "NaN where x is 0 and the exponent is an array or a float; write such powers as "
            "products or with Python integers, or give p as a Polynomial"
        )
    # The gradient times a row is the sum of its eigenvalues. The gradient is also the image of e.
    means = _dots(rows, gradient[None]) / subject.degree
    return rows - means * e, images - means * gradient


def _dots(left: Matrix, right: Matrix) -> Matrix:
    """Return left @ right.T without BLAS, whose threads would wake and compete with XLA's."""
    return np.einsum("ik,jk->ij", left, right)


def _lanczos(
    subject: Subject, e: Vector, start: Vector, sizes: Vector, steps: int
) -> tuple[Matrix, Matrix]:
    """Return a centred basis of a Krylov space of H, as rows; and their images.

    Before it is centred, the basis is orthonormal if each variable is measured in its `sizes`.
    """
    orthonormal, basis, images = np.zeros((3, steps, sizes.size))
    vector = start / sizes
    for k in range(steps):
        for _ in range(2):  # one pass of Gram and Schmidt would leave too much rounding
            overlaps = _dots(orthonormal[:k], vector[None])
            vector = vector - np.einsum("ki,kj->j", overlaps, orthonormal[:k])
            vector = vector / (np.sqrt(np.sum(vector**2)) or 1)
        orthonormal[k] = vector
        basis[k], images[k] = _centred(subject, e, sizes * vector[None])
        vector = sizes * images[k]
    return basis, images


def _most_negative(basis: Matrix, images: Matrix) -> Matrix:
    """Return up to two rows x in the span of `basis` with x·Hx = −1; none if H is semidefinite."""
    hessian = _dots(basis, images)
    diagonal = np.abs(np.diag(hessian))
    combinations = []
    # A unit diagonal shows what odd units hide, but may also magnify rounding. So H is tried both
    # as it is and with that scaling.
    for scale in (np.ones(len(hessian)), np.where(diagonal > 0, diagonal, 1) ** -0.5):
        values, vectors = np.linalg.eigh(scale[:, None] * (hessian + hessian.T) / 2 * scale)
        if values[0] < -TOLERANCE * values[-1] and values[0] < 0:
            combinations.append(scale * vectors[:, 0] / np.sqrt(-values[0]))
    return np.reshape(combinations, (-1, len(basis))) @ basis


def _suspects_of_hessian(p: Values, lines: Matrix, e: Vector) -> list[_Suspect]:
    """Return each line with x·Hx < 0 as a suspect.

    |p(e + isx)| = |p(e)| ∏|1 + isλⱼ|, which is at least |p(e)| if the eigenvalues λⱼ are real. But
    for a small s the product is about 1 + s²·x·Hx/2. So a fall is sought at three values of s.
    """
    steps = 1j * np.tile([0.5, 0.1, 0.01], len(lines))
    which = np.repeat(np.arange(len(lines)), 3)
    falls = _clearly_falls(p, lines, e, which, start=(0, 1), end=(steps, 1)).reshape(-1, 3)
    return [
        _Suspect(x, root=None, falls=any(at_each_step))
        for x, at_each_step in zip(lines, falls, strict=True)
    ]


def roots_on(p: Values, lines: Matrix, e: Vector, degree: int, steps: int) -> Matrix:
    """Return a row with the roots of q(t) = p(x + te)/p(e) for each line x, from p's values alone.

    The estimates zᵢ start on an ellipse that suits roots of mean 0 and spread 1. Each step takes q
    at them, for Weierstrass's corrections Wᵢ = q(zᵢ)/∏(zᵢ − zⱼ), with j ≠ i. These are the weights
    of q's barycentric form,

        q(t) = ∏(t − zⱼ)·(1 + Σ Wⱼ/(t − zⱼ)).

    So the roots are the eigenvalues of diag(z) − 1Wᵀ, up to a rounding that further steps reduce.
    At a high degree that is too dear, and each zᵢ solves the equation for its own term instead,
    with the other terms held at their values at zᵢ.
    """
    # The offset keeps the estimates from forming conjugate pairs, which the steps at a high degree
    # could never part into two real roots. Above degree 8 the ellipse flattens towards the axis.
    angles = 2 * np.pi * (np.arange(degree) + 0.3) / degree
    ellipse = 1.5 * np.cos(angles) + 1j * np.sin(angles) * min(1, 8 / degree)
    z = np.tile(ellipse, (len(lines), 1))
    which = np.arange(len(lines))[:, None]
    identity = np.eye(degree)
    for _ in range(steps):
        gaps = z[:, :, None] - z[:, None] + identity  # zᵢ − zⱼ, with 1 on the diagonal
        size = np.maximum(abs(z), 1)  # dividing each point by it keeps p in range
        logs = np.log(p.on_lines(lines, e, 1 / size, z / size, which) / p.at(e))
        weights = _zero_if_wild(np.exp(logs + degree * np.log(size) - np.log(gaps).sum(axis=2)))
        if degree <= _MOST_DEGREE_BY_EIGENVALUES:
            z = np.linalg.eigvals(z[:, None] * identity - weights[:, None])
        else:
            other_terms = np.sum(weights[:, None] * (1 - identity) / gaps, axis=2)
            z = z - _zero_if_wild(weights / (1 + other_terms))
    return z


def _zero_if_wild(corrections: Array) -> Array:
    """Replace corrections that are NaN or huge by 0, so that their estimates do not move."""
    return np.where(abs(corrections) < 1e100, corrections, 0)


class _Descents(NamedTuple):
    """The state of the descents, with a row for each."""

    lines: Matrix  # shifted and scaled so that their roots have mean 0 and spread 1
    roots: Matrix
    least_gap: Matrix  # one column: the least real part of (zᵢ − zⱼ)² over the pairs of roots


def _descend(
    roots_of: Callable[[Matrix], Matrix], pool: Matrix, e: Vector, count: int
) -> Iterator[tuple[Matrix, Matrix]]:
    """Run `count` descents side by side, and yield their lines and roots after each round.

    Each starts from a line of the `pool`. A move adds a random combination of two lines of the
    pool, and is kept if it lowers the least squared gap between two roots. Once those have met and
    become a conjugate pair, that square is negative, and lowering it drives them off the axis.
    """
    random = np.random.default_rng(1)

    def measured(lines: Matrix) -> _Descents:
        roots = roots_of(lines)
        mean = roots.real.mean(axis=1, keepdims=True)
        roots = roots - mean
        spread = np.sqrt(np.mean(abs(roots) ** 2, axis=1, keepdims=True))
        i, j = np.triu_indices(roots.shape[1], 1)
        least_gap = (((roots[:, i] - roots[:, j]) / spread) ** 2).real.min(axis=1, keepdims=True)
        return _Descents((lines + mean * e) / spread, roots / spread, least_gap)

    best = measured(pool[:count])
    lengths = np.full((count, 1), 0.3)
    for _ in range(_ROUNDS):
        for _ in range(_MOVES):
            pairs = pool[random.integers(len(pool), size=(2, count))]
            moves = np.sum(random.normal(size=(2, count, 1)) * pairs, 0)
            trial = measured(best.lines + lengths * moves)
            is_better = trial.least_gap < best.least_gap
            best = _Descents(
                lines=np.where(is_better, trial.lines, best.lines),
                roots=np.where(is_better, trial.roots, best.roots),
                least_gap=np.where(is_better, trial.least_gap, best.least_gap),
            )
            # As 1.5·0.9⁴ is about 1, a length settles where one move in five is kept.
            lengths = np.minimum(lengths * np.where(is_better, 1.5, 0.9), 1)
        yield best.lines, best.roots


def _suspects_of_roots(p: Values, lines: Matrix, e: Vector, roots: Matrix) -> list[_Suspect]:
    """Return the likeliest suspects among the roots that seem to be off the real axis.

    |p| falls on the way from the axis to a true root: from afar if it stands apart, and else only
    from nearby. Both are tried. Roots with a fall come first, and then those furthest above the
    axis.
    """
    which, places = np.nonzero(abs(roots.imag) > TOLERANCE)
    z = roots[which, places]
    size = np.maximum(abs(z), 1)  # dividing each point by it keeps p in range

    def short_of_the_root(share: float) -> tuple[Vector, Vector]:
        """Return (a, b) of the point ax + be that lies this share of the way back to the axis."""
        return 1 / size, (z - 1j * share * z.imag) / size

    falls = np.zeros(which.size, bool)
    # Each test ends 16 times nearer to the root than it starts. Near a simple root, |p| falls by
    # about that factor.
    for share in (0.5, 0.02):
        start, end = short_of_the_root(share), short_of_the_root(share / 16)
        falls |= _clearly_falls(p, lines, e, which, start, end)
    likeliest = np.lexsort((-z.imag, ~falls))[:_MOST_SUSPECTS]
    return [_Suspect(lines[which[k]], complex(z[k]), bool(falls[k])) for k in likeliest]


def _clearly_falls(
    p: Values,
    lines: Matrix,
    e: Vector,
    which: Indices,
    start: tuple[Array, Array],
    end: tuple[Array, Array],
) -> Mask:
    """Return whether |p(ax + be)| falls by far more than rounding, for each x of lines[which].

    `start` and `end` are the (a, b) between which it should fall. Each of a and b is one number, or
    has an entry for each of `which`.

    The rounding is measured as the range of values that would be equal without it: those at the
    point times each of `_PHASES`, and that of p with its constants rounded otherwise. Two phases
    rule out most candidates cheaply, and only the others are tested with them all.
    """
    falls = np.ones(len(which), bool)
    perturbed_p = p.rounded_otherwise()

    def modulus_and_noise(point: tuple[Array, Array], phases: Matrix) -> tuple[Vector, Vector]:
        """Return |p| and its rounding, for the candidates that are still marked in `falls`."""
        a, b = (phases * np.broadcast_to(factor, falls.shape)[falls] for factor in point)
        moduli = abs(p.on_lines(lines, e, a, b, which[falls]))  # (phases, candidates)
        perturbed = abs(perturbed_p.on_lines(lines, e, a[0], b[0], which[falls]))
        return moduli[0], np.ptp([*moduli, perturbed], axis=0)

    for phases in (_PHASES[:2], _PHASES):
        before, noise_before = modulus_and_noise(start, phases)
        after, noise_after = modulus_and_noise(end, phases)
        least_fall = _NOISE_MARGIN * (noise_before + noise_after) + TOLERANCE * before
        falls[falls] = (before - after > least_fall) & (after > _NEAR_UNDERFLOW)
    return falls
