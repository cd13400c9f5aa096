"""The paper's framework with Adam in place of AGM: a linear cost on a slice of the cone of e₄."""

import jax
import numpy as np
import optax

import hyperjax as hj

jax.config.update("jax_enable_x64", True)
problem = hj.Problem(
    np.arange(12.0) ** 2, hj.ElementarySymmetric(12, 4), A=np.ones((1, 12)), b=[1.0]
)
radial, mu, optimiser = (
    hj.Radial(problem),
    0.01,
    optax.adam(optax.cosine_decay_schedule(0.01, 1000)),
)


@jax.jit
def step(x: jax.Array, state: optax.OptState) -> tuple:
    """Raise the smoothed λ_min, among the points with the same A x and c·x."""
    ascent = radial.along_level(jax.grad(radial.smooth_min)(x, mu))
    update, state = optimiser.update(-ascent, state)
    return x + radial.along_level(update), state


# Any start below e's level will do. By the paper's theorem, the best point of its level set
# projects radially on the optimum.
x = radial.to_boundary(radial.feasible(radial.e - 1e-3 * np.eye(12)[-1]))
state = optimiser.init(x)
for _ in range(1000):
    x, state = step(x, state)
best = radial.to_boundary(x)
print(f"{problem.c @ best:.5f}, where solve gives {hj.solve(problem).objective:.5f}")
