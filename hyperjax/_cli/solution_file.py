"""The solution file, which `solve --output` writes and `verify` reads.

It is one JSON object, whose keys `docs/files.md` lists. Users keep these files, so a change to the
format needs a new `VERSION`, and a way to read the old one. Reading gives a `Claim`: what the file
says, none of which has been checked against the problem yet.
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from hyperjax._arrays.trees import Vector
from hyperjax._certify.claim import Claim
from hyperjax._cli.output import for_json, replacing
from hyperjax._formats.text import read_text
from hyperjax._model.solution import Solution, Status

FORMAT = "hyperjax-solution"
VERSION = 1
_VECTORS = ("x", "y", "z", "ray")
# Where a stored tol is raised to the gap that was reached, it is this factor above, so that the gap
# passes `verify` with a margin. `read` recomputes the product, so this is part of the format.
_GAP_MARGIN = 1.01


def summary(solution: Solution) -> dict[str, Any]:
    """Return the fields that `solve` both prints and stores, in the order in which they appear."""
    fields: dict[str, Any] = {"status": solution.status.name.lower()}
    if solution.likely_status != solution.status:
        fields["likely_status"] = solution.likely_status.name.lower()
    return fields | {
        "objective": float(solution.objective),
        "bound": float(solution.bound),
        "violation": float(solution.violation),
        "rounds": int(solution.stats.rounds),
        "gradients": int(solution.stats.gradients),
        "method": solution.method,
    }


def _least_storable_tol(method: Any, objective: float, bound: float) -> float:
    """Return the least tol that a file may claim for an optimum by this method.

    `verify` holds the relative gap to the file's tol. But for the paper's two methods, tol is an
    error relative to the objective at the starting point e, which the file does not hold. So for
    them the stored tol is raised to cover the gap that was reached.
    """
    if method not in ("main", "agm"):
        return 0.0
    return _GAP_MARGIN * float(abs(objective - bound) / (1 + abs(objective)))


def _has_valid_tol(claim: Claim, method: Any) -> bool:
    """Return whether `write` could have stored this tol.

    A user's tol is below 1. So a larger one is valid only if it is exactly what `write` raised it
    to. The method is taken on trust, so a file that names "main" or "agm" can claim any gap.
    """
    if 0 < claim.tol < 1:
        return True
    if claim.status != Status.OPTIMAL or claim.objective is None or claim.bound is None:
        return False
    raised_tol = _least_storable_tol(method, claim.objective, claim.bound)
    return claim.tol == raised_tol and 1 <= raised_tol < np.inf


def write(path: Path, solution: Solution, tol: float) -> None:
    """Store a solution that was solved to `tol`. A failed write leaves any old file as it was."""
    if solution.status == Status.OPTIMAL:
        tol = max(tol, _least_storable_tol(solution.method, solution.objective, solution.bound))
    fields = {
        "format": FORMAT,
        "version": VERSION,
        **summary(solution),
        "tol": tol,
        "rowwise": True,  # Each row and column was judged against its own data.
        **{name: getattr(solution, name) for name in _VECTORS},
    }
    with replacing(path) as draft:
        draft.write_text(json.dumps(for_json(fields)) + "\n", encoding="utf-8")


def _status_named(name: Any) -> Status:
    return Status[str(name).upper()]


def _vector(values: Any) -> Vector:
    return np.array(values, float).ravel()


def read(path: Path) -> Claim:
    """Return what the file claims. Raise if it is no solution file, or is damaged."""
    cure = "pass a file written by `hyperjax solve --output`"
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file; {cure}")
    try:
        fields = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not JSON ({error}); {cure}") from None
    if not isinstance(fields, dict) or fields.get("format") != FORMAT:
        raise ValueError(f"{path} is not a solution file; {cure}")
    if fields.get("version") != VERSION:
        raise ValueError(
            f"{path} has format version {fields.get('version')!r}, but this hyperjax reads version "
            f"{VERSION}; upgrade hyperjax"
        )

    def field(name: str, convert: Callable[[Any], Any], nullable: bool = True) -> Any:
        """Return a field, converted. It must be present, but may be null if it is `nullable`."""
        try:
            return None if nullable and fields[name] is None else convert(fields[name])
        except (KeyError, TypeError, ValueError):
            raise ValueError(f"{path}: the field {name!r} is missing or damaged; {cure}") from None

    claim = Claim(
        status=field("status", _status_named, nullable=False),
        tol=field("tol", float, nullable=False),
        objective=field("objective", float),
        bound=field("bound", float),
        **{name: field(name, _vector) for name in _VECTORS},
    )
    if not _has_valid_tol(claim, fields.get("method")):
        raise ValueError(f"{path}: tol must be between 0 and 1, not {claim.tol}; {cure}")
    if "likely_status" in fields:
        claim = claim._replace(likely_status=field("likely_status", _status_named))
    # A file without "rowwise" was certified with one norm for all rows, and is verified that way.
    return claim._replace(rowwise=bool(fields.get("rowwise")))
