"""The dense projector, without the variables that only a few inequalities of their own see.

An l1 term brings one such variable for each entry. Their part of GᵀHG is a diagonal D, with a
sparse B beside it, so they leave only −BᵀD⁻¹B behind.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from hyperjax._backend.arrays import Array, record, static
from hyperjax._backend.operators import Entries, Operator, values_of
from hyperjax._backend.sparse import Pattern, ranges, sum_by, take
from hyperjax._blocks.stacked import StackedCone, StackedMetric, over_blocks
from hyperjax._projectors.base import Core, Projector, Saddle

_MOST_NEIGHBOURS = 8


class Condensation(NamedTuple):
    """Index arrays. A *link* is an entry of G in a spare variable's row, but another column."""

    kept: Array
    spare: Array
    own: Array  # the spare variables' entries of G
    rows: Array  # their rows within the orthant
    owners: Array  # their places among the spare variables
    links: Array
    beside: Array  # for each link, the place in `own` of its row's entry
    left: Array  # the pairs of links that have one spare variable
    right: Array
    staying: Array  # the entries of G in kept columns, but for short inequalities
    first: Array  # those are multiplied out: the pairs of their entries, and their rows
    second: Array
    short_rows: Array
    places: Array  # of each variable among the kept ones


def _pairs(groups: Array) -> tuple[Array, Array]:
    """All pairs of places that are in one run of the sorted `groups`."""
    counts = np.bincount(groups)[groups]
    return np.repeat(np.arange(groups.size), counts), ranges(
        np.searchsorted(groups, groups), counts
    )


def condense(
    A: Pattern, G: Pattern, P: Pattern, cone: StackedCone
) -> tuple[Condensation, Pattern] | None:
    """Also the pattern of G's kept columns. None unless a quarter of the variables are spare."""
    (m, n), flat = G.shape, [stack.block.separable for stack in cone.stacks]
    plain = np.repeat(flat, [stack.size for stack in cone.stacks])
    reach = np.bincount(G.columns, np.bincount(G.rows, minlength=m)[G.rows] - 1, n)
    spare = (reach <= _MOST_NEIGHBOURS) & (np.bincount(G.columns, minlength=n) > 0)
    for columns in (A.columns, P.columns, G.columns[~plain[G.rows]]):
        spare[columns] = False
    spare[G.columns[np.bincount(G.rows, spare[G.columns], m)[G.rows] > 1]] = False
    if 4 * spare.sum() < n:
        return None
    own, staying = np.flatnonzero(spare[G.columns]), np.flatnonzero(~spare[G.columns])
    owners, places, of_row = (
        np.cumsum(spare)[G.columns[own]] - 1,
        np.cumsum(~spare) - 1,
        np.full(m, -1),
    )
    of_row[G.rows[own]] = np.arange(own.size)
    links = staying[of_row[G.rows[staying]] >= 0]
    links = links[np.argsort(owners[of_row[G.rows[links]]], kind="stable")]
    groups = owners[beside := of_row[G.rows[links]]]
    start, is_short = (
        cone.starts[flat.index(True)],
        np.bincount(G.rows, minlength=m) <= _MOST_NEIGHBOURS,
    )
    is_short = (is_short & plain)[G.rows[staying]]
    short, staying = staying[is_short], staying[~is_short]
    short = short[np.argsort(G.rows[short], kind="stable")]
    first, second = (short[places] for places in _pairs(G.rows[short]))
    indices: tuple[Array, ...] = (
        *map(np.flatnonzero, (~spare, spare)), own, G.rows[own] - start, owners, links, beside,
        *_pairs(groups), staying, first, second, G.rows[first] - start, places,
    )  # fmt: skip
    narrow = Pattern(G.rows[staying], places[G.columns[staying]], (m, n - spare.sum()))
    return Condensation(*(v.astype(np.int32) for v in indices)), narrow


@record
class CondensedProjector(Projector):
    plan: Condensation
    core: Core
    orthant: int = static()  # its place among the stacks

    def factor(
        self,
        A: Operator,
        G: Operator,
        frame: StackedMetric,
        caution: Array,
        P: Operator | None = None,
    ) -> Saddle:
        plan, size, values = self.plan, self.plan.kept.size, values_of(G)
        H = over_blocks(lambda own: own.diagonal(False), 1, frame.frames[self.orthant])[0]
        weighted = take(H, plan.rows) * (own := take(values, plan.own))
        diagonal = sum_by(weighted * own, plan.owners, plan.spare.size)
        inverse = 1 / jnp.where(diagonal > 0, diagonal, jnp.finfo(H.dtype).eps)
        columns, owners = take(plan.places, G.columns), take(plan.owners, plan.beside)
        links, at = (
            take(weighted, plan.beside) * take(values, plan.links),
            take(columns, plan.links),
        )
        update = -take(links * take(inverse, owners), plan.left) * take(links, plan.right)
        products = take(values, plan.first) * take(values, plan.second) * take(H, plan.short_rows)
        parts = [
            (update, take(at, plan.left), take(at, plan.right)),
            (products, take(columns, plan.first), take(columns, plan.second)),
        ]
        if P is not None:
            parts.append((P.values, take(plan.places, P.rows), take(plan.places, P.columns)))
        terms, rows, across = map(jnp.concatenate, zip(*parts, strict=True))
        entries, down, along = (take(v, plan.staying) for v in (values, G.rows, columns))
        V = Entries(entries, down, along, (G.shape[0], size))
        B = replace(A, columns=take(plan.places, A.columns), shape=(A.shape[0], size))
        rest = self.core.factor(
            V, B, frame, False, caution, Entries(terms, rows, across, (size, size))
        )
        return _Condensed(plan, inverse, Entries(links, owners, at, (inverse.size, size)), rest)


@record
class _Condensed(Saddle):
    plan: Condensation
    inverse: Array
    B: Entries
    rest: Saddle

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        first = self.inverse * take(top, self.plan.spare)
        x, y = self.rest.solve(take(top, self.plan.kept) - self.B.T @ first, bottom)
        spare = first - self.inverse * (self.B @ x)
        return jnp.zeros_like(top).at[self.plan.kept].set(x).at[self.plan.spare].set(spare), y
