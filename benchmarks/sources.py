"""From a config's entries to named cases: files of a public library, or generated problems."""

import csv
import fnmatch
import inspect
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

import hyperjax as hj
from benchmarks.case import Case
from benchmarks.general_cones import vamos
from benchmarks.generators import GENERATORS

Source = dict[str, Any]


def list_sources(entries: list[dict[str, Any]], data: Path | None) -> dict[str, Source]:
    """Names, each with what a worker needs to build its case."""
    sources: dict[str, Source] = {}
    for entry in entries:
        sources |= _library(entry, data) if "library" in entry else _generated(entry)
    return sources


def _generated(entry: dict[str, Any]) -> dict[str, Source]:
    arguments = {key: value for key, value in entry.items() if key != "name"}
    generator = GENERATORS.get(arguments.pop("generator", None))
    if generator is None or "name" not in entry:
        raise ValueError(
            f"the problem {entry} needs a library, or a name and a generator: "
            f"{', '.join(GENERATORS)}"
        )
    try:
        inspect.signature(generator).bind(**arguments)
    except TypeError as error:
        raise ValueError(
            f"{entry['name']}: {error}; it takes {inspect.signature(generator)}"
        ) from None
    return {entry["name"]: {"generator": entry["generator"], "arguments": arguments}}


def _library(entry: dict[str, Any], data: Path | None) -> dict[str, Source]:
    if data is None or not (data / entry["library"] / "optima.csv").is_file():
        raise FileNotFoundError(
            f"this config needs {entry['library']}/optima.csv; pass its parent folder as --data"
        )
    folder = data / entry["library"]
    with (folder / "optima.csv").open(encoding="utf-8-sig") as table:
        rows = {row["file"].split(".")[0]: row for row in csv.DictReader(table)}
    names = []
    for pattern in entry.get("names", ["*"]):
        if not (matches := fnmatch.filter(rows, pattern)):
            raise ValueError(f"{folder} has no problem {pattern!r}; check the config's names")
        names += matches
    return {
        n: {"path": str(folder / rows[n]["file"]), "optimum": rows[n]["optimum"]} for n in names
    }


def load(source: Source) -> Case:
    if "generator" in source:
        return GENERATORS[source["generator"]](**source["arguments"])
    path, case = Path(source["path"]), Case(source["optimum"])
    if case.optimum not in ("infeasible", "unbounded"):
        case = Case(float(case.optimum), 10.0 ** int(Decimal(case.optimum).as_tuple().exponent))
    if path.suffix != ".csv":
        case.problems.append(hj.read(path))
        return case
    case.point = np.loadtxt(path, delimiter=",", ndmin=2)[0]
    family, *sizes = path.stem.split("_")
    if family == "vamos":
        case.cone = hj.Hyperbolic(vamos, np.ones(case.point.size))
    else:
        case.cone = hj.ElementarySymmetric(*map(int, sizes))
    return case
