"""The conic form of each atom of `atoms.py`, which CVXPY puts in the atom's place.

A form is an affine expression in new variables, and constraints under which that expression is at
most the atom's value. Since the atoms are concave, that is all that a convex model needs. CVXPY
calls each function here with the atom, its arguments as already reduced, and a `context` that names
the solver. p is the polynomial of the atom's cone, and x is a point that the atom is applied to.
"""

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


def _in_cone(pieces: list[Any], cone: Cone, axis: int | None, context: Any) -> Constraint:
    """Return the compiled constraint that the pieces, joined end to end, lie in the cone.

    With an axis there are many points, and each piece has a row or an entry for each of them.
    """
    if axis is None:
        constraint = InCone(cp.hstack(pieces), cone)
    else:
        columns = [piece[:, None] if piece.ndim == 1 else piece for piece in pieces]
        constraint = InCone(cp.hstack(columns), cone, axis=1)
    tagged, _ = tagged_form(constraint, constraint.args, **context)
    return tagged


def _points(atom: ConeAtom, args: Any) -> cp.Expression:
    """Return the atom's argument as one vector, or as a matrix with a point in each row."""
    return args[0].T if atom.axis == 0 else args[0]


def root_form(atom: RootAtom, args: Any, **context: Any) -> Form:
    """Return u, with (u, x) in `Root(cone)`."""
    u = cp.Variable(atom.shape)
    return u, [_in_cone([u, _points(atom, args)], atom._root, atom.axis, context)]


def log_polynomial_form(atom: RootAtom, args: Any, **context: Any) -> Form:
    """Return degree·(t + log unit), with exp(t) ≤ u/unit and u at most the root of p.

    `unit` is the size of that root where the cone's blocks are at their directions, which may be
    far from 1. Dividing by it keeps the exponential cone well scaled.
    """
    u, constraints = root_form(atom, args, **context)
    t = cp.Variable(atom.shape)
    unit = unit_of(atom.cone)[0]  # It comes as a vector of one entry.
    t_below_log = cp.ExpCone(t, np.ones(atom.shape), u / unit)
    return atom.cone.degree * (t + np.log(unit)), [*constraints, t_below_log]


def min_eigenvalue_form(atom: min_eigenvalue, args: Any, **context: Any) -> Form:
    """Return t, with x − t·direction in the cone."""
    t = cp.Variable(atom.shape)
    direction = np.asarray(atom.cone.direction, float)
    shift = t * direction if atom.axis is None else t[:, None] @ direction[None]
    return t, [_in_cone([_points(atom, args) - shift], atom.cone, atom.axis, context)]


def quotient_form(atom: quotient, args: Any, **context: Any) -> Form:
    """Return u, at most (p₀/pₖ)^(1/k), where pⱼ is derivative j of p and k is the atom's order.

    That is the geometric mean of the k ratios pⱼ/pⱼ₊₁, and `ratio_cone` bounds each of those.
    Where t ≥ 0, `ratio_cone(cone, j)` holds just the (x, t) with t ≤ pⱼ(x)/pⱼ₊₁(x). Where t < 0 it
    also admits some x outside the cone of pⱼ, so the form must keep each t nonnegative. With
    several ratios, the cone of their mean does that.
    """
    points = _points(atom, args)
    cone, axis = atom.cone, atom.axis
    u = cp.Variable(atom.shape)
    if atom.order == cone.degree:  # pₖ is a constant, so this is a multiple of the root of p.
        factor = np.exp(atom._log_of_last_derivative() / atom.order)
        return u, [_in_cone([factor * u, points], Root(cone), axis, context)]
    if atom.order == 1:  # There is one ratio. Its cone bounds it only where u ≥ 0.
        return u, [_in_cone([points, u], ratio_cone(cone, 0), axis, context), cp.NonNeg(u)]
    ratios = [cp.Variable(atom.shape) for _ in range(atom.order)]
    ratio_bounds = [
        _in_cone([points, ratio], ratio_cone(cone, j), axis, context)
        for j, ratio in enumerate(ratios)
    ]
    u_below_mean = _in_cone([u, *ratios], Root(Nonnegative(atom.order)), axis, context)
    return u, [*ratio_bounds, u_below_mean]
