"""The results file: versioned JSON, rewritten whole after every record."""

import dataclasses
import importlib.metadata
import json
import platform
from pathlib import Path
from typing import Any

from benchmarks.config import Config
from benchmarks.solvers import SOLVERS
from hyperjax._cli.output import replacing
from hyperjax._platform.devices import usable_cores

FORMAT, VERSION = "hyperjax-benchmark", 1

Results = dict[str, Any]


def begin(config: Config, device: str, jobs: int) -> Results:
    """No records yet, but everything that they depend on."""
    versions = {}
    for package in sorted({"jax", *(SOLVERS[solver][2] for solver in config.solvers)}):
        try:
            versions[package] = importlib.metadata.version(package)
        except importlib.metadata.PackageNotFoundError:
            raise ImportError(f'{package} is missing; run: pip install ".[bench]"') from None
    machine = {"system": f"{platform.system()} {platform.machine()}", "cores": usable_cores()}
    setting = {"config": dataclasses.asdict(config), "device": device, "jobs": jobs}
    return {
        "format": FORMAT,
        "version": VERSION,
        **setting,
        **machine,
        "packages": versions,
        "records": [],
    }


def read(path: Path) -> Results:
    try:
        results = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is not JSON ({error}); choose another --output") from None
    if not isinstance(results, dict) or results.get("format") != FORMAT:
        raise ValueError(f"{path} holds no benchmark results; choose another --output")
    if results.get("version") != VERSION:
        raise ValueError(
            f"{path} has version {results.get('version')}; upgrade hyperjax to read it"
        )
    return results


def resume(path: Path, fresh: Results) -> Results:
    """The file's results, if they were measured as `fresh` would be."""
    old = read(path)
    for key in ("config", "device", "jobs", "system", "cores", "baseline"):
        if old.get(key) != fresh.get(key):
            raise ValueError(f"{path} was measured with another {key}; choose another --output")
    return old


def write(path: Path, results: Results) -> None:
    with replacing(path) as draft:
        draft.write_text(json.dumps(results) + "\n")
