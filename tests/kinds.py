"""One small problem on each kind of cone, with its optimum in closed form."""

import math

import numpy as np

import hyperjax as hj

C = np.array([[2.0, 1, 0], [1, 3, -1], [0, -1, 1]])
H = C + 1j * np.array([[0, 0.5, -0.25], [-0.5, 0, 0.125], [0.25, -0.125, 0]])


def on_a_slice(cone, c, fixed):
    """With the entries of `fixed` that are not None."""
    rows = [k for k, value in enumerate(fixed) if value is not None]
    return hj.Problem(c, cone, np.eye(cone.dim)[rows], [fixed[k] for k in rows])


def _first(cone, sign, *rest):
    return on_a_slice(cone, sign * np.eye(cone.dim)[0], [None, *rest])


KINDS = {
    "orthant": (hj.Problem([3.0, 1, 2], hj.Nonnegative(3), np.ones((1, 3)), [2.0]), 2),
    "second-order": (_first(hj.SecondOrder(3), 1, 3, 4), 5),
    "rotated": (_first(hj.RotatedSecondOrder(4), 1, 2, 3, 4), 25 / 4),
    "psd": (
        hj.Problem(hj.svec(C), hj.PSD(3), [hj.svec(np.eye(3))], [1.0]),
        np.linalg.eigvalsh(C)[0],
    ),
    "hermitian": (
        hj.Problem(hj.hvec(H), hj.HermitianPSD(3), [hj.hvec(np.eye(3))], [1.0]),
        np.linalg.eigvalsh(H)[0],
    ),
    "exponential": (_first(hj.Exponential(), -1, 2, 6), -2 * math.log(3)),
    "power": (_first(hj.Power(0.25), 1, 1, 2), 16),
    "root": (_first(hj.Root(hj.PSD(3)), -1, *hj.svec(C)), -(np.linalg.det(C) ** (1 / 3))),
    # e₃(t, 1, 2, 3, 4) = 35 t + 50
    "symmetric": (_first(hj.ElementarySymmetric(5, 3), 1, 1, 2, 3, 4), -50 / 35),
}
METHODS = [(name, "primal-dual") for name in KINDS] + [
    (name, "splitting") for name in KINDS if name != "symmetric"
]


def infeasible(cone):
    return on_a_slice(cone, np.ones(cone.dim), -np.asarray(cone.direction))


def unbounded(cone):
    return hj.Problem(-np.asarray(cone.direction), cone)


def beside_a_round_cone(n):
    """The cone of e₂, a point, and the distance. That cone is Σx ≥ ‖x‖."""
    point = np.cos(np.arange(n)) - 0.05
    length, half_angle = np.linalg.norm(point), math.acos(n**-0.5)
    angle = math.acos(point.sum() / n**0.5 / length)
    return hj.ElementarySymmetric(n, 2), point, length * math.sin(angle - half_angle)
