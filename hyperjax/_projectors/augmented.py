"""The dense projector for a sparse LP or QP, with the accuracy of the sparse one in reserve.

GᵀHG squares the condition of the binding rows, which for second differences is already large. So a
careful step factors the whole system, as the sparse projector does, but as a dense matrix:

    [ P + G_bᵀ H G_b   Aᵀ   G_rᵀ ]      G_b: the bounds, which are safe to multiply out
    [ A                0    0    ]      G_r: the rows with several entries
    [ G_r              0    −H⁻¹ ]

That matrix is larger, so the other steps do without it.
"""

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record, static
from hyperjax._cones.interface.stacked import StackedMetric
from hyperjax._linalg import dense
from hyperjax._linalg.operators import Operator, densify, entrywise
from hyperjax._platform.loops import rarely
from hyperjax._projectors.base import CAREFUL, Projector, Saddle, balance, regularisation
from hyperjax._projectors.saddle import Indefinite, factor_indefinite


@record
class AugmentedProjector(Projector):
    usual: Projector
    long_rows: Array  # those of G_r

    def factor(
        self,
        A: Operator,
        G: Operator,
        frame: StackedMetric,
        regularisation_scale: Array,
        P: Operator | None = None,
    ) -> Saddle:
        (p, n), H = A.shape, frame.diagonal(inverse=False)
        order = n + p + self.long_rows.size

        def whole() -> Indefinite:
            weight, shift = balance(frame), regularisation(regularisation_scale)
            bounds = entrywise(xp.square, G).T @ xp.put(H, self.long_rows, 0)
            corner = xp.diagonal_matrix(bounds) + (0 if P is None else densify(P))
            border = xp.concatenate([densify(A), xp.take(densify(G), self.long_rows)], 0)
            last = xp.append(xp.full(p, shift * weight, H), 1 / xp.take(H, self.long_rows))
            rows = [[corner, border.T], [border, xp.diagonal_matrix(-last)]]
            matrix = xp.concatenate([xp.concatenate(row) for row in rows], 0)
            signs = xp.where(xp.arange(order, H) < n, 1, -1)
            return factor_indefinite(matrix, weight ** (signs / 2), shift * signs)

        blank = Indefinite(xp.full(order, 0, H), dense.LU(xp.eye(order, H), xp.arange(order, H)))
        is_careful = regularisation_scale >= CAREFUL
        usual = self.usual.factor(A, G, frame, regularisation_scale, P)
        return _Factors(
            usual, rarely(is_careful, whole, blank), is_careful, self.long_rows, G, H, p
        )


@record
class _Factors(Saddle):
    usual: Saddle
    whole: Indefinite
    is_careful: Array
    long_rows: Array
    G: Operator
    H: Array  # its diagonal
    equalities: int = static()

    bordered = (True,)

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        """A caller that asks for no z uses only the usual factors, so JAX drops the others."""
        G, H, p = self.G, self.H, self.equalities
        if bottom.size == p:
            return self.usual.solve(top, bottom)
        middle, rows = bottom[:p], bottom[p:]

        def carefully() -> tuple[Array, Array, Array]:
            loads = G.T @ xp.put(H * rows, self.long_rows, 0)
            found = self.whole.solve(xp.join([top + loads, middle, xp.take(rows, self.long_rows)]))
            x, y, of_long_rows = found[: top.size], found[top.size :][:p], found[top.size + p :]
            return x, y, xp.put(H * (G @ x - rows), self.long_rows, of_long_rows)

        x, y = self.usual.solve(top + G.T @ (H * rows), middle)
        x, y, z = rarely(self.is_careful, carefully, (x, y, H * (G @ x - rows)))
        return x, xp.concatenate([y, z])
