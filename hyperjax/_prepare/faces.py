"""Facial reduction, for rows such as vᵀXv = 0 that confine a PSD block to a face.

Such a row says Z·S = 0 for the block's slack S and a PSD matrix Z, which *exposes* the face. So
S V = 0, where V spans Z's range. There is then no interior, and the dual optimum is seldom
attained.

The reduced problem has S V = 0 among its equalities, and S + VVᵀ in the cone, which gives it an
interior and the same feasible x. Its duals become the original's once a large enough multiple of Z
is added: that changes neither their residual nor their bound.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Matrix, Vector
from hyperjax._cones.packing import is_complex, pack, unpack, unpacking
from hyperjax._cones.psd.cone import Semidefinite
from hyperjax._linalg.sparse import as_sparse
from hyperjax._prepare.exposing import exposing_rows
from hyperjax._prepare.reduction import Constraints, DualAllowance, Reduction

# Z's range is that of its eigenvalues above this share of the largest.
_RANGE_SHARE = 1e-6


class _ExposedFace(NamedTuple):
    """The eigendecomposition of Z in one block."""

    rows: slice  # the block's
    values: Vector  # Z's eigenvalues on its range
    V: Matrix  # their eigenvectors
    U: Matrix  # the other eigenvectors, whose span holds the face

    def times_V(self) -> scipy.sparse.csr_array:
        """Return the real matrix that maps a packed S to the entries of S V."""
        order, hermitian = len(self.V), is_complex(self.V)
        on_entries = scipy.sparse.kron(scipy.sparse.eye_array(order), self.V.T, "csr")
        product = on_entries @ unpacking(order, hermitian)
        return scipy.sparse.vstack([product.real, product.imag], "csr") if hermitian else product

    def multiple_needed(self, z: Vector) -> float:
        """Return the least t for which this block's part of z, plus t·Z, is PSD.

        Let D be that part, and let W be V scaled so that WᴴZW = I. D is definite on U, so the sum
        is PSD when its Schur complement WᴴDW + t·I − (UᴴDW)ᴴ(UᴴDU)⁻¹(UᴴDW) is. t is large, as D is
        nearly singular on U.
        """
        D = unpack(z[self.rows], is_complex(self.V))
        W = self.V / np.sqrt(self.values)
        U_D = xp.adjoint(self.U) @ D
        coupling = U_D @ W
        lost = xp.adjoint(coupling) @ np.linalg.solve(U_D @ self.U, coupling)
        return float(np.linalg.eigvalsh(lost - xp.adjoint(W) @ D @ W)[-1])


def reduce_faces(original: Constraints, slack_units: Callable[[], Vector]) -> Reduction | None:
    """Restate the constraints on the faces that single rows expose, or return None if none does.

    `slack_units` gives the typical size of each row's slack, and so how far the new interior should
    reach. It is a function because it costs a presolve, which is needed only once a face is found.
    """
    blocks, A, b, G, h = original
    is_matrix = np.array([isinstance(block, Semidefinite) and block.dim > 1 for block in blocks])
    if not is_matrix.any():
        return None
    inequalities = original.inequalities()
    if not b.size + inequalities.size:
        return None
    A, G = as_sparse(A).to_scipy(), as_sparse(G).to_scipy()
    rows = scipy.sparse.vstack([A, G[inequalities]], "csr")
    sides = np.append(b, h[inequalities])
    weights, exposing_z = exposing_rows(rows, sides, b.size, blocks, is_matrix, G, h)
    if not exposing_z.any():
        return None
    exposing_y = weights[: b.size]
    exposing_z[inequalities] = weights[b.size :]

    # An inequality that exposes a face is tight wherever S V = 0, so it is relaxed too.
    units = slack_units()
    relaxed_h = h.copy()
    relaxed_h[inequalities] += units[inequalities] * (exposing_z[inequalities] > 0)
    faces = []
    ends = np.cumsum([block.dim for block in blocks])
    for k in np.flatnonzero(is_matrix):
        span = slice(ends[k] - blocks[k].dim, ends[k])
        if exposing_z[span].any():
            values, vectors = np.linalg.eigh(unpack(exposing_z[span], blocks[k]._hermitian))
            in_range = values > _RANGE_SHARE * values[-1]
            V, U = vectors[:, in_range], vectors[:, ~in_range]
            faces.append(_ExposedFace(rows=span, values=values[in_range], V=V, U=U))
            relaxed_h[span] += pack(V @ xp.adjoint(V)) * units[span.start]
    # This maps the whole slack to the entries of S V, for every face.
    identity = scipy.sparse.eye_array(h.size, format="csr")
    times_V = scipy.sparse.vstack([face.times_V() @ identity[face.rows] for face in faces], "csr")

    def original_duals(
        x: Vector, y: Vector, z: Vector, room: DualAllowance
    ) -> tuple[Vector, Vector]:
        """Fold the multipliers of S V = 0 into z, and add the multiple of Z that makes z PSD.

        That multiple is the smaller, the farther inside the cone z is on U. So z is first moved
        inward there, by as much as `room` allows the residual and the gap to grow.
        """
        z = z + times_V.T @ y[b.size :]
        slack = h - G @ x
        for face in faces:
            inward = pack(face.U @ xp.adjoint(face.U))
            # The faces share the room for the gap equally.
            gap_per_step = len(faces) * abs(inward @ slack[face.rows]) + np.finfo(float).tiny
            step = min(room.residual * abs(z[face.rows]).max(), room.gap / gap_per_step)
            z[face.rows] += inward * step
        t = 2 * max(0, *(face.multiple_needed(z) for face in faces))  # twice, for a margin
        return y[: b.size] + t * exposing_y, z + t * exposing_z

    reduced = Constraints(
        blocks=blocks,
        A=scipy.sparse.vstack([A, times_V @ G], "csr"),
        b=np.append(b, times_V @ h),
        G=G,
        h=relaxed_h,
    )
    return Reduction(reduced, original_duals)
