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


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Each compiled program holds memory maps, of which a process may have only so many."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_text().count("\n") > 25_000:
        import jax

        from hyperjax._backend import kernels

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
