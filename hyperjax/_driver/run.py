"""Run the chosen stages on a lowered problem, in a plain call or in a trace.

`run_stages` plans the projectors, derives the settings, and presolves, which gives the `Task` that
a method reads. It then runs the loop of `eager.py` or of `traced.py`, and concludes.

A *Euclidean* stage is the splitting, whose projector is for a diagonal metric. It can only come
first. Every other stage uses the projector for the cone's Hessian, or none. Costs are counted in
the operations of a matrix product.
"""

import dataclasses
import functools
import math
import sys
import threading
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Scalar, has_tracer, namespace
from hyperjax._differentiate import Ending, is_differentiated
from hyperjax._driver.answer import EndOfTrace, conclude
from hyperjax._driver.eager import OPERATIONS_PER_SECOND, EagerDriver
from hyperjax._driver.table import VerboseTable
from hyperjax._driver.traced import TracedRun, run_traced
from hyperjax._linalg.operators import Entries, densify, stored
from hyperjax._methods.choice import STEPS, iteration_cost, iterations_worth
from hyperjax._methods.stage import Stage
from hyperjax._model.options import MOST_ITERATIONS, Options
from hyperjax._model.solution import Solution
from hyperjax._platform.batching import in_groups
from hyperjax._platform.devices import on_a_cpu
from hyperjax._platform.precision import is_traced
from hyperjax._platform.unpooled import unpooled
from hyperjax._prepare.foresight import Rays, possible_rays
from hyperjax._prepare.lowering import Lowered, has_known_interior_e
from hyperjax._prepare.presolve import epigraph_in_units, presolve
from hyperjax._prepare.program import Program, Units
from hyperjax._prepare.task import Known, Settings, Task
from hyperjax._projectors.base import Projector
from hyperjax._projectors.choice import SMALL, Shapes, plan_hessian
from hyperjax._projectors.dense import OnDenseData
from hyperjax._projectors.elimination import EliminatingProjector
from hyperjax._projectors.euclidean import plan_euclidean

# The overhead of any one gradient, however small its cone.
_GRADIENT_OVERHEAD = 2e6
# A primal–dual step counts as one gradient, but has at least the work of this many.
_GRADIENTS_IN_A_STEP = 8
# XLA may fold constants of up to this many entries. For larger ones it is very slow.
_LARGEST_FOLDED = 2**11
# A larger `max_gradients` is cut to this, so that it fits an int32 with room to add to it.
_LARGEST_LIMIT = 2**30


class Call(NamedTuple):
    """The options and circumstances of one call of `solve` or `project`."""

    options: Options
    traced: bool  # whether JAX is tracing the call
    began: float  # on `perf_counter`
    sharpening: Scalar = 1.0  # the solve aims at a gap of `sharpening` times tol
    to_stderr: bool = False  # whether verbose output goes to stderr, as the command's does
    only_optimal: bool = False  # whether every status but OPTIMAL has derivatives of zero

    @property
    def host(self) -> bool:
        """Whether this is a plain call on a CPU, which can use NumPy and SciPy."""
        return not self.traced and on_a_cpu()

    def announce(self, text: str) -> None:
        """Print a line between the tables of a verbose solve."""
        if self.options.verbose:
            print(text, file=sys.stderr if self.to_stderr else sys.stdout, flush=True)

    def with_options(self, **changes: Any) -> "Call":
        return self._replace(options=dataclasses.replace(self.options, **changes))


def run_stages(lowered: Lowered, shapes: Shapes, stages: tuple[Stage, ...], call: Call) -> Solution:
    """Run the stages in turn until one gives a status, and return the user's solution."""
    dtype = jnp.result_type(float)
    lowered = _with_projectors(cast_floats(lowered, dtype), shapes, stages)
    table = start_table(lowered, call)
    settings = settings_for(lowered, call, dtype, stages)
    settings, paces = _settings_from_costs(settings, lowered, shapes, stages)
    if call.traced:
        plan = _TracePlan(
            stages=stages,
            keep_iterates=bool(call.options.keep_iterates),
            table=table,
            only_optimal=call.only_optimal,
        )
        is_under_jit = is_traced()
        solve = _solve_traced if is_under_jit else _solve_compiled
        return solve(lowered, settings, plan)
    task = _presolved_task(lowered, settings)
    outcome = eager_driver(call, table).run(task, lowered.hints, stages, paces)
    return conclude(lowered, task, outcome.progress, outcome.history, likely=outcome.likely)


def eager_driver(call: Call, table: VerboseTable | None) -> EagerDriver:
    time_limit = call.options.time_limit
    return EagerDriver(
        keep_iterates=bool(call.options.keep_iterates),
        report=table,
        time_limit=math.inf if time_limit is None else float(time_limit),
        host=call.host,
        began=call.began,
    )


def start_table(lowered: Lowered, call: Call) -> VerboseTable | None:
    """Print the header of a verbose solve, and return what prints its rows. Else return None."""
    if not call.options.verbose:
        return None
    offset = lowered.sign * lowered.program.offset
    table = VerboseTable(
        sign=lowered.sign,
        offset=0.0 if has_tracer(offset) else float(offset),
        to_stderr=call.to_stderr,
        distance=lowered.program.is_distance,
    )
    table.header()
    return table


# From a lowered problem to a task.


def _with_projectors(lowered: Lowered, shapes: Shapes, stages: tuple[Stage, ...]) -> Lowered:
    """Plan the projectors that the stages need, and store them in `lowered`.

    If a small problem is to be compiled and factored by elimination, its sparse matrices are also
    made dense, since XLA then multiplies by them faster. The projector keeps their patterns.
    """
    if stages[0].is_euclidean:
        euclidean, _ = plan_euclidean(shapes)
        lowered = dataclasses.replace(lowered, euclidean=euclidean)
    if stages[-1].is_euclidean:
        return lowered
    program = lowered.program
    # `radial` asks for a projector that suits Renegar's methods.
    projector = plan_hessian(shapes._replace(radial=stages[-1].needs_e)).projector
    is_small = max(*program.A.shape, program.h.size) <= SMALL
    may_be_dense = is_small and not stages[0].is_euclidean and not shapes.host
    if may_be_dense and isinstance(projector, EliminatingProjector):
        matrices = {"A": program.A, "G": program.G, "P": program.P}
        sparse = {name: M for name, M in matrices.items() if isinstance(M, Entries)}
        patterns = {name: dataclasses.replace(M, values=None) for name, M in sparse.items()}
        projector = OnDenseData(projector, tuple(patterns.get(name) for name in matrices))
        program = dataclasses.replace(program, **{name: densify(M) for name, M in sparse.items()})
    return dataclasses.replace(lowered, program=program, projector=projector)


def settings_for(lowered: Lowered, call: Call, dtype: Any, stages: tuple[Stage, ...]) -> Settings:
    """Return the settings that follow from the options. `_settings_from_costs` adds the others."""
    options = call.options
    space = namespace(vars(options), call.sharpening)
    tol, aim = options.tolerances(dtype, space, call.sharpening)
    has_cheap_steps = any(stage.method in ("splitting", "burer-monteiro") for stage in stages)
    limit = options.gradient_limit(has_cheap_steps)
    is_projection = lowered.has_trusted_e  # which has an interior e and an optimum, and so no ray
    return Settings(
        tol=space.asarray(tol, dtype),
        aim=space.asarray(aim, dtype),
        max_gradients=space.asarray(space.minimum(limit, _LARGEST_LIMIT), np.int32),
        inner_steps=None,
        stride=None,
        budget=None,
        hurry=np.False_,
        differentiated=np.False_,
        wants_e=bool(stages) and stages[-1].needs_e,
        via=options.via,
        inner=options.inner,
        known=Known(
            is_convex=not has_tracer(lowered.program.P),  # a concrete P has been checked already
            has_e=lowered.hints.e is not None,
            # A plain call has already raised an error if its e is not strictly feasible.
            e_is_inside=is_projection or not call.traced or has_known_interior_e(lowered),
            has_optimum=is_projection,
            rays=Rays(infeasible=not is_projection, unbounded=not is_projection),
        ),
    )


def _settings_from_costs(
    settings: Settings, lowered: Lowered, shapes: Shapes, stages: tuple[Stage, ...]
) -> tuple[Settings, tuple[float, ...]]:
    """Fill in the settings that depend on costs, and estimate the seconds of each stage's step.

    `stride` is the most gradients between two checks, in a method that seldom factors. A longer one
    spends less on checks, but sees the clock less often. `budget` is the gradients after which a
    first stage has cost as much as the method that could take over from it. `inner_steps` has a
    meaning for each branch below.
    """
    cone = lowered.program.cone
    gradient_cost = cone.costs.gradient + _GRADIENT_OVERHEAD
    factor_cost = 0.0
    if not stages[-1].is_euclidean:
        plan = plan_hessian(shapes)
        # `plan.cost` has only the projector's share of a step. `costs.scaling` has the blocks'.
        factor_cost = plan.cost + cone.costs.scaling * (not cone.standard)
    # The stages that can find a candidate ray are those that factor.
    paces = [
        (gradient_cost + bool(stage.candidate_ray) * factor_cost) / OPERATIONS_PER_SECOND
        for stage in stages
    ]

    if stages[0].is_euclidean:
        step_cost = iteration_cost(cone, shapes)
        _, euclidean_plan = plan_euclidean(shapes)
        # The splitting waits this many iterations, half the cost of a factor, before it refactors.
        inner_steps = min(euclidean_plan.factor_cost / step_cost / 2, MOST_ITERATIONS)
        stride = min(max(4 * OPERATIONS_PER_SECOND / step_cost, 8), 32)  # aim at four seconds
        has_successor = len(stages) > 1
        budget = iterations_worth(cone, shapes) if has_successor else math.inf
        paces[0] = stride * step_cost / OPERATIONS_PER_SECOND
    else:
        step_cost = gradient_cost + plan.solve_cost
        # A re-centred round takes 3 to 6 gradients: more where its factorisation costs many.
        inner_steps = min(max(plan.cost / step_cost, 3), 6)
        stride = min(max(OPERATIONS_PER_SECOND / step_cost, 2), 50)  # aim at one second
        budget = STEPS * (_GRADIENTS_IN_A_STEP + plan.cost / gradient_cost)

    settings = dataclasses.replace(
        settings,
        inner_steps=np.asarray(inner_steps, np.int32),
        stride=np.asarray(stride, np.int32),
        budget=np.asarray(budget, settings.tol.dtype),
    )
    return settings, tuple(paces)


def prepare(lowered: Lowered, call: Call) -> Task:
    """Return a task on which a plain call can check a point. It cannot run a stage."""
    return _presolved_task(lowered, settings_for(lowered, call, np.dtype(float), ()))


def cast_floats(tree: Any, dtype: Any) -> Any:
    """Cast each floating-point leaf to `dtype`. Every concrete leaf becomes a NumPy array."""

    def cast(leaf: Array) -> Array:
        leaf = leaf if xp.traced(leaf) else np.asarray(leaf)
        needs_cast = leaf.dtype != dtype and jnp.issubdtype(leaf.dtype, jnp.floating)
        return leaf.astype(dtype) if needs_cast else leaf

    return jax.tree.map(cast, tree)


def _presolved_task(lowered: Lowered, settings: Settings) -> Task:
    scaled, units = presolve(lowered.program)
    return _assemble_task(lowered, scaled, units, settings)


def _assemble_task(lowered: Lowered, scaled: Program, units: Units, settings: Settings) -> Task:
    """Join a presolved program with its settings and with the projectors in `lowered`."""
    space = namespace(units)
    dtype = scaled.c.dtype
    # A projector may keep its factors on the host, under an id. Solves that can be under way at
    # once need different ids: threads use their own, and a batch's members a hash of their data.
    data = [scaled.c, scaled.b, scaled.h, stored(scaled.A), stored(scaled.G)]
    factor_id: Scalar
    if space is np:
        factor_id = threading.get_native_id()
    else:
        factor_id = sum(jnp.sum(jnp.sin(array)) for array in data)

    def with_its_id(projector: Any) -> Any:
        return projector and projector.with_factor_id(space.asarray(factor_id, dtype))

    def task_of(program: Program, units: Units, projector: Projector | None) -> Task:
        direction = space.asarray(program.cone.direction(), dtype)
        return Task(
            program=program,
            units=units,
            projector=with_its_id(projector),
            settings=settings,
            direction=direction,
        )

    task = task_of(scaled, units, lowered.projector)
    euclidean = lowered.euclidean
    if euclidean:  # only the primal–dual method follows the splitting, so there is no epigraph
        euclidean = dataclasses.replace(euclidean, projector=with_its_id(euclidean.projector))
        return dataclasses.replace(task, euclidean=euclidean)
    if lowered.epigraph is None:
        return task
    # Renegar's methods need a linear objective, so they get a second task with P as a cone.
    program, projector = lowered.epigraph
    epigraph = task_of(*epigraph_in_units(program, units), projector)
    return dataclasses.replace(task, epigraph=epigraph)


# The solve in a trace.


class _TracePlan(NamedTuple):
    """The static arguments of a traced solve. A change in any of them compiles again."""

    stages: tuple[Stage, ...]
    keep_iterates: bool
    table: VerboseTable | None
    only_optimal: bool


def _solve_traced(lowered: Lowered, settings: Settings, plan: _TracePlan) -> Solution:
    """Presolve and solve, under a `jit`.

    This function is not itself jitted there, so the caller's constants are still concrete. NumPy
    does the part of presolve that depends only on them, and they may rule out a kind of ray, whose
    proof then need not be compiled.
    """
    program = xp.constant(lowered.program)
    program = jax.tree.map(lambda leaf: _unfoldable(leaf) if xp.traced(leaf) else leaf, program)
    scaled, units = presolve(program)
    known = settings.known
    if any(known.rays):
        possible = possible_rays(program)
        rays = possible._replace(infeasible=possible.infeasible and not known.has_e)
        settings = dataclasses.replace(settings, known=known._replace(rays=rays))
    scaled, units = cast_floats((scaled, units), lowered.program.c.dtype)
    return _from_presolved(lowered, scaled, units, settings, plan)


# This serves a `vmap` or a `grad` with no `jit` around it. Constants become arguments here, so a
# later call with other constants compiles nothing.
_solve_compiled = jax.jit(_solve_traced, static_argnums=2)


def _unfoldable(array: Array) -> Array:
    """Keep XLA from computing with a large array as it compiles, if that is a constant."""
    return jax.lax.optimization_barrier(array) if array.size > _LARGEST_FOLDED else array


@functools.partial(jax.jit, static_argnums=4)
@unpooled
def _from_presolved(
    lowered: Lowered, scaled: Program, units: Units, settings: Settings, plan: _TracePlan
) -> Solution:
    """Run the loop on data without derivatives. `conclude` attaches those to its result."""

    @jax.jit  # derivatives then pass over the loop as one operation, and `vmap` traces it once
    def iterate(*inputs: Any) -> tuple[Task, TracedRun]:
        lowered, scaled, units, settings = jax.tree.map(_unfoldable, inputs)
        task = _assemble_task(lowered, scaled, units, settings)
        loop = functools.partial(
            run_traced, stages=plan.stages, keep_iterates=plan.keep_iterates, report=plan.table
        )
        # On a CPU a large batch runs in groups that fit the cache, unless it prints its rows.
        run = loop(task, lowered.hints) if plan.table else in_groups(loop, task, lowered.hints)
        return task, run

    settings = dataclasses.replace(settings, differentiated=is_differentiated(lowered.program))
    task, run = iterate(*jax.lax.stop_gradient((lowered, scaled, units, settings)))
    ending = Ending(stages=plan.stages, states=run.states, last_stage=run.last_stage)
    end = EndOfTrace(ending=ending, unproven=run.unproven, only_optimal=plan.only_optimal)
    return conclude(lowered, task, run.progress, run.log.history(), end)
