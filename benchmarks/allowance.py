"""Whether a slack reaches its cone when each entry moves by no more than its own allowance."""

import math

import numpy as np

import hyperjax as hj
from benchmarks.exact import Line

# A violation is sought between these powers of 2, to within 0.4%.
_LEAST, _MOST, _HALVINGS = -56.0, 8.0, 14


def unpacked(s: np.ndarray) -> np.ndarray:
    order = math.isqrt(2 * s.size)
    upper = np.zeros((order, order))
    upper[np.triu_indices(order)] = s
    return (upper + upper.T) / np.where(np.eye(order), 2, math.sqrt(2))


def _hermitian(s: np.ndarray) -> np.ndarray:
    order = math.isqrt(s.size)
    real, above = np.split(s, [order * (order + 1) // 2])
    upper = np.zeros((order, order))
    upper[np.triu_indices(order, 1)] = above / math.sqrt(2)
    return unpacked(real) + 1j * (upper - upper.T)


def _embedded(matrix: np.ndarray) -> np.ndarray:
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def _shrunk(s: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    return np.sign(s) * np.maximum(np.abs(s) - allowed, 0)


@np.errstate(all="ignore")
def _exponential(s: np.ndarray, allowed: np.ndarray) -> bool:
    """y·log(z/y) is greatest at y = z/e."""
    (x, y, z), (of_x, of_y, of_z) = s.reshape(-1, 3).T, allowed.reshape(-1, 3).T
    z = z + of_z
    y = np.clip(z / math.e, y - of_y, y + of_y)
    return bool(np.all((y >= 0) & (z >= 0) & (x - of_x <= np.where(y > 0, y * np.log(z / y), 0))))


def _semidefinite(S: np.ndarray, allowed: np.ndarray) -> bool:
    """The diagonal rises. The other entries stay, shrink, or follow the negative part."""
    rise = np.diag(allowed.diagonal())
    others, raised = allowed - rise, S + rise
    units = np.sqrt(np.abs(raised.diagonal()))
    units = np.outer(*[np.where(units > 0, units, 1)] * 2)
    values, vectors = np.linalg.eigh(raised / units)
    if values[0] >= 0:
        return True
    lack = vectors * np.maximum(-values, 0) @ vectors.T * units
    moved = (_shrunk(raised, others), raised + np.clip(lack, -others, others))
    return any(np.linalg.eigvalsh(each / units)[0] >= 0 for each in moved)


def reaches(cone: hj.Cone, s: np.ndarray, allowed: np.ndarray) -> bool:
    """Whether s + δ is in the block for some |δ| ≤ `allowed`. For matrices a few δ are tried.

    The only `Derivative` here is of PSD, and the only `Hyperbolic` the Vámos-like polynomial.
    """
    if isinstance(cone, hj.Exponential):
        return _exponential(s, allowed)
    if isinstance(cone, hj.PSD):
        return _semidefinite(unpacked(s), unpacked(allowed))
    if isinstance(cone, hj.HermitianPSD):
        return _semidefinite(_embedded(_hermitian(s)), abs(_embedded(_hermitian(allowed))))
    if isinstance(cone, hj.Derivative):
        raised = unpacked(s) + np.diag(unpacked(allowed).diagonal())
        return Line(np.linalg.eigvalsh(raised), cone.degree).contains()
    raised = s + allowed
    if isinstance(cone, hj.Nonnegative):
        return bool(raised.min() >= 0)
    if isinstance(cone, hj.Power):
        weights, factor = cone.weights, 1.0
    elif isinstance(cone, hj.RotatedSecondOrder):
        weights, factor = np.full(2, 0.5), math.sqrt(2)
    elif isinstance(cone, hj.SecondOrder):
        weights, factor = np.ones(1), 1.0
    else:  # it holds the orthant
        return Line(raised, cone.degree, vamos=isinstance(cone, hj.Hyperbolic)).contains()
    bases, rest = raised[: weights.size], _shrunk(s, allowed)[weights.size :]
    return bool(bases.min() >= 0 and factor * np.prod(bases**weights) >= np.linalg.norm(rest))


def violation(cone: hj.Cone, s: np.ndarray, sizes: np.ndarray) -> float:
    """The least ε, from above, with which s reaches the block if row i may move by ε·sizes[i]."""
    if isinstance(cone, hj.Nonnegative):
        return float((np.maximum(-s, 0) / sizes).max())
    if reaches(cone, s, 0 * s):
        return 0.0
    low, high = _LEAST, _MOST
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (low, middle) if reaches(cone, s, 2**middle * sizes) else (middle, high)
    return 2**high if high < _MOST else math.inf
