"""Between the values of a model's parameters and variables, and CVXPY's stacked vectors.

CVXPY keeps a triangle of a symmetric leaf, splits a complex one, and so on. All of that only moves
entries, so it is learned by sending the entries' numbers through its reductions.
"""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

from hyperjax._arrays.checks import real_array, spoilt_unless
from hyperjax._arrays.trees import Array, has_tracer, namespace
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


def _picking(numbers: Array, width: int) -> scipy.sparse.csr_array:
    """The matrix whose row i takes entry |numbers[i]| − 1 with that sign, or nothing for 0."""
    rows = np.flatnonzero(numbers)
    places = rows, np.abs(numbers[rows]).astype(int) - 1
    return scipy.sparse.csr_array((np.sign(numbers[rows]), places), (numbers.size, width))


@unpooled
def _is_semidefinite(matrix: Array) -> Array:
    """Up to rounding, by Cholesky's factor. The trace stands for the largest eigenvalue."""
    size = abs(matrix.diagonal(axis1=-2, axis2=-1)).sum(axis=-1)[..., None, None]
    return is_definite(matrix + (_ROUNDING * size + _SLACK) * np.eye(matrix.shape[-1])).all()


class Argument:
    """A parameter, whose value the layer takes as a flat real vector."""

    def __init__(self, parameter: cp.Parameter, positive: bool = False) -> None:
        """It must be `positive` if its logarithm is taken."""
        self.name, self.shape = f"parameter {parameter.name()}", parameter.shape
        self.size = parameter.size * (1 + parameter.is_complex())
        self._parameter, self._positive, has = parameter, positive, parameter.attributes
        self._mirrored = any(has[name] for name in ("symmetric", "hermitian", "PSD", "NSD"))
        self._low = 0.0 if has["nonneg"] or has["pos"] else -np.inf
        self._high = 0.0 if has["nonpos"] or has["neg"] else np.inf
        if parameter.bounds is not None:
            low, high = map(_dense, parameter.bounds)
            self._low = self._low if isinstance(low, cp.Expression) else np.maximum(low, self._low)
            self._high = (
                self._high if isinstance(high, cp.Expression) else np.minimum(high, self._high)
            )

    def stacking(self, reductions: Sequence[Any], program: Any) -> scipy.sparse.csr_array:
        """The map from `flat` to CVXPY's vector of all parameters."""
        parameter = self._parameter
        numbers = np.arange(1.0, parameter.size + 1).reshape(self.shape)
        if parameter.is_complex():
            numbers = numbers + 1j * (numbers + parameter.size)
        parts, stacked = {parameter.id: numbers}, np.zeros(program.total_param_size + 1)
        for reduction in reductions:
            parts = reduction.param_forward(parts)
        for key in parts.keys() & program.id_to_param.keys():
            start = program.param_id_to_col[key]
            stacked[start : start + np.size(parts[key])] = np.ravel(parts[key], "F")
        return _picking(stacked, self.size)

    def checked(self, value: Any) -> Array:
        """The value, or a batch of them, as an array. Traced entries cannot be seen, and pass."""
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

    def _outside(self, value: Array) -> Array:
        return (value.real < self._low - _SLACK) | (value.real > self._high + _SLACK)

    def _symmetric(self, value: Array) -> Array:
        return (value + value.swapaxes(-1, -2).conj()) / 2 if self._mirrored else value

    def flat(self, value: Array) -> Array:
        """An entry beyond its sign or bounds becomes NaN: the compiled model relies on them."""
        xp, value = namespace(value), self._symmetric(value)
        if np.isfinite(self._low).any() or np.isfinite(self._high).any():
            value = xp.where(self._outside(value), np.nan, value)
        for sign, kind in ((1, "PSD"), (-1, "NSD")):
            if self._parameter.attributes[kind] and has_tracer(value):
                value = spoilt_unless(_is_semidefinite(sign * constant(value)), value)
        if self._parameter.is_complex():
            value = xp.stack([value.real, value.imag])
        return value.ravel()


class Output:
    """A variable, read from the stacked x."""

    def __init__(self, variable: cp.Variable, numbers: Array, width: int) -> None:
        self._shape, self._real = variable.shape, Linear(_picking(numbers.real.ravel(), width))
        self._imaginary = None
        if variable.is_complex():
            self._imaginary = Linear(_picking(numbers.imag.ravel(), width))

    def __call__(self, x: Array) -> Array:
        value = self._real(x)
        if self._imaginary is not None:
            value = value + 1j * self._imaginary(x)
        return value.reshape(self._shape)


def numbered(
    variables: Sequence[cp.Variable], reductions: Sequence[Any], program: Any
) -> list[Array]:
    """Each variable's value where the stacked x is 1, 2, 3, …"""
    parts = program.split_solution(np.arange(1.0, program.x.size + 1))
    for reduction in reversed(reductions):
        parts = {key: _dense(part) for key, part in reduction.var_forward(parts).items()}
    return [np.asarray(parts.get(each.id, np.zeros(each.shape))) for each in variables]


def outputs_of(
    variables: Sequence[cp.Variable], reductions: Sequence[Any], program: Any
) -> list[Output]:
    pairs = zip(variables, numbered(variables, reductions, program), strict=True)
    return [Output(each, numbers, program.x.size) for each, numbers in pairs]
