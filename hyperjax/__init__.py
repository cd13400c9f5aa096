"""Hyperbolic programming in JAX."""

from hyperjax import _pickles  # noqa: F401  (importing it lets old pickles open)
from hyperjax._cones.barriers.cone import Exponential, Power
from hyperjax._cones.base import Cone
from hyperjax._cones.derivative import Derivative
from hyperjax._cones.determinantal.cone import Determinantal
from hyperjax._cones.dual.cone import Dual
from hyperjax._cones.elementary.cone import ElementarySymmetric
from hyperjax._cones.hyperbolic.cone import Hyperbolic, check_hyperbolic
from hyperjax._cones.intersection import Intersection
from hyperjax._cones.lowest import min_eigenvalue
from hyperjax._cones.nonnegative import Nonnegative
from hyperjax._cones.product import Product
from hyperjax._cones.psd.cone import PSD, HermitianPSD
from hyperjax._cones.pullback import Pullback
from hyperjax._cones.root.cone import Root
from hyperjax._cones.second_order.cone import RotatedSecondOrder, SecondOrder
from hyperjax._cones.second_order.quadratic import Quadratic
from hyperjax._cones.smoothing import radial_projection, smooth_max, smooth_min, smooth_min_grad
from hyperjax._cones.svec import hmat, hvec, smat, svec
from hyperjax._formats.read import read
from hyperjax._model.problem import Problem
from hyperjax._model.solution import Solution, Status
from hyperjax._platform import releases as _releases
from hyperjax._polynomials.polynomial import Polynomial
from hyperjax._project import project
from hyperjax._radial import Radial
from hyperjax._solve import solve
from hyperjax._verify import verify

__version__ = "0.1.0"

_releases.warn_if_it_miscompiles()

__all__ = [
    "PSD",
    "HermitianPSD",
    "hmat",
    "hvec",
    "Cone",
    "Derivative",
    "Determinantal",
    "Dual",
    "ElementarySymmetric",
    "Exponential",
    "Hyperbolic",
    "Intersection",
    "Nonnegative",
    "Polynomial",
    "Power",
    "Problem",
    "Product",
    "Pullback",
    "Quadratic",
    "Radial",
    "Root",
    "RotatedSecondOrder",
    "SecondOrder",
    "Solution",
    "Status",
    "check_hyperbolic",
    "min_eigenvalue",
    "project",
    "radial_projection",
    "read",
    "smat",
    "smooth_max",
    "smooth_min",
    "smooth_min_grad",
    "solve",
    "svec",
    "verify",
]


def __getattr__(name: str) -> object:
    """Import `hyperjax.cvxpy` or `hyperjax.plot` on first use: each needs an optional package."""
    if name not in ("cvxpy", "plot"):
        raise AttributeError(f"module 'hyperjax' has no attribute {name!r}")
    import importlib

    return importlib.import_module(f"hyperjax.{name}")
