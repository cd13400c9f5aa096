"""Clean a ray whose matrices have low rank, by Gauss–Newton steps on their factors.

The ray of an unstable system, or a witness of entanglement, lies on a face of the PSD cone that
floats cannot name. Written as R Rᴴ, a matrix stays on such a face exactly, and the equations become
quadratic in R. They are singular at the solution, so convergence may be only linear, and each step
needs the accuracy of a dense factorisation. This runs in NumPy alone.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._certify.cleaning import Cleaning
from hyperjax._cones.interface.block import Block
from hyperjax._cones.interface.face import rounding
from hyperjax._cones.interface.stacked import StackedCone
from hyperjax._cones.packing import pack, unpack, unpacking

# In the candidate ray, an eigenvalue or an entry counts as zero below one of these shares of the largest.
_CUTS = (1e-4, 1e-6, 1e-2, 1e-9)
# Steps that end above this residual had the wrong rank. Otherwise they have brought to nearly zero
# what should vanish: an entry to about rounding, and a row of R to its root. It is then dropped
# below one of the floors, which are shares of the largest entry.
_CONVERGED, _FLOORS = 1e-9, (1e-22, 1e-13, 1e-9)
# A step leaves out the singular values that are smaller than the residual, within these limits.
# With a fixed large share it would end hundreds of roundings short, and with a small one wander.
_SINGULAR = (1e-13, 1e-6)
# At a multiple root the residual falls slowly and unevenly. A rank is given up after so many steps
# in all, or so many in a row that do not halve it.
_MOST_STEPS, _PATIENCE = 50, 6
# In operations of a matrix product: least squares for each m·n·min(m, n), and any step besides.
_LEAST_SQUARES, _STEP = 15.0, 2e7


class _FactoredBlock(NamedTuple):
    """One PSD block of the ray, as R Rᴴ."""

    R: Array

    def point(self) -> Array:
        return pack(self.R @ xp.adjoint(self.R))

    def jacobian(self) -> Any:
        """A column for each real number of R: the change of R Rᴴ, packed."""
        (order, rank), is_complex = self.R.shape, np.iscomplexobj(self.R)
        if not rank:
            return scipy.sparse.csr_array((self.point().size, 0))
        # The entries of dR·Rᴴ, row by row. Packing them also adds the adjoint.
        entries = scipy.sparse.kron(scipy.sparse.eye_array(order), self.R.conj())
        packed = 2 * unpacking(order, is_complex).conj().T @ entries
        return scipy.sparse.hstack([packed.real, -packed.imag]) if is_complex else packed

    def moved(self, step: Array) -> "_FactoredBlock":
        if np.iscomplexobj(self.R):
            step = step[: self.R.size] + 1j * step[self.R.size :]
        return _FactoredBlock(self.R + step.reshape(self.R.shape))

    def without(self, floor: float) -> "_FactoredBlock":
        """Without the rows and the singular values whose squares are below the floor."""
        R = self.R * ((abs(self.R) ** 2).sum(axis=1, keepdims=True) > floor)
        _, values, right = np.linalg.svd(R, full_matrices=False)
        return _FactoredBlock(R @ xp.adjoint(right[values**2 > floor]))

    def units(self) -> Array:
        """The size of each real number of R, which is the length of its row."""
        lengths = np.linalg.norm(self.R, axis=1).repeat(self.R.shape[1])
        return np.tile(lengths, 1 + np.iscomplexobj(self.R))


class _Other(NamedTuple):
    """A stack of other blocks, whose part of the ray moves along the face that it lies on."""

    block: Block
    entries: Array  # of shape (count, dim)
    cut: float
    holds: Callable[[Array, Array], Array]  # the block's test, or its dual's

    def point(self) -> Array:
        return self.entries.ravel()

    def jacobian(self) -> Any:
        if self.block.separable:
            return scipy.sparse.eye_array(self.entries.size)
        face = self.block.face(self.entries, 0.0, self.cut)
        inverse = 1 / xp.positive_or(face.scale, np.inf)
        columns = [face.scale * face.tangent(inverse * unit) for unit in np.eye(self.block.dim)]
        return scipy.sparse.block_diag(list(map(scipy.sparse.coo_array, np.stack(columns, -1))))

    def moved(self, step: Array) -> "_Other":
        return self._replace(entries=self.entries + (self.jacobian() @ step).reshape(self._shape))

    def without(self, floor: float) -> "_Other":
        """A block that the floor takes out of its cone is dropped whole."""
        entries = self.block.face(self.entries, floor, self.cut).point
        if floor and not self.block.standard:
            entries = entries * self.holds(entries, rounding(entries) * abs(entries))
        return self._replace(entries=entries)

    def units(self) -> Array:
        return self.block.face(self.entries, 0.0, self.cut).scale.ravel()

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.entries.shape


_Part = _FactoredBlock | _Other


def has_matrices(cone: StackedCone) -> bool:
    """Whether the cone is one for this cleaning."""
    blocks = [stack.block for stack in cone.stacks]
    return any(b.semidefinite for b in blocks) and all(b.closed_form for b in blocks)


def _parts(cone: StackedCone, dual: bool, v: Array, cut: float) -> list[_Part]:
    """For a v whose largest entry is 1."""
    parts: list[_Part] = []
    for stack, entries in zip(cone.stacks, cone.pieces(v), strict=True):
        if stack.block.semidefinite:
            spectra = zip(*np.linalg.eigh(unpack(entries, stack.block.hermitian)), strict=True)
            parts += [_FactoredBlock(V[:, w > cut] * np.sqrt(w[w > cut])) for w, V in spectra]
        else:
            holds = stack.block.dual_holds if dual else stack.block.holds
            parts.append(_Other(stack.block, entries, cut, holds).without(cut))
    return parts


def candidates(
    free: Any, conic: Any, cone: StackedCone, dual: bool, u: Array, v: Array, cleaning: Cleaning
) -> Iterator[tuple[Array, Array]]:
    """Rays that start from (u, v), have v in the cone, and nearly solve free·u + conic·v = 0.

    With `dual`, v is in the dual cone. Both matrices are SciPy's. It is for the caller to test
    each ray, and to stop at a proof.
    """
    top = xp.largest(v)
    if not 0 < top < np.inf:
        return
    tried = set()
    for cut in _CUTS:
        parts = _parts(cone, dual, v / top, cut)
        shape = _counts(parts)
        if shape not in tried:
            tried.add(shape)
            yield from _Newton(free, conic, cone, cleaning).rays(u / top, parts)


class _Newton(NamedTuple):
    free: Any
    conic: Any
    cone: StackedCone
    cleaning: Cleaning

    def rays(self, u: Array, parts: list[_Part]) -> Iterator[tuple[Array, Array]]:
        """First the residual falls as a whole. Then each equation is met to its own rounding."""
        u, parts, residual = self._converged(u, parts, entrywise=False)
        if not residual < _CONVERGED:
            return
        top, tried = xp.largest(_joined(parts)), set()
        for floor in _FLOORS:
            kept = [part.without(floor * top) for part in parts]
            thin = np.where(abs(u) > max(floor, rounding(u)) * top, u, 0)
            if (shape := (np.count_nonzero(thin), *_counts(kept))) in tried:
                continue
            tried.add(shape)
            thin, kept, _ = self._converged(thin, kept, entrywise=True)
            v = _joined(kept)
            yield thin, np.where(abs(v) > rounding(v) / 16 * self._sizes(v), v, 0)

    def _sizes(self, v: Array) -> Array:
        return xp.join(self.cone.over(lambda block, part: block.sizes(part), v))

    def _converged(
        self, u: Array, parts: list[_Part], entrywise: bool
    ) -> tuple[Array, list[_Part], float]:
        """The best iterate, and its residual: beside the largest entry of v, or `entrywise`."""
        best, idle = (u, parts, np.inf), 0
        for _ in range(_MOST_STEPS):
            v = _joined(parts)
            if entrywise:
                sizes = abs(self.free) @ abs(u) + abs(self.conic) @ self._sizes(v)
            else:
                sizes = np.full(self.free.shape[0], xp.largest(v))
            weights = 1 / xp.positive_or(sizes, 1)
            residual = weights * (self.free @ u + self.conic @ v)
            error = xp.largest(residual)
            idle = 0 if error < best[2] / 2 else idle + 1
            best = (u, parts, error) if error < best[2] else best
            if not rounding(v) / 16 < error < np.inf or idle >= _PATIENCE:
                break
            if (moved := self._step(u, parts, weights, residual, entrywise)) is None:
                break
            u, parts = moved
        return best

    def _step(
        self, u: Array, parts: list[_Part], weights: Array, residual: Array, entrywise: bool
    ) -> tuple[Array, list[_Part]] | None:
        """The shortest that solves the linearised equations; None if it costs too much."""
        units = np.concatenate([abs(u), *(part.units() for part in parts)])
        if not entrywise:
            units = 1.0 * (units > 0)
        used, rows = np.flatnonzero(units), residual.size
        if not self.cleaning.spend(
            _STEP + _LEAST_SQUARES * rows * used.size * min(rows, used.size)
        ):
            return None
        jacobians = [part.jacobian() for part in parts]
        matrix = scipy.sparse.hstack([self.free, self.conic @ scipy.sparse.block_diag(jacobians)])
        matrix = weights[:, None] * matrix.tocsc()[:, used].toarray() * units[used]
        step, least = np.zeros(units.size), np.clip(xp.largest(residual), *_SINGULAR)
        step[used] = -units[used] * np.linalg.lstsq(matrix, residual, least)[0]
        of_u, *of_parts = np.split(step, np.cumsum([u.size, *(J.shape[1] for J in jacobians)])[:-1])
        moved = [part.moved(change) for part, change in zip(parts, of_parts, strict=True)]
        return u + of_u, [part.without(0.0) for part in moved]


def _joined(parts: list[_Part]) -> Array:
    return np.concatenate([part.point() for part in parts])


def _counts(parts: list[_Part]) -> tuple[int, ...]:
    """How many unknowns each has."""
    return tuple(int(np.count_nonzero(part.units())) for part in parts)
