"""A CVXPY model as a JAX function."""

import functools
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import jax
import numpy as np

from hyperjax._arrays.trees import Array, namespace, to_host
from hyperjax._cvxpy.admission import require_layer
from hyperjax._cvxpy.geometric import GeometricModel
from hyperjax._cvxpy.model import CompiledModel
from hyperjax._cvxpy.solver import OPTIONS, SHARPENING, require_options
from hyperjax._cvxpy.tracing import on_the_device
from hyperjax._model.forgiving import forgiving
from hyperjax._model.options import Options
from hyperjax._model.solution import Solution, Status
from hyperjax._platform.precision import full_precision, is_traced
from hyperjax._platform.widening import widened
from hyperjax._solve import run

_Result = tuple[tuple[Array, ...], Solution]


class Layer:
    """The map from a DPP model's parameters to its optimal variables.

    CVXPY runs once, here. A call can then be jitted, batched and differentiated.

    Args:
        problem: A DPP model that `HyperJAX` solves.
        parameters: All of its parameters, in the order in which a call takes their values.
        variables: The variables that a call returns.
        gp: Whether the model is a geometric program, as in `problem.solve(gp=True)`.
        options: Those of `hyperjax.solve`, but for `e`.

    >>> x, point = cp.Variable(2, nonneg=True), cp.Parameter(2)
    >>> layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - point))), [point], [x])
    >>> print(layer([2.0, -1.0])[0].round(4))
    [2. 0.]
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        gp: bool = False,
        **options: Any,
    ) -> None:
        require_options("Layer", options, OPTIONS | {"gp"})
        self._options = Options(**options)
        native = self._options.projector != "low-rank"  # which takes no P
        require_layer(problem, parameters, variables, native, gp)
        self._model: CompiledModel | GeometricModel
        self._model = (GeometricModel if gp else CompiledModel)(
            problem, parameters, variables, native
        )
        self._compiled = jax.jit(self._traced, static_argnums=(0, 1))

    def __call__(self, *values: Array) -> tuple[Array, ...]:
        """The variables' values. A failure raises in a plain call, and is NaN under a trace."""
        found, solution = self.solve(*values)
        if not is_traced(solution):
            _require_optimal(np.asarray(solution.status))
        return found

    def solve(self, *values: Array) -> _Result:
        """The variables' values, NaN unless the status is OPTIMAL, and the `Solution`.

        Its objective is the model's own, and its vectors are in CVXPY's stacked variables.
        """
        arguments = self._model.arguments
        if len(values) != len(arguments):
            raise TypeError(
                f"the layer takes one value for each of its {len(arguments)} parameters, but got "
                f"{len(values)}; pass {', '.join(each.name for each in arguments) or 'none'}"
            )
        values = tuple(each.checked(value) for each, value in zip(arguments, values, strict=True))
        axes = self._batch_axes(values)
        if is_traced(values):
            solve = functools.partial(self._compiled, axes)
            return widened(solve, *values, always=self._options.needs_float64)
        if 0 not in axes:
            return self._read(run(self._model.problem(values), None, self._options, SHARPENING))
        if self._options.time_limit is not None:
            raise ValueError("time_limit is for one problem; for a batch use max_gradients")
        with full_precision(traced=False):
            return to_host(self._compiled(axes, False, *values))

    def _batch_axes(self, values: Sequence[Array]) -> tuple[int | None, ...]:
        pairs = list(zip(self._model.arguments, values, strict=True))
        sizes = [(each.name, len(value)) for each, value in pairs if value.shape != each.shape]
        if len({size for _, size in sizes}) > 1 or any(size == 0 for _, size in sizes):
            listed = ", ".join(f"{size} for {name}" for name, size in sizes)
            raise ValueError(
                f"the batch sizes are {listed}; they must be equal and positive, and a value "
                "that the batch shares takes no batch axis"
            )
        return tuple(None if value.shape == each.shape else 0 for each, value in pairs)

    def _traced(self, axes: tuple[int | None, ...], rounded: bool, *values: Array) -> _Result:
        def one(*own: Array) -> _Result:
            problem, options = self._model.problem(own), self._options
            problem = forgiving(problem) if rounded else problem
            options = options if self._model.small else on_the_device(problem, options)
            return self._read(run(problem, None, options, SHARPENING, only_optimal=True))

        return (jax.vmap(one, axes) if 0 in axes else one)(*values)

    def _read(self, solution: Solution) -> _Result:
        is_optimal = (
            solution._is_optimal if is_traced(solution) else solution.status == Status.OPTIMAL
        )
        choose = functools.partial(namespace(solution).where, is_optimal)
        x = self._model.twins.evened(solution.x)
        found = tuple(choose(output(x), np.nan) for output in self._model.outputs)
        return found, self._model.restated(solution)


def _require_optimal(codes: Array) -> None:
    failed = np.flatnonzero(codes != Status.OPTIMAL)
    if not failed.size:
        return
    status = Status(codes.flat[failed[0]])
    which = f"element {failed[0]} of the batch" if codes.ndim else "the model"
    others = f", and {failed.size - 1} more failed" if failed.size > 1 else ""
    raise cp.SolverError(
        f"{which} was not solved: its status is {status}{others}. layer.solve returns the "
        "Solution instead of raising, and Status.advice says what to try"
    )
