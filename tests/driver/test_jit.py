import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from fresh import compilations
from oracles import MIXED, assert_certified, planted

import hyperjax as hj
from benchmarks.control import closed_loop


@pytest.mark.slow
@pytest.mark.parametrize("e", [None, np.full(3, 1 / 3)])
def test_a_problem_built_inside_the_trace(e, x64):
    A, cone = np.ones((1, 3)), hj.Nonnegative(3)
    solve = jax.jit(lambda c, b: hj.solve(hj.Problem(c, cone, A=A, b=b), e))
    with compilations() as first:
        solution = solve(np.array([3.0, 1, 2]), np.ones(1))
    with compilations() as second:
        other = solve(np.array([0.5, 1, 2]), np.ones(1))
    assert first and not second
    assert solution.status == other.status == hj.Status.OPTIMAL
    np.testing.assert_allclose([solution.objective, other.objective], [1, 0.5], atol=2e-6)


@pytest.mark.slow
def test_a_problem_as_an_argument_gives_the_plain_answer(x64, method):
    problem = planted(0).problem
    traced, plain = (
        jax.jit(lambda p: hj.solve(p, method=method))(problem),
        hj.solve(problem, method=method),
    )
    assert traced.method == plain.method == method
    assert traced.stats.rounds == plain.stats.rounds and "OPTIMAL" in repr(traced)
    np.testing.assert_allclose(traced.x, plain.x, atol=1e-8)
    kept = len(plain.history.bound)
    np.testing.assert_allclose(traced.history.objective[:kept], plain.history.objective, 1e-6)


def test_new_numbers_never_compile_a_plain_call_again():
    hj.solve(planted(0).problem)
    with compilations() as seen:
        for seed, tol in enumerate((1e-3, 1e-8)):
            cone = hj.Product(*MIXED.cones)
            hj.solve(planted(seed + 1, cone).problem, tol=tol, max_gradients=500 + seed)
    assert not seen


def ice_cream(width):
    return hj.Hyperbolic(lambda x: x[0] ** 2 - jnp.sum((x[1:] / width) ** 2), [1.0, 0, 0])


def test_a_polynomial_with_new_parameters_compiles_nothing():
    hj.project(ice_cream(np.ones(2)), [0.0, 3, 4])
    with compilations() as seen:
        solution = hj.project(ice_cream(np.full(2, 2.0)), [0.0, 3, 4])
    assert not seen and solution.objective == pytest.approx(5**0.5, abs=1e-6)


@pytest.mark.slow
def test_a_polynomial_with_traced_parameters(x64):
    distance = jax.jit(lambda width, point: hj.project(ice_cream(width), point).objective)
    for width in (0.5, 3.0):
        assert distance(width, np.array([0.0, 3, 4])) == pytest.approx(
            5 / np.hypot(1, width), abs=1e-6
        )


@pytest.mark.slow
def test_the_sparse_projector_batches_and_copies_nothing_on_a_cpu(x64):
    """The copies of `pure_callback` can deadlock there."""

    def least(c):
        problem = hj.Problem(c, hj.Nonnegative(3), A=np.ones((1, 3)), b=[1.0])
        return hj.solve(problem, projector="sparse").objective

    costs = np.array([[3.0, 1, 2], [-1, 4, 0]])
    lowered = jax.jit(jax.vmap(jax.value_and_grad(least))).lower(costs)
    assert set(re.findall(r"@(\w+_callback)", lowered.as_text())) == {
        "xla_buffer_python_cpu_callback"
    }
    values, gradients = lowered.compile()(costs)
    np.testing.assert_allclose(values, [1, -1], atol=1e-5)
    np.testing.assert_allclose(gradients, [[0, 1, 0], [1, 0, 0]], atol=1e-5)


def test_the_callback_of_other_devices_solves_the_same_system(x64, monkeypatch):
    def as_on_a_gpu(*arrays, default, **others):
        return others.get("cuda", default)(*arrays)

    monkeypatch.setattr(jax.lax, "platform_dependent", as_on_a_gpu)
    problem = hj.Problem([2.0, 7, 1, 8, 3], hj.Nonnegative(5), A=np.ones((1, 5)), b=[2.0])
    solution = jax.jit(lambda problem: hj.solve(problem, projector="sparse"))(problem)
    assert solution.objective == pytest.approx(2, abs=1e-5)


def test_the_sparse_projector_does_without_the_experimental_callback(x64, monkeypatch):
    monkeypatch.setitem(sys.modules, "jax.experimental.buffer_callback", None)
    problem = hj.Problem([2.0, 7, 1, 8], hj.Nonnegative(4), A=np.ones((1, 4)), b=[2.0])
    solution = jax.jit(lambda problem: hj.solve(problem, projector="sparse"))(problem)
    assert solution.objective == pytest.approx(2, abs=1e-5)


@pytest.fixture
def one_cpu(x64, monkeypatch):
    """This process has four devices."""
    if jax.default_backend() != "cpu":
        pytest.skip("it is about a CPU")
    monkeypatch.setattr(jax, "device_count", lambda: 1)


def test_a_mid_size_sparse_solve_exports_and_calls_the_host_only_if_asked(one_cpu):
    (problem,) = closed_loop(8, 3, 30, steps=1).problems
    jax.export.export(jax.jit(lambda problem: hj.solve(problem).x))(problem)
    trace = jax.make_jaxpr(lambda problem: hj.solve(problem, projector="sparse").x)(problem)
    assert "callback" in str(trace)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "optimum"), [("bore3d", 1373.0803942), ("sctap1", 1412.25), ("scrs8", 904.29695380)]
)
def test_degenerate_lps_are_solved_on_the_device(one_cpu, data, name, optimum):
    solution = jax.jit(hj.solve)(hj.read(data / "netlib" / f"{name}.mps"))
    assert solution.status == hj.Status.OPTIMAL
    assert solution.objective == pytest.approx(optimum, rel=2e-6)


@pytest.mark.slow
def test_binding_third_differences_are_solved_on_the_device(one_cpu):
    """Their GᵀHG has no digits left. The sparse projector never forms it."""
    n = 400
    G = -scipy.sparse.csr_array(np.diff(np.eye(n), 3, axis=0))
    signal = np.sin(np.linspace(0, 9, n))
    problem = hj.Problem(-signal, hj.Nonnegative(n - 3), G=G, P=scipy.sparse.eye_array(n))
    solution = jax.jit(hj.solve)(problem)
    assert_certified(problem, jax.tree.map(np.asarray, solution))


@pytest.mark.slow
def test_a_closed_loop_in_a_scan_has_a_peers_values_and_their_slope(one_cpu):
    case = closed_loop(8, 3, 30, steps=3)
    loop, first = case.loop, case.problems[0]

    def step(state, noise):
        b = loop.feed @ state
        problem = hj.Problem(first.c, first.cone, first.A, b, first.G, first.h, P=first.P)
        solution = hj.solve(problem, tol=1e-9, projector="sparse")
        return solution.x[:8] + noise, solution.objective

    def costs(start):
        each = jax.lax.scan(step, start, loop.noise)[1]
        return each.sum(), each

    both, move = jax.jit(jax.value_and_grad(costs, has_aux=True)), np.full(8, 1e-4)
    (_, each), gradient = both(loop.start)
    np.testing.assert_allclose(each, case.optimum, rtol=1e-6)
    change = both(loop.start + move)[0][0] - both(loop.start - move)[0][0]
    np.testing.assert_allclose(2 * gradient @ move, change, rtol=1e-3)
