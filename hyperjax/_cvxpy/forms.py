"""The conic form of each atom: a variable that stands for it, and the constraints on that."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints.constraint import Constraint

from hyperjax._cones.base import Cone
from hyperjax._cones.nonnegative import Nonnegative
from hyperjax._cones.ratio import ratio_cone
from hyperjax._cones.root.cone import Root, unit_of
from hyperjax._cvxpy.atoms import ConeAtom, RootAtom, min_eigenvalue, quotient
from hyperjax._cvxpy.constraint import InCone, tagged_form

Form = tuple[Any, list[Constraint]]


def _inside(pieces: list[Any], cone: Cone, axis: int | None, context: Any) -> Constraint:
    """Each point, made of the pieces in turn, is in the cone. With an axis the points are rows."""
    if axis is None:
        constraint = InCone(cp.hstack(pieces), cone)
    else:
        columns = [piece[:, None] if piece.ndim == 1 else piece for piece in pieces]
        constraint = InCone(cp.hstack(columns), cone, axis=1)
    return tagged_form(constraint, constraint.args, **context)[0]


def _points(atom: ConeAtom, args: Any) -> Any:
    return args[0].T if atom.axis == 0 else args[0]


def below_root(atom: RootAtom, args: Any, **context: Any) -> Form:
    u = cp.Variable(atom.shape)
    return u, [_inside([u, _points(atom, args)], atom._root, atom.axis, context)]


def below_log(atom: RootAtom, args: Any, **context: Any) -> Form:
    """u is taken in units of the root at the direction, which may be far from 1."""
    u, rules = below_root(atom, args, **context)
    t, unit = cp.Variable(atom.shape), unit_of(atom.cone)[0]
    below = cp.ExpCone(t, np.ones(atom.shape), u / unit)
    return atom.cone.degree * (t + np.log(unit)), [*rules, below]


def below_eigenvalues(atom: min_eigenvalue, args: Any, **context: Any) -> Form:
    t, direction = cp.Variable(atom.shape), np.asarray(atom.cone.direction, float)
    shift = t * direction if atom.axis is None else t[:, None] @ direction[None]
    return t, [_inside([_points(atom, args) - shift], atom.cone, atom.axis, context)]


def below_quotient(atom: quotient, args: Any, **context: Any) -> Form:
    """It is the geometric mean of the ratios of successive derivatives."""
    points, cone, axis = _points(atom, args), atom.cone, atom.axis
    u = cp.Variable(atom.shape)
    if atom.order == cone.degree:
        factor = np.exp(atom._log_of_last_derivative() / atom.order)
        return u, [_inside([factor * u, points], Root(cone), axis, context)]
    if atom.order == 1:
        return u, [_inside([points, u], ratio_cone(cone, 0), axis, context), cp.NonNeg(u)]
    ratios = [cp.Variable(atom.shape) for _ in range(atom.order)]
    rules = [_inside([points, t], ratio_cone(cone, j), axis, context) for j, t in enumerate(ratios)]
    return u, [*rules, _inside([u, *ratios], Root(Nonnegative(atom.order)), axis, context)]
