"""The phase of each step, and the `Target` that a step of that phase aims at.

The rules are tables of flags and not `if` statements, so that the same code serves a plain call and
a trace. The *aim* is the accuracy to stop at, which is at most `tol`.
"""

import functools
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple, SupportsInt

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Scalar
from hyperjax._methods.primal_dual.endgame import Endgame
from hyperjax._methods.primal_dual.newton import Target
from hyperjax._platform.loops import select, when

# A general block has few digits, so its steps must not lower μ far beyond the aim. They stop where
# the error would be this share of the aim. Within the aim, this is the floor on σ itself.
_LEAST_SHARE_OF_AIM = 0.3


class Phase(IntEnum):
    CENTRING = 0  # remove the residuals, and settle on the central path at the gap aimed at
    RESCUING = 1  # remove the primal residuals at the present μ, for a feasible point
    RECENTRING = 2  # go back to the central path, and lower neither μ nor the residuals
    CONVERGING = 3  # Mehrotra's predictor and corrector


class Measurements(NamedTuple):
    """All that the choice of a phase depends on."""

    is_near: Flag  # every error is within a few times the aim
    needs_a_point: Flag  # a limit is near and no point is feasible, or only an e is sought
    was_short: Flag  # the last step went a very short way, on a cone that is not standard


def first_that_applies(rules: Sequence[tuple[Flag, SupportsInt]], otherwise: Scalar) -> Scalar:
    """Return the result of the first (condition, result) rule whose condition holds."""

    def override(later_result: Scalar, rule: tuple[Flag, SupportsInt]) -> Scalar:
        condition, result = rule
        return select(condition, np.int32(result), later_result)

    return functools.reduce(override, reversed(rules), otherwise)


def next_phase(measured: Measurements) -> Scalar:
    """Return a `Phase`, as an integer that may be traced."""
    rules = [
        (measured.is_near, Phase.CENTRING),
        (measured.needs_a_point, Phase.RESCUING),
        (measured.was_short, Phase.RECENTRING),
    ]
    return first_that_applies(rules, np.int32(Phase.CONVERGING))


def target_of(phase: Scalar, endgame: Endgame, is_standard: bool) -> Target:
    """Return what a step of this phase aims at.

    phase         mu_factor        dual_share             least_sigma
    CENTRING      the endgame's    1, or 1 − mu_factor    0
    RESCUING      1                0                      0
    RECENTRING    0                1                      1
    CONVERGING    0                1                      0 if every cone `is_standard`
    """
    one = endgame.remaining.dtype.type(1)
    is_centring = phase == int(Phase.CENTRING)
    mu_factor = when(is_centring, endgame.mu_factor, one * (phase == int(Phase.RESCUING)))
    # Unless it is removed whole, the dual residual falls in proportion to μ.
    removes_dual = is_centring & endgame.may_centre_early & endgame.removes_dual_residual
    dual_share = select(removes_dual, one, 1 - mu_factor)
    if is_standard:
        return Target(mu_factor, dual_share, least_sigma=0.0)
    least_sigma = xp.minimum(_LEAST_SHARE_OF_AIM / endgame.remaining, _LEAST_SHARE_OF_AIM)
    least_sigma = select(phase == int(Phase.RECENTRING), one, least_sigma)
    return Target(mu_factor, dual_share, least_sigma=xp.where(mu_factor > 0, 0, least_sigma))
