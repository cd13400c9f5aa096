"""Proven bounds on the distance from a point to the cone of e_k, where none is published."""

from collections.abc import Iterator

import numpy as np

from benchmarks.exact import Line, near_boundary

_MOST_FOR_NEWTON = 3000  # entries
_MOST_NEWTON_STEPS = 400
_MOST_NORMALS = 8

_Pairs = Iterator[tuple[np.ndarray, np.ndarray]]  # points of the cone, each with its ∇ log e_k


def bracket(point: np.ndarray, degree: int, guess: np.ndarray, width: float) -> tuple[float, float]:
    """Bounds from below and above, refined until they differ by width·(1 + the lower), if they can.

    Every interior x bounds the distance from above, and its gradient, a member of the dual cone,
    from below. `guess` only saves work: a wrong one cannot make a bound false.
    """
    lower, upper = 0.0, np.inf
    for x, gradient in _candidates(point, degree, guess):
        lower = max(lower, float(-gradient @ point / np.linalg.norm(gradient)))
        upper = min(upper, float(np.linalg.norm(x - point)))
        if upper - lower <= width * (1 + lower):
            break
    return lower, upper


def _candidates(point: np.ndarray, degree: int, guess: np.ndarray) -> _Pairs:
    """First along normals, which is enough where the boundary is nearly flat, as at large sizes."""
    small = point.size <= _MOST_FOR_NEWTON
    for _ in range(1 if small else _MOST_NORMALS):
        x = near_boundary(guess if guess.any() else point, degree)
        gradient = Line(x, degree).log_gradient()
        yield x, gradient
        guess = point + gradient * max(0, -gradient @ point) / (gradient @ gradient)
    if small:
        yield from _central_path(point, degree)


def _central_path(point: np.ndarray, degree: int) -> _Pairs:
    """Newton's method on ½‖x − point‖² − μ log e_k(x), as μ falls."""
    scale = np.abs(point).max()
    x, mu = point + 2 * scale, scale**2
    line = Line(x, degree)
    for _ in range(_MOST_NEWTON_STEPS):
        gradient = line.log_gradient()
        yield x, gradient
        # ∂ᵢ∂ⱼ e_k is minus the divided difference of ∂ᵢ e_k and ∂ⱼ e_k.
        gaps = x[:, None] - x
        hessian = (gradient[:, None] - gradient) / np.where(gaps == 0, np.inf, gaps)
        hessian = np.eye(x.size) + mu * (hessian + np.outer(gradient, gradient))
        residual = mu * gradient - (x - point)
        step = np.linalg.solve(hessian, residual)
        decrease = residual @ step
        for length in 0.5 ** np.arange(40):
            move = length * step
            trial = Line(x + move, degree)
            if trial.is_interior():
                gain = mu * (trial.log_value() - line.log_value()) - move @ (x - point + move / 2)
                if gain >= 0.1 * length * decrease or decrease < 0.01 * mu:
                    x, line = x + move, trial
                    break
        if decrease < 1e-6 * mu:
            mu /= 10
        if mu < 1e-14 * scale**2:
            return
