"""Burer and Monteiro's method in a trace: jit, vmap, derivatives and devices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from fresh import compilations
from low_rank import (
    S,
    assert_brackets,
    assert_solved,
    cycle,
    models,
    odd_cycle_bound,
    solve,
    stated,
    symmetric,
)

import hyperjax as hj
from benchmarks.graphs import relaxation, rotation_matrix
from tests.platform.test_gpu import assert_stays_on_the_device


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "lmi"), [("unitary blocks", False), ("inequalities", True), ("own units", False)]
)
def test_a_trace_of_all_the_data_agrees_with_a_plain_call(name, lmi, x64):
    C, matrices, b, *inequalities = models()[name]
    own = stated(C, matrices, b, lmi, *inequalities)
    A, G = (None if M is None else scipy.sparse.csr_array(M) for M in (own.A, own.G))
    problem = hj.Problem(own.c, own.cone, A, own.b, G, own.h, sign=own.sign)
    solution = jax.tree.map(np.asarray, jax.jit(solve)(problem))
    assert_solved(problem, solution, solve(problem).objective, lmi)


@pytest.mark.slow
def test_an_lmi_with_bounds_may_have_a_dense_G_beside_a_traced_h(x64):
    """The block's empty rows of G must not make the search for rows of rounding trace all of it."""
    C, matrices, b, inequalities = models()["inequalities"]
    problem = stated(C, matrices, b, True, inequalities)

    def solved(h):
        return solve(hj.Problem(problem.c, problem.cone, G=problem.G, h=h, sign=problem.sign))

    solution = jax.tree.map(np.asarray, jax.jit(solved)(problem.h))
    assert_solved(problem, solution, solve(problem).objective, True)


@pytest.mark.slow
def test_a_batch_has_its_own_statuses_and_gradients(x64):
    base = relaxation(symmetric(7))

    def value(c, b):
        solution = solve(hj.Problem(c, base.cone, base.A, b, sign=-1), tol=1e-9)
        return solution.objective, solution

    sides = np.array([np.arange(1.0, 8), np.arange(-1.0, 6), np.full(7, np.nan)])
    slopes = jax.vmap(jax.grad(value, (0, 1), has_aux=True), (None, 0))
    (of_c, of_b), solutions = jax.jit(slopes)(base.c, sides)
    assert list(solutions.status) == [S.OPTIMAL, S.INFEASIBLE, S.INVALID_DATA]
    assert not of_c[1:].any() and not of_b[1:].any()

    def exact(t):
        own = hj.Problem(base.c + t * dc, base.cone, base.A, sides[0] + t * db, sign=-1)
        return hj.solve(own, method="primal-dual", tol=1e-10).objective

    dc, db = hj.svec(symmetric(7, 1)), np.cos(np.arange(7))
    assert of_c[0] @ dc + of_b[0] @ db == pytest.approx((exact(1e-4) - exact(-1e-4)) / 2e-4, 1e-3)


@pytest.mark.slow
def test_only_the_objective_has_a_derivative():
    """In float32. The largest eigenvalue of C has the derivative v vᵀ."""
    C = symmetric(6)
    G, top = -hj.svec(np.eye(6))[:, None], np.linalg.eigh(C)[1][:, -1]

    def solved(C):
        return solve(hj.Problem([1.0], hj.PSD(6), G=G, h=-hj.svec(C)), tol=1e-3)

    slope = jax.grad(lambda C: solved(C).objective)
    assert np.asarray(slope(C)) == pytest.approx(np.outer(top, top), abs=2e-2)
    for loss in (
        lambda C: solved(C).x[0],
        lambda C: solved(C).factor.sum(),
        lambda C: slope(C).sum(),
    ):
        with pytest.raises(NotImplementedError, match="objective and bound only"):
            jax.make_jaxpr(jax.grad(loss))(C)
    tangents = jax.jvp(solved, (jnp.asarray(C),), (jnp.eye(6),))[1]
    assert tangents.objective == pytest.approx(1, abs=1e-4) and np.isnan(tangents.z).all()


@pytest.mark.slow
def test_it_lowers_for_cuda(x64):
    base = relaxation(rotation_matrix(40, 3, noise=1), block=3)
    assert_stays_on_the_device(
        jax.grad(lambda c: solve(hj.Problem(c, base.cone, base.A, base.b)).objective), base.c
    )


@pytest.mark.slow
def test_a_plain_call_on_a_device_compiles_the_same_step(monkeypatch, second_a_round):
    monkeypatch.setattr("hyperjax._driver.run.on_a_cpu", lambda: False)
    problem = relaxation(cycle(101))
    with compilations() as seen:
        assert_solved(problem, solve(problem), odd_cycle_bound(101), False)
    assert seen
    solution = solve(problem, tol=1e-9, time_limit=8, verbose=True)
    assert solution.status == S.TIME_LIMIT
    assert assert_brackets(problem, solution, odd_cycle_bound(101), False) < 1
