"""The dense projector: factor in the unknowns. It suits few of them, as in an LMI."""

from hyperjax._backend.arrays import Array, record
from hyperjax._backend.operators import Operator
from hyperjax._cones.stacked import StackedFrame
from hyperjax._projectors.base import Core, Projector, Saddle


@record
class DenseProjector(Projector):
    core: Core

    def factor(
        self,
        A: Operator,
        G: Operator,
        frame: StackedFrame,
        caution: Array,
        P: Operator | None = None,
    ) -> Saddle:
        return self.core.factor(G, A, frame, False, caution, P)
