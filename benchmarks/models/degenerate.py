"""Semidefinite models that are degenerate in the ways that people's are, real or complex.

Each family gives an objective to minimise, constraints, and the status. Its variables are planted
in `p` at a feasible point, unless it is infeasible.
"""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from benchmarks.models.parts import Parts

Stated = tuple[Any, list[cp.Constraint], str]


def _gaussian(p: Parts, hermitian: bool, *shape: int) -> np.ndarray:
    real, imaginary = p.random.normal(size=(2, *shape))
    return real + 1j * imaginary if hermitian else real


def _symmetric(p: Parts, order: int, hermitian: bool) -> np.ndarray:
    M = _gaussian(p, hermitian, order, order)
    return M + M.conj().T


def _variable(p: Parts, value: np.ndarray) -> Any:
    """A symmetric or Hermitian one that is planted at the value, in units of its own."""
    kind: Any = {"hermitian" if np.iscomplexobj(value) else "symmetric": True}
    variable = cp.Variable(value.shape, **kind)
    return p.plant(variable, (value + value.conj().T) / 2, p.magnitude(-3, 4))


def _inner(C: np.ndarray, X: Any) -> Any:
    product = cp.sum(cp.multiply(C.conj(), X))
    return cp.real(product) if product.is_complex() else product


def unstable_system(p: Parts, hermitian: bool) -> Stated:
    """No P ⪰ I is a Lyapunov function. The ray is an unstable eigenvector's, of rank 1 or 2."""
    order = p.pick(2, 3, 5, 8)
    A, P = _gaussian(p, hermitian, order, order), _variable(p, p.definite(order, hermitian))
    excess = p.random.uniform(0.05, 1)
    if p.chance(0.5):
        A = A + (excess - np.linalg.eigvals(A).real.max()) * np.eye(order)
        change = A.conj().T @ P + P @ A
    else:
        A = A * (1 + excess) / abs(np.linalg.eigvals(A)).max()
        change = A.conj().T @ P @ A - P
    cost = p.pick(0, 1) * _inner(np.eye(order), P)
    return cost, [P >> np.eye(order), change << 0], cp.INFEASIBLE


def entangled_state(p: Parts, hermitian: bool) -> Stated:
    """A noisy maximally entangled state, in any local bases, has no PSD partial transpose."""
    side = p.pick(2, 3)
    vector = p.rotation(side, hermitian).ravel() / side**0.5
    share = p.random.uniform(1.2 / (side + 1), 1)
    state = share * np.outer(vector, vector.conj()) + (1 - share) * np.eye(side**2) / side**2
    X = _variable(p, state)
    transposed = cp.partial_transpose(X, (side, side), 1)
    return 0, [X.value == X, X >> 0, transposed >> 0], cp.INFEASIBLE


def blind_spot(p: Parts, hermitian: bool) -> Stated:
    """Every slope of the inequality vanishes on one subspace, where its constant is negative."""
    order, count = p.pick(3, 4, 6), p.pick(2, 4, 7)
    basis = p.rotation(order, hermitian)[:, : p.pick(1, 2)]
    on_it = basis @ basis.conj().T
    slopes = [(F := _symmetric(p, order, hermitian)) - on_it @ F @ on_it for _ in range(count)]
    x = p.plant(cp.Variable(count), np.zeros(count), p.magnitude(-3, 4))
    matrix = np.eye(order) - 2 * on_it + sum(x[k] * F for k, F in enumerate(slopes))
    return p.pick(0, 1) * cp.sum_squares(x), [matrix >> 0], cp.INFEASIBLE


def open_inequality(p: Parts, hermitian: bool) -> Stated:
    """One combination of the slopes is PSD of low rank, and lowers the cost."""
    order, count = p.pick(3, 4, 6), p.pick(2, 3, 5)
    root = _gaussian(p, hermitian, order, p.pick(1, 2))
    slopes = [root @ root.conj().T, *(_symmetric(p, order, hermitian) for _ in range(count - 1))]
    x = p.plant(cp.Variable(count), np.zeros(count), p.magnitude(-3, 4))
    mixed = p.rotation(count, False) @ x if p.chance(0.5) else x
    matrix = p.definite(order, hermitian) + sum(mixed[k] * F for k, F in enumerate(slopes))
    return np.r_[-1, p.numbers(count - 1)] @ mixed, [matrix >> 0], cp.UNBOUNDED


def unbounded_optima(p: Parts, hermitian: bool) -> Stated:
    """The model sees a Gram matrix only through differences of its points."""
    order = p.pick(3, 4, 6)
    X = _variable(p, p.definite(order, hermitian))
    differences = np.eye(order)[1:] - np.eye(order)[0]
    seen = differences @ X @ differences.T
    limits = [p.definite(order - 1, hermitian) for _ in range(p.pick(1, 3))]
    rules = [_inner(C, seen) <= 1.5 * _inner(C, seen).value for C in limits]
    return _inner(_symmetric(p, order - 1, hermitian), seen), [X >> 0, *rules], cp.OPTIMAL


def no_interior(p: Parts, hermitian: bool) -> Stated:
    """Equalities hold X on a face of the cone, in one row or in several."""
    order = p.pick(3, 4, 6)
    null, rest = np.split(p.rotation(order, hermitian), [p.pick(1, 2)], axis=1)
    X = _variable(p, rest @ p.definite(rest.shape[1], hermitian) @ rest.conj().T)
    face = p.pick(X @ null == 0, _inner(null @ null.conj().T, X) == 0)
    trace = _inner(np.eye(order), X)
    rules = [X >> 0, face, trace == trace.value]
    return _inner(_symmetric(p, order, hermitian), X), rules, cp.OPTIMAL


def redundant_equalities(p: Parts, hermitian: bool) -> Stated:
    """Both marginals of a state, each typed to some digits. They disagree on the trace."""
    X, digits = _variable(p, p.definite(4, hermitian)), p.pick(9, 10, 12, 17)
    qubits: Any = (2, 2)
    marginals = [cp.partial_trace(X, qubits, axis) for axis in (0, 1)]
    rules = [marginal == np.asarray(marginal.value).round(digits) for marginal in marginals]
    return _inner(_symmetric(p, 4, hermitian), X), [X >> 0, *rules], cp.OPTIMAL


FAMILIES: dict[str, Callable[[Parts, bool], Stated]] = {
    "unstable": unstable_system,
    "entangled": entangled_state,
    "blind-spot": blind_spot,
    "open": open_inequality,
    "unbounded-optima": unbounded_optima,
    "no-interior": no_interior,
    "redundant": redundant_equalities,
}
