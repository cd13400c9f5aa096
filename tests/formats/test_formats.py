import gzip
import os
import re
import threading
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
from oracles import assert_certified

import hyperjax as hj
from benchmarks import reading
from hyperjax._formats.text import read_text

FILES = Path(__file__).parents[1] / "files"
SDPA, MPS, QPS, CBF = "blocks.dat-s", "bounds.mps", "quadratic.qps", "cones.cbf"


def contents(problem):
    arrays = (problem.c, problem.A, problem.b, problem.G, problem.h, problem.offset, problem.P)
    dense = [a.toarray() if hasattr(a, "toarray") else a for a in arrays]
    return [repr(problem), problem.sign, *(np.asarray(a).tolist() for a in dense)]


@pytest.fixture
def edited(tmp_path):
    def read(name, edit):
        original = (FILES / name).read_text()
        changed = edit(original) if callable(edit) else original.replace(*edit)
        assert changed != original
        (tmp_path / name).write_bytes(changed.encode() if isinstance(changed, str) else changed)
        return hj.read(tmp_path / name)

    return read


@pytest.mark.slow
@pytest.mark.parametrize(("name", "optimum"), [(SDPA, 4.0), (MPS, 34.5), (CBF, -12.0)])
def test_a_file_has_the_optimum_worked_out_by_hand(name, optimum):
    problem = hj.read(FILES / name)
    solution = hj.solve(problem)
    assert_certified(problem, solution)
    assert solution.objective == pytest.approx(optimum, rel=2e-6)


def test_mps_ranges_and_bounds_agree_with_highs():
    import highspy

    problem, peer = hj.read(FILES / MPS), highspy.Highs()
    peer.silent()
    peer.readModel(str(FILES / MPS))
    for cost in np.random.default_rng(0).standard_normal((20, 6)):
        peer.changeColsCost(6, np.arange(6), cost)
        peer.run()
        ours = scipy.optimize.linprog(
            -cost, problem.G, problem.h, problem.A, problem.b, (None, None)
        )
        assert problem.offset - ours.fun == pytest.approx(peer.getObjectiveValue())


SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 with no mark": lambda text: text.encode("utf-16-be"),
    "crlf": ("\n", "\r\n"),
    "cr": ("\n", "\r"),
    "tabs": lambda text: re.sub(" +", "\t", text),
    "blank lines": ("\n", "  \n\n"),
    "no final newline": str.rstrip,
    "gzip": lambda text: gzip.compress(text.encode()),
    "end-of-file mark": lambda text: text + "\x1a",
    "fortran": lambda text: re.sub(r"(\d\.\d)", r"\1D+00", text),
    "latin-1 comment": lambda text: text.replace(" ", " é ", 1).encode("latin-1"),
}


@pytest.mark.parametrize("name", [SDPA, MPS, QPS, CBF])
@pytest.mark.parametrize("how", SAVED)
@pytest.mark.parametrize("block", [9, 2**18])
def test_a_file_as_people_save_it(edited, monkeypatch, name, how, block):
    monkeypatch.setattr("hyperjax._formats.text._BLOCK", block)
    assert contents(edited(name, SAVED[how])) == contents(hj.read(FILES / name))


@pytest.mark.parametrize(
    ("name", "edit"),
    [
        (SDPA, ("2\n2\n2 -2\n1.0 4.0", "2 =mdim\n2 =nblocks\n(2, -2)\n{+1.0, +4.0}")),
        (SDPA, ("0 1 1 2", "0 1 2 1")),
        (SDPA, ("1.0 4.0", "1.0\n4.0")),
        (SDPA, ("0 1 1 2 -1.0", "0 1 1 2 -1.0\n0 1 2 1 -1.0")),
        (CBF, ("OBJSENSE", "POWCONES\n0 0\nOBJSENSE")),
        (MPS, str.lower),
        (MPS, ("OBJSENSE\n    MAX", "OBJSENSE MAXIMIZE")),
        (MPS, ("FLOOR", "FL OR")),
        (MPS, ("RHS       ", "          ")),
        (CBF, str.lower),
        (CBF, ("0 1 0 2.0", "0 0 1 2.0")),
    ],
)
def test_a_file_as_people_write_it(edited, name, edit):
    assert contents(edited(name, edit)) == contents(hj.read(FILES / name))


@pytest.mark.parametrize(
    ("name", "edit", "message"),
    [
        (SDPA, ("2 2 2 2 -1.0\n", "2 2 2"), "line 12"),
        (SDPA, ("1 1 1 1 1.0", "1 1 1 3 1.0"), "line 9"),
        (SDPA, ("1 1 1 1 1.0", "0 1 2 1 5.0"), "line 9"),
        (SDPA, ("1 1 1 1 1.0", "0 1 1 2 -1.0"), "line 9.*given before"),
        (SDPA, ("1 1 1 1 1.0", "0 1 2 1 -1.0\n0 1 1 2 -1.0"), "line 10.*given before"),
        (SDPA, ("2 2 2 2 -1.0", "2 2 2 2 -1.0\n*INTEGER\n*1"), "line 13.*integer"),
        (SDPA, ("1 2 1 1", "1 2 1 2"), "line 10.*diagonal"),
        (SDPA, ("0.5\n0", "nan\n0"), "line 7.*finite"),
        (SDPA, ("2 -2", "2000000 -2"), "line 4.*limit of 60,000,000"),
        (MPS, ("ENDATA", ""), "ENDATA.*cut short"),
        (MPS, (" PL BND", " BV BND"), "line 34.*integer"),
        (MPS, ("COLUMNS\n", "COLUMNS\n M 'MARKER' 'INTORG'\n"), "line 13.*integer"),
        (MPS, ("ENDATA", "QCMATRIX CAP\n A A 1.0\nENDATA"), "line 35.*QCMATRIX"),
        (MPS, ("A         FLOOR", "A         ROOF "), "line 14.*ROOF"),
        (CBF, ("0 1 1 1.0\n", ""), "line 67.*cut short"),
        (CBF, ("7 0 1.0", "0 0 2.0"), "line 50.*given before"),
        (CBF, ("VER\n3", "VER\n5"), "line 3.*version"),
        (CBF, ("QR 3", "@0:POW 3"), "line 24.*POWCONES"),
        (CBF, ("PSDCON\n", "INT\n1\n0\n\nPSDCON\n"), "INT"),
        (CBF, ("3 2\nF 2", "99999999999 2\nF 99999999998"), "line 13.*limit of 60,000,000"),
        (CBF, lambda text: gzip.compress(text.encode())[:-20], "gzip data is damaged"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(edited, name, edit, message):
    with pytest.raises(ValueError, match=message):
        edited(name, edit)


@pytest.mark.parametrize("version", [1, 4, 5])
@pytest.mark.parametrize(("cone", "line"), [("F 2", 14), ("QR 3", 24)])
@pytest.mark.parametrize("name", ["SVECPSD", "ONENORM", "INFNORM", "@0:POWH", "GMEANABS*"])
def test_a_cone_that_we_lack_is_named(edited, name, cone, line, version):
    def edit(text):
        return text.replace("VER\n3", f"VER\n{version}").replace(cone, f"{name} {cone[-1]}")

    with pytest.raises(ValueError, match=f"line {line}: .*cone {re.escape(name)} is not supported"):
        edited(CBF, edit)


@pytest.mark.parametrize(
    ("before", "message"),
    [
        ("POWCONES\n1 2\n2\n1.0\n1.0", "cone ONENORM"),
        ("INT\n1\n0", "cone ONENORM"),
        ("NEWSECTION\n1", "cone ONENORM"),
    ],
)
def test_the_first_cone_that_we_lack_is_named_before_other_faults(edited, before, message):
    with pytest.raises(ValueError, match=message):
        edited(CBF, ("CON\n8 4\nQ 3", f"{before}\nCON\n8 4\nONENORM 3"))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes")
def test_a_pipe_is_read(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(
        target=pipe.write_bytes, args=[(FILES / MPS).read_bytes()], daemon=True
    ).start()
    assert contents(hj.read(pipe)) == contents(hj.read(FILES / MPS))


def test_unpacking_stops_at_the_limit(edited, monkeypatch):
    monkeypatch.setattr("hyperjax._formats.text._UNPACKED_LIMIT", 100)
    with pytest.raises(ValueError, match="unpacks to more than the limit"):
        edited(MPS, SAVED["gzip"])


def test_the_whole_text_is_decoded_like_the_lines(tmp_path):
    (path := tmp_path / "text").write_bytes(gzip.compress("é\r\n−1\r".encode("utf-16")))
    assert read_text(path) == "é\n-1\n"


def test_reading_takes_a_small_multiple_of_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr("hyperjax._formats.text._BLOCK", 2**12)
    reading.write(path := tmp_path / "large.mps", megabytes=1, entries=10)
    tracemalloc.start()
    try:
        hj.read(path)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 2.5 * path.stat().st_size
