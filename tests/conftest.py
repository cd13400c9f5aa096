import functools
import os
from pathlib import Path

import pytest

DATA = Path(
    os.environ.get("HYPERJAX_DATA", Path(__file__).resolve().parents[2] / "shared" / "data")
)


@pytest.fixture
def data():
    """The folder of public problem libraries."""
    if not DATA.is_dir():
        pytest.skip("the public problem libraries are absent; set HYPERJAX_DATA to their folder")
    return DATA


@pytest.fixture
def x64():
    """For tests that trace hyperjax themselves. Plain calls need no such switch."""
    import jax

    with jax.enable_x64(True):
        yield


@pytest.fixture
def cpu_only():
    """For tests of what happens where JAX has no other device."""
    import jax

    if jax.default_backend() != "cpu":
        pytest.skip("JAX's default device is not a CPU")


@pytest.fixture(params=["numpy", "jit"])
def run(request, x64):
    """Calls a function on NumPy's arrays, or traces it. Either way NumPy's come back."""
    import jax
    import numpy as np

    def call(function, *arguments):
        with np.errstate(all="ignore"), jax.default_matmul_precision("highest"):
            found = (jax.jit(function) if request.param == "jit" else function)(*arguments)
        return jax.tree.map(np.asarray, found)

    return call


@functools.cache
def _jitted_solve(**options):
    import jax

    import hyperjax as hj

    return jax.jit(functools.partial(hj.solve, **options))


@pytest.fixture(params=["plain", pytest.param("jit", marks=pytest.mark.slow)])
def solve(request):
    """`hyperjax.solve` as a plain call, or with all of the problem's numbers traced."""
    import jax
    import numpy as np

    import hyperjax as hj

    def traced(problem, **options):
        with jax.enable_x64(True):
            return jax.tree.map(lambda v: np.asarray(v)[()], _jitted_solve(**options)(problem))

    return hj.solve if request.param == "plain" else traced


@pytest.fixture
def second_a_round(monkeypatch):
    """A clock that shows the round of the last row that a verbose solve has reported."""
    now = [0.0]

    def report(_, row):
        now[0] = float(row.round)

    def start():
        now[0] = 0.0
        return 0.0

    monkeypatch.setattr("hyperjax._driver.table.VerboseTable.__call__", report)
    monkeypatch.setattr("hyperjax._driver.eager.perf_counter", lambda: now[0])
    monkeypatch.setattr("hyperjax._solve.perf_counter", start)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Each compiled program holds memory maps, of which a process may have only so many."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_text().count("\n") > 25_000:
        import jax

        from hyperjax._platform import kernels

        jax.clear_caches()
        kernels._program.cache_clear()


@pytest.fixture
def as_a_script(tmp_path, monkeypatch):
    """For code that users copy, which may write files and switch x64 on."""
    import jax

    monkeypatch.chdir(tmp_path)
    before = jax.config.jax_enable_x64
    yield
    jax.config.update("jax_enable_x64", before)


@pytest.fixture(params=["primal-dual", "recentered"])
def method(request):
    return request.param
