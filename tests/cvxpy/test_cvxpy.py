import copy

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as standard
from cvxpy.transforms.partial_optimize import partial_optimize
from oracles import in_garding_cone

import hyperjax as hj
from hyperjax._solve import run
from hyperjax.cvxpy import HyperJAX, InCone, Layer

STANDARD = {
    standard.StandardTestLPs: "lp_0 lp_1 lp_2 lp_3 lp_4 lp_5 lp_6 lp_bound_attr",
    standard.StandardTestQPs: "qp_0 qp_parameter_update",
    standard.StandardTestSOCPs: "socp_0 socp_1 socp_2 socp_3ax0 socp_3ax1 socp_4 socp_bounds_attr",
    standard.StandardTestSDPs: "sdp_1min sdp_1max sdp_2 sdp_batched",
    standard.StandardTestInfeasibleProblems: "lp_ineq_constraints lp_eq_constraints soc psd_cone",
}
WITH_BARRIERS = {
    standard.StandardTestECPs: "expcone_1",
    standard.StandardTestPCPs: "pcp_1 pcp_2 pcp_3",
    standard.StandardTestMixedCPs: "exp_soc_1 sdp_pcp_1",
    standard.StandardTestInfeasibleProblems: "power_cone_3d power_cone_nd exp_cone soc_exp_mixed",
}


@pytest.mark.parametrize(
    "check",
    [
        pytest.param(getattr(suite, f"test_{name}", None), id=name, marks=marks)
        for suites, marks in ((STANDARD, ()), (WITH_BARRIERS, pytest.mark.slow))
        for suite, names in suites.items()
        for name in names.split()
    ],
)
def test_cvxpys_own_tests(check):
    if check is None and cp.__version__ == "1.9.2":
        pytest.skip("a later CVXPY added it")
    check(solver=HyperJAX())


@pytest.mark.slow
@pytest.mark.parametrize("make", [standard.qp_bound_attr, standard.lp_7])
def test_cvxpys_problems_whose_own_tests_are_for_other_solvers(make):
    """One reads data that only QP solvers are given, and the other runs only with SDPA-GMP."""
    helper = make()
    helper.solve(HyperJAX())
    helper.verify_objective(4)
    helper.verify_primal_values(4)


@pytest.mark.slow
def test_a_hyperbolic_constraint_beside_ordinary_ones():
    x, total = cp.Variable(5), cp.Parameter(value=1.0)
    inside = InCone(x, hj.ElementarySymmetric(5, 3))
    budget = cp.sum(x) == total
    problem = cp.Problem(cp.Maximize(2 - x[0]), [x <= 10, inside, budget, x[1] >= -10])
    for total.value in (1.0, 1.01):
        assert problem.solve(solver=HyperJAX()) == pytest.approx(2 + 0.2 * total.value, abs=1e-6)
        assert in_garding_cone(x.value, 3) and inside.violation() == 0
        np.testing.assert_allclose(inside.dual_value, [1.2, 0.2, 0.2, 0.2, 0.2], atol=1e-5)
        assert budget.dual_value == pytest.approx(0.2, abs=1e-5)
    stats = problem.solver_stats
    assert stats.num_iters == stats.extra_stats.stats.rounds > 0 and stats.solve_time > 0
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=HyperJAX(), max_gradients=3, warm_start=False)
    assert problem.status == cp.USER_LIMIT
    with pytest.raises(TypeError, match="no option 'eps'.*tol"):
        problem.solve(solver=HyperJAX(), eps=1e-3)


@pytest.mark.slow
def test_a_matrix_is_packed():
    X, C = cp.Variable((3, 3), symmetric=True), np.array([[2.0, 1, 0], [1, 3, -1], [0, -1, 1]])
    problem = cp.Problem(cp.Minimize(cp.trace(C @ X)), [cp.trace(X) == 1, InCone(X, hj.PSD(3))])
    assert problem.solve(solver=HyperJAX()) == pytest.approx(np.linalg.eigvalsh(C)[0], abs=1e-6)


@pytest.mark.parametrize("solver", [None, "SCS", "CLARABEL", "HIGHS", "OSQP", "SCIPY"])
def test_no_other_solver_answers_in_silence(solver):
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(x[0]), [cp.sum(x) == 1, InCone(x, hj.SecondOrder(3))])
    with pytest.raises(cp.SolverError, match="only hyperjax can solve"):
        problem.solve(solver=solver)


@pytest.mark.slow
def test_an_unbounded_model_has_its_ray():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [x <= 1])
    assert problem.solve(solver=HyperJAX()) == -np.inf
    ray = problem.solver_stats.extra_stats.ray
    assert ray.sum() == pytest.approx(-1) and ray.max() <= 1e-8


def test_what_a_cone_constraint_cannot_take():
    x = cp.Variable(2)
    with pytest.raises(ValueError, match="affine"):
        InCone(cp.square(x), hj.Nonnegative(2))
    with pytest.raises(ValueError, match="dimension 3"):
        InCone(x, hj.Nonnegative(3))


def test_a_new_solver_object_keeps_the_compiled_model_and_the_warm_start():
    assert HyperJAX() == HyperJAX() != "HYPERJAX" and len({HyperJAX(), HyperJAX()}) == 1
    assert HyperJAX(method="main") != HyperJAX()
    x, floor = cp.Variable(), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(x), [x >= floor])
    problem.solve(solver=HyperJAX())
    compiled, starts = problem._cache.param_prog, problem._solver_cache
    floor.value = 2.0
    assert problem.solve(solver=HyperJAX()) == pytest.approx(2, abs=1e-6)
    assert problem._cache.param_prog is compiled and problem._solver_cache is starts


def test_the_name_finds_the_solver_and_the_default_stays():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [x >= 1])
    assert problem.solve(solver="HYPERJAX") == pytest.approx(1, abs=1e-6)
    problem.solve()
    assert problem.solver_stats.solver_name != "HYPERJAX"


@pytest.mark.slow
def test_perspective():
    x, s = cp.Variable(), cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.perspective(cp.square(x), s)), [x >= 2, s <= 4])
    assert problem.solve(solver=HyperJAX()) == pytest.approx(1, abs=1e-6)


@pytest.mark.slow
def test_perspective_of_a_function_of_eigenvalues():
    X, s = cp.Variable((2, 2), symmetric=True), cp.Variable(nonneg=True)
    largest = cp.perspective(cp.lambda_max(X + np.diag([1.0, -1])), s)
    problem = cp.Problem(cp.Minimize(largest), [X - (2 - np.eye(2)) == 0, s == 1.5])
    assert problem.solve(solver=HyperJAX()) == pytest.approx(1 + np.hypot(2, 1.5), abs=1e-5)


def test_perspective_scales_the_bounds_inside_it():
    """As for other solvers, x/s keeps x's bounds."""
    x, s = cp.Variable(bounds=[1, np.inf]), cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.perspective(x + 1, s)), [s >= 3])
    assert problem.solve(solver=HyperJAX()) == pytest.approx(6, abs=1e-5)


@pytest.mark.slow
def test_a_quasiconvex_model_keeps_its_cone():
    x, y = cp.Variable(nonneg=True), cp.Variable(pos=True)
    problem = cp.Problem(cp.Minimize(x / y), [InCone([x, y, 3], hj.SecondOrder(3)), y <= 4])
    problem.solve(solver=HyperJAX(), qcp=True, low=0.5, high=2.1, eps=1e-3)
    assert problem.value == pytest.approx(5 / 4, abs=2e-3)
    with pytest.warns(RuntimeWarning, match="Solver failed"), pytest.raises(cp.SolverError):
        problem.solve(solver="CLARABEL", qcp=True)


def test_a_support_function_refuses_a_cone():
    x = cp.Variable(3)
    with pytest.raises(cp.SolverError, match="suppfunc.*not supported"):
        support = cp.suppfunc(x, [InCone(x, hj.SecondOrder(3)), x[0] <= 1])
        y = cp.Variable(3)
        cp.Problem(cp.Minimize(support(y)), [y == 1]).solve(solver=HyperJAX())


def test_a_support_function_takes_cvxpys_own_cones():
    X, Y = cp.Variable((2, 2)), cp.Variable((2, 2))
    support = cp.suppfunc(X, [X == X.T, cp.log_det(X) >= 0, cp.norm(X, "fro") <= 10])
    problem = cp.Problem(cp.Minimize(support(Y)), [Y + np.diag([1.0, 4]) == 0])
    assert problem.solve(solver=HyperJAX()) == pytest.approx(-4, abs=1e-4)  # by the means


@pytest.mark.skipif(cp.__version__.startswith("1.9."), reason="CVXPY 1.9 lacks it")
def test_only_a_model_with_a_cone_forgoes_cvxpys_faster_compiler():
    x = cp.Variable(3)
    inside = InCone(x, hj.SecondOrder(3))

    def compiled(objective, *constraints):
        problem = cp.Problem(cp.Minimize(objective), [x[1:] == [3, 4], *constraints])
        assert problem.solve(solver=HyperJAX()) == pytest.approx(5, abs=1e-5)
        return type(problem.get_problem_data(HyperJAX())[0]["param_prob"])

    by_tensors = compiled(x[0], inside)
    assert compiled(x[0] + cp.transforms.indicator([inside])) is by_tensors
    assert compiled(x[0], cp.norm(x[1:]) <= x[0]) is not by_tensors


def test_a_model_that_is_not_dpp_follows_its_parameter():
    x, a = cp.Variable(2), cp.Parameter(pos=True)
    for rule in (InCone(x, hj.SecondOrder(2)), cp.abs(x[1]) <= x[0]):
        problem = cp.Problem(cp.Minimize(a * a * cp.square(x[0])), [rule, x[1] == cp.sqrt(a)])
        for a.value in (2.0, 3.0):
            value = problem.solve(solver=HyperJAX(), ignore_dpp=True)
            assert value == pytest.approx(a.value**3, rel=1e-5)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("way", ["solver", "layer"])
def test_a_part_of_a_matrix_that_nothing_sees_comes_back_as_zero(way, is_complex):
    """X ⪰ 0 speaks only of the Hermitian part."""
    parts = np.random.default_rng(6).standard_normal((2, 5, 5))
    C = parts[0] + 1j * parts[1] if is_complex else parts[0]
    C, X, size = C + C.conj().T, cp.Variable((5, 5), complex=is_complex), cp.Parameter(value=1.0)
    cost, trace = (cp.real(v) if is_complex else v for v in (cp.trace(C @ X), cp.trace(X)))
    problem = cp.Problem(cp.Minimize(cost), [X >> 0, trace == size])
    if way == "solver":
        problem.solve(solver=HyperJAX())
    found = X.value if way == "solver" else Layer(problem, [size], [X])(1.0)[0]
    v = np.linalg.eigh(C)[1][:, 0]
    np.testing.assert_allclose(found, np.outer(v, v.conj()), atol=1e-4)


def test_a_skew_part_that_a_constraint_sees_is_kept():
    X = cp.Variable((2, 2))
    cp.Problem(cp.Minimize(cp.trace(X)), [X >> 0, 1e-12 * X[0, 1] == 1e-12]).solve(HyperJAX())
    np.testing.assert_allclose(X.value, [[0, 1], [-1, 0]], atol=1e-4)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_no_dual_outlives_its_solve():
    x, c = cp.Variable(2), cp.Parameter(2, value=[1.0, 2])
    constraints = [cp.sum(x) == 1, x >= 0, cp.SOC(cp.Constant(3), x)]
    problem = cp.Problem(cp.Minimize(c @ x), constraints)
    problem.solve(solver=HyperJAX())
    c.value = [50.0, 70]
    problem.solve(solver=HyperJAX(), max_gradients=1, warm_start=False)
    assert problem.status == cp.USER_LIMIT
    assert all(dual.value is None for each in constraints for dual in each.dual_variables)


@pytest.mark.parametrize("copied", [InCone.copy, InCone.tree_copy, copy.copy])
def test_a_copy_of_a_cone_constraint_is_one(copied):
    x = cp.Variable(3)
    inside = copied(InCone(x, hj.ElementarySymmetric(3, 2)))
    problem = cp.Problem(cp.Minimize(x[0]), [inside, cp.sum(x) == 1])
    assert problem.solve(solver=HyperJAX()) == pytest.approx(-1 / 3, abs=1e-5)
    assert inside.violation() < 1e-6 and inside.dual_value.shape == (3,)
    with pytest.raises(cp.SolverError, match="only hyperjax"):
        problem.solve(solver="CLARABEL")


def test_a_cone_inside_a_partial_optimum():
    x, t = cp.Variable(3), cp.Variable()
    inner = cp.Problem(cp.Minimize(x[0]), [InCone(x, hj.ElementarySymmetric(3, 2)), cp.sum(x) == t])
    outer = cp.Problem(cp.Minimize(partial_optimize(inner, [x], solver=HyperJAX())), [t == 1])
    assert outer.solve(solver=HyperJAX()) == pytest.approx(-1 / 3, abs=1e-5)
    with pytest.raises(cp.SolverError):
        outer.solve(solver="CLARABEL")


@pytest.mark.parametrize(("side", "status"), [(0, cp.OPTIMAL), (1, cp.INFEASIBLE)])
def test_a_model_whose_variables_are_all_empty(side, status):
    nothing = cp.Variable(3)[:0]
    problem = cp.Problem(cp.Minimize(1), [nothing >= 0, cp.sum(nothing) >= side])
    problem.solve(solver=HyperJAX())
    assert problem.status == status and problem.value == (np.inf if side else 1)


@pytest.mark.parametrize("solver", ["HYPERJAX", HyperJAX()], ids=["name", "instance"])
def test_a_frozen_parameter_keeps_only_its_own_model_from_the_cache(solver):
    x, c = cp.Variable(2), cp.Parameter(2, value=[1.0, 2])
    P = cp.Parameter((2, 2), PSD=True, value=np.eye(2))
    frozen = cp.Problem(cp.Minimize(cp.quad_form(x, P) + c @ x))
    other = cp.Problem(cp.Minimize(c @ x), [x >= 0])
    for size in (1, 2):
        P.value = size * np.eye(2)
        value = frozen.solve(solver=solver, use_quad_obj=False)
        assert value == pytest.approx(-1.25 / size, abs=1e-5)
        other.solve(solver=solver)
        assert other._cache.param_prog is not None


def test_the_solver_holds_options_and_a_call_overrides_them(monkeypatch):
    x, y = cp.Variable(nonneg=True), cp.Variable(pos=True)
    problem = cp.Problem(cp.Minimize(x), [x + y >= 3, y <= 2])
    for margin in (0.25, 0.5):
        assert problem.solve(HyperJAX(margin=margin)) == pytest.approx(1 + 2 * margin, abs=1e-5)
    assert problem.solve(HyperJAX(margin=0.5), margin=0) == pytest.approx(1, abs=1e-5)
    with pytest.raises(TypeError, match="no option 'eps'"):
        HyperJAX(eps=1e-3)
    with pytest.raises(ValueError, match="tol must be"):
        HyperJAX(tol=2)

    seen = set()
    monkeypatch.setattr(
        "hyperjax._cvxpy.solver.run", lambda *given: seen.add(given[2].tol) or run(*given)
    )
    ratio = cp.Problem(cp.Minimize(x / y), problem.constraints)
    ratio.solve(HyperJAX(tol=1e-7), qcp=True, low=0.1, high=1.1, eps=1e-2)
    assert ratio.value == pytest.approx(0.5, abs=2e-2) and seen == {1e-7}
