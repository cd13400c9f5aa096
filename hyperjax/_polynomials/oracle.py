"""Evaluates a user's polynomial p from NumPy code, by one compiled program for each cone.

`derivatives` gives log p, its gradient, and products with the Hessian H of −log p. The vectors that
H multiplies are called *rows*, and the products their *images*. A *stack* of cones is one cone
whose arrays have a first axis, along which lie `count` *blocks* with numbers of their own.

JAX would compile anew for each shape of argument. So the program takes a *tile* of one fixed shape:
some points with some rows each. Any other shape is padded with zeros, and cut into tiles.

`Values` gives p itself at complex points, for the checks of a new cone.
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
from hyperjax._arrays.trees import Array, Indices, Matrix, Scalar, Vector, has_tracer
from hyperjax._platform.jaxprs import operations
from hyperjax._platform.kernels import SMALL, call, compiled, without_debugging
from hyperjax._platform.precision import concretely
from hyperjax._polynomials.table import Table, rounding_of
from hyperjax._polynomials.traced import TracedFunction

# log p, its gradient, and the images of the rows.
Derivatives = tuple[Array, Vector, Array]

# The budgets count operations of log p. Points are added to a tile while together they cost no more
# than calling the program does, so that padding wastes little.
_BUDGET_FOR_POINTS = 2**13
# Rows share the work at their point, so they may cost more.
_BUDGET_FOR_ROWS = 2**18
# A call that has fewer rows than a tile still computes them all, which this limits.
_MOST_ROWS = 16
# The operations in a tile of `Values`.
_BUDGET_FOR_VALUES = _BUDGET_FOR_ROWS // 8

# The key is the cone's id, since a user's class may have no hash. An entry dies with its cone.
_oracles: dict[int, "_CompiledOracle"] = {}


def derivatives(cone: Any, points: Array, rows: Array) -> Derivatives:
    """Return `cone._log` at each point, its gradient, and H times each of that point's rows.

    `_log` is `log_polynomial` in the dtype of x, and is NaN at a real x where p has the wrong sign.

    `points` has shape (..., count, dim), and `rows` has (k, ..., count, dim). `cone` is a stack.
    Its arrays are copied to the device once, so they must not be written to between calls.
    """
    oracle = _oracles.get(id(cone))
    if xp.traced(points, rows) or (oracle is None and has_tracer(cone)):
        return call(_traced, cone, points, rows)
    if oracle is None or oracle.device != jax.default_device.value:
        oracle = _oracles[id(cone)] = _CompiledOracle(cone)
        weakref.finalize(cone, _oracles.pop, id(cone), None)
    return oracle(points, rows)


def _at_point(cone: Any, point: Vector, rows: Matrix) -> Derivatives:
    """Return the derivatives of one block at one point."""
    value_and_gradient = jax.value_and_grad(cone._log)
    if not len(rows):
        return *value_and_gradient(point), rows

    def along(row: Vector) -> tuple[tuple[Scalar, Vector], tuple[Scalar, Vector]]:
        return jax.jvp(value_and_gradient, (point,), (-row,))  # H belongs to minus log p

    (value, gradient), (_, images) = jax.vmap(along, out_axes=(None, 0))(rows)
    return value, gradient, images


def _traced(cone: Any, points: Array, rows: Array) -> Derivatives:
    """Return `derivatives` inside a trace, where any shape will do and no tile is needed."""
    function = _at_point
    for level in range(points.ndim - 1):
        # The innermost map is over the blocks. The others share the cone. Rows keep their axis 0.
        cone_axis = None if level else 0
        function = jax.vmap(function, in_axes=(cone_axis, 0, 1), out_axes=(0, 0, 1))
    dtype = jnp.result_type(points, rows)
    with jax.default_matmul_precision("highest"):
        return function(cone, points.astype(dtype), rows.astype(dtype))


def _tile(leaves: list[Array], vectors: Array, structure: Any) -> Array:
    """Evaluate one tile. This is the function that is compiled.

    `vectors` has shape (points, 1 + rows, dim): each point is followed by its rows. The cone has a
    block for each point. It comes as its leaves, which spares each call the Python that would
    flatten it. Every array that comes back costs time, so each point's log p, gradient and images
    are joined in one vector.
    """
    cone = jax.tree.unflatten(structure, leaves)

    def packed(block: Any, point_and_rows: Matrix) -> Vector:
        results = _at_point(block, point_and_rows[0], point_and_rows[1:])
        return jnp.concatenate([result.ravel() for result in results])

    if len(vectors) > 1:
        return jax.vmap(packed)(cone, vectors)
    block, point_and_rows = jax.tree.map(operator.itemgetter(0), (cone, vectors))
    return packed(block, point_and_rows)


@functools.lru_cache(maxsize=256)
def _tile_shape(structure: Any, leaf_types: tuple[jax.ShapeDtypeStruct, ...]) -> tuple[int, int]:
    """Return the number of a tile's points, which is a power of two, and of the rows of each."""
    cone = jax.tree.unflatten(structure, leaf_types)
    x = jax.ShapeDtypeStruct((cone.dim,), float)
    cost = operations(jax.make_jaxpr(lambda cone, x: cone._log(x))(cone, x))
    rows = max(min(_BUDGET_FOR_ROWS // cost, cone.dim, _MOST_ROWS), 1)
    affordable_points = max(_BUDGET_FOR_POINTS / (cost * rows), 1)
    return 2 ** int(math.log2(affordable_points)), rows


class _CompiledOracle:
    """The compiled `_tile` of one stack, with the stack's arrays on the device.

    The points of a call form a grid. It has a column for each block, and a line for each *copy*,
    which is one index into the axes of `points` before the blocks. A tile covers `height` lines and
    `width` columns of that grid, with `tile_rows` rows at each point.
    """

    def __init__(self, cone: Any) -> None:
        leaves, structure = jax.tree.flatten(cone)
        leaves = [np.asarray(leaf) for leaf in leaves]
        self.device = jax.default_device.value
        self.count = len(leaves[0]) if leaves else 1
        with concretely(), without_debugging():
            leaf_types = tuple(jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in leaves)
            tile_points, self.tile_rows = _tile_shape(structure, leaf_types)
            count_as_power_of_two = 1 << (self.count - 1).bit_length()
            self.width = min(tile_points, count_as_power_of_two)
            self.height = tile_points // self.width
            # Each run of `width` blocks gets its leaves, with an entry for each point of a tile.
            # The last block is repeated to fill up the last run.
            columns = np.arange(tile_points) % self.width
            self.leaves_by_run = [
                jax.device_put([leaf.take(start + columns, 0, mode="clip") for leaf in leaves])
                for start in range(0, self.count, self.width)
            ]
            self.shape = tile_points, 1 + self.tile_rows, cone.dim
            tile_type = jax.ShapeDtypeStruct(self.shape, float)
            self.program: Callable[..., Array] = compiled(
                _tile, self.leaves_by_run[0], tile_type, effort=SMALL, structure=structure
            )

    def __call__(self, points: Array, rows: Array) -> Derivatives:
        """Return `derivatives`, by cutting the grid of points into tiles.

        If there are more rows than a tile takes, they are divided into *groups*, and the grid's
        lines are repeated once for each group.
        """
        count, height, width, tile_rows = self.count, self.height, self.width, self.tile_rows
        dim = self.shape[-1]
        k = len(rows)
        copies = points.size // (count * dim)
        if k <= tile_rows and copies <= height and count <= width:
            return self._in_one_tile(points, rows, copies)

        # Pad the grid to whole tiles, and fill it through views of the part that is used.
        groups = -(-k // tile_rows) or 1
        lines = groups * copies
        padded_grid = (lines + -lines % height, width * len(self.leaves_by_run))
        inputs = np.zeros((*padded_grid, 1 + tile_rows, dim))
        outputs = np.empty((*padded_grid, 1 + (1 + tile_rows) * dim))
        used_inputs = inputs[:lines, :count].reshape(groups, copies, count, 1 + tile_rows, dim)
        used_inputs[..., 0, :] = np.asarray(points).reshape(copies, count, dim)
        row_slots = used_inputs[..., 1:, :].transpose(0, 3, 1, 2, 4)  # (group, row, copy, block, :)
        flat_rows = np.asarray(rows).reshape(k, copies, count, dim)
        for group, start in enumerate(range(0, k, tile_rows)):
            row_slots[group, : k - start] = flat_rows[start : start + tile_rows]

        # JAX runs a program in the background, so all tiles are started before any is read.
        pending = []
        for line in range(0, lines, height):
            for run, leaves in enumerate(self.leaves_by_run):
                tile = slice(line, line + height), slice(run * width, (run + 1) * width)
                pending.append((tile, self.program(leaves, inputs[tile].reshape(self.shape))))
        for tile, result in pending:
            outputs[tile] = np.asarray(result).reshape(height, width, -1)

        # Every group has the same log p and gradient, so those of the first are taken.
        first_group = outputs[:copies, :count]
        log_p = first_group[..., 0].reshape(points.shape[:-1])
        gradient = first_group[..., 1 : 1 + dim].reshape(points.shape)
        images = outputs[:lines, :count, 1 + dim :].reshape(groups, copies, count, tile_rows, dim)
        images = images.transpose(0, 3, 1, 2, 4).reshape(groups * tile_rows, *points.shape)
        return log_p, gradient, images[:k]

    def _in_one_tile(self, points: Array, rows: Array, copies: int) -> Derivatives:
        """Return `derivatives` with no cutting. Laguerre's iteration makes many such calls."""
        count, tile_rows = self.count, self.tile_rows
        tile_points, _, dim = self.shape
        k = len(rows)
        inputs = np.zeros((1 + tile_rows, self.height, self.width, dim))
        inputs[0, :copies, :count] = points.reshape(copies, count, dim)
        inputs[1 : 1 + k, :copies, :count] = rows.reshape(k, copies, count, dim)
        tile = inputs.reshape(-1, tile_points, dim).swapaxes(0, 1)
        outputs = np.asarray(self.program(self.leaves_by_run[0], tile))
        outputs = outputs.reshape(self.height, self.width, -1)[:copies, :count]
        gradient_and_images = outputs[..., 1:].reshape(-1, 1 + tile_rows, dim).swapaxes(0, 1)
        return (
            outputs[..., 0].reshape(points.shape[:-1]),
            gradient_and_images[0].reshape(points.shape),
            gradient_and_images[1 : 1 + k].reshape(rows.shape),
        )


def _values(p: TracedFunction, points: Matrix) -> Vector:
    return jax.vmap(p)(points)


class Values:
    """Evaluate a user's function p at complex points, by one program that takes a tile of them.

    Only the checks of a new cone need it. `cost` is the number of operations in one value.
    """

    def __init__(self, p: TracedFunction, dim: int) -> None:
        p = p.only("complex128")
        ((_, code),) = p.codes
        self.cost = operations(code.jaxpr)
        self._tile_shape = max(_BUDGET_FOR_VALUES // self.cost, 1), dim
        with concretely():
            self._p: Any = jax.device_put(p)
            tile_type = jax.ShapeDtypeStruct(self._tile_shape, complex)
            self._program = compiled(_values, self._p, tile_type, effort=SMALL)

    def rounded_otherwise(self) -> "Values":
        """Return p with other roundings of its constants, to show how much those matter.

        Each float32 constant moves up or down by its last bit. JAX makes float32 by default.
        """
        random = np.random.default_rng(0)

        def perturbed(leaf: Array) -> Array:
            if leaf.dtype != np.float32:
                return leaf
            zero_or_double = (
                np.asarray(leaf) * 2 * random.integers(2, size=leaf.shape, dtype=np.int8)
            )
            return np.nextafter(leaf, zero_or_double)

        other = copy.copy(self)
        other._p = jax.tree.map(perturbed, self._p)
        return other

    def at(self, x: Vector) -> Scalar:
        """Return p(x), as a complex number."""
        return self._on_tile(x[None])[0]

    def on_lines(self, lines: Matrix, e: Vector, a: Array, b: Array, which: Indices) -> Array:
        """Return p(a·lines[which] + b·e), where a, b and `which` are broadcast together."""
        a, b, which = np.broadcast_arrays(a, b, which)
        values = np.empty(a.shape, complex)
        tile_points, _ = self._tile_shape
        for start in range(0, a.size, tile_points):
            tile = slice(start, start + tile_points)
            points = a.flat[tile][:, None] * lines[which.flat[tile]] + b.flat[tile][:, None] * e
            values.flat[tile] = self._on_tile(points)
        return values

    def _on_tile(self, points: Matrix) -> Vector:
        """Return p at each of these points, which must be few enough for one tile."""
        tile = np.zeros(self._tile_shape, complex)
        tile[: len(points)] = points
        return np.asarray(self._program(self._p, tile))[: len(points)]


class TableValues(Values):
    """`Values` for a table of monomials. NumPy evaluates it, so nothing is compiled."""

    def __init__(self, table: Table) -> None:
        self._p = table
        self.cost = table.monomials.cost
        self._tile_shape = max(_BUDGET_FOR_VALUES // self.cost, 1), table.monomials.dim

    def rounded_otherwise(self) -> "Values":
        """Return the table with each coefficient moved up or down by the error that it may have."""
        parts = self._p.parts
        signs = np.random.default_rng(0).choice([-1, 1], parts.shape)
        change = rounding_of(parts, self._p.single) * signs
        return TableValues(dataclasses.replace(self._p, parts=parts * (1 + change)))

    def _on_tile(self, points: Matrix) -> Vector:
        return self._p(points.astype(complex))
