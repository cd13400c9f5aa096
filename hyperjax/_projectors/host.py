"""The host's side of the sparse projector: the factors of the solves that are under way."""

import threading
import time
from functools import cached_property

import numpy as np

from hyperjax._arrays.trees import Array
from hyperjax._linalg.sparse import Pattern
from hyperjax._projectors.assembly import Assembly, Blocks
from hyperjax._projectors.base import CAREFUL
from hyperjax._projectors.factorisation import Factorisation

# Factors that have been idle for longer than it took to make them, and for this many seconds, are
# dropped once all of them together have this many entries before fill.
_IDLE, _MOST_ENTRIES = 1.0, 1e6


class _Slot:
    """The latest factors of one solve, and the numbers that they belong to."""

    def __init__(self, assembly: Assembly) -> None:
        self.factors = Factorisation(assembly.indices, assembly.indptr, assembly.signs)
        self.numbers, self.lock = np.zeros(0), threading.Lock()
        self.entries, self.wanted_until = assembly.indices.size + 2000, np.inf


# Each solve under way has a factor id, and so factors of its own. A callback is given the matrix's
# numbers too, so it stays a pure function of its arguments whatever was kept.
_slots: dict[tuple["HostSystem", float], _Slot] = {}
_lock = threading.Lock()


class HostSystem:
    """The structure of a system. It is hashable, so that it can be static."""

    def __init__(self, A: Pattern, G: Pattern, P: Pattern, blocks: Blocks) -> None:
        self.structure, self.blocks = (A, G, P, blocks), blocks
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

    def _slot(self, factor_id: float) -> _Slot:
        with _lock:
            if (self, factor_id) not in _slots:
                now, total = time.monotonic(), sum(slot.entries for slot in _slots.values())
                for key, slot in list(_slots.items()):
                    if total > _MOST_ENTRIES and slot.wanted_until < now:
                        total -= _slots.pop(key).entries
                _slots[self, factor_id] = _Slot(self._assembly)
            return _slots[self, factor_id]

    @np.errstate(all="ignore")
    def solve(self, numbers: Array, right: Array, owned: bool = False) -> Array:
        """The numbers begin with the weight, the regularisation scale and the factor id.

        Unless they are `owned` they may be XLA's own buffer, of which nothing may keep a view.
        """
        (weight, regularisation_scale, factor_id), full = (
            numbers[:3].tolist(),
            np.zeros(self._assembly.signs.size),
        )
        full[: right.size] = right
        if not (size := full @ full + 0 * factor_id) > 0:
            return right + size
        slot = self._slot(factor_id)
        try:
            with slot.lock:
                if not (slot.numbers is numbers or np.array_equal(slot.numbers, numbers)):
                    began, slot.numbers = time.monotonic(), np.zeros(0)
                    slot.wanted_until = began + _IDLE
                    if not np.isfinite(numbers.sum()):
                        return right + np.nan
                    slot.factors.update(
                        self._assembly.values(numbers[3:]), weight, regularisation_scale
                    )
                    slot.numbers = numbers if owned else numbers.copy()
                    slot.wanted_until += 2 * (time.monotonic() - began)
                # A bare residual of dependent rows is inconsistent, so no pivoting would reduce it.
                careful = regularisation_scale >= CAREFUL and bool(full[: self._unknowns].any())
                return slot.factors.solve(full, careful)[: right.size].astype(
                    right.dtype, copy=False
                )
        except RuntimeError:  # it is singular, and the method tries again
            return right + np.nan
