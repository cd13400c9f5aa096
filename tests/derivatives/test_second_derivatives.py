"""Second derivatives against closed forms, and against differences of plain calls."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from barriers import GROUPS, nearest_at, quickly
from oracles import curved

import hyperjax as hj

pytestmark = pytest.mark.usefixtures("x64")
slow = pytest.mark.slow
MODES = {"forward": jax.jacfwd, "reverse": jax.jacrev}
MIXES = list(itertools.product(MODES, repeat=2))


def fields(solution):
    return jnp.concatenate([solution.x, solution.y, solution.z, solution.objective[None]])


def by_differences(function, at, a, b, step):
    """The second derivative along a and b, with Richardson's extrapolation."""

    def central(h):
        signs = itertools.product((1, -1), repeat=2)
        return sum(i * j * function(at + h * (i * a + j * b)) for i, j in signs) / (4 * h * h)

    return (4 * central(step) - central(2 * step)) / 3


def along(function, at, a, b):
    return jax.jvp(lambda at: jax.jvp(function, (at,), (a,))[1], (at,), (b,))[1]


def assert_like_differences(function, at, atol, exactly=None):
    """`function` takes a tolerance too. By default the differences are its own."""
    exactly = exactly or (lambda at: np.asarray(function(at, 1e-11)))
    a, b = np.random.default_rng(1).standard_normal((2, at.size))
    found = quickly(lambda at: along(lambda at: function(at, 1e-8), at, a, b))(at)
    expected = by_differences(exactly, at, a, b, 1e-2)
    assert np.abs(expected).max() > 30 * atol
    np.testing.assert_allclose(found, expected, atol=atol)


@slow
@pytest.mark.parametrize("name", GROUPS)
def test_a_projection_on_every_kind_of_cone(name):
    cone, log_p = GROUPS[name]()
    method = {} if name == "spectral" else {"method": "primal-dual"}
    point = np.random.default_rng(0).standard_normal(cone.dim) - cone.direction / 4

    def found(at, tol):
        return fields(hj.project(cone, at, tol, **method))

    def by_newton(at):
        """A black box's own x has too few digits for second differences."""
        x = nearest_at(log_p, hj.project(cone, at, **method).x, at, 1e-7)[0]
        return np.concatenate([x, (x - at) / (distance := np.linalg.norm(x - at)), [distance]])

    assert_like_differences(found, point, 3e-3, by_newton if name == "polynomials" else None)


@slow
def test_a_cone_and_its_dual():
    """Γ₂ in four variables is Σx ≥ ‖x‖, and the two projections make up the point."""
    cone, point = hj.ElementarySymmetric(4, 2), np.array([1.0, -2, 0.5, 0.3])

    def exactly(v):
        rest = v - v.mean()
        edge = (0.5 + 3**0.5 * rest / jnp.linalg.norm(rest)) / 2
        return (v @ edge) * edge

    def both(v):
        x = hj.project(hj.Product(cone, hj.Dual(cone)), jnp.append(v, -v), method="primal-dual").x
        return x.reshape(2, 4)

    expected = jax.jit(jax.hessian(exactly))(point)
    np.testing.assert_allclose(quickly(jax.hessian(both))(point), [expected] * 2, atol=5e-3)


@slow
def test_a_solve_in_all_of_its_data():
    cone = hj.Product(hj.Nonnegative(3), hj.SecondOrder(3))
    problem = curved(0, cone=cone, unknowns=5, equalities=1, rank=5).problem
    data = [getattr(problem, name) for name in "cAbGhP"]
    cuts = np.cumsum([own.size for own in data])[:-1]

    def solved(moves, tol):
        pairs = zip(data, jnp.split(moves, cuts), strict=True)
        c, A, b, G, h, P = (own + move.reshape(own.shape) / 10 for own, move in pairs)
        P = (P + P.T) / 2 + np.eye(5)
        return fields(hj.solve(hj.Problem(c, cone, A, b, G, h, P=P), tol=tol))

    assert_like_differences(solved, np.zeros(sum(own.size for own in data)), 1e-3)


@slow
def test_in_the_numbers_of_a_cone():
    """The most z with (8, 2, z) in a power cone, plus the most of 3u + 4v on an ellipse."""

    def solved(numbers):
        ellipse = hj.Hyperbolic(lambda x: x[0] ** 2 - ((numbers[1:] * x[1:]) ** 2).sum(), [1, 0, 0])
        cone, A = hj.Product(hj.Power(numbers[0]), ellipse), np.eye(6)[[0, 1, 3]]
        problem = hj.Problem([0, 0, -1, 0, -3, -4], cone, A, [8, 2, 1], sign=-1)
        solution = hj.solve(problem, method="primal-dual", tol=1e-8)
        return jnp.stack([solution.x[2], solution.x[4], solution.objective])

    def exactly(numbers):
        z, length = 2 * 4 ** numbers[0], jnp.linalg.norm(np.array([3, 4]) / numbers[1:])
        return jnp.stack([z, 3 / numbers[1] ** 2 / length, z + length])

    at = np.array([0.3, 1, 2])
    np.testing.assert_allclose(
        quickly(jax.hessian(solved))(at), jax.jit(jax.hessian(exactly))(at), atol=2e-3
    )


@slow
@pytest.mark.parametrize("inner", MODES)
def test_reverse_mode_over_either_with_no_jit(inner):
    def on_the_disc(c):
        problem = hj.Problem(jnp.append(0, c), hj.SecondOrder(3), np.eye(3)[:1], [1.0])
        return hj.solve(problem, tol=1e-8).x[1:]

    cost = np.array([0.6, 0.8])
    expected = jax.jit(jax.hessian(lambda c: -c / jnp.linalg.norm(c)))(cost)
    np.testing.assert_allclose(jax.jacrev(MODES[inner](on_the_disc))(cost), expected, atol=1e-3)


@pytest.mark.parametrize(
    ("cone", "outer", "inner"),
    [(hj.PSD(3), "forward", "reverse"), (hj.HermitianPSD(3), "reverse", "forward")],
    ids=["real", "hermitian"],
)
def test_a_matrixs_projection_at_a_repeated_eigenvalue(cone, outer, inner):
    pack, unpack = (hj.svec, hj.smat) if cone.dim == 6 else (hj.hvec, hj.hmat)
    point, a, b, weights = np.random.default_rng(0).standard_normal((4, cone.dim))
    basis = np.linalg.eigh(unpack(point))[1]
    point = pack(basis * [1.0, 1, -2] @ basis.conj().T)

    def clipped(v):
        values, basis = np.linalg.eigh(unpack(v))
        return weights @ pack(basis * np.maximum(values, 0) @ basis.conj().T)

    hessian = quickly(MODES[outer](MODES[inner](lambda v: weights @ hj.project(cone, v).x)))(point)
    assert a @ hessian @ b == pytest.approx(by_differences(clipped, point, a, b, 1e-3), abs=1e-6)


def by_splitting(point):
    return hj.project(hj.SecondOrder(3), point, method="splitting")


@slow
@pytest.mark.parametrize(("outer", "inner"), [mix for mix in MIXES if "reverse" in mix])
def test_the_splitting_refuses(outer, inner):
    second = jax.jit(MODES[outer](MODES[inner](lambda v: by_splitting(v).x[1])))
    with pytest.raises(NotImplementedError, match='no second derivatives; pass method="primal'):
        second.lower(np.array([0.3, 1, -0.5]))


def test_the_splitting_has_no_derivative_in_the_numbers_of_a_cone():
    def nearest(alpha):
        return hj.project(hj.Power(alpha), np.array([1.0, 2, 3]), method="splitting").x[2]

    with pytest.raises(NotImplementedError, match="cone's own numbers; pass method="):
        jax.eval_shape(jax.grad(nearest), 0.3)


@slow
def test_the_splitting_has_those_of_the_objective():
    point = np.array([0.3, 1, -0.5])
    found, of_x = jax.jacfwd(jax.jacfwd(lambda v: ((own := by_splitting(v)).objective, own.x)))(
        point
    )
    assert np.isnan(of_x).all()
    expected = jax.hessian(lambda v: jnp.linalg.norm(v[1:]) / 2**0.5)(point)
    np.testing.assert_allclose(found, expected, atol=1e-3)


@slow
@pytest.mark.parametrize(
    ("cone", "outer"), [(hj.SecondOrder(3), "forward"), (hj.PSD(2), "reverse")], ids=str
)
def test_a_third_derivative_is_refused(cone, outer):
    def second(v):
        return along(lambda v: hj.project(cone, v).x[1], v, np.ones(3), np.ones(3))

    third = jax.jit(MODES[outer](second))
    with pytest.raises(NotImplementedError, match="but no third"):
        third.lower(np.array([0.3, 1, -0.5]))
