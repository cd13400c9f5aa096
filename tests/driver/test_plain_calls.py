"""A plain call compiles nothing but the oracles of a polynomial, and those once."""

import contextlib
import os

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse
from fresh import compilations, printed
from kinds import KINDS, METHODS, C, beside_a_round_cone, infeasible, unbounded
from oracles import depth

import hyperjax as hj
from hyperjax._driver import eager
from hyperjax._methods.first_order import steps as first_order
from hyperjax.cvxpy import HyperJAX

S = hj.Status


@contextlib.contextmanager
def nothing_compiled():
    with compilations() as seen:
        yield
    assert not seen


@pytest.fixture(autouse=True, scope="module")
def _nothing_compiled_before():
    from hyperjax._platform import kernels

    jax.clear_caches()
    kernels._program.cache_clear()


def test_the_count_sees_a_compilation():
    with compilations() as seen:
        jax.jit(lambda x: 3 * x)(np.ones(3))
    assert len(seen) == 1


@pytest.mark.parametrize(("name", "method"), METHODS)
def test_an_optimum_and_its_verification(name, method):
    problem, optimum = KINDS[name]
    with nothing_compiled():
        solution = hj.solve(problem, method=method)
        assert hj.verify(problem, solution)
    assert solution.status == S.OPTIMAL and solution.method == method
    assert solution.objective == pytest.approx(optimum, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize(("name", "method"), METHODS)
@pytest.mark.parametrize(("make", "status"), [(infeasible, S.INFEASIBLE), (unbounded, S.UNBOUNDED)])
def test_a_ray_and_its_verification(name, method, make, status):
    with nothing_compiled():
        solution = hj.solve(problem := make(KINDS[name][0].cone), method=method)
        assert solution.status == status and hj.verify(problem, solution)


@pytest.mark.parametrize("name", KINDS)
def test_a_projection(name):
    """By Moreau, the move is orthogonal to the nearest point."""
    cone = KINDS[name][0].cone
    point = 3 * np.cos(2 * np.arange(cone.dim) + 2)
    with nothing_compiled():
        solution = hj.project(cone, point, tol=1e-8)
    assert solution.status == S.OPTIMAL and solution.violation == 0
    assert solution.x @ (solution.x - point) == pytest.approx(0, abs=1e-3)
    assert solution.objective == pytest.approx(np.linalg.norm(solution.x - point))


def test_the_first_order_path(monkeypatch):
    stages, enter = [], eager.enter
    monkeypatch.setattr(eager, "enter", lambda *given: stages.append(given[-1]) or enter(*given))
    with nothing_compiled():
        cone, point, distance = beside_a_round_cone(30)
        solution = hj.project(cone, point)
    assert stages == [first_order.STAGE] and solution.status == S.OPTIMAL
    assert solution.objective == pytest.approx(distance, abs=1e-5)


def test_cvxpys_log_det():
    X = cp.Variable((3, 3), symmetric=True)
    model = cp.Problem(cp.Maximize(cp.log_det(X) - cp.trace(C @ X)))
    with nothing_compiled():
        model.solve(solver=HyperJAX())
    np.testing.assert_allclose(X.value, np.linalg.inv(C), atol=1e-3)


@pytest.mark.slow
def test_a_new_shape_over_a_polynomial_already_used():
    """x₀x₁x₂ has the orthant for its cone."""
    cone, c = hj.Hyperbolic(lambda x: x[0] * x[1] * x[2], np.ones(3)), np.array([3.0, 1, 2])
    assert hj.solve(hj.Problem(c, cone, np.ones((1, 3)), [1.0])).status == S.OPTIMAL
    wider = hj.Product(cone, hj.SecondOrder(2))
    A = [[1.0, 1, 1, 0, 0], [1, 0, 0, 0, -1], [0, 0, 0, 0, 1]]
    with nothing_compiled():
        solution = hj.solve(hj.Problem([*c, 1, 0], wider, A, [3.0, 0, 1]))
        other = hj.solve(hj.Problem([1.0, 1], cone, G=-np.eye(3, 2), h=[-1.0, -2, 1]))
    assert solution.status == other.status == S.OPTIMAL and depth(hj.Nonnegative(5), solution.x) > 0
    np.testing.assert_allclose([solution.objective, other.objective], [6, 3], atol=1e-4)


LP = """
import os, signal, jax, hyperjax as hj
def least(*c):
    problem = hj.Problem(c, hj.Nonnegative(2), [[1.0, 1.0]], [1.0])
    return round(float(hj.solve(problem).objective), 4)
print(least(1.0, 2.0), flush=True)
"""


@pytest.mark.usefixtures("cpu_only")
def test_an_lp_starts_no_backend():
    """The number of devices cannot be set once one has started."""
    script = LP + "jax.config.update('jax_num_cpu_devices', 3); print(len(jax.devices('cpu')))"
    assert printed(script) == ["1.0", "3"]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_an_lp_is_solved_in_a_forked_child():
    script = """
if not os.fork():
    signal.alarm(60)
    print(least(4.0, 3.0), flush=True)
    os._exit(0)
print(os.wait()[1])
"""
    assert printed(LP + script) == ["1.0", "3.0", "0"]


SWITCHES = {
    "debug_nans": lambda: jax.debug_nans(True),
    "disable_jit": jax.disable_jit,
    "rank_promotion": lambda: jax.numpy_rank_promotion("raise"),
    "dtype_promotion": lambda: jax.numpy_dtype_promotion("strict"),
}


@pytest.mark.parametrize("switch", SWITCHES)
@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_debugging_switch_does_no_harm(switch, compiled):
    with SWITCHES[switch]():
        cases = [(*KINDS[name], method) for name, method in METHODS]
        if compiled:
            cone = hj.Hyperbolic(lambda x: x[0] * x[1] * x[2], np.ones(3))
            general = hj.Problem([3.0, 1, 2], cone, np.ones((1, 3)), [1.0])
            cases = [(general, 1, "auto"), (*KINDS["orthant"], "recentered")]
        for problem, optimum, method in cases:
            solution = hj.solve(problem, method=method)
            assert solution.status == S.OPTIMAL and hj.verify(problem, solution)
            assert solution.objective == pytest.approx(optimum, rel=1e-5, abs=1e-5)


def test_a_long_sparse_column_is_not_taken_entry_by_entry(monkeypatch):
    """As the identity in the least t with t·I − M ⪰ 0. It would cost a turn of a loop for each."""
    monkeypatch.setattr("hyperjax._projectors.gram.repeat", None)
    monkeypatch.setattr("hyperjax._projectors.gram.minor_gram", None)
    M = np.random.default_rng(0).standard_normal((60, 60))
    G = scipy.sparse.csr_array(np.r_[1, -hj.svec(np.eye(60))][:, None])
    cone, h = hj.Product(hj.Nonnegative(1), hj.PSD(60)), np.r_[100, -hj.svec(M + M.T)]
    solution = hj.solve(hj.Problem([1.0], cone, G=G, h=h))
    assert solution.objective == pytest.approx(np.linalg.eigvalsh(M + M.T)[-1], rel=1e-5)
