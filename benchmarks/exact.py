"""e_k and the Vámos-like polynomial in integers, where no order of the entries loses a digit."""

import math
from collections.abc import Iterator

import numpy as np

_BITS = 80  # entries are rounded to this many binary places of the largest
_CHUNK = 20_000  # entries held as long integers at once


class Line:
    """t ↦ p(x + t·1), for p = e_degree or the Vámos-like polynomial, whose degree is 4."""

    def __init__(self, x: np.ndarray, degree: int, vamos: bool = False) -> None:
        self._unit = 2.0 ** (math.frexp(max(np.abs(x).max(), 1e-200))[1] - _BITS)
        self._x = np.array([int(entry) for entry in np.rint(x / self._unit)], object)
        self._degree, self._vamos = degree, vamos
        self._sums = self._elementary()
        self._coefficients = [  # the highest power of t comes first
            e * math.comb(x.size - j, degree - j) for j, e in enumerate(self._sums)
        ]
        if vamos:
            a, b = self._x[::2], self._x[1::2]
            y = [np.ones(a.size, object), a + b, a * b]
            for i, j in np.ndindex(3, 3):
                self._coefficients[i + j] -= y[i] @ _neighbours(y[j], later_only=True)

    def _chunks(self) -> Iterator[np.ndarray]:
        return (self._x[start : start + _CHUNK] for start in range(0, self._x.size, _CHUNK))

    def _elementary(self) -> list[int]:
        """e₀ to e_degree, by Newton's identities."""
        powers, sums = [0] * (self._degree + 1), [1]
        for chunk in self._chunks():
            power = np.ones(chunk.size, object)
            for j in range(1, self._degree + 1):
                power = power * chunk
                powers[j] += (-1) ** (j - 1) * power.sum()
        for j in range(1, self._degree + 1):
            sums.append(sum(sums[j - i] * powers[i] for i in range(1, j + 1)) // j)
        return sums

    def _inside(self, steps: int) -> bool:
        """Whether the line has no negative coefficient once its origin has moved by `steps`."""
        terms = list(self._coefficients)
        for last in range(self._degree, 0, -1):
            for j in range(1, last + 1):
                terms[j] += steps * terms[j - 1]
            if terms[last] < 0:
                return False
        return True

    def contains(self, shift: float = 0.0) -> bool:
        """Whether x + shift·1 is in the cone."""
        return self._inside(int(shift / self._unit))

    def shift_to_boundary(self) -> float:
        """−λ_min(x), from above."""
        low, high = -(2 ** (_BITS + 1)), 2 ** (_BITS + 1)
        while high - low > 2 ** (_BITS - 60):
            middle = (low + high) // 2
            low, high = (low, middle) if self._inside(middle) else (middle, high)
        return high * self._unit

    def is_interior(self) -> bool:
        return min(self._coefficients) > 0

    def log_value(self) -> float:
        """log p(x), at an interior point."""
        return math.log(self._coefficients[-1]) + self._degree * math.log(self._unit)

    def log_gradient(self) -> np.ndarray:
        """∇ log p(x). At an interior point it lies in the dual cone."""
        value, parts = self._coefficients[-1], []
        for chunk in self._chunks():
            without = np.ones(chunk.size, object)  # e_j of all entries but one
            for e in self._sums[1:-1]:
                without = e - chunk * without
            parts.append((without / value).astype(float))
        gradient = np.concatenate(parts)
        if self._vamos:
            pairs = self._x.reshape(-1, 2)
            others = _neighbours(pairs[:, 0] * pairs[:, 1], later_only=False)
            gradient -= (pairs[:, ::-1] * others[:, None] / value).astype(float).ravel()
        return gradient / self._unit


def _neighbours(y: np.ndarray, later_only: bool) -> np.ndarray:
    """Sums of y over neighbours in a fan: the first is joined to all, and the rest are a path."""
    sums = np.zeros(y.size, object)
    sums[0] = y[1:].sum()
    sums[1:-1] += y[2:]
    if not later_only:
        sums[1:] += y[0]
        sums[2:] += y[1:-1]
    return sums


def near_boundary(x: np.ndarray, degree: int, vamos: bool = False) -> np.ndarray:
    """x moved along 1 to the boundary, and inside it by just more than rounding."""
    shift = Line(x, degree, vamos).shift_to_boundary()
    return x + (shift + 1e-15 * (np.abs(x).max() + abs(shift)))
