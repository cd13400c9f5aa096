"""Calls from a compiled program to Python."""

import signal
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fresh import afresh, launch, outcome

import hyperjax as hj
from hyperjax._backend import ffi, host_calls, kernels
from hyperjax._backend.arrays import record, static


class Scale(host_calls.Host):
    fingerprint = "scale"

    def solve(self, numbers, right):
        if numbers[0] < 0:
            raise MemoryError("no room")
        return numbers[0] * right


@record
class Hosted:
    host: Scale = static()


def _repeat(hosted, factor, count):
    def body(_, x):
        return host_calls.call_host(hosted.host, factor, x)

    return jax.lax.fori_loop(0, count, body, jnp.ones(2))


HOSTED = Hosted(Scale())


def power(factor, count):
    return kernels.call(_repeat, HOSTED, np.full(1, factor, np.float32), np.int32(count))[0]


@pytest.fixture
def own_host(monkeypatch):
    monkeypatch.setattr(Scale, "__module__", "hyperjax")


def test_a_host_serves_threads_and_passes_its_errors_on(place, own_host):
    assert [afresh(power, 2, 3), afresh(power, 2, 4)] == [(8, True), (16, False)]
    with pytest.raises(MemoryError, match="no room"):
        power(-1, 3)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(power, [2] * 20, range(20))) == [2**k for k in range(20)]
    assert not host_calls._runs


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="there is no such timer")
def test_a_signal_during_calls_to_the_host_is_not_lost(own_host, capfd):
    def ring(*_):
        raise TimeoutError

    assert power(2, 1) == 2
    before = signal.signal(signal.SIGVTALRM, ring)
    try:
        for _ in range(10):
            with pytest.raises(TimeoutError):
                signal.setitimer(signal.ITIMER_VIRTUAL, 0.005)
                while True:
                    power(1, 500)
    finally:
        signal.signal(signal.SIGVTALRM, before)
    assert power(2, 3) == 8 and not capfd.readouterr().err


def test_another_layout_of_xlas_frames_is_refused(monkeypatch):
    monkeypatch.setattr(ffi, "_MAJOR", 99)
    assert not ffi.register("hyperjax_of_the_future", None)


@pytest.mark.slow
def test_without_the_named_target_a_callback_serves_and_is_not_stored(place, monkeypatch):
    monkeypatch.setattr(host_calls, "available", lambda: False)
    problem = hj.Problem([3.0, 2.0], hj.Nonnegative(2), np.ones((1, 2)), [1.0])
    found = [afresh(lambda: hj.solve(problem, projector="sparse").objective) for _ in range(2)]
    assert found == [(2, True), (2, True)]


@pytest.mark.slow
def test_a_process_may_end_while_xla_calls_the_host(tmp_path):
    body = """
import threading
from hyperjax._backend import host_calls
class Slow(host_calls.Host):
    fingerprint = "slow"
    def solve(self, numbers, right):
        begun.set()
        return right
host, begun, value = Slow(), threading.Event(), host_calls.available()
step = lambda _, x: host_calls.call_host(host, x, x)
repeat = jax.jit(lambda x: jax.lax.fori_loop(0, 20_000, step, x))
arguments = [repeat, {host.label: host}, [np.ones(9)]]
threading.Thread(target=host_calls.run, args=arguments, daemon=True).start()
begun.wait()"""
    assert outcome(launch(tmp_path, body)) == (1, True)
