"""Run hyperjax and its peers side by side, each in a process of its own."""

import argparse
import dataclasses
import importlib.util
import queue
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from benchmarks import report, results
from benchmarks.config import Config, read_config
from benchmarks.solvers import SOLVERS
from benchmarks.sources import Source, list_sources
from hyperjax._cli.output import require_writable
from hyperjax._platform.devices import find_device


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("config", type=Path, help="a file like those in configs/")
    add("--data", type=Path, metavar="DIR", help="the folder of public problem libraries")
    add("--output", type=Path, metavar="FILE", help="results; an existing file is resumed")
    add("--plots", type=Path, metavar="DIR", help="draw profiles and convergence plots there")
    add("--solvers", nargs="+", metavar="NAME", help="in place of the config's")
    add("--device", help="cpu, gpu, or one of several, such as gpu:1")
    add("--jobs", type=int, default=1, metavar="N", help="workers at once, on cores of their own")
    add("--baseline", type=Path, metavar="DIR", help="the checkout that hyperjax-baseline runs")
    return parser


def _baseline(folder: Path | None) -> str:
    if folder is None:
        raise ValueError(
            "hyperjax-baseline needs another checkout of hyperjax; pass it as --baseline DIR, "
            "or leave that solver out with --solvers"
        )
    if not (folder / "hyperjax" / "__init__.py").is_file():
        raise ValueError(f"--baseline: {folder} holds no hyperjax/; pass the root of a checkout")
    return str(folder.resolve())


def _core_shares(jobs: int) -> queue.SimpleQueue:
    import psutil

    cores = psutil.Process().cpu_affinity() if hasattr(psutil.Process, "cpu_affinity") else [0]
    if not 1 <= jobs <= len(cores):
        raise ValueError(f"--jobs must be from 1 to {len(cores)}, so that each has its own cores")
    shares: queue.SimpleQueue = queue.SimpleQueue()
    for first in range(jobs):
        shares.put(cores[first::jobs][: len(cores) // jobs] if jobs > 1 else None)
    return shares


def _run(
    sources: dict[str, Source],
    config: Config,
    found: results.Results,
    arguments: argparse.Namespace,
) -> None:
    from benchmarks.process import measure  # which needs the extra

    done = {(record["problem"], record["solver"]) for record in found["records"]}
    pairs = [(name, solver) for name in sources for solver in config.solvers]
    shares, cancelled, lock = _core_shares(arguments.jobs), threading.Event(), threading.Lock()

    def one(pair: tuple[str, str]) -> None:
        cores = shares.get()
        record: dict[str, Any] = {"problem": pair[0], "solver": pair[1]}
        source, baseline = sources[pair[0]], found.get("baseline")
        record |= measure(pair[1], source, config, arguments.device, cores, cancelled, baseline)
        shares.put(cores)
        if cancelled.wait(0.05):  # Ctrl-C reaches the worker too, whose record is then void
            return
        with lock:
            found["records"].append(record)
            found["records"].sort(key=lambda r: order.get((r["problem"], r["solver"]), -1))
            if arguments.output:
                results.write(arguments.output, found)
            print(*pair, report.describe(record), record.get("message", ""), file=sys.stderr)

    order, pool = {pair: k for k, pair in enumerate(pairs)}, ThreadPoolExecutor(arguments.jobs)
    try:
        list(pool.map(one, [pair for pair in pairs if pair not in done]))
    finally:
        cancelled.set()
        pool.shutdown(cancel_futures=True)


def _benchmark(arguments: argparse.Namespace) -> None:
    for module in ("psutil", "matplotlib"):
        if importlib.util.find_spec(module) is None:
            raise ImportError(f'{module} is missing; run: pip install ".[bench]"')
    config = read_config(arguments.config)
    config = dataclasses.replace(config, solvers=arguments.solvers or config.solvers)
    for solver in sorted(set(config.solvers) - SOLVERS.keys()):
        raise ValueError(f"there is no solver {solver!r}; choose from {', '.join(SOLVERS)}")
    sources = list_sources(config.problems, arguments.data and arguments.data.resolve())
    found = results.begin(config, find_device(arguments.device).device_kind, arguments.jobs)
    if "hyperjax-baseline" in config.solvers:
        found["baseline"] = _baseline(arguments.baseline)
    elif arguments.baseline:
        raise ValueError("--baseline is for the solver hyperjax-baseline; add that to --solvers")
    if arguments.output:
        require_writable(arguments.output, "--output", str(arguments.config))
        if arguments.output.exists():
            found = results.resume(arguments.output, found)
    _run(sources, config, found, arguments)
    print(report.table(found))
    if arguments.plots:
        from benchmarks.plots import draw

        draw(found, arguments.plots)


def main(argv: list[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        _benchmark(arguments)
    except (ValueError, OSError, ImportError) as error:
        print(f"benchmarks: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("benchmarks: interrupted; with --output, the same command resumes", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
