"""Run the chosen stages on a lowered problem, in a plain call or in a trace."""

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
from hyperjax._arrays.trees import Array, has_tracer, namespace
from hyperjax._differentiate import Ending, is_differentiated
from hyperjax._driver.answer import Traced, conclude
from hyperjax._driver.eager import SPEED, Watch
from hyperjax._driver.table import VerboseTable
from hyperjax._driver.traced import Run, run_traced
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

# The least cost of any one gradient, in operations of a matrix product.
_LEAST_COST = 2e6
# A primal–dual step has at least the work of this many real gradients.
_GRADIENTS_IN_A_STEP = 8
# XLA may work ahead on constants of up to this many entries.
_FOLDED = 2**11


class Call(NamedTuple):
    """What holds for all of one call."""

    options: Options
    traced: bool
    began: float  # on `perf_counter`
    sharpening: Array = 1.0  # how much smaller than tol a gap to aim at
    live: bool = False  # whether the table goes to stderr
    only_optimal: bool = False  # whether every other status has derivatives of zero

    @property
    def host(self) -> bool:
        """Whether the solve runs there, as a plain call on a CPU does."""
        return not self.traced and on_a_cpu()

    def announce(self, text: str) -> None:
        """A line between the tables of a verbose solve."""
        if self.options.verbose:
            print(text, file=sys.stderr if self.live else sys.stdout, flush=True)

    def with_options(self, **changes: Any) -> "Call":
        return self._replace(options=dataclasses.replace(self.options, **changes))


def run_stages(lowered: Lowered, shapes: Shapes, stages: tuple[Stage, ...], call: Call) -> Solution:
    options, dtype = call.options, jnp.result_type(float)
    lowered = _with_projectors(cast_floats(lowered, dtype), shapes, stages)
    table = table_for(lowered, call)
    settings, paces = _paced(settings_for(lowered, call, dtype, stages), lowered, shapes, stages)
    if call.traced:
        wanted = _Wanted(stages, bool(options.keep_iterates), table, call.only_optimal)
        return (_solve_traced if is_traced() else _solve_compiled)(lowered, settings, wanted)
    task = _prepare(lowered, settings)
    limit = math.inf if options.time_limit is None else float(options.time_limit)
    watch = Watch(bool(options.keep_iterates), table, limit, call.host, call.began)
    outcome = watch.run(task, lowered.hints, stages, paces)
    return conclude(lowered, task, outcome.progress, outcome.history, likely=outcome.likely)


def table_for(lowered: Lowered, call: Call) -> VerboseTable | None:
    """If one is wanted. Its header is printed."""
    if not call.options.verbose:
        return None
    offset = lowered.sign * lowered.program.offset
    table = VerboseTable(
        lowered.sign,
        0.0 if has_tracer(offset) else float(offset),
        call.live,
        lowered.program.is_distance,
    )
    table.header()
    return table


def _with_projectors(lowered: Lowered, shapes: Shapes, stages: tuple[Stage, ...]) -> Lowered:
    if stages[0].is_euclidean:
        lowered = dataclasses.replace(lowered, euclidean=plan_euclidean(shapes)[0])
    if stages[-1].is_euclidean:
        return lowered
    program = lowered.program
    projector = plan_hessian(shapes._replace(radial=stages[-1].needs_e)).projector
    small = max(*program.A.shape, program.h.size) <= SMALL and not stages[0].is_euclidean
    if small and isinstance(projector, EliminatingProjector) and not shapes.host:
        sparse = {name: M for name in "AGP" if isinstance(M := getattr(program, name), Entries)}
        blank = {name: dataclasses.replace(M, values=None) for name, M in sparse.items()}
        projector = OnDenseData(projector, tuple(map(blank.get, "AGP")))
        program = dataclasses.replace(program, **{name: densify(M) for name, M in sparse.items()})
    return dataclasses.replace(lowered, program=program, projector=projector)


def _paced(
    settings: Settings, lowered: Lowered, shapes: Shapes, stages: tuple[Stage, ...]
) -> tuple[Settings, tuple[float, ...]]:
    """With the settings that follow from costs. Also the seconds of each stage's step, roughly."""
    cone = lowered.program.cone
    gradient, factored = cone.costs.gradient + _LEAST_COST, 0.0
    if not stages[-1].is_euclidean:
        plan = plan_hessian(shapes)
        factored = plan.cost + cone.costs.scaling * (not cone.standard)
    paces = [(gradient + bool(stage.candidate_ray) * factored) / SPEED for stage in stages]
    if stages[0].is_euclidean:
        each = iteration_cost(cone, shapes)
        inner = min(plan_euclidean(shapes)[1].factor_cost / each / 2, MOST_ITERATIONS)
        stride = min(max(4 * SPEED / each, 8), 32)
        budget = iterations_worth(cone, shapes) if stages[1:] else math.inf
        paces[0] = stride * each / SPEED
    else:
        each = gradient + plan.solve_cost
        # There are more inner steps where a factorisation is dear beside a gradient.
        inner, stride = min(max(plan.cost / each, 3), 6), min(max(SPEED / each, 2), 50)
        budget = STEPS * (_GRADIENTS_IN_A_STEP + plan.cost / gradient)
    return dataclasses.replace(
        settings,
        inner_steps=np.asarray(inner, np.int32),
        stride=np.asarray(stride, np.int32),
        budget=np.asarray(budget, settings.tol.dtype),
    ), tuple(paces)


def prepare(lowered: Lowered, call: Call) -> Task:
    """A task for the checks alone, in a plain call."""
    return _prepare(lowered, settings_for(lowered, call, np.dtype(float), ()))


def settings_for(lowered: Lowered, call: Call, dtype: Any, stages: tuple[Stage, ...]) -> Settings:
    options, xp = call.options, namespace(vars(call.options), call.sharpening)
    tol, aim = options.tolerances(dtype, xp, call.sharpening)
    limit = options.gradient_limit(any(s.method in ("splitting", "burer-monteiro") for s in stages))
    return Settings(
        tol=xp.asarray(tol, dtype),
        aim=xp.asarray(aim, dtype),
        max_gradients=xp.asarray(xp.minimum(limit, 2**30), np.int32),
        inner_steps=None,
        stride=None,
        budget=None,
        hurry=np.False_,
        differentiated=np.False_,
        wants_e=bool(stages) and stages[-1].needs_e,
        via=options.via,
        inner=options.inner,
        known=Known(
            is_convex=not has_tracer(lowered.program.P),
            has_e=lowered.hints.e is not None,
            e_is_inside=lowered.own_start or not call.traced or has_known_interior_e(lowered),
            has_optimum=lowered.own_start,
            rays=Rays(infeasible=not lowered.own_start, unbounded=not lowered.own_start),
        ),
    )


def cast_floats(tree: Any, dtype: Any) -> Any:
    def one(leaf: Array) -> Array:
        leaf = leaf if xp.traced(leaf) else np.asarray(leaf)
        floating = leaf.dtype != dtype and jnp.issubdtype(leaf.dtype, jnp.floating)
        return leaf.astype(dtype) if floating else leaf

    return jax.tree.map(one, tree)


def _prepare(lowered: Lowered, settings: Settings) -> Task:
    scaled, units = presolve(lowered.program)
    return _task(lowered, scaled, units, settings)


def _task(lowered: Lowered, scaled: Program, units: Units, settings: Settings) -> Task:
    xp, dtype = namespace(units), scaled.c.dtype
    # Solves that may be under way at once need different factor ids: threads, and a batch's members.
    data = [scaled.c, scaled.b, scaled.h, stored(scaled.A), stored(scaled.G)]
    factor_id = threading.get_native_id() if xp is np else sum(jnp.sum(jnp.sin(v)) for v in data)

    def with_its_id(projector: Any) -> Any:
        return projector and projector.with_factor_id(xp.asarray(factor_id, dtype))

    def task(program: Program, units: Units, projector: Projector | None) -> Task:
        direction = xp.asarray(program.cone.direction(), dtype)
        return Task(program, units, with_its_id(projector), settings, direction)

    whole = task(scaled, units, lowered.projector)
    if own := lowered.euclidean:
        own = dataclasses.replace(own, projector=with_its_id(own.projector))
        return dataclasses.replace(whole, euclidean=own)
    if lowered.epigraph is None:
        return whole
    program, projector = lowered.epigraph
    return dataclasses.replace(whole, epigraph=task(*epigraph_in_units(program, units), projector))


class _Wanted(NamedTuple):
    """What a trace is to run, and to give back. A change of it compiles again."""

    stages: tuple[Stage, ...]
    iterates: bool
    table: VerboseTable | None
    only_optimal: bool


def _solve_traced(lowered: Lowered, settings: Settings, wanted: _Wanted) -> Solution:
    """Inside `jit`. NumPy does the part of presolve that depends only on constants."""
    fixed = xp.constant(lowered.program)
    fixed = jax.tree.map(lambda leaf: _unfolded(leaf) if xp.traced(leaf) else leaf, fixed)
    scaled, units = presolve(fixed)
    if any((known := settings.known).rays):
        possible = possible_rays(fixed)
        rays = possible._replace(infeasible=possible.infeasible and not known.has_e)
        settings = dataclasses.replace(settings, known=known._replace(rays=rays))
    presolved = cast_floats((scaled, units), lowered.program.c.dtype)
    return _from_presolved(lowered, *presolved, settings, wanted)


# Under a bare `vmap` or `grad`, constants become arguments too, so that new ones compile nothing.
_solve_compiled = jax.jit(_solve_traced, static_argnums=2)


def _unfolded(array: Array) -> Array:
    """XLA works on constants as it compiles, which for large ones is very slow."""
    return jax.lax.optimization_barrier(array) if array.size > _FOLDED else array


@functools.partial(jax.jit, static_argnums=4)
@unpooled
def _from_presolved(
    lowered: Lowered, scaled: Program, units: Units, settings: Settings, wanted: _Wanted
) -> Solution:
    stages, iterates, table, only_optimal = wanted

    @jax.jit  # which derivatives then pass over, and `vmap` traces once
    def iterate(*given: Any) -> tuple[Task, Run]:
        fixed, *rest = jax.tree.map(_unfolded, given)
        task = _task(fixed, *rest)
        run = functools.partial(run_traced, stages=stages, iterates=iterates, report=table)
        return task, run(task, fixed.hints) if table else in_groups(run, task, fixed.hints)

    settings = dataclasses.replace(settings, differentiated=is_differentiated(lowered.program))
    task, found = iterate(*jax.lax.stop_gradient((lowered, scaled, units, settings)))
    traced = Traced(Ending(stages, found.states, found.last), found.unproven, only_optimal)
    return conclude(lowered, task, found.progress, found.log.history(), traced)
