"""The paper's MainAlgo, as printed in its section 4. Points are moves from e, as in `radial.py`.

    Input: ε, and v₁ with c·v₁ < c·e and λ_min(v₁) = 1/4. Fix μ₁ = 1/(12 ln n) and μ₂ = ε/(6 ln n).
    (1) Run AGM(μ₁, v) and AGM(μ₂, v) in parallel, until the first has a w with λ_min(w) ≥ 1/2.
    (2) Let v be the point on the ray from e through w with λ_min(v) = 1/4, and go to (1).

A restart keeps each run's L, as the paper's remark suggests. Without AGM₁, this is one run of AGM.
"""

import math

import jax

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._methods.agm import AGM, advance, start_agm
from hyperjax._methods.radial import rescaled
from hyperjax._methods.recentered.level import LevelSet
from hyperjax._platform.loops import each, select

_LIPSCHITZ_GUESS = 1.0  # L₁•. In the Hessian's inner product, L₁ is at most 1.


def smoothings(epsilon: Array, degree: int, with_first_run: bool) -> Array:
    """μ₁ and μ₂, or μ₂ alone."""
    both = xp.stack([xp.full((), 1 / 12, epsilon), epsilon / 6]) / math.log(max(degree, 2))
    return both if with_first_run else both[1:]


def _from_the_ray_of(move: Array, smallest: Array, lipschitz: Array) -> AGM:
    v = rescaled(move, smallest, 1 / 4)
    return each(lambda guess: start_agm(v, guess), lipschitz)


def start(downhill: Array, smallest: Array, mu: Array) -> AGM:
    """The runs, along the first axis. `smallest` is λ_min of the move `downhill`."""
    return _from_the_ray_of(downhill, smallest, _LIPSCHITZ_GUESS / mu)


def queries(runs: AGM) -> Array:
    """Where each run wants its next gradient of f̂_μ."""
    return jax.vmap(lambda run: run.query)(runs)


def step_1(level: LevelSet, runs: AGM, gradients: Array) -> AGM:
    """Each run takes the gradient at its query, and projects it on the level set."""
    return jax.vmap(lambda run, gradient: advance(run, *level.along_level(gradient)))(
        runs, gradients
    )


def step_2(runs: AGM, w: Array, smallest: Array) -> tuple[AGM, Array]:
    """w is AGM₁'s last query, and `smallest` the λ_min of that move. Also whether they restart."""
    is_an_iterate = runs.gain[0] > 0
    restarts = is_an_iterate & (1 + smallest >= 1 / 2) & (smallest < 0)
    return select(restarts, _from_the_ray_of(w, smallest, runs.lipschitz), runs), restarts
