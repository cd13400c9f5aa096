"""A polynomial as a table of monomials."""

import math
import numbers
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import jax
import numpy as np

from hyperjax._arrays.checks import real_vector, require_finite
from hyperjax._arrays.trees import Array, has_tracer, namespace
from hyperjax._polynomials import symbolic
from hyperjax._polynomials.monomials import Monomials
from hyperjax._polynomials.table import Table, rounding_of, table_of

_TERMS_SHOWN = 8


class Factor(NamedTuple):
    monomials: Monomials
    power: int
    coefficients: Array
    exact: list[Fraction] | None = None  # where the floats may be roundings of known numbers
    irrational: bool = False  # whether those are roundings too
    single: bool = False  # whether the coefficients were given in float32

    def table(self) -> Table:
        floats = real_vector(self.coefficients, "coefficients")
        return table_of(self.monomials, floats, self.exact, self.single)

    def fractions(self) -> list[Fraction]:
        return self.exact or list(map(Fraction, np.asarray(self.coefficients).tolist()))

    @property
    def is_rational(self) -> bool:
        """Whether `fractions` are what the user meant, with nothing rounded."""
        if self.exact is None:
            return not rounding_of(np.asarray(self.coefficients, float), self.single).any()
        return not self.irrational


@jax.tree_util.register_pytree_node_class
class Polynomial:
    """A homogeneous polynomial: a row of `exponents` and a coefficient for each monomial.

    It goes wherever a function p does, and is a pytree whose leaves are the coefficients. Those
    are 1 by default. Integers and `Fraction`s are kept exactly.

    >>> p = Polynomial([[1, 1, 0], [0, 0, 2]], [1, -1])
    >>> p, float(p([2.0, 3.0, 1.0]))
    (Polynomial(x0*x1 - x2**2), 5.0)
    """

    # Whether the user has had one of its arrays, and so may have edited it.
    _is_handed_out = False
    _exponents: Array = None  # theirs, which is a copy

    def __init__(self, exponents: Any, coefficients: Any = None) -> None:
        table = exponents.toarray() if hasattr(exponents, "toarray") else exponents
        try:
            table = np.asarray(table, float)
        except (TypeError, ValueError) as error:
            raise TypeError(
                "exponents must be a concrete table of numbers, with rows of one length "
                f"({type(error).__name__}); for a SymPy expression, use Polynomial.from_sympy"
            ) from None
        if table.ndim != 2 or not table.size:
            raise ValueError(
                f"exponents has shape {table.shape}, but needs a row for each monomial and a "
                "column for each variable"
            )
        self._names = tuple(f"x{k}" for k in range(table.shape[1]))
        self._factors = (_factor(table, coefficients, self._names),)
        self._require_a_degree()

    @classmethod
    def from_sympy(cls, expression: Any, variables: Sequence[Any] | None = None) -> "Polynomial":
        """From an expression or a `Poly`, whose generators are the default `variables`.

        The factors of a product, and their powers, are kept.
        """
        self = object.__new__(cls)
        self._names, found = symbolic.factors(expression, variables)
        self._factors = tuple(
            _factor(table, values, self._names)._replace(power=power, irrational=irrational)
            for table, values, power, irrational in found
        )
        self._require_a_degree()
        return self

    @property
    def _factors(self) -> tuple[Factor, ...]:
        """Only a polynomial of one table hands its arrays out, so only that can be edited."""
        first, *others = stored = vars(self)["_factors"]
        if not others and self._is_handed_out:
            stored = self._factors = (_after_edits(first, self._exponents, self._names),)
        return stored

    @_factors.setter
    def _factors(self, factors: tuple[Factor, ...]) -> None:
        vars(self)["_factors"] = factors

    def _require_a_degree(self) -> None:
        if not self.degree:
            raise ValueError(f"{self!r} is a constant; give a polynomial of degree 1 or more")

    @property
    def dim(self) -> int:
        return len(self._names)

    @property
    def degree(self) -> int:
        return sum(own.power * own.monomials.degree for own in self._factors)

    @property
    def exponents(self) -> Array:
        table = self._only("exponents").monomials.exponents
        if self._exponents is None:
            self._exponents = table.astype(int)
        return self._exponents

    @exponents.setter
    def exponents(self, exponents: Any) -> None:
        self.exponents[...] = exponents

    @property
    def coefficients(self) -> Array:
        return self._only("coefficients").coefficients

    @coefficients.setter
    def coefficients(self, coefficients: Any) -> None:
        if coefficients is not self.coefficients:  # as it is after `p.coefficients *= 2`
            self._factors = (_factor(self.exponents, coefficients, self._names),)

    def _only(self, wanted: str) -> Factor:
        if len(self._factors) > 1 or self._factors[0].power > 1:
            raise AttributeError(
                f"a product of factors has no one table of {wanted}; expand the expression, or "
                "take each factor's coefficients with jax.tree.leaves"
            )
        self._is_handed_out = True
        return self._factors[0]

    def __call__(self, x: Array) -> Array:
        """p(x), for a real or complex vector, or for each along the last axis."""
        x = namespace(x, self).asarray(x)
        if x.shape[-1:] != (self.dim,):
            raise ValueError(f"x has shape {x.shape}, but needs {self.dim} entries, one a variable")
        x = x if x.dtype.kind in "fc" else x.astype(float)
        tables = ((own._replace(exact=None).table(), own.power) for own in self._factors)
        return math.prod(table(x) ** power for table, power in tables)

    def __repr__(self) -> str:
        return f"Polynomial({self})"

    def __str__(self) -> str:
        texts = []
        for own in self._factors:
            text = " ".join(_terms(own, self._names)).removeprefix("+ ")
            text = "-" + text[2:] if text.startswith("- ") else text
            if own.power > 1 or (own.monomials.count > 1 and len(self._factors) > 1):
                text = f"({text})"
            texts.append(text if own.power == 1 else f"{text}**{own.power}")
        return "*".join(texts)

    def tree_flatten(self) -> tuple[list[Array], Any]:
        structure = tuple(own[:2] for own in self._factors)
        return [own.coefficients for own in self._factors], (self._names, structure)

    @classmethod
    def tree_unflatten(cls, structure: Any, leaves: Any) -> "Polynomial":
        """The leaves may have changed, so the exact numbers stay behind."""
        self = object.__new__(cls)
        self._names, pairs = structure[0], zip(structure[1], leaves, strict=True)
        self._factors = tuple(
            Factor(own, power, leaf, single=_is_single(leaf)) for (own, power), leaf in pairs
        )
        return self


def _is_single(numbers: Any) -> bool:
    """Whether they are concrete, and any is a float32."""
    parts = numbers if isinstance(numbers, list | tuple) else [numbers]
    return not has_tracer(numbers) and any(getattr(v, "dtype", 0) == np.float32 for v in parts)


def _after_edits(factor: Factor, exponents: Array | None, names: Sequence[str]) -> Factor:
    """With what the user has written into its coefficients, or into these exponents."""
    floats, exact = factor.coefficients, factor.exact
    if exponents is not None and not np.array_equal(exponents, factor.monomials.exponents):
        factor = factor._replace(monomials=_factor(exponents, None, names).monomials)
    if exact is None or np.array_equal(floats, np.array(exact, float)):
        return factor
    require_finite(floats, "coefficients")
    is_edited = floats != np.array(exact, float)
    if rounding_of(floats[is_edited]).any():
        return factor._replace(exact=None)
    triples = zip(is_edited, floats, exact, strict=True)
    return factor._replace(exact=[Fraction(new) if edited else old for edited, new, old in triples])


def _monomial(row: Array, names: Sequence[str]) -> str:
    powers = (name if k == 1 else f"{name}**{k:g}" for name, k in zip(names, row, strict=True) if k)
    return "*".join(powers) or "1"


def _terms(factor: Factor, names: Sequence[str]) -> Iterator[str]:
    """Each with its sign. Coefficients that are traced, or a batch, are shown by their places."""
    values, count = factor.coefficients, factor.monomials.count
    known = not has_tracer(values) and getattr(values, "shape", None) == (count,)
    for k, row in enumerate(factor.monomials.exponents[:_TERMS_SHOWN]):
        number = f"{abs(values[k]):.6g}" if known else f"c[{k}]"
        if factor.exact and factor.exact[k].denominator < 1000:
            number = str(abs(factor.exact[k]))
        words = [word for word in (number, _monomial(row, names)) if word != "1"]
        yield f"{'-' if known and values[k] < 0 else '+'} {'*'.join(words) or 1}"
    if count > _TERMS_SHOWN:
        yield f"+ … ({count} terms)"


def _factor(table: Array, given: Any, names: Sequence[str]) -> Factor:
    def term(k: int) -> str:
        return f"term {k}, {_monomial(table[k], names)},"

    whole = np.isfinite(table) & (table >= 0) & (table == np.rint(table))
    for k in np.flatnonzero(~whole.all(axis=1))[:1]:
        kind = "negative" if table[k].min() < 0 else "fractional"
        raise ValueError(
            f"{term(k)} has a {kind} exponent; a polynomial has only 0, 1, 2, …, so multiply out "
            "its quotients and roots"
        )
    degrees, counts = np.unique(sums := table.sum(axis=1), return_counts=True)
    usual = degrees[counts == counts.max()][-1]
    for k in np.flatnonzero(sums != usual)[:1]:
        raise ValueError(
            f"p is not homogeneous: {term(k)} has degree {sums[k]:g}, but "
            f"{term(int(np.argmax(sums == usual)))} has {usual:g}; give every term the same "
            "degree, with an extra variable if need be"
        )
    given = np.ones(len(table)) if given is None else given
    floats = real_vector(given, "coefficients", len(table), ", one for each row of exponents")
    require_finite(floats, "coefficients")
    exact = None
    if not has_tracer(floats):
        if not floats.any():
            raise ValueError("every coefficient is zero; give a polynomial that is not")
        own = np.asarray(given, object).ravel()
        if all(isinstance(c, numbers.Rational) for c in own):
            exact = [Fraction(int(c.numerator), int(c.denominator)) for c in own]
    return Factor(Monomials(table.astype(np.int64)), 1, floats, exact, single=_is_single(given))
