"""Planted problems over general cones that are hard: bounds bind, and eigenvalues meet.

Where there is an exact twin in the standard cones, peers solve that and the checker judges on it.
"""

import jax.numpy as jnp
import numpy as np
import scipy.sparse

import hyperjax as hj
from benchmarks.case import Case
from benchmarks.exact import Line, near_boundary
from benchmarks.standard_cones import planted


def black_boxes(cone: str, size: int, equalities: int, blocks: int = 1, seed: int = 0) -> Case:
    """`planted`, with each block as a user's polynomial. Half of its eigenvalues end at 0."""
    case = planted(cone, size, equalities, blocks, seed=seed)
    polynomial = {
        "lp": jnp.prod,
        "socp": lambda x: x[0] ** 2 - x[1:] @ x[1:],
        "sdp": lambda x: jnp.linalg.det(hj.smat(x)),
    }[cone]
    twin = case.problems[0]
    block = hj.Hyperbolic(polynomial, twin.cone.direction[: twin.cone.dim // blocks])
    case.general = hj.Problem(twin.c, hj.Product(*[block] * blocks), twin.A, twin.b)
    return case


def _on_the_boundary(x: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Also the inward normal there, with a mean of 1."""
    x = near_boundary(x, degree)
    normal = Line(x, degree).log_gradient()
    return x, normal / normal.mean()


def _nearest(x: np.ndarray, z: np.ndarray, G: scipy.sparse.csr_array, s: np.ndarray) -> dict:
    """The data of the projection whose answer is x, with slack s and duals z."""
    return {"c": -x - G.T @ z, "G": G, "h": s + G @ x, "P": scipy.sparse.eye_array(x.size)}


def _case(x: np.ndarray, data: dict, cones: list[hj.Cone], degree: int) -> Case:
    """Γ₂ is ‖s‖ ≤ Σs. The first cone is an orthant, and the others are alike."""
    general, optimum = hj.Problem(cone=hj.Product(*cones), **data), data["c"] @ x + x @ x / 2
    if degree != 2:
        return Case(optimum, problems=[general])
    dim, eye = cones[1].dim, scipy.sparse.eye_array
    lift = scipy.sparse.vstack([np.ones((1, dim)), eye(dim)])
    lift = scipy.sparse.block_diag([eye(cones[0].dim), *[lift] * (len(cones) - 1)], "csr")
    cone = hj.Product(cones[0], *[hj.SecondOrder(dim + 1)] * (len(cones) - 1))
    twin = hj.Problem(cone=cone, **data | {"G": lift @ data["G"], "h": lift @ data["h"]})
    return Case(optimum, problems=[twin], general=general)


def binding_bounds(size: int, degree: int, seed: int = 0) -> Case:
    """Project on the cone of e_degree under one upper bound, which a third of the entries reach."""
    random, unit = np.random.default_rng(seed), scipy.sparse.eye_array(size)
    free = random.standard_normal(size)
    x, normal = _on_the_boundary(np.minimum(free, top := np.quantile(free, 2 / 3)), degree)
    z, s = np.append(np.maximum(free - top, 0), normal), np.append(x.max() - x, x)
    data = _nearest(x, z, scipy.sparse.vstack([unit, -unit], "csr"), s)
    return _case(x, data, [hj.Nonnegative(size), hj.ElementarySymmetric(size, degree)], degree)


def overlapping(count: int, size: int, degree: int, seed: int = 0) -> Case:
    """Each run of `size` entries, shifted, lies in the cone of e_degree. Two in three bind."""
    random, n = np.random.default_rng(seed), count + size - 1
    pairs = [_on_the_boundary(random.standard_normal(size), degree) for _ in range(count)]
    loose = np.repeat(np.arange(count) % 3 == 0, size)
    s, z = (np.concatenate(part) for part in zip(*pairs, strict=True))
    rows = (np.arange(count)[:, None] + np.arange(size)).ravel()
    G = scipy.sparse.vstack(
        [np.ones((1, n)), -scipy.sparse.eye_array(n, format="csr")[rows]], "csr"
    )
    x = random.standard_normal(n)
    data = _nearest(x, np.append(0, z * ~loose), G, np.append(count, s + loose))  # a loose budget
    return _case(
        x, data, [hj.Nonnegative(1), *[hj.ElementarySymmetric(size, degree)] * count], degree
    )
