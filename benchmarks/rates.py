"""Problems on which the paper's theorem has explicit constants, to count gradients against 1/ε."""

import math

import hyperjax as hj
from benchmarks.case import Case
from benchmarks.standard_cones import planted


def centred(cone: str, size: int, equalities: int, seed: int = 0) -> Case:
    """`cone` is "lp", "sdp" or "derivative". The trace is fixed, and the start is its centre.

    The last is an LP's data over e_{n−2}. The planted pair stays optimal, since any three entries
    of that cone have a nonnegative sum. Its eigenvalue 0 is then repeated n/2 − 2 times.
    """
    if cone == "derivative" and size < 18:
        raise ValueError(f"size must be at least 18, so that the dual is feasible, not {size}")
    case = planted("lp" if cone == "derivative" else cone, size, equalities, seed=seed)
    (problem,) = case.problems
    direction = problem.cone.direction
    case.start = direction * problem.b[0] / (direction @ direction)
    if cone == "derivative":
        general = hj.ElementarySymmetric(size, size - 2)
        case.problems = [hj.Problem(problem.c, general, problem.A, problem.b)]
    return case


def theorem(degree: int, epsilon: float, rounds: int) -> float:
    """The gradients of both of MainAlgo's runs, by the constants in the theorem's proof.

    In the Hessian's inner product L₁ ≤ 1, and a fixed trace gives a diameter of at most √2·degree.
    """
    length = math.sqrt(2) * degree * math.sqrt(2 * math.log(degree))
    return 2 * ((rounds - 1) * (48 * length + 6) + 2 * (24 * length / epsilon + 6))
