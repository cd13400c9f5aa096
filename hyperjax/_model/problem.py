"""The problem that a user states, and the checks of its data.

A `Problem` keeps its matrices as `_A`, `_G` and `_P`, in the solver's form: a dense array or a
`Sparse`. For a sparse one, the properties `A`, `G` and `P` *hand out* a SciPy matrix instead, and
remember it, since the user may edit it in place. Each solve starts from `_after_edits`, which takes
such edits back in and checks all the data again.

Users pickle problems, so the names of the instance attributes must not change.
"""

import copy
import zlib
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import jax
import numpy as np

from hyperjax._arrays.checks import real_array, real_vector, require_finite
from hyperjax._arrays.trees import Matrix, Scalar, Vector, has_tracer
from hyperjax._cones.base import Cone
from hyperjax._linalg.sparse import Sparse, as_sparse, is_scipy
from hyperjax._model.quadratic import checked
from hyperjax._platform.devices import is_on_an_accelerator

# The attributes that JAX may trace and batch. `sign` is static.
_CHILDREN = ("c", "cone", "_A", "b", "_G", "h", "offset", "_P")
_MATRICES = ("_A", "_G", "_P")


@jax.tree_util.register_pytree_node_class
class Problem:
    """Minimise c·x + ½ xᵀPx subject to A x = b and h − G x ∈ cone. Without G, x lies in the cone.

    A, G and P are dense or `scipy.sparse`; P is the whole matrix, symmetric and positive
    semidefinite. b and h default to zero, and an entry of h in a `Nonnegative` block may be +∞,
    which switches that row off. The objective is reported as `sign`·(c·x + ½ xᵀPx) + `offset`: to
    maximise w·x, pass c = −w and sign = −1.

    The data are copied. An edit of the problem's own attributes, such as `problem.A[0, 0] = 2`,
    counts from the next solve on, which checks them again.

    >>> from hyperjax import Nonnegative
    >>> Problem([1.0, 2.0], Nonnegative(2), A=[[1.0, 1.0]], b=[1.0])
    Problem(2 variables, 1 equality, Nonnegative(2))
    """

    # These defaults also serve problems that were pickled without them, or rebuilt by JAX.
    _P: Any = None
    _checked_P: int | None = None  # the checksum of the last P that was proved semidefinite
    # The SciPy matrices that the user holds and may have edited, under "_A", "_G" and "_P". It is
    # replaced and never changed in place, since a shallow copy of the problem shares it.
    _handed_out: Mapping[str, Any] = MappingProxyType({})
    _is_placed = False  # whether the user had put any of the data on an accelerator

    def __init__(
        self,
        c: Vector,
        cone: Cone,
        A: Any = None,
        b: Vector | None = None,
        G: Any = None,
        h: Vector | None = None,
        *,
        sign: int = 1,
        offset: Scalar = 0.0,
        P: Any = None,
    ) -> None:
        self.b: Vector = b
        self.h: Vector = h
        self.c = c
        self.cone = cone
        self.sign = sign
        self.offset = offset
        self._A, self._G, self._P = A, G, P
        self._is_placed = is_on_an_accelerator(c, A, b, G, h, P)
        self._check(copied=True)

    def _check(self, copied: bool) -> None:
        """Refuse bad data, and convert the attributes in place to the form that the solver reads.

        With `copied`, they no longer share memory with the arrays that the user passed.
        """
        if not isinstance(self.cone, Cone):
            raise TypeError(
                f"cone must be a hyperjax cone, not a {type(self.cone).__name__}. The order is "
                "Problem(c, cone); join several with Product, and wrap a polynomial in Hyperbolic"
            )
        if self.sign not in (1, -1):
            raise ValueError(f"sign must be 1 or -1, not {self.sign!r}")
        self.sign = int(self.sign)
        self.c = real_vector(self.c, "c", copied=copied)
        width = self.c.size
        if width == 0:
            raise ValueError("c is empty; a problem needs at least one variable")
        self.offset = real_vector(self.offset, "offset", 1).reshape(())
        self._A, self.b = _checked_equalities(self._A, self.b, width, copied)
        self._G, self.h = _checked_cone_rows(self._G, self.h, width, self.cone, copied)
        self._P = _checked_square_P(self._P, width, copied)
        if self._P is not None and not has_tracer(self._P):
            # Proving P semidefinite takes a factorisation, so a known checksum spares it. A solve
            # checks a copy of the problem, so an edited P is proved again in every solve.
            if _checksum(self._P) != self._checked_P:
                self._P = checked(self._P)
            self._checked_P = _checksum(self._P)
        require_finite(self.c, "c")
        require_finite(self.offset, "offset")

    def _after_edits(self) -> "Problem":
        """Return a checked copy with the user's edits. It shares the arrays that need no change."""
        problem = copy.copy(self)
        matrices = {name: self._in_solver_form(name) for name in _MATRICES}
        vars(problem).update(matrices, _handed_out={})
        problem._check(copied=False)
        return problem

    def _in_solver_form(self, name: str) -> Any:
        """Return an attribute. A matrix that was handed out is read back, with any edits."""
        edited = self._handed_out.get(name)
        return getattr(self, name) if edited is None else as_sparse(edited)

    def _hand_out(self, name: str) -> Any:
        """Return a matrix for the user. A sparse one is the same SciPy object at every call."""
        matrix = getattr(self, name)
        if not isinstance(matrix, Sparse) or has_tracer(matrix):
            return matrix
        if name not in self._handed_out:
            self._handed_out = {**self._handed_out, name: matrix.to_scipy()}
        return self._handed_out[name]

    def _replace_matrix(self, name: str, matrix: Any) -> None:
        """Set a matrix, and forget the one that was handed out under its name."""
        self._handed_out = {key: kept for key, kept in self._handed_out.items() if key != name}
        if matrix is not None:
            matrix = _checked_matrix(matrix, name.removeprefix("_"), np.size(self.c))
        setattr(self, name, matrix)

    @property
    def A(self) -> Any:
        """The equality matrix, or None. Sparse input comes back as a `csr_array`."""
        return self._hand_out("_A")

    @A.setter
    def A(self, matrix: Any) -> None:
        self._replace_matrix("_A", matrix)

    @property
    def G(self) -> Any:
        """The cone's matrix, or None. Sparse input comes back as a `csr_array`."""
        return self._hand_out("_G")

    @G.setter
    def G(self, matrix: Any) -> None:
        self._replace_matrix("_G", matrix)

    @property
    def P(self) -> Any:
        """The objective's matrix, or None. Sparse input comes back as a `csr_array`."""
        return self._hand_out("_P")

    @P.setter
    def P(self, matrix: Any) -> None:
        self._replace_matrix("_P", matrix)

    def __repr__(self) -> str:
        variables = np.shape(self.c)[-1]
        equalities = 0 if self.b is None else np.shape(self.b)[-1]
        return (
            f"Problem({variables} variable{'' if variables == 1 else 's'}, "
            f"{equalities} equalit{'y' if equalities == 1 else 'ies'}, {self.cone!r}"
            f"{'' if self._P is None else ', quadratic objective'})"
        )

    def tree_flatten(self) -> tuple[list[Any], int]:
        return [self._in_solver_form(name) for name in _CHILDREN], self.sign

    @classmethod
    def tree_unflatten(cls, sign: int, children: Any) -> "Problem":
        # The checks are skipped, since JAX may pass a batch, or placeholders that are not arrays.
        problem = object.__new__(cls)
        vars(problem).update(zip(_CHILDREN, children, strict=True), sign=sign)
        return problem


def _checksum(matrix: Matrix | Sparse) -> int:
    if isinstance(matrix, Sparse):
        arrays = [matrix.values, matrix.pattern.rows, matrix.pattern.columns]
    else:
        arrays = [matrix]
    return hash(tuple(zlib.crc32(np.ascontiguousarray(array).data) for array in arrays))


def _checked_matrix(value: Any, name: str, width: int, copied: bool = True) -> Any:
    """Return a user's matrix as a dense array or a `Sparse`: real, finite, and `width` wide."""
    if is_scipy(value):
        if np.iscomplexobj(value):
            raise TypeError(f"{name} is complex; pass real numbers")
        value = as_sparse(value.reshape(1, -1) if value.ndim == 1 else value)
    if isinstance(value, Sparse):
        value = Sparse(real_array(value.values, name, copied=False), value.pattern)
        if not has_tracer(value) and not np.isfinite(value.values).all():
            entry = np.flatnonzero(~np.isfinite(value.values))[0]
            raise ValueError(
                f"{name}[{value.pattern.rows[entry]}, {value.pattern.columns[entry]}] is "
                f"{value.values[entry]}; every entry of {name} must be a finite number"
            )
    else:
        value = real_array(value, name, copied)
        if value.size == 0:
            return np.zeros((0, width))
        if value.ndim != 2:
            raise ValueError(
                f"{name} must be a matrix, but has shape {value.shape}; "
                f"write a single row as {name}[None, :], and use jax.vmap for a batch"
            )
        require_finite(value, name)
    if value.shape[1] != width:
        looks_transposed = value.shape[0] == width
        cure = f"pass its transpose, {name}.T" if looks_transposed else "give it one for each"
        raise ValueError(
            f"{name} has shape {value.shape}, but c has {width} entries and {name} needs as many "
            f"columns; {cure}"
        )
    return value


def _checked_square_P(P: Any, width: int, copied: bool) -> Any:
    """Check the shape and the entries of P. `quadratic.checked` proves it semidefinite."""
    if P is None:
        return None
    shape = P.shape if hasattr(P, "shape") else np.shape(P)
    if tuple(shape) != (width, width):
        raise ValueError(
            f"P has shape {shape}, but must be {width} × {width}, as c has {width} entries; for a "
            "diagonal, pass scipy.sparse.diags_array(d), and use jax.vmap for a batch"
        )
    return _checked_matrix(P, "P", width, copied)


def _checked_equalities(A: Any, b: Any, width: int, copied: bool) -> tuple[Any, Vector]:
    """Return A and b, with b zero by default. Without A, both are None."""
    if A is None:
        if b is not None and np.size(b):
            raise ValueError("b was given without A; pass both, for A x = b")
        return None, None
    A = _checked_matrix(A, "A", width, copied)
    rows = A.shape[0]
    b = np.zeros(rows) if b is None else real_vector(b, "b", rows, ", one for each row of A")
    require_finite(b, "b")
    return A, b


def _checked_cone_rows(G: Any, h: Any, width: int, cone: Cone, copied: bool) -> tuple[Any, Vector]:
    """Return G and h, with h zero by default. Without G, both are None."""
    if G is None:
        if h is not None:
            raise ValueError("h was given without G; pass both, for h − G x ∈ cone")
        if width != cone.dim:
            raise ValueError(
                f"c has {width} entries but {cone!r} has dimension {cone.dim}. Without G, x lies "
                "in the cone: make the sizes agree (svec packs a symmetric matrix), or pass G and h"
            )
        return None, None
    G = _checked_matrix(G, "G", width, copied)
    if G.shape[0] != cone.dim:
        raise ValueError(
            f"G has {G.shape[0]} rows but {cone!r} has dimension {cone.dim}; give G one row for "
            "each entry of the cone (svec packs a symmetric matrix)"
        )
    if h is None:
        h = np.zeros(cone.dim)
    else:
        h = real_vector(h, "h", cone.dim, ", one for each row of G", copied)
    if not has_tracer(h):
        # +∞ switches a row off. Lowering checks that the row is in a `Nonnegative` block.
        require_finite(np.where(h == np.inf, 0, h), "h")
    return G, h


def require_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a hyperjax.Problem, not a {type(problem).__name__}; build one with "
            "Problem(c, cone, ...) or read(path). For CVXPY, see hyperjax.cvxpy.HyperJAX"
        )
