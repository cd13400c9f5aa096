"""Each ordinary mistake works, or names its cause and its cure."""

import importlib
import sys

import jax.numpy as jnp
import numpy as np
import pytest

import hyperjax as hj

ONES, ROW, ORTHANT = np.ones(3), np.ones((1, 3)), hj.Nonnegative(3)
LP = hj.Problem([3.0, 1, 2], ORTHANT, ROW, [1.0])


def cone_of(p, direction=(1.0, 0, 0), **options):
    return lambda: hj.Hyperbolic(p, direction, **options)


MISTAKES = {
    "not real-rooted.*check the formula": cone_of(lambda x: x @ x),
    "not hyperbolic.*not real": cone_of(lambda x: x[0] ** 4 - x[1] ** 4 - x[2] ** 4),
    "not hyperbolic.*and the direction": cone_of(lambda x: x[0] ** 3 - x[1] ** 3),
    "not hyperbolic.*has the root": cone_of(
        lambda x: (x[0] ** 2 - x[1:] @ x[1:]) * (x[0] ** 2 + 1e-4 * x[1] ** 2)
    ),
    "not homogeneous.*extra variable": cone_of(lambda x: x[0] ** 2 - x[1] ** 2 + 1),
    "not homogeneous.*same degree": cone_of(lambda x: x[0] ** 2 - x[1]),
    "jax.numpy in place of numpy": cone_of(lambda x: np.linalg.det(np.diag(x)), ONES),
    "no Python branch": cone_of(lambda x: x[0] if x[1] > 0 else x[2], ONES),
    "complex input.*x @ x": cone_of(lambda x: x[0] ** 2 - jnp.linalg.norm(x[1:]) ** 2),
    "complex input.*scratch array": cone_of(lambda x: jnp.prod(jnp.zeros(3).at[:].set(x)), ONES),
    "not a polynomial.*multiply out": cone_of(lambda x: jnp.prod(x) / jnp.sum(x), ONES),
    "non-zero.*not on its boundary": cone_of(jnp.prod),
    "zero up to rounding": cone_of(lambda x: x[0] ** 2 - x[1:] @ x[1:], [2**0.5, 1, 1]),
    "one number.*multiply them": cone_of(lambda x: x),
    "has degree 3; leave degree out": cone_of(jnp.prod, ONES, degree=2),
    r"the order is Hyperbolic\(p": lambda: hj.Hyperbolic(ONES, jnp.prod),
    r"the order is \(n, k\)": lambda: hj.ElementarySymmetric(2, 5),
    "must be an integer": lambda: hj.PSD(2.5),
    "below the degree": lambda: hj.Derivative(ORTHANT, 3),
    "unpack it": lambda: hj.Product([ORTHANT, ORTHANT]),
    "use Product": lambda: hj.Intersection(ORTHANT, hj.Nonnegative(2)),
    "pass one as direction": lambda: hj.Pullback(hj.Nonnegative(2), [[1.0], [-1.0]]),
    "only one may": lambda: hj.Quadratic(np.eye(2), [1.0, 0]),
    "pack a symmetric matrix with hyperjax.svec": lambda: hj.Problem(np.eye(2), hj.PSD(2)),
    "dimension 3.*svec": lambda: hj.Problem(np.eye(2).ravel(), hj.PSD(2)),
    r"transpose by 2.*\(M \+ M.T\) / 2": lambda: hj.svec([[1, 2], [0, 1]]),
    "pass its transpose, A.T": lambda: hj.Problem(ONES, ORTHANT, ROW.T, [1.0]),
    r"single row as A\[None": lambda: hj.Problem(ONES, ORTHANT, ONES, [1.0]),
    "b has 2 entries but needs 1": lambda: hj.Problem(ONES, ORTHANT, ROW, [1.0, 2]),
    "h was given without G": lambda: hj.Problem(ONES, ORTHANT, h=ONES),
    r"c\[1\] is nan": lambda: hj.Problem([1, np.nan, 1], ORTHANT),
    r"The order is Problem\(c, cone\)": lambda: hj.Problem(ORTHANT, ONES),
    "P is not symmetric.*whole matrix": lambda: hj.Problem(ONES, ORTHANT, P=np.triu(ROW.T @ ROW)),
    "P is not positive semidefinite.*sign": lambda: hj.Problem(ONES, ORTHANT, P=np.eye(3) - 0.5),
    "must be 3 × 3.*diags_array": lambda: hj.Problem(ONES, ORTHANT, P=ONES),
    "belong to Renegar's methods": lambda: hj.solve(LP, method="primal-dual", via="contour"),
    "tol must be between 0 and 1": lambda: hj.solve(LP, tol=-1e-6),
    "method must be one of 'recentered'": lambda: hj.solve(LP, method="recentred"),
    "A e − b is 2 in row 0.*leave e out": lambda: hj.solve(LP, ONES),
    "smallest eigenvalue of its slack is -0.5": lambda: hj.solve(LP, [1, 0.5, -0.5]),
    "pass a strictly feasible point as e": lambda: hj.solve(LP, warm_start=ONES),
    r"read\(path\)": lambda: hj.solve("problem.mps"),
    "point has 2 entries but needs 3": lambda: hj.project(ORTHANT, [1.0, 2]),
    "mu must be positive": lambda: hj.smooth_min(ORTHANT, ONES, 0.0),
    "e must lie strictly inside": lambda: ORTHANT.eigenvalues(ONES, [1.0, 0, 1]),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("message", MISTAKES)
def test_the_error_names_cause_and_cure(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()


@pytest.mark.parametrize("A", [[], np.zeros((0, 3))])
def test_an_empty_A_means_no_equalities(A):
    assert hj.solve(hj.Problem(ONES, ORTHANT, A, [])).objective == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(("extra", "module"), [("cvxpy", "cvxpy"), ("plot", "matplotlib")])
def test_a_missing_extra_gives_the_line_that_installs_it(monkeypatch, extra, module):
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.delitem(sys.modules, f"hyperjax.{extra}", raising=False)
    with pytest.raises(ImportError, match=rf'pip install "hyperjax\[{extra}\]"'):
        importlib.import_module(f"hyperjax.{extra}")


def test_nothing_is_public_by_accident():
    public = {name for name in vars(hj) if not name.startswith("_")}
    assert public - {"cvxpy", "plot"} == set(hj.__all__)


def test_a_complex_expression_is_told_how_to_enter_a_cone():
    cp = pytest.importorskip("cvxpy")
    from hyperjax.cvxpy import InCone

    with pytest.raises(ValueError, match=r"such as HermitianPSD\(n\)"):
        InCone(cp.Variable((2, 2), hermitian=True), hj.PSD(2))
