"""References that share no code with the solver, and problems whose answers are known."""

import itertools
import math
from fractions import Fraction
from typing import NamedTuple

import jax.numpy as jnp
import mpmath
import numpy as np

import hyperjax as hj
from benchmarks.allowance import reaches
from benchmarks.allowance import unpacked as unpack


def elementary_all(x, k):
    """e_0, …, e_k in 60 digits."""
    with mpmath.workdps(60):
        sums = [mpmath.mpf(1)] + [mpmath.mpf(0)] * k
        for value in map(mpmath.mpmathify, x):
            sums = [sums[0]] + [sums[j] + value * sums[j - 1] for j in range(1, k + 1)]
        return sums


def in_garding_cone(x, k):
    """Γ_k is where e_1, …, e_k are all nonnegative."""
    return all(value >= 0 for value in elementary_all(map(float, x), k))


def long_elementary(x, k):
    """e_0, …, e_k of a long vector as exact fractions, by Newton's identities on integers."""
    unit = 2**1100
    whole = np.array([n * (unit // d) for n, d in map(float.as_integer_ratio, x.tolist())], object)
    common = math.gcd(*whole)
    whole, power, sums, found = whole // common, 1, [], [Fraction(1)]
    for j in range(1, k + 1):
        power = power * whole
        sums.append(power.sum() * Fraction(common, unit) ** j)
        found.append(sum((-1) ** i * sums[i] * found[-1 - i] for i in range(j)) / j)
    return found


def in_long_cone(x, k):
    return min(long_elementary(x, k)) > 0


def long_normal(x, k):
    """∇e_k(x) over e_{k−1}(x). For an x in Γ_k it lies in the dual cone."""
    found = long_elementary(x, k)
    return np.polyval([float(value / found[k - 1]) for value in found[:k]], -x)


def roots_on_line(p, degree, x, e):
    """The roots of λ ↦ p(x − λe), by interpolation in 80 digits. p takes a list of numbers."""
    with mpmath.workdps(80):
        x, e = ([mpmath.mpf(float(v)) for v in vector] for vector in (x, e))
        nodes = range(degree + 1)
        values = [p([a - t * b for a, b in zip(x, e, strict=True)]) for t in nodes]
        powers = mpmath.matrix([[t**j for j in nodes] for t in nodes])
        terms = mpmath.lu_solve(powers, mpmath.matrix(values))
        companion = mpmath.zeros(degree)
        for j in range(degree):
            companion[j, degree - 1] = -terms[j] / terms[degree]
            if j:
                companion[j, j - 1] = 1
        found = mpmath.eig(companion, right=False) if degree > 1 else [companion[0, 0]]
        return np.sort([float(mpmath.re(root)) for root in found])


def vamos(x):
    """The Vámos-like polynomial, with e_4 from power sums."""
    y, (a, b, c, d) = x[::2] * x[1::2], (jnp.sum(x**k) for k in (1, 2, 3, 4))
    e4 = (a**4 - 6 * a**2 * b + 3 * b**2 + 8 * a * c - 6 * d) / 24
    return e4 - y[0] * jnp.sum(y[1:]) - jnp.sum(y[1:-1] * y[2:])


def vamos_exactly(x):
    y = [a * b for a, b in zip(x[::2], x[1::2], strict=True)]
    chain = sum(a * b for a, b in itertools.pairwise(y[1:]))
    return elementary_all(x, 4)[4] - y[0] * sum(y[1:]) - chain


def depth(cone, s):
    """The smallest eigenvalue in a product of standard cones."""
    if isinstance(cone, hj.Product):
        pieces = np.split(s, np.cumsum([block.dim for block in cone.cones])[:-1])
        return min(map(depth, cone.cones, pieces))
    if isinstance(cone, hj.SecondOrder):
        return s[0] - np.linalg.norm(s[1:])
    if isinstance(cone, hj.RotatedSecondOrder):
        return (s[0] + s[1]) / 2 - np.hypot((s[0] - s[1]) / 2, np.linalg.norm(s[2:]) / 2**0.5)
    if isinstance(cone, hj.HermitianPSD):
        return np.linalg.eigvalsh(hj.hmat(s))[0]
    return np.linalg.eigvalsh(unpack(s))[0] if isinstance(cone, hj.PSD) else np.min(s)


def explicit(problem):
    n = problem.c.size
    A, b = (np.zeros((0, n)), np.zeros(0)) if problem.A is None else (problem.A, problem.b)
    return A, b, *((-np.eye(n), np.zeros(n)) if problem.G is None else (problem.G, problem.h))


def blocks(cone):
    """Each block with its rows. A row of an orthant is a block."""
    start = 0
    for block in getattr(cone, "cones", [cone]):
        for each in [hj.Nonnegative(1)] * block.dim if type(block) is hj.Nonnegative else [block]:
            yield each, slice(start, start := start + each.dim)


def own_size(side, *products):
    """Of each row's own data. Huge entries that cancel count for little but their rounding."""
    counted = (abs(M) @ (np.minimum(np.abs(v), 10) + 1e-7 * np.abs(v)) for M, v in products)
    return 1 + np.abs(side) + sum(counted)


def assert_certified(problem, solution, tol=1e-6):
    """The whole certificate of OPTIMAL, over standard cones."""
    assert solution.status == hj.Status.OPTIMAL
    A, b, G, h = explicit(problem)
    x, y, z, c = solution.x, solution.y, solution.z, problem.c
    assert (np.abs(A @ x - b) <= tol * own_size(b, (A, x))).all()
    sizes, slack = own_size(h, (G, x)), h - G @ x
    rounding = 1e-12 * sizes[np.isfinite(sizes)].max()
    assert depth(problem.cone, slack) >= -solution.violation - rounding
    for block, rows in blocks(problem.cone):
        assert reaches(block, slack[rows], tol * sizes[rows])
        assert depth(block, z[rows]) >= -1e-12 * np.abs(z[rows]).max()
    pull = 0 * x if problem.P is None else problem.P @ x
    sizes = own_size(c, (A.T, y), (G.T, z)) + np.abs(pull)
    assert (np.abs(c + pull + A.T @ y + G.T @ z) <= tol * sizes).all()
    values = np.array([c @ x + pull @ x / 2, -b @ y - h[z != 0] @ z[z != 0] - pull @ x / 2])
    values = problem.sign * values + problem.offset
    rounding = 1e-9 + 1e-15 * (np.abs(b) @ np.abs(y) + np.abs(h[z != 0]) @ np.abs(z[z != 0]))
    np.testing.assert_allclose([solution.objective, solution.bound], values, 1e-9, rounding)
    assert abs(values[0] - values[1]) <= tol * (1 + abs(values[0]))


class Planted(NamedTuple):
    problem: hj.Problem
    optimum: float
    x: np.ndarray


MIXED = hj.Product(hj.Nonnegative(4), hj.SecondOrder(4), hj.PSD(3))


def _complementary(cone, random):
    if isinstance(cone, hj.Nonnegative):
        sizes, active = random.uniform(0.5, 2, cone.dim), np.arange(cone.dim) % 2
        return sizes * active, sizes[::-1] * (1 - active)
    if isinstance(cone, hj.SecondOrder):
        u = random.standard_normal(cone.dim - 1)
        return np.append(np.linalg.norm(u), u), np.append(np.linalg.norm(u), -u)
    basis = np.linalg.qr(random.standard_normal((cone.degree, cone.degree)))[0]
    return [
        hj.svec(basis * w @ basis.T) for w in _complementary(hj.Nonnegative(cone.degree), random)
    ]


def planted(seed, cone=MIXED, unknowns=8, equalities=3, decades=0.0, duplicate=False):
    """A problem built around a complementary pair, with an interior, then rescaled."""
    random = np.random.default_rng(seed)
    blocks = getattr(cone, "cones", [cone])
    s, z = map(np.concatenate, zip(*(_complementary(b, random) for b in blocks), strict=True))
    x, y = random.standard_normal(unknowns), random.standard_normal(equalities)
    A, G = (
        random.standard_normal((equalities, unknowns)),
        random.standard_normal((s.size, unknowns)),
    )
    inward = np.linalg.svd(A)[2][-1]
    G -= np.outer(G @ inward + cone.direction, inward)
    if duplicate:
        A[-1] = 3 * A[0]
        first = blocks[0].dim
        G[first - 1], s[first - 1] = 2 * G[1], 2 * s[1]
    b, h, c = A @ x, s + G @ x, -A.T @ y - G.T @ z

    def scales(count):
        return 10 ** random.uniform(-decades, decades, count)

    own = (scales(b.dim if isinstance(b, hj.Nonnegative) else 1) * np.ones(b.dim) for b in blocks)
    rows, sides, columns = np.concatenate(list(own)), scales(equalities), scales(unknowns)
    A, G = sides[:, None] * A * columns, rows[:, None] * G * columns
    return Planted(hj.Problem(c * columns, cone, A, sides * b, G, rows * h), c @ x, x / columns)


def changed(problem, **data):
    names = ("c", "cone", "A", "b", "G", "h", "P")
    return hj.Problem(**{name: getattr(problem, name) for name in names} | data)


def curved(seed, rank=3, **options):
    """`planted` with a quadratic objective that keeps its solution."""
    problem, _, x = planted(seed, **options)
    root = np.random.default_rng(seed).standard_normal((rank, x.size)) / np.abs(x)
    P = root.T @ root
    return Planted(changed(problem, c=problem.c - P @ x, P=P), problem.c @ x - x @ P @ x / 2, x)
