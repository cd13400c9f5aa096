"""`Layer` against closed forms, and against differences of CVXPY's own solves with Clarabel."""

import re

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cvxpy.error import DCPError, DPPError

import hyperjax as hj
from hyperjax._cvxpy.model import CompiledModel
from hyperjax._linalg.sparse import Sparse
from hyperjax._projectors.choice import plan_hessian
from hyperjax.cvxpy import InCone, Layer

RNG = np.random.default_rng(0)
POINTS = np.array([[2.0, -1, 0.5], [0.3, 0.6, 3], [-2, 0.2, 0.7], [1.5, 0.1, -0.4]])


@pytest.fixture(scope="module")
def clip():
    """The nearest point of [0, top]³, as in `np.clip`. It is infeasible for a negative top."""
    point, top = cp.Parameter(3, name="point"), cp.Parameter(name="top")
    weight, x = cp.Parameter(nonneg=True, name="weight"), cp.Variable(3, nonneg=True)
    problem = cp.Problem(cp.Maximize(top + 2 * point @ x - weight * cp.sum_squares(x)), [x <= top])
    return Layer(problem, [point, top, weight], [x])


def by_clarabel(problem, parameters, variables, values):
    for parameter, value in zip(parameters, values, strict=True):
        parameter.value = value
    problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return [cp.vec(variable, "C").value.reshape(variable.shape) for variable in variables]


def assert_like_clarabel(problem, parameters, variables, values, directions):
    layer = Layer(problem, parameters, variables, tol=1e-8)
    found, slopes = jax.jit(lambda v, d: jax.jvp(layer, v, d))(tuple(values), tuple(directions))
    below, here, above = (
        by_clarabel(
            problem,
            parameters,
            variables,
            [v + t * d for v, d in zip(values, directions, strict=True)],
        )
        for t in (-1e-3, 0, 1e-3)
    )
    for k in range(len(variables)):
        np.testing.assert_allclose(found[k], here[k], atol=2e-4)
        np.testing.assert_allclose(slopes[k], (above[k] - below[k]) / 2e-3, atol=5e-3)


def test_a_plain_call_is_float64_and_has_the_models_objective(clip):
    (x,), solution = clip.solve(POINTS[0], 1, 1)
    assert isinstance(x, np.ndarray) and x.dtype == np.float64
    np.testing.assert_allclose(x, [1, 0, 0.5], atol=1e-6)
    assert solution.status == hj.Status.OPTIMAL and solution.objective == pytest.approx(4.25)


@pytest.mark.slow
def test_a_plain_batch_is_float64_and_compiles_once(clip, caplog):
    tops = np.array([1, 2, 0.5, 1])
    (x,) = clip(POINTS, tops, 1)
    assert isinstance(x, np.ndarray) and x.dtype == np.float64
    np.testing.assert_allclose(x, np.clip(POINTS, 0, tops[:, None]), atol=1e-5)
    with jax.log_compiles():
        clip(POINTS + 1, tops, 2.0)
    assert "Compiling" not in caplog.text


def test_a_plain_failure_raises_unless_the_solution_is_asked_for(clip):
    with pytest.raises(cp.SolverError, match="model was not solved.*INFEASIBLE"):
        clip(POINTS[0], -1, 1)
    tops = np.array([1, 2, -1, 1])
    with pytest.raises(cp.SolverError, match="element 2 of the batch.*INFEASIBLE"):
        clip(POINTS, tops, 1)
    (x,), solution = clip.solve(POINTS, tops, 1)
    assert list(solution.status) == [0, 0, hj.Status.INFEASIBLE, 0]
    assert list(np.isnan(x).all(axis=1)) == list(np.isnan(x).any(axis=1)) == list(tops < 0)


@pytest.mark.slow
def test_a_traced_failure_spoils_only_its_own_element(clip, x64):
    """The elements are sound, infeasible, given NaN, and given a weight of the wrong sign."""

    def loss(point, tops, weights):
        (x,) = jax.vmap(clip, (None, 0, 0))(point, tops, weights)
        return jnp.sum(x**2), x

    data = POINTS[0], np.array([1, -1, np.nan, 1]), np.array([1.0, 1, 1, -1])
    (shared, of_tops), x = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(*data)
    assert np.isfinite(x[0]).all() and np.isnan(x[1:]).all()
    np.testing.assert_allclose(shared, [0, 0, 1], atol=1e-4)
    np.testing.assert_allclose(of_tops, [2, 0, 0, 0], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("transform", [jax.jacfwd, jax.jacrev])
def test_a_bare_jacobian(clip, x64, transform):
    jacobian = transform(lambda point: clip(point, 1.0, 1.0)[0])(jnp.array(POINTS[1]))
    np.testing.assert_allclose(jacobian, np.diag([1, 1, 0]), atol=1e-4)


@pytest.mark.slow
def test_a_float32_trace(clip):
    (x,) = jax.jit(clip)(POINTS, 1.0, 1.0)
    assert x.dtype == np.float32
    np.testing.assert_allclose(x, np.clip(POINTS, 0, 1), atol=3e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("cpu_only")
def test_a_batch_is_sharded(clip, x64):
    mesh, split = jax.sharding.Mesh(jax.devices(), ("batch",)), jax.P("batch")
    mapped = jax.shard_map(
        lambda p: clip(p, 1.0, 1.0)[0], mesh=mesh, in_specs=split, out_specs=split, check_vma=False
    )
    x = jax.jit(mapped)(POINTS)
    assert [shard.data.shape for shard in x.addressable_shards] == [(1, 3)] * 4
    np.testing.assert_allclose(x, np.clip(POINTS, 0, 1), atol=1e-5)


def calls_back(function, *values):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*values).mlir_module()
    return bool(re.search(r"custom_call @\w*(callback|lapack)", text))


@pytest.mark.slow
def test_a_gradient_lowers_for_cuda(clip, x64):
    assert not calls_back(jax.grad(lambda points: clip(points, 1.0, 1.0)[0].sum()), POINTS)


@pytest.mark.slow
def test_a_large_model_stays_sparse_and_on_the_device(x64):
    n = 20_000
    x, signal = cp.Variable(n), cp.Parameter(n)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) - signal @ x), [cp.diff(x) >= 0])
    data = CompiledModel(problem, [signal], [x], allow_P=True).problem([np.ones(n)])
    assert isinstance(data._G, Sparse) and data._G.values.size == 2 * (n - 1)
    assert "callback" in str(jax.make_jaxpr(hj.solve)(data))
    assert not calls_back(Layer(problem, [signal], [x]), np.ones(n))


def test_a_sparse_model_stays_on_the_device_on_one_cpu_too(x64, monkeypatch):
    monkeypatch.setattr(jax, "device_count", lambda: 1)
    x, signal = cp.Variable(900), cp.Parameter(900)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) - signal @ x), [cp.diff(x) >= 0])
    assert "callback" not in str(jax.make_jaxpr(Layer(problem, [signal], [x]))(np.ones(900)))


def test_a_layer_that_only_the_sparse_projector_fits_says_so(x64, monkeypatch):
    def only_sparse(shapes):
        if shapes.name != "auto":
            raise MemoryError
        return plan_hessian(shapes._replace(name="sparse"))

    monkeypatch.setattr("hyperjax._cvxpy.tracing.plan_hessian", only_sparse)
    x, costs = cp.Variable(400), cp.Parameter(400)
    problem = cp.Problem(cp.Minimize(costs @ x), [x >= 0])
    layer = Layer(problem, [costs], [x], method="primal-dual")
    with pytest.raises(MemoryError, match='pass projector="sparse"'):
        jax.make_jaxpr(layer)(np.ones(400))


def test_data_that_no_parameter_touches_is_not_traced(x64):
    X, C = cp.Variable((3, 3), PSD=True), cp.Parameter((3, 3))
    model = CompiledModel(
        cp.Problem(cp.Minimize(cp.trace(C @ X)), [cp.trace(X) == 1]), [C], [X], True
    )

    def cost(value):
        data = model.problem([value])
        assert all(isinstance(v, np.ndarray) for v in (data._A, data.b, data._G.values, data.h))
        return data.c

    np.testing.assert_allclose(jax.jit(cost)(np.ones((3, 3))), [1, 2, 2, 1, 2, 1])


@pytest.mark.slow
def test_the_smallest_eigenvalue_and_its_gradient(x64):
    X, C = cp.Variable((3, 3), PSD=True), cp.Parameter((3, 3), symmetric=True)
    layer = Layer(cp.Problem(cp.Minimize(cp.trace(C @ X)), [cp.trace(X) == 1]), [C], [X])

    def smallest(matrix):
        (X,), solution = layer.solve(matrix)
        return solution.objective, X

    matrix = np.array([[2.0, 1, 0], [1, 3, -1], [0, -1, 1]])
    (value, found), gradient = jax.value_and_grad(smallest, has_aux=True)(matrix)
    values, vectors = np.linalg.eigh(matrix)
    assert value == pytest.approx(values[0], abs=1e-6)
    for each in (found, gradient):
        np.testing.assert_allclose(each, np.outer(vectors[:, 0], vectors[:, 0]), atol=1e-4)


@pytest.mark.slow
def test_parameters_in_every_part_of_the_data(x64):
    x, Y = cp.Variable(3), cp.Variable((2, 3), nonneg=True)
    parameters = P, M, v, F, r = [
        cp.Parameter((3, 3), PSD=True),
        cp.Parameter((2, 3)),
        cp.Parameter(2),
        cp.Parameter((2, 3)),
        cp.Parameter(pos=True),
    ]
    objective = cp.quad_form(x, P) + cp.sum_squares(Y - M) + r * cp.norm1(x)
    problem = cp.Problem(cp.Minimize(objective), [M[0] @ x == v[0], cp.norm(F @ x - v) <= r])
    root = RNG.normal(size=(3, 3))
    values = [root @ root.T + np.eye(3), *(RNG.normal(size=p.shape) for p in (M, v, F)), 0.3]
    directions = [root + root.T, *(RNG.normal(size=p.shape) for p in (M, v, F)), 0.5]
    assert_like_clarabel(problem, parameters, [Y, x], values, directions)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*sparse CVXPY expression")
def test_attributes_that_drop_entries(x64):
    pattern, mask = ([0, 1, 1], [2, 0, 1]), np.array([[0, 0, 1.0], [1, 1, 0]])
    D, S = cp.Variable((2, 2), diag=True), cp.Variable((2, 3), sparsity=pattern)
    N, H = cp.Variable((2, 2), NSD=True), cp.Variable((2, 2), hermitian=True)
    parameters = d, s, w, z = [
        cp.Parameter((2, 2), diag=True),
        cp.Parameter((2, 3), sparsity=pattern),
        cp.Parameter((2, 2), hermitian=True),
        cp.Parameter(complex=True),
    ]
    misfits = [D - d, S - s - 1, N - d - 0.5, cp.real(H - w), cp.imag(H - w) - cp.imag(z)]
    objective = sum(map(cp.sum_squares, misfits)) + cp.imag(H[0, 1]) * cp.real(z)
    hermitian = np.array([[1, 2 + 3j], [2 - 3j, -1]])
    values = [np.diag([1.0, -2]), mask * [1, 2, 3], hermitian, 1 + 2j]
    directions = [np.diag([0.5, 1]), mask * [-1, 1, 2], hermitian.T, 2 - 1j]
    problem = cp.Problem(cp.Minimize(objective))
    assert_like_clarabel(problem, parameters, [D, S, N, H], values, directions)


@pytest.mark.slow
def test_a_hyperbolic_cone(x64):
    """The cone of e_2 in three variables is ‖x‖ ≤ Σx."""
    x, point = cp.Variable(3), cp.Parameter(3)
    objective = cp.Minimize(cp.sum_squares(x - point))
    layer = Layer(cp.Problem(objective, [InCone(x, hj.ElementarySymmetric(3, 2))]), [point], [x])
    (found,), (slope,) = jax.jvp(layer, (POINTS[2],), (POINTS[0],))
    round_cone = cp.Problem(objective, [cp.norm(x) <= cp.sum(x)])
    below, here, above = (
        by_clarabel(round_cone, [point], [x], [POINTS[2] + t * POINTS[0]])[0]
        for t in (-1e-2, 0, 1e-2)
    )
    np.testing.assert_allclose(found, here, atol=1e-3)
    np.testing.assert_allclose(slope, (above - below) / 2e-2, atol=5e-3)


@pytest.mark.parametrize("options", [{}, {"projector": "low-rank"}], ids=str)
def test_a_model_without_constraints(options):
    x, point = cp.Variable(3), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) - point @ x))
    (found,) = Layer(problem, [point], [x], **options)(POINTS[0])
    np.testing.assert_allclose(found, POINTS[0] / 2, atol=1e-3)


def test_a_bound_that_is_a_parameter_may_be_infinite():
    top = cp.Parameter(3)
    x = cp.Variable(3, bounds=[0, top])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) - np.array([4, 6, -2]) @ x))
    (found,) = Layer(problem, [top], [x])([np.inf, 1, np.inf])
    np.testing.assert_allclose(found, [2, 1, 0], atol=1e-5)


def test_bad_models_are_told_why():
    x, other, count = cp.Variable(2, name="x"), cp.Variable(name="o"), cp.Variable(integer=True)
    a, b, P = cp.Parameter(name="a"), cp.Parameter(name="b"), cp.Parameter((2, 2), PSD=True)
    total, s = cp.sum(x), cp.Variable(nonneg=True)
    for objective, constraints, parameters, variables, error, words in [
        (a * b * total, [], [a, b], [x], DPPError, "not DPP: the objective"),
        (total, [a * a * x >= 1], [a], [x], DPPError, "not DPP: the constraint 1"),
        (cp.maximum(cp.quad_form(x, P), 1), [], [P], [x], DPPError, "not DPP: the term Quad"),
        (cp.perspective(total + a, s), [], [a], [x], DPPError, "not DPP"),
        (a * cp.Variable(bounds=[b, 1]), [], [a, b], [x], DPPError, "bound .* as a constraint"),
        (-cp.norm(x), [], [], [x], DCPError, "DCP"),
        (total, [x >= a + b], [a], [x], ValueError, "parameter b is left out"),
        (total, [x >= a], [a, a], [x], ValueError, "parameter a is listed more than once"),
        (total, [x >= a], [a, b], [x], ValueError, "parameter b is not in the model"),
        (total, [x >= a], [a], [other], ValueError, "variable o is not in the model"),
        (total, [x >= a], [a], [x[0]], TypeError, r"x\[0\], which is no cvxpy.Variable"),
        (total, [x >= a], a, [x], TypeError, "parameters must be a list"),
        (total, [x >= a], [a], [], ValueError, "variables is empty"),
        (total, [x >= count], [], [x], cp.SolverError, "is integer"),
    ]:
        with pytest.raises(error, match=words):
            Layer(cp.Problem(cp.Minimize(objective), constraints), parameters, variables)
    with pytest.raises(TypeError, match="Layer has no option 'eps'.*tol"):
        Layer(cp.Problem(cp.Minimize(total)), [], [x], eps=1e-3)
    with pytest.raises(ValueError, match="is declared PSD"):
        Layer(cp.Problem(cp.Minimize(cp.quad_form(x, P))), [P], [x])(-np.eye(2))


@pytest.mark.parametrize(
    ("values", "error", "words"),
    [
        ((POINTS[0], 1), TypeError, "3 parameters, but got 2"),
        ((np.ones(4), 1, 1), ValueError, r"point has shape \(3,\), but its value has shape \(4,\)"),
        ((POINTS, np.ones(2), 1), ValueError, "4 for parameter point, 2 for parameter top"),
        (([1, np.nan, 1], 1, 1), ValueError, r"point\[1\] is nan"),
        ((POINTS[0], 1, -1), ValueError, "weight is -1.0, but must be within the sign"),
        ((POINTS[0], 1j, 1), TypeError, "top is complex"),
    ],
)
def test_bad_values_are_told_why(clip, values, error, words):
    with pytest.raises(error, match=words):
        clip.solve(*values)


@pytest.mark.slow
@pytest.mark.parametrize("gain", [2.0, 1e-4, 0.0])
def test_a_squared_variable_whose_equality_may_lose_it(gain, x64):
    """u is substituted away through x − gains∘u = start. A gain of 0 leaves x = start."""
    x, u, gains, start = cp.Variable(3), cp.Variable(3), cp.Parameter(3), cp.Parameter(3)
    objective = cp.Minimize(cp.sum_squares(u) + cp.sum_squares(x))
    problem = cp.Problem(objective, [x - cp.multiply(gains, u) == start, cp.sum(x) >= -9])
    layer, g = Layer(problem, [gains, start], [x]), np.array([gain, 1, 0.5])
    found, slopes = jax.jvp(lambda p: layer(g, p)[0], (POINTS[0],), (np.ones(3),))
    assert np.array(found) == pytest.approx(POINTS[0] / (1 + g**2), abs=1e-5)
    assert np.array(slopes) == pytest.approx(1 / (1 + g**2), abs=1e-4)


@pytest.mark.slow
def test_an_exact_fit_to_large_numbers_loses_no_digit(x64):
    x, M, v = cp.Variable(3), cp.Parameter((8, 3)), cp.Parameter(8)
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(M @ x - v)), [x >= 0]), [M, v], [x])
    matrices, truth = np.random.default_rng(1).standard_normal((4, 8, 3)), 1e6 * (3 + POINTS)
    (found,) = layer(matrices, np.einsum("kij,kj->ki", matrices, truth))
    assert found == pytest.approx(truth, abs=1e-2)


@pytest.mark.parametrize("how", ["plain", pytest.param("jit", marks=pytest.mark.slow)])
def test_a_large_square_keeps_its_digits(how, x64):
    y, floor = cp.Variable(), cp.Parameter()
    layer = Layer(cp.Problem(cp.Minimize(y**4), [y >= floor]), [floor], [y])
    (found,), solution = (jax.jit(layer.solve) if how == "jit" else layer.solve)(1000.0)
    np.testing.assert_allclose([found, solution.objective], [1e3, 1e12], rtol=1e-6)


def test_the_slack_and_duals_of_a_square_are_those_of_its_second_order_cone():
    t, u, price = cp.Variable(), cp.Variable(), cp.Parameter()
    square = cp.SOC(t + 1, cp.hstack([t - 1, 2 * u]))
    solution = Layer(cp.Problem(cp.Minimize(t - price * u), [square]), [price], [u]).solve(4.0)[1]
    np.testing.assert_allclose([solution.s, solution.z], [[5, 3, 4], [2.5, -1.5, -2]], atol=1e-3)
