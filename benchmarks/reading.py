"""Time and peak memory of reading a generated MPS file, for hyperjax and for HiGHS.

    python -m benchmarks.reading [--megabytes 100] [--entries 10]

Each reader runs in a fresh process, on Linux or macOS.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np


def write(path: Path, megabytes: float, entries: int) -> str:
    """A seeded LP in fixed columns, with a cost and `entries` entries a column; and its sizes."""
    rng = np.random.default_rng(0)
    pair_lines, half_lines = divmod(entries + 1, 2)
    width = int(1e6 * megabytes / (62 * pair_lines + 37 * half_lines + 43))
    height = max(width // 2, entries)
    with path.open("w") as file:
        file.write("NAME          READING\nROWS\n N  COST\n")
        file.writelines(f" {'LGE'[i % 3]}  R{i:07}\n" for i in range(height))
        file.write("COLUMNS\n")
        for j in range(width):
            names = ["COST", *(f"R{i:07}" for i in rng.choice(height, entries, replace=False))]
            values = rng.uniform(1, 9, entries + 1)
            pairs = [f"{name:8}  {value:12.9f}" for name, value in zip(names, values, strict=True)]
            for k in range(0, len(pairs), 2):
                file.write(f"    C{j:07}  {'   '.join(pairs[k : k + 2])}\n")
        file.write("RHS\n")
        file.writelines(f"    RHS       R{i:07}  {1 + i % 9:12.9f}\n" for i in range(height))
        file.write("BOUNDS\n")
        file.writelines(f" UP BND       C{j:07}  {9:12.9f}\n" for j in range(0, width, 2))
        file.write("ENDATA\n")
    size = path.stat().st_size / 1e6
    return f"{size:.0f} MB: {height:,} rows, {width:,} columns, {entries * width:,} entries"


def _hyperjax() -> Callable[[str], int]:
    import hyperjax

    return lambda path: hyperjax.read(path).c.size


def _highs() -> Callable[[str], int]:
    import highspy

    peer = highspy.Highs()
    peer.silent()

    def read(path: str) -> int:
        peer.readModel(path)
        return peer.getNumCol()

    return read


_READERS = {"hyperjax": _hyperjax, "HiGHS": _highs}


def _peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would also count the parent's peak
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def _measure(reader: str, path: str) -> dict[str, float]:
    read = _READERS[reader]()
    baseline, start = _peak_megabytes(), time.perf_counter()
    columns = read(path)
    seconds, peak = time.perf_counter() - start, _peak_megabytes()
    return {"seconds": seconds, "peak": peak, "growth": peak - baseline, "columns": columns}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--megabytes", type=float, default=100, help="the size of the file")
    parser.add_argument("--entries", type=int, default=10, help="the entries in each column")
    parser.add_argument("--worker", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.worker:
        print(json.dumps(_measure(*arguments.worker)))
        return
    if not (arguments.megabytes >= 0.1 and 1 <= arguments.entries <= 1000):
        parser.error("--megabytes must be at least 0.1, and --entries from 1 to 1000")

    def run(reader: str, path: Path) -> dict[str, float]:
        line = [sys.executable, "-m", "benchmarks.reading", "--worker", reader, str(path)]
        return json.loads(subprocess.check_output(line, cwd=Path(__file__).parents[1]))

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "reading.mps")
        print(write(path, arguments.megabytes, arguments.entries), flush=True)
        ours, theirs = (run(reader, path) for reader in _READERS)
    if ours["columns"] != theirs["columns"]:
        sys.exit(f"the readers found {ours['columns']} and {theirs['columns']} columns")
    print("| reader | seconds | peak MB | MB above the imports |\n|---|---|---|---|")
    for name, row in zip(_READERS, (ours, theirs), strict=True):
        print(f"| {name} | {row['seconds']:.1f} | {row['peak']:.0f} | {row['growth']:.0f} |")
    ratios = (f"{ours[key] / max(theirs[key], 1e-9):.1f}" for key in ("seconds", "peak", "growth"))
    print(f"| ratio | {' | '.join(ratios)} |")


if __name__ == "__main__":
    main()
