"""The block of a quadratic form: a black box whose eigenvalues have a closed form."""

import jax.numpy as jnp

from hyperjax._backend.arrays import Array, record
from hyperjax._blocks.base import Block
from hyperjax._blocks.black_box import BlackBox
from hyperjax._blocks.frame import Frame
from hyperjax._blocks.lorentz_frame import LorentzFrame


@record
class QuadraticForm(BlackBox):
    is_dense = True
    approximation_rank = 0
    smallest, probe = Block.smallest, Block.probe

    def frame(self, e: Array) -> Frame:
        return self.cone._frame(e)


@record
class QuadraticFrame(LorentzFrame):
    def _matrix(self, inverse: bool) -> Array:
        form, gradient = self.cone._form(), self.gradient()
        if inverse:
            return jnp.outer(self.e, self.e) - self.p / 2 * jnp.linalg.inv(form)
        return jnp.outer(gradient, gradient) - 2 * form / self.p

    def inverse_hessian(self, z: Array) -> Array:
        return self._matrix(inverse=True) @ z

    def diagonal(self, inverse: bool) -> Array:
        return jnp.diag(self._matrix(inverse))

    def entries(self, positions: Array, inverse: bool) -> Array:
        return self._matrix(inverse)[positions][:, positions]

    def approximation(self) -> tuple[Array, Array, Array]:
        return Frame.approximation(self)

    def certifies(self, z: Array, u: Array) -> Array:
        return Frame.certifies(self, z, u)
