"""The frame and the scaling of a PSD block, real or Hermitian."""

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record
from hyperjax._cones.interface.frame import Frame, SoftMin, soft_weights
from hyperjax._cones.interface.scaling import Prediction, Scaling
from hyperjax._cones.packing import (
    ROOT_TWO,
    congruence,
    coordinates,
    cross,
    is_complex,
    pack,
    pack_mean,
    size_of,
    unpack,
)
from hyperjax._cones.psd.rough_spectrum import half_exponential, rough_span
from hyperjax._cones.psd.sturm import enclosing_span
from hyperjax._linalg import dense
from hyperjax._platform.loops import each, together

# From these orders on, matrix products find a rough gradient faster than `eigh` does; and a step's
# length, in a trace and in NumPy.
_LARGE_ORDER, _LANCZOS_ORDERS = 64, (96, 40)
# NumPy forms a large metric in bands of this many entries.
_IN_CACHE = 2**14


def matrix_frame(matrix: Array) -> "MatrixFrame":
    factor = dense.cholesky(matrix)
    unit = xp.broadcast_to(xp.eye(factor.shape[-1], factor), factor.shape)
    return MatrixFrame(factor, dense.solve_lower(factor, unit))


@record
class MatrixFrame(Frame):
    """E = L Lᴴ for any root L, and H U = E⁻¹ U E⁻¹.

    H is applied through the factors. Multiplying by E⁻¹ itself would spread the rounding error of
    its largest eigenvalue over all the others.
    """

    factor: Array
    inverse_factor: Array

    def unpack(self, vector: Array) -> Array:
        return unpack(vector, is_complex(self.factor))

    def _root(self, inverse: bool) -> Array:
        return xp.adjoint(self.factor) if inverse else self.inverse_factor

    def whiten(self, u: Array, inverse: bool = False) -> Array:
        return congruence(
            self.unpack(u), self.factor if inverse else xp.adjoint(self.inverse_factor)
        )

    def point(self) -> Array:
        return pack(self.middle(inverse=True))

    def gradient(self) -> Array:
        return pack(self.middle(inverse=False))

    def hessian(self, u: Array) -> Array:
        return pack_mean(congruence(self.whiten(u), self.inverse_factor))

    def inverse_hessian(self, z: Array) -> Array:
        return pack_mean(congruence(self.whiten(z, inverse=True), self._root(True)))

    def third(self, a: Array, b: Array) -> Array:
        root = self.inverse_factor
        return pack_mean(cross(root, self.whiten(a)) @ (self.whiten(b) @ root))

    def halves(self, vectors: Array, inverse: bool) -> tuple[Array, Array]:
        whitened = pack(self.whiten(vectors, inverse))
        return whitened, whitened

    def middle(self, inverse: bool) -> Array:
        """The W of H U = W U W, or that of H⁻¹."""
        root, name = self._root(inverse), f"_middle_{inverse}"
        if xp.traced(root):
            return cross(root, root)
        if name not in vars(self):  # XLA finds such repeats by itself
            vars(self)[name] = cross(root, root)
        return vars(self)[name]

    def diagonal(self, inverse: bool) -> Array:
        matrix = self.middle(inverse)
        own, squares = xp.diagonal(matrix).real, (matrix**2).real
        products = xp.outer(own, own) + squares
        if is_complex(matrix):
            products = xp.complex(products, products - 2 * squares)
        return pack(products * xp.where(xp.eye(own.shape[-1], own) > 0, 0.5, 1 / ROOT_TWO))

    def matrix(self, inverse: bool) -> Array:
        count, order, _ = self.factor.shape
        every = np.arange(size_of(order, is_complex(self.factor)), dtype=np.int32)
        return self.entries(np.tile(every, (count, 1)), inverse)

    def entries(self, positions: Array, inverse: bool) -> Array:
        matrix, take = self.middle(inverse), xp.take_each
        i, j, units = (
            xp.take(v, positions) for v in coordinates(matrix.shape[-1], is_complex(matrix))
        )
        units = units.astype(matrix.dtype)
        left = xp.contiguous(xp.adjoint(take(matrix, i)) * units[:, None])
        right = xp.contiguous(take(matrix, j).mT)

        def band(i: Array, j: Array, units: Array) -> Array:
            first, second = take(left, i), take(left, j)
            first *= take(right, j)
            second *= take(right, i)
            if is_complex(matrix):
                return ((first.conj() + second) * units[..., None]).real
            first += second
            first *= units[..., None]
            return first

        count, size = positions.shape
        if xp.traced(left) or (height := max(_IN_CACHE // (count * size), 1)) >= size:
            return band(i, j, units)
        found = np.empty((count, size, size))
        for rows in (slice(start, start + height) for start in range(0, size, height)):
            found[:, rows] = band(i[:, rows], j[:, rows], units[:, rows])
        return found

    def min_eigenvalue(self, u: Array) -> Array:
        return dense.eigvalsh(self.whiten(u))[..., :1]

    def soft_min(self, u: Array, mu: Array) -> SoftMin:
        eigenvalues, vectors = dense.eigh(self.whiten(u))
        value, weights = soft_weights(eigenvalues, mu)
        root = cross(vectors * xp.sqrt(weights)[..., None, :], self.inverse_factor)
        return SoftMin(eigenvalues[..., :1], value, pack(cross(root, root)))

    def rough_soft_min(self, u: Array, mu: Array) -> SoftMin:
        if self.factor.shape[-1] < _LARGE_ORDER:
            return self.soft_min(u, mu)
        sigma, half = each(lambda own: half_exponential(own, mu), self.whiten(u), in_turn=True)
        total, root = (abs(half) ** 2).sum(axis=(1, 2))[:, None], cross(half, self.inverse_factor)
        sigma = sigma[:, None]
        return SoftMin(sigma, sigma - mu * xp.log(total), pack(cross(root, root)) / total)

    def barrier(self, s: Array) -> tuple[Array, Array]:
        there = matrix_frame(self.unpack(s))
        value = 2 * xp.total(xp.log(xp.diagonal(there.factor).real / xp.diagonal(self.factor).real))
        return xp.where(xp.isfinite(value), value, -np.inf), there.gradient()

    def certifies(self, z: Array, u: Array) -> Array:
        return self.contains(z)

    def contains(self, s: Array) -> Array:
        return dense.is_definite(self.unpack(s))


def matrix_scaling(S: Array, Z: Array) -> "_MatrixScaling":
    """With S = LLᴴ and LᴴZL = QΛ²Qᴴ, the root R = LQΛ^(−1/2) has R⁻¹SR⁻ᴴ = RᴴZR = Λ."""
    factor = dense.cholesky(S)
    squares, vectors = dense.eigh(congruence(Z, factor))
    values = xp.sqrt(squares)
    roots, turned = xp.sqrt(values)[:, None], dense.solve_lower(factor, vectors, transposed=True)
    metric = MatrixFrame(factor @ vectors / roots, xp.adjoint(turned * roots))
    return _MatrixScaling(metric, pack(turned @ xp.adjoint(turned)), values)


@record
class _MatrixScaling(Scaling):
    """Nesterov and Todd's. The corrector is the V with Λ∘V = dS∘dZ, in the coordinates of R."""

    metric: MatrixFrame
    gradient: Array
    values: Array

    def _span(self, scaled: Array, safe: bool) -> Array:
        """The ends of the spectrum relative to Λ, along the last axis."""
        roots, order = 1 / xp.sqrt(self.values), scaled.shape[-1]
        relative = scaled * xp.outer(roots, roots)
        if order >= _LANCZOS_ORDERS[xp.traced(relative)]:
            return each(lambda own: rough_span(own, safe), relative, in_turn=True)
        if xp.traced(relative) and not is_complex(relative):
            return each(enclosing_span, relative)
        return dense.eigvalsh(relative)[:, np.array([0, -1])]

    def scale_roughly(self, ds: Array) -> Array:
        return pack_mean(congruence(self.metric.unpack(ds), self.metric.middle(inverse=False)))

    def predict(self, ds: Array, target: Array) -> Prediction:
        values, of_s = self.values, self.metric.whiten(ds)
        aim = target / values - values  # the scaled dz is this diagonal, less `of_s`
        bend = of_s * (aim[..., None] + aim[:, None]) - 2 * cross(of_s, of_s)
        bend /= values[..., None] + values[:, None]
        low, high = self._span(of_s, safe=False).T
        return Prediction(low, high, pack_mean(congruence(bend, self.metric.inverse_factor)))

    def inverse_step(self, ds: Array, dz: Array) -> tuple[Array, Array]:
        both = [self.metric.whiten(ds), self.metric.whiten(dz, inverse=True)]
        span = xp.concatenate(together(lambda own: self._span(own, safe=True), both), 0)
        return -span[:, 0], abs(span)
