import jax
import numpy as np
from oracles import MIXED, changed, planted

import hyperjax as hj

S = hj.Status


def test_each_problem_of_a_batch_has_its_own_fate(x64, method):
    cases = [planted(seed) for seed in range(5)]
    c, A, b, G, h = (np.stack([getattr(k.problem, name) for k in cases]) for name in "cAbGh")
    c[1] *= -1
    G[2, 1], h[2, 1] = -G[2, 0], -h[2, 0] - 1
    A[3, 0, 0] = np.nan
    solutions = jax.vmap(lambda c, *data: hj.solve(hj.Problem(c, MIXED, *data), method=method))(
        c, A, b, G, h
    )
    expected = [S.OPTIMAL, S.UNBOUNDED, S.INFEASIBLE, S.INVALID_DATA, S.OPTIMAL]
    assert solutions.status.tolist() == expected
    assert solutions.stats.rounds[3] == 0 and np.isnan(solutions.x[3]).all()
    assert "2 OPTIMAL" in repr(solutions)
    for k in (0, 4):
        alone = hj.solve(changed(cases[k].problem), method=method)
        assert solutions.stats.rounds[k] == alone.stats.rounds
        np.testing.assert_allclose(solutions.x[k], alone.x, atol=1e-7)


def test_a_batch_of_starting_points(x64):
    problem = hj.Problem([3.0, 1, 2], hj.Nonnegative(3), A=np.ones((1, 3)), b=[1.0])
    starts = np.array([[0.2, 0.3, 0.5], [0.98, 0.01, 0.01], [1.0, 0, 0], [1.0, 1, 1]])
    solutions = jax.vmap(lambda e: hj.solve(problem, e))(starts)
    assert solutions.status.tolist() == [S.OPTIMAL] * 2 + [S.INVALID_DATA] * 2
    np.testing.assert_allclose(solutions.objective[:2], 1, atol=2e-6)


def test_a_batch_of_points_to_project(x64):
    """Γ₂ is the circular cone Σx ≥ ‖x‖, whose half-angle in four variables is 60°."""
    points = np.random.default_rng(0).standard_normal((12, 4))
    solutions = jax.vmap(lambda point: hj.project(hj.ElementarySymmetric(4, 2), point))(points)
    lengths = np.linalg.norm(points, axis=1)
    beyond = np.clip(np.arccos(points.sum(axis=1) / 2 / lengths) - np.pi / 3, 0, np.pi / 2)
    assert (solutions.status == S.OPTIMAL).all()
    np.testing.assert_allclose(solutions.objective, lengths * np.sin(beyond), atol=1e-6)
