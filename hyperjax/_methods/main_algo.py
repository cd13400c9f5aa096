"""The paper's MainAlgo, as printed in its section 4.

    Input: ε, and v₁ with c·v₁ < c·e and λ_min(v₁) = 1/4. Fix μ₁ = 1/(12 ln n) and μ₂ = ε/(6 ln n).
    (1) Run AGM(μ₁, v) and AGM(μ₂, v) in parallel, until the first has a w with λ_min(w) ≥ 1/2.
    (2) Let v be the point on the ray from e through w with λ_min(v) = 1/4, and go to (1).

Here e is a strictly feasible point, and n is the cone's degree. AGM(μ, v) maximises the smoothed
least eigenvalue f̂_μ over the *level set* of v: the points that have its objective. The coarse run,
AGM₁, finds lower level sets, and the fine run, AGM₂, gives the accuracy ε.
f̂_μ is within μ ln n of λ_min, so smoothing costs the first at most 1/12, and the second ε/6.

Points are held as moves from e, as in `radial.py`, so a point's λ_min is 1 plus that of its move.
A restart keeps each run's L, as the paper's remark suggests. Without AGM₁, this is one run of AGM.
"""

import math

import jax

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Matrix, Scalar, Vector
from hyperjax._methods.agm import AGM, advance, start_agm
from hyperjax._methods.radial import rescaled
from hyperjax._methods.recentered.level import LevelSet
from hyperjax._platform.loops import each, select

# The paper's L₁•, the first guess of μ·L. In the Hessian's inner product, L₁ is at most 1.
_LIPSCHITZ_GUESS = 1.0


def smoothings(epsilon: Scalar, degree: int, with_first_run: bool) -> Vector:
    """Return μ₁ and μ₂, or μ₂ alone. Degree 1 counts as 2, since its logarithm is 0."""
    mu = xp.stack([xp.full((), 1 / 12, epsilon), epsilon / 6]) / math.log(max(degree, 2))
    return mu if with_first_run else mu[1:]


def _start_on_ray(move: Vector, smallest: Scalar, lipschitz: Vector) -> AGM:
    """Start a run for each L, at the point of this move's ray where λ_min is 1/4."""
    v = rescaled(move, smallest, 1 / 4)
    return each(lambda guess: start_agm(v, guess), lipschitz)


def start(downhill: Vector, smallest: Scalar, mu: Vector) -> AGM:
    """Return the runs, stacked along the first axis. `smallest` is λ_min of the move `downhill`."""
    return _start_on_ray(downhill, smallest, _LIPSCHITZ_GUESS / mu)


def queries(runs: AGM) -> Matrix:
    """Return the move at which each run wants its next gradient of f̂_μ."""
    return jax.vmap(lambda run: run.query)(runs)


def step_1(level: LevelSet, runs: AGM, gradients: Matrix) -> AGM:
    """Advance each run by the gradient at its query, projected on the level set.

    Each row of `gradients` is a gradient in the slack. `along_level` turns it into a functional of
    x on the level set, and the projection of that.
    """

    def advance_one(run: AGM, gradient: Vector) -> AGM:
        return advance(run, *level.along_level(gradient))

    return jax.vmap(advance_one)(runs, gradients)


def step_2(runs: AGM, w: Vector, smallest: Scalar) -> tuple[AGM, Flag]:
    """Restart both runs if AGM₁ has gained enough. The flag says whether it has.

    w is AGM₁'s last query, and `smallest` the λ_min of that move.
    """
    is_an_iterate = runs.gain[0] > 0
    # Unless `smallest` is negative, λ_min never falls to 1/4 along the ray.
    restarts = is_an_iterate & (1 + smallest >= 1 / 2) & (smallest < 0)
    return select(restarts, _start_on_ray(w, smallest, runs.lipschitz), runs), restarts
