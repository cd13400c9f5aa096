"""CVXPY states a Hermitian X + iY ⪰ 0 as [[X, −Y], [Y, X]] ⪰ 0, of twice the order.

That shape is read from the rows, and folded back.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from hyperjax._cones.base import Cone
from hyperjax._cones.interface.face import rounding
from hyperjax._cones.packing import coordinates, place_of, size_of
from hyperjax._cones.psd.cone import PSD, HermitianPSD
from hyperjax._cones.root.cone import Root
from hyperjax._model.solution import Solution


class Fold(NamedTuple):
    cones: list[Cone]
    forth: Any  # from the old slack to the new, and the way back
    embedding: Any

    def back(self, solution: Solution) -> Solution:
        """Any further rows stay as they are."""
        size = self.forth.shape[0]
        pairs = ((self.embedding, solution.s), (self.forth.T, solution.z))
        s, z = (np.append(M @ v[:size], v[size:]) for M, v in pairs)
        return dataclasses.replace(solution, s=s, z=z)


def _half_order(cone: Cone) -> int:
    """0 for a cone that cannot be an embedding."""
    matrices = cone.cone if type(cone) is Root else cone
    even = type(matrices) is PSD and matrices.degree % 2 == 0 and matrices.degree > 2
    return matrices.degree // 2 if even else 0


def _embedding(n: int, head: int) -> Any:
    """The first `head` entries stay as they are."""
    i, j, units = coordinates(n, hermitian=True)
    real = units.imag == 0
    first = place_of(i, np.where(real, j, n + j), 2 * n)
    second = place_of(np.where(real, n + i, j), np.where(real, n + j, n + i), 2 * n)
    entries = np.append(np.where(real, 1.0, -1.0), np.ones(n * n))
    places = np.append(first, second), np.tile(np.arange(n * n), 2)
    own = scipy.sparse.coo_array((entries, places), (size_of(2 * n), n * n))
    return scipy.sparse.block_diag([[[1.0]], own]) if head else own


def _folded(n: int, head: int) -> Cone:
    """The embedding's determinant is the square, of twice the degree. So their roots are equal."""
    return Root(HermitianPSD(n)) if head else HermitianPSD(n)


def fold_of(cones: list[Cone], coefficients: Callable[[], Any]) -> Fold | None:
    """None if no block has the shape. The coefficients have a row for each row of the cone."""
    halves = np.array([_half_order(cone) for cone in cones], int)
    if not halves.any():
        return None
    dims, rows = np.array([cone.dim for cone in cones]), scipy.sparse.csr_array(coefficients())
    heads, hopeful = dims - size_of(2 * halves), np.flatnonzero(halves)
    corners, n = (np.cumsum(dims) - dims + heads)[hopeful], halves[hopeful]
    unlike = abs(rows[corners] - rows[corners + place_of(n, n, 2 * n)]).sum(axis=1)
    halves[hopeful[unlike > rounding(unlike) * abs(rows[corners]).sum(axis=1)]] = 0
    embedding, unit = functools.cache(_embedding), functools.cache(scipy.sparse.eye_array)

    while halves.any():
        parts = zip(halves, heads, dims, strict=True)
        blocks = [embedding(n, head) if n else unit(int(dim)) for n, head, dim in parts]
        E = scipy.sparse.csr_array(scipy.sparse.block_diag(blocks))
        forth = scipy.sparse.csr_array(E.T / abs(E).sum(axis=0)[:, None])
        again = E @ (forth @ rows)
        missed = (abs(again - rows) - rounding(unlike) * abs(again) > 0).sum(axis=1)
        if not missed.any():
            kind = functools.cache(_folded)
            parts = zip(halves, heads, cones, strict=True)
            return Fold([kind(n, head) if n else cone for n, head, cone in parts], forth, E)
        halves[np.repeat(np.arange(dims.size), dims)[missed > 0]] = 0
    return None
