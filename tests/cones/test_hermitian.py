"""The Hermitian cone, against closed forms and against its real embedding."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hyperjax as hj
from hyperjax.cvxpy import HyperJAX, Layer


def hermitian(order, seed=0):
    parts = np.random.default_rng(seed).standard_normal((2, order, order))
    return (M := parts[0] + 1j * parts[1]) + M.conj().T


def least_eigenvalue(C):
    order = len(C)
    return hj.Problem(hj.hvec(C), hj.HermitianPSD(order), [hj.hvec(np.eye(order))], [1.0])


@pytest.mark.parametrize("order", [1, 2, 6])
def test_the_packing_is_that_of_the_manual(order, run):
    X, Y = hermitian(order), hermitian(order, 1)
    packed, back = run(lambda X: (v := hj.hvec(X), hj.hmat(v)), X)
    above = 2**0.5 * X.imag[np.triu_indices(order, 1)]
    np.testing.assert_allclose(packed, np.append(hj.svec(X.real), above), atol=1e-14)
    np.testing.assert_allclose(back, X, atol=1e-14)
    assert packed @ hj.hvec(Y) == pytest.approx(np.trace(X @ Y).real)
    assert hj.hmat(hj.hvec([X, Y])).shape == (2, order, order)


def test_a_wrong_matrix_is_named():
    for call, given, text in [
        (hj.hvec, [[1, 1j], [1j, 1]], "differs from its adjoint"),
        (hj.hvec, np.ones((2, 3)), "square matrix"),
        (hj.hmat, np.ones(3), "n² entries"),
        (hj.svec, hermitian(2), "packed by hvec"),
    ]:
        with pytest.raises(ValueError, match=text):
            call(given)


@pytest.mark.parametrize(
    ("method", "order"),
    [(method, order) for method in ("primal-dual", "splitting") for order in (1, 5, 100)]
    + [pytest.param(*own, marks=pytest.mark.slow) for own in [("recentered", 66), ("main", 3)]],
)
def test_each_method_finds_the_least_eigenvalue(method, order):
    C, tol = hermitian(order), 1e-3 if method == "main" else 1e-6
    found = hj.solve(least_eigenvalue(C), method=method, tol=tol)
    assert found.status == hj.Status.OPTIMAL
    assert found.objective == pytest.approx(np.linalg.eigvalsh(C)[0], rel=3 * tol)
    assert min(np.linalg.eigvalsh(hj.hmat(v))[0] for v in (found.s, found.z)) > -1e-9


@pytest.mark.parametrize("method", ["primal-dual", "splitting"])
def test_rays(method):
    """A state cannot have an expectation below the least eigenvalue."""
    C, cone, unit = hermitian(4), hj.HermitianPSD(4), hj.hvec(np.eye(4))
    rows, sides = np.array([unit, hj.hvec(C)]), [1, np.linalg.eigvalsh(C)[0] - 0.1]
    found = hj.solve(hj.Problem(unit, cone, rows, sides), method=method)
    assert found.status == hj.Status.INFEASIBLE
    assert np.linalg.eigvalsh(hj.hmat(found.y @ rows))[0] > -1e-12 and found.y @ sides < -0.9
    found = hj.solve(hj.Problem(hj.hvec(C), cone, np.eye(16)[[-1]], [1.0]), method=method)
    assert found.status == hj.Status.UNBOUNDED
    assert np.linalg.eigvalsh(hj.hmat(found.ray))[0] > -1e-12 and found.ray @ hj.hvec(C) < -0.9


def test_a_row_that_confines_the_block_to_a_face():
    C, (v, *rest) = hermitian(6), np.linalg.eigh(hermitian(6, 1))[1].T
    rows, U = hj.hvec([np.eye(6), np.outer(v, v.conj())]), np.transpose(rest)
    found = hj.solve(hj.Problem(hj.hvec(C), hj.HermitianPSD(6), rows, [1.0, 0]))
    assert found.status == hj.Status.OPTIMAL
    assert found.objective == pytest.approx(np.linalg.eigvalsh(U.conj().T @ C @ U)[0], rel=2e-6)


@pytest.mark.parametrize("order", [0, 1])
def test_a_projection_keeps_the_eigenvectors(order):
    values, vectors = np.linalg.eigh(C := hermitian(4))
    nearest = hj.project(hj.Derivative(hj.Nonnegative(4), order), values, tol=1e-9).x
    cone = hj.Derivative(hj.HermitianPSD(4), order)
    for each in (cone, hj.Product(cone)):  # by the spectrum, and by the block
        found = hj.project(each, hj.hvec(C), tol=1e-9)
        np.testing.assert_allclose(
            hj.hmat(found.x), vectors * nearest @ vectors.conj().T, atol=1e-4
        )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["primal-dual", "splitting", "project"])
def test_derivatives_agree_with_differences(method, x64):
    C, way, weights = hermitian(3), hermitian(3, 1), hj.hvec(hermitian(3, 2))

    def exact(t):
        values, vectors = np.linalg.eigh(C + t * way)
        kept = np.maximum(values, 0) if method == "project" else np.eye(3)[0]
        return weights @ hj.hvec(vectors * kept @ vectors.conj().T)

    def ours(t):
        if method == "project":
            return weights @ hj.project(hj.HermitianPSD(3), hj.hvec(C + t * way), tol=1e-9).x
        return weights @ hj.solve(least_eigenvalue(C + t * way), method=method, tol=1e-9).x

    assert jax.grad(ours)(0.0) == pytest.approx((exact(1e-6) - exact(-1e-6)) / 2e-6, rel=1e-3)


def complex_model(C, S):
    X, t = cp.Variable((3, 3), hermitian=True), cp.Variable()
    rules = [X >> S, t * np.eye(3) - X >> 0, cp.real(X[0, 0]) <= 9, cp.imag(X[0, 1]) == 0.5]
    cost = cp.real(cp.trace(C @ X)) + 9 * t - cp.log_det(X) + cp.square(t)
    return cp.Problem(cp.Minimize(cost), rules), X


def test_cvxpy_reaches_the_cone_and_gets_its_duals_back():
    (ours, X), (theirs, Y) = (complex_model(hermitian(3), hermitian(3, 1) / 4) for _ in range(2))
    theirs.solve(solver="SCS", eps=1e-9)
    for _ in range(2):  # the second time from a warm start
        assert ours.solve(solver=HyperJAX(), tol=1e-8) == pytest.approx(theirs.value, rel=1e-7)
    np.testing.assert_allclose(X.value, Y.value, atol=1e-4)
    for mine, peer in zip(ours.constraints, theirs.constraints, strict=True):
        np.testing.assert_allclose(mine.dual_value, peer.dual_value, atol=2e-3)
    found = ours.solver_stats.extra_stats
    assert found.z.size - found._block_duals.size == 3 * (21 - 9)


@pytest.mark.parametrize("odd", [(3, 3), (2, 3), (0, 3), (0, 2)])
def test_a_real_block_that_is_nearly_an_embedding_stays_real(odd):
    C, t = hermitian(2), cp.Variable()
    M = np.block([[C.real, -C.imag], [C.imag, C.real]])
    M[odd] = M[odd[::-1]] = M[odd] + 1e-3
    model = cp.Problem(cp.Maximize(t), [M >> t * np.eye(4)])
    assert model.solve(solver=HyperJAX()) == pytest.approx(np.linalg.eigvalsh(M)[0], abs=1e-6)


@pytest.mark.slow
def test_a_complex_layer(x64):
    C, X, floor = hermitian(3), cp.Variable((3, 3), hermitian=True), cp.Parameter()
    rules = [X >> floor * np.eye(3), cp.real(cp.trace(X)) == 1]
    layer = Layer(cp.Problem(cp.Minimize(cp.real(cp.trace(C @ X))), rules), [floor], [X])
    assert layer._model.problem([np.array(0.1)]).cone.dim == 9
    value, slope = jax.jvp(lambda floor: layer(floor)[0], (jnp.array(0.1),), (jnp.array(1.0),))
    v = np.linalg.eigh(C)[1][:, 0]
    np.testing.assert_allclose(value, 0.1 * np.eye(3) + 0.7 * np.outer(v, v.conj()), atol=1e-4)
    np.testing.assert_allclose(slope, np.eye(3) - 3 * np.outer(v, v.conj()), atol=1e-3)
