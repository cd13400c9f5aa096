"""log p, its gradient, and products with the Hessian H of −log p: one program for each cone.

The program takes a tile of fixed shape, some points with some rows each. Other shapes are padded
and cut into tiles.
"""

import copy
import dataclasses
import functools
import math
import operator
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, has_tracer
from hyperjax._platform.jaxprs import operations
from hyperjax._platform.kernels import SMALL, call, compiled, without_debugging
from hyperjax._platform.precision import concretely
from hyperjax._polynomials.table import Table, rounding_of
from hyperjax._polynomials.traced import TracedFunction

Derivatives = tuple[Array, Array, Array]

# In operations of log p. Points are added to a tile while they cost no more than its call does.
# Rows share the work at their point, so they may cost more.
_FOR_POINTS, _FOR_ROWS, _MOST_ROWS = 2**13, 2**18, 16

_oracles: dict[
    int, "_CompiledOracle"
] = {}  # by the cone's id, since a user's class may have no hash


def derivatives(cone: Any, points: Array, rows: Array) -> Derivatives:
    """`cone._log` at each point, its gradient, and H times each of that point's rows.

    `points` has shape (..., count, dim), and `rows` has (k, ..., count, dim). Each leaf of `cone`
    has the `count` blocks along its first axis, and must not be written to between calls.
    """
    oracle = _oracles.get(id(cone))
    if xp.traced(points, rows) or (oracle is None and has_tracer(cone)):
        return call(_traced, cone, points, rows)
    if oracle is None or oracle.device != jax.default_device.value:
        oracle = _oracles[id(cone)] = _CompiledOracle(cone)
        weakref.finalize(cone, _oracles.pop, id(cone), None)
    return oracle(points, rows)


def _at_point(cone: Any, point: Array, rows: Array) -> Derivatives:
    both = jax.value_and_grad(cone._log)
    if not len(rows):
        return *both(point), rows
    (value, gradient), (_, images) = jax.vmap(
        lambda row: jax.jvp(both, (point,), (-row,)), out_axes=(None, 0)
    )(rows)
    return value, gradient, images


def _traced(cone: Any, points: Array, rows: Array) -> Derivatives:
    function, axes = _at_point, (0, 0, 1)
    for level in range(points.ndim - 1):
        function = jax.vmap(function, (None, 0, 1) if level else axes, axes)
    dtype = jnp.result_type(points, rows)
    with jax.default_matmul_precision("highest"):
        return function(cone, points.astype(dtype), rows.astype(dtype))


def _tile(leaves: list[Array], vectors: Array, structure: Any) -> Array:
    """Each point is followed by its rows. Every array that crosses costs time, so one goes back.

    The cone comes as its leaves, which spares each call the Python that would flatten it.
    """
    cone = jax.tree.unflatten(structure, leaves)

    def packed(cone: Any, own: Array) -> Array:
        return jnp.concatenate([part.ravel() for part in _at_point(cone, own[0], own[1:])])

    if len(vectors) > 1:
        return jax.vmap(packed)(cone, vectors)
    return packed(*jax.tree.map(operator.itemgetter(0), (cone, vectors)))


@functools.lru_cache(maxsize=256)
def _tile_shape(structure: Any, kinds: tuple[jax.ShapeDtypeStruct, ...]) -> tuple[int, int]:
    """Its points, which are a power of two, and the rows of each."""
    cone = jax.tree.unflatten(structure, kinds)
    x = jax.ShapeDtypeStruct((cone.dim,), float)
    cost = operations(jax.make_jaxpr(lambda cone, x: cone._log(x))(cone, x))
    rows = max(min(_FOR_ROWS // cost, cone.dim, _MOST_ROWS), 1)
    return 2 ** int(math.log2(max(_FOR_POINTS / (cost * rows), 1))), rows


class _CompiledOracle:
    """A stack's program, and its leaves on the device, for each run of `width` blocks."""

    def __init__(self, cone: Any) -> None:
        leaves, structure = jax.tree.flatten(cone)
        leaves = [np.asarray(leaf) for leaf in leaves]
        self.device, self.count = jax.default_device.value, len(leaves[0]) if leaves else 1
        with concretely(), without_debugging():
            kinds = tuple(jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in leaves)
            size, self.rows = _tile_shape(structure, kinds)
            self.width = min(size, 1 << (self.count - 1).bit_length())
            self.height = size // self.width
            blocks = np.arange(size) % self.width
            self.cones = [
                jax.device_put([leaf.take(start + blocks, 0, mode="clip") for leaf in leaves])
                for start in range(0, self.count, self.width)
            ]
            self.shape = size, 1 + self.rows, cone.dim
            blank = jax.ShapeDtypeStruct(self.shape, float)
            self.program: Callable[..., Array] = compiled(
                _tile, self.cones[0], blank, effort=SMALL, structure=structure
            )

    def __call__(self, points: Array, rows: Array) -> Derivatives:
        """A point with more rows than a tile takes is repeated, once for each group of them."""
        count, height, width, (*_, dim) = self.count, self.height, self.width, self.shape
        k, copies = len(rows), points.size // (count * dim)
        if k <= self.rows and copies <= height and count <= width:
            return self._in_one_tile(points, rows, copies)
        groups = -(-k // self.rows) or 1
        used = groups * copies
        given = np.zeros((used + -used % height, width * len(self.cones), 1 + self.rows, dim))
        found = np.empty((*given.shape[:2], 1 + (1 + self.rows) * dim))
        vectors = given[:used, :count].reshape(groups, copies, count, 1 + self.rows, dim)
        vectors[..., 0, :] = np.asarray(points).reshape(copies, count, dim)
        slots = vectors[..., 1:, :].transpose(0, 3, 1, 2, 4)
        flat = np.asarray(rows).reshape(k, copies, count, dim)
        for group, start in enumerate(range(0, k, self.rows)):
            slots[group, : k - start] = flat[start : start + self.rows]
        pending = [
            (place, self.program(cone, given[place].reshape(self.shape)))
            for i in range(0, used, height)
            for j, cone in enumerate(self.cones)
            for place in [(slice(i, i + height), slice(j * width, (j + 1) * width))]
        ]
        for place, result in pending:
            found[place] = np.asarray(result).reshape(height, width, -1)
        first = found[:copies, :count]
        images = found[:used, :count, 1 + dim :].reshape(groups, copies, count, self.rows, dim)
        images = images.transpose(0, 3, 1, 2, 4).reshape(groups * self.rows, *points.shape)
        log_p, gradient = first[..., 0], first[..., 1 : 1 + dim]
        return log_p.reshape(points.shape[:-1]), gradient.reshape(points.shape), images[:k]

    def _in_one_tile(self, points: Array, rows: Array, copies: int) -> Derivatives:
        """Laguerre's iteration makes many such calls, so they are spared the cutting."""
        k, dim, used = len(rows), self.shape[-1], (slice(copies), slice(self.count))
        given = np.zeros((1 + self.rows, self.height, self.width, dim))
        given[0][used] = points.reshape(copies, self.count, dim)
        given[(slice(1, 1 + k), *used)] = rows.reshape(k, copies, self.count, dim)
        found = np.asarray(
            self.program(self.cones[0], given.reshape(-1, *self.shape[::2]).swapaxes(0, 1))
        )
        found = found.reshape(self.height, self.width, -1)[used]
        vectors = found[..., 1:].reshape(-1, 1 + self.rows, dim).swapaxes(0, 1)
        return (
            found[..., 0].reshape(points.shape[:-1]),
            vectors[0].reshape(points.shape),
            vectors[1 : 1 + k].reshape(rows.shape),
        )


def _values(p: Any, points: Array) -> Array:
    return jax.vmap(p)(points)


class Values:
    """A traced p at complex points, by one program. Only the checks of a new cone need it."""

    def __init__(self, p: TracedFunction, dim: int) -> None:
        p = p.only("complex128")
        self.cost = operations(p.codes[0][1].jaxpr)
        self._shape = max(_FOR_ROWS // 8 // self.cost, 1), dim
        with concretely():
            self._p: Any = jax.device_put(p)
            blank = jax.ShapeDtypeStruct(self._shape, complex)
            self._program = compiled(_values, self._p, blank, effort=SMALL)

    def rounded_otherwise(self) -> "Values":
        """With the last bit of its float32 constants changed: JAX makes those by default."""
        random, other = np.random.default_rng(0), copy.copy(self)

        def moved(leaf: Array) -> Array:
            if leaf.dtype != np.float32:
                return leaf
            return np.nextafter(
                leaf, np.asarray(leaf) * 2 * random.integers(2, size=leaf.shape, dtype=np.int8)
            )

        other._p = jax.tree.map(moved, self._p)
        return other

    def at(self, x: Array) -> Array:
        return self._at(x[None])[0]

    def on_lines(self, lines: Array, e: Array, a: Array, b: Array, which: Array) -> Array:
        """p(a·lines[which] + b·e), where a, b and `which` are broadcast together."""
        a, b, which = np.broadcast_arrays(a, b, which)
        values, size = np.empty(a.shape, complex), self._shape[0]
        for start in range(0, a.size, size):
            part = slice(start, start + size)
            points = a.flat[part][:, None] * lines[which.flat[part]] + b.flat[part][:, None] * e
            values.flat[part] = self._at(points)
        return values

    def _at(self, points: Array) -> Array:
        tile = np.zeros(self._shape, complex)
        tile[: len(points)] = points
        return np.asarray(self._program(self._p, tile))[: len(points)]


class TableValues(Values):
    """The same for a table, with nothing compiled."""

    def __init__(self, table: Table) -> None:
        self._p, self.cost = table, table.monomials.cost
        self._shape = max(_FOR_ROWS // 8 // self.cost, 1), table.monomials.dim

    def rounded_otherwise(self) -> "Values":
        parts, random = self._p.parts, np.random.default_rng(0)
        change = rounding_of(parts, self._p.single) * random.choice([-1, 1], parts.shape)
        return TableValues(dataclasses.replace(self._p, parts=parts * (1 + change)))

    def _at(self, points: Array) -> Array:
        return self._p(points.astype(complex))
