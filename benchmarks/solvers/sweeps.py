"""One solve for each ε, from a given start, counting the gradients until the true error is ε.

The error is the paper's: (objective − optimum) / (c·e − optimum). The answer is the last solve's.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import hyperjax as hj
from benchmarks.case import Answer, Case, Unsupported
from benchmarks.rates import theorem
from benchmarks.solvers import Call

_MOST_GRADIENTS = 10**6
# The smoothing at which a gradient of f̂_μ is a supergradient of λ_min.
_SHARP = 1e-9


def _sweep(case: Case, tol: float, one: Callable[[float, float], tuple[Any, Any]]) -> Call:
    """`one(ε, target)` gives a point and its counts, or None for them if it missed the target."""
    if case.start is None:
        raise Unsupported
    optimum, highest = case.optimum[0], case.problems[0].c @ case.start

    def call() -> Answer:
        rows, status = [], "reached"
        for epsilon in 10.0 ** -np.arange(1, 0.25 - np.log10(tol), 0.5):
            x, counts = one(epsilon, optimum + epsilon * (highest - optimum))
            if counts is None:
                status = "iteration_limit"
                break
            rows.append({"epsilon": epsilon, **counts})
        return Answer(status, x, details={"sweep": rows})

    return call


def main_algo(case: Case, tol: float, time_limit: float) -> Call:
    """Also the gradients until it has proved ε, and the theorem's bound."""

    def one(epsilon: float, target: float) -> tuple[Any, Any]:
        (problem,) = case.problems
        solution = hj.solve(problem, case.start, "main", epsilon, _MOST_GRADIENTS)
        if solution.status != hj.Status.OPTIMAL:
            return solution.x, None
        history, proved = solution.history, int(solution.stats.gradients)
        # Its own rounds begin after those that centre the certificate's point, which cost none.
        reached = history.gradients[(history.objective <= target) & (history.gradients > 0)][0]
        bound = theorem(problem.cone.degree, epsilon, int(solution.stats.rounds))
        return solution.x, {"gradients": int(reached), "proved": proved, "theorem": bound}

    return _sweep(case, tol, one)


def subgradient(case: Case, tol: float, time_limit: float) -> Call:
    """Supergradient steps of length ε/2‖g‖ on λ_min, on a slice of constant objective.

    It goes on from the radial projection once λ_min is 1/4. It is told the optimum, to stop at.
    """
    if case.start is None:
        raise Unsupported
    jax.config.update("jax_enable_x64", True)
    (problem,), e = case.problems, case.start
    cone, c = problem.cone, problem.c
    along, flat = (scipy.linalg.null_space(M) for M in (problem.A, np.vstack([problem.A, c])))

    def smallest(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.value_and_grad(hj.smooth_min, 1)(cone, x, _SHARP, e)

    @jax.jit
    def run(epsilon: float, target: float) -> Any:
        def step(carry: Any) -> Any:
            x, _, count = carry
            least, normal = smallest(x)
            boundary, gradient = e + (x - e) / (1 - least), flat @ (normal @ flat)
            x = jnp.where((least >= 0.25) | (count == 0), boundary, x)
            return x + epsilon / 2 * gradient / (gradient @ gradient), boundary, count + 1

        first = (e - along @ (c @ along), e, 0)
        return jax.lax.while_loop(
            lambda carry: (c @ carry[1] > target) & (carry[2] < _MOST_GRADIENTS), step, first
        )[1:]

    def one(epsilon: float, target: float) -> tuple[Any, Any]:
        x, count = map(np.asarray, run(epsilon, target))
        return x, {"gradients": int(count)} if c @ x <= target else None

    return _sweep(case, tol, one)
