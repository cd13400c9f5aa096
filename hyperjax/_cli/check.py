"""Solve a batch on each kind of cone, on a device and on the CPU, and compare the answers."""

# This tests an accelerator against the CPU. Every problem projects a random point on a slice of
# a cone, under `jit`, `vmap` and `grad`. To test another cone, add it to `CONES`.

import argparse
from collections.abc import Callable
from time import perf_counter
from typing import Any, NamedTuple

import jax
import numpy as np

from hyperjax._arrays.trees import Array, Matrix, Scalar, Vector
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

# Two solves within the default tol have objectives that differ by less than this, relatively.
_VALUE_TOLERANCE = 1e-5
# Their derivatives differ by less than roughly this.
_GRADIENT_TOLERANCE = 1e-2
# The first call compiles. The faster of the others is reported as the time of a later call.
_TIMED_CALLS = 3


def _cubic(x: Vector) -> Scalar:
    """Return 6·e₃(x), written in power sums, as an example of a user's hyperbolic polynomial."""
    return x.sum() ** 3 - 3 * x.sum() * (x**2).sum() + 2 * (x**3).sum()


# The choices of --cone. Each is built only if it is asked for.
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
    """What one device gave for a batch, with an entry or a row for each problem."""

    values: Vector
    statuses: Array
    gradients: Matrix
    first_seconds: float  # of the first call, with compilation
    later_seconds: float


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--device", metavar="D", help="cpu, gpu, or one of several, such as gpu:1")
    add("--batch", type=int, default=256, metavar="N", help="problems in each batch (256)")
    add("--cone", choices=CONES, action="append", help="only this kind; it may be repeated")


def batch_of(cone: Cone) -> Callable[[Matrix], Any]:
    """Return the jitted function that solves one problem for each row of a matrix of points.

    The problem is to minimise ½‖x‖² − point·x over the x in the cone with e·x = e·e, where e is the
    cone's direction. The function returns `gradients, (values, statuses)`, where a gradient is that
    of ‖x‖² at the solution, with respect to the point.
    """
    direction = np.asarray(cone.direction)

    def squared_norm_of_solution(point: Vector) -> tuple[Scalar, tuple[Scalar, Array]]:
        problem = Problem(
            -point, cone, A=[direction], b=[direction @ direction], P=np.eye(cone.dim)
        )
        solution = solve(problem)
        return solution.x @ solution.x, (solution.objective, solution.status)

    return jax.jit(jax.vmap(jax.grad(squared_norm_of_solution, has_aux=True)))


def _solve_on(device: Any, cone: Cone, points: Matrix) -> _BatchResult:
    """Solve and time the batch on one device, in float64."""
    seconds = []
    with jax.default_device(device), jax.enable_x64(True):
        solve_batch = batch_of(cone)
        points_on_device = jax.device_put(points, device)
        for _ in range(_TIMED_CALLS):
            began = perf_counter()
            gradients, (values, statuses) = jax.device_get(solve_batch(points_on_device))
            seconds.append(perf_counter() - began)
    return _BatchResult(
        values=values,
        statuses=statuses,
        gradients=gradients,
        first_seconds=seconds[0],
        later_seconds=min(seconds[1:]),
    )


def _compare(on_device: _BatchResult, on_cpu: _BatchResult) -> dict[str, Any]:
    """Return one cone's report, as --json prints it. Each pair is the device's, then the CPU's.

    The device agrees if its values and gradients match, and it solved no fewer problems. Near a
    kink a gradient depends on the last digits, so only the median difference of those is judged.
    """
    value_errors = abs(on_device.values - on_cpu.values) / (1 + abs(on_cpu.values))
    gradient_errors = abs(on_device.gradients - on_cpu.gradients).max(axis=1)
    optimal_on_device = int(np.sum(on_device.statuses == Status.OPTIMAL))
    optimal_on_cpu = int(np.sum(on_cpu.statuses == Status.OPTIMAL))
    agrees = (
        value_errors.max() <= _VALUE_TOLERANCE
        and np.median(gradient_errors) <= _GRADIENT_TOLERANCE
        and np.isfinite(gradient_errors).all()
        and optimal_on_device >= optimal_on_cpu
    )
    return {
        "agrees": bool(agrees),
        "optimal": [optimal_on_device, optimal_on_cpu],
        "largest_difference": float(value_errors.max()),
        "first_call": [on_device.first_seconds, on_cpu.first_seconds],
        "later_call": [on_device.later_seconds, on_cpu.later_seconds],
    }


def _report_line(name: str, report: dict[str, Any]) -> str:
    verdict = "agrees" if report["agrees"] else "DIFFERS"
    optimal, optimal_on_cpu = report["optimal"]
    first, first_on_cpu = report["first_call"]
    later, later_on_cpu = report["later_call"]
    return (
        f"{name:13}{verdict:8} optimal {optimal} ({optimal_on_cpu}); "
        f"values differ by {report['largest_difference']:.0e}; "
        f"first call {first:.1f} s ({first_on_cpu:.1f}); later {later:.4f} s ({later_on_cpu:.4f})"
    )


def run(arguments: argparse.Namespace) -> int:
    if arguments.batch < 1:
        raise ValueError(f"--batch must be at least 1, not {arguments.batch}")
    device = find_device(arguments.device)
    cpu = find_device("cpu")
    reports = {}
    if not arguments.json:
        print(f"{device.device_kind}, with the CPU's figures in brackets", flush=True)
    for name in arguments.cone or CONES:
        cone = CONES[name]()
        points = 2 * np.random.default_rng(0).standard_normal((arguments.batch, cone.dim))
        reports[name] = _compare(_solve_on(device, cone, points), _solve_on(cpu, cone, points))
        if not arguments.json:
            print(_report_line(name, reports[name]), flush=True)
    if arguments.json:
        show(reports, as_json=True)
    return 0 if all(report["agrees"] for report in reports.values()) else 1
