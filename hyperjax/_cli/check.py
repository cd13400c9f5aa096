"""Solve a batch on each kind of cone, on a device and on the CPU, and compare the answers."""

import argparse
from time import perf_counter
from typing import Any, NamedTuple

import jax
import numpy as np

from hyperjax._arrays.trees import Array
from hyperjax._cli.output import show
from hyperjax._cones.barriers.cone import Exponential, Power
from hyperjax._cones.base import Cone
from hyperjax._cones.elementary.cone import ElementarySymmetric
from hyperjax._cones.hyperbolic.cone import Hyperbolic
from hyperjax._cones.nonnegative import Nonnegative
from hyperjax._cones.product import Product
from hyperjax._cones.psd.cone import PSD, HermitianPSD
from hyperjax._cones.root.cone import Root
from hyperjax._cones.second_order.cone import SecondOrder
from hyperjax._model.problem import Problem
from hyperjax._model.solution import Status
from hyperjax._platform.devices import find_device
from hyperjax._solve import solve

# Two solves within the default tol differ by less than this, and so do their derivatives, roughly.
_VALUES, _GRADIENTS = 1e-5, 1e-2


def _cubic(x: Array) -> Array:
    return x.sum() ** 3 - 3 * x.sum() * (x**2).sum() + 2 * (x**3).sum()


CONES = {
    "orthant": lambda: Nonnegative(20),
    "second-order": lambda: Product(*[SecondOrder(4)] * 5),
    "psd": lambda: PSD(6),
    "hermitian": lambda: HermitianPSD(4),
    "exponential": lambda: Product(*[Exponential()] * 5),
    "power": lambda: Product(*[Power(0.3)] * 5),
    "root": lambda: Root(PSD(4)),
    "symmetric": lambda: ElementarySymmetric(16, 4),
    "polynomial": lambda: Hyperbolic(_cubic, np.ones(8)),
}


class _BatchResult(NamedTuple):
    values: Array
    statuses: Array
    gradients: Array
    first: float  # seconds, with compilation
    later: float


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--device", metavar="D", help="cpu, gpu, or one of several, such as gpu:1")
    add("--batch", type=int, default=256, metavar="N", help="problems in each batch (256)")
    add("--cone", choices=CONES, action="append", help="only this kind; it may be repeated")


def batch_of(cone: Cone) -> Any:
    """The map from points to their least ½‖x‖² − point·x over a slice of the cone.

    It gives the gradients of Σx², the values and the statuses.
    """
    direction = np.asarray(cone.direction)

    def one(point: Array) -> tuple[Array, tuple[Array, Array]]:
        problem = Problem(-point, cone, [direction], [direction @ direction], P=np.eye(cone.dim))
        solution = solve(problem)
        return solution.x @ solution.x, (solution.objective, solution.status)

    return jax.jit(jax.vmap(jax.grad(one, has_aux=True)))


def _outcome(cone: Cone, points: Array, device: Any) -> _BatchResult:
    seconds = []
    with jax.default_device(device), jax.enable_x64(True):
        function, placed = batch_of(cone), jax.device_put(points, device)
        for _ in range(3):
            began = perf_counter()
            gradients, (values, statuses) = jax.device_get(function(placed))
            seconds.append(perf_counter() - began)
    return _BatchResult(values, statuses, gradients, seconds[0], min(seconds[1:]))


def _compared(own: _BatchResult, on_the_cpu: _BatchResult) -> dict[str, Any]:
    """Near a kink a gradient depends on the last digits, so the median difference is judged."""
    values = abs(own.values - on_the_cpu.values) / (1 + abs(on_the_cpu.values))
    gradients = abs(own.gradients - on_the_cpu.gradients).max(axis=1)
    optimal = [int(np.sum(each.statuses == Status.OPTIMAL)) for each in (own, on_the_cpu)]
    agrees = values.max() <= _VALUES and np.median(gradients) <= _GRADIENTS
    return {
        "agrees": bool(agrees and np.isfinite(gradients).all() and optimal[0] >= optimal[1]),
        "optimal": optimal,
        "largest_difference": float(values.max()),
        "first_call": [own.first, on_the_cpu.first],
        "later_call": [own.later, on_the_cpu.later],
    }


def _line(name: str, row: dict[str, Any]) -> str:
    return (
        "{:13}{:8} optimal {} ({}); values differ by {:.0e}; "
        "first call {:.1f} s ({:.1f}); later {:.4f} s ({:.4f})"
    ).format(
        name, "agrees" if row["agrees"] else "DIFFERS", *row["optimal"],
        row["largest_difference"], *row["first_call"], *row["later_call"],
    )  # fmt: skip


def run(arguments: argparse.Namespace) -> int:
    if arguments.batch < 1:
        raise ValueError(f"--batch must be at least 1, not {arguments.batch}")
    device, cpu, rows = find_device(arguments.device), find_device("cpu"), {}
    if not arguments.json:
        print(f"{device.device_kind}, with the CPU's figures in brackets", flush=True)
    for name in arguments.cone or CONES:
        cone = CONES[name]()
        points = 2 * np.random.default_rng(0).standard_normal((arguments.batch, cone.dim))
        rows[name] = _compared(_outcome(cone, points, device), _outcome(cone, points, cpu))
        if not arguments.json:
            print(_line(name, rows[name]), flush=True)
    if arguments.json:
        show(rows, as_json=True)
    return int(not all(row["agrees"] for row in rows.values()))
