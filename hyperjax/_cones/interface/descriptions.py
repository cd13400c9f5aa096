"""What a block may read of the cone that it stands for.

A public cone names its block, so a block cannot import the public class. It states what it reads as
a protocol instead: one of these three, or one that adds to them. `Cone`, in `_cones/base.py`,
implements and documents the members of the first two.
"""

from typing import Protocol

from hyperjax._arrays.trees import Scalar, Vector


class DescribedCone(Protocol):
    """What every cone has. In a stack, its arrays have the blocks along their first axis."""

    @property
    def dim(self) -> int: ...

    @property
    def degree(self) -> int: ...

    @property
    def direction(self) -> Vector: ...

    def _gradient_cost(self) -> float: ...

    def _lacks_a_polynomial(self, wanted_by: str) -> ValueError: ...


class PolynomialCone(DescribedCone, Protocol):
    """A cone whose oracles are derived from the logarithm of its polynomial p."""

    @property
    def _overflows(self) -> bool: ...

    @property
    def _may_cancel(self) -> bool: ...

    def _log(self, x: Vector) -> Scalar: ...

    def _curve(self, x: Vector, along: Vector) -> tuple[Scalar, Scalar, Scalar]: ...


class MatrixCone(PolynomialCone, Protocol):
    """A cone of packed symmetric or Hermitian matrices. `OfMatrices` documents these members."""

    @property
    def _hermitian(self) -> bool: ...

    @property
    def _order(self) -> int: ...

    @property
    def _product_cost(self) -> float: ...
