"""`Radial`: the parts of the paper's framework for one problem, as JAX functions."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.checks import real_vector, require_finite
from hyperjax._arrays.trees import Array, has_tracer, record, static
from hyperjax._cones.interface.stacked import separable_rows
from hyperjax._cones.interior import depths
from hyperjax._cones.smoothing import checked_mu
from hyperjax._driver.centre import well_centred_point
from hyperjax._driver.run import cast_floats
from hyperjax._linalg.operators import Operator, entrywise, rescale
from hyperjax._methods.radial import RadialMap, rescaled
from hyperjax._model.options import Options
from hyperjax._model.problem import Problem, require_problem
from hyperjax._platform.devices import on_a_cpu
from hyperjax._platform.kernels import call
from hyperjax._platform.precision import concretely, is_traced, precise
from hyperjax._prepare.lowering import explicit_data, lower
from hyperjax._prepare.presolve import presolve
from hyperjax._prepare.program import Program
from hyperjax._prepare.rounding import without_rounding
from hyperjax._projectors.affine import AffineSpace, affine_space

# The roundings that a slack may suffer between u and the user's own h − G x.
_ROUNDINGS = 8
# A slack of e that is this near to its rounding shows that there is no interior.
_THIN = 1e-3
# The eigenvalue of a row that is switched off, which no f̂_μ can feel.
_OUT_OF_REACH = 1e30


@record
class _WithIdleRows(RadialMap):
    idle: Array  # `_OUT_OF_REACH` in each row that cannot bind, and 0 in the others

    def slack_step(self, move: Array) -> Array:
        return super().slack_step(move) + self.idle


@record
class _RadialParts:
    """The map is in equilibrated units, and all else in the user's."""

    e: Array
    units: Array
    map: RadialMap
    space: AffineSpace
    downhill: Array  # the part of −c that keeps A x, with length 1; or zero
    # By how much the rounding of a slack may move λ_min is `by_x` @ |x| + `at_zero`, over eps.
    by_x: Operator
    at_zero: Array
    cone_without_polynomial: str | None = static()

    def _inset(self, x: Array) -> Array:
        """How far inside a point must be to stay there, however its slack is rounded."""
        sizes = self.by_x @ (abs(xp.constant(x)) + abs(self.e)) + self.at_zero
        return xp.minimum(xp.eps(x) * xp.highest(sizes) + xp.eps(x) ** 0.75, 1)

    def min_eigenvalue(self, x: Array) -> Array:
        return 1 + self.map.min_eigenvalue((x - self.e) / self.units)

    def smooth_min(self, x: Array, mu: Array) -> Array:
        return 1 + self.map.smooth_min((x - self.e) / self.units, mu).value

    def to_boundary(self, x: Array) -> Array:
        move = x - self.e
        smallest = self.map.min_eigenvalue(move / self.units, from_below=True)
        inset = self._inset(self.e + rescaled(move, smallest, 0))
        return self.e + rescaled(move, smallest, inset)

    def feasible(self, u: Array) -> Array:
        x = self.space.nearest(u)
        move = x - self.e
        smallest = self.map.min_eigenvalue(move / self.units, from_below=True)
        inset = self._inset(self.e + move / xp.maximum(-smallest, 1))
        is_inside = 1 + smallest >= inset
        pulled = self.e + rescaled(move, xp.where(is_inside, -1, smallest), inset)
        return xp.where(is_inside, x, pulled)

    def along_level(self, v: Array) -> Array:
        move = self.space.along(v)
        return move - (self.downhill @ move) * self.downhill


def _sensitivities(program: Program, slack: Array) -> Array:
    """For each row, about the most by which λ_min moves for a unit of rounding in its block."""
    cone = program.cone
    widths = cone.by_block(np.ones(cone.dim), "sum")
    steepest = cone.by_block(abs(cone.frame(slack).gradient()), "max")
    return _ROUNDINGS * np.sqrt(widths) * np.maximum(steepest, 1 / depths(cone, slack))


def _unit_or_zero(projected: Array, whole: Array) -> Array:
    length = np.linalg.norm(projected)
    is_rounding = length <= xp.eps(whole) ** 0.8 * np.linalg.norm(whole)
    return np.zeros_like(whole) if is_rounding else projected / length


def _parts_of(problem: Problem, e: Array | None) -> _RadialParts:
    lowered, shapes = lower(problem, e, Options(), on_a_cpu())
    space = affine_space(*explicit_data(problem)[:2])
    e = space.nearest(well_centred_point(lowered, shapes) if e is None else lowered.hints.e)
    # The objective plays no part in the units.
    program, units = presolve(lowered.program.without_objective())
    scaled = e / units.x
    slack, cone = program.slack(scaled), program.cone

    rounding = entrywise(abs, program.G), abs(program.h)
    is_interior = program.meets_equalities(scaled) and (depths(cone, slack) > 0).all()
    weights = _sensitivities(program, slack) if is_interior else np.full(cone.dim, np.inf)
    by_x, at_zero = rescale(rounding[0], weights, 1 / units.x), weights * rounding[1]
    if not xp.eps(e) * np.max(by_x @ abs(e) + at_zero) < _THIN:
        raise ValueError(
            "found no strictly feasible point, which Radial needs. State the inequalities that "
            "always bind as equalities, or pass such a point as e"
        )
    radial_map = RadialMap(program, scaled)
    if (is_idle := separable_rows(cone) & ~units.live_rows).any():
        radial_map = _WithIdleRows(program, scaled, _OUT_OF_REACH * is_idle)
    return _RadialParts(
        e=e,
        units=units.x,
        map=radial_map,
        space=space,
        downhill=_unit_or_zero(space.along(-problem.c), problem.c),
        by_x=by_x,
        at_zero=at_zero,
        cone_without_polynomial=None if cone.hyperbolic else repr(problem.cone),
    )


def _in_the_precision_of_the_trace(method: Callable[..., Array], *arguments: Any) -> Array:
    return method(*cast_floats(arguments, jnp.result_type(float)))


@jax.tree_util.register_pytree_node_class
class Radial:
    """The paper's section 2.1 for one problem: a strictly feasible `e`, and the rays from it.

    It is made once, in a plain call. That finds a well-centred e if none is given, and factors the
    equalities. It is a pytree, and its methods jit, batch and differentiate. Eigenvalues are those
    of the slack h − G x, relative to e's slack.

    >>> from hyperjax import Nonnegative
    >>> simplex = Radial(Problem([0.0, 0.0, 0.0], Nonnegative(3), A=[[1.0, 1.0, 1.0]], b=[1.0]))
    >>> simplex.feasible([2.0, 1.0, 0.0]).round(4)
    array([0.6667, 0.3333, 0.    ])
    """

    def __init__(self, problem: Problem, e: Array | None = None) -> None:
        require_problem(problem)
        if np.ndim(problem.c) > 1:
            raise ValueError("problem holds a batch; make one Radial for each of its members")
        if has_tracer((problem, e)):
            raise ValueError(
                "Radial is made in a plain call, but this problem or e is traced; make it outside "
                "jit, vmap and grad, and pass it in as an argument"
            )
        with concretely(), np.errstate(all="ignore"):
            self._parts = _parts_of(without_rounding(problem._after_edits(), warn=True), e)

    def __repr__(self) -> str:
        return f"Radial({np.shape(self.e)[-1]} variables)"

    def tree_flatten(self) -> tuple[tuple[_RadialParts], None]:
        return (self._parts,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[_RadialParts]) -> "Radial":
        radial = object.__new__(cls)
        (radial._parts,) = children
        return radial

    @property
    def e(self) -> Array:
        """The strictly feasible point."""
        return self._parts.e if has_tracer(self._parts.e) else np.array(self._parts.e)

    def _point(self, x: Array, name: str) -> Array:
        point = real_vector(x, name, np.shape(self._parts.e)[-1], ", one for each variable")
        require_finite(point, name)
        return point

    def _apply(self, method: Callable[..., Array], *arguments: Array) -> Array:
        """A plain call runs in NumPy, and compiles nothing."""
        if is_traced((self, arguments)):
            return call(_compilable(method), self._parts, *arguments)
        with np.errstate(all="ignore"):
            return method(cast_floats(self._parts, np.float64), *arguments)

    @precise
    def feasible(self, u: Array) -> Array:
        """The nearest point to u with A x = b, pulled towards e until its slack is in the cone.

        A feasible u stays as it is, unless it is within rounding of the boundary.
        """
        return self._apply(_RadialParts.feasible, self._point(u, "u"))

    @precise
    def to_boundary(self, x: Array) -> Array:
        """The paper's π(x), for an x with A x = b: where the ray from e through x leaves the cone.

        It is inside by a few roundings, and NaN if the ray never leaves.
        """
        return self._apply(_RadialParts.to_boundary, self._point(x, "x"))

    @precise
    def min_eigenvalue(self, x: Array) -> Array:
        """λ_min of the slack. It is 1 at e, and 0 on the boundary."""
        return self._apply(_RadialParts.min_eigenvalue, self._point(x, "x"))

    @precise
    def smooth_min(self, x: Array, mu: Array) -> Array:
        """The paper's f̂_μ of the slack. It needs a cone with a polynomial."""
        if name := self._parts.cone_without_polynomial:
            raise ValueError(
                f"smooth_min needs a hyperbolic polynomial, but {name} has none, only a barrier; "
                "use min_eigenvalue, which takes every cone"
            )
        arguments = self._parts, self._point(x, "x"), checked_mu(mu)
        return call(_compilable(_RadialParts.smooth_min), *arguments)

    @precise
    def along_level(self, v: Array) -> Array:
        """The paper's P_L: the orthogonal projection of v on the moves that keep A x and c·x."""
        return self._apply(_RadialParts.along_level, self._point(v, "v"))


@functools.cache
def _compilable(method: Callable[..., Array]) -> Callable[..., Array]:
    """One function for each method, since compiled programs are found by its identity."""
    return functools.partial(_in_the_precision_of_the_trace, method)
