"""A solve borrows OpenBLAS's threads, and the user's own limits hold before, during and after."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from fresh import printed
from oracles import planted

import hyperjax as hj
from hyperjax._linalg import dense
from hyperjax._platform import blas
from hyperjax._platform.blas import LIBRARIES, sharing_the_cores

pytestmark = pytest.mark.skipif(not LIBRARIES, reason="SciPy does not use OpenBLAS here")


def counts():
    return sorted(library.num_threads for library in LIBRARIES)


def limit(count):
    return blas._CONTROLLER.limit(limits=count)


@pytest.mark.parametrize("in_numpy", [False, True])
def test_blas_gets_its_threads_back(in_numpy):
    """Beside XLA each library has half of its threads. Beside NumPy only one has several."""
    with limit(2):
        with sharing_the_cores(in_numpy):
            hj.solve(planted(0).problem)
            *others, most = counts()
            assert set(others) <= {1} and most == 1 + in_numpy
        assert set(counts()) == {2}


@pytest.mark.parametrize("users", [1, 2])
@pytest.mark.parametrize("name", ["dgetrf", "dpotrf"])
def test_a_large_factorisation_has_as_many_threads_as_the_user_allows(name, users, monkeypatch):
    seen, factor = [], getattr(dense.lapack, name)

    def watched(*arguments, **options):
        seen.append(min(counts()))
        return factor(*arguments, **options)

    monkeypatch.setattr(dense.lapack, name, watched)
    monkeypatch.setattr(dense.lapack, "get_lapack_funcs", lambda *_: watched)
    with limit(users), sharing_the_cores(in_numpy=True):
        for order in (100, 2000, 100):
            (dense.factor_lu if name == "dgetrf" else dense.cholesky)(np.eye(order))
    assert seen[1] == users and (len(LIBRARIES) == 1 or seen[::2] == [1, 1])


def test_a_limit_that_ends_during_another_threads_solve_stays_lifted():
    began, lifted, before = threading.Event(), threading.Event(), counts()

    def solve():
        with sharing_the_cores(in_numpy=False):
            began.set()
            lifted.wait(60)

    with ThreadPoolExecutor(1) as pool:
        with limit(4):
            running = pool.submit(solve)
            began.wait(60)
            is_ignored = set(counts()) == {4}
        lifted.set()
        running.result()
    if not is_ignored:
        limit(before[0])
        pytest.skip("this threadpoolctl lets any thread override the limit of another")
    assert counts() == before


def test_a_pool_of_solves_leaves_the_count_and_its_control_to_the_user():
    script = """
from concurrent.futures import ThreadPoolExecutor
import threadpoolctl, hyperjax as hj
from hyperjax._platform.blas import LIBRARIES

def counts():
    return [library.num_threads for library in LIBRARIES]

def solve(price):
    return hj.solve(hj.Problem([price, 2.0], hj.Nonnegative(2), [[1.0, 1]], [1.0]))

def limited():
    with threadpoolctl.threadpool_limits(1):
        return max(counts())

before = counts()
solve(1.0)
with ThreadPoolExecutor(4) as pool:
    list(pool.map(solve, range(40)))
    print(counts() == before, pool.submit(limited).result(), limited())
"""
    assert printed(script, OPENBLAS_NUM_THREADS="2") == ["True", "1", "1"]
