"""Seeded problems on cones that are not standard, built without hyperjax's numerics."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse

import hyperjax as hj
from benchmarks.case import Case
from benchmarks.exact import Line, near_boundary


def vamos(x: Any) -> Any:
    """The Vámos-like polynomial, with e₄ from Newton's identities."""
    y, (p1, p2, p3, p4) = x[::2] * x[1::2], (jnp.sum(x**k) for k in (1, 2, 3, 4))
    e4 = (p1**4 + 3 * p2**2 + 8 * p1 * p3 - 6 * (p1**2 * p2 + p4)) / 24
    return e4 - y[0] * jnp.sum(y[1:]) - jnp.sum(y[1:-1] * y[2:])


def _on_first_derivative(point: np.ndarray, distance: float) -> Case:
    """The projection on the cone of e_{n−1}, whose LMI is Vᵀ diag(x) V ⪰ 0."""
    size = point.size
    basis = scipy.linalg.null_space(np.ones((1, size)))
    lmi = np.column_stack([hj.svec(np.outer(row, row)) for row in basis])
    grid = [[lmi, None], [None, np.ones((1, 1))], [scipy.sparse.eye_array(size), None]]
    h = np.concatenate([np.zeros(len(lmi) + 1), -point])
    cone = hj.Product(hj.PSD(size - 1), hj.SecondOrder(size + 1))
    conic = hj.Problem(np.eye(size + 1)[-1], cone, G=-scipy.sparse.block_array(grid), h=h)
    symmetric = hj.ElementarySymmetric(size, size - 1)
    return Case(distance, problems=[conic], cone=symmetric, point=point)


def first_derivative_of_orthant(size: int, seed: int = 0, lmi: bool = True) -> Case:
    """Project a Gaussian point on the cone of e_{n−1}. The answer is its positive part."""
    point = np.random.default_rng(seed).standard_normal(size)
    # The negative part is in the dual cone, {(v₁², …, vₙ²) : Σv = 0} and its hull, if no one of its
    # roots outweighs the others. The nearest point is then the positive part.
    roots = np.sqrt(np.maximum(-point, 0))
    if 2 * roots.max() > roots.sum():
        raise ValueError("this point has no known distance; take another seed or a larger size")
    distance = float(np.linalg.norm(roots**2))
    if not lmi:
        return Case(distance, cone=hj.ElementarySymmetric(size, size - 1), point=point)
    return _on_first_derivative(point, distance)


def curved_first_derivative(size: int, seed: int = 0) -> Case:
    """Project on the cone of e_{n−1} from a unit away from the curved part of its boundary.

    There one entry is negative, Σ 1/xᵢ = 0, and the inward normal is (1/xᵢ²).
    """
    random = np.random.default_rng(seed)
    # The factor keeps the negative entry, which sets the answer apart from the positive part,
    # near a hundredth of the distance at every size.
    positive = np.abs(random.standard_normal(size - 1)) * size / 10
    x = random.permutation(np.append(positive, -1 / np.sum(1 / positive)))
    return _on_first_derivative(x - x**-2 / np.linalg.norm(x**-2), 1.0)


def normal_vector(size: int, degree: int, seed: int = 0) -> Case:
    """Project a Gaussian point on the cone of e_degree."""
    point = np.random.default_rng(seed).standard_normal(size)
    return Case(None, cone=hj.ElementarySymmetric(size, degree), point=point)


def normal_matrix(size: int, order: int, seed: int = 0) -> Case:
    """Project a Gaussian symmetric matrix on `Derivative(PSD(size), order)`."""
    point = np.random.default_rng(seed).standard_normal(size * (size + 1) // 2)
    return Case(None, cone=hj.Derivative(hj.PSD(size), order), point=point)


def planted_hyperbolic(
    polynomial: str,
    size: int,
    equalities: int,
    degree: int = 4,
    bounded: bool = True,
    seed: int = 0,
) -> Case:
    """min c·x over A x = b and x in the cone, built around a boundary point and its normal.

    `polynomial` is "elementary", or "vamos", which the solver gets as a black box.
    """
    black_box = polynomial == "vamos"
    if polynomial not in ("elementary", "vamos"):
        raise ValueError(f'polynomial must be "elementary" or "vamos", not {polynomial!r}')
    if black_box and (degree != 4 or size % 2):
        raise ValueError("the Vámos-like polynomial has degree 4; give that, and an even size")
    random = np.random.default_rng(seed)

    def on_boundary() -> np.ndarray:
        # Among Gaussian vectors the cone is nearly round, and one ray would find the optimum.
        # A few entries that outweigh all the others bring in the terms of higher degree.
        x = random.standard_normal(size)
        x[: 3 * degree] *= np.sqrt(size / degree)
        return near_boundary(random.permutation(x), degree, black_box)

    def inside() -> np.ndarray:
        x = on_boundary()
        return x + x.mean() / 2

    x, inward = on_boundary(), inside()
    A = random.standard_normal((equalities, size))
    if bounded:  # by a row from the interior of the dual cone
        A[0] = Line(inside(), degree, black_box).log_gradient()
        inward = inward * (A[0] @ x) / (A[0] @ inward) - x
    # Now x + inward is strictly feasible. If nothing bounds the set, so is that whole ray.
    A -= np.outer(A @ inward, inward) / (inward @ inward)
    A /= np.linalg.norm(A, axis=1, keepdims=True)
    z = Line(x, degree, black_box).log_gradient()
    c = z / (z @ inward) + A.T @ random.standard_normal(equalities) / np.sqrt(equalities)
    cone = (
        hj.Hyperbolic(vamos, np.ones(size)) if black_box else hj.ElementarySymmetric(size, degree)
    )
    return Case(float(c @ x), problems=[hj.Problem(c, cone, A, A @ x)])


def relaxed_matrix(order: int, level: int, rank: int | None = None, dense: int = 0) -> Case:
    """A matrix variable in `Derivative(PSD(order), level)`, with a planted optimum.

    Its diagonal is fixed, as in max-cut, and so are its products with `dense` random matrices.
    With a `rank` the optimum is PSD, so that many eigenvalues meet at 0. Without one, it lies on a
    smooth part of the boundary. Level 0 is the SDP.
    """
    random, degree = np.random.default_rng(0), order - level
    if rank is None:
        values = near_boundary(random.standard_normal(order), degree)
        normal = Line(values, degree).log_gradient()
    else:
        if not 0 < rank < degree:
            raise ValueError(f"rank must be between 1 and {degree - 1}, to be on the boundary")
        values = np.where(np.arange(order) < rank, random.uniform(1, 3, order), 0)
        normal = 1.0 * (values == 0)
    turn = np.linalg.qr(random.standard_normal((order, order)))[0]
    x, z = (hj.svec(turn * spectrum @ turn.T) for spectrum in (values, normal / normal.mean()))
    diagonal = scipy.sparse.eye_array(x.size, format="csr")[np.flatnonzero(hj.svec(np.eye(order)))]
    A = scipy.sparse.vstack(
        [diagonal, scipy.sparse.csr_array(random.standard_normal((dense, x.size)))], "csr"
    )
    c = z + A.T @ random.standard_normal(A.shape[0])
    cone = hj.Derivative(hj.PSD(order), level) if level else hj.PSD(order)
    return Case(c @ x, problems=[hj.Problem(c, cone, A, A @ x)])
