"""The frame and the scaling of a PSD block, real or Hermitian.

A frame is the block as seen from an interior point E = LLᴴ. The barrier's Hessian there is
H U = E⁻¹UE⁻¹. To *whiten* U is to form L⁻¹UL⁻ᴴ, whose eigenvalues are those of U relative to E.
Nesterov and Todd's scaling is the frame at the E with H S = Z.

A capital letter is the matrix that the same small letter packs. Matrices have the shape
(count, order, order). `cross(A, B)` is AᴴB, and `congruence(M, B)` is BᴴMB. `pack` reads a matrix's
upper triangle, and `pack_mean` packs its Hermitian part.
"""

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Indices, Mask, Matrix, Scalar, Vector, record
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

# From this order on, matrix products find a rough gradient faster than `eigh` does.
_EXPONENTIAL_ORDER = 64
# From these orders on, Lanczos's iteration finds a step's length faster than an exact method does.
_LANCZOS_ORDER_IN_NUMPY = 96
_LANCZOS_ORDER_IN_TRACE = 40
# NumPy forms a large metric in bands of this many entries, so that temporaries stay in the cache.
_BAND_ENTRIES = 2**14


def matrix_frame(matrix: Matrix) -> "MatrixFrame":
    """Return the frame at a positive definite matrix. It is NaN at any other."""
    factor = dense.cholesky(matrix)
    identity = xp.broadcast_to(xp.eye(factor.shape[-1], factor), factor.shape)
    return MatrixFrame(factor, dense.solve_lower(factor, identity))


@record
class MatrixFrame(Frame):
    """The frame at E = LLᴴ, where L may be any square factor, triangular or not.

    H is applied through the factors. Multiplying by E⁻¹ itself would spread the rounding error of
    its largest eigenvalue over all the others.
    """

    factor: Matrix  # L
    inverse_factor: Matrix  # L⁻¹

    def unpack(self, vector: Vector) -> Matrix:
        return unpack(vector, is_complex(self.factor))

    def _root_of_middle(self, inverse: bool) -> Matrix:
        """Return the R for which RᴴR is `middle(inverse)`."""
        return xp.adjoint(self.factor) if inverse else self.inverse_factor

    def whiten(self, u: Vector, inverse: bool = False) -> Matrix:
        """Return L⁻¹UL⁻ᴴ; or with `inverse` LᴴUL, which is how a dual vector is whitened."""
        by = self.factor if inverse else xp.adjoint(self.inverse_factor)
        return congruence(self.unpack(u), by)

    def point(self) -> Vector:
        return pack(self.middle(inverse=True))

    def gradient(self) -> Vector:
        return pack(self.middle(inverse=False))

    def hessian(self, u: Vector) -> Vector:
        return pack_mean(congruence(self.whiten(u), self.inverse_factor))

    def inverse_hessian(self, z: Vector) -> Vector:
        root = self._root_of_middle(inverse=True)
        return pack_mean(congruence(self.whiten(z, inverse=True), root))

    def third(self, a: Vector, b: Vector) -> Vector:
        """Return ½∇³log det[A, B], which is the Hermitian part of E⁻¹AE⁻¹BE⁻¹."""
        root = self.inverse_factor
        return pack_mean(cross(root, self.whiten(a)) @ (self.whiten(b) @ root))

    def halves(self, vectors: Array, inverse: bool) -> tuple[Array, Array]:
        whitened = pack(self.whiten(vectors, inverse))
        return whitened, whitened

    def middle(self, inverse: bool) -> Matrix:
        """Return the M with H U = MUM, which is E⁻¹; or with `inverse` that of H⁻¹, which is E."""
        root = self._root_of_middle(inverse)
        if xp.traced(root):  # XLA finds repeated products by itself, so a trace needs no cache
            return cross(root, root)
        key = f"_middle_{inverse}"
        if key not in vars(self):
            vars(self)[key] = cross(root, root)
        return vars(self)[key]

    def diagonal(self, inverse: bool) -> Vector:
        """Return the diagonal of H, or of H⁻¹, from its `middle` M.

        It is Mᵢᵢ² for a diagonal entry of the packed matrix. For an entry off the diagonal it is
        MᵢᵢMⱼⱼ + Re Mᵢⱼ², with a minus in place of the plus for the imaginary part.
        """
        middle = self.middle(inverse)
        diagonal = xp.diagonal(middle).real
        squares = (middle**2).real
        products = xp.outer(diagonal, diagonal) + squares
        if is_complex(middle):
            products = xp.complex(products, products - 2 * squares)
        # The diagonal of `products` holds Mᵢᵢ² twice, and `pack` multiplies the others by √2.
        on_diagonal = xp.eye(diagonal.shape[-1], diagonal) > 0
        return pack(products * xp.where(on_diagonal, 0.5, 1 / ROOT_TWO))

    def matrix(self, inverse: bool) -> Matrix:
        count, order, _ = self.factor.shape
        all_positions = np.arange(size_of(order, is_complex(self.factor)), dtype=np.int32)
        return self.entries(np.tile(all_positions, (count, 1)), inverse)

    def entries(self, positions: Indices, inverse: bool) -> Matrix:
        """Return each block's submatrix of H, or of H⁻¹, at `positions` of shape (count, size).

        A packed position stands for the matrix (u eᵢeⱼᵀ + ū eⱼeᵢᵀ)/√2, where `coordinates` gives
        i, j and the unit u. That is 1/√2 on the diagonal, 1 for a real part above it, and √−1 for
        an imaginary part.

        With M the `middle`, the entry of the positions (i, j, u) and (k, l, v) is the real part of
        u·(conj(MᵢₖvMₗⱼ) + MⱼₖvMₗᵢ). What depends on (k, l, v) is gathered once, in `left` and
        `right`. Each row of the result then needs only whole rows of those, which `take` gathers
        for each block.
        """
        middle = self.middle(inverse)
        take = xp.take_each
        tables = coordinates(middle.shape[-1], is_complex(middle))
        i, j, units = (xp.take(table, positions) for table in tables)
        units = units.astype(middle.dtype)
        # In row a and the column of the position (k, l, v), these hold Mₐₖ·v and Mₗₐ.
        left = xp.contiguous(xp.adjoint(take(middle, i)) * units[:, None])
        right = xp.contiguous(take(middle, j).mT)

        def band(i: Indices, j: Indices, units: Vector) -> Matrix:
            """Return the rows of these positions. NumPy works in place on the gathered copies."""
            straight = take(left, i)
            crossed = take(left, j)
            straight *= take(right, j)
            crossed *= take(right, i)
            if is_complex(middle):
                return ((straight.conj() + crossed) * units[..., None]).real
            straight += crossed
            straight *= units[..., None]
            return straight

        if xp.traced(left):
            return band(i, j, units)
        count, size = positions.shape
        band_height = max(_BAND_ENTRIES // (count * size), 1)
        if band_height >= size:
            return band(i, j, units)
        submatrices = np.empty((count, size, size))
        for start in range(0, size, band_height):
            rows = slice(start, start + band_height)
            submatrices[:, rows] = band(i[:, rows], j[:, rows], units[:, rows])
        return submatrices

    def min_eigenvalue(self, u: Vector) -> Scalar:
        return dense.eigvalsh(self.whiten(u))[..., :1]

    def soft_min(self, u: Vector, mu: Scalar) -> SoftMin:
        """The gradient L⁻ᴴQ diag(weights) QᴴL⁻¹ is formed as a Gram matrix, so that it is PSD."""
        eigenvalues, eigenvectors = dense.eigh(self.whiten(u))
        value, weights = soft_weights(eigenvalues, mu)
        root = cross(eigenvectors * xp.sqrt(weights)[..., None, :], self.inverse_factor)
        return SoftMin(eigenvalues[..., :1], value, pack(cross(root, root)))

    def rough_soft_min(self, u: Vector, mu: Scalar) -> SoftMin:
        """At a large order the weights come from a matrix exponential, with no eigenvectors.

        They are the eigenvalues of exp((σ − whitened U)/μ) over its trace, where σ is just below
        λ_min and is reported in its place.
        """
        if self.factor.shape[-1] < _EXPONENTIAL_ORDER:
            return self.soft_min(u, mu)
        sigma, half = each(
            lambda matrix: half_exponential(matrix, mu), self.whiten(u), in_turn=True
        )
        trace = (abs(half) ** 2).sum(axis=(1, 2))[:, None]
        root = cross(half, self.inverse_factor)
        sigma = sigma[:, None]
        return SoftMin(sigma, sigma - mu * xp.log(trace), pack(cross(root, root)) / trace)

    def barrier(self, s: Vector) -> tuple[Scalar, Vector]:
        """Return log(det S/det E) and S⁻¹. It takes this frame's factor to be Cholesky's."""
        at_s = matrix_frame(self.unpack(s))
        ratios = xp.diagonal(at_s.factor).real / xp.diagonal(self.factor).real
        value = 2 * xp.total(xp.log(ratios))
        return xp.where(xp.isfinite(value), value, -np.inf), at_s.gradient()

    def certifies(self, z: Vector, u: Vector) -> Mask:
        return self.contains(z)

    def contains(self, s: Vector) -> Mask:
        return dense.is_definite(self.unpack(s))


def matrix_scaling(S: Matrix, Z: Matrix) -> "_MatrixScaling":
    """Return Nesterov and Todd's scaling of S and Z, by one eigendecomposition.

    With S = LLᴴ and LᴴZL = QΛ²Qᴴ, the factor R = LQΛ^(−1/2) has R⁻¹SR⁻ᴴ = RᴴZR = Λ. So the frame
    at RRᴴ maps S to Z, and whitens both to the diagonal Λ.
    """
    factor = dense.cholesky(S)
    squares, Q = dense.eigh(congruence(Z, factor))
    scaled_point = xp.sqrt(squares)
    roots = xp.sqrt(scaled_point)[:, None]
    root_of_inverse = dense.solve_lower(factor, Q, transposed=True)  # L⁻ᴴQ, a factor of S⁻¹
    metric = MatrixFrame(factor @ Q / roots, xp.adjoint(root_of_inverse * roots))
    gradient = pack(root_of_inverse @ xp.adjoint(root_of_inverse))
    return _MatrixScaling(metric, gradient, scaled_point)


@record
class _MatrixScaling(Scaling):
    """Nesterov and Todd's scaling. A *scaled* matrix is one that `metric` has whitened."""

    metric: MatrixFrame
    gradient: Vector  # S⁻¹, packed
    scaled_point: Vector  # the diagonal of Λ, which is the scaled S and the scaled Z

    def _extreme_eigenvalues(self, scaled: Matrix, safe: bool) -> Array:
        """Return a scaled move's least and largest eigenvalues relative to Λ, as (count, 2).

        They may be estimates. If `safe`, the least does not allow a step that leaves the cone.
        """
        inverse_roots = 1 / xp.sqrt(self.scaled_point)
        relative = scaled * xp.outer(inverse_roots, inverse_roots)
        is_traced = xp.traced(relative)
        lanczos_order = _LANCZOS_ORDER_IN_TRACE if is_traced else _LANCZOS_ORDER_IN_NUMPY
        if scaled.shape[-1] >= lanczos_order:
            return each(lambda matrix: rough_span(matrix, safe), relative, in_turn=True)
        if is_traced and not is_complex(relative):
            return each(enclosing_span, relative)
        return dense.eigvalsh(relative)[:, np.array([0, -1])]

    def scale_roughly(self, ds: Vector) -> Vector:
        """Return W ds by two matrix products, where going through the factors takes four."""
        return pack_mean(congruence(self.metric.unpack(ds), self.metric.middle(inverse=False)))

    def predict(self, ds: Vector, target: Scalar) -> Prediction:
        """The scaled corrector is the V with ΛV + VΛ = dS dZ + dZ dS, for the scaled dS and dZ.

        The predictor's scaled dZ is the diagonal matrix target·Λ⁻¹ − Λ, less the scaled dS. So dZ
        is never formed, and as Λ is diagonal, V comes from an entrywise division.
        """
        point = self.scaled_point
        dS = self.metric.whiten(ds)
        diagonal = target / point - point
        corrector = dS * (diagonal[..., None] + diagonal[:, None]) - 2 * cross(dS, dS)
        corrector /= point[..., None] + point[:, None]
        low, high = self._extreme_eigenvalues(dS, safe=False).T
        return Prediction(low, high, pack_mean(congruence(corrector, self.metric.inverse_factor)))

    def inverse_step(self, ds: Vector, dz: Vector) -> tuple[Array, Array]:
        scaled_moves = [self.metric.whiten(ds), self.metric.whiten(dz, inverse=True)]
        of_each_move = together(
            lambda move: self._extreme_eigenvalues(move, safe=True), scaled_moves
        )
        extremes = xp.concatenate(of_each_move, 0)
        return -extremes[:, 0], abs(extremes)
