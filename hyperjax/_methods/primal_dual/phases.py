"""What the method decides, in both drivers: the phase of each step, and how a search ends."""

import functools
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple, SupportsInt

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._methods.primal_dual.endgame import Endgame
from hyperjax._methods.primal_dual.newton import Target
from hyperjax._platform.loops import select, when


class Phase(IntEnum):
    CENTRING = 0  # remove the residuals, and settle on the central path at the gap aimed at
    RESCUING = 1  # remove the primal residuals at the present μ, for a feasible point
    RECENTRING = 2  # go back to the central path, and lower neither μ nor the residuals
    CONVERGING = 3  # Mehrotra's predictor and corrector


class Measurements(NamedTuple):
    is_near: Array  # every error is within a few times the aim
    needs_a_point: Array  # a limit is near and no point is feasible, or only an e is sought
    was_short: Array  # the last step went a very short way, on a cone that is not standard


def first_that_applies(rules: Sequence[tuple[Array, SupportsInt]], otherwise: Array) -> Array:
    """The result of the first rule whose condition holds."""

    def before(later: Array, rule: tuple[Array, SupportsInt]) -> Array:
        return select(rule[0], np.int32(rule[1]), later)

    return functools.reduce(before, reversed(rules), otherwise)


def next_phase(measured: Measurements) -> Array:
    rules = [
        (measured.is_near, Phase.CENTRING),
        (measured.needs_a_point, Phase.RESCUING),
        (measured.was_short, Phase.RECENTRING),
    ]
    return first_that_applies(rules, np.int32(Phase.CONVERGING))


def target_of(phase: Array, endgame: Endgame, is_standard: bool) -> Target:
    """What a step of this phase aims at."""
    is_centring, one = phase == int(Phase.CENTRING), endgame.remaining.dtype.type(1)
    centring = when(is_centring, endgame.factor, one * (phase == int(Phase.RESCUING)))
    dual = select(is_centring & endgame.early & endgame.with_dual, one, 1 - centring)
    if is_standard:
        return Target(centring, dual, 0.0)
    # A general block has few digits, so its steps do not lower μ far beyond the aim.
    least_sigma = xp.minimum(0.3 / endgame.remaining, 0.3)
    least_sigma = select(phase == int(Phase.RECENTRING), one, least_sigma)
    return Target(centring, dual, xp.where(centring > 0, 0, least_sigma))
