"""A block: one factor of the product that a cone lowers to, with the oracles that methods call.

To *lower* a cone is to write it as a linear map into a product of simpler cones. One `Block` object
serves a whole stack of factors of one kind and size.
"""

import functools
from abc import abstractmethod

from hyperjax._arrays.trees import record
from hyperjax._cones.interface.costs import Costs
from hyperjax._cones.interface.descriptions import DescribedCone
from hyperjax._cones.interface.oracles import (
    CertificateOracles,
    FirstOrderOracles,
    MetricStructure,
    PrimalDualOracles,
    RootOracles,
    SplittingOracles,
)


@record
class Block(
    FirstOrderOracles,
    PrimalDualOracles,
    SplittingOracles,
    RootOracles,
    CertificateOracles,
    MetricStructure,
):
    """The base of every block. `oracles.py` has its methods, grouped by who calls them."""

    cone: DescribedCone  # its arrays have the stack's blocks along their first axis

    @functools.cached_property
    def costs(self) -> Costs:
        return self._costs()

    @abstractmethod
    def _costs(self) -> Costs:
        """Estimate one block's costs. Most return `_usual_costs`, with some fields replaced."""

    def _usual_costs(self, hessian: float) -> Costs:
        """The default estimates, for a block whose `Metric.hessian` takes the time `hessian`."""
        gradient = self.cone._gradient_cost()
        return Costs(
            hessian=hessian,
            gradient=gradient,
            scaling=3 * gradient,
            projection=500.0 * self.dim,
            floats_held=4.0 * self.approximation_rank * self.dim,
            inverse_ratio=1.0,
        )
