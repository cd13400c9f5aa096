"""A sparse matrix as a file lists it, in typed arrays: 20 bytes an entry."""

from array import array
from typing import Any

import numpy as np
import scipy

from hyperjax._arrays.trees import Array


class ListedEntries:
    """Each entry keeps its line, for the faults that show only once all have been read."""

    def __init__(self) -> None:
        self._clear()

    def _clear(self) -> None:
        self.rows, self.columns = array("i"), array("i")
        self.values, self.lines = array("d"), array("I")

    def __len__(self) -> int:
        return len(self.values)

    def add(self, row: int, column: int, value: float, line: int) -> None:
        self.rows.append(row)
        self.columns.append(column)
        self.values.append(value)
        self.lines.append(line)

    def _places(self) -> Array:
        places = np.array(self.columns, np.int64)
        places <<= 32
        places |= np.asarray(self.rows)
        return places

    def repeats(self) -> tuple[Array, Array]:
        """In the file's order, the entries whose place was taken, and the one before each there."""
        places = self._places()
        places.sort()
        again = np.flatnonzero(places[1:] == places[:-1])
        del places
        if not again.size:
            return again, again
        order = np.argsort(self._places(), kind="stable")
        again = again[np.argsort(order[again + 1])]
        return order[again + 1], order[again]

    def matrix(self, shape: tuple[int, int]) -> Any:
        """Repeats add up and zeros are left out, so to drop an entry, set its value to zero."""
        places = (np.asarray(self.rows), np.asarray(self.columns))
        matrix = scipy.sparse.csr_array((np.asarray(self.values), places), shape=shape)
        matrix.eliminate_zeros()
        return matrix

    def take_matrix(self, shape: tuple[int, int]) -> Any:
        """The matrix, in exchange for the entries and their memory."""
        del self.lines[:]
        matrix = self.matrix(shape)
        self._clear()
        return matrix
