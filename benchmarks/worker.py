"""One solver on one case, in a process of its own. It reports by lines of JSON in a file."""

import functools
import json
import statistics
import sys
import time
from pathlib import Path
from typing import Any

import jax

from benchmarks import fresh, solvers
from benchmarks.case import Unsupported
from benchmarks.checker import judge
from benchmarks.config import Config
from benchmarks.sources import load
from hyperjax._platform.devices import find_device, usable_cores

# Once the later calls have taken this many seconds, one of them is precise enough.
_ENOUGH = 2.0
_COMPILATION = 180.0


def _peak(of_children: bool = False) -> dict[str, float]:
    if sys.platform == "win32":  # where the runner's own samples serve
        return {}
    import resource

    usage = resource.getrusage(resource.RUSAGE_CHILDREN if of_children else resource.RUSAGE_SELF)
    return {"peak_mb": usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)}


def work(job: dict[str, Any]) -> None:
    def tell(**fields: Any) -> None:
        with open(job["log"], "a") as log:
            log.write(json.dumps(fields) + "\n")

    config = Config(**job["config"])
    compiles = job["solver"].startswith(("hyperjax", "cvxpylayers"))
    jax.config.update("jax_enable_compilation_cache", False)
    if job["solver"] == "hyperjax-sharded":
        jax.config.update("jax_num_cpu_devices", usable_cores())
    jax.config.update("jax_default_device", find_device(job["device"]))
    case = load(job["source"])
    if case.script is not None:
        checkouts = {"hyperjax": Path(__file__).parents[1], "hyperjax-baseline": job["baseline"]}
        if job["solver"] not in checkouts:
            return tell(record={"status": "unsupported"})
        begin = functools.partial(tell, allowance=config.time_limit + _COMPILATION)
        timed = fresh.measure(case, case.script, Path(checkouts[job["solver"]]), config, begin)
        return tell(record=timed | _peak(of_children=True))
    try:
        call = solvers.prepare(job["solver"], case, config.tol, config.time_limit)
    except Unsupported:
        return tell(record={"status": "unsupported"})

    times: list[float] = []
    while len(times) <= config.repeats:
        first_compiles = compiles and not times
        tell(allowance=1.05 * config.time_limit + 1 + _COMPILATION * first_compiles)
        began = time.perf_counter()
        answer = call()
        times.append(time.perf_counter() - began if answer.seconds is None else answer.seconds)
        # What does not compile is as fast in its first call as in any.
        if answer.status == "time_limit" or sum(times[compiles:]) > _ENOUGH:
            break
    tell(allowance=None)
    record: dict[str, Any] = {
        "status": answer.status,
        "first": times[0],
        "seconds": statistics.median(times[1:] or times),
    }
    record |= _peak()
    verdict = judge(case, answer, config.accuracy)
    verdict["correct"] &= record["seconds"] <= config.time_limit
    known = {"optimum": case.optimum[0] if isinstance(case.optimum, list) else case.optimum}
    tell(record=record | known | verdict | (answer.details or {}))


if __name__ == "__main__":
    work(json.loads(sys.argv[1]))
