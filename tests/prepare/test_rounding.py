"""A row of pure rounding is ignored, and a row in small units is not."""

import math
import warnings

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse

import hyperjax as hj
from hyperjax.cvxpy import HyperJAX

S, COSINE = hj.Status, math.cos(math.pi / 2)
each_form = pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])


def with_row(name, size, form):
    """The most of 2x + y on the simplex, and size·x = 0 or size·x ≤ 0: 2, or 1 if that counts."""
    A, b, G = [[1.0, 1]], [1.0], [[-1.0, 0], [0, -1]]
    if name == "A":
        A, b = [*A, [size, 0]], [*b, 0]
    else:
        G = [*G, [size, 0]]
    return hj.Problem(
        [-2.0, -1], hj.Nonnegative(len(G)), form(np.array(A)), b, form(np.array(G)), sign=-1
    )


@each_form
@pytest.mark.parametrize(("name", "row"), [("A", 1), ("G", 2)])
def test_a_plain_call_ignores_and_names_it(name, row, form):
    with pytest.warns(UserWarning, match=f"ignoring row {row} of {name}:") as caught:
        solution = hj.solve(problem := with_row(name, COSINE, form))
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.warns(UserWarning, match=f"ignoring row {row} of {name}:") as caught:
        assert solution.status == S.OPTIMAL and hj.verify(problem, solution)
    assert [warning.filename for warning in caught] == [__file__]
    np.testing.assert_allclose(solution.x, [1, 0], atol=1e-5)


@each_form
@pytest.mark.filterwarnings("error")
def test_a_trace_ignores_it_and_keeps_a_small_row(form, x64):
    @jax.jit
    def solve(problem):
        return hj.solve(problem)

    for of_A, of_G, optimum in ((COSINE, COSINE, 2), (1e-12, COSINE, 1), (COSINE, 1e-12, 1)):
        equal, limited = with_row("A", of_A, form), with_row("G", of_G, form)
        solution = solve(hj.Problem(equal.c, limited.cone, equal.A, equal.b, limited.G, sign=-1))
        assert solution.status == S.OPTIMAL
        assert solution.objective == pytest.approx(optimum, abs=1e-5)


@each_form
@pytest.mark.parametrize("name", "AG")
@pytest.mark.filterwarnings("error")
def test_rescaling_a_real_row_changes_nothing(name, form):
    for size in (1.0, 1e-12):
        solution = hj.solve(problem := with_row(name, size, form))
        assert solution.status == S.OPTIMAL and hj.verify(problem, solution)
        np.testing.assert_allclose(solution.x, [0, 1], atol=1e-5)


@each_form
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("cost", [1e4, 1e6])
def test_a_small_row_with_a_small_side_is_real_beside_a_large_cost(cost, form):
    """It is x ≤ 1/cost, times 1e-12."""
    G = form(np.array([[1e-12], [1.0]]))
    solution = hj.solve(hj.Problem([-cost], hj.Nonnegative(2), G=G, h=[1e-12 / cost, 10.0]))
    assert solution.status == S.OPTIMAL and solution.objective == pytest.approx(-1, abs=1e-5)


@each_form
def test_a_right_hand_side_of_rounding_goes_too_but_a_real_one_stays(form):
    A = form(np.array([[1.0, 1], [0, 0], [COSINE, 0]]))
    with pytest.warns(UserWarning, match="rows 1, 2 of A"):
        solution = hj.solve(hj.Problem([1.0, 2], hj.Nonnegative(2), A, [1.0, 1e-16, -1e-17]))
    assert solution.status == S.OPTIMAL and solution.objective == pytest.approx(1, abs=1e-5)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert (
            hj.solve(hj.Problem([1.0, 2], hj.Nonnegative(2), A, [1.0, 0, -1])).status
            == S.INFEASIBLE
        )


@pytest.mark.filterwarnings("ignore:ignoring row")
@pytest.mark.parametrize("seed", range(4))
def test_a_rotated_density_matrix_is_hermitian(seed):
    """The least trace of an X above both UρU† and 0 is that of ρ's positive part."""
    parts = np.random.default_rng(seed).standard_normal((2, 4, 4))
    U = np.linalg.qr(parts[0] + 1j * parts[1])[0]
    rho = U @ np.diag([0.7, 0.4, 0.1, -0.2]) @ U.conj().T
    assert (rho != rho.conj().T).any()
    X, Y = (cp.Variable((4, 4), hermitian=True) for _ in range(2))
    model = cp.Problem(cp.Minimize(cp.real(cp.trace(X))), [rho == X - Y, X >> 0, Y >> 0])
    assert model.solve(solver=HyperJAX()) == pytest.approx(1.2, abs=1e-5)
    assert model.status == cp.OPTIMAL
