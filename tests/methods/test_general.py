"""The primal–dual method on cones that are not self-dual, beside their twins in standard ones."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from oracles import MIXED, changed, curved, depth, elementary_all, in_garding_cone, planted

import hyperjax as hj
from hyperjax._cones.elementary.block import on_the_circle
from hyperjax._cones.interface.stacked import stack_cone

ORDER = 5
STANDARD = hj.Product(hj.Nonnegative(4), hj.SecondOrder(4), hj.PSD(ORDER))
SHAPE = {"cone": STANDARD, "unknowns": 14}


@pytest.fixture(scope="module")
def boxed():
    """`STANDARD`, with its PSD block as a user's determinant."""
    determinant = hj.Hyperbolic(lambda x: jnp.linalg.det(hj.smat(x)), hj.PSD(ORDER).direction)
    return hj.Product(*STANDARD.cones[:2], determinant)


def assert_proves(twin, solution, optimum, tol):
    """x and z are tested in the standard cones."""
    assert solution.status == hj.Status.OPTIMAL and solution.method == "primal-dual"
    assert depth(twin.cone, twin.h - twin.G @ solution.x) > 0 == solution.violation
    assert depth(twin.cone, solution.z) > 0
    pull = twin.c if twin.P is None else twin.c + twin.P @ solution.x
    np.testing.assert_allclose(
        pull + twin.A.T @ solution.y + twin.G.T @ solution.z, 0, atol=10 * tol
    )
    assert solution.objective == pytest.approx(optimum, abs=tol * (1 + abs(optimum)))


@pytest.mark.parametrize("tol", [1e-6, 1e-9])
def test_a_determinant_with_a_triple_eigenvalue_beside_standard_blocks(boxed, tol):
    for seed in range(8):
        twin, optimum, _ = planted(seed, **SHAPE)
        solution = hj.solve(changed(twin, cone=boxed), tol=tol)
        assert_proves(twin, solution, optimum, tol)
        assert solution.stats.rounds <= 20


@pytest.mark.slow
def test_verify_finds_its_own_witness_of_the_duals(boxed):
    twin = planted(0, **SHAPE).problem
    solution = hj.solve(problem := changed(twin, cone=boxed))
    assert hj.verify(problem, solution) and hj.verify(problem, hj.solve(twin, tol=1e-8))
    z = solution.z - 1e-4 * STANDARD.direction * (np.arange(STANDARD.dim) >= 8)
    spoilt = dataclasses.replace(solution, z=z, _block_duals=z)
    assert depth(STANDARD, z) < 0 and "z_outside_cone" in hj.verify(problem, spoilt).failed
    with pytest.raises(TypeError, match="Problem and then its Solution"):
        hj.verify(solution, problem)


@pytest.mark.slow
def test_its_rays(boxed):
    for seed in range(4):
        twin = planted(seed, **SHAPE).problem
        endless = hj.solve(changed(twin, cone=boxed, c=-twin.c))
        assert endless.status == hj.Status.UNBOUNDED
        assert depth(STANDARD, -twin.G @ endless.ray) > -1e-9 and twin.c @ endless.ray > 0
        G, h = twin.G.copy(), twin.h.copy()  # ask for a negative trace
        G[0], h[0] = -STANDARD.direction[8:] @ G[8:], -STANDARD.direction[8:] @ h[8:] - 1
        refuted = hj.solve(changed(twin, cone=boxed, G=G, h=h))
        assert refuted.status == hj.Status.INFEASIBLE and depth(STANDARD, refuted.z) > -1e-12
        np.testing.assert_allclose(twin.A.T @ refuted.y + G.T @ refuted.z, 0, atol=1e-9)
    assert hj.verify(changed(twin, cone=boxed, G=G, h=h), refuted)


def test_every_stop_is_feasible_once_there_is_a_feasible_point(boxed):
    twin = planted(1, **SHAPE).problem
    problem = changed(twin, cone=boxed)
    e = hj.solve(problem, margin=0.1).x
    assert depth(STANDARD, twin.h - twin.G @ e) == pytest.approx(0.1, rel=1e-3)
    for start, budget in [*itertools.product([e], range(5)), (None, 6)]:
        solution = hj.solve(problem, start, max_gradients=budget)
        assert solution.status == hj.Status.ITERATION_LIMIT and solution.violation == 0
        assert depth(STANDARD, twin.h - twin.G @ solution.x) > 0
        np.testing.assert_allclose(twin.A @ solution.x, twin.b, atol=1e-7)


@pytest.mark.slow
def test_a_quadratic_objective_and_a_warm_start(boxed):
    cold = warm = 0
    for seed in range(4):
        twin, optimum, _ = curved(seed, **SHAPE)
        assert_proves(twin, first := hj.solve(changed(twin, cone=boxed)), optimum, 1e-6)
        nearby = changed(twin, c=twin.c + 1e-3)
        again = hj.solve(changed(nearby, cone=boxed), warm_start=first)
        assert_proves(nearby, again, hj.solve(nearby, tol=1e-9).objective, 1e-6)
        cold, warm = cold + first.stats.rounds, warm + again.stats.rounds
    assert warm < 0.8 * cold


@pytest.mark.slow
def test_a_batch_and_its_derivatives_agree_with_the_twins(x64):
    """The cone has a parameter too: at t = 1 it is the second-order cone.

    With fewer unknowns the duals would not be unique, and t would have only subgradients.
    """
    twin = planted(0, unknowns=11).problem

    def loss(c, t, general):
        cones, G, h = list(MIXED.cones), twin.G, twin.h
        if general:
            cones[1] = hj.Hyperbolic(lambda v: (t * v[0]) ** 2 - v[1:] @ v[1:], np.eye(4)[0], 2)
        else:
            G, h = (jnp.asarray(part).at[4].multiply(t) for part in (G, h))
        problem = hj.Problem(c, hj.Product(*cones), twin.A, twin.b, G, h)
        solution = hj.solve(problem, method="primal-dual", tol=1e-8)
        return solution.objective + jnp.sum(solution.x)

    costs = twin.c + 0.01 * np.eye(11)[:2]
    both = jax.jit(jax.vmap(jax.value_and_grad(loss, (0, 1)), (0, None, None)), static_argnums=2)
    ours, theirs = (jax.tree.leaves(both(costs, 1.0, general)) for general in (True, False))
    for found, expected in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(found, expected, rtol=2e-3, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("n", [6, 120])
def test_e_of_all_but_one_agrees_with_its_lmi(n):
    """Sanyal: the cone holds the x whose diagonal matrix is PSD on the vectors that sum to 0."""
    random, V = np.random.default_rng(n), scipy.linalg.null_space(np.ones((1, n)))
    A = random.standard_normal((n // 3, n))
    b, c = A @ random.uniform(0.5, 2, n), random.uniform(0.5, 2, n)
    solution = hj.solve(
        hj.Problem(c, hj.ElementarySymmetric(n, n - 1), A, b), None, "primal-dual", 1e-9
    )
    G = -hj.svec(V[:, :, None] * V[:, None]).T
    twin = hj.solve(hj.Problem(c, hj.PSD(n - 1), A, b, G), tol=1e-8)
    assert solution.status == hj.Status.OPTIMAL and in_garding_cone(solution.x, n - 1)
    assert solution.objective == pytest.approx(twin.objective, rel=1e-7)


@pytest.mark.slow
def test_many_overlapping_blocks_go_into_the_sparse_projector():
    """Γ₂ of three entries is ‖x‖ ≤ Σx."""
    count, point = 150, 2 * np.random.default_rng(0).standard_normal(152)
    windows = scipy.sparse.eye_array(count + 2, format="csr")[
        (np.arange(count)[:, None] + np.arange(3)).ravel()
    ]
    lift = scipy.sparse.kron(scipy.sparse.eye_array(count), np.vstack([np.ones(3), np.eye(3)]))
    unit = scipy.sparse.eye_array(point.size)
    general, twin = (
        hj.solve(hj.Problem(-point, hj.Product(*[cone] * count), G=-G, P=unit), projector="sparse")
        for cone, G in (
            (hj.ElementarySymmetric(3, 2), windows),
            (hj.SecondOrder(4), lift @ windows),
        )
    )
    assert general.status == hj.Status.OPTIMAL and general.stats.rounds < 25
    assert general.objective == pytest.approx(twin.objective, rel=2e-6)
    assert all(in_garding_cone(general.x[k : k + 3], 2) for k in range(count))


@pytest.mark.slow
@pytest.mark.parametrize("projector", ["dense", "low-rank"])
def test_a_derivative_of_the_psd_cone_is_that_of_the_eigenvalues(projector):
    matrix = np.random.default_rng(0).standard_normal((7, 7))
    cone, matrix = hj.Derivative(hj.PSD(7), 2), matrix + matrix.T
    problem = hj.Problem(hj.svec(matrix), cone, cone.direction[None], [1.0])
    solution = hj.solve(problem, method="primal-dual", projector=projector)
    values = np.linalg.eigvalsh(matrix)
    vector = hj.solve(hj.Problem(values, hj.ElementarySymmetric(7, 5), np.ones((1, 7)), [1.0]))
    assert solution.status == hj.Status.OPTIMAL
    assert in_garding_cone(np.linalg.eigvalsh(hj.smat(solution.x)), 5)
    assert solution.objective == pytest.approx(vector.objective, rel=3e-6)


@pytest.mark.slow
def test_a_cone_that_holds_a_line():
    cone = hj.Hyperbolic(lambda x: x[0] * x[1] * (x[2] - x[3]), [1.0, 1, 1, 0])
    problem = hj.Problem([2.0, 1, 3, -3], cone, [[1.0, 1, 1, -1], [0, 0, 1, 1]], [1.0, 4])
    solution = hj.solve(problem, method="primal-dual")
    assert solution.status == hj.Status.OPTIMAL and solution.stats.rounds < 10
    np.testing.assert_allclose(solution.x, [0, 1, 2, 2], atol=1e-5)


@pytest.mark.slow
def test_the_first_order_path_hands_over_where_eigenvalues_meet():
    """The answer has 30 zeros, each an eigenvalue of x₁ ⋯ x₆₀."""
    point = np.linspace(-1, 1, 60)
    solution = hj.project(hj.Hyperbolic(jnp.prod, np.ones(60)), point)
    assert solution.status == hj.Status.OPTIMAL and solution.method == "primal-dual"
    assert solution.x.min() > 0 and (np.diff(solution.history.round) == 1).all()
    np.testing.assert_allclose(solution.x, np.maximum(point, 0), atol=1e-4)


@pytest.mark.parametrize(("n", "k"), [(4, 2), (9, 6), (300, 3), (300, 298), (80, 40)])
def test_the_sums_on_a_circle_keep_their_digits(n, k, run):
    """Near a smooth part of the boundary, with one large negative entry, and near an edge."""
    random, cone = np.random.default_rng(n), hj.ElementarySymmetric(n, k)
    rank, u = stack_cone(cone)[0].stacks[0].block.split_rank, random.standard_normal(n)

    def found(s, u):
        local, u = on_the_circle(s[None], k, rank), u[None]
        images = local.g, local.hessian(u), local.third(u, u)
        return *((u * image).sum() for image in images), local.solve(local.g)[0]

    spiky = np.append(-1.0, np.zeros(n - 1))
    edge = np.where(np.arange(n) < k - 2, random.uniform(1, 100, n), 0)
    for x in (np.sort(random.standard_normal(n)), spiky, edge):
        s = x - hj.smooth_min(cone, x, 1e-12) + 1e-6
        with mpmath.workdps(60):

            def log_p(t, s=s):
                line = [mpmath.mpf(a) + t * mpmath.mpf(b) for a, b in zip(s, u, strict=True)]
                if 2 * k <= n:
                    return mpmath.log(elementary_all(line, k)[k])
                return mpmath.log(
                    mpmath.fprod(line) * elementary_all([1 / v for v in line], n - k)[-1]
                )

            step = mpmath.mpf("1e-16")
            a, b, c, d = (log_p(j * step) for j in range(4))
            expected = (
                (b - a) / step,
                (2 * b - a - c) / step**2,
                (d - 3 * c + 3 * b - a) / step**3 / 2,
            )
        *derivatives, v = run(found, s, u)
        np.testing.assert_allclose(derivatives, np.array(expected, float), rtol=1e-5)
        np.testing.assert_allclose(v, s, rtol=1e-5, atol=1e-6 * np.abs(s).min())
