"""The Cartesian product of cones, and the checks of every cone that is made of others.

A product's polynomial is the product of its factors', each at its piece of the vector. So its
eigenvalues are all of theirs.
"""

import itertools
from typing import Any

import jax.numpy as jnp

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Scalar, Vector
from hyperjax._cones.base import Cone, Lowering
from hyperjax._linalg.sparse import identity, stack

# A product prints at most this many runs of like cones, to keep a message short.
_MOST_NAMES = 8


def require_cones(cones: tuple[Any, ...], owner: str) -> tuple[Cone, ...]:
    """Return the arguments of `owner` if they are one or more cones, or else raise."""
    if not cones:
        raise ValueError(f"{owner} needs at least one cone")
    for cone in cones:
        if not isinstance(cone, Cone):
            is_sequence = isinstance(cone, list | tuple)
            advice = f"unpack it: {owner}(*cones)" if is_sequence else "make one first"
            raise TypeError(f"{owner} takes cones, not a {type(cone).__name__}; {advice}")
    return cones


def require_polynomials(cones: tuple[Any, ...], owner: str) -> tuple[Cone, ...]:
    """`require_cones`, where each must also have a hyperbolic polynomial."""
    for cone in require_cones(cones, owner):
        cone._require_polynomial(owner)
    return cones


class Product(Cone):
    """The vectors whose consecutive pieces lie in the given cones.

    >>> from hyperjax import Nonnegative, SecondOrder
    >>> Product(Nonnegative(1), SecondOrder(2)).eigenvalues([5.0, 2.0, 1.0])
    array([1., 3., 5.])
    """

    def __init__(self, *cones: Cone) -> None:
        self.cones = require_cones(cones, "Product")
        self.dim = sum(cone.dim for cone in cones)
        self.degree = sum(cone.degree for cone in cones)

    def __repr__(self) -> str:
        runs = [(name, len(list(run))) for name, run in itertools.groupby(map(repr, self.cones))]
        names = [name if count == 1 else f"{count} × {name}" for name, count in runs]
        ellipsis = ", …" if len(names) > _MOST_NAMES else ""
        return f"Product({', '.join(names[:_MOST_NAMES])}{ellipsis})"

    @property
    def direction(self) -> Vector:  # type: ignore[override]
        directions = [cone.direction for cone in self.cones]
        # In a stack of products, only a direction that comes from a cone's numbers has the stack's
        # axes. The others are repeated to match.
        stack_axes = max((direction.shape[:-1] for direction in directions), key=len)
        if stack_axes:
            directions = [
                xp.broadcast_to(direction, (*stack_axes, direction.shape[-1]))
                for direction in directions
            ]
        return xp.concatenate(directions)

    @property
    def _hyperbolic(self) -> bool:  # type: ignore[override]
        return all(cone._hyperbolic for cone in self.cones)

    def _pieces(self, x: Vector) -> list[tuple[Cone, Vector]]:
        """Each factor, with its entries of x."""
        ends = itertools.accumulate(cone.dim for cone in self.cones)
        return [(cone, x[end - cone.dim : end]) for cone, end in zip(self.cones, ends, strict=True)]

    def log_polynomial(self, x: Vector) -> Scalar:
        return sum(cone.log_polynomial(piece) for cone, piece in self._pieces(x))

    def _log_abs_polynomial(self, x: Vector) -> Scalar:
        return sum(cone._log_abs_polynomial(piece) for cone, piece in self._pieces(x))

    def _polynomial(self, x: Vector) -> Scalar:
        return jnp.prod(jnp.stack([cone._polynomial(piece) for cone, piece in self._pieces(x)]))

    def _eigenvalues(self, x: Vector, e: Vector) -> Vector:
        pieces = zip(self._pieces(x), self._pieces(e), strict=True)
        return jnp.concatenate(
            [cone._eigenvalues(x_piece, e_piece) for (cone, x_piece), (_, e_piece) in pieces]
        )

    def _lower(self) -> Lowering:
        """The factors' blocks in order, with their maps along a diagonal."""
        # A product may repeat one object thousands of times, and that is lowered once.
        distinct = {id(cone): cone for cone in self.cones}
        lowering_by_id = {key: cone._lower() for key, cone in distinct.items()}
        lowerings = [lowering_by_id[id(cone)] for cone in self.cones]
        blocks = tuple(block for lowering in lowerings for block in lowering.blocks)
        if all(lowering.map is None for lowering in lowering_by_id.values()):
            return Lowering(blocks)
        maps = [
            identity(cone.dim) if lowering.map is None else lowering.map
            for cone, lowering in zip(self.cones, lowerings, strict=True)
        ]
        return Lowering(blocks, stack(maps, diagonal=True))
