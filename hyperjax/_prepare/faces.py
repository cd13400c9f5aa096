"""Facial reduction, for rows such as vᵀXv = 0 that confine a PSD block to a face.

Such a row says Z·S = 0 for the block's slack S and a PSD matrix Z, so S V = 0 on Z's range. There
is then no interior, and the dual optimum is seldom attained. The reduced problem has S V = 0 among
its equalities, and S + VVᵀ in the cone, which gives it an interior. Its duals become the original's
once a large enough multiple of Z is added: that changes neither their residual nor their bound.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._cones.packing import is_complex, pack, unpack, unpacking
from hyperjax._cones.psd.cone import Semidefinite
from hyperjax._linalg.sparse import as_sparse
from hyperjax._prepare.exposing import exposing_rows
from hyperjax._prepare.reduction import Constraints, Reduction, Room

# Z's range is that of the eigenvalues above this share of the largest.
_RANGE = 1e-6


class _ExposedFace(NamedTuple):
    rows: slice
    values: Array  # Z's eigenvalues on its range
    V: Array
    U: Array  # the other eigenvectors

    def product(self) -> Any:
        """The matrix that maps a packed S to the entries of S V."""
        order, hermitian = len(self.V), is_complex(self.V)
        on_rows = scipy.sparse.kron(scipy.sparse.eye_array(order), self.V.T, "csr")
        product = on_rows @ unpacking(order, hermitian)
        return scipy.sparse.vstack([product.real, product.imag], "csr") if hermitian else product

    def multiple_needed(self, z: Array) -> float:
        """The least t for which z + t·Z is PSD. It is large, as z is nearly singular on U."""
        Z, V = unpack(z[self.rows], is_complex(self.V)), self.V / np.sqrt(self.values)
        side = (left := xp.adjoint(self.U) @ Z) @ V
        schur = xp.adjoint(side) @ np.linalg.solve(left @ self.U, side) - xp.adjoint(V) @ Z @ V
        return float(np.linalg.eigvalsh(schur)[-1])


def reduce_faces(given: Constraints, slack_units: Callable[[], Array]) -> Reduction | None:
    """None if no single row exposes a face. The new interior reaches as far as `slack_units`."""
    blocks, A, b, G, h = given
    is_matrix = np.array([isinstance(block, Semidefinite) and block.dim > 1 for block in blocks])
    if not is_matrix.any() or not b.size + (plain := given.inequalities()).size:
        return None
    A, G = as_sparse(A).to_scipy(), as_sparse(G).to_scipy()
    rows, sides = scipy.sparse.vstack([A, G[plain]], "csr"), np.append(b, h[plain])
    weights, exposing = exposing_rows(rows, sides, b.size, blocks, is_matrix, G, h)
    if not exposing.any():
        return None

    faces, shifted, units = [], h.copy(), slack_units()
    exposing[plain] = weights[b.size :]
    shifted[plain] += units[plain] * (exposing[plain] > 0)
    ends = np.cumsum([block.dim for block in blocks])
    for k in np.flatnonzero(is_matrix):
        if exposing[span := slice(ends[k] - blocks[k].dim, ends[k])].any():
            values, vectors = np.linalg.eigh(unpack(exposing[span], blocks[k]._hermitian))
            kept = values > _RANGE * values[-1]
            faces.append(
                face := _ExposedFace(span, values[kept], vectors[:, kept], vectors[:, ~kept])
            )
            shifted[span] += pack(face.V @ xp.adjoint(face.V)) * units[span.start]
    unit = scipy.sparse.eye_array(h.size, format="csr")
    products = scipy.sparse.vstack([face.product() @ unit[face.rows] for face in faces], "csr")

    def duals(x: Array, y: Array, z: Array, room: Room) -> tuple[Array, Array]:
        """The multiple is the smaller, the farther inside z is on U. So `room` is spent on that."""
        y, z, slack = y[: b.size], z + products.T @ y[b.size :], h - G @ x
        for face in faces:
            inward = pack(face.U @ xp.adjoint(face.U))
            worth = len(faces) * abs(inward @ slack[face.rows]) + np.finfo(float).tiny
            z[face.rows] += inward * min(room.residual * abs(z[face.rows]).max(), room.gap / worth)
        t = 2 * max(0, *(face.multiple_needed(z) for face in faces))
        return y + t * weights[: b.size], z + t * exposing

    A, sides = scipy.sparse.vstack([A, products @ G], "csr"), np.append(b, products @ h)
    return Reduction(Constraints(blocks, A, sides, G, shifted), duals)
