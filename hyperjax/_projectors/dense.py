"""The dense projector: factor in the unknowns. It suits few of them, as in an LMI."""

from hyperjax._backend.arrays import Array, record
from hyperjax._backend.operators import Operator
from hyperjax._blocks.stacked import StackedMetric
from hyperjax._projectors.base import Core, Projector, Saddle


@record
class DenseProjector(Projector):
    core: Core

    def factor(
        self,
        A: Operator,
        G: Operator,
        frame: StackedMetric,
        caution: Array,
        P: Operator | None = None,
    ) -> Saddle:
        return self.core.factor(G, A, frame, False, caution, P)
