"""A geometric program, as the convex model in the logarithms of its variables and parameters."""

import dataclasses
from collections.abc import Callable, Sequence

import cvxpy as cp
import numpy as np
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._cvxpy.leaves import Argument
from hyperjax._cvxpy.model import CompiledModel
from hyperjax._differentiate import gated
from hyperjax._model.problem import Problem
from hyperjax._model.solution import Solution, Status


class GeometricModel:
    """A `CompiledModel` in logarithms. An exponent stays as it is, and may be a factor too."""

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        native: bool,
    ) -> None:
        convex, _ = (reduction := Dgp2Dcp()).apply(problem)
        leaves = {leaf.id: leaf for leaf in (*convex.parameters(), *convex.variables())}
        logs = {
            key: leaves[log]
            for key, (log,) in (reduction.param_id_map | reduction.var_id_map).items()
            if log in leaves
        }
        self.arguments = [Argument(each, positive=each.id in logs) for each in parameters]
        self._factors = [k for k, each in enumerate(parameters) if each.id in logs]
        self._exponents = [k for k, each in enumerate(parameters) if each.id in leaves]
        inner = [logs[parameters[k].id] for k in self._factors]
        inner += [parameters[k] for k in self._exponents]
        returned = [logs.get(each.id, each) for each in variables]
        self._convex = CompiledModel(convex, inner, returned, native)
        self.small, self.twins = self._convex.small, self._convex.twins
        self.outputs = [_exponential_of(output) for output in self._convex.outputs]

    def problem(self, values: Sequence[Array]) -> Problem:
        pairs = zip(self.arguments, values, strict=True)
        values = [each.flat(value).reshape(each.shape) for each, value in pairs]
        logs = [_log(values[k]) for k in self._factors]
        return self._convex.problem(logs + [values[k] for k in self._exponents])

    @np.errstate(over="ignore")
    def restated(self, solution: Solution) -> Solution:
        """With the model's own objective."""

        def own(record: Array) -> dict[str, Array]:
            return {"objective": xp.exp(record.objective), "bound": xp.exp(record.bound)}

        solution = self._convex.restated(solution)
        history = solution.history._replace(**own(solution.history))
        values = gated(solution.status == Status.OPTIMAL, own(solution))
        return dataclasses.replace(solution, history=history, **values)


def _log(value: Array) -> Array:
    """NaN unless it is positive, with a derivative that stays finite."""
    return xp.where(value > 0, xp.log(xp.positive_or(value, 1)), np.nan)


def _exponential_of(output: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return np.errstate(over="ignore")(lambda x: xp.exp(output(x)))
