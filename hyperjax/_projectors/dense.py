"""The dense projector, which factors in the unknowns. It suits few of them, as in an LMI."""

from dataclasses import replace

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Scalar, record
from hyperjax._cones.interface.stacked import StackedMetric
from hyperjax._linalg.operators import Entries, Operator
from hyperjax._projectors.base import Core, Projector, Saddle


@record
class DenseProjector(Projector):
    """It hands the system to its core as it is. With an iterative core it is matrix-free."""

    core: Core

    def factor(
        self,
        A: Operator,
        G: Operator,
        frame: StackedMetric,
        regularisation_scale: Scalar,
        P: Operator | None = None,
    ) -> Saddle:
        return self.core.factor(
            V=G, B=A, frame=frame, inverse=False, regularisation_scale=regularisation_scale, P=P
        )


@record
class OnDenseData(Projector):
    """A projector that was planned for sparse patterns, on matrices that have been made dense.

    XLA multiplies by a small matrix far faster if it is dense, and compiles that sooner. So the
    method gets dense matrices, and their entries are gathered again only to be factored.
    """

    projector: Projector
    patterns: tuple[Entries | None, ...]  # of A, G and P, without values; None if it is unchanged

    def factor(
        self,
        A: Operator,
        G: Operator,
        frame: StackedMetric,
        regularisation_scale: Scalar,
        P: Operator | None = None,
    ) -> Saddle:
        def as_sparse(matrix: Operator, pattern: Entries | None) -> Operator:
            if pattern is None or matrix is None:
                return matrix
            values = xp.take(matrix.ravel(), pattern.rows * pattern.shape[1] + pattern.columns)
            return replace(pattern, values=values)

        A, G, P = map(as_sparse, (A, G, P), self.patterns)
        return self.projector.factor(A, G, frame, regularisation_scale, P)
