"""The variables, data and affine maps of a model, around a point that is planted in them."""

from typing import Any

import cvxpy as cp
import numpy as np


class Parts:
    """Every variable holds its planted value, so that an expression can be read there."""

    def __init__(self, seed: int) -> None:
        self.random = np.random.default_rng(seed)
        self.wildness = self.pick(0, 0, 0.2, 0.5)  # how often a constant is far from 1
        self.units: dict[cp.Variable, float] = {}
        self.void: set[int] = set()  # the ids of constraints that hold nothing but rounding
        self.vectors = [self._vector() for _ in range(self.pick(1, 1, 2))]

    def pick(self, *choices: Any) -> Any:
        return choices[self.random.integers(len(choices))]

    def chance(self, probability: float) -> bool:
        return bool(self.random.random() < probability)

    def magnitude(self, least: int = -6, most: int = 12) -> float:
        if self.chance(self.wildness):
            return 10.0 ** self.random.integers(least, most + 1)
        return 1.0

    def numbers(self, *shape: int) -> np.ndarray:
        """Gaussian or whole, and at times with zeros."""
        values = self.random.normal(size=shape)
        if self.chance(0.3):
            values = np.copysign(np.ceil(2 * np.abs(values)), values)
        kept = self.random.random(shape) < self.pick(1, 1, 0.6)
        kept.flat[self.random.integers(kept.size)] = True
        return values * kept

    def datum(self, value: Any) -> Any:
        """A constant, or at times a parameter."""
        return cp.Parameter(np.shape(value), value=value) if self.chance(0.25) else value

    def plant(self, variable: cp.Variable, value: np.ndarray, unit: float) -> Any:
        """The variable over its unit."""
        variable.value, self.units[variable] = unit * value, unit
        return variable / unit

    def _vector(self) -> Any:
        n, unit = self.pick(2, 3, 4, 5), self.magnitude(-4, 6)
        value = self.random.normal(size=n)
        low, high = (unit * (value + sign * self.random.uniform(0.1, 2, n)) for sign in (-1, 1))
        some = np.where(self.random.random(n) < 0.5, low, -np.inf)
        attributes = self.pick(
            {}, {}, {"nonneg": True}, {"nonneg": True}, {"nonpos": True},
            {"bounds": [low, high]}, {"bounds": [some, np.inf]},
        )  # fmt: skip
        if sign := attributes.get("nonneg", 0) - attributes.get("nonpos", 0):
            value = sign * (0.1 + np.abs(value))
        return self.plant(cp.Variable(n, **attributes), value, unit)

    def linear(self, size: int) -> Any:
        """A vector of about unit entries, without parameters."""
        x = self.pick(*self.vectors)
        found = x[:size] if x.size >= size and self.chance(0.3) else self.numbers(size, x.size) @ x
        if len(self.vectors) > 1 and self.chance(0.4):
            other = self.pick(*self.vectors)
            found = found + self.numbers(size, other.size) @ other
        return cp.multiply(self.numbers(size), found) if self.chance(0.3) else found

    def affine(self, size: int = 0) -> Any:
        found = self.linear(size or self.pick(1, 2, 3, 4))
        if self.chance(0.1):
            found = cp.multiply(self.datum(self.numbers(found.size)), found)
        return found + self.datum(self.numbers(found.size)) if self.chance(0.7) else found

    def positive(self, size: int = 0) -> Any:
        """An affine vector that is positive at the planted point."""
        found = self.linear(size or self.pick(1, 2, 3, 4))
        if found.value.min() > 0.05:
            return found
        return found + self.datum(self.random.uniform(0.2, 2, found.size) - found.value)

    def rotation(self, order: int, hermitian: bool) -> np.ndarray:
        real, imaginary = self.random.normal(size=(2, order, order))
        return np.linalg.qr(real + 1j * imaginary if hermitian else real)[0]

    def definite(self, order: int, hermitian: bool = False) -> np.ndarray:
        """Symmetric only to rounding."""
        U = self.rotation(order, hermitian)
        return U * self.random.uniform(0.2, 2, order) @ U.conj().T

    def matrix(self, hermitian: bool = False) -> Any:
        """An affine matrix that is positive definite at the planted point."""
        order = self.pick(2, 3)
        value = self.definite(order, hermitian)
        if hermitian or self.chance(0.5):
            kind: Any = {"hermitian" if hermitian else self.pick("symmetric", "PSD"): True}
            variable = cp.Variable((order, order), **kind)
            X = self.plant(variable, (value + value.conj().T) / 2, self.magnitude(-3, 4))
            self.vectors.append(cp.real(cp.diag(X)) if hermitian else cp.diag(X))
            return X
        x, slopes = self.linear(2), self.numbers(2, order, order)
        return value + sum((x[i] - x.value[i]) * (F + F.T) for i, F in enumerate(slopes))
