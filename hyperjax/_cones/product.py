"""The Cartesian product of cones."""

import itertools
from typing import Any

import jax.numpy as jnp

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._cones.base import Cone, Lowering
from hyperjax._linalg.sparse import identity, stack


def require_cones(cones: tuple[Any, ...], owner: str) -> tuple[Cone, ...]:
    if not cones:
        raise ValueError(f"{owner} needs at least one cone")
    for cone in cones:
        if not isinstance(cone, Cone):
            cure = (
                f"unpack it: {owner}(*cones)"
                if isinstance(cone, list | tuple)
                else "make one first"
            )
            raise TypeError(f"{owner} takes cones, not a {type(cone).__name__}; {cure}")
    return cones


def require_polynomials(cones: tuple[Any, ...], owner: str) -> tuple[Cone, ...]:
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
        return f"Product({', '.join(names[:8])}{', …' if len(names) > 8 else ''})"

    @property
    def direction(self) -> Array:  # type: ignore[override]
        directions = [cone.direction for cone in self.cones]
        leading_axes = max(
            (own.shape[:-1] for own in directions), key=len
        )  # of a stack of products
        if leading_axes:
            directions = [
                xp.broadcast_to(own, (*leading_axes, own.shape[-1])) for own in directions
            ]
        return xp.concatenate(directions)

    @property
    def _hyperbolic(self) -> bool:  # type: ignore[override]
        return all(cone._hyperbolic for cone in self.cones)

    def _pieces(self, x: Array) -> list[tuple[Cone, Array]]:
        ends = itertools.accumulate(cone.dim for cone in self.cones)
        return [(own, x[end - own.dim : end]) for own, end in zip(self.cones, ends, strict=True)]

    def log_polynomial(self, x: Array) -> Array:
        return sum(cone.log_polynomial(piece) for cone, piece in self._pieces(x))

    def _log_size(self, x: Array) -> Array:
        return sum(cone._log_size(piece) for cone, piece in self._pieces(x))

    def _polynomial(self, x: Array) -> Array:
        return jnp.prod(jnp.stack([cone._polynomial(piece) for cone, piece in self._pieces(x)]))

    def _eigenvalues(self, x: Array, e: Array) -> Array:
        pairs = zip(self._pieces(x), self._pieces(e), strict=True)
        return jnp.concatenate([cone._eigenvalues(u, base) for (cone, u), (_, base) in pairs])

    def _lower(self) -> Lowering:
        distinct = {id(cone): cone for cone in self.cones}
        lowered = {key: cone._lower() for key, cone in distinct.items()}
        parts = [lowered[id(cone)] for cone in self.cones]
        blocks = tuple(block for part in parts for block in part.blocks)
        if all(part.map is None for part in lowered.values()):
            return Lowering(blocks)
        maps = [
            identity(cone.dim) if part.map is None else part.map
            for cone, part in zip(self.cones, parts, strict=True)
        ]
        return Lowering(blocks, stack(maps, diagonal=True))
