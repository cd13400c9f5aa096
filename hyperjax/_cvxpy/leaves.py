"""Between the values of a model's parameters and variables, and CVXPY's stacked vectors.

A *leaf* is a parameter or a variable. CVXPY keeps only a triangle of a symmetric leaf, splits a
complex one, and so on. All of that only moves entries and changes signs. So the map is learned by
sending the numbers 1, 2, 3, … through CVXPY's `reductions` in place of values: a ±k that comes out
marks where entry k went, and a 0 marks a place that no entry went to. `program` is the compiled
model at the end of those reductions.
"""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

from hyperjax._arrays.checks import real_array, spoilt_unless
from hyperjax._arrays.trees import Array, Flag, Mask, Matrix, Vector, has_tracer, namespace
from hyperjax._arrays.xp import constant
from hyperjax._cvxpy.affine import Linear
from hyperjax._linalg.dense import is_definite
from hyperjax._platform.unpooled import unpooled

# How far a value may lie beyond its sign or bounds, as in CVXPY.
_SLACK = 1e-10
# The negative eigenvalue of a PSD value, as a fraction of its largest, that counts as rounding.
_ROUNDING = 5e-5


def _dense(value: Any) -> Any:
    return value.toarray() if scipy.sparse.issparse(value) else value


def _selection_matrix(numbers: Vector, width: int) -> scipy.sparse.csr_array:
    """Return the matrix whose row i takes entry |numbers[i]| − 1 with that sign, or none for 0."""
    rows = np.flatnonzero(numbers)
    columns = np.abs(numbers[rows]).astype(int) - 1
    return scipy.sparse.csr_array((np.sign(numbers[rows]), (rows, columns)), (numbers.size, width))


@unpooled
def _is_semidefinite(matrix: Matrix) -> Flag:
    """Return whether a traced matrix is PSD up to rounding, by factoring it with a small shift.

    The shift is relative to the trace, which stands in for the largest eigenvalue.
    """
    size = abs(matrix.diagonal(axis1=-2, axis2=-1)).sum(axis=-1)[..., None, None]
    return is_definite(matrix + (_ROUNDING * size + _SLACK) * np.eye(matrix.shape[-1])).all()


class Argument:
    """A parameter of a layer. It checks the user's value, and flattens it to a real vector.

    A value that breaks the parameter's attributes makes `checked` raise. Under a trace nothing can
    raise, so `flat` turns such a value into NaN, and the solve ends as INVALID_DATA.
    """

    def __init__(self, parameter: cp.Parameter, positive: bool = False) -> None:
        """`positive` demands a positive value, for a parameter whose logarithm is taken."""
        self.name = f"parameter {parameter.name()}"
        self.shape = parameter.shape
        self.size = parameter.size * (1 + parameter.is_complex())  # the length of the flat vector
        self._parameter = parameter
        self._positive = positive
        attributes = parameter.attributes
        self._mirrored = any(attributes[name] for name in ("symmetric", "hermitian", "PSD", "NSD"))
        self._low = 0.0 if attributes["nonneg"] or attributes["pos"] else -np.inf
        self._high = 0.0 if attributes["nonpos"] or attributes["neg"] else np.inf
        if parameter.bounds is not None:  # A bound that is itself an expression is not checked.
            low, high = map(_dense, parameter.bounds)
            if not isinstance(low, cp.Expression):
                self._low = np.maximum(low, self._low)
            if not isinstance(high, cp.Expression):
                self._high = np.minimum(high, self._high)

    def stacking(self, reductions: Sequence[Any], program: Any) -> scipy.sparse.csr_array:
        """Return the matrix that maps the result of `flat` into CVXPY's stacked parameters."""
        parameter = self._parameter
        numbers = np.arange(1.0, parameter.size + 1).reshape(self.shape)
        if parameter.is_complex():  # The imaginary parts follow the real ones, as in `flat`.
            numbers = numbers + 1j * (numbers + parameter.size)
        by_id = {parameter.id: numbers}
        for reduction in reductions:
            by_id = reduction.param_forward(by_id)
        stacked = np.zeros(program.total_param_size + 1)  # The last place is the constant's.
        for leaf_id in by_id.keys() & program.id_to_param.keys():
            start = program.param_id_to_col[leaf_id]
            stacked[start : start + np.size(by_id[leaf_id])] = np.ravel(by_id[leaf_id], "F")
        return _selection_matrix(stacked, self.size)

    def checked(self, value: Any) -> Array:
        """Return the value, or a batch of them, as an array. A tracer's entries go unchecked."""
        value = _dense(value)
        if self._parameter.is_complex():
            value = namespace(value).asarray(value).astype(complex)
        else:
            value = real_array(value, self.name)
        if self.shape not in (value.shape, value.shape[1:]):
            raise ValueError(
                f"{self.name} has shape {self.shape}, but its value has shape {value.shape}; pass "
                "that shape, or that shape after one leading batch axis"
            )
        if not has_tracer(value):
            self._require_attributes(value)
        return value

    def _require_attributes(self, value: Array) -> None:
        """Raise for the first entry or matrix of a concrete value that is not as declared."""
        for wrong, wanted in (
            (np.isnan(value), "a number"),
            (self._positive & (value.real <= 0), "positive in a geometric program"),
            (self._outside(value), "within the sign and bounds that it was declared with"),
        ):
            if wrong.any():
                where = np.argwhere(wrong)[0].tolist()
                raise ValueError(
                    f"{self.name}{where or ''} is {value[tuple(where)]}, but must be {wanted}"
                )
        for sign, kind in ((1, "PSD"), (-1, "NSD")):
            if self._parameter.attributes[kind] and np.isfinite(value).all():
                spectra = sign * np.linalg.eigvalsh(self._symmetric(value))
                wrong = spectra.min(-1) < -_ROUNDING * np.abs(spectra).max(-1) - _SLACK
                if wrong.any():
                    raise ValueError(
                        f"{self.name}{np.argwhere(wrong)[0].tolist() or ''} is declared {kind}, "
                        "but has an eigenvalue of the other sign; clip that, or drop the attribute"
                    )

    def _outside(self, value: Array) -> Mask:
        """Mark the entries that are beyond the parameter's sign or bounds."""
        return (value.real < self._low - _SLACK) | (value.real > self._high + _SLACK)

    def _symmetric(self, value: Array) -> Array:
        """Return the symmetric or Hermitian part, if the parameter is declared to be so."""
        return (value + value.swapaxes(-1, -2).conj()) / 2 if self._mirrored else value

    def flat(self, value: Array) -> Vector:
        """Return one checked value as a real vector: row by row, and any imaginary parts last.

        What breaks the parameter's attributes becomes NaN, since the compiled model relies on them.
        """
        space = namespace(value)
        value = self._symmetric(value)
        if np.isfinite(self._low).any() or np.isfinite(self._high).any():
            value = space.where(self._outside(value), np.nan, value)
        for sign, kind in ((1, "PSD"), (-1, "NSD")):
            if self._parameter.attributes[kind] and has_tracer(value):
                value = spoilt_unless(_is_semidefinite(sign * constant(value)), value)
        if self._parameter.is_complex():
            value = space.stack([value.real, value.imag])
        return value.ravel()


class Output:
    """The map from the stacked x, of length `width`, to the value of one variable."""

    def __init__(self, variable: cp.Variable, positions: Array, width: int) -> None:
        self._shape = variable.shape
        self._real = Linear(_selection_matrix(positions.real.ravel(), width))
        self._imaginary = None
        if variable.is_complex():
            self._imaginary = Linear(_selection_matrix(positions.imag.ravel(), width))

    def __call__(self, x: Vector) -> Array:
        value = self._real(x)
        if self._imaginary is not None:
            value = value + 1j * self._imaginary(x)
        return value.reshape(self._shape)


def positions_in_x(
    variables: Sequence[cp.Variable], reductions: Sequence[Any], program: Any
) -> list[Array]:
    """Return where each entry of each variable lies in the stacked x, signed and counted from 1.

    That is the variable's value where x is 1, 2, 3, …, so an entry that is not in x gets 0.
    """
    by_id = program.split_solution(np.arange(1.0, program.x.size + 1))
    for reduction in reversed(reductions):
        by_id = {leaf_id: _dense(value) for leaf_id, value in reduction.var_forward(by_id).items()}
    return [np.asarray(by_id.get(variable.id, np.zeros(variable.shape))) for variable in variables]


def outputs_of(
    variables: Sequence[cp.Variable], reductions: Sequence[Any], program: Any
) -> list[Output]:
    pairs = zip(variables, positions_in_x(variables, reductions, program), strict=True)
    return [Output(variable, positions, program.x.size) for variable, positions in pairs]
