"""The solution file: one JSON object with a version. docs/files.md describes it."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from hyperjax._certify.claim import Claim
from hyperjax._cli.output import plain, replacing
from hyperjax._formats.text import read_text
from hyperjax._model.solution import Solution, Status

FORMAT, VERSION = "hyperjax-solution", 1
_VECTORS = ("x", "y", "z", "ray")


def summary(solution: Solution) -> dict[str, Any]:
    numbers = {name: float(getattr(solution, name)) for name in ("objective", "bound", "violation")}
    counts = {"rounds": int(solution.stats.rounds), "gradients": int(solution.stats.gradients)}
    statuses = {"status": solution.status.name.lower()}
    if solution.likely_status != solution.status:
        statuses["likely_status"] = solution.likely_status.name.lower()
    return {**statuses, **numbers, **counts, "method": solution.method}


def _gap_proven(method: Any, objective: float, bound: float) -> float:
    """The paper's ε is relative to c·e, which the file does not hold. So `tol` rises to this."""
    if method not in ("main", "agm"):
        return 0.0
    return 1.01 * float(abs(objective - bound) / (1 + abs(objective)))


def _has_a_sound_tol(claim: Claim, method: Any) -> bool:
    """Whether `write` could have stored it."""
    if 0 < claim.tol < 1:
        return True
    if claim.status != Status.OPTIMAL or claim.objective is None or claim.bound is None:
        return False
    return 1 <= claim.tol == _gap_proven(method, claim.objective, claim.bound) < np.inf


def write(path: Path, solution: Solution, tol: float) -> None:
    if solution.status == Status.OPTIMAL:
        tol = max(tol, _gap_proven(solution.method, solution.objective, solution.bound))
    fields = {"format": FORMAT, "version": VERSION, **summary(solution)}
    fields |= {"tol": tol, "rowwise": True, **{name: getattr(solution, name) for name in _VECTORS}}
    with replacing(path) as draft:
        draft.write_text(json.dumps(plain(fields)) + "\n", encoding="utf-8")


def _status_named(name: Any) -> Status:
    return Status[str(name).upper()]


def read(path: Path) -> Claim:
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

    def field(name: str, convert: Any, optional: bool = True) -> Any:
        try:
            return None if optional and fields[name] is None else convert(fields[name])
        except (KeyError, TypeError, ValueError):
            raise ValueError(f"{path}: the field {name!r} is missing or damaged; {cure}") from None

    claim = Claim(
        field("status", _status_named, optional=False),
        field("tol", float, optional=False),
        *(field(name, float) for name in ("objective", "bound")),
        *(field(name, lambda values: np.array(values, float).ravel()) for name in _VECTORS),
    )
    if not _has_a_sound_tol(claim, fields.get("method")):
        raise ValueError(f"{path}: tol must be between 0 and 1, not {claim.tol}; {cure}")
    if "likely_status" in fields:
        claim = claim._replace(likely_status=field("likely_status", _status_named))
    return claim._replace(rowwise=bool(fields.get("rowwise")))
