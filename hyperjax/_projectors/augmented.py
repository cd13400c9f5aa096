"""The dense projector for a sparse LP or QP, with the accuracy of the sparse one in reserve.

GᵀHG squares the condition of the binding rows, which for second differences is already large. So a
*careful* step, whose regularisation scale is at least `CAREFUL`, factors the *augmented* system. It
is the one that the sparse projector factors, but here it is a dense matrix:

    [ P + G_bᵀ H G_b   Aᵀ   G_rᵀ ]      G_b: the bounds, which are safe to multiply out
    [ A                0    0    ]      G_r: the *long* rows, which have several entries
    [ G_r              0    −H⁻¹ ]

That matrix is larger, so the other steps do without it. The cone is an orthant, so H is diagonal.
"""

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Indices, Scalar, Vector, record, static
from hyperjax._cones.interface.stacked import StackedMetric
from hyperjax._linalg import dense
from hyperjax._linalg.operators import Operator, densify, entrywise
from hyperjax._platform.loops import rarely
from hyperjax._projectors.base import CAREFUL, Projector, Saddle, balance, regularisation
from hyperjax._projectors.saddle import Indefinite, factor_indefinite


@record
class AugmentedProjector(Projector):
    usual: Projector  # for the steps that are not careful
    long_rows: Indices  # the rows of G that make up G_r

    def factor(
        self,
        A: Operator,
        G: Operator,
        frame: StackedMetric,
        regularisation_scale: Scalar,
        P: Operator | None = None,
    ) -> Saddle:
        p, n = A.shape
        H = frame.diagonal(inverse=False)
        order = n + p + self.long_rows.size

        def factor_augmented() -> Indefinite:
            weight = balance(frame)
            shift = regularisation(regularisation_scale)
            of_bounds = entrywise(xp.square, G).T @ xp.put(H, self.long_rows, 0)  # G_bᵀ H G_b
            corner = xp.diagonal_matrix(of_bounds) + (0 if P is None else densify(P))
            border = xp.concatenate([densify(A), xp.take(densify(G), self.long_rows)], 0)
            # The equalities have a regularisation where the long rows have H⁻¹.
            of_border = xp.append(xp.full(p, shift * weight, H), 1 / xp.take(H, self.long_rows))
            block_rows = [[corner, border.T], [border, xp.diagonal_matrix(-of_border)]]
            matrix = xp.concatenate([xp.concatenate(block_row) for block_row in block_rows], 0)
            signs = xp.where(xp.arange(order, H) < n, 1, -1)
            return factor_indefinite(matrix, weight ** (signs / 2), shift * signs)

        # Both sides of a trace's branch must give arrays of the same shapes.
        placeholder = Indefinite(
            xp.full(order, 0, H), dense.LU(xp.eye(order, H), xp.arange(order, H))
        )
        is_careful = regularisation_scale >= CAREFUL
        return _AugmentedSaddle(
            usual=self.usual.factor(A, G, frame, regularisation_scale, P),
            augmented=rarely(is_careful, factor_augmented, placeholder),
            is_careful=is_careful,
            long_rows=self.long_rows,
            G=G,
            H=H,
            equality_count=p,
        )


@record
class _AugmentedSaddle(Saddle):
    usual: Saddle
    augmented: Indefinite  # a placeholder unless `is_careful`
    is_careful: Flag
    long_rows: Indices
    G: Operator
    H: Vector  # its diagonal
    equality_count: int = static()

    bordered = (True,)  # all orthants merge, so the cone is one stack

    def solve(self, top: Vector, bottom: Vector) -> tuple[Vector, Vector]:
        """Return x and y. If `bottom` goes on with the r of G x − H⁻¹z = r, y goes on with z.

        A caller that asks for no z uses only the usual factors, so JAX drops the others.
        """
        G, H = self.G, self.H
        n, p = top.size, self.equality_count
        if bottom.size == p:
            return self.usual.solve(top, bottom)
        of_equalities, r = bottom[:p], bottom[p:]

        def solve_augmented() -> tuple[Vector, Vector, Vector]:
            # A bound's z = H (G x − r) is substituted, which moves its r to the top.
            of_bounds = G.T @ xp.put(H * r, self.long_rows, 0)
            right = xp.join([top + of_bounds, of_equalities, xp.take(r, self.long_rows)])
            solution = self.augmented.solve(right)
            x, y, z_of_long_rows = solution[:n], solution[n:][:p], solution[n + p :]
            return x, y, xp.put(H * (G @ x - r), self.long_rows, z_of_long_rows)

        x, y = self.usual.solve(top + G.T @ (H * r), of_equalities)
        z = H * (G @ x - r)
        x, y, z = rarely(self.is_careful, solve_augmented, (x, y, z))
        return x, xp.concatenate([y, z])
