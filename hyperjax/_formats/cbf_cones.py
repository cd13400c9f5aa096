"""The cones of the Conic Benchmark Format, each as one of ours with reordered, rescaled entries.

F is the whole space, L+ and L- are the two orthants, and L= is the origin. Q and QR are the
second-order cone and its rotated form. EXP and POW are the exponential and power cones, and a star
marks a dual cone.
"""

import math
from typing import NamedTuple

import numpy as np

from hyperjax._arrays.trees import Indices, Vector
from hyperjax._cones.barriers.cone import Exponential, Power
from hyperjax._cones.base import Cone
from hyperjax._cones.nonnegative import Nonnegative
from hyperjax._cones.psd.cone import PSD
from hyperjax._cones.second_order.cone import RotatedSecondOrder, SecondOrder

# The cones that VAR and CON may name directly. A power cone is written @k:POW or @k:POW*.
NAMES = ("F", "L+", "L-", "L=", "Q", "QR", "EXP", "EXP*")
# The cones whose entries are in our order and scale already. QR is 2st ≥ ‖u‖², as ours is.
_PLAIN = {"L+": Nonnegative, "Q": SecondOrder, "QR": RotatedSecondOrder, "PSD": PSD}


class Domain(NamedTuple):
    """A cone as the file declares it, for a run of consecutive variables or rows."""

    name: str
    size: int  # the number of entries; for a PSD cone, its order
    weights: tuple[float, ...] = ()  # of a power cone; they need not sum to 1


class ConvertedCone(NamedTuple):
    """Our cone for a `Domain`. Its entry i is factors[i] times entry places[i] of the file's."""

    cone: Cone
    places: Indices
    factors: Vector


def convert(domain: Domain) -> ConvertedCone:
    """Return our cone for any domain but F and L=, which need none.

    Our exponential cone holds the (x, y, z) with y·exp(x/y) ≤ z. `Power(α, n)` holds the (x, z)
    with ∏ xᵢ^αᵢ ≥ ‖z‖, where z has n entries, and CBF lists those in the same order.
    """
    name, size, weights = domain
    if name == "EXP":  # CBF lists the three entries in the reverse of our order.
        return ConvertedCone(Exponential(), places=np.array([2, 1, 0]), factors=np.ones(3))
    if name == "EXP*":  # (u, v, w) is in it just when (−v, −w, e·u) is in our exponential cone.
        factors = np.array([-1, -1, math.e])
        return ConvertedCone(Exponential(), places=np.array([1, 2, 0]), factors=factors)
    if not weights:
        cone = _PLAIN.get(name, Nonnegative)(size)  # L- is an orthant with its entries negated.
        sign = -1.0 if name == "L-" else 1.0
        return ConvertedCone(cone, places=np.arange(cone.dim), factors=np.full(cone.dim, sign))

    alpha = np.array(weights) / sum(weights)
    factors = np.ones(size)
    if name == "POW*":  # The dual is the same cone, once each weighted entry is divided by its α.
        factors[: alpha.size] = 1 / alpha
    # With no entries after the weighted ones, a power cone only says that those are nonnegative.
    cone = Power(alpha, size - alpha.size) if size > alpha.size else Nonnegative(size)
    return ConvertedCone(cone, places=np.arange(size), factors=factors)
