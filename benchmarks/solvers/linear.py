"""The peers for linear programs."""

from typing import Any

import jax
import numpy as np
import scipy.sparse

import hyperjax as hj
from benchmarks.case import Answer, Case, Unsupported, blocks, sparse_data
from benchmarks.solvers import Call


def _boxed(case: Case) -> tuple[Any, ...]:
    """c, A, b, G, h and the variables' bounds, which these solvers treat apart."""
    if len(case.problems) != 1:
        raise Unsupported
    (problem,) = case.problems
    polyhedral = all(isinstance(cone, hj.Nonnegative) for cone, _ in blocks(problem))
    if not polyhedral or problem.P is not None:
        raise Unsupported
    A, b, G, h = sparse_data(problem)
    lower, upper = np.full((2, problem.c.size), [[-np.inf], [np.inf]])
    alone = np.diff(G.indptr) == 1
    columns, values = G[alone].indices, G[alone].data
    limits = h[alone] / values
    np.minimum.at(upper, columns[values > 0], limits[values > 0])
    np.maximum.at(lower, columns[values < 0], limits[values < 0])
    return problem.c, A, b, G[~alone], h[~alone], lower, upper


def highs(case: Case, tol: float, time_limit: float) -> Call:
    import highspy

    c, A, b, G, h, lower, upper = _boxed(case)
    rows = scipy.sparse.vstack([A, G], format="csr")
    sides = np.concatenate([b, np.full(h.size, -np.inf)]), np.concatenate([b, h])

    def call() -> Answer:
        peer = highspy.Highs()
        peer.silent()
        peer.setOptionValue("time_limit", float(time_limit))
        peer.addVars(c.size, lower, upper)
        peer.changeColsCost(c.size, np.arange(c.size), c)
        peer.addRows(rows.shape[0], *sides, rows.nnz, rows.indptr, rows.indices, rows.data)
        peer.run()
        return Answer(
            peer.modelStatusToString(peer.getModelStatus()).lower(), peer.getSolution().col_value
        )

    return call


def mpax(case: Case, tol: float, time_limit: float) -> Call:
    """It is compiled beforehand. It has no time limit of its own, so the runner's stops it."""
    jax.config.update("jax_enable_x64", True)
    from jax.experimental.sparse import BCOO
    from mpax import create_lp, r2HPDHG
    from mpax.utils import TerminationStatus

    c, A, b, G, h, lower, upper = _boxed(case)
    lp = create_lp(c, BCOO.from_scipy_sparse(A), b, BCOO.from_scipy_sparse(-G), -h, lower, upper)
    solver = r2HPDHG(eps_abs=tol, eps_rel=tol)
    compiled = jax.jit(lambda: solver.optimize(lp)).lower().compile()
    words = {"PRIMAL_INFEASIBLE": "infeasible", "DUAL_INFEASIBLE": "unbounded"}

    def call() -> Answer:
        result = compiled()
        name = TerminationStatus(int(result.termination_status)).name
        return Answer(words.get(name, name.lower()), np.array(result.primal_solution))

    return call
