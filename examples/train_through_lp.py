"""Train through a linear program: learn the costs of roads from the routes that drivers took.

A shortest route does not change under a small change of the costs, so its true gradient is zero.
With `smoothing` the layer still returns that route, but has a gradient to follow.
"""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax

from hyperjax.cvxpy import Layer

# A grid of one-way roads, which lead east or north from one corner to the opposite one.
SIDE, FEATURES = 4, 3
crossings = list(itertools.product(range(SIDE), repeat=2))
roads = [(a, b) for a in crossings for b in [(a[0] + 1, a[1]), (a[0], a[1] + 1)] if max(b) < SIDE]
leaving = np.array([[(at == a) - (at == b) for a, b in roads] for at in crossings])
supply = np.eye(SIDE**2)[0] - np.eye(SIDE**2)[-1]

flow, costs = cp.Variable(len(roads), nonneg=True), cp.Parameter(len(roads))
shortest = cp.Problem(cp.Minimize(costs @ flow), [leaving @ flow == supply])
layer = Layer(shortest, [costs], [flow], smoothing=0.1)


def routes(costs: jax.Array) -> jax.Array:
    return layer(costs)[0]


def route_of(eastward: tuple[int, ...]) -> list[bool]:
    """The roads of the route that goes east at these steps."""
    east = np.cumsum([0, *(step in eastward for step in range(2 * SIDE - 2))])
    visited = [(x, step - x) for step, x in enumerate(east)]
    return [road in itertools.pairwise(visited) for road in roads]


# A day's features, such as its weather, set the costs. Only the routes are observed.
random = np.random.default_rng(0)
truth = random.standard_normal((FEATURES, len(roads)))
seen, unseen = random.standard_normal((2, 200, FEATURES))
every = np.array(list(map(route_of, itertools.combinations(range(2 * SIDE - 2), SIDE - 1))), float)


def best_routes(days: np.ndarray) -> np.ndarray:
    return every[(days @ truth @ every.T).argmin(axis=1)]


@jax.jit
@jax.value_and_grad
def loss(weights: jax.Array, days: jax.Array, taken: jax.Array) -> jax.Array:
    return jnp.mean(jnp.sum((routes(days @ weights) - taken) ** 2, axis=1))


def share_right(weights: jax.Array) -> float:
    return float(np.mean((routes(unseen @ weights).round() == best_routes(unseen)).all(axis=1)))


weights, optimiser = 0.1 * random.standard_normal(truth.shape), optax.adam(0.05)
state, before = optimiser.init(weights), share_right(weights)
for step in range(60):
    value, gradient = loss(weights, seen, best_routes(seen))
    updates, state = optimiser.update(gradient, state)
    weights = optax.apply_updates(weights, updates)
    if step % 10 == 0:
        print(f"step {step:2}  roads missed or added {value:.2f}")
print(f"routes right on unseen days: {before:.0%} before, {share_right(weights):.0%} after")
