"""A layer's derivative along one direction of the parameters, against Clarabel's differences."""

import warnings
from typing import Any

import cvxpy as cp
import jax
import numpy as np

from benchmarks.models.comparison import Finding, answer
from benchmarks.models.generator import Model
from hyperjax.cvxpy import Layer

_STEPS = (-3e-3, -1e-3, 1e-3, 3e-3)  # relative to each parameter's entries
_ACCURACY = 2e-2


def compare_gradient(model: Model, seed: int) -> Finding:
    """The objective gets a pull towards a parameter, so that its minimiser is unique."""
    random, problem = np.random.default_rng(seed), model.problem
    flat = cp.hstack([cp.vec(v, "F") / unit for v, unit in model.units.items()])
    flat = cp.hstack([cp.real(flat), cp.imag(flat)]) if flat.is_complex() else flat
    for variable, value in model.planted.items():
        variable.save_value(value)
    centre = cp.Parameter(flat.size, value=np.asarray(flat.value) + random.normal(size=flat.size))
    sign = 1 if isinstance(problem.objective, cp.Minimize) else -1
    cost = sign * problem.objective.expr / (1 + abs(np.asarray(problem.objective.value)))
    problem = cp.Problem(cp.Minimize(cost + cp.sum_squares(flat - centre)), problem.constraints)
    parameters, variables = problem.parameters(), list(model.units)
    values = [np.array(each.value, float) for each in parameters]
    moves = [value * random.normal(size=value.shape) for value in values]
    weights = [random.normal(size=v.shape) / unit for v, unit in model.units.items()]

    def loss(found: Any) -> Any:
        return sum((w * x.real).sum() for w, x in zip(weights, found, strict=True))

    def peer(step: float) -> float:
        for parameter, value, move in zip(parameters, values, moves, strict=True):
            parameter.value = value + step * move
        found = answer(model._replace(problem=problem), "clarabel")
        solved = found.status == cp.OPTIMAL and found.point
        return loss(solved.values()) if solved else np.nan

    slopes = (np.array([peer(step) for step in _STEPS]) - peer(0)) / _STEPS
    expected = slopes.mean()
    allowed = _ACCURACY * (1 + abs(expected))
    if not np.ptp(slopes) <= allowed:  # a kink, or the peer's noise
        return Finding("no differences")
    try:
        with warnings.catch_warnings(action="ignore"), jax.enable_x64(True):
            layer = Layer(problem, parameters, variables)
            value, gradient = jax.value_and_grad(lambda given: loss(layer(*given)))(values)
    except Exception as error:
        return Finding("crash", f"Layer: {type(error).__name__}: {error}")
    slope = sum(np.vdot(part, move) for part, move in zip(gradient, moves, strict=True))
    detail = f"the layer's slope is {slope:.6g}, and differences give {expected:.6g}"
    if np.isnan(value) or np.isnan(slope):
        return Finding("no gradient", detail)
    if abs(slope - expected) > allowed:
        return Finding("wrong gradient", detail)
    return Finding("right gradient")
