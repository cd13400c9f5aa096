"""Numbers that a plain call refuses give INVALID_DATA in a trace, and sound ones do not."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse
from barriers import quickly

import hyperjax as hj
from hyperjax._linalg.operators import as_operator
from hyperjax._linalg.sparse import as_sparse
from hyperjax._model.quadratic import is_convex
from hyperjax.cvxpy import Layer

pytestmark = pytest.mark.usefixtures("x64")


def least_first(cone, second=0.5):
    """The least x₀ with x₁ fixed, and any other entries 0."""
    h = np.eye(cone.dim)[1] * second
    return hj.solve(hj.Problem([1.0], cone, G=-np.eye(cone.dim)[:, :1], h=h))


def with_option(name):
    problem = hj.Problem([1.0, 2], hj.Nonnegative(2), [[1.0, 1]], [1.0])
    return lambda value: hj.solve(problem, **{name: value})


def wedge(a):
    return hj.Hyperbolic(lambda x: x[0] ** 2 - a * x[1] ** 2, [1.0, 0])


def box(P):
    G = np.vstack([np.eye(2), -np.eye(2)])
    return hj.solve(hj.Problem([0.0, 0], hj.Nonnegative(4), G=G, h=np.full(4, 1e3), P=P))


# A solve, an argument that is sound, and one that is not.
CASES = {
    "alpha": (lambda a: least_first(hj.Power(a)), 0.5, 1.5),
    "weights": (lambda w: least_first(hj.Power(w)), [0.5, 0.5], [1.0, 1.0]),
    "signature": (
        lambda d: least_first(hj.Quadratic(d * np.eye(3), [1.0, 0, 0])),
        [1.0, -1, -1],
        [1.0, -1, 1],
    ),
    "rank": (
        lambda V: least_first(hj.Determinantal(V)),
        [[1.0, 0], [1, 1], [1, 2]],
        [[1.0, 1], [2, 2], [0.1, 0.1]],
    ),
    "function": (lambda a: least_first(wedge(a)), 1.0, -1.0),
    "table": (
        lambda c: least_first(hj.Hyperbolic(hj.Polynomial([[2, 0], [0, 2]], c), [1.0, 0])),
        [1.0, -1],
        [1.0, 1],
    ),
    "pullback": (
        lambda e: least_first(hj.Pullback(hj.Nonnegative(2), np.eye(2), e)),
        [1.0, 1],
        [1.0, -1],
    ),
    "intersection": (
        lambda e: least_first(hj.Intersection(hj.Nonnegative(2), hj.SecondOrder(2), direction=e)),
        [2.0, 1],
        [1.0, 2],
    ),
    "projection": (lambda a: hj.project(wedge(a), [0.0, 1]), 1.0, -1.0),
    "tol": (with_option("tol"), 1e-6, 2.0),
    "margin": (with_option("margin"), 0.1, -0.1),
    "max_gradients": (with_option("max_gradients"), 100, -1),
    "margin of a projection": (
        lambda margin: hj.project(hj.SecondOrder(2), [0.0, 1], margin=margin),
        0.1,
        -0.1,
    ),
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[] if name == "weights" else pytest.mark.slow) for name in CASES],
)
def test_what_a_plain_call_refuses_is_invalid_in_a_trace(name):
    solve, *arguments = CASES[name]
    sound, faulty = map(np.array, arguments)
    with pytest.raises(ValueError):
        solve(faulty)
    traced = quickly(solve)
    assert traced(faulty).status == hj.Status.INVALID_DATA
    assert traced(sound).status == hj.Status.OPTIMAL
    assert traced(sound).objective == pytest.approx(solve(sound).objective, abs=1e-5)


@pytest.mark.slow
def test_a_direction_that_is_only_guessed_spoils_only_what_needs_it():
    """Least squares misses the interior of this wedge, which a plain call would search for."""
    T = np.array([[1.0, 0]] * 9 + [[0, 1.0]] * 9 + [[-1, 0.1]])

    def both(T):
        cone = hj.Pullback(hj.Nonnegative(len(T)), T)
        return least_first(cone), hj.project(cone, [1.0, 0]).status

    solution, projected = quickly(both)(T)
    assert solution.status == hj.Status.OPTIMAL and projected == hj.Status.INVALID_DATA


def test_a_slightly_indefinite_objective_is_never_passed_in_silence():
    """x = (1000, −1000) has the value −40."""
    P = np.array([[1, 1.00004], [1.00004, 1]])
    for form in (np.array, scipy.sparse.csr_array):
        with pytest.warns(UserWarning, match="P is slightly indefinite") as caught:
            box(form(P))
        assert [warning.filename for warning in caught] == [__file__]
    assert not jax.jit(is_convex)(P)


@pytest.mark.filterwarnings("error")
def test_a_singular_objective_passes_with_the_rounding_of_its_own_precision():
    F = np.random.default_rng(0).standard_normal((200, 20))
    hj.Problem(np.ones(200), hj.Nonnegative(200), P=F @ F.T)
    single = F.astype(np.float32)
    assert jax.jit(is_convex)((single @ single.T).astype(float))


@pytest.mark.parametrize(("beside", "convex"), [(0.5, True), (0.51, False)])
def test_a_large_sparse_objective_is_searched_for_negative_curvature(beside, convex):
    """Its least eigenvalue is about 1 − 2·beside."""
    P = scipy.sparse.diags_array([beside, 1, beside], offsets=[-1, 0, 1], shape=(3000, 3000))
    assert jax.jit(is_convex)(as_operator(as_sparse(P))) == convex


@pytest.mark.slow
def test_a_layers_semidefinite_parameter_is_tested_in_a_trace():
    x, C = cp.Variable(), cp.Parameter((2, 2), PSD=True)
    layer = Layer(cp.Problem(cp.Minimize(x), [x >= cp.trace(C)]), [C], [x])
    values = np.array([np.ones((2, 2)), np.diag([1.0, -0.1])])
    with pytest.raises(ValueError, match="declared PSD"):
        layer(values[1])
    status = quickly(lambda values: layer.solve(values)[1].status)(values)
    assert status.tolist() == [hj.Status.OPTIMAL, hj.Status.INVALID_DATA]
