"""Each solver's answer to a model, and which of their claims the evidence refutes."""

import warnings
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from benchmarks.models.evaluation import Reading, read
from benchmarks.models.generator import Model, Point
from hyperjax.cvxpy import HyperJAX

SOLVERS: dict[str, dict[str, Any]] = {
    "hyperjax": {"solver": HyperJAX()},
    "hyperjax-splitting": {"solver": HyperJAX(method="splitting"), "max_gradients": 3000},
    "clarabel": {"solver": "CLARABEL", "tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9, "tol_feas": 1e-9},
    "scs": {"solver": "SCS", "eps": 1e-8, "max_iters": 20_000},
}
# What a status promises of the value and of each row.
_ACCURACY = {cp.OPTIMAL: 1e-5, cp.OPTIMAL_INACCURATE: 1e-2}
# A point with no larger strict violation proves that its value can be had.
_FEASIBLE = 1e-8
UNEXPLAINED = ("false claim", "crash", "unsettled", "wrong gradient")


class Answer(NamedTuple):
    status: str  # CVXPY's, or "crash" and the error
    value: float = np.nan  # as reported
    point: Point | None = None
    reading: Reading | None = None


class Finding(NamedTuple):
    kind: str
    detail: str = ""


def answer(model: Model, solver: str) -> Answer:
    problem = model.problem
    try:
        with warnings.catch_warnings(action="ignore"):
            problem.solve(warm_start=False, **SOLVERS[solver])
    except cp.SolverError:
        return Answer(cp.SOLVER_ERROR)
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in Clarabel is no Exception
        return Answer(f"crash ({type(error).__name__}: {' '.join(str(error).split())[:120]})")
    if problem.status not in _ACCURACY:
        return Answer(problem.status)
    point = {variable: np.array(variable.value) for variable in model.planted}
    value: Any = problem.value
    return Answer(problem.status, value, point, read(model, point))


def _attained(model: Model, found: Answer) -> float:
    """The cost of the first feasible point on the way from an answer to the planted one."""
    if found.point is None:
        return np.inf
    for share in (0, *np.logspace(-9, -1, 5), 1):
        point = {v: (1 - share) * x + share * model.planted[v] for v, x in found.point.items()}
        reading = read(model, point) if share or found.reading is None else found.reading
        if reading.strict <= _FEASIBLE:
            return reading.cost
    return np.inf


def _allowance(found: Answer, reading: Reading) -> float:
    return _ACCURACY[found.status] * (1 + abs(reading.cost) + 1e-3 * reading.size)


def _verdict(model: Model, found: Answer, best: float) -> Finding:
    """`best` is the least cost that is known to be attained."""
    status, reading = found.status, found.reading
    if status.startswith("crash"):
        return Finding("crash", status)
    if status in (cp.SOLVER_ERROR, cp.USER_LIMIT):
        return Finding("stall", f"{status} on a model that is {model.status}")
    if not status.startswith(model.status):
        return Finding("false claim", f"{status}, but the model is {model.status}")
    if reading is None:
        return Finding("right") if status == model.status else Finding("stall", status)
    if not reading.violation <= _ACCURACY[status]:
        return Finding("false claim", f"{status}, but a row is missed by {reading.violation:.2g}")
    stated = found.value if isinstance(model.problem.objective, cp.Minimize) else -found.value
    if not abs(stated - reading.cost) <= _allowance(found, reading):
        return Finding("false claim", f"{status} at {stated:.9g}, but x costs {reading.cost:.9g}")
    if reading.cost > best + _allowance(found, reading):
        return Finding("false claim", f"{status} at {reading.cost:.9g}, but {best:.9g} is attained")
    if status != cp.OPTIMAL:
        return Finding("stall", status)
    return Finding("right")


def compare(model: Model, answers: dict[str, Answer]) -> dict[str, Finding]:
    """A finding for each solver. No solver is believed: only points are evidence."""
    best = np.inf
    if model.status == cp.OPTIMAL:
        best = min(_attained(model, found) for found in answers.values())
    findings = {solver: _verdict(model, found, best) for solver, found in answers.items()}
    standing = {
        solver: found.reading
        for solver, found in answers.items()
        if findings[solver].kind == "right" and found.reading
    }
    # A cost below every other that stands was bought with a violation, or it would refute them.
    for solver, reading in standing.items():
        others = min((each.cost for each in standing.values() if each is not reading), default=best)
        if len(standing) > 1 and reading.cost < others - 2 * _allowance(answers[solver], reading):
            detail = (
                f"{reading.cost:.9g} beats {others:.9g}, by a violation of {reading.strict:.2g}"
            )
            findings[solver] = Finding("unsettled", detail)
    return findings
