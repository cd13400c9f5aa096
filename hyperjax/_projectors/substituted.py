"""The dense projector, without the variables that one equality defines and only P sees again.

A sum of squares ‖M x − v‖² is stated with t = M x − v. Each such t leaves the system together with
its equality, and MᵀM takes their place. The program keeps them, so its checks lose no digit.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from hyperjax._backend.arrays import Array, record, static
from hyperjax._backend.operators import Entries, Operator, densify, diagonal_of, largest, submatrix
from hyperjax._backend.sparse import Pattern, take
from hyperjax._blocks.packing import cross
from hyperjax._blocks.stacked import StackedMetric
from hyperjax._projectors.base import Core, Projector, Saddle, balance


class Substitution(NamedTuple):
    """Index arrays."""

    kept: Array
    defined: Array
    other_rows: Array
    own_rows: Array  # one for each defined variable
    places: Array  # of each variable in (kept, defined)
    row_places: Array  # of each equality in (other rows, own rows)


def substitute(A: Pattern, G: Pattern, P: Pattern) -> Substitution | None:
    """None unless a quarter of the variables are so defined."""
    p, n = A.shape
    single = np.bincount(A.columns, minlength=n) == 1
    single[G.columns] = single[P.columns[P.rows != P.columns]] = False
    entries = np.flatnonzero(single[A.columns])
    own_rows, first = np.unique(A.rows[entries], return_index=True)
    if not n <= 4 * own_rows.size < 4 * n:
        return None
    defined = A.columns[entries[first]]
    kept, others = np.setdiff1d(np.arange(n), defined), np.setdiff1d(np.arange(p), own_rows)
    places = np.argsort(np.append(kept, defined)), np.argsort(np.append(others, own_rows))
    return Substitution(*(v.astype(np.int32) for v in (kept, defined, others, own_rows, *places)))


@record
class SubstitutedProjector(Projector):
    plan: Substitution
    core: Core
    wants_dense: bool = static(default=False)

    def factor(
        self,
        A: Operator,
        G: Operator,
        frame: StackedMetric,
        caution: Array,
        P: Operator | None = None,
    ) -> Saddle:
        plan, eps = self.plan, jnp.finfo(caution.dtype).eps
        M, B = (submatrix(A, rows, plan.kept) for rows in (plan.own_rows, plan.other_rows))
        is_defined = jnp.asarray(plan.places >= plan.kept.size, caution.dtype)
        pivots, diagonal = take(A @ is_defined, plan.own_rows), diagonal_of(P)
        scale = jnp.maximum(largest(diagonal), 1 / balance(frame))
        curvature = jnp.maximum(take(diagonal, plan.defined), eps * scale)
        # Where a pivot vanishes its equality becomes a penalty, which the caller refines away.
        lack = jnp.maximum(jnp.sqrt(eps) * curvature / scale - pivots**2, 0)
        inverse = 1 / (pivots**2 + lack)
        stiffness = curvature * inverse
        if isinstance(G, Entries):
            narrow = (G.shape[0], plan.kept.size)
            V = replace(G, columns=take(plan.places, G.columns), shape=narrow, layouts=None)
        else:
            V = take(densify(G).T, plan.kept).T
        whole = submatrix(P, plan.kept, plan.kept) + cross(M, stiffness[:, None] * M)
        rest = self.core.factor(V, B, frame, False, caution, whole)
        give = lack * inverse / curvature
        return _Substituted(plan, M, give, pivots * inverse, stiffness, rest)


@record
class _Substituted(Saddle):
    """The inverse of a variable's and its row's 2 × 2 block is [give, link; link, −stiffness]."""

    plan: Substitution
    M: Array
    give: Array
    link: Array
    stiffness: Array
    rest: Saddle

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        plan = self.plan
        force, side = take(top, plan.defined), take(bottom, plan.own_rows)
        pushed = (self.link * force - self.stiffness * side) @ self.M
        x, y = self.rest.solve(take(top, plan.kept) - pushed, take(bottom, plan.other_rows))
        left = side - self.M @ x
        t, own = self.give * force + self.link * left, self.link * force - self.stiffness * left
        return take(jnp.append(x, t), plan.places), take(jnp.append(y, own), plan.row_places)
