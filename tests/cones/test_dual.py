"""`Dual`, against Moreau's decomposition and closed forms."""

import functools
import pickle
from dataclasses import replace

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from kinds import infeasible, unbounded

import hyperjax as hj
from benchmarks.polynomials import MATROIDS, bases, determinant, grid
from hyperjax.cvxpy import HyperJAX, InCone

S, slow = hj.Status, pytest.mark.slow
GARDING = hj.ElementarySymmetric(6, 4)
CONES = {
    "e_k": lambda: GARDING,
    "large e_k": lambda: hj.ElementarySymmetric(300, 4),
    "table": lambda: hj.Hyperbolic(bases(*MATROIDS["Vámos"])),
    "function": lambda: hj.Hyperbolic(lambda x: x[0] * (x[1] * x[2] - x[3] ** 2), [1.0, 2, 1, 0]),
    "derivative": lambda: hj.Derivative(hj.PSD(4)),
    "quadratic": lambda: hj.Quadratic(np.diag([1.0, -2, -3]), [1, 0, 0]),
    "graph": lambda: hj.Determinantal(grid(3)),
    "determinantal": lambda: hj.Determinantal(np.random.default_rng(0).normal(size=(6, 3))),
    "intersection": lambda: hj.Intersection(hj.Nonnegative(3), hj.SecondOrder(3)),
    "exponential": lambda: hj.Exponential(2),
    "power": lambda: hj.Power(0.3, 2),
    "stacks": lambda: hj.Product(GARDING, hj.PSD(2), GARDING, *[cone_named("table")] * 2),
}


@functools.cache
def cone_named(name):
    return CONES[name]()


def round_dual(point):
    """The distance from the dual of the cone of e₂ in three variables, which is Σz ≥ √2 ‖z‖."""
    length = jnp.linalg.norm(point)
    return length * jnp.sin(jnp.arccos(point.sum() / 3**0.5 / length) - np.arccos((2 / 3) ** 0.5))


@pytest.mark.parametrize("name", CONES)
def test_moreaus_decomposition(name):
    cone = cone_named(name)
    point = np.random.default_rng(0).normal(size=cone.dim)
    ours, theirs = hj.project(hj.Dual(cone), point), hj.project(cone, -point)
    assert ours.status == theirs.status == S.OPTIMAL and ours.violation == 0
    np.testing.assert_allclose(ours.x - theirs.x, point, atol=2e-4)
    assert ours.bound - 1e-5 <= np.linalg.norm(theirs.x) <= ours.objective + 1e-5


@pytest.mark.parametrize("name", CONES)
def test_a_program_meets_its_dual_and_rays_are_found(name):
    cone = cone_named(name)
    dual, c = hj.Dual(cone), np.random.default_rng(1).normal(size=cone.dim)
    normal = dual.direction / np.linalg.norm(dual.direction)
    problem = hj.Problem([-1.0], dual, G=normal[:, None], h=c, sign=-1)
    ours, theirs = hj.solve(problem), hj.solve(hj.Problem(c, cone, [normal], [1.0]))
    assert ours.status == S.OPTIMAL and hj.verify(problem, ours)
    assert theirs.bound - 1e-7 <= ours.bound and ours.objective <= theirs.objective + 1e-7
    assert hj.project(cone, ours.z).objective < 1e-5
    for problem, status in ((infeasible(dual), S.INFEASIBLE), (unbounded(dual), S.UNBOUNDED)):
        assert (solution := hj.solve(problem)).status == status and hj.verify(problem, solution)


def test_the_dual_of_an_expanded_determinant_is_the_psd_cone():
    """With the entries off the diagonal doubled."""
    unit, weights = hj.PSD(4).direction, hj.svec(np.ones((4, 4)))
    dual = hj.Dual(hj.Hyperbolic(determinant(4), unit))
    c = np.random.default_rng(2).normal(size=10)
    problem = hj.Problem(c, dual, [unit], [1.0])
    solution, least = hj.solve(problem), np.linalg.eigvalsh(hj.smat(c * weights))[0]
    assert solution.status == S.OPTIMAL and solution.bound <= least <= solution.objective
    assert np.linalg.eigvalsh(hj.smat(solution.x / weights))[0] > 0
    assert hj.solve(problem, warm_start=solution).objective == pytest.approx(least, abs=1e-5)
    assert hj.solve(problem, e=unit / 4).objective == pytest.approx(least, abs=1e-5)
    outside = replace(solution, x=solution.x + 1e-3 * (solution.x - unit / 4))
    assert "s_outside_cone" in hj.verify(problem, outside).failed
    outside = replace(solution, z=(z := solution.z - 1e-3 * unit), _block_duals=z)
    assert "z_outside_cone" in hj.verify(problem, outside).failed


def test_a_ray_on_the_boundary_is_found_and_one_just_outside_is_not():
    dual, unit = hj.Dual(hj.Hyperbolic(determinant(3), hj.PSD(3).direction)), np.eye(6)
    corner = hj.Problem(-unit[0], dual, unit[1:], [0.3, 0, 1, 0, 1])
    assert (solution := hj.solve(corner)).status == S.UNBOUNDED and hj.verify(corner, solution)
    assert hj.solve(hj.Problem(-unit[1], dual, unit[3:4], [0.0])).status != S.UNBOUNDED


def test_odd_units():
    """The dual of x ≥ 10⁻⁶|y| is u ≥ 10⁶|v|."""
    cone = hj.Hyperbolic(hj.Polynomial([[2, 0], [0, 2]], [1, -1e-12]), [1, 0])
    solution = hj.solve(hj.Problem([1.0, 0], hj.Dual(cone), [[0, 1.0]], [1e-3]))
    assert solution.status == S.OPTIMAL and solution.objective == pytest.approx(1e3, 1e-5)


def test_in_cvxpy():
    z, point = cp.Variable(3), np.array([3.0, 0, -1])
    inside = InCone(z, hj.Dual(hj.ElementarySymmetric(3, 2)))
    model = cp.Problem(cp.Minimize(cp.norm(z - point)), [inside])
    assert model.solve(solver=HyperJAX()) == pytest.approx(float(round_dual(point)), 1e-5)
    assert inside.violation() < 1e-8
    np.testing.assert_allclose(inside.dual_value, (z.value - point) / model.value, atol=1e-4)
    z.value = np.array([1.0, 0, 0])  # t more of (2, 2, 2)/3 gives 1 + 2t = √2 ‖z‖
    assert inside.violation() == pytest.approx(0.5, 1e-6)


def test_what_is_its_own_dual_and_what_is_refused():
    for cone in (hj.Nonnegative(2), hj.SecondOrder(3), hj.RotatedSecondOrder(3), hj.PSD(2)):
        assert hj.Dual(cone) is cone
    assert hj.Dual(dual := hj.Dual(GARDING)) is GARDING
    assert repr(pickle.loads(pickle.dumps(dual))) == "Dual(ElementarySymmetric(6, 4))"
    with pytest.raises(ValueError, match=r"the dual of Root\(PSD\(2\)\)"):
        hj.Dual(hj.Root(hj.PSD(2)))
    flat = hj.Hyperbolic(hj.Polynomial([[1, 1, 0], [1, 0, 1]]))
    for cone in (flat, hj.ElementarySymmetric(3, 1), hj.Determinantal(np.vander(range(4), 2))):
        with pytest.raises(ValueError, match="holds a whole line"):
            hj.Dual(cone)
    with pytest.raises(ValueError, match=r"Dual\(ElementarySymmetric\(6, 4\)\) has none"):
        hj.solve(unbounded(dual), method="main")


@slow
def test_derivatives_of_a_batch_by_the_point_and_by_the_cone(x64):
    """Scaling a variable of the cone scales that of its dual the other way."""
    points, scales = np.array([[3.0, 0, -1], [0.5, 2, -2]]), np.array([1.0, 1.5, 0.8])

    def deepest(point, scales):
        dual = hj.Dual(hj.Quadratic((1 - np.eye(3)) * jnp.outer(scales, scales), 1 / scales))
        solution = hj.solve(
            hj.Problem([1.0], dual, G=-scales[:, None], h=point), method="primal-dual"
        )
        return jnp.stack([solution.x[0], solution.objective])

    def closed_form(point, scales):
        own = point / scales
        return jnp.stack([(2 / 3) ** 0.5 * jnp.linalg.norm(own - own.mean()) - own.mean()] * 2)

    found, expected = (
        jax.jit(jax.vmap(jax.jacrev(f, (0, 1)), (0, None)))(points, scales)
        for f in (deepest, closed_form)
    )
    np.testing.assert_allclose(found, expected, atol=1e-4)


@slow
def test_the_derivative_of_a_projection(x64):
    dual, point = hj.Dual(hj.ElementarySymmetric(3, 2)), np.array([3.0, 0, -1])
    found = jax.jit(jax.jacfwd(lambda at: hj.project(dual, at).x))(point)
    expected = np.eye(3) - jax.hessian(lambda at: round_dual(at) ** 2 / 2)(point)
    np.testing.assert_allclose(found, expected, atol=1e-3)
