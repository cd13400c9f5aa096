"""Train a network whose outputs must lie in a cone: with a radial layer, and with a projection.

Both give feasible outputs at every step. A radial layer costs one λ_min, and a projection a solve.
"""

import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

import hyperjax as hj

jax.config.update("jax_enable_x64", True)

cone, random = hj.ElementarySymmetric(8, 4), np.random.default_rng(0)
radial = hj.Radial(hj.Problem(np.zeros(8), cone), e=np.ones(8))
layers = {"radial": radial.feasible, "projection": lambda u: hj.project(cone, u).x}

# Each target is a point of the cone's boundary, and a smooth function of its input.
inputs = random.uniform(-1, 1, (64, 2))
raw = 1 + np.sin(inputs @ random.normal(size=(2, 8)) + random.uniform(0, 6, 8))
targets = np.array([point - hj.min_eigenvalue(cone, point) for point in raw])
first_weights = (
    random.normal(size=(2, 32)),
    random.normal(size=32),
    0.1 * random.normal(size=(32, 8)),
)


def train(layer: Callable[[jax.Array], jax.Array]) -> tuple[list[float], jax.Array]:
    def outputs(weights: tuple) -> jax.Array:
        hidden = jnp.tanh(inputs @ weights[0] + weights[1])
        return jax.vmap(layer)(1 + hidden @ weights[2])

    @jax.jit
    def step(weights: tuple, state: optax.OptState) -> tuple:
        def loss(weights: tuple) -> tuple[jax.Array, jax.Array]:
            found = outputs(weights)
            return jnp.mean((found - targets) ** 2), found

        (value, found), gradient = jax.value_and_grad(loss, has_aux=True)(weights)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(weights, updates), state, value, found

    optimiser, losses = optax.adam(0.02), []
    weights, state = first_weights, optimiser.init(first_weights)
    for _ in range(300):
        weights, state, value, found = step(weights, state)
        losses.append(float(value))
    return losses, found


results = {}
for name, layer in layers.items():
    began = time.perf_counter()
    losses, found = results[name] = train(layer)
    seconds = time.perf_counter() - began
    print(f"{name:10}  loss {losses[0]:.2f} → {losses[-1]:.4f} in {seconds:.1f} s, with compiling")
