"""MPS and QPS as other programs write them. The data that is read is compared with HiGHS's."""

import gzip
import re
import warnings

import highspy
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import hyperjax as hj

pytestmark = pytest.mark.filterwarnings("error")

# Minimise x + 2y with 4 <= x + y <= 6 and x <= 3.
MODEL = """NAME          T
ROWS
 N  COST
 G  NEED
COLUMNS
    X         COST      1              NEED      1
    Y         COST      2              NEED      1
RHS
    SIDE      NEED      4
RANGES
    WIDTH     NEED      2
BOUNDS
 UP BND       X         3
ENDATA
"""


def before(heading, lines):
    return MODEL.replace(f"\n{heading}\n", f"\n{lines}\n{heading}\n")


def renamed(text, old, new):
    """The fixed columns stay aligned."""
    return re.sub(rf"(?<= ){old}\b {{0,{len(new) - len(old)}}}", new, text)


@pytest.fixture
def save(tmp_path):
    def save(text):
        (tmp_path / "model.mps").write_text(text)
        return tmp_path / "model.mps"

    return save


def assert_as_highs_reads(problem, path):
    """The order of the rows is part of the claim: solution files depend on it."""
    peer = highspy.Highs()
    peer.silent()
    peer.setOptionValue("small_matrix_value", 1e-12)
    assert peer.readModel(str(path)) != highspy.HighsStatus.kError
    model = peer.getModel()
    lp, table, half = model.lp_, model.lp_.a_matrix_, model.hessian_
    n, sign = lp.num_col_, -1 if lp.sense_ == highspy.ObjSense.kMaximize else 1
    rows = scipy.sparse.csc_array((table.value_, table.index_, table.start_), (lp.num_row_, n))
    rows = scipy.sparse.vstack([rows, scipy.sparse.eye_array(n)], "csr")
    lower, upper = np.r_[lp.row_lower_, lp.col_lower_], np.r_[lp.row_upper_, lp.col_upper_]
    equal = lower == upper
    above, below = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal

    def same(ours, theirs):
        assert ours.shape == theirs.shape
        assert abs(ours - theirs).max() <= 1e-12

    assert (problem.sign, problem.offset) == (sign, lp.offset_)
    same(problem.c, sign * np.array(lp.col_cost_))
    assert (problem.A is not None) == equal.any()
    if equal.any():
        same(problem.A, rows[equal])
        same(problem.b, lower[equal])
    if above.any() or below.any():
        same(problem.G, scipy.sparse.vstack([rows[above], -rows[below]]))
        same(problem.h, np.r_[upper[above], -lower[below]])
    if half.dim_:
        Q = scipy.sparse.csc_array((half.value_, half.index_, half.start_), (n, n))
        same(problem.P, sign * (Q + scipy.sparse.tril(Q, -1).T))
    else:
        assert problem.P is None


def test_the_model_has_its_optimum(save):
    problem = hj.read(save(MODEL))
    found = scipy.optimize.linprog(problem.c, problem.G, problem.h, bounds=(None, None))
    assert found.fun == pytest.approx(5)


@pytest.mark.parametrize("layout", ["free", "fixed"])
@pytest.mark.parametrize("name", ["COST", "NEED", "X", "Y", "SIDE", "WIDTH", "BND"])
@pytest.mark.parametrize("form", ["*{}", "*{}*", "* ", "*{} 1"])
def test_a_name_may_begin_with_a_star(save, name, form, layout):
    text = renamed(MODEL, name, form.format(name).ljust(len(name)))
    if layout == "fixed":
        text = renamed(text, *(("X", "X 1") if name == "Y" else ("Y", "Y 1")))
    assert_as_highs_reads(hj.read(save(text)), save(MODEL))


def test_objname_may_begin_with_a_star(save):
    text = before("ROWS", "OBJNAME\n  * the goal\n  *COST").replace(
        " N  COST", " N  SPARE\n N  COST"
    )
    assert_as_highs_reads(hj.read(save(renamed(text, "COST", "*COST"))), save(MODEL))


@pytest.mark.parametrize(
    "remark", ["  * a remark", "\t*remark", " ****", "    * step 2", "*X COST 9"]
)
def test_a_remark_may_stand_anywhere(save, remark):
    text = before("ENDATA", "OBJSENSE\n MIN\nQUADOBJ\nSOS").replace("\n", f"\n{remark}\n")
    assert_as_highs_reads(hj.read(save(f"{remark}\n{text}")), save(MODEL))


@pytest.mark.parametrize("line", ["    * X         COST      9", "    *Z ROOF 1"])
def test_a_remark_that_looks_like_data_is_not_dropped_in_silence(save, line):
    with pytest.warns(UserWarning, match="line 8: .*taken for a comment"):
        problem = hj.read(save(before("RHS", line)))
    assert_as_highs_reads(problem, save(MODEL))


@pytest.mark.parametrize(
    ("heading", "lines"),
    [
        *(("ENDATA", name) for name in ("QUADOBJ", "QMATRIX", "SOS", "SETS", "INDICATORS")),
        *(("ENDATA", name) for name in ("QSECTION COST", "QSECTION NEED", " QCMATRIX NEED")),
        ("ENDATA", "CSECTION K 0.0 QUAD"),
        ("ENDATA", "QUADOBJ\n X X 0"),
        ("BOUNDS", "QUADOBJ\nSOS"),
        ("RHS", " M1 'MARKER' 'INTORG'\n M2 'MARKER' 'INTEND'"),
        ("RHS", " *M 'MARKER' 'INTORG'\n* none\n *M 'MARKER' 'INTEND'\n Y NEED 0"),
        ("RHS", "    M 1       'MARKER'                 'INTORG'"),
    ],
)
def test_an_empty_section_changes_nothing(save, heading, lines):
    assert_as_highs_reads(hj.read(save(before(heading, lines))), save(MODEL))


@pytest.mark.parametrize(
    "bounds",
    [
        " UP BND Z 7",
        " FR BND Z",
        " MI BND Z 0",
        " FR BND 7",
        " LO BND Z 1\n FX BND A 2\n UP BND Z 7",
    ],
)
def test_a_column_may_be_named_only_in_bounds(save, bounds):
    path = save(before("ENDATA", bounds))
    with pytest.warns(UserWarning, match="line 14: .*not under COLUMNS"):
        assert_as_highs_reads(hj.read(path), path)


@pytest.mark.parametrize(
    ("heading", "lines", "line"),
    [
        ("RHS", " Y NEED 5", 8),
        ("RHS", " Y COST 5 NEED 7", 8),
        ("RHS", " Z NEED 2 NEED 3", 8),
        ("RHS", " Z NEED 0\n Z NEED 2\n Z NEED 3", 10),
        ("RANGES", " SIDE NEED 5", 10),
        ("RANGES", " SIDE COST 0\n SIDE COST 8", 11),
        ("BOUNDS", " WIDTH NEED 7", 12),
        *(("ENDATA", f" {bound}", 14) for bound in ("UP BND X 5", "FX BND X 2", "FR BND X")),
        ("ENDATA", " MI BND Y\n LO BND Y 1", 15),
        ("ENDATA", " FR BND Y\n UP BND Y 1", 15),
    ],
)
def test_of_repeated_values_the_first_counts(save, heading, lines, line):
    path = save(before(heading, lines))
    with pytest.warns(UserWarning, match=f"line {line}: .*already has.*ignored") as caught:
        assert_as_highs_reads(hj.read(path), path)
    assert len(caught) == 1


def test_a_column_may_be_continued_later(save):
    text = before("RHS", " X NEED 1").replace("1              NEED      1", "1")
    assert_as_highs_reads(hj.read(save(text)), save(MODEL))


def test_a_long_number_may_overrun_the_last_fixed_column(save):
    text = renamed(MODEL, "X", "X 1").replace("NEED      1", "NEED      10.0000000000e-1")
    assert_as_highs_reads(hj.read(save(text)), save(MODEL))


@pytest.mark.parametrize(
    ("heading", "lines", "message"),
    [
        ("RHS", " M 'MARKER' 'INTORG'\n Z COST 1\n M 'MARKER' 'INTEND'", "line 8: integer"),
        ("RHS", " M 'MARKER' 'INTORG'\n *Z COST 1\n M 'MARKER' 'INTEND'", "line 8: integer"),
        ("RHS", " S1 S 'MARKER' 'SOSORG'", "line 8: .*SOSORG"),
        ("RHS", " *Z COST 1\n *Z ROOF 1", "line 9: .*ROOF"),
        *(("RHS", f" Z COST {word}", "line 8: .*finite") for word in ("nan", "1e999", "1_0")),
        ("RANGES", " NEED 1e30", "line 10: .*infinite"),
        ("ENDATA", " UP BND 7", "line 14: a bound is"),
        ("ENDATA", " UP BND Z", "line 14: .*number"),
        ("ENDATA", " LO BND Y 1e20", "line 14: .*infinite"),
        ("ENDATA", "SOS\n S1 SOS s 1\n X 1", "line 14: special ordered sets"),
        ("ENDATA", "QCMATRIX NEED\n X X 1", "line 14: quadratic constraints"),
        ("ENDATA", "QSECTION NEED\n X X 1", "line 14: quadratic constraints"),
        ("ENDATA", "QSECTION ROOF\n X X 1", "line 14: .*ROOF"),
        ("ENDATA", "QMATRIX\n X X 2\n X Y 1\n Y Y 2", "line 16: .*not symmetric.*'X', 'Y'"),
        ("ENDATA", "QMATRIX\n X Y 1\n Y X 1.5", "line 15: .*not symmetric.*1.5"),
        ("ENDATA", "QUADOBJ\n X Y 1\n Y X 1", "line 16: .*one triangle"),
        ("ENDATA", "QUADOBJ\n X X -1", "line 15: .*not convex"),
        ("ENDATA", "QUADOBJ\n X X 1\nOBJSENSE MAX", "line 15: .*MAX.*not convex"),
        ("ENDATA", "QUADOBJ\n X X", "line 15: .*column and value"),
        ("ENDATA", "QUADOBJ\n              X         1", "line 15: .*name is blank"),
        ("RHS", "              Z COST 1\n              NEED 1", "line 9: .*name is blank"),
        ("RHS", "    NEED 1", "line 8: a line of COLUMNS"),
        ("COLUMNS", "LAZYCONS\n L  NEED", "line 6: .*declared twice"),
        ("ENDATA", "PWLOBJ\n X 1 1", "line 14: piecewise-linear"),
        ("ENDATA", "GENCONS\n ABS g\n X\n Y", "line 14: general constraints"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(save, heading, lines, message):
    with pytest.raises(ValueError, match=message):
        hj.read(save(before(heading, lines)))


@pytest.mark.parametrize("layout", ["free", "fixed", "indented"])
@pytest.mark.parametrize("lines", ["BRANCH\n UP X 1", "Branch", "BRANCH first 1\n X 1"])
@pytest.mark.parametrize("heading", ["COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA"])
def test_an_unknown_section_is_named(save, heading, lines, layout):
    text = before(heading, lines)
    line = text.upper().count("\n", 0, text.upper().index("BRANCH")) + 1
    text = renamed(text, "NEED", "NEED 1") if layout == "fixed" else text
    text = re.sub(r"(?m)^", "  ", text) if layout == "indented" else text
    with pytest.raises(ValueError, match=f"(?i)line {line}: the section 'BRANCH' is unknown"):
        hj.read(save(text))


def test_an_unknown_section_is_told_from_data_that_is_not_indented(save):
    def flush(text):
        return save(re.sub(r"(?m)^ +", "", text))

    with pytest.raises(ValueError, match="line 8: the section 'BRANCH' is unknown"):
        hj.read(flush(before("RHS", "BRANCH")))
    with pytest.raises(ValueError, match="line 8: the row 'ROOF' is unknown"):
        hj.read(flush(before("RHS", "Z ROOF 1")))


@pytest.mark.parametrize("comment", ["*SENSE:Maximize", "* sense: MAX ", "  *SENSE:Maximise"])
def test_the_comment_of_pulp_maximises(save, comment):
    with pytest.warns(UserWarning, match="line 1: the objective is maximised.*OBJSENSE"):
        problem = hj.read(save(f"{comment}\n{MODEL}"))
    assert (problem.sign, problem.c.tolist()) == (-1, [-1, -2])
    assert_as_highs_reads(problem, save(before("ROWS", "OBJSENSE\n MAX")))


@pytest.mark.parametrize(
    ("text", "sign"),
    [
        ("*SENSE:Minimize\n" + MODEL, 1),
        ("*SENSE:Maximize\n" + before("ROWS", "OBJSENSE\n MIN"), 1),
        ("*SENSE:Maximize\n" + before("ROWS", "OBJSENSE MAX"), -1),
        ("*SENSE:Minimize\n" + before("ENDATA", "OBJSENSE MAX"), -1),
        ("OBJSENSE\n MAX\n" + MODEL, -1),
        ("* sense: maximize, so the costs were negated\n" + MODEL, 1),
        (before("RHS", "*SENSE:Maximize"), 1),
    ],
)
def test_objsense_overrules_the_comment_and_other_comments_say_nothing(save, text, sign):
    problem = hj.read(save(text))
    assert (problem.sign, problem.c.tolist()) == (sign, [sign, 2 * sign])


@pytest.mark.parametrize("name", ["NEED", "NEED 1", "LAZYCONS"])
@pytest.mark.parametrize("heading", ["LAZYCONS", "LAZYCONS 2", "lazycons\nLAZYCONS 3", "USERCUTS"])
def test_lazy_rows_and_cuts_are_rows(save, heading, name):
    text = MODEL.replace(" G  NEED", f"{heading}\n G  NEED").replace("SIDE", "    ")
    assert_as_highs_reads(hj.read(save(renamed(text, "NEED", name))), save(MODEL))


BLANKS = """NAME          T
ROWS
 N  COST
 G  NEED
COLUMNS
    X         COST      1
* a remark
              NEED      1
    Y         NEED      1
              'MARKER'                 'INTEND'
              COST      2
RHS
    SIDE      COST      0
              NEED      4
RANGES
              NEED      2
BOUNDS
 LO BND       X         0
 UP           X         3
 PL           Y
QUADOBJ
    X         X         2
              Y         1
    Y         Y         4
ENDATA
"""


@pytest.mark.parametrize(
    ("old", "new"),
    [("X", "X"), ("X", "X 1"), ("NEED", "NEED 1"), ("NEED", "*NEED"), ("NEED", "RHS ")],
)
def test_a_blank_name_is_the_one_above(save, old, new):
    problem = hj.read(save(renamed(BLANKS, old, new)))
    assert_as_highs_reads(problem, save(before("ENDATA", TRIANGLE)))


@pytest.mark.parametrize(
    ("heading", "lines"),
    [
        ("RANGES", "    OTHER     NEED      9\n              COST      9"),
        ("BOUNDS", "    OTHER     COST      9\n              NEED      9"),
        ("ENDATA", " UP OTHER     X         9\n UP           Y         1\n MI           Y"),
    ],
)
def test_a_blank_name_continues_a_set_that_is_not_read(save, heading, lines):
    with pytest.warns(UserWarning, match="several sets"):
        problem = hj.read(save(before(heading, lines)))
    assert_as_highs_reads(problem, save(MODEL))


TRIANGLE = "QUADOBJ\n X X 2\n X Y 1\n Y Y 4"


@pytest.mark.parametrize(
    "section",
    [
        TRIANGLE,
        "QUADOBJ\n X X 2\n Y X 1\n Y Y 4",
        "QUADOBJ\n X X 2 Y 1\n Y Y 4",
        "QMATRIX\n X X 2\n X Y 1\n Y X 1\n Y Y 4",
        "QSECTION COST\n X X 2\n X Y 1\n Y Y 4",
    ],
)
@pytest.mark.parametrize("sense", ["MIN", "MAX"])
def test_a_quadratic_objective(save, section, sense):
    section = re.sub(r"(\d)", r"-\1", section) if sense == "MAX" else section
    path = save(before("ENDATA", section).replace("ROWS", f"OBJSENSE\n    {sense}\nROWS"))
    problem = hj.read(path)
    assert problem.P.toarray().tolist() == [[2, 1], [1, 4]]
    assert_as_highs_reads(problem, path)


@pytest.mark.parametrize(
    "text",
    [
        before("ENDATA", TRIANGLE).replace(" X", " *X"),
        before("BOUNDS", TRIANGLE),
        before("ENDATA", TRIANGLE.replace("QUADOBJ", "QSECTION")),
        f"{MODEL}NAME T\n{TRIANGLE}\nENDATA\n",
    ],
    ids=["starred name", "before BOUNDS", "no row named", "after ENDATA"],
)
def test_a_quadratic_objective_as_others_write_it(save, text):
    assert_as_highs_reads(hj.read(save(text)), save(before("ENDATA", TRIANGLE)))


@pytest.mark.parametrize(("name", "pack"), [("a.qps", bytes), ("A.QPS.gz", gzip.compress)])
def test_the_suffix_tells_a_qps_file(tmp_path, name, pack):
    (tmp_path / name).write_bytes(pack(f"OBJNAME COST\n{MODEL}".encode()))
    assert hj.read(tmp_path / name).c.tolist() == [1, 2]


@pytest.mark.parametrize(
    "name", ["hs21", "hs118", "cvxqp1_s", "dual1", "qe226", "qforplan", "values"]
)
def test_maros_meszaros_agrees_with_highs(data, save, name):
    path = data / "maros-meszaros" / f"{name}.qps.gz"
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "P is slightly indefinite")  # as that of `values` is
        problem = hj.read(path)
    assert_as_highs_reads(problem, save(gzip.decompress(path.read_bytes()).decode()))


def test_a_right_hand_side_may_have_the_name_of_a_row(data):
    """HiGHS takes that name for a row, so the reference is the published optimum."""
    problem = hj.read(data / "maros-meszaros" / "dpklo1.qps.gz")
    P, A, c = problem.P.toarray(), problem.A.toarray(), problem.c
    system = np.block([[P, A.T], [A, np.zeros((len(A), len(A)))]])
    x = np.linalg.solve(system, np.r_[-c, problem.b])[: c.size]
    assert c @ x + x @ P @ x / 2 == pytest.approx(0.37009622, abs=1e-8)


def test_a_comment_that_fails_as_data_names_no_set(tmp_path):
    path = tmp_path / "commented.mps"
    path.write_text(
        "NAME\nROWS\n N cost\n G R1\nCOLUMNS\n x cost 1 R1 1\nRHS\n * R1 1e30\n rhs R1 3\nENDATA\n"
    )
    with pytest.warns(UserWarning, match="taken for a comment"):
        problem = hj.read(path)
    assert hj.solve(problem).objective == pytest.approx(3, abs=1e-5)
