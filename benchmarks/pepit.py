"""Run PEPit's own examples with hyperjax and with Clarabel: python -m benchmarks.pepit [NAME ...]

PEPit (Goujaud et al., on PyPI) states the worst case of an algorithm as an SDP, through CVXPY. Such
models often have no interior, and an unbounded set of optima. An example counts as optimal if all
of its solves end so. The exit status is 1 if hyperjax's first value is more than 1e-4 from one that
Clarabel calls optimal.
"""

import contextlib
import importlib.util
import io
import runpy
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import cvxpy as cp

from hyperjax.cvxpy import HyperJAX

_TIME_LIMIT = 60.0
_AGREEMENT = 1e-4


class Outcome(NamedTuple):
    status: str  # the first that is not optimal, if any
    value: float  # of the first solve
    seconds: float  # in CVXPY's `solve`


def examples() -> list[Path]:
    package = importlib.util.find_spec("PEPit")
    if package is None or package.origin is None:
        raise ImportError('PEPit is missing; run: pip install ".[bench]"')
    scripts = sorted(Path(package.origin).parent.glob("examples/*/*.py"))
    return [path for path in scripts if '__name__ == "__main__"' in path.read_text("utf-8")]


def run(script: Path, solver: Any) -> Outcome:
    """The script as it is, with this solver in place of the one that it names."""
    solve, statuses, values, seconds = cp.Problem.solve, [], [], []

    def with_the_solver(problem: cp.Problem, **_: Any) -> Any:
        began = time.perf_counter()
        try:
            values.append(solve(problem, solver=solver))
        finally:
            seconds.append(time.perf_counter() - began)
        statuses.append(problem.status)
        return problem.value

    with (
        mock.patch.object(cp.Problem, "solve", with_the_solver),
        contextlib.redirect_stdout(io.StringIO()),
        warnings.catch_warnings(action="ignore"),
    ):
        try:
            runpy.run_path(str(script), run_name="__main__")
        except Exception as error:  # a SolverError, or PEPit's own test of the answer
            statuses.append(type(error).__name__)
    status = next((status for status in statuses if status != cp.OPTIMAL), cp.OPTIMAL)
    return Outcome(status, values[0] if values else float("nan"), sum(seconds))


def main(names: Sequence[str]) -> int:
    scripts = [path for path in examples() if not names or path.stem in names]
    outcomes, disagreements = [], 0
    for script in scripts:
        ours, peers = run(script, HyperJAX(time_limit=_TIME_LIMIT)), run(script, cp.CLARABEL)
        outcomes.append((ours, peers))
        both = ours.status == peers.status == cp.OPTIMAL
        differ = both and abs(ours.value - peers.value) > _AGREEMENT * (1 + abs(peers.value))
        disagreements += differ
        if differ or not both:
            print(
                f"{script.parent.name}/{script.stem}: {ours.status} at {ours.value:.7g}; "
                f"Clarabel {peers.status} at {peers.value:.7g}",
                flush=True,
            )
    for name, column in zip(("hyperjax", "Clarabel"), zip(*outcomes, strict=True), strict=True):
        count = sum(outcome.status == cp.OPTIMAL for outcome in column)
        seconds = sum(outcome.seconds for outcome in column)
        print(f"{name}: {count} of {len(column)} optimal, in {seconds:.1f} s")
    return int(disagreements > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
