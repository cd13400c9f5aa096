"""Describe the problem in a file, without solving it."""

import argparse
import collections
from typing import Any

from hyperjax._cli.output import show
from hyperjax._formats.read import read
from hyperjax._methods.burer_monteiro.choice import choose_low_rank
from hyperjax._methods.choice import choose
from hyperjax._model.options import Options
from hyperjax._model.problem import Problem
from hyperjax._prepare.lowering import lower
from hyperjax._projectors.choice import plan_hessian, working_numbers
from hyperjax._projectors.euclidean import plan_euclidean

_MEGABYTES_PER_NUMBER = 8e-6  # in float64


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add nothing, since FILE and --json are all that `info` takes."""


def run(arguments: argparse.Namespace) -> int:
    problem = read(arguments.problem)
    show(_sizes(problem) | _default_plan(problem), arguments.json)
    return 0


def _sizes(problem: Problem) -> dict[str, Any]:
    """Return the problem's sense, sizes and cones. Equal cones are listed once, with a count."""
    cones = getattr(problem.cone, "cones", [problem.cone])  # a product's factors, or the one cone
    counts = collections.Counter(map(repr, cones))
    return {
        "sense": "minimise" if problem.sign > 0 else "maximise",
        "variables": problem.c.size,
        "equalities": 0 if problem.b is None else problem.b.size,
        "cone_rows": problem.cone.dim,
        "nonzeros": sum(matrix.nnz for matrix in (problem.A, problem.G) if matrix is not None),
        "degree": problem.cone.degree,
        "cones": ", ".join(name if k == 1 else f"{k} x {name}" for name, k in counts.items()),
    }


def _default_plan(problem: Problem) -> dict[str, Any]:
    """Return the first method, projector and memory of a default solve, or why it would not fit.

    The choices are made by the solver's own functions, but nothing is solved. The projector and
    the memory are those of factoring the problem whole, even if the method is Burer–Monteiro.
    `choose_low_rank` decides on that method, and not on the projector named "low-rank".
    """
    try:
        low_rank = choose_low_rank(problem, None, Options(), traced=False)
        lowered, shapes = lower(problem, None, Options(), host=True)
        first_stage = choose(lowered, shapes, Options())[0]
        if first_stage.is_euclidean:
            _, plan = plan_euclidean(shapes)
        else:
            plan = plan_hessian(shapes)
    except MemoryError as error:
        return {"too_large": str(error)}
    stored_numbers = plan.numbers + working_numbers(lowered.program.cone)
    return {
        "method": "burer-monteiro" if low_rank else first_stage.method,
        "projector": plan.name,
        "estimated_megabytes": round(_MEGABYTES_PER_NUMBER * stored_numbers, 1),
    }
