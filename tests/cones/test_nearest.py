"""The splitting on exponential, power and root cones, and the projections that it rests on."""

import cvxpy as cp
import jax
import mpmath
import numpy as np
import pytest
from oracles import changed, unpack

import hyperjax as hj
from hyperjax._cones.interface.stacked import stack_cone
from hyperjax.cvxpy import HyperJAX
from tests.cones.test_barriers import mixed
from tests.platform.test_gpu import assert_stays_on_the_device
from tests.test_metamorphic import assert_value, variations

S, slow = hj.Status, pytest.mark.slow


def exponential_gap(x, y, z):
    """Not positive inside the closed cone."""
    if y > 0 and z > 0:
        return x - y * mpmath.log(z / y)
    return max(x, abs(y), -z)


def mean_gap(alpha, u, x, noise):
    """The entries of x may rise by the `noise`."""
    return max(
        u - mpmath.fprod(mpmath.mpf(max(v + noise, 0)) ** a for v, a in zip(x, alpha, strict=True)),
        -min(x) - noise,
    )


def power(*alpha):
    k = len(alpha)
    return lambda v, dual: mean_gap(alpha, np.linalg.norm(v[k:]), v[:k] / (alpha if dual else 1), 0)


def root(spectrum):
    def gap(v, dual):
        x = spectrum(v[1:])
        u, noise = -v[0] / len(x) if dual else v[0], 1e-14 * abs(x).max()
        return max(mean_gap([1 / len(x)] * len(x), u, x, noise), v[0] if dual else -np.inf)

    return gap


CONES = {
    "exponential": (
        hj.Exponential(),
        lambda v, dual: exponential_gap(*((-v[1], -v[0], np.e * v[2]) if dual else v)),
    ),
    "power": (hj.Power(0.3), power(0.3, 0.7)),
    "lopsided power": (hj.Power(1 / 128), power(1 / 128, 127 / 128)),
    "wide power": (hj.Power([0.25, 0.25, 0.5], 2), power(0.25, 0.25, 0.5)),
    "geometric mean": (hj.Root(hj.Nonnegative(4)), root(np.array)),
    "determinant": (hj.Root(hj.PSD(3)), root(lambda x: np.linalg.eigvalsh(unpack(x)))),
    "hermitian": (hj.Root(hj.HermitianPSD(2)), root(lambda x: np.linalg.eigvalsh(hj.hmat(x)))),
}


def block_of(name, count):
    return stack_cone(hj.Product(*[CONES[name][0]] * count))[0].stacks[0].block


@pytest.mark.parametrize("name", CONES)
def test_the_parts_are_moreaus_at_any_scale(name, run):
    """They lie in the cone and its dual, are orthogonal, and differ by v."""
    (cone, gap), random = CONES[name], np.random.default_rng(0)
    v, spreads = random.standard_normal((300, cone.dim)), np.repeat([0, 1, 3, 12, 40], 60)[:, None]
    v *= 10 ** (spreads * random.uniform(-1, 1, v.shape)) * (random.random(v.shape) > 0.15)
    v[:2], sizes = [np.zeros(cone.dim), cone.direction], 10 ** random.uniform(-100, 100, (300, 1))
    parts = run(lambda block, v: block.parts(v)[:2], block_of(name, 300), v * sizes)
    s, z, v = (
        own / np.maximum(abs(v).max(axis=1, keepdims=True), 1e-300) for own in (*(parts / sizes), v)
    )
    np.testing.assert_allclose(s - z, v, atol=1e-14)
    np.testing.assert_allclose(np.sum(s * z, axis=1), 0, atol=1e-14)
    assert max(gap(own, dual) for dual, part in enumerate((s, z)) for own in part) <= 1e-14


@pytest.mark.parametrize("name", CONES)
def test_the_slope_agrees_with_differences(name, run):
    block = block_of(name, 200)
    v, change = np.random.default_rng(0).standard_normal((2, 200, block.dim))
    v[:20] += 2 * CONES[name][0].direction
    v[20:40] -= 2 * CONES[name][0].direction

    def followed(block, v, change):
        s, z, spectrum = block.parts(v)
        return s - 3 * z, block.follow(block.slope(spectrum, 3.0, v.dtype), 0 * v, change, v)

    stretched, moved = run(followed, block, v, change)
    with np.errstate(all="ignore"):
        ends = [block.parts(stretched + t * change)[0] for t in (1e-7, -1e-7)]
    np.testing.assert_allclose(moved, np.subtract(*ends) / 2e-7, atol=1e-6)


def split(problem, **options):
    return hj.solve(problem, method="splitting", **options)


@slow
@pytest.mark.parametrize("seed", [0, 1])
def test_no_change_of_form_or_units_moves_the_optimum(seed):
    problem, optimum, *_ = mixed(seed)
    for varied, added in variations(problem, seed, (1e3, 1e10, 1e30)):
        assert_value(solution := split(varied), optimum, added)
        assert solution.method == "splitting" and hj.verify(varied, solution)


def test_a_warm_start_goes_on():
    problem = mixed(0)[0]
    nearby = changed(problem, c=problem.c * (1 + 1e-5 * np.arange(8)))
    cold, warm = split(nearby), split(nearby, warm_start=split(problem))
    assert warm.status == S.OPTIMAL and warm.stats.gradients < 0.7 * cold.stats.gradients


@pytest.mark.parametrize("hermitian", [False, True])
def test_the_default_takes_it_for_a_large_log_det(hermitian):
    """The likeliest precision matrix is the inverse of the covariance."""
    samples = np.random.default_rng(0).standard_normal((2, 70, 300))
    samples = samples[0] + 1j * samples[1] if hermitian else samples[0]
    C = samples @ samples.conj().T / 300
    X = cp.Variable((70, 70), **{"hermitian" if hermitian else "symmetric": True})
    real = cp.real if hermitian else lambda it: it
    cost = real(cp.sum(cp.multiply(C.conj(), X))) - cp.log_det(X)
    model = cp.Problem(cp.Minimize(cost), [cp.abs(real(X)) <= 9])
    assert model.solve(solver=HyperJAX()) == pytest.approx(70 + np.linalg.slogdet(C)[1], rel=1e-5)
    assert model.solver_stats.extra_stats.method == "splitting"
    np.testing.assert_allclose(X.value, np.linalg.inv(C), atol=1e-3)


def test_other_roots_are_refused():
    with pytest.raises(ValueError, match="Root of one orthant or one PSD cone"):
        split(hj.Problem(np.ones(6), hj.Root(hj.ElementarySymmetric(5, 3))))


@slow
def test_its_derivative_agrees_with_differences_and_lowers_for_cuda(x64):
    problem = mixed(0)[0]
    problem, way = changed(problem, P=np.eye(8)), np.cos(np.arange(12))

    def loss(t, method="splitting"):
        found = hj.solve(changed(problem, h=problem.h + t * way), method=method, tol=1e-10)
        return (np.sin(np.arange(8)) * found.x).sum() + (way * found.z).sum()

    difference = (loss(1e-4, "primal-dual") - loss(-1e-4, "primal-dual")) / 2e-4
    assert jax.grad(loss)(0.0) == pytest.approx(difference, rel=2e-3)
    assert_stays_on_the_device(jax.grad(loss), 0.0)
