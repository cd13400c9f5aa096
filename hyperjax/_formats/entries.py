"""A sparse matrix as a file lists it, entry by entry.

The entries are held in typed arrays, at 20 bytes each, since Python's lists would take several
times the size of a large file.
"""

from array import array
from typing import Any

import numpy as np
import scipy

from hyperjax._arrays.trees import Indices


class ListedEntries:
    """The row, column, value and line number of each entry, in the order of the file.

    The line number is for the faults that show only once all entries have been read.
    """

    def __init__(self) -> None:
        self._clear()

    def _clear(self) -> None:
        self.rows = array("i")
        self.columns = array("i")
        self.values = array("d")
        self.lines = array("I")

    def __len__(self) -> int:
        return len(self.values)

    def add(self, row: int, column: int, value: float, line: int) -> None:
        self.rows.append(row)
        self.columns.append(column)
        self.values.append(value)
        self.lines.append(line)

    def _places(self) -> Indices:
        """Return each entry's column and row as one integer. It is built in place, for memory."""
        places = np.array(self.columns, np.int64)
        places <<= 32
        places |= np.asarray(self.rows)
        return places

    def repeats(self) -> tuple[Indices, Indices]:
        """Return the entries whose place an earlier entry has, and for each the latest such entry.

        Both are positions in this list, and the first array is in the order of the file.
        """
        # Most files have no repeat, and a sort in place shows that with the least memory.
        places = self._places()
        places.sort()
        ties = np.flatnonzero(places[1:] == places[:-1])
        del places
        if not ties.size:
            return ties, ties
        # A stable sort keeps the entries of one place in the order of the file.
        order = np.argsort(self._places(), kind="stable")
        ties = ties[np.argsort(order[ties + 1])]
        return order[ties + 1], order[ties]

    def matrix(self, shape: tuple[int, int]) -> Any:
        """Return the entries as a SciPy matrix of compressed rows.

        Repeats add up and zeros are left out, so to drop an entry, set its value to zero.
        """
        places = (np.asarray(self.rows), np.asarray(self.columns))
        matrix = scipy.sparse.csr_array((np.asarray(self.values), places), shape=shape)
        matrix.eliminate_zeros()
        return matrix

    def take_matrix(self, shape: tuple[int, int]) -> Any:
        """Return the matrix, and empty this list to free its memory."""
        del self.lines[:]
        matrix = self.matrix(shape)
        self._clear()
        return matrix
