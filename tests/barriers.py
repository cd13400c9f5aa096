"""Every kind of cone with its barrier, written out anew, and the minimisers that those give."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from oracles import vamos

import hyperjax as hj

# Most of these tests' time is XLA's, and these options halve it.
QUICK = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}
V = np.vander(np.arange(4.0), 3) / [9, 3, 1]
FORM = np.array([[1.0, 0.5, 0], [0.5, -2, 0], [0, 0, -1]])
TRIPLES = np.array(list(itertools.combinations(range(4), 3)))


def quickly(function):
    return jax.jit(function, compiler_options=QUICK)


def log_det(matrix):
    return 2 * jnp.log(jnp.linalg.cholesky(matrix).diagonal().real).sum()


def log_e3(x):
    return jnp.log(x[TRIPLES].prod(axis=1).sum())


def log_spectral(x):
    """e₃ of the eigenvalues, by Newton's identities."""
    first, second, third = (jnp.trace(jnp.linalg.matrix_power(hj.smat(x), k)) for k in (1, 2, 3))
    return jnp.log(first**3 - 3 * first * second + 2 * third)


def log_exponential(x):
    return jnp.log((x[1] * jnp.log(x[2] / x[1]) - x[0]) * x[1] * x[2])


def log_power(x, alpha=0.3):
    logs = jnp.log(x[:2])
    square = jnp.exp(2 * alpha * logs[0] + 2 * (1 - alpha) * logs[1])
    return jnp.log(square - x[2] ** 2) + (1 - alpha) * logs[0] + alpha * logs[1]


def log_root(x):
    inner = log_det(hj.smat(x[1:]))
    return 2 * jnp.log(jnp.exp(inner / 2) - x[0]) + inner


def product(*parts):
    """The cone and its log p."""
    cones, logs = zip(*parts, strict=True)
    cuts = np.cumsum([cone.dim for cone in cones])[:-1]
    return hj.Product(*cones), lambda x: sum(
        log(own) for log, own in zip(logs, jnp.split(x, cuts), strict=True)
    )


GROUPS = {
    "standard": lambda: product(
        (hj.Nonnegative(2), lambda x: jnp.log(x).sum()),
        (hj.SecondOrder(3), lambda x: jnp.log(x[0] ** 2 - x[1:] @ x[1:])),
        (hj.RotatedSecondOrder(3), lambda x: jnp.log(2 * x[0] * x[1] - x[2] ** 2)),
        (hj.PSD(3), lambda x: log_det(hj.smat(x))),
        (hj.HermitianPSD(2), lambda x: log_det(hj.hmat(x))),
    ),
    "barriers": lambda: product(
        (hj.Nonnegative(30), lambda x: jnp.log(x).sum()),  # which makes the method weigh the others
        (hj.Exponential(), log_exponential),
        (hj.Power(0.3), log_power),
        (hj.Root(hj.PSD(2)), log_root),
    ),
    "polynomials": lambda: product(
        (hj.Hyperbolic(vamos, np.ones(8)), lambda x: jnp.log(vamos(x))),
        (hj.Hyperbolic(hj.Polynomial(1 - np.eye(4, dtype=int)), np.ones(4)), log_e3),
        (hj.Determinantal(V), lambda x: log_det(V.T * x @ V)),
        (hj.Quadratic(FORM, [1.0, 0, 0]), lambda x: jnp.log(x @ FORM @ x)),
    ),
    "spectral": lambda: (hj.Derivative(hj.PSD(4)), log_spectral),
}


@functools.cache
def _derivatives(log_p):
    return quickly(lambda x: (jax.grad(log_p)(x), jax.hessian(log_p)(x)))


def nearest_at(log_p, start, point, mu):
    """The minimiser of ½‖x − point‖² − μ log p(x), and its Jacobian, by damped Newton steps."""
    x, both = np.array(start, float), _derivatives(log_p)
    for _ in range(2000):
        gradient, hessian = map(np.asarray, both(x))
        matrix, force = np.eye(x.size) / mu - hessian, gradient - (x - point) / mu
        size = np.sqrt(abs(force @ (step := np.linalg.solve(matrix, force))))
        x += step / (1 + size)
        if size < 1e-11 / mu:
            return x, np.linalg.inv(mu * matrix)
    raise AssertionError("Newton's method did not converge")
