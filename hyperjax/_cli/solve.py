"""Solve the problem in a file."""

import argparse
import importlib
import sys
import time
from pathlib import Path

import jax

from hyperjax import _solve
from hyperjax._cli import solution_file
from hyperjax._cli.output import replacing, require_writable, show
from hyperjax._formats.read import read
from hyperjax._model.options import METHODS, PROJECTORS, Options
from hyperjax._model.solution import CERTIFIED, Solution, Status
from hyperjax._platform.devices import find_device
from hyperjax._platform.kernels import on_compile

_PLOT_SUFFIXES = (".png", ".svg", ".pdf")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--method", choices=list(METHODS), default="auto", help="default: %(default)s")
    add("--tol", type=float, default=1e-6, metavar="T", help="the relative gap (default: 1e-6)")
    add("--time-limit", type=float, metavar="S", help="seconds of solving, without compilation")
    add("--max-gradients", type=int, metavar="N", help="stop after this many gradients")
    add("--projector", choices=PROJECTORS, default="auto", help="default: %(default)s")
    add("--device", metavar="D", help="cpu, gpu, or one of several, such as gpu:1")
    add("--output", type=Path, metavar="PATH", help="write the solution, for `hyperjax verify`")
    add("--plot", type=Path, metavar="PATH", help="draw the convergence: .png, .svg or .pdf")
    add("--verbose", action="store_true", help="show progress even if stderr is not a terminal")


def _say_compiling() -> None:
    """Tell the user why there is a pause. This removes itself, so that it is said only once."""
    on_compile.set(None)
    print("hyperjax: compiling for this shape of problem", file=sys.stderr, flush=True)


def _check_paths(arguments: argparse.Namespace) -> None:
    """Raise before solving if a result could not be written afterwards."""
    for flag, path in (("--output", arguments.output), ("--plot", arguments.plot)):
        if path:
            require_writable(path, flag, arguments.problem)
    if arguments.plot:
        if arguments.plot.suffix.lower() not in _PLOT_SUFFIXES:
            raise ValueError(
                f"--plot: {arguments.plot} must end in one of {', '.join(_PLOT_SUFFIXES)}"
            )
        importlib.import_module("hyperjax.plot")  # This raises if Matplotlib is not installed.


def _draw(solution: Solution, path: Path, title: str) -> None:
    from hyperjax.plot import convergence  # not at the top, since Matplotlib is optional

    figure = convergence(solution)
    figure.suptitle(title)
    with replacing(path) as draft:
        figure.savefig(draft, dpi=150)


def run(arguments: argparse.Namespace) -> int:
    """Solve, print the summary, and write the files asked for. Return 0 for a certified status."""
    options = Options(
        method=arguments.method,
        tol=arguments.tol,
        max_gradients=arguments.max_gradients,
        time_limit=arguments.time_limit,
        verbose=arguments.verbose or sys.stderr.isatty(),
        projector=arguments.projector,
    )
    _check_paths(arguments)
    # Without the flag, the solve itself decides whether an accelerator repays its compiling.
    device = None if arguments.device is None else find_device(arguments.device)
    problem = read(arguments.problem)

    began = time.perf_counter()
    token = on_compile.set(_say_compiling if options.verbose else None)
    try:
        with jax.default_device(device):
            solution = _solve.run(problem, None, options, to_stderr=True)
    finally:
        on_compile.reset(token)

    fields = solution_file.summary(solution)
    fields["seconds"] = round(time.perf_counter() - began, 3)
    if solution.status != Status.OPTIMAL:
        fields["advice"] = solution.status.advice
    try:
        if arguments.output:
            solution_file.write(arguments.output, solution, options.tol)
    finally:  # The answer is printed even if the file cannot be written.
        show(fields, arguments.json)
    if arguments.plot:
        _draw(solution, arguments.plot, Path(arguments.problem).name)
    return 0 if solution.status in CERTIFIED else 1
