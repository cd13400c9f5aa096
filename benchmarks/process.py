"""Run a worker under a time and a memory limit."""

import contextlib
import dataclasses
import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import Any

import psutil

from benchmarks.config import Config
from benchmarks.sources import Source

_UNTIMED = 600.0  # seconds for reading, converting and checking
_POLL = 0.1


def _messages(log: Path) -> list[dict[str, Any]]:
    return [json.loads(line) for line in log.read_text().split("\n")[:-1]]


def measure(
    solver: str,
    source: Source,
    config: Config,
    device: str | None,
    cores: list[int] | None,
    cancelled: threading.Event,
    baseline: str | None = None,
) -> dict[str, Any]:
    """The record of one solver on one case. A worker that is stopped or fails gives one too."""
    with tempfile.TemporaryDirectory() as folder:
        log, output = Path(folder, "log"), Path(folder, "output")
        log.touch()
        job = {"solver": solver, "source": source, "device": device, "log": str(log)}
        job |= {"config": dataclasses.asdict(config), "baseline": baseline}
        with output.open("w") as sink:
            line = [sys.executable, "-m", "benchmarks.worker", json.dumps(job)]
            worker = psutil.Popen(
                line,
                cwd=Path(__file__).parents[1],
                env=os.environ | {"HYPERJAX_NO_CACHE": "1"},  # a baseline may have a cache
                stdout=sink,
                stderr=subprocess.STDOUT,
            )
        try:
            if cores:
                worker.cpu_affinity(cores)
            stopped, peak = _watch(worker, log, 1e9 * config.memory_limit_gb, cancelled)
        finally:
            with contextlib.suppress(psutil.NoSuchProcess):
                for process in (worker, *worker.children(recursive=True)):
                    process.kill()
            worker.wait()
        record = {"status": stopped or "failed", "correct": False, "peak_mb": peak / 1e6}
        if finished := [m["record"] for m in _messages(log) if "record" in m]:
            return record | finished[0]
        last_words = output.read_text(errors="replace").strip().split("\n")[-1]
        return record if stopped else record | {"message": last_words}


def _watch(worker: Any, log: Path, memory: float, cancelled: threading.Event) -> tuple[str, float]:
    """Why the worker must be stopped, or "" once it has ended; and its largest memory."""
    seen, deadline, peak = 0, time.monotonic() + _UNTIMED, 0.0
    while worker.poll() is None and not cancelled.wait(_POLL):
        if len(messages := _messages(log)) > seen:
            seen, deadline = (
                len(messages),
                time.monotonic() + (messages[-1].get("allowance") or _UNTIMED),
            )
        with contextlib.suppress(psutil.NoSuchProcess):
            peak = max(peak, worker.memory_info().rss)
        if peak > memory or time.monotonic() > deadline:
            return "memory_limit" if peak > memory else "time_limit", peak
    return "", peak
