"""What solvers are given, and what they hand back."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

import hyperjax as hj


@dataclasses.dataclass
class Case:
    """Conic `problems`, a `point` to project on a `cone`, or a projection in both forms.

    Several problems are a batch. The conic form of a projection has x first among its variables.
    """

    optimum: Any  # a number, one for each problem, "infeasible" or "unbounded"
    last_digit: float = 0.0  # one unit of a published optimum's
    problems: list[hj.Problem] = dataclasses.field(default_factory=list)
    cone: hj.Cone | None = None
    point: np.ndarray | None = None


class Answer(NamedTuple):
    status: str  # "optimal", "infeasible", "unbounded", or the solver's own word
    x: Any  # one row for each problem
    seconds: float | None = None  # the solver's own clock, where the call does more than solve
    details: dict[str, Any] | None = None


class Unsupported(Exception):
    """The solver cannot state this case."""


def blocks(problem: hj.Problem) -> list[tuple[hj.Cone, slice]]:
    """Each block of a product of standard cones, with its rows."""
    cones = getattr(problem.cone, "cones", [problem.cone])
    ends = np.cumsum([cone.dim for cone in cones])
    return [(cone, slice(end - cone.dim, end)) for cone, end in zip(cones, ends, strict=True)]


def quadratic_term(problem: hj.Problem) -> Any:
    """The whole of P as a sparse matrix, which is empty for a linear objective."""
    n = problem.c.size
    return scipy.sparse.csc_matrix((n, n) if problem.P is None else problem.P)


def sparse_data(problem: hj.Problem) -> tuple[Any, Any, Any, Any]:
    """A, b, G and h, with what None stands for."""
    n = problem.c.size
    A, b = (np.zeros((0, n)), np.zeros(0)) if problem.A is None else (problem.A, problem.b)
    G, h = (
        (-scipy.sparse.eye_array(n), np.zeros(n)) if problem.G is None else (problem.G, problem.h)
    )
    return scipy.sparse.csr_array(A), b, scipy.sparse.csr_array(G), h
