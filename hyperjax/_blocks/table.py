"""The block of a table of monomials, whose derivatives need no compilation."""

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record
from hyperjax._blocks.black_box import BlackBox
from hyperjax._blocks.general_frame import Oracle, oracle_near


@record
class TableBlock(BlackBox):
    def oracle(self, e: Array) -> Oracle:
        return oracle_near(self.cone, e, TableOracle)


@record
class TableOracle(Oracle):
    differentiable = False

    def _scaled(self, x: Array, rows: Array) -> tuple[Array, Array, Array]:
        value, gradient, second = self.cone.table.derivatives(x, rows)
        g = gradient / value
        return xp.log(value), g, g * xp.dot(g, rows) - second / value
