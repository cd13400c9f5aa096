"""What a block may read of the cone that it stands for.

A public cone names its block, so a block cannot import the public class. It states what it reads as
a protocol instead: these two, or one of its own that adds to them.
"""

from typing import Protocol

from hyperjax._arrays.trees import Array


class DescribedCone(Protocol):
    """What every cone has. In a stack, its arrays have the blocks along their first axis."""

    @property
    def dim(self) -> int: ...

    @property
    def degree(self) -> int: ...

    @property
    def direction(self) -> Array: ...

    def _gradient_cost(self) -> float: ...

    def _lacks_a_polynomial(self, wanted_by: str) -> ValueError: ...


class PolynomialCone(DescribedCone, Protocol):
    """A cone whose oracles are derived from log p. `Cone` documents each of these."""

    @property
    def _overflows(self) -> bool: ...

    @property
    def _may_cancel(self) -> bool: ...

    def _log(self, x: Array) -> Array: ...

    def _curve(self, x: Array, along: Array) -> tuple[Array, Array, Array]: ...


class MatrixCone(PolynomialCone, Protocol):
    """A cone of packed symmetric or Hermitian matrices. `OfMatrices` documents each of these."""

    @property
    def _hermitian(self) -> bool: ...

    @property
    def _order(self) -> int: ...

    @property
    def _product_cost(self) -> float: ...
