"""Clean a ray whose matrices have low rank, by Gauss–Newton steps on their factors.

A ray is a pair (u, v) with free·u + conic·v = 0 and v in a cone; see `equations.py`. The ray of an
unstable system, or a witness of entanglement, lies on a face of the PSD cone that floats cannot
name. Written as R Rᴴ, a matrix stays on such a face exactly, and the equations become quadratic in
R. They are singular at the solution, so convergence may be only linear, and each step needs the
accuracy of a dense factorisation. This runs in NumPy alone.

v is held as a list of *parts*: a factor for each PSD block, and each other stack as it is. A part
has real unknowns, and gives its entries of v, their Jacobian, and each unknown's size.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Mask, Matrix, Vector
from hyperjax._certify.cleaning import Cleaning
from hyperjax._cones.interface.block import Block
from hyperjax._cones.interface.face import rounding
from hyperjax._cones.interface.stacked import StackedCone
from hyperjax._cones.packing import pack, unpack, unpacking

# The rank is not known, so each of these *cuts* is tried as a guess. In the candidate ray, an
# eigenvalue or an entry counts as zero below that share of the largest entry.
_CUTS = (1e-4, 1e-6, 1e-2, 1e-9)
# Steps that end above this residual had the wrong rank.
_CONVERGED = 1e-9
# Steps that converge bring to nearly zero what should vanish: an entry to about rounding, and a row
# of R to its root. It is then dropped below one of these shares of the largest entry.
_FLOORS = (1e-22, 1e-13, 1e-9)
# A step leaves out the singular values that are smaller than the residual, within these limits.
# With a fixed large share it would end hundreds of roundings short, and with a small one wander.
_SINGULAR_VALUE_LIMITS = (1e-13, 1e-6)
# At a multiple root the residual falls slowly and unevenly. A rank is given up after so many steps,
_MOST_STEPS = 50
# or after so many in a row that do not halve the residual.
_MOST_IDLE_STEPS = 6
# A residual or an entry is negligible at δ over this, where δ = `rounding` is what a proof allows.
_ROUNDING_MARGIN = 16
# The cost of an m × n least-squares problem over m·n·min(m, n), in operations of a matrix product.
_LEAST_SQUARES_COST = 15.0
# The cost of the rest of a step, however small it is.
_STEP_COST = 2e7


class _FactoredBlock(NamedTuple):
    """One PSD block of the ray, as R Rᴴ. Its unknowns are R's real parts, then any imaginary."""

    R: Matrix  # of shape (order, rank)

    def point(self) -> Vector:
        return pack(self.R @ xp.adjoint(self.R))

    def jacobian(self) -> scipy.sparse.sparray:
        """Return a column for each unknown: the change of R Rᴴ, packed."""
        order, rank = self.R.shape
        is_complex = np.iscomplexobj(self.R)
        if not rank:
            return scipy.sparse.csr_array((self.point().size, 0))
        # The entries of dR·Rᴴ, row by row. Packing them also adds the adjoint.
        entries = scipy.sparse.kron(scipy.sparse.eye_array(order), self.R.conj())
        packed = 2 * unpacking(order, is_complex).conj().T @ entries
        return scipy.sparse.hstack([packed.real, -packed.imag]) if is_complex else packed

    def moved(self, step: Vector) -> "_FactoredBlock":
        if np.iscomplexobj(self.R):
            step = step[: self.R.size] + 1j * step[self.R.size :]
        return _FactoredBlock(self.R + step.reshape(self.R.shape))

    def truncated(self, floor: float) -> "_FactoredBlock":
        """Drop the rows and the singular values whose squares are not above the floor."""
        R = self.R * ((abs(self.R) ** 2).sum(axis=1, keepdims=True) > floor)
        _, singular_values, right_vectors = np.linalg.svd(R, full_matrices=False)
        return _FactoredBlock(R @ xp.adjoint(right_vectors[singular_values**2 > floor]))

    def unknown_sizes(self) -> Vector:
        """Return the size of each unknown, which is the length of its row of R."""
        lengths = np.linalg.norm(self.R, axis=1).repeat(self.R.shape[1])
        return np.tile(lengths, 1 + np.iscomplexobj(self.R))


class _UnfactoredStack(NamedTuple):
    """A stack of other blocks. Its unknowns are its entries, which move along their face."""

    block: Block
    entries: Array  # of shape (count, dim)
    cut: float
    holds: Callable[[Array, Array], Mask]  # the test for the block's cone, or for its dual

    def point(self) -> Vector:
        return self.entries.ravel()

    def jacobian(self) -> scipy.sparse.sparray:
        """Return the matrix that projects a change of the entries on the face's tangent."""
        if self.block.separable:
            return scipy.sparse.eye_array(self.entries.size)
        face = self.block.face(self.entries, 0.0, self.cut)
        inverse_scale = 1 / xp.positive_or(face.scale, np.inf)
        columns = [
            face.scale * face.tangent(inverse_scale * unit) for unit in np.eye(self.block.dim)
        ]
        return scipy.sparse.block_diag(list(map(scipy.sparse.coo_array, np.stack(columns, -1))))

    def moved(self, step: Vector) -> "_UnfactoredStack":
        change = (self.jacobian() @ step).reshape(self.entries.shape)
        return self._replace(entries=self.entries + change)

    def truncated(self, floor: float) -> "_UnfactoredStack":
        """Drop the entries below the floor. A block that so leaves its cone is dropped whole."""
        entries = self.block.face(self.entries, floor, self.cut).point
        if floor and not self.block.standard:
            entries = entries * self.holds(entries, rounding(entries) * abs(entries))
        return self._replace(entries=entries)

    def unknown_sizes(self) -> Vector:
        return self.block.face(self.entries, 0.0, self.cut).scale.ravel()


_Part = _FactoredBlock | _UnfactoredStack


def applies_to(cone: StackedCone) -> bool:
    """Whether the cone has a PSD block, and every block's dual cone has a closed form."""
    blocks = [stack.block for stack in cone.stacks]
    has_matrix = any(block.semidefinite for block in blocks)
    return has_matrix and all(block.closed_form for block in blocks)


def candidates(
    free: scipy.sparse.sparray,
    conic: scipy.sparse.sparray,
    cone: StackedCone,
    is_dual: bool,
    u: Vector,
    v: Vector,
    cleaning: Cleaning,
) -> Iterator[tuple[Vector, Vector]]:
    """Yield rays that start from (u, v), have v in the cone, and nearly solve the equations.

    If `is_dual`, v is in the dual cone. It is for the caller to test each ray, and to stop at a
    proof. Every step is charged to `cleaning`.
    """
    largest = xp.largest(v)
    if not 0 < largest < np.inf:
        return
    solver = _GaussNewton(free, conic, cone, cleaning)
    tried = set()  # several cuts may give the same ranks
    for cut in _CUTS:
        parts = _as_parts(cone, is_dual, v / largest, cut)
        counts = _unknown_counts(parts)
        if counts not in tried:
            tried.add(counts)
            yield from solver.rays(u / largest, parts)


def _as_parts(cone: StackedCone, is_dual: bool, v: Vector, cut: float) -> list[_Part]:
    """Split a v whose largest entry is 1 into its parts, without what is below the cut."""
    parts: list[_Part] = []
    for stack, entries in zip(cone.stacks, cone.pieces(v), strict=True):
        block = stack.block
        if block.semidefinite:
            spectra = np.linalg.eigh(unpack(entries, block.hermitian))
            for values, vectors in zip(*spectra, strict=True):
                is_kept = values > cut
                parts.append(_FactoredBlock(vectors[:, is_kept] * np.sqrt(values[is_kept])))
        else:
            holds = block.dual_holds if is_dual else block.holds
            parts.append(_UnfactoredStack(block, entries, cut, holds).truncated(cut))
    return parts


def _as_vector(parts: list[_Part]) -> Vector:
    return np.concatenate([part.point() for part in parts])


def _unknown_counts(parts: list[_Part]) -> tuple[int, ...]:
    """Return how many unknowns of each part are free to move, which tells faces apart."""
    return tuple(int(np.count_nonzero(part.unknown_sizes())) for part in parts)


class _GaussNewton(NamedTuple):
    """Solve free·u + conic·v = 0 for u and the unknowns of v's parts."""

    free: scipy.sparse.sparray
    conic: scipy.sparse.sparray
    cone: StackedCone
    cleaning: Cleaning

    def rays(self, u: Vector, parts: list[_Part]) -> Iterator[tuple[Vector, Vector]]:
        """Yield a ray for each floor, or none if this guess of the ranks is wrong.

        First the residual falls as a whole, which shows what should vanish. Once that is dropped,
        each equation is met to the rounding of its own terms, as a proof requires.
        """
        u, parts, error = self._solve(u, parts, entrywise=False)
        if not error < _CONVERGED:
            return
        largest = xp.largest(_as_vector(parts))
        tried = set()
        for floor in _FLOORS:
            kept_parts = [part.truncated(floor * largest) for part in parts]
            kept_u = np.where(abs(u) > max(floor, rounding(u)) * largest, u, 0)
            counts = (np.count_nonzero(kept_u), *_unknown_counts(kept_parts))
            if counts in tried:
                continue
            tried.add(counts)
            kept_u, kept_parts, _ = self._solve(kept_u, kept_parts, entrywise=True)
            v = _as_vector(kept_parts)
            negligible = rounding(v) / _ROUNDING_MARGIN * self._entry_sizes(v)
            yield kept_u, np.where(abs(v) > negligible, v, 0)

    def _entry_sizes(self, v: Vector) -> Vector:
        """Return what the rounding of each entry of v is relative to."""
        return xp.join(self.cone.over(lambda block, piece: block.sizes(piece), v))

    def _solve(
        self, u: Vector, parts: list[_Part], entrywise: bool
    ) -> tuple[Vector, list[_Part], float]:
        """Take steps while they gain. Return the best iterate and its largest relative residual.

        A residual is relative to the largest entry of v, or if `entrywise` to its own terms.
        """
        best_u, best_parts, best_error = u, parts, np.inf
        idle_steps = 0
        for _ in range(_MOST_STEPS):
            v = _as_vector(parts)
            if entrywise:
                sizes = abs(self.free) @ abs(u) + abs(self.conic) @ self._entry_sizes(v)
            else:
                sizes = np.full(self.free.shape[0], xp.largest(v))
            weights = 1 / xp.positive_or(sizes, 1)
            residual = weights * (self.free @ u + self.conic @ v)
            error = xp.largest(residual)
            idle_steps = 0 if error < best_error / 2 else idle_steps + 1
            if error < best_error:
                best_u, best_parts, best_error = u, parts, error
            can_improve = rounding(v) / _ROUNDING_MARGIN < error < np.inf
            if not can_improve or idle_steps >= _MOST_IDLE_STEPS:
                break
            moved = self._step(u, parts, weights, residual, entrywise)
            if moved is None:
                break
            u, parts = moved
        return best_u, best_parts, best_error

    def _step(
        self, u: Vector, parts: list[_Part], weights: Vector, residual: Vector, entrywise: bool
    ) -> tuple[Vector, list[_Part]] | None:
        """Take the shortest step that solves the linearised equations; None if it costs too much.

        If `entrywise`, each unknown's change is measured beside its own size. Either way an unknown
        of size zero stays as it is. `residual` already has the equations' `weights`.
        """
        scales = np.concatenate([abs(u), *(part.unknown_sizes() for part in parts)])
        if not entrywise:
            scales = 1.0 * (scales > 0)
        moving = np.flatnonzero(scales)
        rows = residual.size
        cost = _STEP_COST + _LEAST_SQUARES_COST * rows * moving.size * min(rows, moving.size)
        if not self.cleaning.spend(cost):
            return None

        jacobians = [part.jacobian() for part in parts]
        matrix = scipy.sparse.hstack([self.free, self.conic @ scipy.sparse.block_diag(jacobians)])
        matrix = weights[:, None] * matrix.tocsc()[:, moving].toarray() * scales[moving]
        least_singular_value = np.clip(xp.largest(residual), *_SINGULAR_VALUE_LIMITS)
        step = np.zeros(scales.size)
        step[moving] = -scales[moving] * np.linalg.lstsq(matrix, residual, least_singular_value)[0]

        ends = np.cumsum([u.size, *(jacobian.shape[1] for jacobian in jacobians)])
        u_step, *part_steps = np.split(step, ends[:-1])
        moved = [part.moved(change) for part, change in zip(parts, part_steps, strict=True)]
        # A step along a tangent leaves a curved face. Truncating at 0 returns to it.
        return u + u_step, [part.truncated(0.0) for part in moved]
