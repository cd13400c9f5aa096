"""Which problems Burer and Monteiro's method takes, from CVXPY too, and when it runs unasked."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from low_rank import METHOD, cycle, diagonal, solve, symmetric
from oracles import assert_certified

import hyperjax as hj
from benchmarks.graphs import relaxation
from hyperjax._methods.burer_monteiro import choice
from hyperjax.cvxpy import HyperJAX


def refused():
    c, cone, A = hj.svec(symmetric(3)), hj.PSD(3), hj.svec(np.array(diagonal(3)))
    return {
        "the cone is Nonnegative": hj.Problem([1.0], hj.Nonnegative(1)),
        "the cone is Product": hj.Problem(np.ones(12), hj.Product(cone, cone)),
        "the cone is Derivative": hj.Problem(c, hj.Derivative(cone, 1), A, np.ones(3)),
        "has a P": hj.Problem(c, cone, A, np.ones(3), P=np.eye(6)),
        "nothing bounds": hj.Problem(c, cone),
        "no combination": hj.Problem(c, cone, A[:2], np.ones(2)),
        "there are equalities": hj.Problem([1.0, 1], cone, [[1.0, 1]], [1.0], np.ones((6, 2)), c),
    }


@pytest.mark.parametrize("reason", refused())
def test_any_other_problem_is_told_what_the_method_takes(reason):
    with pytest.raises(ValueError, match=f"one PSD or HermitianPSD block whose trace.*{reason}"):
        solve(refused()[reason])


def test_options_of_other_methods_and_a_foreign_start_are_refused():
    problem = relaxation(cycle(5))
    for name, value in {"e": hj.svec(np.eye(5)), "projector": "dense", "smoothing": 0.1}.items():
        with pytest.raises(ValueError, match=f"no use for {name}"):
            solve(problem, **{name: value})
    with pytest.raises(ValueError, match="the objective is a distance"):
        hj.project(hj.ElementarySymmetric(4, 2), -np.arange(4.0), method=METHOD)
    with pytest.raises(ValueError, match="another shape"):
        solve(problem, warm_start=solve(relaxation(cycle(7))))


def test_auto_takes_it_for_fixed_blocks_that_are_large_enough():
    def method(problem, **options):
        return hj.solve(problem, max_gradients=1, **options).method

    large = relaxation(cycle(150))
    assert method(large) == method(relaxation(cycle(150), block=3, lmi=True)) == METHOD
    assert method(relaxation(cycle(12))) == method(large, projector="low-rank") == "primal-dual"
    A = scipy.sparse.vstack([large.A, hj.svec(np.ones((150, 150)))])
    assert method(hj.Problem(large.c, large.cone, A, np.append(large.b, 150))) != METHOD


def test_auto_hands_over_once_its_share_is_spent(monkeypatch):
    monkeypatch.setattr(choice, "_GRADIENTS_PER_DIGIT", 0)
    monkeypatch.setattr(choice, "_budget", lambda *_: 10)
    problem = relaxation(cycle(41))
    solution, alone = hj.solve(problem), hj.solve(problem, method="primal-dual")
    assert solution.method == "primal-dual" and solution.factor is None
    assert 10 < solution.stats.gradients - alone.stats.gradients <= 12
    assert solution.history.gradients[-1] == solution.stats.gradients
    assert_certified(problem, solution)
    assert hj.solve(problem, max_gradients=14).stats.gradients == 14


def in_cvxpy(kind):
    n, C = 9, symmetric(9)
    if kind == "lmi":
        y = cp.Variable(n)
        return cp.Problem(cp.Minimize(cp.sum(y)), [cp.diag(y) - C >> 0, y >= 6])
    if kind == "hermitian":
        X, C = cp.Variable((n, n), hermitian=True), symmetric(n, hermitian=True)
        return cp.Problem(cp.Maximize(cp.real(cp.trace(C @ X))), [cp.diag(X) == 1, X >> 0])
    X = cp.Variable((n, n), symmetric=kind != "square")
    objective, rules = cp.trace(C @ X) + 2, [cp.diag(X) == 1, X >> 0]
    if kind == "blocks":
        rules[:1] = [X[k : k + 3, k : k + 3] == np.eye(3) for k in (0, 3, 6)]
    if kind == "shifted":
        rules[1] = 2 * X >> -np.ones((n, n))
    if kind == "bordered":
        x = cp.Variable((n, 1))
        objective, rules[1] = objective + C[0] @ x, cp.bmat([[np.ones((1, 1)), x.T], [x, X]]) >> 0
    return cp.Problem(cp.Maximize(objective), rules)


@pytest.mark.parametrize(
    "kind", ["symmetric", "square", "hermitian", "blocks", "shifted", "bordered", "lmi"]
)
def test_models_as_cvxpy_states_them(kind):
    model = in_cvxpy(kind)
    value, duals = model.solve(solver="SCS", eps=1e-9), model.constraints[0].dual_value
    assert model.solve(solver=HyperJAX(method=METHOD)) == pytest.approx(value, rel=1e-6)
    assert model.status == "optimal" and model.solver_stats.extra_stats.factor is not None
    assert max(np.max(rule.violation()) for rule in model.constraints) < 1e-7
    assert model.constraints[0].dual_value == pytest.approx(duals, abs=5e-3)


def test_a_square_variable_with_a_skew_cost_is_refused():
    X = cp.Variable((3, 3))
    model = cp.Problem(cp.Maximize(X[0, 1]), [cp.diag(X) == 1, X >> 0])
    with pytest.raises(ValueError, match="should be symmetric"):
        model.solve(solver=HyperJAX(method=METHOD))
