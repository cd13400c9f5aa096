"""The host's side of the sparse projector: the factors of the solves that are under way.

A trace cannot hold QDLDL's factors, so it passes the matrix's *numbers* with each right side. The
host factors them when they first come, and keeps the factors for the right sides that follow. So a
callback stays a pure function of its arguments, whatever was kept or dropped.

Each solve under way has a *factor id*, and so a separate entry in the cache. Otherwise two threads,
or two members of a batch, would keep replacing each other's factors. `_driver/run.py` makes the id:
the thread's own in NumPy, and a hash of the data in a trace. A shared id only costs time.
"""

import threading
import time
from functools import cached_property

import numpy as np

from hyperjax._arrays.trees import Vector
from hyperjax._linalg.sparse import Pattern
from hyperjax._projectors.assembly import Assembly, Blocks
from hyperjax._projectors.base import CAREFUL
from hyperjax._projectors.factorisation import Factorisation

# Nothing tells the host that a solve has ended. So factors count as *stale* once they have been
# ready for longer than it took to make them, and for this many seconds more.
_STALE_SECONDS = 1.0
# Stale factors are dropped while all factors together have more entries than this, before fill.
_MOST_CACHED_ENTRIES = 1e6
# Each matrix counts as this many entries more, so that small ones cannot pile up either.
_OVERHEAD_ENTRIES = 2000


class _CachedFactors:
    """The latest factors of one solve, and the numbers that they belong to."""

    def __init__(self, assembly: Assembly) -> None:
        self.factors = Factorisation(assembly.indices, assembly.indptr, assembly.signs)
        self.numbers = np.zeros(0)  # empty while the factors are not valid
        self.lock = threading.Lock()  # held while the factors are made or used
        self.entries = assembly.indices.size + _OVERHEAD_ENTRIES
        self.stale_after = np.inf  # a time of `time.monotonic`


_cache: dict[tuple["HostSystem", float], _CachedFactors] = {}  # by system and factor id
_cache_lock = threading.Lock()


def _drop_stale_factors() -> None:
    """Shrink the cache, oldest first. The caller holds its lock."""
    now = time.monotonic()
    total_entries = sum(cached.entries for cached in _cache.values())
    for key, cached in list(_cache.items()):
        if total_entries > _MOST_CACHED_ENTRIES and cached.stale_after < now:
            total_entries -= _cache.pop(key).entries


class HostSystem:
    """The structure of a system. It is hashable, so that it can be a static field of a pytree.

    Pickles of a `Radial` can hold this object, so its attributes keep their names.
    """

    def __init__(self, A: Pattern, G: Pattern, P: Pattern, blocks: Blocks) -> None:
        self.structure = (A, G, P, blocks)
        self.blocks = blocks
        self._unknowns = A.shape[1]

    @cached_property
    def _hash(self) -> int:
        return hash(self.structure)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, HostSystem) and self.structure == other.structure

    @cached_property
    def _assembly(self) -> Assembly:
        return Assembly(*self.structure)

    def _cached_factors(self, factor_id: float) -> _CachedFactors:
        with _cache_lock:
            if (self, factor_id) not in _cache:
                _drop_stale_factors()
                _cache[self, factor_id] = _CachedFactors(self._assembly)
            return _cache[self, factor_id]

    @np.errstate(all="ignore")
    def solve(self, numbers: Vector, right: Vector, may_keep: bool = False) -> Vector:
        """Solve with the matrix of these numbers, which is factored first if they are new.

        The numbers are the balancing weight, the regularisation scale and the factor id, and then
        those that `Assembly` reads. Unless the host `may_keep` them, they may be XLA's buffer, of
        which nothing may keep a view. `right` is padded with zeros to the matrix's order, and the
        solution is cut to the same length. A failure gives NaN.
        """
        weight, regularisation_scale, factor_id = numbers[:3].tolist()
        padded = np.zeros(self._assembly.signs.size)
        padded[: right.size] = right
        # Nothing is factored for a right side of zeros, or if it or the factor id is NaN.
        squared_norm = padded @ padded + 0 * factor_id
        if not squared_norm > 0:
            return right + squared_norm
        cached = self._cached_factors(factor_id)
        try:
            with cached.lock:
                if not (cached.numbers is numbers or np.array_equal(cached.numbers, numbers)):
                    began = time.monotonic()
                    cached.numbers = np.zeros(0)
                    cached.stale_after = began + _STALE_SECONDS
                    if not np.isfinite(numbers.sum()):
                        return right + np.nan
                    values = self._assembly.values(numbers[3:])
                    cached.factors.update(values, weight, regularisation_scale)
                    cached.numbers = numbers if may_keep else numbers.copy()
                    cached.stale_after += 2 * (time.monotonic() - began)
                # A right side with no top part is a bare residual of the constraints. For dependent
                # rows that is inconsistent, so no pivoting would reduce its error.
                careful = regularisation_scale >= CAREFUL and bool(padded[: self._unknowns].any())
                solution = cached.factors.solve(padded, careful)
                return solution[: right.size].astype(right.dtype, copy=False)
        except RuntimeError:  # the matrix is singular, and the method tries again
            return right + np.nan
