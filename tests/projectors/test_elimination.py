"""The factors of the eliminating projector, against a dense solve."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from oracles import assert_certified

import hyperjax as hj
from hyperjax._cones.interface.stacked import stack_cone
from hyperjax._linalg.layouts import layouts_with_transpose
from hyperjax._linalg.operators import as_operator
from hyperjax._linalg.sparse import as_sparse
from hyperjax._model.options import Options
from hyperjax._prepare.lowering import lower
from hyperjax._projectors.choice import plan_hessian
from hyperjax._projectors.elimination import EliminatingProjector, plan_elimination

eye, blocks = scipy.sparse.eye_array, scipy.sparse.block_array


def columns_of(function, size):
    return np.stack([function(unit) for unit in np.eye(size)], axis=1)


def assert_solves(projector, A, G, P, cone, run=lambda function, *given: function(*given)):
    random, (p, n) = np.random.default_rng(0), A.shape
    noise = random.uniform(-1, 1, cone.dim)
    e = cone.direction() + 0.5 * noise / -cone.smallest(noise, cone.direction())
    right, frame = random.standard_normal(n + p), cone.frame(e)

    def solve(projector, A, G, P, e, right):
        factor = projector.factor(A, G, cone.frame(e), np.float64(1), P)
        return factor.solve(right[:n], right[n:])

    M = columns_of(lambda u: G.T @ frame.hessian(G @ u) + (0 if P is None else P @ u), n)
    B = columns_of(lambda u: A @ u, n)
    whole = np.block([[M, B.T], [B, np.zeros((p, p))]])
    found = np.concatenate(run(solve, projector, A, G, P, e, right))
    expected = scipy.linalg.solve(whole, right)
    np.testing.assert_allclose(whole @ found, right, atol=1e-5)
    np.testing.assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())


def assert_eliminates(lowered, shapes, *run):
    projector, program = plan_hessian(shapes).projector, lowered.program
    assert isinstance(projector, EliminatingProjector)
    assert_solves(projector, program.A, program.G, program.P, program.cone, *run)
    return projector.ordering


@pytest.mark.parametrize("for_xla", [False, True])
def test_free_variables_long_rows_and_a_core(for_xla, run):
    random = np.random.default_rng(0)
    A, G, root = (
        scipy.sparse.random_array((rows, 300), density=share, rng=random)
        for rows, share in ((60, 0.02), (500, 0.006), (40, 0.01))
    )
    G = scipy.sparse.vstack([G, np.ones((1, 300)), eye(290, 300)])
    parts = [as_sparse(M) for M in (A + eye(60, 300, k=240), G, root.T @ root)]
    cone = stack_cone(hj.Nonnegative(G.shape[0]))[0]
    projector = plan_elimination(*(part.pattern for part in parts), cone, for_xla)[0]
    assert 0 < projector.ordering.dense.shape[1] < 250 and len(projector.ordering.levels) > 1
    assert_solves(projector, *map(as_operator, parts), cone, run)


def test_a_padded_layout_multiplies_both_ways(x64):
    random = np.random.default_rng(0)
    G = scipy.sparse.random_array((500, 300), density=0.006, rng=random)
    own = as_sparse(G := scipy.sparse.vstack([G, np.ones((1, 300)), eye(290, 300)]))
    for layout, matrix in zip(layouts_with_transpose(own.pattern), (G, G.T), strict=True):
        vector = random.standard_normal(matrix.shape[1])
        np.testing.assert_allclose(layout.fill(own.values) @ vector, matrix @ vector)


def test_an_l1_term_beside_a_matrix_leaves_only_the_matrix(run):
    """The least C·X + ‖X‖₁/10 over the PSD matrices of trace 1."""
    order, size = 30, 465
    unit, c = eye(size), np.random.default_rng(0).standard_normal(size)
    G = blocks([[unit, -unit], [-unit, -unit], [-unit, None]])
    A = scipy.sparse.csr_array(np.append(hj.PSD(order).direction, np.zeros(size))[None])
    cone = hj.Product(hj.Nonnegative(2 * size), hj.PSD(order))
    problem = hj.Problem(np.append(c, np.full(size, 0.1)), cone, A, [1.0], G)
    ordering = assert_eliminates(*lower(problem, None, Options(), False), run)
    assert ordering.dense.shape[1] == size + 1


def least_squares(rows, n):
    """The least ½‖t‖² with t = M x − v and x ≥ 0."""
    random = np.random.default_rng(0)
    M, v = random.standard_normal((rows, n)), random.standard_normal(rows)
    A, P = blocks([[M, -eye(rows)]]), scipy.sparse.diags_array(1.0 * (np.arange(n + rows) >= n))
    return hj.Problem(np.zeros(n + rows), hj.Nonnegative(n), A, v, -eye(n, n + rows), P=P), M, v


def test_a_sum_of_squares_goes_in_a_dense_level(run):
    from scipy.optimize import nnls

    problem, M, v = least_squares(200, 20)
    assert assert_eliminates(*lower(problem, None, Options(), False), run).dense.shape == (200, 20)
    solution = run(lambda problem: hj.solve(problem, tol=1e-9), problem)
    assert_certified(problem, solution, 1e-9)
    np.testing.assert_allclose(solution.x[:20], nnls(M, v)[0], atol=1e-5)
