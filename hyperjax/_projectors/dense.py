"""The dense projector: factor in the unknowns. It suits few of them, as in an LMI."""

from dataclasses import replace

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record
from hyperjax._cones.interface.stacked import StackedMetric
from hyperjax._linalg.operators import Entries, Operator
from hyperjax._projectors.base import Core, Projector, Saddle


@record
class DenseProjector(Projector):
    core: Core

    def factor(
        self,
        A: Operator,
        G: Operator,
        frame: StackedMetric,
        regularisation_scale: Array,
        P: Operator | None = None,
    ) -> Saddle:
        return self.core.factor(G, A, frame, False, regularisation_scale, P)


@record
class OnDenseData(Projector):
    """A projector that was planned for patterns, on matrices that have been made dense.

    XLA multiplies by a small matrix far faster so, and compiles it sooner.
    """

    projector: Projector
    patterns: tuple[Entries | None, ...]  # of A, G and P, without values

    def factor(
        self,
        A: Operator,
        G: Operator,
        frame: StackedMetric,
        regularisation_scale: Array,
        P: Operator | None = None,
    ) -> Saddle:
        A, G, P = (
            replace(own, values=xp.take(M.ravel(), own.rows * own.shape[1] + own.columns))
            if own and M is not None
            else M
            for M, own in zip((A, G, P), self.patterns, strict=True)
        )
        return self.projector.factor(A, G, frame, regularisation_scale, P)
