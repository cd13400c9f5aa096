"""Polynomials as tables, and determinantal cones. Peers get the matrix inequalities."""

import itertools
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

import hyperjax as hj
from benchmarks.case import Case
from benchmarks.general_cones import planted_hyperbolic
from benchmarks.roots import with_log
from benchmarks.stated import conic_form

_FANO = [(k, (k + 1) % 7, (k + 3) % 7) for k in range(7)]
_PAPPUS = ["012", "345", "046", "136", "057", "237", "158", "248", "678"]
# The points, the rank, and the sets of that size which are no bases.
MATROIDS: dict[str, tuple[int, int, list[Any]]] = {
    "Fano": (7, 3, _FANO),
    "non-Fano": (7, 3, _FANO[1:]),
    "Pappus": (9, 3, _PAPPUS),
    "non-Pappus": (9, 3, _PAPPUS[:-1]),
    "P8": (8, 4, "0127 0136 0235 0347 0456 1234 1256 1457 2467 3567".split()),  # noqa: SIM905
    "Vámos": (8, 4, ["0123", "0145", "0167", "2345", "4567"]),
}


def bases(size: int, rank: int, left_out: Iterable[Any] = ()) -> hj.Polynomial:
    """A matroid's polynomial. With nothing left out it is e_rank."""
    dependent = {tuple(sorted(map(int, each))) for each in left_out}
    kept = [each for each in itertools.combinations(range(size), rank) if each not in dependent]
    return hj.Polynomial(np.eye(size, dtype=np.int8)[kept].sum(axis=1))


def determinant(order: int) -> hj.Polynomial:
    """Of a symmetric matrix, expanded in the entries of its upper triangle."""
    upper, places = np.triu_indices(order), np.zeros((order, order), int)
    places[upper] = places.T[upper] = np.arange(size := upper[0].size)
    terms = Counter[tuple[int, ...]]()
    for swap in itertools.permutations(range(order)):
        sign = (-1) ** sum(a > b for a, b in itertools.combinations(swap, 2))
        terms[tuple(np.bincount(places[range(order), swap], minlength=size))] += sign
    return hj.Polynomial(list(terms), list(terms.values()))


def table(size: int, degree: int, equalities: int, expanded: bool = True, seed: int = 0) -> Case:
    """A planted program over the cone of e_degree, which the solver gets as its monomials."""
    case = planted_hyperbolic("elementary", size, equalities, degree, seed=seed)
    if expanded:
        (own,), cone = case.problems, hj.Hyperbolic(bases(size, degree))
        case.general = hj.Problem(own.c, cone, own.A, own.b)
    return case


def expanded_determinant(order: int, seed: int = 0) -> Case:
    """The least eigenvalue of a matrix, as the least C•X with trace 1. That X has rank 1."""
    c, unit = np.random.default_rng(seed).normal(size=hj.PSD(order).dim), hj.PSD(order).direction
    G, A = -np.diag(1 / hj.svec(np.ones((order, order)))), unit[None]
    general = hj.Problem(c, hj.Hyperbolic(determinant(order), unit), A, [1.0], G, 0 * c)
    twin = hj.Problem(c, hj.PSD(order), A, [1.0])
    return Case(np.linalg.eigvalsh(hj.smat(c))[0], problems=[twin], general=general)


def grid(side: int) -> Any:
    """Its incidence matrix, without the first vertex."""
    unit = scipy.sparse.eye_array(side, format="csr")
    path = unit[1:] - unit[:-1]
    both = [scipy.sparse.kron(path, unit), scipy.sparse.kron(unit, path)]
    V = scipy.sparse.vstack(both, "csr")[:, 1:]
    V.eliminate_zeros()
    return V


def _outer_products(V: Any) -> Any:
    """The matrix that maps x to Vᵀ diag(x) V, row after row."""
    rows = (V[[k]] for k in range(V.shape[0]))
    return scipy.sparse.vstack(
        [scipy.sparse.kron(row, row, "csr") for row in rows], "csr"
    ).T.tocsr()


def tree_projection(side: int, seed: int = 0) -> Case:
    """The least ½‖x − point‖² on a grid's spanning-tree cone, less its constant.

    The answer is planted. Gaussian weights are shifted until their Laplacian is just singular;
    the normal there is the square of its null vector's change along each edge.
    """
    (n, d), dense = (V := grid(side)).shape, V.toarray()
    x = np.random.default_rng(seed).standard_normal(n)
    values, vectors = scipy.linalg.eigh(dense.T * x @ dense, dense.T @ dense)
    x, z = x - values[0], (dense @ vectors[:, 0]) ** 2
    z *= np.linalg.norm(x) / np.linalg.norm(z)
    upper, P = np.triu_indices(d), scipy.sparse.eye_array(n)
    T = _outer_products(V)[upper[0] * d + upper[1]] * hj.svec(np.ones((d, d)))[:, None]
    twin = hj.Problem(z - x, hj.PSD(d), G=-T, h=np.zeros(T.shape[0]), P=P)
    return Case(-x @ x / 2, problems=[twin], general=hj.Problem(z - x, hj.Determinantal(V), P=P))


def most_trees(vertices: int, edges: int, seed: int = 0) -> Case:
    """Spend a budget on a random graph's edges, for the most spanning trees by weight.

    That is optimal where each price is the edge's effective resistance, or above it if unused.
    """
    import cvxpy as cp  # an extra

    random, pairs = np.random.default_rng(seed), np.array(np.triu_indices(vertices, 2))
    path = np.arange(vertices - 1) + np.arange(2)[:, None]
    ends = np.hstack([path, random.permutation(pairs, axis=1)[:, : edges - vertices + 1]])
    unit = scipy.sparse.eye_array(vertices, format="csr")
    dense = (V := (unit[ends[0]] - unit[ends[1]])[:, 1:]).toarray()
    best = random.uniform(1, 3, edges) * (np.arange(edges) < (vertices + edges) // 2)
    prices = np.sum(dense * np.linalg.solve(dense.T * best @ dense, dense.T).T, axis=1)
    prices *= np.where(best > 0, 1, random.uniform(1.01, 2, edges)) / (vertices - 1)

    def measure(x: np.ndarray) -> tuple[float, float]:
        w = x[:edges]
        return -np.linalg.slogdet(dense.T * w @ dense)[1], max(abs(prices @ w - 1), -w.min())

    w, zeros = cp.Variable(edges), np.zeros(edges)
    laplacian = cp.reshape(_outer_products(V) @ w, (vertices - 1,) * 2, order="C")
    model = cp.Problem(cp.Minimize(-cp.log_det(laplacian)), [w >= 0, prices @ w == 1])
    cone, T = hj.Determinantal(V), scipy.sparse.eye_array(edges)
    ours = with_log(cone, T, zeros, prices[None], np.ones(1), (zeros,))
    return Case(measure(best)[0], problems=[conic_form(model, w)], general=ours, measure=measure)
