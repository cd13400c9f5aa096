"""What every projector does: factor a saddle-point system once, and solve with it often.

The program has n unknowns x, p equalities A x = b, and m rows G x + s = h with s in the cone. Its
objective may have a quadratic term P. A step of a method solves

    [ M   Aᵀ ] [ x ]   [ top    ]
    [ A   0  ] [ y ] = [ bottom ],        M = P + GᵀHG.

H is the *metric*: the barrier's Hessian or a primal–dual scaling, with one block for each block of
the cone. It comes as a `frame`, which holds one metric for each *stack* of like blocks.

The caller's `regularisation_scale` multiplies the regularisation, and is normally 1. It also tells
a projector how much work to spend on accuracy, by the constants below. The splitting is *hasty*.
So is the primal–dual method, until a direction is inaccurate or a step fails. The recentered
method starts at 1. Both then turn *careful*, and a derivative is careful from the start.
"""

from abc import ABC, abstractmethod

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Scalar, Vector
from hyperjax._cones.interface.stacked import StackedMetric
from hyperjax._linalg.operators import Operator

# At this regularisation scale or below, the caller refines each solution, so a projector need not.
HASTY = 0.5
# At this regularisation scale or above, a projector spares no work for accuracy.
CAREFUL = 2.0
# What multiplies the regularisation scale once a step has failed.
AFTER_FAILURE = 100


class Saddle(ABC):
    """A factored saddle-point system [M Bᵀ; B 0], where B is usually A. It is a pytree."""

    # For each stack, whether its rows of G are kept as a *border*: their z = H (G x − r) is then an
    # unknown of the system. An empty tuple means that no stack is. `bottom` may go on with r, the
    # right side of G x − H⁻¹z = r, for all those rows in their order. The y that is returned then
    # goes on with that z. The first equation has Gᵀz for those rows, in place of their GᵀHG x, so
    # the caller does not add GᵀH r to `top`. Without an r, this is the system in M and B.
    bordered: tuple[bool, ...] = ()

    @abstractmethod
    def solve(self, top: Vector, bottom: Vector) -> tuple[Vector, Vector]:
        """Return (x, y) with M x + Bᵀy = top and B x = bottom.

        With a zero `bottom`, x is the gradient `top` projected onto B's null space in M's inner
        product. Dependent rows of B and directions that neither M nor B sees are regularised away.
        """

    def solve_with_image(self, top: Vector, bottom: Vector) -> tuple[Vector, Vector, Vector | None]:
        """Return x, y and H G x. The last is None unless the factors beat a product's accuracy."""
        return *self.solve(top, bottom), None

    def unrefined(self) -> "Saddle":
        """Return these factors with no loop of refinement, for a trace that compiles its own."""
        return self


class Projector(ABC):
    """The part of the work that depends only on the shapes and patterns. It is a pytree."""

    @abstractmethod
    def factor(
        self,
        A: Operator,
        G: Operator,
        frame: StackedMetric,
        regularisation_scale: Scalar,
        P: Operator | None = None,
    ) -> Saddle:
        """Factor the system with M = P + GᵀHG and B = A."""

    def with_factor_id(self, factor_id: Scalar) -> "Projector":
        """Return this projector with the number that tells one solve's factors from another's.

        Only a projector that keeps its factors on the host, outside JAX's arrays, needs one.
        """
        return self


class Core(ABC):
    """The inner solver of a projector, for the system that it reduces to. It is a pytree.

    The dense projector passes V = G and B = A on as they are. The low-rank projector passes a
    system in the multipliers, which has H⁻¹ for H. Either can have a direct or an iterative core.
    """

    @abstractmethod
    def factor(
        self,
        V: Operator,
        B: Operator,
        frame: StackedMetric,
        inverse: bool,
        regularisation_scale: Scalar,
        P: Operator | None = None,
    ) -> Saddle:
        """Factor [M Bᵀ; B 0] with M = P + VᵀHV, or with M = VᵀH⁻¹V if `inverse`."""


def balance(frame: StackedMetric) -> Scalar:
    """Return the weight w = ‖e‖ / ‖H e‖, which puts the eigenvalues of w·H on either side of 1.

    Here e is the frame's point, and `frame.gradient()` is H e.
    Near a solution the eigenvalues of H spread from 1 to 1/μ².
    Pivoting on the *balanced* saddle-point matrix, which has w·H and so a spread from μ to 1/μ,
    loses half as many digits as the normal equations do.
    """
    gradient = frame.gradient()
    return xp.sqrt(frame.point @ frame.point / (gradient @ gradient))


def regularisation(regularisation_scale: Scalar) -> Scalar:
    """Return the shift for the equilibrated matrix's diagonal, which is a few units of rounding.

    The equalities get that shift in the balanced matrix too. Where rows are dependent, the rounding
    of their residuals would otherwise blow the multipliers up as the matrix's scales spread.
    """
    return 4 * xp.eps(regularisation_scale) * regularisation_scale
