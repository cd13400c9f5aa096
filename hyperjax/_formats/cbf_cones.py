"""The cones of CBF, each as one of ours and a matrix that takes its entries there."""

import math
from typing import NamedTuple

import numpy as np

from hyperjax._arrays.trees import Array
from hyperjax._cones.barriers.cone import Exponential, Power
from hyperjax._cones.base import Cone
from hyperjax._cones.nonnegative import Nonnegative
from hyperjax._cones.psd.cone import PSD
from hyperjax._cones.second_order.cone import RotatedSecondOrder, SecondOrder

NAMES = ("F", "L+", "L-", "L=", "Q", "QR", "EXP", "EXP*")
_PLAIN = {"L+": Nonnegative, "Q": SecondOrder, "QR": RotatedSecondOrder, "PSD": PSD}


class Domain(NamedTuple):
    name: str
    size: int  # of a PSD cone, its order
    weights: tuple[float, ...] = ()


class Image(NamedTuple):
    """Entry i of the cone's vector is factors[i] times entry places[i] of the file's."""

    cone: Cone
    places: Array
    factors: Array


def image_of(domain: Domain) -> Image:
    """Not for F and L=. EXP is our order reversed, and a dual cone is its primal rescaled."""
    name, size, weights = domain
    if name == "EXP":
        return Image(Exponential(), np.array([2, 1, 0]), np.ones(3))
    if name == "EXP*":
        return Image(Exponential(), np.array([1, 2, 0]), np.array([-1, -1, math.e]))
    if not weights:
        cone = _PLAIN.get(name, Nonnegative)(size)
        return Image(cone, np.arange(cone.dim), np.full(cone.dim, -1.0 if name == "L-" else 1.0))
    alpha, factors = np.array(weights) / sum(weights), np.ones(size)
    if name == "POW*":
        factors[: alpha.size] = 1 / alpha
    cone = Power(alpha, size - alpha.size) if size > alpha.size else Nonnegative(size)
    return Image(cone, np.arange(size), factors)
