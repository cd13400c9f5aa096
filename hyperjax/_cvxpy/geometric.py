"""A geometric program, as the convex model in the logarithms of its variables and parameters.

A parameter that is a *factor* of some term enters the convex model as its logarithm. One that is an
*exponent* enters as it is. A parameter that is both enters twice.
"""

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
from hyperjax._model.solution import History, Solution, Status


class GeometricModel:
    """What `Layer` uses in place of a `CompiledModel` when `gp=True`, with the same interface.

    It takes logarithms on the way into a `CompiledModel`, and exponentials on the way out.
    `_factors` and `_exponents` are positions in the list of parameters.
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        allow_P: bool,
    ) -> None:
        reduction = Dgp2Dcp()
        convex, _ = reduction.apply(problem)
        convex_leaves = {leaf.id: leaf for leaf in (*convex.parameters(), *convex.variables())}
        # From the id of a leaf of the user's model to the leaf that stands for its logarithm.
        log_of = {
            leaf_id: convex_leaves[log_id]
            for leaf_id, (log_id,) in (reduction.param_id_map | reduction.var_id_map).items()
            if log_id in convex_leaves
        }
        self.arguments = [
            Argument(parameter, positive=parameter.id in log_of) for parameter in parameters
        ]
        ids = [parameter.id for parameter in parameters]
        self._factors = [k for k, leaf_id in enumerate(ids) if leaf_id in log_of]
        self._exponents = [k for k, leaf_id in enumerate(ids) if leaf_id in convex_leaves]

        convex_parameters = [log_of[ids[k]] for k in self._factors]
        convex_parameters += [parameters[k] for k in self._exponents]
        convex_variables = [log_of.get(variable.id, variable) for variable in variables]
        self._convex = CompiledModel(convex, convex_parameters, convex_variables, allow_P)
        self.small = self._convex.small
        self.twins = self._convex.twins
        self.outputs = [_exponential_of(output) for output in self._convex.outputs]

    def problem(self, values: Sequence[Array]) -> Problem:
        """Return the convex problem for one checked value of each parameter."""
        pairs = zip(self.arguments, values, strict=True)
        # `flat` puts NaN in the entries that break a parameter's attributes.
        values = [argument.flat(value).reshape(argument.shape) for argument, value in pairs]
        logs = [_log(values[k]) for k in self._factors]
        return self._convex.problem(logs + [values[k] for k in self._exponents])

    @np.errstate(over="ignore")
    def restore(self, solution: Solution) -> Solution:
        """Return the solution with the user's objective and bound, in place of their logarithms."""

        def exponentials(record: Solution | History) -> dict[str, Array]:
            return {"objective": xp.exp(record.objective), "bound": xp.exp(record.bound)}

        solution = self._convex.restore(solution)
        history = solution.history._replace(**exponentials(solution.history))
        # A derivative passes only at an optimum. `gated` stops even a NaN.
        values = gated(solution.status == Status.OPTIMAL, exponentials(solution))
        return dataclasses.replace(solution, history=history, **values)


def _log(value: Array) -> Array:
    """Return the logarithm, or NaN where the value is not positive, with a finite derivative."""
    return xp.where(value > 0, xp.log(xp.positive_or(value, 1)), np.nan)


def _exponential_of(output: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return np.errstate(over="ignore")(lambda x: xp.exp(output(x)))
