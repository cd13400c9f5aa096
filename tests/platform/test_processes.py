"""Threads, forks, and the machine's memory."""

import ctypes
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
from fresh import printed
from oracles import planted

import hyperjax as hj
from hyperjax._platform import memory
from hyperjax._projectors import factorisation, pivoting

SCRIPT = """
import multiprocessing, threading, numpy as np, scipy.sparse, hyperjax as hj
from hyperjax._projectors.pivoting import Pivoted

def work(price, method="auto"):
    problem = hj.Problem([price, 2.0], hj.Nonnegative(2), np.ones((1, 2)), [1.0])
    return round(float(hj.solve(problem, None, method, projector="sparse").objective), 4)

def late():
    threading.main_thread().join()
    print("late", work(1.5), Pivoted(scipy.sparse.csc_array([[4.0]]), None).solve(np.ones(1)))

if __name__ == "__main__":
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print("before JAX", pool.map(work, [0.5]))
    work(1.0, "recentered")
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print("after JAX", pool.map(work, [0.75]))
        try:
            pool.starmap(work, [(1.0, "recentered")])
        except RuntimeError as error:
            print(error)
    threading.Thread(target=late).start()
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_forks_and_a_thread_that_outlives_the_main_one():
    line = [sys.executable, "-c", SCRIPT]
    done = subprocess.run(line, capture_output=True, text=True, timeout=200, check=True)
    early, plain, forked, late = done.stdout.splitlines()
    assert early == "before JAX [0.5]" and '"spawn"' in forked and late == "late 1.5 [0.25]"
    assert plain == "after JAX [0.75]"


@pytest.mark.slow
def test_two_threads_factor_no_more_than_each_alone(monkeypatch):
    update, updates = factorisation.Factorisation.update, []
    both_ready = threading.Barrier(2)

    def counted(self, *arguments):
        updates.append(self)
        update(self, *arguments)

    def solve(seed):
        both_ready.wait()
        return hj.solve(planted(seed).problem, projector="sparse")

    hj.solve(planted(0).problem, projector="sparse")
    monkeypatch.setattr(factorisation.Factorisation, "update", counted)
    with ThreadPoolExecutor(2) as pool:
        solutions = list(pool.map(solve, (1, 2)))
    assert [solution.status for solution in solutions] == [hj.Status.OPTIMAL] * 2
    assert len(updates) == sum(s.stats.rounds for s in solutions) and len(set(updates)) == 2


@pytest.mark.parametrize("dense_row", [False, True])
def test_pivoted_factors_solve_on_any_thread_and_start_none(dense_row):
    random, before = np.random.default_rng(0), threading.active_count()
    matrix = np.eye(200)[random.permutation(200)] + np.diag(random.uniform(0, 0.5, 199), 1)
    matrix[:, 0] += dense_row * random.uniform(size=200)
    factors = pivoting.Pivoted(scipy.sparse.csc_array(matrix), lambda: random.permutation(200))
    assert threading.active_count() == before
    with ThreadPoolExecutor(1) as pool:
        for right in random.standard_normal((2, 200)):
            np.testing.assert_allclose(matrix @ pool.submit(factors.solve, right).result(), right)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_a_forked_worker_pivots_after_its_parent_has():
    script = """
import multiprocessing, numpy as np, scipy.sparse
from hyperjax._projectors.pivoting import Pivoted
def quarter():
    return Pivoted(scipy.sparse.csc_array([[4.0]]), None).solve(np.ones(1))[0]
print(quarter())
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply_async(quarter).get(timeout=60))
"""
    assert printed(script) == ["0.25", "0.25"]


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        ("0::/jobs/7/step", {"jobs/7/step/memory.max": "max", "jobs/7/memory.max": "1000"}),
        ("5:cpu:/\n4:memory:/jobs/7", {"memory/jobs/7/memory.limit_in_bytes": "1000"}),
        ("0::/outside/the/container", {"memory.max": "1000"}),
    ],
)
@pytest.mark.usefixtures("cpu_only")
def test_the_limit_of_any_enclosing_control_group_counts(tmp_path, monkeypatch, membership, limits):
    files = {f"sys/fs/cgroup/{name}": text for name, text in limits.items()}
    for name, text in (files | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    assert memory.capacity() == 1000


@pytest.mark.usefixtures("cpu_only")
def test_windows_is_asked_and_ignorance_is_admitted(tmp_path, monkeypatch):
    def tell(status):
        status[1] = 2**30
        return status[0] == 64

    kernel = SimpleNamespace(GlobalMemoryStatusEx=tell)
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    monkeypatch.setattr(memory, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(ctypes, "windll", SimpleNamespace(kernel32=kernel), raising=False)
    assert memory.capacity() == 2**30
    kernel.GlobalMemoryStatusEx = lambda status: 0
    with pytest.warns(UserWarning, match="cannot tell how much memory"):
        assert memory.capacity() == np.inf


def test_a_process_that_holds_pivoted_factors_exits_cleanly():
    code = (
        "import scipy.sparse; from hyperjax._projectors.pivoting import Pivoted;"
        "kept = Pivoted(scipy.sparse.eye_array(5, format='csc'), None)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
