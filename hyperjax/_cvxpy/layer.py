"""A CVXPY model as a JAX function.

A call checks the parameters' values, has the compiled model (`model.py`) make a `Problem` of them,
solves that, and reads the variables from its x. A *plain* call, which JAX is not tracing, solves
one problem directly. A batch or a traced call goes through one jitted function, `Layer._traced`.
"""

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

# The variables' values, and the solution that they were read from.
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
        allow_P = self._options.projector != "low-rank"  # That projector takes no P.
        require_layer(problem, parameters, variables, allow_P, gp)
        model_class = GeometricModel if gp else CompiledModel
        self._model: CompiledModel | GeometricModel
        self._model = model_class(problem, parameters, variables, allow_P)
        self._compiled = jax.jit(self._traced, static_argnums=(0, 1))

    def __call__(self, *values: Array) -> tuple[Array, ...]:
        """Return the variables' values. A failure raises in a plain call, and is NaN in a trace."""
        results, solution = self.solve(*values)
        if not is_traced(solution):
            _require_optimal(np.asarray(solution.status))
        return results

    def solve(self, *values: Array) -> _Result:
        """Return the variables' values, NaN unless the status is OPTIMAL, and the `Solution`.

        Its objective is the model's own, and its vectors are in CVXPY's stacked variables. In s and
        z, a Hermitian block that hyperjax has recognised is packed by `hvec`.
        """
        arguments = self._model.arguments
        if len(values) != len(arguments):
            names = ", ".join(argument.name for argument in arguments) or "none"
            raise TypeError(
                f"the layer takes one value for each of its {len(arguments)} parameters, but got "
                f"{len(values)}; pass {names}"
            )
        pairs = zip(arguments, values, strict=True)
        values = tuple(argument.checked(value) for argument, value in pairs)
        axes = self._batch_axes(values)
        if is_traced(values):
            solve = functools.partial(self._compiled, axes)
            # `widened` calls `solve(is_widened, *values)`, in float64 where it sees the need.
            return widened(solve, *values, always=self._options.needs_float64)
        is_batch = 0 in axes
        if not is_batch:
            solution = run(self._model.problem(values), None, self._options, SHARPENING)
            return self._read_variables(solution)
        if self._options.time_limit is not None:
            raise ValueError("time_limit is for one problem; for a batch use max_gradients")
        with full_precision(traced=False):
            return to_host(self._compiled(axes, False, *values))

    def _batch_axes(self, values: Sequence[Array]) -> tuple[int | None, ...]:
        """Return the `in_axes` for `vmap`: 0 for a value with a batch axis, and else None."""
        pairs = list(zip(self._model.arguments, values, strict=True))
        sizes = [
            (argument.name, len(value))
            for argument, value in pairs
            if value.shape != argument.shape
        ]
        if len({size for _, size in sizes}) > 1 or any(size == 0 for _, size in sizes):
            listed = ", ".join(f"{size} for {name}" for name, size in sizes)
            raise ValueError(
                f"the batch sizes are {listed}; they must be equal and positive, and a value "
                "that the batch shares takes no batch axis"
            )
        return tuple(None if value.shape == argument.shape else 0 for argument, value in pairs)

    def _traced(self, axes: tuple[int | None, ...], is_widened: bool, *values: Array) -> _Result:
        """Solve one problem or a batch under `jit`. The first two arguments are static.

        `is_widened` says that the values were float32 and have been cast to float64. Their rounding
        could make a consistent model infeasible, so `forgiving` then allows for it.

        `only_optimal` gives zero derivatives to a solve with any other status, whose variables are
        NaN. The None that `run` gets is the starting point e.

        A `small` model needs no `on_the_device`. "auto" takes the sparse projector in a trace only
        if that saves `_CALLBACK_PENALTY` of `_projectors/choice.py`. That is far more than the
        dense one costs for such a model, which has at most `SMALL` variables and rows.
        """

        def solve_one(*member_values: Array) -> _Result:
            problem = self._model.problem(member_values)
            if is_widened:
                problem = forgiving(problem)
            options = self._options
            if not self._model.small:
                options = on_the_device(problem, options)
            return self._read_variables(run(problem, None, options, SHARPENING, only_optimal=True))

        solve = jax.vmap(solve_one, axes) if 0 in axes else solve_one
        return solve(*values)

    def _read_variables(self, solution: Solution) -> _Result:
        """Return the variables' values, NaN unless optimal, and the solution in CVXPY's terms."""
        # A trace that reads `status` must compile the proofs of rays. `_is_optimal` is a field of
        # its own, and spares it that.
        is_optimal = (
            solution._is_optimal if is_traced(solution) else solution.status == Status.OPTIMAL
        )
        where = namespace(solution).where
        x = self._model.twins.equalise(solution.x)
        results = tuple(where(is_optimal, output(x), np.nan) for output in self._model.outputs)
        return results, self._model.restore(solution)


def _require_optimal(codes: Array) -> None:
    """Raise for the first failure among the status codes of one solve, or of a batch."""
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
