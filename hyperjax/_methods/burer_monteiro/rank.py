"""Estimates of the slack's lowest eigenvalues, and the rank that follows them. They prove nothing.

NumPy's R has only the columns in use. A trace has a fixed number, of which the last are zero.
"""

from collections.abc import Callable

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._linalg import dense
from hyperjax._linalg.hermitian import inner, row_products
from hyperjax._methods.burer_monteiro.model import LowRankModel
from hyperjax._platform.loops import repeat

PROBES = 4  # the directions that are followed outside R's span, and so may join it at once
# A column may leave R once its square is below this share of a row's.
_FADED = 1e-2

Times = Callable[[Array], Array]


def row_square(R: Array) -> Array:
    """Their mean, which the units put near 1. It has a floor, since R may tend to zero."""
    return xp.maximum(inner(R, R) / len(R), _FADED**2)


def _orthonormal(columns: Array, floor: Array = 0.0) -> Array:
    """A basis of their span. It has zeros for what is hidden by rounding, or below the floor."""
    values, vectors = dense.eigh(xp.adjoint(columns) @ columns)
    seen = values > xp.maximum(xp.eps(values) ** 0.6 * values[-1], floor)
    return columns @ (vectors * xp.where(seen, 1 / xp.sqrt(values), 0))


def _ritz(times: Times, columns: Array) -> tuple[Array, Array]:
    """The ascending Ritz values of their span, and the vectors. Zero columns come last."""
    basis = _orthonormal(columns)
    small = xp.adjoint(basis) @ times(basis)
    absent = row_products(basis.T, basis.T) < 0.5
    values, vectors = dense.eigh(small + xp.diagonal_matrix(absent * (abs(small).sum() + 1)))
    return values, basis @ vectors


def lowest_within(times: Times, columns: Array) -> Array:
    return _ritz(times, columns)[0][0]


def _unit(columns: Array) -> Array:
    return columns / xp.sqrt(xp.positive_or(row_products(columns.T, columns.T), 1))


def search(times: Times, R: Array, probes: Array, weights: Array, steps: Array) -> Array:
    """The probes after some steps of LOBPCG (Knyazev), outside R's columns that are not faded."""
    span = _orthonormal(R, _FADED * row_square(R))

    def outside(columns: Array) -> Array:
        columns = _unit(columns)
        columns = columns - span @ (xp.adjoint(span) @ columns)
        lengths = xp.sqrt(row_products(columns.T, columns.T))
        return columns * xp.where(lengths > xp.eps(lengths) ** 0.4, 1 / lengths, 0)

    def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        now, last = carry
        image = times(now)
        residual = outside(image - now * row_products(now.T, image.T)) / weights
        new = _ritz(times, outside(xp.concatenate([now, residual, last])))[1][:, : now.shape[1]]
        return new, new - now @ (xp.adjoint(now) @ new)

    return repeat(steps, step, (outside(probes), 0 * probes))[0]


def fitted(model: LowRankModel, R: Array) -> Array:
    """The same R Rᴴ from orthogonal columns, the longest first."""
    squares, vectors = dense.eigh(xp.adjoint(R) @ R)
    used = (squares > xp.eps(squares) ** 0.8 * squares[-1])[::-1]
    R = R @ (vectors[:, ::-1] * used)
    if not xp.traced(R):
        return xp.contiguous(R[:, : max(used.sum(), 1)])
    return xp.pad(R, pad_width=((0, 0), (0, max(model.width - R.shape[1], 0))))[:, : model.width]


def adapted(
    model: LowRankModel, times: Times, R: Array, probes: Array, weights: Array, noise: Array
) -> tuple[Array, Array]:
    """R without its faded columns, with the probes along which S < −noise; and whether any are."""
    R = fitted(model, R)
    squares, row = row_products(R.T, R.T), row_square(R)
    faded = (squares < _FADED * row) & (row_products(R.T, times(R).T) > noise * squares)
    values, powers = row_products(probes.T, times(probes).T), abs(probes) ** 2
    # Along a new column the gain is quadratic, and what the constraints take back is quartic.
    lengths = xp.minimum(-values / (weights * powers**2).sum(axis=0), 1 / powers.max(axis=0)) / 4
    joining = probes * xp.sqrt(xp.where(values < -noise, lengths, 0))
    R = fitted(model, xp.concatenate([R * ~faded, joining]))
    return model.manifold.nearest(R), (values < -noise).any()
