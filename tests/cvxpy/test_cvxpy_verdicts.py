"""What CVXPY's users are told of a model that has no optimum, or whose solve proves nothing."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

import hyperjax as hj
from hyperjax.cvxpy import HyperJAX, InCone, conflict
from tests.certify.test_verdicts import no_proofs, unstable  # noqa: F401


def stability(order=4):
    A, P = unstable(order, 0, False), cp.Variable((order, order), symmetric=True)
    return P, [P >> np.eye(order), A.T @ P + P @ A << 0]


@pytest.mark.usefixtures("no_proofs")
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_likely_ray_is_an_inaccurate_status_with_the_size_of_any_solution():
    P, constraints = stability()
    problem = cp.Problem(cp.Minimize(cp.trace(P)), constraints)
    with pytest.warns(UserWarning, match=r"likely infeasible.*add up to about \de\+\d\d") as caught:
        assert problem.solve(solver=HyperJAX()) == np.inf
    assert problem.status == cp.INFEASIBLE_INACCURATE and caught[0].filename == __file__

    A = unstable(4, 0, False)
    problem = cp.Problem(cp.Maximize(cp.trace(P)), [P >> 0, A @ P + P @ A.T >> -np.eye(4)])
    with pytest.warns(UserWarning, match="likely unbounded.*the duals of any optimum"):
        problem.solve(solver=HyperJAX())
    assert problem.status == cp.UNBOUNDED_INACCURATE


def test_a_stall_says_what_it_reached_what_failed_and_what_to_try(capsys):
    """The supremum of log x is infinite, and has no ray."""
    problem = cp.Problem(cp.Maximize(cp.log(cp.Variable())))
    with pytest.raises(cp.SolverError, match="STALLED.*objective -.*failed is.*Try") as caught:
        problem.solve(solver=HyperJAX(), verbose=True)
    solution = problem.solver_stats.extra_stats
    assert solution.status == hj.Status.STALLED and f"{solution.objective:.7g}" in str(caught.value)
    assert "dual equation" in str(caught.value) and "bounds on the variables" in str(caught.value)
    assert "hyperjax ended as STALLED" in capsys.readouterr().out


def is_feasible(constraints):
    problem = cp.Problem(cp.Minimize(0), constraints)
    problem.solve(solver=cp.CLARABEL)
    return problem.status == cp.OPTIMAL


def ids(constraints):
    return [constraint.id for constraint in constraints]


@pytest.mark.parametrize("seed", range(5))
def test_a_conflict_is_infeasible_and_irreducible(seed):
    """There are many conflicts among these balls and half-spaces. Clarabel is the judge."""
    random, x = np.random.default_rng(seed), cp.Variable(3)
    constraints = [random.standard_normal(3) @ x <= random.uniform(-1, 1) for _ in range(12)]
    constraints += [cp.norm(x - random.standard_normal(3)) <= 2 for _ in range(4)]
    found = conflict(cp.Problem(cp.Minimize(cp.sum(x)), constraints))
    assert ids(found) == sorted(ids(found)) and set(ids(found)) <= set(ids(constraints))
    assert not is_feasible(found)
    assert all(is_feasible(list(rest)) for rest in itertools.combinations(found, len(found) - 1))


def test_a_conflict_of_matrices_and_of_a_general_cone():
    P, needed = stability()
    assert ids(conflict(cp.Problem(cp.Minimize(0), [P[0, 1] <= 9, *needed]))) == ids(needed)
    x = cp.Variable(3)
    needed = [InCone(x, hj.ElementarySymmetric(3, 2)), cp.sum(x) == -1]
    assert ids(conflict(cp.Problem(cp.Minimize(0), [*needed, x[0] <= 5]))) == ids(needed)


def test_a_feasible_model_has_none_and_keeps_its_values():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [low := x >= 1, x <= 3])
    problem.solve(solver=HyperJAX())
    before = x.value, low.dual_value
    assert conflict(problem) == [] and (x.value, low.dual_value) == before
    assert conflict(cp.Problem(cp.Maximize(x), [low])) == []


def test_attributes_and_domains_hold_throughout():
    x, y = cp.Variable(), cp.Variable(nonneg=True)
    negative = x <= -1
    assert ids(conflict(cp.Problem(cp.Maximize(cp.log(x)), [y <= 2, negative]))) == [negative.id]
    with_a_sign = [negative, y <= x]
    assert ids(conflict(cp.Problem(cp.Minimize(x), with_a_sign))) == ids(with_a_sign)
    through_its_domain = [cp.sqrt(x) >= -5, negative]
    found = conflict(cp.Problem(cp.Minimize(y), [y <= 2, *through_its_domain]))
    assert ids(found) == ids(through_its_domain)
    with pytest.raises(ValueError, match="infeasible with no constraint"):
        conflict(cp.Problem(cp.Maximize(cp.log(-1 - y)), [y <= 2]))


def test_a_geometric_program_and_a_constant_constraint():
    x, y = cp.Variable(pos=True), cp.Variable(pos=True)
    needed = [x * y >= 4, x + y <= 3]
    assert ids(conflict(cp.Problem(cp.Minimize(x), [x <= 9, *needed]), gp=True)) == ids(needed)
    false = cp.Parameter(value=2.0) <= 1
    assert ids(conflict(cp.Problem(cp.Minimize(x), [x <= 9, false]))) == [false.id]


def test_a_solve_with_no_verdict_is_never_taken_for_one():
    _, constraints = stability()
    with pytest.raises(cp.SolverError, match="neither feasible nor infeasible"):
        conflict(cp.Problem(cp.Minimize(0), constraints), max_gradients=1)
    with pytest.raises(TypeError, match="must be a cvxpy.Problem"):
        conflict(constraints)
