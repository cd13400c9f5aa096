"""The problem that a user states."""

from typing import Any

import jax
import numpy as np

from hyperjax._backend.arrays import Array, has_tracer, real_array, real_vector, require_finite
from hyperjax._backend.sparse import Sparse, as_sparse, is_scipy
from hyperjax._cones.base import Cone
from hyperjax._model.quadratic import checked

_CHILDREN = ("c", "cone", "_A", "b", "_G", "h", "offset", "_P")


@jax.tree_util.register_pytree_node_class
class Problem:
    """Minimise c·x + ½ xᵀPx subject to A x = b and h − G x ∈ cone. Without G, x lies in the cone.

    A, G and P are dense or `scipy.sparse`; P is the whole matrix, symmetric and positive
    semidefinite. b and h default to zero, and an entry of h in a `Nonnegative` block may be +∞,
    which switches that row off. The objective is reported as `sign`·(c·x + ½ xᵀPx) + `offset`: to
    maximise w·x, pass c = −w and sign = −1.

    >>> from hyperjax import Nonnegative
    >>> Problem([1.0, 2.0], Nonnegative(2), A=[[1.0, 1.0]], b=[1.0])
    Problem(2 variables, 1 equality, Nonnegative(2))
    """

    _P: Any = None  # also for the problems that were pickled without one

    def __init__(
        self,
        c: Array,
        cone: Cone,
        A: Any = None,
        b: Array | None = None,
        G: Any = None,
        h: Array | None = None,
        *,
        sign: int = 1,
        offset: Array = 0.0,
        P: Any = None,
    ) -> None:
        if not isinstance(cone, Cone):
            raise TypeError(
                f"cone must be a hyperjax cone, not a {type(cone).__name__}. The order is "
                "Problem(c, cone); join several with Product, and wrap a polynomial in Hyperbolic"
            )
        if sign not in (1, -1):
            raise ValueError(f"sign must be 1 or -1, not {sign!r}")
        self.cone, self.sign = cone, int(sign)
        self.c = real_vector(c, "c")
        if self.c.size == 0:
            raise ValueError("c is empty; a problem needs at least one variable")
        self.offset = real_vector(offset, "offset", 1).reshape(())
        self._A, self.b = _equalities(A, b, self.c.size)
        self._G, self.h = _cone_rows(G, h, self.c.size, cone)
        self._P = _quadratic_term(P, self.c.size)
        require_finite(self.c, "c")
        require_finite(self.offset, "offset")

    @property
    def A(self) -> Any:
        """The equality matrix, or None. Sparse input comes back as a `csr_array`."""
        return _public(self._A)

    @property
    def G(self) -> Any:
        """The cone's matrix, or None. Sparse input comes back as a `csr_array`."""
        return _public(self._G)

    @property
    def P(self) -> Any:
        """The objective's matrix, or None. Sparse input comes back as a `csr_array`."""
        return _public(self._P)

    def __repr__(self) -> str:
        n, p = np.shape(self.c)[-1], 0 if self.b is None else np.shape(self.b)[-1]
        return (
            f"Problem({n} variable{'' if n == 1 else 's'}, "
            f"{p} equalit{'y' if p == 1 else 'ies'}, {self.cone!r}"
            f"{'' if self._P is None else ', quadratic objective'})"
        )

    def tree_flatten(self) -> tuple[list[Any], int]:
        return [getattr(self, name) for name in _CHILDREN], self.sign

    @classmethod
    def tree_unflatten(cls, sign: int, children: Any) -> "Problem":
        problem = object.__new__(cls)
        vars(problem).update(zip(_CHILDREN, children, strict=True), sign=sign)
        return problem


def _public(matrix: Any) -> Any:
    return matrix.to_scipy() if isinstance(matrix, Sparse) and not has_tracer(matrix) else matrix


def _matrix(value: Any, name: str, width: int) -> Any:
    if is_scipy(value):
        if np.iscomplexobj(value):
            raise TypeError(f"{name} is complex; pass real numbers")
        value = as_sparse(value.reshape(1, -1) if value.ndim == 1 else value)
    if isinstance(value, Sparse):
        if not has_tracer(value) and not np.isfinite(value.values).all():
            k = np.flatnonzero(~np.isfinite(value.values))[0]
            raise ValueError(
                f"{name}[{value.pattern.rows[k]}, {value.pattern.columns[k]}] is "
                f"{value.values[k]}; every entry of {name} must be a finite number"
            )
    else:
        value = real_array(value, name)
        if value.size == 0:
            return np.zeros((0, width))
        if value.ndim != 2:
            raise ValueError(
                f"{name} must be a matrix, but has shape {value.shape}; "
                f"write a single row as {name}[None, :], and use jax.vmap for a batch"
            )
        require_finite(value, name)
    if value.shape[1] != width:
        cure = (
            f"pass its transpose, {name}.T" if value.shape[0] == width else "give it one for each"
        )
        raise ValueError(
            f"{name} has shape {value.shape}, but c has {width} entries and {name} needs as many "
            f"columns; {cure}"
        )
    return value


def _quadratic_term(P: Any, width: int) -> Any:
    if P is None:
        return None
    shape = P.shape if hasattr(P, "shape") else np.shape(P)
    if tuple(shape) != (width, width):
        raise ValueError(
            f"P has shape {shape}, but must be {width} × {width}, as c has {width} entries; for a "
            "diagonal, pass scipy.sparse.diags_array(d), and use jax.vmap for a batch"
        )
    return checked(_matrix(P, "P", width))


def _equalities(A: Any, b: Any, width: int) -> tuple[Any, Any]:
    if A is None:
        if b is not None and np.size(b):
            raise ValueError("b was given without A; pass both, for A x = b")
        return None, None
    A = _matrix(A, "A", width)
    rows = A.shape[0]
    b = np.zeros(rows) if b is None else real_vector(b, "b", rows, ", one for each row of A")
    require_finite(b, "b")
    return A, b


def _cone_rows(G: Any, h: Any, width: int, cone: Cone) -> tuple[Any, Any]:
    if G is None:
        if h is not None:
            raise ValueError("h was given without G; pass both, for h − G x ∈ cone")
        if width != cone.dim:
            raise ValueError(
                f"c has {width} entries but {cone!r} has dimension {cone.dim}. Without G, x lies "
                "in the cone: make the sizes agree (svec packs a symmetric matrix), or pass G and h"
            )
        return None, None
    G = _matrix(G, "G", width)
    if G.shape[0] != cone.dim:
        raise ValueError(
            f"G has {G.shape[0]} rows but {cone!r} has dimension {cone.dim}; give G one row for "
            "each entry of the cone (svec packs a symmetric matrix)"
        )
    h = (
        np.zeros(cone.dim)
        if h is None
        else real_vector(h, "h", cone.dim, ", one for each row of G")
    )
    if not has_tracer(h):
        require_finite(np.where(h == np.inf, 0, h), "h")
    return G, h
