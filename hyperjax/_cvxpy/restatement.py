"""What the solver and `Layer` both do to the rows that CVXPY compiles: undo its worst forms."""

from typing import Any, NamedTuple

import scipy.sparse

from hyperjax._cones.base import Cone
from hyperjax._cvxpy.embedding import Fold, fold_of
from hyperjax._cvxpy.squares import Rotation, rotation_of
from hyperjax._model.solution import Solution


class Restatement(NamedTuple):
    cones: list[Cone]
    G: scipy.sparse.csr_array
    h: Any
    fold: Fold | None  # of Hermitian matrices, from their real embeddings
    rotation: Rotation | None  # of the second-order cones that stand for squares

    def unrotated(self, solution: Solution) -> Solution:
        return self.rotation.back(solution) if self.rotation else solution

    def back(self, solution: Solution) -> Solution:
        """With the s and z of CVXPY's own rows."""
        solution = self.unrotated(solution)
        return self.fold.back(solution) if self.fold else solution


def restate(cones: list[Cone], G: scipy.sparse.csr_array, h: Any) -> Restatement:
    """G and h have a row for each row of the cones.

    For a solve, they have a column for each variable, and one dense column. For a layer, each of
    those columns is split into its constant part, and a part for each entry of a parameter.
    """
    if fold := fold_of(cones, lambda: scipy.sparse.hstack([G, scipy.sparse.csr_array(h)], "csr")):
        cones, G, h = fold.cones, (fold.forth @ G).sorted_indices(), fold.forth @ h
    if rotation := rotation_of(cones, G):
        cones, G, h = rotation.cones, (rotation.forth @ G).sorted_indices(), rotation.forth @ h
    return Restatement(cones, G, h, fold, rotation)
