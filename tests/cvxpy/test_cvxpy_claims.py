"""What CVXPY is told is true, where CVXPY's own habits would make it false."""

import dataclasses
import signal

import cvxpy as cp
import numpy as np
import pytest
import scipy.special

import hyperjax as hj
from hyperjax._cvxpy import solver
from hyperjax.cvxpy import HyperJAX, Layer, log_polynomial, root


@pytest.fixture
def altered(monkeypatch):
    """Passes each solution through a function, before CVXPY hears of it."""
    run = solver.run
    return lambda change: monkeypatch.setattr(solver, "run", lambda *given: change(run(*given)))


def margins(w):
    return cp.multiply([1.0, 1, -1, -1], np.array([[1.0, 2], [2, -1], [-1, -1], [-2, 1]]) @ w)


def test_a_hinge_loss():
    w, weight = cp.Variable(2), cp.Parameter(nonneg=True, value=1.0)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(w) + weight * cp.sum(cp.pos(1 - margins(w)))))
    assert problem.solve(solver=HyperJAX()) == pytest.approx(5 / 9, abs=1e-6)
    np.testing.assert_allclose(Layer(problem, [weight], [w])(1.0)[0], [2 / 3, 1 / 3], atol=1e-4)


@pytest.mark.parametrize("atom", [cp.abs, cp.pos, cp.max, cp.norm_inf, cp.norm, cp.exp, cp.huber])
def test_the_only_bounds_are_the_users(atom):
    w = cp.Variable(2, bounds=[-3, 7])
    problem = cp.Problem(cp.Minimize(cp.sum(atom(1 - margins(w)))))
    data = problem.get_problem_data(HyperJAX())[0]
    assert {*data["lower_bounds"]} <= {-np.inf, -3, 0} and {*data["upper_bounds"]} == {7, np.inf}


def test_other_solvers_keep_their_derived_bounds():
    problem = cp.Problem(cp.Minimize(cp.abs(cp.Variable(bounds=[-3, 2]))))
    assert {*problem.get_problem_data("HIGHS")[0]["upper_bounds"]} == {2, 3}


C = np.eye(2) + 0.3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["HYPERJAX", HyperJAX()], ids=["name", "object"])
@pytest.mark.parametrize("log", [cp.log_det, lambda X: log_polynomial(X, hj.PSD(2))])
def test_perspective_of_a_log_determinant(log, name):
    """X = s·C⁻¹."""
    X, s = cp.Variable((2, 2), symmetric=True), cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.perspective(-log(X), s) + cp.trace(C @ X)), [s == 2])
    assert problem.solve(solver=name) == pytest.approx(4 + 2 * np.log(1.6), abs=1e-5)
    np.testing.assert_allclose(X.value, 2 * np.linalg.inv(C), atol=1e-3)


@pytest.mark.slow
def test_perspective_of_a_root():
    x, s = cp.Variable(2), cp.Variable(nonneg=True)
    mean = cp.perspective(root(x + np.array([1.0, 0]), hj.Nonnegative(2)), s)
    problem = cp.Problem(cp.Maximize(mean), [s == 3, cp.sum(x) == 5])
    assert problem.solve(solver=HyperJAX()) == pytest.approx(4, abs=1e-5)
    with pytest.raises(cp.SolverError, match="only hyperjax can solve a perspective of root"):
        problem.solve(solver="CLARABEL")


@pytest.mark.slow
@pytest.mark.parametrize(("power", "approx"), [(2, True), (2.5, False)])
def test_perspective_of_several_cones(power, approx):
    x, s, floor = cp.Variable(2), cp.Variable(nonneg=True), np.array([1.0, 3])
    total = cp.perspective(cp.sum(cp.power(x, power, approx=approx)), s)
    problem = cp.Problem(cp.Minimize(total + s), [x >= floor])
    best = ((power - 1) * np.sum(floor**power)) ** (1 / power)
    assert problem.solve(solver=HyperJAX()) == pytest.approx(best * power / (power - 1), abs=1e-5)


def ratio():
    x, y = cp.Variable(nonneg=True), cp.Variable(pos=True)
    return cp.Problem(cp.Minimize(x / y), [x >= 2, y <= 4])


def with_status(solution, status):
    return dataclasses.replace(solution, _code=np.int32(status))


def test_ctrl_c_stops_a_bisection(altered):
    seen = []

    def press(solution):
        seen.append(signal.getsignal(signal.SIGINT))
        signal.raise_signal(signal.SIGINT)

    altered(press)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        ratio().solve(solver=HyperJAX(), qcp=True)
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert len(seen) == 1 and seen[0] is not signal.default_int_handler  # so it is not deferred


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_an_interrupted_solve_is_a_limit_but_in_a_bisection(altered):
    altered(lambda solution: with_status(solution, hj.Status.INTERRUPTED))
    with pytest.raises(KeyboardInterrupt):
        ratio().solve(solver=HyperJAX(), qcp=True)
    plain = cp.Problem(cp.Minimize(0), ratio().constraints)
    plain.solve(solver=HyperJAX())
    assert plain.status == cp.USER_LIMIT


def test_a_bisection_takes_no_limit_for_feasible(altered):
    altered(lambda solution: with_status(solution, hj.Status.ITERATION_LIMIT))
    with pytest.warns(RuntimeWarning, match="Solver failed"), pytest.raises(cp.SolverError):
        ratio().solve(solver=HyperJAX(), qcp=True, low=0, high=1, max_iters=3)


@pytest.fixture
def answered(monkeypatch):
    """Has the solver answer OPTIMAL at a point: `value` for one variable, and 0 for the rest."""
    template = hj.solve(hj.Problem([1.0, 2.0], hj.Nonnegative(2), [[1.0, 1.0]], [1.0]))

    def solve(model, variable, value):
        program = model.get_problem_data(HyperJAX())[0]["param_prob"]
        x, start = np.zeros(program.x.size), program.var_id_to_col[variable.id]
        x[start : start + variable.size] = value

        def run(problem, *options):
            s, y = problem.h - problem.G @ x, 0 * problem.b
            return dataclasses.replace(template, x=x, s=s, y=y, z=0 * s, objective=np.float64(7))

        monkeypatch.setattr(solver, "run", run)
        return model.solve(solver=HyperJAX())

    return solve


@pytest.mark.parametrize(
    ("atom", "at_the_edge"),
    [
        (lambda u: -cp.entr(u), 0),
        (lambda u: cp.kl_div(u, 1), 1),
        (lambda u: cp.rel_entr(u, u), 0),
        (lambda u: -1e-9 * cp.log(u), 0),
        (lambda u: -cp.sqrt(u), 0),
        (lambda u: cp.power(u, 1.5), 0),
        (lambda u: cp.power(u, 1.5, approx=False), 0),
        (lambda u: -cp.geo_mean(u), 0),
        (lambda u: -cp.geo_mean(cp.hstack([u, 1]), approx=False), 0),
    ],
)
def test_a_point_just_outside_an_atoms_domain_is_brought_in(answered, atom, at_the_edge):
    x, edge = cp.Variable(2), np.array([1.0, 2.0])
    argument = np.array([[2.0, 1], [1, -3]]) @ (x - edge)
    problem = cp.Problem(cp.Minimize(cp.sum(atom(argument))), [cp.sum(x) == 3])
    assert answered(problem, x, edge - 1e-10) == pytest.approx(2 * at_the_edge, abs=1e-4)
    assert (argument.value >= 0).all() and np.abs(x.value - edge).max() < 1e-9


def test_where_no_small_move_helps_the_value_is_the_solvers(answered):
    x = cp.Variable()
    assert answered(cp.Problem(cp.Minimize(cp.rel_entr(x, 0))), x, 1e-10) == 7
    steep = cp.Problem(cp.Maximize(cp.entr(x)), [1e10 * x == -1])
    assert answered(steep, x, -1e-10) == -7 and x.value == -1e-10


@pytest.mark.slow
def test_the_entropy_of_a_bell():
    """A sampled Gaussian has the most entropy for its moments, and tails of 1e-9."""
    grid, p = np.linspace(-1, 1, 120), cp.Variable(120)
    bell, M = scipy.special.softmax(-14 * (grid - 0.2) ** 2), np.vander(grid, 4).T
    problem = cp.Problem(cp.Maximize(cp.sum(cp.entr(p))), [M @ p == M @ bell])
    problem.solve(solver=HyperJAX())
    assert problem.objective.value == pytest.approx(scipy.special.entr(bell).sum(), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "gain",
    [cp.log, lambda x: 1e-6 * cp.log(x), lambda x: cp.log(x) + 1e6, lambda x: cp.log(cp.log(x))],
)
def test_no_optimum_is_claimed_where_the_supremum_is_infinite(gain):
    with pytest.raises(cp.SolverError, match="failed"):
        cp.Problem(cp.Maximize(gain(cp.Variable()))).solve(solver=HyperJAX())


def test_a_stall_near_an_optimum_is_inaccurate(altered):
    altered(lambda solution: with_status(solution, hj.Status.STALLED))
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [1e-6 * x[0] >= 1, x[1] >= 0])
    with pytest.warns(UserWarning, match="inaccurate"):
        assert problem.solve(solver=HyperJAX()) == pytest.approx(1e6)
    assert problem.status == cp.OPTIMAL_INACCURATE
