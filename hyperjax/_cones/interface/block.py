"""A block: one factor of the product that a cone lowers to, with the oracles that methods call."""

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

    cone: DescribedCone  # the cone that it stands for

    @functools.cached_property
    def costs(self) -> Costs:
        return self._costs()

    @abstractmethod
    def _costs(self) -> Costs:
        """Most blocks return `_usual_costs`, with some fields replaced."""

    def _usual_costs(self, hessian: float) -> Costs:
        """The costs of a block with this one for a product with its metric."""
        gradient = self.cone._gradient_cost()
        return Costs(
            hessian=hessian,
            gradient=gradient,
            scaling=3 * gradient,
            projection=500.0 * self.dim,
            floats_held=4.0 * self.approximation_rank * self.dim,
            inverse_ratio=1.0,
        )
