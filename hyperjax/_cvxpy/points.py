"""The expression that `InCone` and the atoms take, checked and brought to a standard shape.

With `axis=None` it is one point of the cone: a vector, or a square matrix that is packed into one.
With `axis=1` it is a matrix with a point in each row, and with `axis=0` one in each column.
"""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

from hyperjax._arrays.trees import Array, Matrix
from hyperjax._cones.base import Cone
from hyperjax._cones.packing import size_of, unpacking


def checked_points(expression: Any, cone: Cone, axis: int | None, owner: str) -> cp.Expression:
    """Return a real vector of the cone's dimension; or with an axis, the real matrix as it is.

    `owner` is the name of the constraint or atom that the user wrote, for the errors.
    """
    if not isinstance(cone, Cone):
        raise TypeError(
            f"cone must be a hyperjax cone, not a {type(cone).__name__}; "
            f"the order is {owner}(expression, cone)"
        )
    if isinstance(expression, list | tuple):
        expression = cp.hstack(expression)
    expression = cp.Expression.cast_to_const(expression)
    if not expression.is_affine():
        raise ValueError(
            f"{owner} needs a real affine expression, but {expression} is not one; "
            "give it a variable of its own, and bound that in a separate constraint"
        )
    if axis is None:
        packed = _packed(expression, cone)
        if packed is not None:
            return packed
    if not expression.is_real():
        raise ValueError(
            f"{owner} needs a real affine expression, but {expression} is complex; a Hermitian "
            "matrix of order n needs a cone of dimension n², such as HermitianPSD(n). Otherwise "
            "stack its real and imaginary parts"
        )
    if axis is not None:
        _require_points_along_axis(expression.shape, cone, axis, owner)
        return expression
    if expression.size != cone.dim or max(expression.shape, default=1) != cone.dim:
        raise ValueError(
            f"in {owner}, the expression has shape {expression.shape}, but {cone!r} has dimension "
            f"{cone.dim}; pass a vector of that length, or a symmetric matrix that packs to it. "
            "For a point in each row, pass axis=1"
        )
    return expression if expression.ndim == 1 else cp.vec(expression, "F")


def _require_points_along_axis(shape: tuple[int, ...], cone: Cone, axis: Any, owner: str) -> None:
    if isinstance(axis, bool) or axis not in (0, 1):
        raise ValueError(
            f"the axis of {owner} must be 1, for a point in each row, or 0, for one in each "
            f"column, not {axis!r}"
        )
    if len(shape) != 2 or shape[axis] != cone.dim:
        lines = "columns" if axis else "rows"
        raise ValueError(
            f"with axis={axis}, {owner} needs a matrix with {cone.dim} {lines}, the dimension of "
            f"{cone!r}, but the expression has shape {shape}; change the axis, or leave it out"
        )


def _packed(matrix: cp.Expression, cone: Cone) -> cp.Expression | None:
    """Return `svec` of a matrix's symmetric part, or `hvec` of its Hermitian part.

    The result is None if the expression is no square matrix, or does not pack to the cone's size.
    """
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        return None
    order = matrix.shape[0]
    # A cone of matrices says whether they are real or Hermitian. For others, the expression does.
    # Only a cone of matrices has a `_spectrum_cone`, which is the cone of their eigenvalues.
    is_for_real_matrices = cone._spectrum_cone() is not None and not cone._hermitian
    is_hermitian = cone._hermitian or not (matrix.is_real() or is_for_real_matrices)
    if cone.dim != size_of(order, is_hermitian) or not (is_hermitian or matrix.is_real()):
        return None
    # `unpacking` keeps lengths, so the real part of its conjugate transpose packs. That is the sum
    # of the two products below.
    packing = unpacking(order, is_hermitian).T
    entries = cp.vec(matrix, order="C")
    real_packing = scipy.sparse.csr_array(packing.real)
    imaginary_packing = scipy.sparse.csr_array(packing.imag)
    if matrix.is_real():
        return real_packing @ entries
    return real_packing @ cp.real(entries) + imaginary_packing @ cp.imag(entries)


def as_rows(points: Any, axis: int | None) -> Any:
    """Return the result of `checked_points`, or its value, as a matrix with a point in each row."""
    if axis is None:
        return points[None, :]
    return points if axis == 1 else points.T


def values_by_row(value: Array, axis: int | None) -> Matrix:
    """Return an expression's value, which may be sparse, as floats with a point in each row."""
    value = np.asarray(value.toarray() if scipy.sparse.issparse(value) else value, float)
    return as_rows(value.ravel() if axis is None else value, axis)
