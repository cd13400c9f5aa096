"""Learn a polygon from the points that were projected on it, through a CVXPY model."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

from hyperjax.cvxpy import Layer

jax.config.update("jax_enable_x64", True)

x, normals, point = cp.Variable(2), cp.Parameter((5, 2)), cp.Parameter(2)
nearest = cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [normals @ x <= 1])
layer = Layer(nearest, parameters=[normals, point], variables=[x])


def circle(angles: np.ndarray) -> np.ndarray:
    return np.column_stack([np.cos(angles), np.sin(angles)])


truth = circle(np.array([0.3, 1.3, 2.7, 3.7, 5.2])) / np.array([[1.5], [0.9], [1.3], [1.1], [0.8]])
inputs = 2.4 * circle(np.linspace(0, 2 * np.pi, 40, endpoint=False))
(targets,) = layer(truth, inputs)


@jax.jit
@jax.value_and_grad
def loss(guess: jax.Array) -> jax.Array:
    (projected,) = layer(guess, inputs)  # the batch of points shares one polygon
    return jnp.mean((projected - targets) ** 2)


start = circle(np.linspace(0, 2 * np.pi, 5, endpoint=False)) / 0.6
learned, optimiser, losses = jnp.array(start), optax.adam(0.05, b1=0.7), []
state = optimiser.init(learned)
for step in range(100):
    value, gradient = loss(learned)
    updates, state = optimiser.update(gradient, state)
    learned = optax.apply_updates(learned, updates)
    losses.append(float(value))
    if step % 20 == 0:
        print(f"step {step:3}  loss {value:.2e}")


def outline(sides: np.ndarray) -> np.ndarray:
    rays = circle(np.linspace(0, 2 * np.pi, 1000))
    return rays.T / (sides @ rays.T).max(axis=0)


figure, (plane, course) = plt.subplots(1, 2, figsize=(8, 3.6), layout="constrained")
plane.plot(*np.stack([inputs, targets]).transpose(2, 0, 1), color="0.85", linewidth=0.8)
plane.plot(*outline(start), "--", color="0.4", label="start")
plane.plot(*outline(np.asarray(learned)), label="learned")
plane.plot(*targets.T, ".", label="targets")
plane.set(aspect="equal", title="Points and their projections")
plane.legend(loc="lower right", fontsize="small")
course.semilogy(losses)
course.set(xlabel="step of Adam", title="Mean squared error")
figure.savefig("layer.png", dpi=80)
