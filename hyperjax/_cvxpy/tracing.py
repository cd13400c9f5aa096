"""What a layer adds to a traced solve: it stays on the device, and a failure stays its own."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from hyperjax._backend.arrays import Array
from hyperjax._methods.choice import choose
from hyperjax._model.options import Options
from hyperjax._model.problem import Problem
from hyperjax._model.solution import Solution, Status
from hyperjax._prepare.lowering import for_renegar, lower
from hyperjax._projectors.choice import plan_hessian
from hyperjax._projectors.euclidean import plan_euclidean
from hyperjax._projectors.sparse import SparseProjector

_DIFFERENTIABLE = ("x", "s", "objective", "y", "z", "bound")


def on_the_device(problem: Problem, options: Options) -> Options:
    """Where "auto" would call back to the host, name the cheapest projector that does not."""
    if options.projector != "auto":
        return options
    lowered, shapes = lower(problem, None, options, callbacks=False)
    stages = choose(lowered, shapes, options)
    if stages[0].is_euclidean:
        if plan_euclidean(shapes)[1].name != "sparse":
            return options
        options = dataclasses.replace(options, method="splitting")
    elif plan_hessian(shapes).name != "sparse":
        if stages[-1].needs_e:
            lowered = for_renegar(problem, lowered, options, callbacks=False)
        if not isinstance((lowered.epigraph or (0, 0))[1], SparseProjector):
            return options
    costs = {}
    for name in ("dense", "low-rank", "matrix-free"):
        with contextlib.suppress(MemoryError, ValueError):  # it does not fit, or takes no P
            named = shapes._replace(name=name)
            plan = plan_euclidean(named)[1] if stages[0].is_euclidean else plan_hessian(named)
            costs[name] = plan.cost if plan.exact else float("inf")
    return dataclasses.replace(options, projector=min(costs, key=costs.__getitem__))


def isolated(solve: Callable[[Sequence[Array]], Solution]) -> Callable[..., Solution]:
    """`solve`, with derivatives of zero unless it ends OPTIMAL.

    The tangents are masked on the way in as well as on the way out. Transposed, that keeps a
    failed element's NaN out of the gradient of a value that a batch shares.
    """
    guarded = jax.custom_jvp(lambda *values: solve(values))

    def rule(values: Sequence[Array], tangents: Sequence[Any]) -> tuple[Solution, Solution]:
        moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

        def of_moving(some: dict[int, Array]) -> Solution:
            return solve([some.get(k, value) for k, value in enumerate(values)])

        solution, linear = jax.linearize(of_moving, {k: values[k] for k in moving})
        solved = solution.status == Status.OPTIMAL

        change = linear({k: jnp.where(solved, tangents[k], 0) for k in moving})
        # `vmap` fails if a tangent is batched and its value is not, as may be in other fields.
        masked = {name: jnp.where(solved, getattr(change, name), 0) for name in _DIFFERENTIABLE}
        return solution, dataclasses.replace(change, **masked)

    guarded.defjvp(rule, symbolic_zeros=True)
    return guarded
