"""Compiled code between processes. Each process reports how often it has called XLA."""

import functools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from fresh import afresh, launch, outcome

import hyperjax as hj
from hyperjax._backend import cache, edits, kernels, storing, surroundings
from hyperjax._polynomials.traced import trace

SPARSE = """
problem = hj.Problem([3.0, 2.0], hj.Nonnegative(2), np.ones((1, 2)), [1.0])
value = hj.solve(problem, projector="sparse").objective
"""
TINY = "value = hj.SecondOrder(2).polynomial([3.0, 1.0])"


@pytest.fixture
def start(tmp_path):
    return functools.partial(launch, tmp_path)


@pytest.mark.slow
def test_two_processes_at_once_leave_what_a_third_needs(start):
    assert [outcome(each)[0] for each in [start(SPARSE), start(SPARSE)]] == [2, 2]
    assert outcome(start(SPARSE)) == (2, False)


@pytest.mark.slow
def test_a_truncated_entry_is_replaced(start, tmp_path):
    assert outcome(start(TINY)) == (8, True)
    (entry,) = (tmp_path / "hyperjax").iterdir()
    entry.write_bytes(entry.read_bytes()[:-100])
    assert [outcome(start(TINY)), outcome(start(TINY))] == [(8, True), (8, False)]


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_it_can_be_turned_off_and_gives_way_to_jaxs_own(start, tmp_path):
    for settings in (
        {"HYPERJAX_NO_CACHE": "1"},
        {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax")},
    ):
        assert outcome(start(TINY, **settings))[0] == 8
        assert not (tmp_path / "hyperjax").exists()


def test_an_option_that_xla_lacks_is_skipped(monkeypatch):
    class Lowered:
        def compile(self, options):
            if "xla_cpu_use_fusion_emitters" in options:
                raise RuntimeError("No such compile option: 'xla_cpu_use_fusion_emitters'")
            return options

    device = kernels.default_device()  # before XLA could read other flags
    monkeypatch.setenv("XLA_FLAGS", "")
    monkeypatch.setattr(kernels, "_lacking", set())
    options = kernels._compile(Lowered(), kernels.ONCE, device)
    assert options["xla_backend_optimization_level"] == 0
    assert "xla_cpu_use_fusion_emitters" not in options


def lorentz():
    return hj.SecondOrder(2).polynomial([3.0, 1.0])


def test_an_entry_that_fails_to_load_is_deleted(place, monkeypatch):
    assert afresh(lorentz) == (8, True)
    (entry,) = place.iterdir()
    cache.write(place, entry.name, b"no program")
    monkeypatch.setattr(cache, "write", lambda *arguments: None)
    assert afresh(lorentz) == (8, True) and not entry.exists()


def test_an_entry_that_fails_to_run_is_replaced(place):
    assert afresh(hj.SecondOrder(3).polynomial, [3.0, 1, 1]) == (7, True)
    (other,) = place.iterdir()
    assert afresh(lorentz) == (8, True)
    (entry,) = set(place.iterdir()) - {other}
    cache.write(place, entry.name, cache.read(place, other.name))
    assert [afresh(lorentz), afresh(lorentz)] == [(8, True), (8, False)]


def test_a_failure_that_shows_only_in_the_outputs_is_caught(place, monkeypatch):
    class Failed:
        def block_until_ready(self):
            raise jax.errors.JaxRuntimeError("INTERNAL")

    assert afresh(lorentz) == (8, True)
    monkeypatch.setattr(storing, "load", lambda *arguments: lambda *inputs: Failed())
    assert afresh(lorentz) == (8, True)


def test_other_messages_get_through_while_a_program_loads(capfd, monkeypatch):
    monkeypatch.setattr(storing, "_WARNS_FALSELY", True)
    with storing._without_false_alarms():
        os.write(2, b"E cpu_aot_loader.cc] Target machine feature +prefer-no-gather is not\nreal\n")
    assert capfd.readouterr().err == "real\n"


def wedge(rows):
    """A new class, whose polynomial is the product of the entries of `rows(self) @ x`."""

    class Wedge(hj.Cone):
        dim, degree, direction = 2, 2, np.array([1.0, 0])

        def __init__(self):
            self.first, self.second = np.array([[1.0, 1], [1, -1]]), np.array([[1.0, 2], [1, -2]])

        def log_polynomial(self, x):
            return jnp.sum(jnp.log(rows(self) @ x))

    return Wedge()


def test_the_key_says_which_arguments_are_used(place):
    edited = [lambda cone: cone.first, lambda cone: cone.second, lambda cone: cone.first]
    found = [afresh(wedge(rows).polynomial, [3.0, 1]) for rows in edited]
    assert found == [(8, True), (5, True), (8, False)]


@pytest.mark.parametrize("nested", [False, True])
def test_the_key_holds_large_constants(place, nested):
    def value(slope):
        many = np.tile([[1.0, slope], [1, -slope]], (500, 1, 1))

        def rows(scale):
            return jnp.mean(scale * many, axis=0)

        cone = wedge(lambda cone: (jax.jit(rows) if nested else rows)(cone.first[0, 0]))
        return cone.polynomial([3.0, 1])

    assert [afresh(value, slope)[0] for slope in (1, 2, 1)] == [8, 5, 8]


def test_the_key_holds_the_options_of_jax(place):
    def draw():
        return kernels.call(_draw, np.int32(0))

    plain = afresh(draw)[0]
    with jax.threefry_partitionable(not jax.config.jax_threefry_partitionable):
        assert draw() == _draw(0) != plain
    assert afresh(lorentz) == (8, True)
    with jax.numpy_rank_promotion("warn"):
        assert afresh(lorentz) == (8, True)
    with jax.explain_cache_misses(True):
        assert afresh(lorentz) == (8, False)


def _draw(seed):
    return jax.random.randint(jax.random.key(seed), (3,), 0, 1000, np.int32)[2]


@pytest.mark.slow
def test_source_that_changes_after_the_import_is_not_mistaken(start, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(Path(hj.__file__).parent, "hyperjax", ignore=shutil.ignore_patterns("*.pyc"))
    edit = """
with open("hyperjax/_cones/second_order.py", "a") as file:
    file.write("SecondOrder._polynomial = lambda self, x: x[0]")
"""
    assert [outcome(start(edit + TINY)), outcome(start(TINY))] == [(8, True), (3, True)]


def test_processors_differ_where_linux_does_not_list_them(monkeypatch, tmp_path):
    def on(system, features):
        monkeypatch.setattr(sys, "platform", system)
        monkeypatch.setattr(np, "show_config", lambda mode: {"SIMD Extensions": features})
        answer = subprocess.CompletedProcess([], 0, f"hw.optional.{features}: 1")
        monkeypatch.setattr(subprocess, "run", lambda *line, **options: answer)
        return surroundings._processor.__wrapped__()

    monkeypatch.setattr(surroundings, "_CPUINFO", tmp_path / "absent")
    monkeypatch.setattr("platform.processor", lambda: "i386")
    for system in ("darwin", "win32"):
        assert on(system, "avx2") == on(system, "avx2") != on(system, "avx512f")


def square_with(first, second=1.0):
    """x², whose first and second derivatives are these multiples of the true ones."""
    square, double = jax.custom_jvp(lambda x: x * x), jax.custom_jvp(lambda x: 2 * x)
    double.defjvp(lambda x, t: (double(*x), 2 * second * t[0]))
    square.defjvp(lambda x, t: (square(*x), first * double(*x) * t[0]))
    return square


def test_a_changed_rule_makes_another_polynomial(x64):
    bend = jax.jit(lambda p: jax.hessian(p)(jnp.ones(1))[0, 0])
    rules = [(1.0, 1.0), (3.0, 1.0), (1.0, 5.0), (1.0, 1.0)]
    traces = [trace(lambda x, r=r: square_with(*r)(x[0]), 1, "float64") for r in rules]
    assert [bend(p) for p in traces] == [2, 6, 10, 2]
    assert jax.tree.structure(traces[0]) == jax.tree.structure(traces[3])


@pytest.mark.slow
def test_a_determinant_is_found_without_a_trace(place, monkeypatch):
    def value():
        cone = hj.Hyperbolic(lambda x: jnp.linalg.det(jnp.diag(x)), np.ones(4))
        return cone.polynomial([1.0, 2, 3, 4])

    assert afresh(value) == (24, True)
    monkeypatch.setattr(edits, "tracing", None)
    assert afresh(value) == (24, False)


def _slope(cone, x):
    return jax.jit(_inner_slope)(cone, x)


def _inner_slope(cone, x):
    return jax.grad(cone.log_polynomial)(x)[0]


@pytest.mark.parametrize("traced", [False, True])
def test_a_subclass_follows_edits_within_a_process(place, x64, traced):
    log, weights, traces = jax.custom_jvp(lambda x: jnp.log(x)), {"own": 1.0}, []
    log.defjvp(lambda x, t: (log(*x), t[0] / x[0]))

    class Ray(hj.Cone):
        dim, degree, direction = 1, 1, np.ones(1)

        def log_polynomial(self, x):
            traces.append(True)
            return weights["own"] * log(x[0])

    def slope():
        def at(x):
            return kernels.call(_slope, Ray(), x)

        return jax.vmap(at)(np.ones((1, 1)))[0] if traced else at(np.ones(1))

    assert [slope(), slope(), len(traces)] == [1, 1, 1]
    log.defjvp(lambda x, t: (log(*x), 2 * t[0] / x[0]))
    assert slope() == 2
    weights["own"] = 3.0
    assert slope() == 6
    Ray.log_polynomial = lambda self, x: 7 * x[0]
    assert slope() == 7


def test_an_optimiser_follows_edits_within_a_process(place, x64):
    rates = [2.0]
    inner = optax.sgd(lambda count: rates[0])

    def step(x, inner):
        return inner.update(x, inner.init(x))[0]

    assert kernels.call(step, np.ones(()), inner=inner) == -2
    rates[0] = 3.0
    assert kernels.call(step, np.ones(()), inner=inner) == -3


def test_a_subclass_may_keep_its_arrays_on_another_device():
    cone = jax.device_put(wedge(lambda cone: cone.second), jax.devices()[1])
    assert cone.polynomial([3.0, 1]) == pytest.approx(5)
    assert hj.smooth_min(cone, [3.0, 1], 1e-3) == pytest.approx(1, abs=1e-5)
    with jax.default_device(jax.devices()[2]):
        assert cone.eigenvalues([3.0, 1]) == pytest.approx([1, 5])
