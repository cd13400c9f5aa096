"""CVXPY models with structure: log det, complex matrices, sparse LMIs, meshes. All minimise."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

import hyperjax as hj
from benchmarks.case import Case
from benchmarks.stated import conic_form

Statement = tuple[Any, list[Any]]


def _latent(cp: Any, random: np.random.Generator, size: int) -> Statement:
    """Chandrasekaran, Parrilo and Willsky's graph with hidden variables: sparse less low rank."""
    edges = np.triu(random.random((size, size)) < 2 / size, 1) * random.uniform(-1, 1, (size, size))
    hidden, edges = random.standard_normal((size, 3)) / size**0.5, edges + edges.T
    precision = edges - hidden @ hidden.T
    precision += (0.3 - np.linalg.eigvalsh(precision)[0]) * np.eye(size)
    samples = random.multivariate_normal(np.zeros(size), np.linalg.inv(precision), 5 * size)
    places, both = np.triu_indices(size), cp.Variable(size * (size + 1))
    S, L = (_on_pattern(cp, places[0], places[1], size, own) for own in (both[::2], both[1::2]))
    fit = cp.sum(cp.multiply(np.cov(samples.T), S - L)) - cp.log_det(S - L)
    return fit + 0.05 * cp.sum(cp.abs(S)) + 0.3 * cp.trace(L), [L >> 0]


def _tomography(cp: Any, random: np.random.Generator, size: int) -> Statement:
    """The likeliest state of so many qubits, from counts of Pauli measurements."""
    paulis = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    order, rows = 2**size, []
    for word in random.choice(np.arange(1, 4**size), min(20 * order, 4**size - 1), replace=False):
        product: Any = scipy.sparse.eye_array(1)
        for letter in np.unravel_index(word, (4,) * size):
            product = scipy.sparse.kron(product, paulis[letter], "csr")
        rows.append(product.reshape(1, -1))
    measure = scipy.sparse.csr_array(scipy.sparse.vstack(rows))
    factor = random.standard_normal((order, 2)) + 1j * random.standard_normal((order, 2))
    means = (measure @ (factor @ factor.conj().T).ravel("F")).real / np.sum(abs(factor) ** 2)
    ups, state = (
        random.binomial(1000, (1 + means) / 2) / 1000,
        cp.Variable((order, order), hermitian=True),
    )
    seen = cp.real(measure @ cp.vec(state, "F"))
    likelihood = ups @ cp.log(1 + seen) + (1 - ups) @ cp.log(1 - seen)
    return -likelihood, [state >> 0, cp.real(cp.trace(state)) == 1]


def _on_pattern(cp: Any, rows: Any, columns: Any, order: int, entries: Any) -> Any:
    """A symmetric matrix with the entries at these places above the diagonal."""
    places = np.append(rows * order + columns, columns * order + rows)
    terms = (
        np.tile(np.where(rows == columns, 0.5, 1), 2),
        (places, np.tile(np.arange(rows.size), 2)),
    )
    spread = scipy.sparse.csr_array(terms, (order**2, rows.size))
    return cp.reshape(spread @ entries, (order, order), "F")


def _chain(cp: Any, random: np.random.Generator, size: int) -> Statement:
    """A Lyapunov function with a term for each system of a chain, which has four states."""
    link = scipy.sparse.eye_array(size, k=1) + scipy.sparse.eye_array(size, k=-1)
    own = scipy.sparse.block_diag(random.standard_normal((size, 4, 4)) / 2 - 2 * np.eye(4))
    coupling = scipy.sparse.csr_array(scipy.sparse.kron(link, np.ones((4, 4))))
    coupling.data *= random.standard_normal(coupling.nnz) / 8
    A, order = scipy.sparse.csr_array(own + coupling), 4 * size
    upper = scipy.sparse.triu(own)
    P = _on_pattern(cp, upper.row, upper.col, order, cp.Variable(upper.nnz))
    return cp.trace(P), [P >> 0, -A.T @ P - P @ A >> scipy.sparse.eye_array(order)]


def _arrow(cp: Any, random: np.random.Generator, size: int) -> Statement:
    """The least largest eigenvalue of a pencil with blocks of 5 on its diagonal, and a border."""
    pattern = np.kron(np.eye(size + 1), np.ones((5, 5)))
    pattern[-5:] = pattern[:, -5:] = 1
    (rows, columns), order, count = np.nonzero(pattern), len(pattern), 2 * size
    weights = scipy.sparse.random_array((rows.size, count), density=0.02, rng=random)
    weights.data -= 0.5
    places = (rows * order + columns)[weights.row], weights.col
    x, t = cp.Variable(count), cp.Variable()
    pencil = scipy.sparse.csr_array((weights.data, places), (order**2, count)) @ x
    fixed = scipy.sparse.csr_array(pattern * random.standard_normal(pattern.shape))
    M = cp.reshape(pencil, (order, order), "F") + fixed
    return t, [t * scipy.sparse.eye_array(order) - M >> 0, cp.abs(x) <= 1]


def _sensors(cp: Any, random: np.random.Generator, size: int) -> Statement:
    """A Gram matrix from noisy distances along a strip. Few of its entries are used."""
    points = np.column_stack([np.sort(random.uniform(0, size / 8, size)), random.random(size)])
    i, j = np.nonzero(np.triu(np.tri(size, k=6), 1))
    squares = np.sum((points[i] - points[j]) ** 2, axis=1) * random.uniform(0.8, 1.2, i.size)
    X = cp.Variable((size, size), PSD=True)
    return cp.norm1(X[i, i] + X[j, j] - 2 * X[i, j] - squares) + cp.trace(X) / size, []


def _heating(cp: Any, random: np.random.Generator, size: int) -> Statement:
    """Smooth a noisy field on a cube, between bounds that bind."""
    step, unit = scipy.sparse.eye_array(size - 1, size, k=1), scipy.sparse.eye_array(size)
    step, kron = step - scipy.sparse.eye_array(size - 1, size), scipy.sparse.kron
    factors = [(step, unit, unit), (unit, step, unit), (unit, unit, step)]
    gradient = scipy.sparse.vstack([kron(kron(a, b), c) for a, b, c in factors])
    u, wave = cp.Variable(size**3), np.sin(np.indices((size,) * 3).sum(axis=0) / 5).ravel()
    misfit = cp.sum_squares(u - wave - random.standard_normal(size**3))
    return 5 * cp.sum_squares(gradient @ u) + misfit, [u >= -0.3, u <= 0.4]


def _regression(cp: Any, random: np.random.Generator, size: int) -> Statement:
    """A sparse fit in the 1.5-norm, with a power cone for each sample."""
    X = scipy.sparse.random_array((5 * size, size), density=10 / size, rng=random)
    X.data = random.standard_normal(X.nnz)
    y = X @ random.standard_normal(size) + random.standard_t(3, 5 * size)
    w, t = cp.Variable(size), cp.Variable(5 * size)
    return cp.sum(t) + cp.norm1(w), [cp.PowCone3D(t, np.ones(5 * size), X @ w - y, 2 / 3)]


MODELS: dict[str, Callable[..., Statement]] = {
    f.__name__[1:]: f
    for f in (_latent, _tomography, _chain, _arrow, _sensors, _heating, _regression)
}


def stated(model: str, size: int) -> Any:
    import cvxpy as cp

    objective, rules = MODELS[model](cp, np.random.default_rng(0), size)
    return cp.Problem(cp.Minimize(objective), rules)


def structured_model(model: str, size: int, optimum: float) -> Case:
    """Each solver gets the form that CVXPY gives it. Only log det makes their variables differ."""
    from hyperjax._cvxpy.stuffed import problem_of
    from hyperjax.cvxpy import HyperJAX

    problem = stated(model, size)
    data = problem.get_problem_data(HyperJAX())[0]
    own, first, measure = problem_of(data)[0], None, None
    if any(isinstance(cone, hj.Root) for cone in own.cone.cones):  # type: ignore[attr-defined]
        (first,) = problem.variables()
        order = np.roll(np.arange(own.c.size), -data["param_prob"].var_id_to_col[first.id])
        own = hj.Problem(own.c[order], own.cone, G=own.G[:, order], h=own.h, offset=own.offset)

        def measure(x: np.ndarray) -> tuple[float, float]:
            first.value = x[: first.size]
            return problem.objective.value, max(rule.violation() for rule in problem.constraints)

    return Case(optimum, problems=[conic_form(problem, first)], general=own, measure=measure)


def complex_sdp(order: int, rows: int, embedded: bool = False) -> Case:
    """A state of rank 3 with a fixed diagonal, under rows of a few entries. The optimum is planted.

    If `embedded`, the variable is a real matrix of twice the order.
    """
    random = np.random.default_rng(0)
    basis = np.linalg.qr(random.standard_normal((order, order, 2)) @ [1, 1j])[0]
    values, used = random.uniform(1, 2, order), np.arange(order) < 3
    X, Z = (basis * own @ basis.conj().T for own in (values * used * order / 4, values * ~used))
    i, j = np.hstack(
        [np.tile(np.arange(order), (2, 1)), random.integers(order, size=(2, 3 * rows))]
    )
    owner = np.append(np.arange(order), order + np.arange(3 * rows) // 3)
    entries = np.append(np.ones(order), random.standard_normal((3 * rows, 2)) @ [1, 1j])

    def packed(M: Any) -> np.ndarray:
        real = np.block([[M.real, -M.imag], [M.imag, M.real]])
        return hj.svec(real) / 2**0.5 if embedded else hj.hvec(M)

    halves = (
        scipy.sparse.coo_array((entries[own], (i[own], j[own])), X.shape).toarray()
        for own in owner == np.arange(order + rows)[:, None]
    )
    A = scipy.sparse.vstack([scipy.sparse.csr_array(packed(M + M.conj().T)[None]) for M in halves])
    x, c = packed(X), packed(Z) + A.T @ random.standard_normal(order + rows)
    cone = hj.PSD(2 * order) if embedded else hj.HermitianPSD(order)
    return Case(c @ x, problems=[hj.Problem(c, cone, A, A @ x)])
