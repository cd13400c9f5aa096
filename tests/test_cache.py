"""Compiled code between processes. Each process reports how often it has called XLA."""

import os
import subprocess
import sys

import pytest

from hyperjax._backend import cache

SCRIPT = """
import sys, jax, numpy as np, jax.numpy as jnp, hyperjax as hj
before, seen = dict(jax.config.values), []
jax.monitoring.register_event_duration_secs_listener(lambda event, *a, **k: seen.append(event))
{}
assert before.items() <= jax.config.values.items()
print(round(float(value), 4), sum(event.endswith("backend_compile_duration") for event in seen))
"""
SPARSE = """
problem = hj.Problem([3.0, 2.0], hj.Nonnegative(2), np.ones((1, 2)), [1.0])
value = hj.solve(problem, projector="sparse").objective
"""
TINY = "value = hj.SecondOrder(2).polynomial([3.0, 1.0])"


@pytest.fixture
def start(tmp_path):
    def begin(body, **settings):
        own = {"XDG_CACHE_HOME": str(tmp_path), "HYPERJAX_NO_CACHE": ""}
        line = [sys.executable, "-c", SCRIPT.format(body)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen(line, env=os.environ | own | settings, **pipes)

    return begin


def outcome(process):
    out, err = process.communicate(timeout=300)
    assert process.returncode == 0 and not err, err
    value, compilations = out.split()
    return float(value), int(compilations) > 0


@pytest.fixture
def place(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("HYPERJAX_NO_CACHE")
    return cache.folder()


def test_two_processes_at_once_leave_what_a_third_needs(start):
    assert [outcome(each)[0] for each in [start(SPARSE), start(SPARSE)]] == [2, 2]
    assert outcome(start(SPARSE)) == (2, False)


def test_a_truncated_entry_is_replaced(start, tmp_path):
    assert outcome(start(TINY)) == (8, True)
    (entry,) = (tmp_path / "hyperjax").iterdir()
    entry.write_bytes(entry.read_bytes()[:-100])
    assert [outcome(start(TINY)), outcome(start(TINY))] == [(8, True), (8, False)]


@pytest.mark.parametrize(
    "body",
    [
        "value = hj.Hyperbolic(lambda x: x[0]**2 - {} * x[1]**2, [1, 0]).eigenvalues([0, 1])[1]",
        """
class Wedge(hj.Cone):
    dim, degree, direction = 2, 2, np.array([1.0, 0])
    def log_polynomial(self, x):
        return jnp.log(x[0] ** 2 - {} * x[1] ** 2)
value = (-Wedge().polynomial([0.0, 1.0])) ** 0.5""",
    ],
    ids=["function", "subclass"],
)
def test_an_edited_polynomial_gets_no_stale_code(start, body):
    found = [outcome(start(body.format(factor))) for factor in (4, 9, 4)]
    assert found == [(2, True), (3, True), (2, False)]


def test_a_folder_that_cannot_be_written_is_no_error(start, place, tmp_path, monkeypatch):
    (tmp_path / "file").touch()  # no folder can be made under it, even by root
    assert outcome(start(TINY, XDG_CACHE_HOME=str(tmp_path / "file"))) == (8, True)

    def refuse(**options):
        raise PermissionError("Read-only file system")

    cache.write(place, "old", b"kept")
    monkeypatch.setattr("tempfile.mkstemp", refuse)
    cache.write(place, "new", b"lost")
    assert (cache.read(place, "old"), cache.read(place, "new")) == (b"kept", None)


def test_the_entries_used_longest_ago_give_way(place, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 3500)
    for age, key in enumerate("abc"):
        cache.write(place, key, bytes(1000))
        os.utime(place / key, (age, age))
    assert cache.read(place, "a")
    cache.write(place, "d", bytes(1000))
    assert sorted(path.name for path in place.iterdir()) == ["a", "c", "d"]


@pytest.mark.skipif(sys.platform == "win32", reason="it has no such permissions")
def test_what_others_can_write_to_is_not_read(place):
    cache.write(place, "key", b"code")
    (place / "key").chmod(0o666)
    assert cache.read(place, "key") is None
    place.chmod(0o777)
    assert cache.folder() is None


def test_it_can_be_turned_off_and_gives_way_to_jaxs_own(start, tmp_path):
    for settings in (
        {"HYPERJAX_NO_CACHE": "1"},
        {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax")},
    ):
        assert outcome(start(TINY, **settings))[0] == 8
        assert not (tmp_path / "hyperjax").exists()


def test_an_option_that_xla_lacks_is_skipped(monkeypatch):
    from hyperjax._backend import kernels

    class Lowered:
        def compile(self, options):
            if "xla_cpu_use_fusion_emitters" in options:
                raise RuntimeError("No such compile option: 'xla_cpu_use_fusion_emitters'")
            return options

    device = kernels.default_device()  # before XLA could read other flags
    monkeypatch.setenv("XLA_FLAGS", "")
    monkeypatch.setattr(kernels, "_lacking", set())
    options = kernels._compile(Lowered(), kernels.ONCE, device)
    assert options == {"xla_backend_optimization_level": 0}
