"""What the solver and `Layer` both do to the rows that CVXPY compiles: undo its worst forms.

The rows say that h − G x lies in a list of cones. They are *restated* by two linear changes, in
this order: `embedding.py` folds real embeddings into Hermitian matrices, and `squares.py` rotates
the second-order cones that stand for squares. Neither changes x, so only s and z need a way back.
"""

from typing import Any, NamedTuple

import scipy.sparse

from hyperjax._cones.base import Cone
from hyperjax._cvxpy.embedding import Fold, find_fold
from hyperjax._cvxpy.squares import Rotation, find_rotation
from hyperjax._model.solution import Solution


class Restatement(NamedTuple):
    """The restated rows, and the changes that made them. A change that found no block is None."""

    cones: list[Cone]
    G: scipy.sparse.csr_array
    h: Any  # a dense column for a solve, and a sparse matrix for a layer
    fold: Fold | None
    rotation: Rotation | None

    def undo_rotation(self, solution: Solution) -> Solution:
        """Return the solution with CVXPY's second-order cones. It may be traced."""
        return self.rotation.undo(solution) if self.rotation else solution

    def undo(self, solution: Solution) -> Solution:
        """Return the solution with the s and z of CVXPY's rows. It must not be traced.

        `Fold.undo` works in NumPy and SciPy, so a layer calls only `undo_rotation`.
        """
        solution = self.undo_rotation(solution)
        return self.fold.undo(solution) if self.fold else solution


def restate(cones: list[Cone], G: scipy.sparse.csr_array, h: Any) -> Restatement:
    """Fold and rotate the blocks that allow it. G and h have a row for each row of the cones.

    For a solve, G has a column for each variable, and h is one dense column. For a layer, each of
    those columns is split into its constant part, and a part for each entry of a parameter. A shape
    that is found then holds for all values of the parameters.
    """

    def coefficients() -> scipy.sparse.csr_array:
        return scipy.sparse.hstack([G, scipy.sparse.csr_array(h)], "csr")

    fold = find_fold(cones, coefficients)
    if fold:
        cones = fold.cones
        G = (fold.forth @ G).sorted_indices()
        h = fold.forth @ h
    rotation = find_rotation(cones, G)
    if rotation:
        cones = rotation.cones
        G = (rotation.forth @ G).sorted_indices()
        h = rotation.forth @ h
    return Restatement(cones=cones, G=G, h=h, fold=fold, rotation=rotation)
