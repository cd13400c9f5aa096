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
    problem, claim = read(arguments.problem), solution_file.read(arguments.solution)
    tol = claim.tol if arguments.tol is None else Options(tol=arguments.tol).tol
    verdict, checks, failed = check_claim(problem, claim, tol)
    fields: dict[str, object] = {"verdict": verdict, "status": claim.status.name.lower()}
    for name, (measured, limit) in checks.items():
        text = f"{measured:.2e}  ({'ABOVE' if name in failed else 'within'} {limit:.2g})"
        fields[name] = float(measured) if arguments.json else text
    show(fields | ({"failed": failed} if arguments.json else {}), arguments.json)
    return 0 if verdict == "verified" else 1
