"""Seeded problems on the standard cones with a planted optimum."""

import numpy as np

import hyperjax as hj
from benchmarks.case import Case


def _complementary(cone: hj.Cone, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(cone, hj.SecondOrder):
        u = random.standard_normal(cone.dim - 1)
        return np.append(np.linalg.norm(u), u), np.append(np.linalg.norm(u), -u)
    sizes = random.uniform(0.5, 2, cone.degree) * np.eye(2)[np.arange(cone.degree) % 2].T
    if isinstance(cone, hj.Nonnegative):
        return sizes[0], sizes[1]
    basis = np.linalg.qr(random.standard_normal((cone.degree, cone.degree)))[0]
    return hj.svec(basis * sizes[0] @ basis.T), hj.svec(basis * sizes[1] @ basis.T)


def planted(
    cone: str, size: int, equalities: int, blocks: int = 1, batch: int = 1, seed: int = 0
) -> Case:
    """min c·x over A x = b and x in `blocks` cones, built around a complementary pair."""
    block = {"lp": hj.Nonnegative, "socp": hj.SecondOrder, "sdp": hj.PSD}[cone](size)
    product, random = hj.Product(*[block] * blocks), np.random.default_rng(seed)
    direction, case = product.direction, Case([])
    for _ in range(batch):
        pairs = [_complementary(block, random) for _ in range(blocks)]
        x, z = map(np.concatenate, zip(*pairs, strict=True))
        # The first row bounds the feasible set, and all rows leave an interior point on it.
        A = np.vstack([direction, random.standard_normal((equalities - 1, x.size))])
        inward = direction * (direction @ x) / (direction @ direction) - x
        A -= np.outer(A @ inward, inward) / (inward @ inward)
        c = z + A.T @ random.standard_normal(equalities)
        case.problems.append(hj.Problem(c, product, A, A @ x))
        case.optimum.append(c @ x)
    return case
