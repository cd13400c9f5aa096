"""Time a script as whole processes: with JAX's cache empty, and with what that run left in it."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarks.case import Answer, Case, Script
from benchmarks.checker import judge
from benchmarks.config import Config

_PROGRAM = """
import json, time
import numpy as np
import hyperjax as hj

tol = {tol!r}
{script.setup}
times = []
for _ in range({calls}):
    began = time.perf_counter()
    solution = {script.call}
    times.append(time.perf_counter() - began)
with open("answer.json", "w") as file:
    found = dict(status=solution.status.name.lower(), x=solution.x.tolist())
    json.dump(dict(found, times=times, package=hj.__file__), file)
"""


def _run(arguments: list[str], checkout: Path, cache: Path) -> dict[str, Any]:
    """What a new interpreter wrote to answer.json, with its wall time."""
    environment = os.environ | {
        "PYTHONPATH": str(checkout),
        "PYTHONDONTWRITEBYTECODE": "",
        "JAX_COMPILATION_CACHE_DIR": str(cache),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        ended = subprocess.run(
            [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True
        )
        wall, answer = time.perf_counter() - began, Path(folder, "answer.json")
        if not answer.exists():
            last_words = ended.stderr.decode(errors="replace").strip().split("\n")[-1]
            raise RuntimeError(f"the script failed with the hyperjax of {checkout}: {last_words}")
        return json.loads(answer.read_text()) | {"wall": wall}


def measure(
    case: Case, script: Script, checkout: Path, config: Config, begin: Callable[[], None]
) -> dict[str, Any]:
    """A record in which `first` and `second` are whole processes, and `seconds` a later call.

    `begin` is called before each process.
    """

    def program(calls: int) -> list[str]:
        return ["-c", _PROGRAM.format(tol=config.tol, script=script, calls=calls)]

    def run(arguments: list[str], cache: str) -> dict[str, Any]:
        begin()
        return _run(arguments, checkout, Path(cache))

    once = program(1)
    if script.file:
        once = ["-m", "hyperjax", "solve", str(script.file), "--tol", str(config.tol)]
        once += ["--output", "answer.json"]
    with tempfile.TemporaryDirectory() as spare, tempfile.TemporaryDirectory() as cache:
        # This one goes first, so that the others find Python's bytecode as after an install.
        later = run(program(1 + config.repeats), spare)
        if not Path(later["package"]).is_relative_to(checkout):
            raise RuntimeError(f"{later['package']} hides the hyperjax of {checkout}; uninstall it")
        first, second = run(once, cache), run(once, cache)
    records = [
        judge(case, Answer(each["status"], each["x"]), config.accuracy) | {"status": each["status"]}
        for each in (first, second, later)
    ]
    worst = min(records, key=lambda r: (r["correct"], r["status"] == "optimal"))
    seconds = statistics.median(later["times"][1:] or later["times"])
    return worst | {"first": first["wall"], "second": second["wall"], "seconds": seconds}
