import numpy as np
import pytest
from oracles import planted

import hyperjax as hj


@pytest.mark.slow
def test_convergence_draws_the_history():
    solution = hj.solve(planted(0).problem)
    values, gaps = hj.plot.convergence(solution).axes
    np.testing.assert_array_equal(values.lines[0].get_ydata(), solution.history.objective)
    assert gaps.lines[0].get_ydata()[-1] <= 1e-6


def test_a_slice_of_the_orthant_is_a_triangle_inside_its_circumcircle():
    u, v = np.array([1, -1, 0]) / 2**0.5, np.array([1, 1, -2]) / 6**0.5
    figure = hj.plot.cone_slice(hj.Nonnegative(3), u, v, derivatives=[1], iterates=[1 + u, 1 - v])
    (axes,) = figure.axes
    circle, triangle = (patch.get_xy() for patch in axes.patches)
    np.testing.assert_allclose(np.linalg.norm(circle, axis=1), 6**0.5)
    np.testing.assert_allclose((1 + triangle @ [u, v]).min(axis=1), 0, atol=1e-12)
    np.testing.assert_allclose(axes.lines[0].get_xydata(), [[1, 0], [0, -1]], atol=1e-12)
    with pytest.raises(ValueError, match="parallel"):
        hj.plot.cone_slice(hj.Nonnegative(3), u, 2 * u)
    with pytest.raises(ValueError, match="cone_slice needs a hyperbolic polynomial"):
        hj.plot.cone_slice(hj.Exponential(), u, v)
