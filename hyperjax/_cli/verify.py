"""Check a solution file's feasibility and certificate, without solving."""

import argparse
from pathlib import Path

from hyperjax._certify.claim import check_claim
from hyperjax._cli import solution_file
from hyperjax._cli.output import show
from hyperjax._formats.read import read
from hyperjax._model.options import Options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("solution", type=Path, metavar="SOLUTION", help="from `solve --output`")
    parser.add_argument("--tol", type=float, metavar="T", help="the gap (default: the file's own)")


def run(arguments: argparse.Namespace) -> int:
    """Print each residual beside its limit, and return 0 only for the verdict "verified"."""
    problem = read(arguments.problem)
    claim = solution_file.read(arguments.solution)
    # `Options` refuses a bad --tol, as it does for a solve.
    tol = claim.tol if arguments.tol is None else Options(tol=arguments.tol).tol
    # The verdict is "failed" if a check fails, or else "feasible" if the status is not certified.
    verdict, checks, failed = check_claim(problem, claim, tol)
    fields: dict[str, object] = {"verdict": verdict, "status": claim.status.name.lower()}
    for name, (measured, limit) in checks.items():
        if arguments.json:
            fields[name] = float(measured)
        else:
            side = "ABOVE" if name in failed else "within"
            fields[name] = f"{measured:.2e}  ({side} {limit:.2g})"
    if arguments.json:
        fields["failed"] = failed
    show(fields, arguments.json)
    return 0 if verdict == "verified" else 1
