"""The conic peers. A batch is a loop."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

import hyperjax as hj
from benchmarks.case import STANDARD, Answer, Case, Unsupported, blocks, quadratic_term, sparse_data
from benchmarks.solvers import Call


def _loop(case: Case, prepare: Callable[[hj.Problem], Call]) -> Call:
    if not case.problems:
        raise Unsupported
    calls = [prepare(problem) for problem in case.problems]

    def call() -> Answer:
        answers = [each() for each in calls]
        worst = next((a for a in answers if a.status != "optimal"), answers[0])
        clock = None if worst.seconds is None else sum(a.seconds or 0 for a in answers)
        return Answer(worst.status, [answer.x for answer in answers], clock)

    return call


def standard_form(problem: hj.Problem, by_column: bool) -> tuple[Any, Any, dict[str, Any]]:
    """M and r with r − M x in the zero, linear, second-order, PSD, exponential and power cones.

    `by_column` packs a PSD block's upper triangle by columns, in place of rows.
    """
    if not all(
        isinstance(cone, (*STANDARD, hj.Exponential, hj.Power)) for cone, _ in blocks(problem)
    ):
        raise Unsupported
    A, b, G, h = sparse_data(problem)
    groups: dict[str, list[Any]] = {"l": [], "q": [], "s": [], "ep": [], "p": []}
    sizes: dict[str, Any] = {"z": b.size, "l": 0, "q": [], "s": [], "ep": 0, "p": []}
    heads = []
    for cone, rows in blocks(problem):
        indices = np.arange(rows.start, rows.stop)
        if isinstance(cone, hj.PSD):
            i, j = np.triu_indices(cone.degree)
            groups["s"].append(indices[np.lexsort((i, j))] if by_column else indices)
            sizes["s"].append(cone.degree)
        elif isinstance(cone, hj.Nonnegative):
            groups["l"].append(indices)
            sizes["l"] += cone.dim
        elif isinstance(cone, hj.Exponential):
            groups["ep"].append(indices)
            sizes["ep"] += cone.count
        elif isinstance(cone, hj.Power):
            if (cone.dim, cone.n) != (3, 1):
                raise Unsupported
            groups["p"].append(indices)
            sizes["p"].append(float(cone.weights[0]))
        else:
            groups["q"].append(indices)
            sizes["q"].append(cone.dim)
            heads += [rows.start] if isinstance(cone, hj.RotatedSecondOrder) else []
    rotation, first = scipy.sparse.eye_array(h.size).tolil(), np.array(heads, int)
    for down, across in ((0, 0), (0, 1), (1, 0), (1, 1)):
        rotation[first + down, first + across] = (-1) ** (down * across) / math.sqrt(2)
    T = rotation.tocsr()[np.concatenate([part for group in groups.values() for part in group])]
    return (
        scipy.sparse.csc_matrix(scipy.sparse.vstack([A, T @ G])),
        np.concatenate([b, T @ h]),
        sizes,
    )


def scs(case: Case, tol: float, time_limit: float) -> Call:
    import scs as peer

    options = {"eps_abs": tol, "eps_rel": tol, "max_iters": 10**9, "time_limit_secs": time_limit}

    def prepare(problem: hj.Problem) -> Call:
        M, r, sizes = standard_form(problem, by_column=False)
        data = {"A": M, "b": r, "c": problem.c}
        if problem.P is not None:
            data["P"] = scipy.sparse.triu(quadratic_term(problem), format="csc")

        def call() -> Answer:
            result = peer.solve(data, sizes, verbose=False, **options)
            status = result["info"]["status"]
            return Answer("optimal" if status == "solved" else status, result["x"])

        return call

    return _loop(case, prepare)


def clarabel(case: Case, tol: float, time_limit: float) -> Call:
    import clarabel as peer

    settings: Any = peer.DefaultSettings()
    settings.verbose, settings.time_limit = False, time_limit
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    words = {"Solved": "optimal", "PrimalInfeasible": "infeasible", "DualInfeasible": "unbounded"}

    def prepare(problem: hj.Problem) -> Call:
        M, r, sizes = standard_form(problem, by_column=True)
        cones = [peer.ZeroConeT(sizes["z"]), peer.NonnegativeConeT(sizes["l"])]
        cones += [*map(peer.SecondOrderConeT, sizes["q"]), *map(peer.PSDTriangleConeT, sizes["s"])]
        cones += [peer.ExponentialConeT()] * sizes["ep"] + list(map(peer.PowerConeT, sizes["p"]))
        P = scipy.sparse.triu(quadratic_term(problem), format="csc")

        def call() -> Answer:
            result = peer.DefaultSolver(P, problem.c, M, r, cones, settings).solve()
            return Answer(words.get(str(result.status), str(result.status)), result.x)

        return call

    return _loop(case, prepare)


def _unpacking(order: int, skew: bool = False) -> Any:
    """The matrix from `svec` to all the entries; or from the second part of `hvec`."""
    i, j = np.triu_indices(order, skew)
    weights = np.outer([1, -1 if skew else 1], np.where(i == j, 0.5, math.sqrt(0.5))).ravel()
    places = (np.concatenate([i * order + j, j * order + i]), np.tile(np.arange(i.size), 2))
    return scipy.sparse.csr_array((weights, places), (order**2, i.size))


def sdpa(case: Case, tol: float, time_limit: float) -> Call:
    """An LMI, as the dual of SeDuMi's form. It is charged by its own clock."""
    import sdpap
    from sdpap.sdpacall import solve_sdpa

    options = sdpap.param({"epsilonStar": tol, "epsilonDash": tol, "print": "no"})

    def prepare(problem: hj.Problem) -> Call:
        M, r, sizes = standard_form(problem, by_column=False)
        if any(sizes[kind] for kind in ("z", "q", "ep", "p")) or problem.P is not None:
            raise Unsupported
        parts = [scipy.sparse.eye_array(sizes["l"]), *map(_unpacking, sizes["s"])]
        full = scipy.sparse.block_diag(parts, format="csr")
        data = (full @ M).T, -problem.c[:, None], (full @ r)[:, None]
        matrices = list(map(scipy.sparse.csc_matrix, data))
        cone = sdpap.SymCone(l=sizes["l"], s=tuple(sizes["s"]))

        def call() -> Answer:
            _, y, _, facts = solve_sdpa(*matrices, cone, options)
            status = "optimal" if facts["phasevalue"] == "pdOPT" else facts["phasevalue"]
            return Answer(status, y.toarray().ravel(), facts["sdpaTime"])

        return call

    return _loop(case, prepare)


def qics(case: Case, tol: float, time_limit: float) -> Call:
    """One real or Hermitian matrix variable, with equalities. QICS takes all of its entries."""
    import qics as peer

    def prepare(problem: hj.Problem) -> Call:
        cone, complex_ = problem.cone, isinstance(problem.cone, hj.HermitianPSD)
        if not (complex_ or isinstance(cone, hj.PSD)) or not problem.G is problem.P is None:
            raise Unsupported
        full = _unpacking(order := cone.degree)
        if complex_:
            skew = _unpacking(order, skew=True)
            full = scipy.sparse.hstack(
                [scipy.sparse.kron(full, [[1], [0]]), scipy.sparse.kron(skew, [[0], [1]])], "csr"
            )
        A, b = sparse_data(problem)[:2]
        data = (full @ problem.c)[:, None], scipy.sparse.csr_matrix(A @ full.T), b[:, None]

        def call() -> Answer:
            cones = [peer.cones.PosSemidefinite(order, iscomplex=complex_)]
            model = peer.Model(*(part.copy() for part in data), cones=cones)
            options = {"tol_gap": tol, "tol_feas": tol, "max_time": time_limit, "verbose": 0}
            found = peer.Solver(model, **options).solve()
            return Answer(found["sol_status"], full.T @ found["x_opt"].ravel())

        return call

    return _loop(case, prepare)
