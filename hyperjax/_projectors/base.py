"""What every projector does."""

from abc import ABC, abstractmethod

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._cones.interface.stacked import StackedMetric
from hyperjax._linalg.operators import Operator

# From `CAREFUL` on, a projector spares no work for accuracy. `HASTY` is for a caller that refines.
HASTY, CAREFUL = 0.5, 2.0
# What multiplies the regularisation scale once a step has failed.
AFTER_FAILURE = 100


class Saddle(ABC):
    """A factored saddle-point system [M Bᵀ; B 0]. It is a pytree."""

    # The stacks whose rows it keeps as a border. For those, `bottom` may go on with the right side
    # of G x − H⁻¹z, and y then goes on with that z.
    bordered: tuple[bool, ...] = ()

    @abstractmethod
    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        """(x, y) with M x + Bᵀy = top and B x = bottom.

        With a zero `bottom`, x is the gradient `top` projected onto B's null space in M's inner
        product. Dependent rows of B and directions that neither M nor B sees are regularised away.
        """

    def solve_with_image(self, top: Array, bottom: Array) -> tuple[Array, Array, Array | None]:
        """Also H G x, from factors that know it better than a product would give it."""
        return *self.solve(top, bottom), None

    def unrefined(self) -> "Saddle":
        """The same with no loop of refinement, for a trace that compiles one of its own."""
        return self


class Projector(ABC):
    """The part of the work that depends only on the shapes and patterns. It is a pytree."""

    @abstractmethod
    def factor(
        self,
        A: Operator,
        G: Operator,
        frame: StackedMetric,
        regularisation_scale: Array,
        P: Operator | None = None,
    ) -> Saddle:
        """The system with M = P + GᵀHG and B = A. `regularisation_scale`, 1 at first, scales regularisation."""

    def with_factor_id(self, factor_id: Array) -> "Projector":
        """For a projector that keeps factors on the host: the number that tells solves apart."""
        return self


class Core(ABC):
    """How a projector treats the system that it has reduced its own to. It is a pytree."""

    @abstractmethod
    def factor(
        self,
        V: Operator,
        B: Operator,
        frame: StackedMetric,
        inverse: bool,
        regularisation_scale: Array,
        P: Operator | None = None,
    ) -> Saddle:
        """The system with M = P + VᵀHV, or VᵀH⁻¹V."""


def balance(frame: StackedMetric) -> Array:
    """The weight w that puts the eigenvalues of w·H on either side of 1.

    Near a solution they spread from 1 to 1/μ². Pivoting on the saddle-point matrix with w·H, whose
    spread is μ to 1/μ, loses half as many digits as the normal equations do.
    """
    return xp.sqrt(frame.point @ frame.point / ((gradient := frame.gradient()) @ gradient))


def regularisation(regularisation_scale: Array) -> Array:
    """A few units of rounding, which go on the equilibrated matrix's diagonal.

    The equalities get them in the balanced matrix too. Where rows are dependent, the rounding of
    their residuals would otherwise blow the multipliers up as the matrix's scales spread.
    """
    return 4 * xp.eps(regularisation_scale) * regularisation_scale
